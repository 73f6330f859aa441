"""Which time of a series a reader takes."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np


@dataclass
class Moment:
    """The time that is wanted, by default the last. A reader leaves in it the times that the file has."""

    time: float = math.inf
    _found: dict[str, set[float]] = field(default_factory=dict)  # by field, or under "" for every field

    def note(self, times: Iterable[float], name: str = "") -> None:
        self._found.setdefault(name, set()).update(map(float, times))

    def choose(self, times: Iterable[float]) -> int:
        """The place of the latest time that is not past the wanted one, or else of the first.

        Of steps that have the same time, the last holds.
        """
        given = np.array(list(times), float)
        reached = given[given <= self.time]
        return int(np.flatnonzero(given == (reached.max() if len(reached) else given.min()))[-1])

    def pick(self, times: Iterable[float], name: str = "") -> int:
        """Note the times, and choose one."""
        self.note(listed := list(times), name)
        return self.choose(listed)

    def times(self, name: str) -> list[float]:
        """Of a field, in order. A vector that was joined from its components has the times of all the file's fields."""
        return sorted(self._found.get(name) or set().union(*self._found.values()))
