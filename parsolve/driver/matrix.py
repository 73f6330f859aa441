"""A linear system from files, from start to end."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

from parsolve.core.errors import InputError
from parsolve.core.parallel import on_root
from parsolve.core.progress import Progress
from parsolve.driver.run import REPORT_FORMAT
from parsolve.linear.krylov import DEFAULT_RTOL, check_options
from parsolve.linear.solver import LinearSolver, SingularError, is_singular
from parsolve.matrices.files import read_system, write_vector
from parsolve.matrices.system import DistributedSystem

ALWAYS_CHECKED = 10_000  # unknowns up to which a factorisation looks for singularity before the solve


def _singular(file: Path, reason: str = "") -> InputError:
    return InputError(f"{file}: the matrix is singular{reason or ' to working precision'}, so no solution is unique")


@contextmanager
def loaded_system(comm: MPI.Comm, file: Path, rhs: Path | None, progress: Progress) -> Iterator[DistributedSystem]:
    """The system, destroyed when the block ends. Collective."""

    def read() -> Any:
        A, load, notes = read_system(file, rhs)
        for note in notes:
            progress.warn(note)
        ones = np.ones(A.shape[0])
        for what, matrix in (("row", A), ("column", A.T)):
            if (abs(matrix @ ones) <= 1e-15 * (abs(matrix) @ ones)).all():
                raise _singular(file, f": each {what} sums to zero")
        return A, load

    progress.phase(f"reading {file.name}")
    system = DistributedSystem(comm, on_root(comm, read))
    try:
        if system.rhs.getSize() <= ALWAYS_CHECKED and is_singular(system.matrix):
            raise _singular(file)
        yield system
    finally:
        system.destroy()


def run(comm: MPI.Comm, file: Path, rhs: Path | None, solution: Path | None, progress: Progress) -> dict[str, Any]:
    """Solve, write the solution, and return the report. Collective."""
    start = time.perf_counter()
    check_options(comm, "")
    with loaded_system(comm, file, rhs, progress) as system:
        solver, x = LinearSolver(system.matrix, progress), system.rhs.duplicate()
        try:
            progress.phase(
                f"solving for {x.getSize():,} unknowns with {solver.krylov.ksp.getType()} and {solver.krylov.name}"
            )
            outcome = solver.solve(system.rhs, x)
            section = {"unknowns": x.getSize(), **outcome.report()}
            if system.solved_by_ones:
                section["error"] = comm.allreduce(float(abs(x.array_r - 1).max(initial=0)), MPI.MAX)
            # A preconditioner or tolerance that the user chose may be too weak to tell, without a factorisation.
            telling = solver.watch_stall or section.get("error", 0) > 0.1
            unchecked = x.getSize() > ALWAYS_CHECKED and outcome.converged and section["residual"] <= DEFAULT_RTOL
            if unchecked and telling and solver.finds_singular():
                raise _singular(file)
            if solution:
                values = system.in_given_order(x)
                on_root(comm, lambda: write_vector(solution, np.asarray(values)))
        except SingularError:
            raise _singular(file) from None
        finally:
            solver.destroy()
            x.destroy()
    report = {"format": REPORT_FORMAT, "converged": outcome.converged, "ranks": comm.size, "system": section}
    return report | {"warnings": progress.warnings, "seconds": comm.allreduce(time.perf_counter() - start, MPI.MAX)}
