"""The coarse space of smoothed aggregation, and its Galerkin matrix."""

from dataclasses import replace

import numpy as np

from parsolve.core.arrays import Floats, Graph, Ints, Longs, as_ints, inverse_permutation
from parsolve.core.errors import BreakdownError
from parsolve.core.halo import Halo
from parsolve.core.parallel import ownership
from parsolve.core.petsc import Rows, split_rows
from parsolve.pc.flowmg import _coarsen, _transfer
from parsolve.pc.flowmg.domain import Domain
from parsolve.pc.flowmg.solver import Solver

FIRST = _coarsen.FIRST
WEIGHT_BITS = 8
STRENGTH = 0.3  # of a row's strongest coupling; above the quarter that stretched bilinear cells have diagonally
DOMINANCE = 0.2  # a row whose other entries add up to less of its diagonal needs no coarse level
DAMPING, CUTOFF = 1.4, 0.1  # of the prolongator's smoothing, and below which of its row's largest a weight is dropped


class Aggregation:
    """Corrects by P C Pᵀ, where C is the next level. Aggregates stay within a rank, and their smoothing crosses.

    Coarse vectors hold FIRST unused entries, the rank's own aggregates, then other ranks'. Every method is collective.
    """

    coarse: Solver

    def __init__(self, domain: Domain) -> None:
        self.domain, matrix = domain, domain.matrix
        group, self.owned = _coarsen.aggregate(matrix, domain.symmetric, domain.own, domain.spare, STRENGTH, DOMINANCE)
        starts = ownership(domain.comm, self.owned)
        if np.diff(starts).max() > 2 ** (31 - WEIGHT_BITS):
            raise BreakdownError("a rank has over 8 million aggregates; use more ranks")
        self.first, self.total, self.ghosts = starts[domain.comm.rank], int(starts[-1]), np.empty(0, np.int64)
        self._learn(group[:, None], 0)
        self.P = _coarsen.prolongator(
            matrix, domain.symmetric, group, self.owned + len(self.ghosts), STRENGTH, DAMPING, CUTOFF
        )
        self.P[domain.size :] = np.arange(4, dtype=np.uint32) << WEIGHT_BITS
        self._learn(self.P, WEIGHT_BITS)
        self.halo = Halo(domain.comm, starts, self.ghosts) if domain.halo else None
        self.r, self.x = np.zeros((2, FIRST + self.owned + len(self.ghosts)))
        self.own, self.others = slice(FIRST, FIRST + self.owned), slice(FIRST + self.owned, None)

    def _learn(self, table: Ints, shift: int) -> None:
        """Fill the ghosts' rows of a table whose entries, above `shift` bits, are local coarse numbers."""
        if not self.domain.halo:
            return
        low, first = (1 << shift) - 1, self.first
        to_global = np.concatenate([np.full(FIRST, -1), first + np.arange(self.owned), self.ghosts])
        outgoing = table[self.domain.shared].astype(np.int64)
        incoming: Longs = self.domain.from_owners(to_global[outgoing >> shift] << shift | outgoing & low)
        numbers = incoming >> shift
        local = np.where(numbers < 0, 0, numbers - first + FIRST)
        foreign = (numbers >= 0) & ((numbers < first) | (numbers >= first + self.owned))
        self.ghosts = np.concatenate([self.ghosts, np.setdiff1d(numbers[foreign], self.ghosts)])
        by_number = np.argsort(self.ghosts)
        local[foreign] = (
            FIRST + self.owned + by_number[np.searchsorted(self.ghosts, numbers[foreign], sorter=by_number)]
        )
        table[self.domain.ghosts] = local << shift | incoming & low

    def galerkin(self) -> Rows:
        """The rank's rows of Pᵀ A P."""
        arrays = _coarsen.galerkin(self.domain.matrix, self.P, self.owned, self.owned + len(self.ghosts))
        rows = split_rows(*arrays, 0, self.owned)
        if not self.halo:
            return rows
        ghosts = self.ghosts[rows.ghosts - self.owned]
        by_number = as_ints(np.argsort(ghosts))
        columns = inverse_permutation(by_number)[rows.ghost_graph.indices]
        entries = np.lexsort((columns, rows.ghost_graph.rows()))
        ghost_graph = Graph(rows.ghost_graph.indptr, columns[entries])
        return replace(rows, ghost_graph=ghost_graph, ghost_values=rows.ghost_values[entries], ghosts=ghosts[by_number])

    def correct(self, b: Floats, x: Floats) -> None:
        """x += P C Pᵀ (b - A x), at the ghosts too."""
        _transfer.restrict_residual(self.domain.matrix, self.P, b, x, self.r)
        self.coarse.solve(self.r[self.own], self.x[self.own])
        if self.halo:
            self.halo.copy(self.x[self.own], self.x[self.others])
        _transfer.prolong(self.P, self.x, x)

    def transposed(self, g: Floats) -> Floats:
        """The transpose of the map from the residual to the correction."""
        _transfer.restrict(self.P, g, self.r)
        if self.halo:
            self.halo.add_back(self.r[self.others], self.r[self.own])
        self.x.fill(0)
        self.coarse.solve_transpose(self.r[self.own], self.x[self.own])
        result = self.domain.vector()
        _transfer.prolong(self.P[: self.domain.size], self.x, result)
        return result

    @property
    def nbytes(self) -> int:
        return self.P.nbytes + 2 * self.r.nbytes

    def destroy(self) -> None:
        if self.halo:
            self.halo.destroy()
