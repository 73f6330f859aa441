"""The one multigrid cycle: a list of steps, each of which corrects what the steps before it left."""

from collections.abc import Callable, Sequence
from typing import Protocol

import numpy as np

from parsolve.core.arrays import Floats

# Given b, x and whether to transpose: b - A x, or b - Aᵀ x. The next call may overwrite the result.
ResidualOf = Callable[[Floats, Floats, bool], Floats]
# Given r, z and whether to transpose: writes C r, or Cᵀ r, into z.
Solve = Callable[[Floats, Floats, bool], None]


class Step(Protocol):
    """A smoothing or a coarse correction, C. No method changes its first argument, and all are collective."""

    def start(self, b: Floats, x: Floats) -> None:
        """x = C b."""

    def improve(self, b: Floats, x: Floats) -> None:
        """x += C (b - A x). A step may form the residual inside its own loops."""

    def transposed(self, g: Floats) -> Floats:
        """Cᵀ g."""


class Unfused:
    """The step of any approximate inverse, with the residual formed apart."""

    def __init__(self, solve: Solve, residual: ResidualOf) -> None:
        self.solve, self.residual = solve, residual

    def start(self, b: Floats, x: Floats) -> None:
        self.solve(b, x, False)

    def improve(self, b: Floats, x: Floats) -> None:
        change = np.empty_like(x)
        self.solve(self.residual(b, x, False), change, False)
        x += change

    def transposed(self, g: Floats) -> Floats:
        result = np.empty_like(g)
        self.solve(g, result, True)
        return result


class Cycle:
    """The steps in turn, from a zero guess. A step may stand in the list more than once."""

    def __init__(self, steps: Sequence[Step], residual: ResidualOf) -> None:
        self.steps, self.residual = list(steps), residual

    def solve(self, r: Floats, z: Floats, transpose: bool = False) -> None:
        """The exact transpose takes the transposed steps in reverse. Collective."""
        if transpose:
            z[:] = self.steps[-1].transposed(r)
            for step in reversed(self.steps[:-1]):
                z += step.transposed(self.residual(r, z, True))
        else:
            self.steps[0].start(r, z)
            for step in self.steps[1:]:
                step.improve(r, z)
