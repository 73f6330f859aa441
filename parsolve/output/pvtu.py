"""VTK's parallel grid: a .vtu file for each rank's cells, under an index that ParaView can read in parallel.

Each result gets a new folder for its pieces. So the earlier result is whole until the index is replaced.
"""

import secrets
import shutil
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element, SubElement

from mpi4py import MPI

from parsolve.core.arrays import Floats
from parsolve.core.errors import InputError
from parsolve.core.files import make_folder, replacing
from parsolve.core.parallel import agreed, from_root, on_root
from parsolve.mesh.mesh import Mesh
from parsolve.output.pieces import own_part
from parsolve.output.vtu import BYTE_ORDER, write_vtu


def pieces_folder(path: Path) -> Path:
    """Where the pieces of the index `path` are kept."""
    return path.with_name(f"{path.stem}_pieces")


def write_pvtu(path: Path, mesh: Mesh, fields: Mapping[str, Floats]) -> None:
    """The fields have a value for each local node. Collective."""
    folder = from_root(mesh.comm, lambda: _new_folder(path))
    try:
        pieces = _write_pieces(folder, mesh, fields)
        on_root(mesh.comm, lambda: _replace_index(path, pieces, fields))
    except InputError:
        on_root(mesh.comm, lambda: shutil.rmtree(folder, ignore_errors=True))
        raise


def _new_folder(path: Path) -> Path:
    folder = pieces_folder(path) / secrets.token_hex(4)
    make_folder(folder.parent)
    make_folder(folder)
    return folder


def _write_pieces(folder: Path, mesh: Mesh, fields: Mapping[str, Floats]) -> list[Path]:
    """The files of the ranks that own cells."""
    comm = mesh.comm
    has_cells = any(len(mesh.own_cells(block)) for block in mesh.blocks)
    files = {rank: folder / f"{rank}.vtu" for rank, has in enumerate(comm.allgather(has_cells)) if has}
    sees_folder = comm.allgather(folder.is_dir())
    with agreed(comm):
        if has_cells and sees_folder[comm.rank]:
            write_vtu(files[comm.rank], own_part(MPI.COMM_SELF, mesh, fields))
    for rank, file in files.items():
        if not sees_folder[rank]:  # it has another disk, so its piece goes by way of rank 0
            write_vtu(file, own_part(comm, mesh, fields, empty=rank != comm.rank))
    return list(files.values())


def _replace_index(path: Path, pieces: list[Path], fields: Mapping[str, Floats]) -> None:
    earlier = _pieces_of(path)
    root = _index([piece.relative_to(path.parent) for piece in pieces], fields)
    text = f'<?xml version="1.0" encoding="utf-8"?>\n{ElementTree.tostring(root, encoding="unicode")}\n'
    with replacing(path) as scratch:
        scratch.write_text(text, encoding="utf-8", errors="surrogateescape")
    for piece in earlier:
        with suppress(OSError):
            piece.unlink()
            piece.parent.rmdir()  # which succeeds after the last piece


def _index(sources: list[Path], fields: Mapping[str, Floats]) -> Element:
    root = Element("VTKFile", type="PUnstructuredGrid", version="1.0", byte_order=BYTE_ORDER, header_type="UInt64")
    grid = SubElement(root, "PUnstructuredGrid", GhostLevel="0")
    points, data = SubElement(grid, "PPoints"), SubElement(grid, "PPointData")
    SubElement(points, "PDataArray", type="Float64", Name="Points", NumberOfComponents="3")
    for name, values in fields.items():
        SubElement(data, "PDataArray", type="Float64", Name=name, NumberOfComponents="1" if values.ndim == 1 else "3")
    for source in sources:
        SubElement(grid, "Piece", Source=source.as_posix())
    ElementTree.indent(root)
    return root


def _pieces_of(path: Path) -> list[Path]:
    """The pieces of an earlier result. Those of another program's index lie elsewhere, and are left out."""
    if not path.is_file():
        return []
    try:
        entries = ElementTree.parse(path).findall("PUnstructuredGrid/Piece")
    except (OSError, ElementTree.ParseError, LookupError, ValueError):
        return []
    named = [path.parent / entry.get("Source", "") for entry in entries]
    folder = pieces_folder(path).resolve()
    return [piece for piece in named if piece.resolve().parent.parent == folder]
