"""The hierarchy: each level smooths, corrects from its coarse spaces, and smooths again."""

import numpy as np
from mpi4py import MPI

from parsolve.core.arrays import Floats
from parsolve.core.petsc import Rows
from parsolve.pc.flowmg import _transfer
from parsolve.pc.flowmg.aggregation import Aggregation
from parsolve.pc.flowmg.bands import Bands, slow_mode
from parsolve.pc.flowmg.domain import K, Domain
from parsolve.pc.flowmg.solver import Dense, Replicated, Solver, Summary

REPLICATED = 2000  # unknowns up to which every rank takes the whole level
LEAST_COARSENING = 1.5


def hierarchy(comm: MPI.Comm, rows: Rows, scale: Floats | float = 1.0, *, finest: bool = False) -> Solver:
    """A solver for the matrix, which works on its rows times `scale`. Collective."""
    unknowns = comm.allreduce(rows.graph.size)
    if comm.size > 1 and unknowns <= (K["coarsest"] if finest else max(REPLICATED, 4 * comm.size)):
        return Replicated(comm, rows, lambda whole: hierarchy(MPI.COMM_SELF, whole))
    return Dense(rows) if unknowns <= K["coarsest"] else Level(comm, rows, scale, unknowns, finest=finest)


class Level:
    """One V(1,1) cycle, or on a level with no coarse space one smoothing. Every method is collective."""

    def __init__(self, comm: MPI.Comm, rows: Rows, scale: Floats | float, unknowns: int, *, finest: bool) -> None:
        self.domain = domain = Domain(comm, rows, scale, finest=finest)
        self.scale, self.unknowns = scale, unknowns
        self.b, self.x = domain.vector(), domain.vector()
        self.spaces: list[Aggregation | Bands] = []
        closed = comm.allreduce(domain.forced) / unknowns
        self.reach, self.closed = (self._reach() if finest else 0), closed
        if not finest or self.reach < K["solo"] or not K["solo"]:
            self._coarsen(finest)
        del domain.symmetric
        if finest and self.spaces and closed > K["closed"]:
            self.spaces.append(Bands(domain, slow_mode(domain, self._cycle)))

    def _reach(self) -> float:
        """How much of a constant error one smoothing removes."""
        domain = self.domain
        self.x[:-1] = 1
        domain.smoother.solve(domain.times(self.x), self.x)
        return domain.comm.allreduce(float(self.x[domain.own].sum())) / self.unknowns

    def _coarsen(self, finest: bool) -> None:
        space = Aggregation(self.domain, finest=finest)
        if not 0 < space.total <= self.unknowns / LEAST_COARSENING:
            space.destroy()
            return
        space.coarse = hierarchy(self.domain.comm, space.galerkin())
        self.spaces, self.step = [space], self.domain.vector()

    def _cycle(self, b: Floats) -> Floats:
        domain, x = self.domain, self.x
        domain.share(b)
        domain.smoother.solve(b, x)
        if self.spaces:
            domain.share(x)
            for space in self.spaces:
                space.correct(b, x)
            domain.smoother.improve(domain.matrix, b, x, self.step)
        return x

    def solve(self, r: Floats, z: Floats) -> None:
        uniform = isinstance(self.scale, float)
        _transfer.scatter(r if uniform else r * self.scale, self.domain.place, self.b)
        _transfer.gather(self._cycle(self.b), self.domain.place, self.scale if isinstance(self.scale, float) else 1.0, z)

    def solve_transpose(self, r: Floats, z: Floats) -> None:
        """The steps of a cycle in reverse. Each adds u to the result and takes Aᵀ u from what is left of r."""
        domain = self.domain
        left, result = domain.vector(), domain.vector()
        left[domain.own] = r

        def smooth(g: Floats) -> Floats:
            u = domain.vector()
            u[: domain.size] = g[: domain.size]
            domain.smoother.solve_transpose(u)
            return u

        if self.spaces:
            for step in (smooth, *(space.transposed for space in reversed(self.spaces))):
                u = step(left)
                result += u
                _transfer.subtract_transposed(domain.matrix, u, left)
            domain.share_transpose(left)
        result += smooth(left)
        domain.share_transpose(result)
        np.multiply(result[domain.own], self.scale, out=z)

    def summaries(self) -> list[Summary]:
        domain = self.domain
        nbytes = domain.smoother.nbytes + domain.place.nbytes + 2 * self.b.nbytes + np.asarray(self.scale).nbytes
        if self.spaces:
            nbytes += sum(array.nbytes for array in (*domain.matrix, self.step, *self.spaces))
        entries, factor, nbytes = domain.comm.allreduce(np.array([domain.entries, domain.smoother.entries, nbytes]))
        method, below = f"downwind ILU with {factor / max(entries, 1):.2f} times the entries", []
        for space in self.spaces:
            if isinstance(space, Bands):
                method += f", and {len(space.whole)} bands for closed streamlines"
            else:
                below = space.coarse.summaries()
        return [Summary(self.unknowns, int(entries), int(nbytes), method), *below]

    def destroy(self) -> None:
        for space in self.spaces:
            if isinstance(space, Aggregation):
                space.coarse.destroy()
                space.destroy()
        self.domain.destroy()
