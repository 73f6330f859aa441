"""A rank's nodes on a tensor-product grid, and their lines."""

from dataclasses import dataclass

import numpy as np

from parsolve.core.arrays import Floats, Ints, Longs, offsets
from parsolve.ordering.chains import Chains


@dataclass(frozen=True)
class Grid:
    """`table` covers the smallest window of the grid that holds the rank's nodes, with x as its last index."""

    axes: list[Floats]  # the coordinates of the whole grid's lines
    corner: list[int]  # the window's first line on each axis
    table: Ints  # the rank's node at each place, or -1

    @classmethod
    def locate(cls, axes: list[Floats], points: Floats) -> "Grid":
        """Put each point at the nearest crossing of the lines."""
        if not len(points):
            return cls(axes, [0] * len(axes), np.empty((0,) * len(axes), np.int32))
        index = [np.searchsorted((lines[:-1] + lines[1:]) / 2, points[:, a]) for a, lines in enumerate(axes)]
        corner = [int(along.min()) for along in index]
        index = [along - low for along, low in zip(index, corner, strict=True)][::-1]
        table = np.full([along.max() + 1 for along in index], -1, np.int32)
        table[tuple(index)] = np.arange(len(points), dtype=np.int32)
        return cls(axes, corner, table)

    @property
    def dimension(self) -> int:
        return len(self.axes)

    def window(self, axis: int) -> Longs:
        """The numbers of the lines in the window."""
        return self.corner[axis] + np.arange(self.table.shape[-1 - axis])

    def select(self, lines: list[Longs]) -> "Grid":
        """The grid of the chosen lines of each axis. Its nodes keep their numbers."""
        inside = [np.flatnonzero(np.isin(self.window(a), chosen)) for a, chosen in enumerate(lines)]
        corner = [int(np.searchsorted(chosen, low)) for chosen, low in zip(lines, self.corner, strict=True)]
        axes = [axis[chosen] for axis, chosen in zip(self.axes, lines, strict=True)]
        return Grid(axes, corner, self.table[np.ix_(*inside[::-1])])

    def lines(self, nesting: list[int], signs: list[int], first: list[int] | None = None) -> Chains:
        """The lines along the last axis of `nesting`, ordered by its other axes, of which the first runs slowest.

        `signs` gives the sense of travel on each axis. With `first`, a line number for each axis, the lines
        are taken by colours: those at an even distance from it come before those at an odd one.
        """
        table = self.table.T[tuple(slice(None, None, sign) for sign in signs)].transpose(nesting)
        rows = np.ascontiguousarray(table).reshape(-1, table.shape[-1] or 1)
        if first and table.size:
            parities = np.ix_(*((self.window(a)[:: signs[a]] - first[a]) % 2 for a in nesting[:-1]))
            rows = rows[np.argsort(np.ravel_multi_index(parities, (2,) * len(parities)).ravel(), kind="stable")]
        if rows.min(initial=0) >= 0:
            return Chains(rows.ravel(), np.arange(0, rows.size + 1, rows.shape[1], dtype=np.int32))
        counts = (rows >= 0).sum(axis=1)
        return Chains(rows[rows >= 0], offsets(counts[counts > 0]))
