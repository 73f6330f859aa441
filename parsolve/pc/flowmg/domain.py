"""A level's matrix in downwind order, with one layer of other ranks' rows."""

from typing import Any, NamedTuple

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from parsolve.core.arrays import Floats, Graph, Ints, Mask, inverse_permutation
from parsolve.core.errors import BreakdownError
from parsolve.core.halo import Halo
from parsolve.core.parallel import Post, owner_of
from parsolve.core.petsc import Rows
from parsolve.ordering.couplings import Couplings, couplings
from parsolve.ordering.downwind import trace_flow
from parsolve.pc.flowmg import _transfer, tuning
from parsolve.pc.flowmg._arrange import narrow, permute
from parsolve.pc.flowmg.scaling import Scale, Shortcut, split
from parsolve.pc.parts.overlap import Overlap


class Matrix(NamedTuple):
    """Rows of quads without the diagonal; see quads.h."""

    starts: Ints
    quads: Ints
    diagonal: Floats
    widest: int  # the most quads in a row


class Patch(NamedTuple):
    """The weighted rows of the own nodes and the ghosts, numbered as an Overlap has them."""

    graph: Graph  # square
    values: Floats  # single precision
    sums: Floats  # of each whole row, before rounding
    outer: tuple[Ints, Ints, Floats]  # the ghosts' entries in the outer ghosts' columns, as CSR


def patch_of(rows: Rows, scale: Scale, overlap: Overlap | None) -> Patch:
    """Collective."""
    if overlap is None:
        values, sums = np.empty(len(rows.values), np.float32), np.empty(rows.graph.size)
        narrow(rows, *split(scale), None, None, values, sums)
        return Patch(rows.graph, values, sums, (np.zeros(1, np.int32), np.empty(0, np.int32), values[:0]))

    row, border, outer = overlap.fetched_rows(), overlap.border, overlap.outer
    fetched = overlap.fetch(rows) * (scale if isinstance(scale, float) else overlap.of_ghosts(scale)[row])
    entries = len(rows.values) + len(rows.ghost_values)
    indptr, indices = np.zeros(overlap.size + 1, np.int32), np.empty(entries + len(border.source), np.int32)
    values, sums = np.empty(len(indices), np.float32), np.empty(overlap.size)
    narrow(rows, *split(scale), indptr, indices, values, sums)
    indptr[overlap.owned :] = entries + border.graph.indptr
    sums[overlap.owned :] = np.bincount(row, fetched, len(rows.ghosts))
    with np.errstate(over="ignore"):
        indices[entries:], values[entries:] = border.graph.indices, fetched[border.source]
        return Patch(Graph(indptr, indices), values, sums, (*outer.graph, fetched[outer.source].astype(np.float32)))


def _unmirrored(patch: Patch) -> Couplings:
    """For a caller that needs no mirror images, and no flow."""
    return Couplings(patch.graph, patch.values, patch.values, np.zeros(patch.graph.size, np.float32))


class Census(NamedTuple):
    """Counts of rows, over all ranks."""

    rows: int
    convective: int
    moving: int  # with any inflow
    diffusive: int  # neither convective nor held by a large sum
    held: int  # with any sum
    overflowed: int  # ranks with an entry that single precision cannot hold
    forced: int  # that went into the order before they were ready, as on closed streamlines


