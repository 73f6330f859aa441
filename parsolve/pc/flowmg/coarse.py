"""A coarse space given by a table of parents and weights: its Galerkin matrix, and its correction."""

from dataclasses import replace

import numpy as np

from parsolve.core.arrays import Floats, Graph, Ints, Longs, as_ints, inverse_permutation
from parsolve.core.errors import BreakdownError
from parsolve.core.halo import Halo
from parsolve.core.parallel import ownership
from parsolve.core.petsc import Rows, split_rows
from parsolve.pc.flowmg import _coarsen, _transfer, tuning
from parsolve.pc.flowmg.domain import Domain
from parsolve.pc.parts.operator import Inverse

FIRST = _coarsen.FIRST
WEIGHT_BITS = 8


class CoarseSpace:
    """The step P C Pᵀ of a cycle, where C is the solver `below`. Every method is collective.

    Coarse vectors hold FIRST unused entries, the rank's `owned` coarse nodes, then other ranks' (the `ghosts`). A row
    of `P` has two or four such numbers, each above a weight in 255ths. A coarse node reaches only its rank's nodes and
    their first layer of ghosts, so restricting needs no message.
    """

    below: Inverse | None = None
    halo: Halo | None = None

    def __init__(self, domain: Domain, owned: int) -> None:
        self.domain, self.owned = domain, owned
        self.starts = starts = ownership(domain.comm, owned)
        if np.diff(starts).max() > 2 ** (31 - WEIGHT_BITS):
            raise BreakdownError("a rank has over 8 million aggregates; use more ranks")
        self.first, self.total, self.ghosts = starts[domain.comm.rank], int(starts[-1]), np.empty(0, np.int64)
        self.own, self.others = slice(FIRST, FIRST + owned), slice(FIRST + owned, None)

    def adopt(self, P: Ints) -> None:
        """Take a table in which the own nodes' rows are filled."""
        self.P = P
        P[self.domain.size :] = np.arange(P.shape[1], dtype=np.uint32) << WEIGHT_BITS
        self.learn(P, WEIGHT_BITS)
        if self.domain.halo:
            self.halo = Halo(self.domain.comm, self.starts, self.ghosts)
        self.r, self.x = np.zeros((2, FIRST + self.owned + len(self.ghosts)))

    def learn(self, table: Ints, shift: int) -> None:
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
        ghost = by_number[np.searchsorted(self.ghosts, numbers[foreign], sorter=by_number)]
        local[foreign] = FIRST + self.owned + ghost
        table[self.domain.ghosts] = local << shift | incoming & low

    def galerkin(self, thinning: float = 0) -> Rows:
        """The rank's rows of Pᵀ A P, without what `_coarsen.thin` finds weak at this share, if they are wide."""
        ones, image = np.ones_like(self.x), self.domain.vector()
        _transfer.prolong(self.P, -ones, image, False)
        _transfer.restrict_residual(self.domain.matrix, self.P, self.domain.vector(), image, self.r)
        indptr, indices, values = _coarsen.galerkin(self.domain.matrix, self.P, self.r[self.own], len(ones) - FIRST)
        wide = thinning and len(values) > tuning.WIDE_ROWS * self.owned
        count = _coarsen.thin(indptr, indices, values, thinning) if wide else len(values)
        if not self.halo:
            nothing = Graph(np.zeros(self.owned + 1, np.int32), indices[:0])
            return Rows(Graph(indptr, indices[:count]), values[:count], nothing, values[:0], self.ghosts)
        rows = split_rows(indptr, indices[:count], values[:count], 0, self.owned)
        ghosts = self.ghosts[rows.ghosts - self.owned]
        by_number = as_ints(np.argsort(ghosts))
        columns = inverse_permutation(by_number)[rows.ghost_graph.indices]
        entries = np.lexsort((columns, rows.ghost_graph.rows()))
        ghost_graph = Graph(rows.ghost_graph.indptr, columns[entries])
        return replace(rows, ghost_graph=ghost_graph, ghost_values=rows.ghost_values[entries], ghosts=ghosts[by_number])

    def connect(self, below: Inverse) -> None:
        """Take a solver for the Galerkin matrix, in place of any before it."""
        if self.below:
            self.below.destroy()
        self.below = below

    def start(self, b: Floats, x: Floats) -> None:
        _transfer.restrict(self.P[: self.domain.size], b, self.r)
        _transfer.prolong(self.P, self._solved(False), x, False)

    def improve(self, b: Floats, x: Floats) -> None:
        _transfer.restrict_residual(self.domain.matrix, self.P, b, x, self.r)
        _transfer.prolong(self.P, self._solved(False), x, True)

    def transposed(self, g: Floats) -> Floats:
        _transfer.restrict(self.P, g, self.r)
        if self.halo:
            self.halo.add_back(self.r[self.others], self.r[self.own])
        result = self.domain.vector()
        _transfer.prolong(self.P, self._solved(True), result, False)
        result[self.domain.ghosts] = 0
        return result

    def _solved(self, transpose: bool) -> Floats:
        assert self.below
        self.below.solve(self.r[self.own], self.x[self.own], transpose)
        if self.halo:
            self.halo.copy(self.x[self.own], self.x[self.others])
        return self.x

    @property
    def nbytes(self) -> int:
        return self.P.nbytes + 2 * self.r.nbytes

    def destroy(self) -> None:
        for part in (self.below, self.halo):
            if part:
                part.destroy()
        self.below = self.halo = None
