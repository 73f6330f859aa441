"""The theta scheme: where in a time step the equations hold, and how the new state follows."""

from dataclasses import dataclass
from typing import TypeVar

from parsolve.core.arrays import Floats

Values = TypeVar("Values", float, Floats)


@dataclass(frozen=True)
class Stage:
    """A step of this `length` from the time `start`.

    It solves the steady equations with the term inertia (w - old) added, for w = theta new + (1 - theta) old.
    """

    start: float
    length: float
    theta: float

    @property
    def inertia(self) -> float:
        return 1 / (self.theta * self.length)

    @property
    def time(self) -> float:
        """To which w belongs."""
        return self.start + self.theta * self.length

    @property
    def lag(self) -> float:
        """From that time to the end of the step."""
        return (1 - self.theta) * self.length

    def between(self, old: Values, new: Values) -> Values:
        """The value w, from those at the ends."""
        return (1 - self.theta) * old + self.theta * new

    def beyond(self, old: Values, middle: Values) -> Values:
        """The value at the end, from w."""
        return middle if self.theta == 1 else old + (middle - old) / self.theta
