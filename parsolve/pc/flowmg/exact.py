"""A direct solve at the end of a hierarchy, and what a level says of itself."""

from typing import NamedTuple

from mpi4py import MPI

from parsolve.core.arrays import Floats
from parsolve.core.petsc import Rows
from parsolve.pc.parts.direct import MAX_DENSE, Dense, Replicated, dense_matrix, direct_solver


class Summary(NamedTuple):
    """One level, over all ranks."""

    unknowns: int
    entries: int
    nbytes: int
    method: str


class Exact:
    """A direct solver that knows its size. If `floating`, a small matrix's weakest mode is left out. Collective."""

    def __init__(self, comm: MPI.Comm, rows: Rows, *, floating: bool = False) -> None:
        small = comm.size == 1 and rows.graph.size <= MAX_DENSE
        self._solver = solver = Dense(dense_matrix(rows), floating) if small else direct_solver(comm, rows)
        self.nbytes = solver.whole.nbytes if isinstance(solver, Replicated) else solver.nbytes
        sizes = rows.graph.size, len(rows.values) + len(rows.ghost_values), self.nbytes
        unknowns, entries, nbytes = map(comm.allreduce, sizes)
        self.summary = Summary(unknowns, entries, nbytes, solver.describe()[0])

    def solve(self, r: Floats, z: Floats, transpose: bool = False) -> None:
        self._solver.solve(r, z, transpose)

    def describe(self) -> list[str]:
        return [self.summary.method]

    def destroy(self) -> None:
        self._solver.destroy()
