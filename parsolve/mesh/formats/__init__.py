"""Mesh files. A format has a reader here where meshio loses its names or misreads it."""

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from importlib import import_module
from pathlib import Path

import numpy as np

from parsolve.core.arrays import format_point
from parsolve.core.errors import InputError
from parsolve.core.files import read_bytes
from parsolve.core.text import plain_text
from parsolve.mesh.formats.compressed import decompressed
from parsolve.mesh.formats.moment import Moment
from parsolve.mesh.formats.text import truncated
from parsolve.mesh.matching import Matcher, padded
from parsolve.mesh.merge import merge_nodes
from parsolve.mesh.mesh import Mesh
from parsolve.mesh.raw import Group, RawMesh
from parsolve.mesh.repair import repair

_VTK_SUFFIXES = (
    *(f".{parallel}vt{letter}" for parallel in ("", "p") for letter in "iprsu"),
    *(".vtk", ".vtm", ".vtmb", ".vtpd", ".vtpc", ".vthb", ".htg", ".pvd", ".series", ".vtkhdf", ".hdf"),
)
_PLOT3D_SUFFIXES = (".xyz", ".xy", ".x", ".p3d", ".p2d", ".p3dfmt", ".p2dfmt", ".plot3d", ".grd", ".fmt", ".ufmt")
# Each format's suffixes, and how a file starts that has another.
_FORMATS = {
    "gmsh": ((".msh", ".msh2", ".msh4", ".gmsh"), rb"\s*\$MeshFormat"),
    "su2": ((".su2",), rb"(?:\s*%.*)*+\s*NDIME\s*="),
    "exodus": ((".e", ".exo", ".ex2", ".exii", ".g", ".gen"), rb"CDF[\1\2\5]"),
    "xdmf": ((".xdmf", ".xmf"), rb"(?!)"),
    "vtk": (_VTK_SUFFIXES, rb"(?is)\s*#\s*vtk\s+DataFile|.{0,200}<VTKFile"),
    "nastran": ((".bdf", ".nas", ".fem", ".nastran", ".blk"), rb"(?:.*\n)*?(?:BEGIN +BULK|GRID(?:\*|,| {4}) *\d)"),
    "med": ((".med", ".rmed", ".mmed"), rb"(?!)"),
    "unv": ((".unv", ".uff"), rb"\s*-1[ \r]*\n +\d{2,4}[ \r]*\n"),
    "plot3d": (_PLOT3D_SUFFIXES, rb"(?!)"),
    "medit": ((".mesh",), rb"\s*MeshVersionFormatted"),
    "abaqus": ((".inp",), rb"(?!)"),
    "fluent": ((".cas", ".cas.h5", ".msh.h5"), rb"\s*\("),
    "cgns": ((".cgns", ".adf"), rb"(?s).{4}ADF Database Version"),
    "openfoam": ((".foam", ".openfoam"), rb"(?s)(?:\s|//[^\n]*|/\*.*?\*/)*+FoamFile\s*\{"),
}
_TIMED = ("gmsh", "exodus", "xdmf", "vtk", "med", "openfoam")  # whose readers can take any time of a series


def read_mesh(
    path: Path, *, tags: str | None = None, merge: bool | float = False, moment: Moment | None = None
) -> Mesh:
    """The whole mesh, on one rank. Raises InputError.

    `tags` names a second file with tagged facets or cells. By default one is sought beside an XDMF file.
    `merge` makes one node of those that coincide; a number is the distance within which they do.
    `moment` chooses the time of a series, and is told the others.
    """
    raw, other = _read(path, moment), _read(Path(tags)) if tags else None
    with _blaming(path):
        if merge:
            merge_nodes(raw, distance=None if merge is True else merge)
        mesh = repair(raw)
    if tags and other:
        with _blaming(Path(tags)):
            return _tagged(raw, other, mesh.cell_count)
    if tags is None and not mesh.boundaries and _format(path) == "xdmf":
        # A file of facets alone comes before another copy of the mesh, and then one that is named after this.
        fitting: dict[tuple[bool, bool], dict[str, Mesh]] = {}
        for sibling in _facet_files(path):
            with suppress(InputError), _blaming(sibling):
                if (tagged := _tagged(raw, other := _read(sibling), mesh.cell_count)).boundaries:
                    rank = other.dimension == raw.dimension, not sibling.stem.startswith(path.stem)
                    fitting.setdefault(rank, {})[sibling.name] = tagged
        if len(chosen := fitting[min(fitting)] if fitting else {}) == 1:
            return chosen.popitem()[1]
        if names := " and ".join(chosen):
            mesh.notes.append(f"{names} tag the facets of {path.name}, so none is used; name one as mesh.tags")
    return mesh


