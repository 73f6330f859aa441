"""Colours for the triangles behind a matrix whose unknowns are on edges."""

import numpy as np
from mpi4py import MPI

from parsolve.core.arrays import Floats, Ints, Longs, Mask, as_ints
from parsolve.core.halo import Halo
from parsolve.core.parallel import ownership
from parsolve.pc.hints import EdgeElements
from parsolve.pc.redblack._cells import alternate


class Sharing:
    """Passes values between the two cells of each edge, whichever ranks hold them. Every method is collective."""

    def __init__(self, comm: MPI.Comm, rows: int, elements: EdgeElements) -> None:
        self.comm, self.unknowns = comm, elements.unknowns
        self.halo = Halo(comm, ownership(comm, rows), elements.ghosts)

    def total(self, values: Floats) -> Floats:
        """At each local edge, the sum of the values [cell, edge] that its cells give it."""
        owned, spread = self.halo.owned, np.broadcast_to(values, self.unknowns.shape)
        sums = np.bincount(self.unknowns.ravel(), spread.ravel(), owned + self.halo.size).astype(float, copy=False)
        self.halo.add_back(sums[owned:], sums[:owned])
        self.halo.copy(sums[:owned], sums[owned:])
        return sums

    def across(self, labels: Longs) -> Longs:
        """For each [cell, edge] the label, 0 or more, of the cell on the other side, or -1."""
        shifted = labels[:, None] + 1.0
        return (self.total(shifted)[self.unknowns] - shifted).astype(np.int64) - 1


def colour_cells(sharing: Sharing) -> tuple[Ints, Mask]:
    """Colours that differ across every edge, and the edges [cell, edge] that lie within a pair. Collective.

    The colours are 0 and 1 where two are enough. Otherwise a cell of colour 2 pairs with its only neighbour of
    colour 0, and one of colour 3 with its only neighbour of colour 1.
    """
    comm, count = sharing.comm, len(sharing.unknowns)
    first = ownership(comm, count)[comm.rank]
    numbers = first + np.arange(count)
    neighbours = sharing.across(numbers)
    local = (neighbours >= first) & (neighbours < first + count)
    colours, patch = alternate(as_ints(np.where(local, neighbours - first, -1)))
    if comm.size > 1:
        colours ^= _flips(sharing, colours, patch, (neighbours >= 0) & ~local)

    # A cell that is like two of its neighbours changes sides. Neighbours take turns, by a scrambled priority.
    def priority(number: Longs) -> Longs:
        return number.astype(np.uint64) * np.uint64(0x9E3779B97F4A7C15)

    yields = priority(neighbours) > priority(numbers)[:, None]
    while True:
        alike = sharing.across(colours) == colours[:, None]
        crowded = alike.sum(axis=1) > 1
        if not comm.allreduce(bool(crowded.any()), MPI.LOR):
            return colours + 2 * (alike & yields).any(axis=1), alike
        colours ^= crowded & ~((sharing.across(crowded) == 1) & yields).any(axis=1)


def _flips(sharing: Sharing, colours: Ints, patch: Ints, between_ranks: Mask) -> Ints:
    """Whether each cell's patch must swap its two colours to fit the patches of other ranks."""
    comm = sharing.comm
    starts = ownership(comm, int(patch.max(initial=-1)) + 1)
    labels = 2 * (starts[comm.rank] + patch) + colours
    cells = np.nonzero(between_ranks)[0]
    meetings = np.unique(np.column_stack([labels[cells], sharing.across(labels)[between_ranks]]), axis=0)
    links: dict[int, list[tuple[int, int]]] = {}
    for here, there in np.concatenate(comm.allgather(meetings)).tolist():
        links.setdefault(here // 2, []).append((there // 2, (here ^ there ^ 1) & 1))
    flips = np.full(starts[-1], -1, np.int32)
    for seed in links:
        reached = [seed] if flips[seed] < 0 else []
        flips[reached] = 0
        for current in reached:
            for other, differs in links[current]:
                if flips[other] < 0:
                    flips[other] = flips[current] ^ differs
                    reached.append(other)
    return flips.clip(0)[labels // 2]
