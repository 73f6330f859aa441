"""parsolve compare"""

from argparse import Namespace
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from mpi4py import MPI
from petsc4py import PETSc

from parsolve.case.load import DEFAULT_CASE, builtin_names, load_case
from parsolve.cli.console import Console
from parsolve.core.errors import InputError
from parsolve.core.parallel import from_root, on_root
from parsolve.core.text import plain_text
from parsolve.discretize.inputs import input_files
from parsolve.driver.matrix import loaded_system
from parsolve.driver.problem import Problem
from parsolve.driver.run import REPORT_FORMAT
from parsolve.linear.krylov import check_options
from parsolve.linear.options import solver_options, unread_options
from parsolve.linear.target import Gauge
from parsolve.output.files import check_outputs, write_report
from parsolve.studies.compare import Contender, compare, draw_race

HEADER = ("solver", "iterations", "set-up, s", "solve, s", "total, s", "residual", "error", "")
System = tuple[Gauge, PETSc.Vec, Mapping[str, Any]]  # with its right-hand side, and its method's solver options


def run(arguments: Namespace, comm: MPI.Comm) -> int:
    """Exits with 0 if any contender converges."""
    console, name = Console(comm, quiet=arguments.quiet), arguments.case or DEFAULT_CASE
    plot = arguments.output or "compare.png"
    if not arguments.time_limit > 0:
        raise InputError(f"--time-limit {arguments.time_limit}: give a number of seconds above 0")
    with _system(name, plot, arguments, comm, console) as (gauge, b, defaults):
        unknowns = b.getSize()
        entries = compare(gauge, b, console, seconds=arguments.time_limit, defaults=defaults)
        outcomes = {name: entry.outcome for name, entry in entries.items()}
        for warning in unread_options():
            console.warn(warning)
    converged = any(outcome.converged for outcome in outcomes.values())
    report = {"format": REPORT_FORMAT, "converged": converged, "ranks": comm.size, "unknowns": unknowns}
    report["contenders"] = [_entry(*item) for item in entries.items()]
    title = f"{plain_text(Path(name).name)}: {unknowns:,} unknowns on {comm.size} rank{'s' * (comm.size > 1)}"
    console.say(f"\n{title}")
    console.table((_row(*item) for item in entries.items()), header=HEADER, numeric=range(1, 7))
    on_root(comm, lambda: draw_race(Path(plot), outcomes, title))
    if arguments.report:
        on_root(comm, lambda: write_report(Path(arguments.report), report))
    console.say(f"\nwritten: {', '.join(filter(None, (plot, arguments.report)))}")
    return 0 if converged else 1


@contextmanager
def _system(name: str, plot: str, arguments: Namespace, comm: MPI.Comm, console: Console) -> Iterator[System]:
    def check(inputs: list[Path]) -> None:
        on_root(comm, lambda: check_outputs(inputs, picture=plot, others=(arguments.report,)))
        check_options(comm, "")

    if not (
        name.lower().endswith(".toml") or name in builtin_names() or not (Path(name).suffix or Path(name).exists())
    ):
        if arguments.set:
            raise InputError(f"--set changes a case, and {name} is a matrix")
        rhs = Path(arguments.rhs) if arguments.rhs else None
        with solver_options({}):
            check([Path(name), rhs or Path(name)])
            with loaded_system(comm, Path(name), rhs, console) as matrix_system:
                if matrix_system.known_singular():
                    console.warn("the matrix is singular, so the contenders may find different solutions, or none")
                yield Gauge(matrix_system.matrix), matrix_system.rhs, {}
        return
    case = from_root(comm, lambda: load_case(name, settings=arguments.set))
    if arguments.rhs or not case.transport:
        raise InputError(f"{name}: compare takes the system of a [transport] section, and --rhs only with a matrix")
    with solver_options(case.solver):
        check(input_files(case))
        problem = Problem(case, comm, console)
        if case.time:
            console.warn("compare leaves out [time], and races on the steady equation at t = 0")
        problem.solve_flow()
        if failure := problem.sections.get("flow", {}).get("failure"):
            console.warn(f"the flow solve did not converge: {failure}; the race is in its last good state")
        with problem.transport_system() as system:
            yield Gauge(system.matrix, system.used()), system.rhs, system.solver_defaults


def _entry(name: str, entry: Contender) -> dict[str, Any]:
    outcome, error = entry.outcome, entry.accuracy.relative_error if entry.accuracy else None
    figures: dict[str, Any] = {"iterations": outcome.iterations, "residual": outcome.residual, "error_estimate": error}
    figures |= {"seconds": outcome.seconds, "failure": outcome.failure}
    return {"name": name, "converged": outcome.converged, **figures}


def _row(name: str, entry: Contender) -> tuple[str, ...]:
    outcome, figures = entry.outcome, [""] * 6
    if entry.accuracy:
        times = [f"{seconds:.3f}" for seconds in (*outcome.seconds.values(), sum(outcome.seconds.values()))]
        figures = [str(outcome.iterations), *times, f"{outcome.residual:.1e}", f"{entry.accuracy.relative_error:.1e}"]
    return name, *figures, f"failed: {outcome.failure}"[:80] if outcome.failure else ""
