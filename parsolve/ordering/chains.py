"""Linelets: chains of neighbouring nodes."""

from typing import NamedTuple

import numpy as np

from parsolve.core.arrays import Ints


class Chains(NamedTuple):
    """Chain k is ``order[starts[k]:starts[k + 1]]``. No node is in two."""

    order: Ints
    starts: Ints

    @property
    def number(self) -> int:
        return len(self.starts) - 1

    def predecessors(self, size: int) -> Ints:
        """For each of `size` nodes the one before it in its chain, or -1."""
        before = np.full(size, -1, np.int32)
        before[self.order[1:]] = self.order[:-1]
        before[self.order[self.starts[:-1]]] = -1
        return before

    def leaders(self, size: int) -> Ints:
        """For each of `size` nodes the first of its chain, or itself."""
        leader = np.arange(size, dtype=np.int32)
        leader[self.order] = np.repeat(self.order[self.starts[:-1]], np.diff(self.starts))
        return leader
