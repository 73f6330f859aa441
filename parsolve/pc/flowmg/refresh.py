"""How much of the scalar form to renew when the matrix has new values on the old pattern.

An old preconditioner is never wrong, only slow. So each part is renewed once the iterations lost since it was built
would have paid for it, or sooner if the values have moved so far that the next solve could stall.
"""

from enum import IntEnum

import numpy as np
from mpi4py import MPI

from parsolve.core.arrays import Floats
from parsolve.core.petsc import Rows
from parsolve.pc.flowmg import tuning
from parsolve.pc.flowmg.scaling import scattered


class Renewal(IntEnum):
    """Each includes those before it."""

    NOTHING = 0
    FINEST = 1  # the finest level's factors, and the bands
    VALUES = 2  # the levels below, on the old aggregates
    EVERYTHING = 3  # the weights, the order, the aggregates, and the choice among the parts


class Schedule:
    """Starts at a whole set-up. The owner counts its `applications`. Construction and `due` are collective."""

    def __init__(self, comm: MPI.Comm, rows: Rows, diagonal: Floats, *, coarse: bool, closed: bool) -> None:
        self.comm, self.applications, self.latest = comm, 0, Renewal.EVERYTHING
        self.limits = tuning.RENEWALS["bands" if closed else "levels" if coarse else "alone"]
        self._entries = scattered(min(tuning.SAMPLED_ENTRIES, len(rows.values)), len(rows.values))
        self._diagonal, self._sample = diagonal, rows.values[self._entries]
        # For each renewal: how far the values have moved since, the applications lost, and those of the next solve.
        self._moved, self._lost, self._fresh = np.zeros((3, len(Renewal)))

    def due(self, rows: Rows, diagonal: Floats) -> Renewal:
        """What to renew for these values. The caller must then do so."""
        change = self._change(rows, diagonal)
        self._moved += change if change < tuning.LEAP else np.inf
        self._account()
        self.latest = Renewal.NOTHING
        for renewal, (price, reach) in zip(list(Renewal)[1:], self.limits, strict=True):
            paid = change > 0 and self._lost[renewal] >= price
            if paid or not self._moved[renewal] <= reach:
                self.latest = renewal
        self._moved[: self.latest + 1] = self._lost[: self.latest + 1] = self._fresh[: self.latest + 1] = 0
        return self.latest

    def _account(self) -> None:
        """Blame each part for what the solves since the last set-up took beyond those just after its renewal."""
        used, self.applications = self.applications, 0
        if used:
            self._fresh[self._fresh == 0] = used
            self._fresh[Renewal.NOTHING] = used
            self._lost[1:] += np.maximum(self._fresh[:-1] - self._fresh[1:], 0)

    def _change(self, rows: Rows, diagonal: Floats) -> float:
        """The relative change of the values since the last call, or infinity if any one row has changed its nature."""
        sample, column = rows.values[self._entries], rows.graph.indices[self._entries]
        row = np.searchsorted(rows.graph.indptr, self._entries, side="right") - 1
        with np.errstate(all="ignore"):
            weight = (row != column) / self._diagonal[row]
            ratio = diagonal / self._diagonal
            jumped = not 1 / tuning.JUMP < ratio.min(initial=1) <= ratio.max(initial=1) < tuning.JUMP
            ratio -= 1
            step, size = (sample - self._sample) * weight, self._sample * weight
            sums = self.comm.allreduce(np.array([jumped, step @ step, size @ size, ratio @ ratio, len(ratio)]))
        self._diagonal, self._sample = diagonal, sample
        return np.inf if sums[0] else max(sums[1] / (sums[2] or 1), sums[3] / sums[4]) ** 0.5

    def describe(self) -> str:
        return {
            Renewal.NOTHING: "the latest set-up renewed nothing, since the values had changed little",
            Renewal.FINEST: "the latest set-up renewed only the finest level's values",
            Renewal.VALUES: "the latest set-up kept the finest level's order and aggregates",
            Renewal.EVERYTHING: "the latest set-up built everything",
        }[self.latest]
