"""Cutting distributed points into compact parts, with a result that does not depend on who holds them."""

from collections.abc import Iterator
from itertools import product
from math import prod
from typing import NamedTuple

import numpy as np
from mpi4py import MPI

from parsolve.core.arrays import Floats, Ints, Longs, Mask, as_ints, offsets

RADIX_BITS = 4
KEY_BITS = 32  # coordinates that agree to this many bits of their part's extent count as equal
SAME_LINE = 1e-10  # of the extent of a grid


def bisect(comm: MPI.Comm, points: Floats, group: Ints, parts: Ints) -> Ints:
    """Cut each group g into `parts[g]` of equal size, by halving it across its longest extent again and again.

    Parts are numbered group after group. `parts` is the same on every rank. Collective.
    """
    numbers = comm.scan(len(points)) - len(points) + np.arange(len(points))
    while parts.max(initial=1) > 1:
        sizes = comm.allreduce(np.bincount(group, minlength=len(parts)))
        keys = [*_sort_keys(comm, points, group, len(parts)), numbers]
        upper = ~_smallest(comm, keys, group, sizes * (parts // 2) // parts)
        halves = np.column_stack([parts // 2, parts - parts // 2]).ravel()
        group, parts = offsets(halves > 0)[2 * group + upper], halves[halves > 0]
    return group


def _sort_keys(comm: MPI.Comm, points: Floats, group: Ints, count: int) -> Iterator[Longs]:
    """The coordinates as whole numbers, along each group's longest extent first."""
    d, order, sizes = points.shape[1], np.argsort(group, kind="stable"), np.bincount(group, minlength=count)
    least = np.full((count, 2 * d), np.inf)
    least[sizes > 0] = np.minimum.reduceat(np.hstack([points, -points])[order], offsets(sizes)[:-1][sizes > 0])
    comm.Allreduce(MPI.IN_PLACE, least, MPI.MIN)
    extent = -least[:, d:] - least[:, :d]
    axes = np.argsort(-extent * (1 - 1e-6 * np.arange(d)), axis=1, kind="stable")  # rounding must not break a tie
    scale = 2 ** (KEY_BITS - 1) / np.where(extent.any(axis=1), extent.max(axis=1), 1)
    for axis in axes.T:
        lengths = points[np.arange(len(points)), axis[group]] - least[np.arange(count), axis][group]
        yield np.rint(lengths * scale[group]).astype(np.int64)


def _smallest(comm: MPI.Comm, keys: list[Longs], group: Ints, wanted: Longs) -> Mask:
    """The `wanted[g]` items of each group g that come first by the keys, found digit by digit."""
    chosen, undecided, radix = np.zeros(len(group), bool), np.flatnonzero(wanted[group] > 0), 1 << RADIX_BITS
    for key, shift in product(keys, range(KEY_BITS - RADIX_BITS, -1, -RADIX_BITS)):
        if not wanted.any():
            break
        digit, among = (key[undecided] >> shift) % radix, group[undecided]
        counts = np.bincount(among * np.int64(radix) + digit, minlength=len(wanted) * radix).reshape(-1, radix)
        comm.Allreduce(MPI.IN_PLACE, counts)
        whole = counts.cumsum(axis=1) <= wanted[:, None]
        wanted, border = wanted - (counts * whole).sum(axis=1), whole.sum(axis=1)[among]
        chosen[undecided[digit < border]] = True
        undecided = undecided[(digit == border) & (wanted[among] > 0)]
    return chosen


class PointGrid(NamedTuple):
    """Points on the crossings of lines along the axes. Several may share a crossing."""

    shape: Longs
    crossing: Longs  # [point, axis]

    def tiling(self, count: int) -> Longs | None:
        """How many tiles along each axis make `count` with the least surface, if any do."""
        divisors = (np.flatnonzero(count % np.arange(1, count + 1) == 0) + 1).tolist()
        choices = [[m for m in divisors[::-1] if m <= lines] for lines in self.shape]
        fits = [np.array(tiles) for tiles in product(*choices) if prod(tiles) == count]
        return min(fits, key=lambda tiles: round((tiles / self.shape).sum(), 12), default=None)

    def tile(self, tiles: Longs) -> Ints:
        """Each point's tile, numbered with the first axis running fastest."""
        return as_ints((self.crossing * tiles // self.shape) @ np.cumprod([1, *tiles[:-1]]))

    def patch(self, tiles: Longs, side: int) -> Longs:
        """A name for each point's patch, when each tile is cut into patches of about `side` lines a side."""
        place = self.crossing * tiles // self.shape
        first, end = (-(-(place + step) * self.shape // tiles) for step in (0, 1))
        pieces = np.maximum((2 * (end - first) + side) // (2 * side), 1)
        return (first + (self.crossing - first) * pieces // (end - first)) @ np.cumprod([1, *self.shape[:-1]])


def extents(comm: MPI.Comm, points: Floats) -> Floats:
    """Along each axis, of all ranks' points. Collective."""
    reach = np.array([points.max(axis=0, initial=-np.inf), -points.min(axis=0, initial=np.inf)])
    comm.Allreduce(MPI.IN_PLACE, reach, MPI.MAX)
    return reach.sum(axis=0)


def find_grid(comm: MPI.Comm, points: Floats) -> PointGrid | None:
    """The grid that the points lie on, if it has no more crossings than there are points. Collective."""
    total = comm.allreduce(len(points))
    slack = SAME_LINE * extents(comm, points)

    def distinct(values: Floats, gap: float) -> Floats:
        values = np.unique(values)
        return values[np.diff(values, prepend=-np.inf) > gap]

    lines = [distinct(values, gap) for values, gap in zip(points.T, slack, strict=True)]
    if comm.allreduce(prod(map(len, lines)) > total, MPI.LOR):
        return None
    lines = [distinct(np.concatenate(comm.allgather(own)), gap) for own, gap in zip(lines, slack, strict=True)]
    if prod(map(len, lines)) > total:
        return None
    index = [np.searchsorted(line, values, side="right") - 1 for line, values in zip(lines, points.T, strict=True)]
    return PointGrid(np.array([len(line) for line in lines]), np.column_stack(index))
