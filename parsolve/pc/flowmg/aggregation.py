"""The coarse space of smoothed aggregation, and its Galerkin matrix."""

from dataclasses import replace

import numpy as np

from parsolve.core.arrays import Floats, Graph, Ints, Longs, as_ints, inverse_permutation
from parsolve.core.halo import Halo
from parsolve.core.parallel import ownership
from parsolve.core.petsc import Rows, split_rows
from parsolve.pc.flowmg import _coarsen, _transfer
from parsolve.pc.flowmg.domain import K, Domain
from parsolve.pc.flowmg.solver import Solver

WEIGHT_BITS = 8
MAX_COARSE_NODES = 2 ** (32 - WEIGHT_BITS) - 2  # on one rank


class Aggregation:
    """Corrects by P C Pᵀ, where C is the next level. Aggregates stay within a rank, and their smoothing crosses.

    Coarse vectors hold an unused entry, the rank's own aggregates, then other ranks'. Every method is collective.
    """

    coarse: Solver

    def __init__(self, domain: Domain, *, finest: bool) -> None:
        self.domain, matrix = domain, domain.matrix
        strength = K["strength" if finest else "cstrength"]
        group, self.owned = _coarsen.aggregate(matrix, domain.symmetric, domain.own, domain.spare, strength, K["dom"])
        starts = ownership(domain.comm, self.owned)
        self.first, self.total, self.ghosts = starts[domain.comm.rank], int(starts[-1]), np.empty(0, np.int64)
        self._learn(group[:, None], 0)
        self.P = _coarsen.prolongator(matrix, domain.symmetric, group, self.owned + len(self.ghosts), K["damp"], K["cut"], K["filt"])
        self.P[domain.size :] = 0
        self._learn(self.P, WEIGHT_BITS)
        self.halo = Halo(domain.comm, starts, self.ghosts) if domain.halo else None
        self.r, self.x = np.zeros((2, 1 + self.owned + len(self.ghosts)))
        self.own, self.others = slice(1, 1 + self.owned), slice(1 + self.owned, None)

    def _learn(self, table: Ints, shift: int) -> None:
        """Fill the ghosts' rows of a table whose entries, above `shift` bits, are local coarse numbers."""
        if not self.domain.halo:
            return
        low, first = (1 << shift) - 1, self.first
        to_global = np.concatenate([[-1], first + np.arange(self.owned), self.ghosts])
        outgoing = table[self.domain.shared].astype(np.int64)
        incoming: Longs = self.domain.from_owners(to_global[outgoing >> shift] << shift | outgoing & low)
        numbers = incoming >> shift
        local = np.where(numbers < 0, 0, numbers - first + 1)
        foreign = (numbers >= 0) & ((numbers < first) | (numbers >= first + self.owned))
        self.ghosts = np.concatenate([self.ghosts, np.setdiff1d(numbers[foreign], self.ghosts)])
        by_number = np.argsort(self.ghosts)
        local[foreign] = 1 + self.owned + by_number[np.searchsorted(self.ghosts, numbers[foreign], sorter=by_number)]
        table[self.domain.ghosts] = local << shift | incoming & low

    def galerkin(self) -> Rows:
        """The rank's rows of Pᵀ A P."""
        arrays = _coarsen.galerkin(self.domain.matrix, self.P, self.owned, self.owned + len(self.ghosts))
        rows = split_rows(*arrays, 0, self.owned)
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
