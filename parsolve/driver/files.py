"""The files that a run writes, and the names that it gives to those that the case leaves open."""

import os
from collections.abc import Iterable
from pathlib import Path

from msgspec import structs

from parsolve.case.schema import Case
from parsolve.case.uses import NODAL_METHODS
from parsolve.core.errors import InputError, unknown
from parsolve.core.files import check_folder
from parsolve.discretize.inputs import input_files
from parsolve.output.files import check_outputs
from parsolve.output.series import INDEXES, frames_folder

Restart = bool | str | os.PathLike[str] | None


def name_files(case: Case, report: str | None = None) -> Case:
    """The case with its series and checkpoint named, or empty. Refuses whatever cannot be written. For one rank."""
    output, origin = case.output, f"{case.origin}: " * bool(case.origin)
    file, series = output.file, output.series
    if file and file.lower().endswith(".pvd"):
        file, series = None, file
    if not case.time and (series or output.history):
        raise InputError(f"{origin}{series or output.history} would follow a run in time; add a [time] section")
    if series is None and case.time and file and (not os.path.exists(file) or os.path.isfile(file)):
        stem, suffix = os.path.splitext(file)
        series = f"{stem}_series.xdmf" if suffix.lower() == ".xdmf" else f"{stem}.pvd"
    checkpoint = output.checkpoint if _resumable(case) else ""
    checkpoint = _default_checkpoint(case) if checkpoint is None else checkpoint
    solid = case.flow and (case.flow.regions or any(e.type in ("wall", "slip") for e in case.flow.boundary.values()))
    entries = any(section.boundary and section.method in NODAL_METHODS for section in case.scalars.values())
    if (surface := output.surface or output.surface_plot) and not (solid or entries):
        shown = "a flow's wall and slip boundaries, or the boundary entries of a scalar with method = 'supg'"
        raise InputError(f"{origin}{surface} would show {shown}, and the case has none")
    check_outputs([], picture=output.surface_plot)
    others = series, output.history, checkpoint, report, output.surface, output.surface_plot
    further = list(pictures(output.plot, case.scalars).values())[1:]
    further += [line.file for line in output.lines]
    check_outputs(input_files(case), result=file, picture=output.plot, others=(*others, *further))
    if series:
        _check_series(Path(series))
    return structs.replace(case, output=structs.replace(output, file=file, series=series or "", checkpoint=checkpoint))


def pictures(plot: str | None, scalars: Iterable[str]) -> dict[str, str]:
    """The file for each field that is drawn: `plot` for the first scalar or else the pressure, and others beside it."""
    first, *others = list(scalars) or ["pressure"]
    stem, suffix = os.path.splitext(plot or "")
    return {first: plot} | {name: f"{stem}_{name}{suffix}" for name in others} if plot else {}


def _resumable(case: Case) -> bool:
    return bool(case.time or (case.flow and case.flow.model != "potential"))


def _default_checkpoint(case: Case) -> str:
    """Beside the case file, or else beside the result or in the working folder."""
    name = f"{Path(case.origin).stem or 'parsolve'}.checkpoint"
    places = [case.origin] * os.path.isfile(case.origin) + [case.output.file or ""] * (not case.origin) + [""]
    folders = [Path(place).parent for place in (*places, case.output.file or "")]
    return next((str(folder / name) for folder in folders if os.access(folder, os.W_OK)), "")


def _check_series(path: Path) -> None:
    if path.suffix.lower() not in INDEXES:
        raise InputError(f"{path}: {unknown('format of time series', path.suffix, INDEXES)}")
    check_folder(frames_folder(path), f"the frames of {path.name}")


def restart_file(case: Case, restart: Restart) -> Path | None:
    """For a case whose files are named."""
    if restart is None or restart is False:
        return None
    if not _resumable(case):
        raise InputError("nothing to restart: only a case with [time], or a flow that iterates, has checkpoints")
    if restart is True and not case.output.checkpoint:
        raise InputError("the case has no checkpoint of its own; name one, as in --restart FILE")
    return Path(case.output.checkpoint or "" if restart is True else restart).expanduser()