def files_behind(path: Path, *, tags: str | None = None) -> list[Path]:
    """The files that `read_mesh` may read. One that cannot be read is left for it to refuse."""
    files = [path, *(files_behind(Path(tags), tags="") if tags else ())]
    with suppress(InputError), _blaming(path):
        if _format(path) == "xdmf":
            from parsolve.mesh.formats.xdmf import data_files

            files += data_files(path)
            for sibling in _facet_files(path) if tags is None else ():
                files += files_behind(sibling, tags="")
        elif _format(path) == "abaqus" and b"input" in (data := read_bytes(path)).lower():
            from parsolve.mesh.formats.abaqus_cards import cards

            cards(data, path, files)
        elif _format(path) == "nastran" or path.suffix.lower() == ".dat":
            from parsolve.mesh.formats.nastran_entries import with_includes

            with_includes(read_bytes(path), path, files)
        elif _format(path) == "vtk":
            from parsolve.mesh.formats.vtk import member_files

            files += member_files(path)
        elif _is_foam_case(path) or (path.parent / "constant").is_dir() or (path.parent.parent / "constant").is_dir():
            from parsolve.mesh.formats.openfoam import case_files

            files += case_files(path)
    return files


def _format(path: Path, data: bytes = b"") -> str | None:
    suffix = re.sub(r"\.(gz|bz2|xz)$", "", path.name.lower())
    suffix = re.sub(r"(-s\d+|\.\d+\.\d+)$", "", suffix)  # as Exodus numbers its steps and its pieces
    if suffix.endswith(".g") and re.match(rb"[\s\d,]{3}|[^\0]?\0\0", data):  # Exodus and Plot3D share it
        return "plot3d"
    if suffix.endswith(".dat") and re.search(rb"(?i)\nGRID[*, \t]", data):  # as Tecplot and Nastran do this
        return "nastran"
    by_suffix = (name for name, (suffixes, _) in _FORMATS.items() if suffix.endswith(suffixes))
    by_start = (name for name, (_, start) in _FORMATS.items() if re.match(start, data[:4096]))
    return next(by_start, None) or next(by_suffix, None)


def _read(path: Path, moment: Moment | None = None) -> RawMesh:
    stored = b"" if (is_case := _is_foam_case(path)) else read_bytes(path)
    with _blaming(path), np.errstate(all="ignore"):  # what is not finite is refused later
        data = decompressed(stored)
        if not is_case and (not data or data.isspace()):
            raise InputError("the file is empty")
        if data.startswith(b"PK\3\4") or data[257:263] in (b"ustar ", b"ustar\0"):
            raise InputError("it is an archive; unpack it, and name the mesh file or the case in it")
        if name := "openfoam" if is_case else _format(path, data):
            reader = getattr(import_module(f"{__name__}.{name}"), f"read_{name}")
            return reader(data, path, moment or Moment()) if name in _TIMED else reader(data, path)
        return import_module(f"{__name__}.others").read_with_meshio(stored, path)


def _is_foam_case(path: Path) -> bool:
    """A folder, or the empty file that stands for one."""
    return os.path.isdir(path) or (_format(path) == "openfoam" and os.path.isfile(path))


def _facet_files(path: Path) -> list[Path]:
    from parsolve.mesh.formats.xdmf import facet_files

    with suppress(OSError):  # a folder may be closed to listing
        return facet_files(path)
    return []


@contextmanager
def _blaming(path: Path) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(plain_text(f"{path}: {error}")) from None
    except MemoryError:
        raise InputError(f"{path}: it needs more memory than there is; use a coarser mesh, and mesh.refine") from None
    except Exception as error:  # the libraries for XML, HDF5, netCDF and compression raise anything on a damaged file
        raise InputError(plain_text(f"{path}: {truncated(f'{type(error).__name__}: {error}')}")) from error


def _tagged(raw: RawMesh, other: RawMesh, count: int) -> Mesh:
    """The mesh of `count` cells with the groups of another file, whose points are found by their places."""
    if not other.groups:
        raise InputError("it has no tagged facets or cells")
    other.points = other.points if len(other.points) else raw.points
    other.check()
    joined = replace(raw, blocks=list(raw.blocks), groups=list(raw.groups), strict=True)
    places = Matcher(padded(raw.points))(padded(other.points))
    for kind, cells in other.blocks:
        if len(strays := cells[places[cells] < 0]):
            raise InputError(f"its point {format_point(other.points[strays[0]])} is no point of the mesh")
        joined.add(kind, places[cells])
    joined.groups += [Group(name, tag, np.asarray(members) + raw.size) for name, tag, members in other.groups]
    if (mesh := repair(joined)).cell_count != count:
        raise InputError("it has cells that the mesh does not have")
    return mesh
