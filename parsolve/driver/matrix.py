"""A linear system from files, from start to end."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc
from scipy.linalg import norm
from scipy.sparse import csr_matrix

from parsolve.core.arrays import Floats
from parsolve.core.errors import InputError
from parsolve.core.parallel import from_root, on_root
from parsolve.core.progress import Progress
from parsolve.driver.run import REPORT_FORMAT
from parsolve.linear.krylov import DEFAULT_RTOL, check_options
from parsolve.linear.singular import SingularError, is_singular
from parsolve.linear.solution import Solution
from parsolve.linear.solver import LinearSolver
from parsolve.linear.vectors import residual, scratch
from parsolve.linear.whole import FreeConstants, in_ordinary_range
from parsolve.matrices.files import read_system, write_vector
from parsolve.matrices.system import DistributedSystem

ALWAYS_CHECKED = 10_000  # unknowns up to which a factorisation looks for singularity before the solve
CENTRED = "the matrix is singular: its rows sum to zero, so any constant can be added to x; its mean was set to 0"
ONE_OF_MANY = "the matrix is singular to working precision, so this solution is one of many"


class FileSystem(DistributedSystem):
    """The system in a file, and what is known of it before a solve. Everything is collective."""

    def __init__(self, comm: MPI.Comm, file: Path, rhs: Path | None, progress: Progress) -> None:
        self.file = file
        self._constants: FreeConstants | None = None  # on rank 0, as is the next
        self._given: tuple[Floats, Floats] | None = None  # a right-hand side as read, and what was taken from it
        progress.phase(f"reading {file.name}")
        super().__init__(comm, on_root(comm, lambda: self._read(rhs, progress)))
        constants = self._constants
        self.centred, self.balanced = comm.bcast(
            (constants.in_solution, constants.in_load) if constants else (False, False)
        )
        self.floats = self.centred or self.balanced

    def _read(self, rhs: Path | None, progress: Progress) -> tuple[csr_matrix, Floats | None]:
        A, b, notes = read_system(self.file, rhs)
        for note in notes:
            progress.warn(note)
        try:
            A, b = in_ordinary_range(A, b)
            self._constants = constants = FreeConstants.of(A)
            if constants and b is not None:
                self._given = b, constants.excess(b)
                return A, b - self._given[1]
            if constants and constants.in_solution:
                raise InputError("the matrix is singular: each row sums to zero, so A times ones is zero; give --rhs")
        except InputError as error:
            raise InputError(f"{self.file}: {error}") from None
        return A, b

    def known_singular(self) -> bool:
        """Whether that shows at little cost."""
        return self.floats or (self.rhs.getSize() <= ALWAYS_CHECKED and is_singular(self.matrix))

    def given_residual(self, x: PETSc.Vec) -> float:
        """The relative residual for the right-hand side as it was read."""
        with scratch(x, 1) as (r,):
            residual(self.matrix, self.rhs, x, r)
            whole = self.in_given_order(r)

        def measure() -> float:
            assert self._given and whole is not None
            b, excess = self._given
            return float(norm(whole + excess) / (norm(b) or 1.0))

        return from_root(self.comm, measure)

    def write(self, path: Path, x: PETSc.Vec) -> None:
        values = np.asarray(self.in_given_order(x))
        on_root(self.comm, lambda: write_vector(path, self._constants.centred(values) if self._constants else values))


@contextmanager
def loaded_system(comm: MPI.Comm, file: Path, rhs: Path | None, progress: Progress) -> Iterator[FileSystem]:
    """The system, destroyed when the block ends. Collective."""
    system = FileSystem(comm, file, rhs, progress)
    try:
        yield system
    finally:
        system.destroy()


def _solve(system: FileSystem, solver: LinearSolver, x: PETSc.Vec) -> tuple[Solution, bool]:
    """The solution, and whether the matrix has proved singular. A system that has no solution is refused."""
    singular = system.known_singular()
    if system.floats or not singular:  # multigrid copes with a free constant
        try:
            return solver.solve(system.rhs, x), singular
        except SingularError:
            pass
    solver.accept_singular(solvable=system.balanced)
    solution = solver.solve(system.rhs, x)
    if not (solution.converged or system.balanced) and solution.attempts[-1].iterations < solver.limit:
        raise InputError(
            f"{system.file}: the matrix is singular to working precision, and the system has no solution: "
            "the right-hand side does not lie in its range"
        )
    return solution, True


def run(comm: MPI.Comm, file: Path, rhs: Path | None, solution: Path | None, progress: Progress) -> dict[str, Any]:
    """Solve, write the solution, and return the report. Collective."""
    start = time.perf_counter()
    check_options(comm, "")
    with loaded_system(comm, file, rhs, progress) as system, scratch(system.rhs, 1) as (x,):
        solver = LinearSolver(system.matrix, progress)
        try:
            progress.phase(
                f"solving for {x.getSize():,} unknowns with {solver.krylov.ksp.getType()} and {solver.krylov.name}"
            )
            outcome, singular = _solve(system, solver, x)
            section = {"unknowns": x.getSize(), **outcome.report()}
            if system.solved_by_ones:
                section["error"] = comm.allreduce(float(abs(x.array_r - 1).max(initial=0)), MPI.MAX)
            elif system.floats:
                section["residual"] = system.given_residual(x)
            # A preconditioner or tolerance that the user chose may be too weak to tell, without a factorisation.
            telling = solver.watch_stall or section.get("error", 0) > 0.1
            unchecked = x.getSize() > ALWAYS_CHECKED and outcome.converged and section["residual"] <= DEFAULT_RTOL
            if singular or (unchecked and telling and solver.finds_singular()):
                progress.warn(CENTRED if system.centred else ONE_OF_MANY)
            outcome.warn(progress)
        finally:
            solver.destroy()
        if solution:
            system.write(solution, x)
    report = {"format": REPORT_FORMAT, "converged": outcome.converged, "ranks": comm.size, "system": section}
    return report | {"warnings": progress.warnings, "seconds": comm.allreduce(time.perf_counter() - start, MPI.MAX)}
