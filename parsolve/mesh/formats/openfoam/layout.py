"""Which files of an OpenFOAM case a path stands for."""

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

from parsolve.core.errors import InputError
from parsolve.core.files import read_bytes
from parsolve.mesh.formats.moment import Moment
from parsolve.mesh.formats.openfoam.syntax import FoamFile, NeedsOpenFoamError, stored

MESH_FILES = ("points", "faces", "owner", "neighbour", "boundary", "cellZones")
_TIME = re.compile(r"-?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?")
_BACKUPS = (".orig", ".org", ".bak", ".old", "~", "_0")  # the last holds a field at the step before


class Layout(NamedTuple):
    case: Path
    meshes: list[Path]  # the polyMesh folders that hold at the chosen time, the latest first
    fields: Path | None  # the folder of the chosen time
    is_series: bool  # whether that is one of several results, and was not asked for

    def mesh_file(self, name: str) -> Path | None:
        """A moving mesh saves only the files that change. Zones are older than no list of faces."""
        for folder in self.meshes:
            if (found := stored(folder / name)) or (name != "points" and stored(folder / "faces")):
                return found
        return None

    def field_files(self) -> list[Path]:
        files = sorted(self.fields.iterdir()) if self.fields else []
        names = {file.name.removesuffix(".gz") for file in files if file.is_file() and file.name[0] != "."}
        found = (stored(self.fields / name) for name in sorted(names) if self.fields and not name.endswith(_BACKUPS))
        return [file for file in found if file]

    @contextmanager
    def reading(self, path: Path) -> Iterator[FoamFile]:
        """The file, whose name goes before whatever is wrong in it."""
        name = os.path.relpath(path, self.case)
        try:
            yield FoamFile(path, self.case)
        except NeedsOpenFoamError as error:
            raise NeedsOpenFoamError(f"{name}: {error}") from None
        except (ValueError, TypeError) as error:
            reason = error if isinstance(error, InputError) else "a value is not of the form that its key needs"
            raise InputError(f"{name}: {reason}") from None


def locate(path: Path, moment: Moment | None = None) -> Layout:
    """From the case's folder or a file in it, a time's folder or a field in it, or a polyMesh folder."""
    folder = Path(os.path.abspath(path if path.is_dir() else path.parent))
    named_mesh = folder if stored(folder / "points") else None
    folder = folder.parent if folder.name in ("polyMesh", "system") else folder
    time, region = None, ""
    if not (folder / "constant").is_dir():
        if not _is_instance(folder) and _is_instance(folder.parent):
            folder, region = folder.parent, folder.name
        if _is_instance(folder):
            folder, time = folder.parent, None if folder.name == "constant" else folder
        elif named_mesh:
            return Layout(named_mesh, [named_mesh], None, False)
    times = _times(folder)
    if time is None:
        _check_reconstructed(folder, times)
    instances = [found for found in reversed(times) if time is None or float(found.name) <= float(time.name)]
    results = [found / region for found in instances if any(map(Path.is_file, (found / region).glob("*")))]
    meshes = [instance / region / "polyMesh" for instance in (*instances, folder / "constant")]
    if not (meshes := [mesh for mesh in meshes if mesh.is_dir()]):
        raise _no_mesh(folder)
    if time:
        return Layout(folder, meshes, time / region, False)
    if moment and len(results) > 1 and not _is_steady(folder / "system" / region):
        chosen = results[moment.pick(float(found.parent.name if region else found.name) for found in results)]
        return Layout(folder, meshes, chosen, True)
    return Layout(folder, meshes, results[0] if results else None, len(results) > 1)


def _is_steady(system: Path) -> bool:
    """Whether the folders' names count iterations, and are no times."""
    schemes = read_bytes(system / "fvSchemes") if (system / "fvSchemes").is_file() else b""
    return bool(re.search(rb"ddtSchemes\s*\{\s*default\s+(steadyState|localEuler)", schemes))


def _is_instance(folder: Path) -> bool:
    """Whether it is one of the folders that hold a case's data."""
    return folder.name == "constant" or bool(_TIME.fullmatch(folder.name) and (folder.parent / "constant").is_dir())


def _times(case: Path) -> list[Path]:
    found = (folder for folder in case.iterdir() if _TIME.fullmatch(folder.name) and folder.is_dir())
    return sorted(found, key=lambda folder: float(folder.name))


def _check_reconstructed(case: Path, times: list[Path]) -> None:
    """Refuse a case whose latest results are only in its pieces, since the start would pass for the result."""
    for piece in (case / "processor0", *case.glob("processors[0-9]*")):
        latest = _times(piece)[-1:] if piece.is_dir() else []
        if latest and float(latest[0].name) > (float(times[-1].name) if times else 0):
            raise InputError(
                f"the case is decomposed, and its time {latest[0].name} is only in the processor folders; "
                "run `reconstructPar -latestTime`, or name the folder of a time that is reconstructed"
            )


def _no_mesh(case: Path) -> InputError:
    if regions := sorted(mesh.parent.name for mesh in case.glob("constant/*/polyMesh")):
        return InputError(f"the case has the regions {', '.join(regions)}; name one, as in constant/{regions[0]}")
    if any(case.glob("processor*/constant")):
        return InputError("the case is decomposed, and has no whole mesh; run reconstructParMesh and reconstructPar")
    if (case / "system").is_dir():
        return InputError("the OpenFOAM case has no constant/polyMesh; run its mesher first, such as blockMesh")
    return InputError("there is no OpenFOAM case here, with a folder constant/polyMesh; name a case or a mesh file")
