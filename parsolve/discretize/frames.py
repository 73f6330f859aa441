"""A field that a file gives at several times. Frames are read when a run reaches them, and few are kept."""

from collections.abc import Callable
from functools import lru_cache

import numpy as np

from parsolve.case.schema import Case
from parsolve.case.uses import scope_of
from parsolve.core.arrays import Floats

KEPT_FRAMES = 3  # the two around a time, and one that the choice of a step has looked ahead to
STAMP_PRECISION = 1e-6  # of the run: files store their times in single precision, or in few digits


class Frames:
    """The field at any time: linear between its frames, and constant before the first and after the last.

    `read` gives the values at one of the ascending `times`. It is collective, and so is a call.
    """

    def __init__(self, times: list[float], read: Callable[[float], Floats]) -> None:
        self.times, self._read = times, lru_cache(KEPT_FRAMES)(read)

    def __call__(self, time: float) -> Floats:
        before, share = divmod(float(np.interp(time, self.times, np.arange(len(self.times)))), 1)
        first = self._read(self.times[int(before)])
        return first + share * (self._read(self.times[int(before) + 1]) - first) if share else first


def uncovered(case: Case, times: list[float]) -> list[str]:
    """A warning if a series does not last for the whole of a run."""
    end = scope_of(case).number(case.time.end, "time.end") if case.time else 0.0
    if max(times[0], end - times[-1]) <= STAMP_PRECISION * end:
        return []
    span = f"its series runs from t = {times[0]:g} to {times[-1]:g}, and the case from 0 to {end:g}"
    return [f"{span}; outside the series, the nearest frame holds"]
