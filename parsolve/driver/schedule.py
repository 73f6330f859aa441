"""The times that a transient run steps through."""

import math
from collections.abc import Callable

from parsolve.case.expression import Scope
from parsolve.case.schema import Time
from parsolve.core.errors import InputError

MAX_STEPS = 10**9
STEP_SLACK = 1e-9  # of a step
STRETCH = 1e-3  # the last step grows by up to this share, rather than leave a sliver
STEP_GROWTH = 2.0  # of a step over the one before, in a wind that changes
TRIALS = (0.382, 1.0)  # where in a step a changing wind is tried; no period of the wind is likely to fit the first


class Schedule:
    """`time` is where the run is, after `steps` steps. `step` is the last one's size, before any cut to fit the end."""

    def __init__(self, section: Time, scope: Scope) -> None:
        self.origin, self.time, self.steps = scope.origin, 0.0, 0
        given = {key: value for key in ("end", "step", "cfl") if (value := getattr(section, key)) is not None}
        numbers = {key: scope.number(value, f"time.{key}") for key, value in given.items()}
        for key, number in numbers.items():
            if number <= 0:
                raise InputError(f"{self.origin}time.{key} is {number:g}; it must be above 0")
        self.end, self.step, self.cfl = numbers["end"], numbers.get("step", math.inf), numbers.get("cfl")
        self._check(self.step, "step")
        self._anchor = 0.0  # whole steps are counted from here, so that rounding does not add up
        self._fitted: float | None = None

    def _check(self, step: float, key: str) -> None:
        if not step * MAX_STEPS >= self.end:
            raise InputError(f"{self.origin}a step of {step:g} takes over {MAX_STEPS:,} to the end; raise time.{key}")

    def resume(self, time: float, steps: int, step: float | None) -> None:
        if time > self.end * (1 + 1e-12):
            raise InputError(f"{self.origin}the checkpoint is at t = {time:g}, past time.end = {self.end:g}; raise it")
        self.time, self.steps = time, steps
        self.step = step if step and self.cfl else self.step
        if abs(math.remainder(time, self.step)) > STEP_SLACK * self.step:
            self._anchor = time

    @property
    def finished(self) -> bool:
        return self.time >= self.end * (1 - 1e-12)

    @property
    def nearly_finished(self) -> bool:
        """Whether the next step may be the last."""
        return self.end - self.time <= 2 * STEP_GROWTH * self.step

    def fit(self, crossing_time: Callable[[float], float], *, foreseen: bool) -> None:
        """Choose the step for the Courant number. A wind that is `foreseen` is tried ahead, as it may start at rest."""
        if not self.cfl or self._fitted == self.time:
            return
        self._fitted = self.time
        step = self.cfl * crossing_time(self.time)
        if foreseen:
            step = min(step, STEP_GROWTH * self.step, self.end)
            reach = min(step, self.end - self.time)
            while (allowed := self.cfl * min(crossing_time(self.time + share * reach) for share in TRIALS)) < reach:
                step = reach = max(allowed, reach / 2)
                if reach == allowed or reach * MAX_STEPS < self.end:
                    break
        if math.isinf(step):
            raise InputError(f"{self.origin}time.cfl needs a velocity that is not zero; give time.step instead")
        self._check(step, "cfl")
        if abs(step - self.step) > 1e-12 * step:
            self.step, self._anchor = step, self.time

    def next(self) -> tuple[float, float]:
        """The end of the next step, and its size."""
        left = self.end - self.time
        if left <= self.step * (1 + STRETCH):
            return self.end, self.step if abs(left - self.step) <= STEP_SLACK * self.step else left
        count = round((self.time - self._anchor) / self.step) + 1
        return float(f"{self._anchor + count * self.step:.15g}"), self.step
