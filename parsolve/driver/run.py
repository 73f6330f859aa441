"""A case from start to end: checks, solves, files and the report."""

import signal
import time
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

from parsolve.case.load import CaseSource, load_case
from parsolve.case.schema import Case
from parsolve.case.uses import scope_of
from parsolve.core.arrays import Floats
from parsolve.core.library_warnings import as_one_warning
from parsolve.core.parallel import agreed, duplicate, from_root, on_root
from parsolve.core.petsc import collect_garbage, hold_world_from
from parsolve.core.progress import Progress
from parsolve.core.text import plain_text
from parsolve.driver.checkpoints import Checkpoints
from parsolve.driver.coupling import equations_of
from parsolve.driver.files import Restart, name_files, pictures, restart_file
from parsolve.driver.guesses import Guesses
from parsolve.driver.overshoot import warn_of_overshoot
from parsolve.driver.problem import Problem
from parsolve.driver.schedule import Schedule
from parsolve.driver.transient import evolve
from parsolve.flow.model import PREFIX
from parsolve.linear.krylov import check_options
from parsolve.linear.options import solver_options
from parsolve.mesh.mesh import Mesh
from parsolve.output.files import write_result
from parsolve.output.picture import draw_field
from parsolve.output.profiles import write_profile

REPORT_FORMAT = 1


@dataclass(frozen=True)
class Result:
    """`report` is the same on every rank. `points` and `fields` have a row for each node that this rank owns."""

    report: dict[str, Any]
    points: Floats
    fields: dict[str, Floats]


def solve(case: CaseSource, *, comm: Any = None, restart: Restart = False) -> Result:
    """Solve a case: a path, a built-in name, a dict of a case file's keys, or what `load_case` returned.

    Collective on `comm`, by default all ranks. Writes the case's output files and prints nothing. Bad input
    raises InputError on every rank. A solve that does not converge returns, with ``report["converged"]`` false.

    `restart` is a checkpoint to go on from, or true for the case's own. On SIGTERM a run that steps or iterates
    writes one, and then passes the signal on to the handler that the program had.
    """
    comm = duplicate(MPI.COMM_WORLD if comm is None else comm)
    with agreed(comm):
        loaded = load_case(case)
    output = loaded.output
    with solver_options(loaded.solver):
        result = run(loaded, comm, Progress(), restart=restart, routine=bool(output.checkpoint or output.file))
    if result.report.get("stopped"):
        signal.raise_signal(signal.SIGTERM)
    return result


def run(
    case: Case,
    comm: MPI.Comm,
    progress: Progress,
    *,
    restart: Restart = False,
    routine: bool = True,
    guesses: Guesses | None = None,
) -> Result:
    """Unless it is `routine`, a checkpoint is written only on SIGTERM. Steady solves start from any `guesses`."""
    start = time.perf_counter()
    hold_world_from(comm)
    collect_garbage(comm)  # of the runs before
    case = from_root(comm, lambda: name_files(case))
    for section, prefix in ((case.flow, PREFIX), (case.scalars, "")):
        if section:
            check_options(comm, prefix)
    schedule = Schedule(case.time, scope_of(case)) if case.time else None
    if case.time and case.time.theta < 0.5:
        progress.warn("time.theta is below 0.5, so only a small enough step is stable")
    checkpoints = Checkpoints(case, comm, progress, restart_file(case, restart), routine=routine)
    with as_one_warning(comm, progress), checkpoints.watching():
        problem = Problem(case, comm, progress, guesses)
        checkpoints.attach(problem)
        equations = equations_of(problem, checkpoints)
        stepping = [equation for equation in equations if schedule and equation.is_stepping]
        for equation in equations:
            if equation not in stepping and problem.converged and not checkpoints.stopped:
                equation.solve()
        if schedule and problem.converged and not checkpoints.stopped:
            evolve(problem, stepping, schedule, checkpoints)
        mesh, fields = _results(problem, write=not checkpoints.stopped)
    report = {"format": REPORT_FORMAT, "converged": problem.converged and not checkpoints.stopped, "ranks": comm.size}
    report |= problem.sections | ({"checkpoint": case.output.checkpoint} if checkpoints.written else {})
    report |= {"stopped": True} if comm.allreduce(checkpoints.signalled, MPI.LOR) else {}
    report |= {"warnings": progress.warnings, "seconds": comm.allreduce(time.perf_counter() - start, MPI.MAX)}
    mesh, fields = mesh.opened(fields)
    return Result(report, mesh.points[: mesh.owned], {name: values[: mesh.owned] for name, values in fields.items()})


def scalar_sections(report: Mapping[str, Any]) -> dict[str, Any]:
    """Each scalar's section of a report, by its name."""
    return ({"u": report["transport"]} if "transport" in report else {}) | report.get("scalars", {})


def _results(problem: Problem, *, write: bool) -> tuple[Mesh, dict[str, Floats]]:
    """A run that was stopped does not `write`, since its files would replace those of a finished one."""
    case, comm, progress, output = problem.case, problem.comm, problem.progress, problem.case.output
    mesh, fields = problem.view()
    for name, report in problem.reports.items():
        report["min"] = comm.allreduce(float(fields[name].min(initial=np.inf)), MPI.MIN)
        report["max"] = comm.allreduce(float(fields[name].max(initial=-np.inf)), MPI.MAX)
        warn_of_overshoot(problem, name)
    title = case.title or plain_text(Path(case.origin).stem)
    if write and output.file:
        progress.phase(f"writing {output.file}")
        write_result(Path(output.file), mesh, fields)
    scalars = {name: problem.fields[name] for name in case.scalars if name in problem.fields}
    profiles = [line.profile(scalars, problem.nodal, problem.fluid.piece < 0) for line in problem.lines]
    for line, profile in zip(output.lines, profiles, strict=True):
        if write and line.file:
            progress.phase(f"writing {line.file}")
            on_root(comm, partial(write_profile, Path(line.file), profile))
    if write and output.plot:
        progress.phase(f"drawing {output.plot}")
        for label, path in pictures(output.plot, scalars).items():
            shown = [profile.only([label, *problem.nodal]) for profile in profiles]
            painted = mesh if scalars else problem.fluid  # a solid has no pressure
            draw_field(Path(path), problem.mesh, painted, fields, title=title, label=label, profiles=shown)
    if write and problem.wants_surface and (problem.surface or scalars):
        from parsolve.driver.surface import write_surfaces

        write_surfaces(problem, title)
    return mesh, fields