class Domain:
    """The rank's rows, each times its `scale`, and one layer of overlap, in downwind order.

    A `shortcut` gives another order, which needs no look at the flow.
    A vector holds those `size` nodes, then the outer ghosts, then a spare zero. Every method is collective.
    """

    def __init__(
        self, comm: MPI.Comm, rows: Rows, scale: Scale, *, finest: bool, shortcut: Shortcut | None = None
    ) -> None:
        self.comm, self.owned, self.finest = comm, rows.graph.size, finest
        sizes = comm.allreduce(np.array([self.owned, len(rows.values) + len(rows.ghost_values)]))
        self.unknowns, self.entries = sizes.tolist()
        self.overlap = overlap = Overlap(comm, rows) if comm.size > 1 else None
        patch = patch_of(rows, scale, overlap)
        self.size, self.spare = patch.graph.size, self.owned + (len(overlap.ghosts) if overlap else 0)
        if not shortcut:
            network = couplings(patch.graph, patch.values, ceiling=0)
            order, forced = trace_flow(network, ready=tuning.READY)
        else:
            network, order, forced = _unmirrored(patch), shortcut.order(patch.graph), 0
        forced = max(forced - (self.size - self.owned), 0)  # ghosts lack some of their inflow, and may go too soon
        self.place = inverse_permutation(order, self.spare)  # of the own nodes, then of the ghosts
        self.place[self.size :] = np.arange(self.size, self.spare)
        # `symmetric` is a_ij + a_ji for each entry, and `convective` a flag for each row.
        self.symmetric, self.convective, self.census = self._arrange(patch, network, order, forced)

        self.halo: Halo | None = None
        if overlap:
            self.halo = overlap.halo(outer=True)
            self.halo.rearrange(self.place, self.spare + 1)
            self.post = Post(comm, owner_of(overlap.starts, overlap.ghosts))
            self.shared = self.place[self.post.send(overlap.ghosts) - overlap.starts[comm.rank]]

    def renew(self, rows: Rows, scale: Scale) -> None:
        """Take new values on the same pattern, in the old order."""
        patch = patch_of(rows, scale, self.overlap)
        self._arrange(patch, _unmirrored(patch), inverse_permutation(self.place[: self.size]), 0)

    def reweigh(self, rows: Rows, scale: Scale) -> None:
        """Take new weights for the rows, in the old order."""
        patch = patch_of(rows, scale, self.overlap)
        order, network = inverse_permutation(self.place[: self.size]), couplings(patch.graph, patch.values, ceiling=0)
        self.symmetric, self.convective, self.census = self._arrange(patch, network, order, self.census.forced)

    def _arrange(self, patch: Patch, network: Couplings, order: Ints, forced: int) -> tuple[Floats, Mask, Census]:
        limits = tuning.CONVECTIVE, tuning.ANCHORED, tuning.NULL_SUM
        matrix, symmetric, convective, counts = permute(
            network, order, self.place, patch.sums, patch.outer, self.spare, limits
        )
        self.matrix = Matrix(*matrix)
        census = Census(*self.comm.allreduce(np.array([*counts, forced])).tolist())
        if census.overflowed:
            raise BreakdownError("some entries are too large for single precision, beside their diagonals")
        return symmetric, convective, census

    def forget_mirror(self) -> None:
        """Free `symmetric`, which only aggregation needs."""
        self.symmetric = self.symmetric[:0].copy()

    @property
    def pocket(self) -> float:
        """How many nodes may hold a slow error, without the solve being slow."""
        return min(tuning.POCKET, tuning.POCKET_SHARE * self.unknowns)

    @property
    def through_flow(self) -> bool:
        """Whether convection rules, with no vortex and no still region that could hold an error back."""
        census = self.census
        return census.convective > 0 and max(census.forced, census.diffusive) <= self.pocket

    @property
    def own(self) -> Ints:
        return self.place[: self.owned]

    @property
    def ghosts(self) -> Ints:
        return self.place[self.owned :]

    @property
    def nbytes(self) -> int:
        return sum(array.nbytes for array in (*self.matrix[:3], self.place, self.convective))

    def vector(self) -> Floats:
        return np.zeros(self.spare + 1)

    def share(self, vector: Floats) -> None:
        """Overwrite the ghosts' entries with their owners'."""
        if self.halo:
            self.halo.copy(vector, vector)

    def share_transpose(self, vector: Floats) -> None:
        """Add the ghosts' entries to their owners', and leave 0 in their place."""
        if self.halo:
            self.halo.add_back(vector, vector)
            vector[self.ghosts] = 0

    def from_owners(self, rows: NDArray[Any]) -> NDArray[Any]:
        """Given a row for each node in `shared`, the row for each of the `ghosts`."""
        return self.post.answer(rows)

    def times(self, x: Floats) -> Floats:
        """A x at the own nodes, and 0 elsewhere. The ghosts of x must be up to date."""
        product = self.vector()
        _transfer.multiply(self.matrix, x, product)
        product[self.ghosts] = 0
        return product

    def residual(self, b: Floats, x: Floats, transpose: bool) -> Floats:
        """b - A x; or b - Aᵀ x, where all three are 0 at the ghosts."""
        if not transpose:
            return b - self.times(x)
        left = b.copy()
        _transfer.subtract_transposed(self.matrix, x, left)
        self.share_transpose(left)
        return left

    def destroy(self) -> None:
        if self.halo:
            self.halo.destroy()
        self.halo = None
