"""When to give up on an iteration. Work is counted and never timed, so that every run and rank decides alike."""

import math
from collections.abc import Callable

from parsolve.linear.direct import Analysis

STALL_WINDOW = 60  # iterations in which the residual must fall by STALL_FACTOR
STALL_FACTOR = 10
PACE_WINDOW = 30  # iterations from which the rest of a solve is foretold
OVERRUN = 2.0  # a solve that is foretold to need more than this many budgets yet is given up
# A direct solve takes as long as so many iterations to order and store the matrix, whatever its arithmetic.
OVERHEAD = 50
FLOPS_PER_ENTRY = 150.0  # what a factorisation computes while an iteration deals with one entry of the matrix
FREE_ENTRIES = 3e7  # entries that iterations deal with in about a quarter of a second, which nobody grudges


class Budget:
    """What a direct solve costs, in iterations. `analyse` is collective, and is called only if it must be."""

    def __init__(self, entries: Callable[[], float], analyse: Callable[[], Analysis | None]) -> None:
        self._entries, self._analyse = entries, analyse

    def covers(self, iterations: float) -> bool:
        """Whether so many iterations are cheaper than a direct solve. One that does not fit is dearer than any."""
        if iterations <= OVERHEAD:
            return True
        entries = self._entries()
        least = OVERHEAD + FREE_ENTRIES / entries
        if iterations <= least or (analysis := self._analyse()) is None or not analysis.fits:
            return True
        return iterations <= least + analysis.flops / (FLOPS_PER_ENTRY * entries)


class Patience:
    """Watches one solve that is to reach the relative residual `goal`, after `spent` iterations in earlier ones."""

    def __init__(self, goal: float, budget: Budget | None = None, spent: int = 0) -> None:
        self.goal, self.budget, self.spent = goal, budget, spent
        self.best: dict[int, float] = {}  # the least residual up to each iteration

    def __call__(self, count: int, residual: float) -> str | None:
        """A reason to stop, or None."""
        self.best[count] = best = min(residual, self.best.get(count - 1, residual))
        if best * STALL_FACTOR > self.best.get(count - STALL_WINDOW, math.inf):
            return f"it stalled at a residual of {best:.1e}"
        if self.budget is None or count < PACE_WINDOW:
            return None
        if self.budget.covers(min(self.spent + count, self._iterations_left(count) / OVERRUN)):
            return None
        return f"at a residual of {best:.1e} it had cost as much as a direct solve, and was far from its end"

    def _iterations_left(self, count: int) -> float:
        """At the pace of the last ones."""
        now, then = self.best[count], self.best.get(count - PACE_WINDOW, math.inf)
        if now <= self.goal:
            return 0.0
        if not (now < then and self.goal):
            return math.inf
        return PACE_WINDOW * math.log(now / self.goal) / math.log(then / now)
