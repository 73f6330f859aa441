"""What a run asks of an equation, or of several that are solved together."""

from dataclasses import dataclass
from typing import Any

from parsolve.driver.checkpoints import Checkpoints
from parsolve.driver.problem import Problem
from parsolve.fem.coefficients import Wind
from parsolve.nonlinear.theta import Stage


@dataclass
class TimeStep:
    """One step, as it passes from equation to equation."""

    stage: Stage
    end: float  # free of the rounding in the stage's start plus its length
    wind: Wind | None = None  # at the stage, once an unsteady flow has made the step


class Equation:
    """It reads the fields that it needs from the problem, and leaves its own there. Every method is collective.

    Only `solve` is needed for a steady run. An equation that does not step is solved once before a run in time.
    """

    is_stepping = False
    is_foreseen = False  # whether `crossing_time` changes with the time that it is given

    def __init__(self, problem: Problem, names: tuple[str, ...], checkpoints: Checkpoints) -> None:
        self.problem, self.names, self.checkpoints = problem, names, checkpoints

    @staticmethod
    def declared(problem: Problem) -> dict[str, set[str]]:
        """The equations of this kind that the case has, each with the names of those whose fields it uses."""
        return {}

    @staticmethod
    def takes(problem: Problem, needs: dict[str, set[str]]) -> bool:
        """Whether it solves this group, in which each equation needs all the others, given as by `declared`."""
        raise NotImplementedError

    def solve(self) -> None:
        """Find the steady state, and leave its fields and its report in the problem."""
        raise NotImplementedError

    def open(self) -> None:
        """Build what a run in time needs before its first step is chosen."""

    def crossing_time(self, time: float) -> float:
        """The time step at a Courant number of 1."""
        return float("inf")

    def start(self, first: TimeStep) -> None:
        """From the checkpoint, or else from the initial condition. `first` is the step that is expected."""

    def describe(self) -> str:
        """What is stepped, for the progress line."""
        return ", ".join(self.names)

    def advance(self, step: TimeStep) -> bool:
        """Solve for the stage, and leave its values in the problem. False if that failed."""
        raise NotImplementedError

    def settle(self, *, taken: bool, is_late: bool) -> None:
        """Move to the end of the step if all equations have `taken` it, and else stay at its start.

        A step `is_late` if it is one of the last two, which the report describes.
        """

    def history(self) -> dict[str, Any]:
        """Its columns in the history, at the present time."""
        return {}

    def publish(self, time: float) -> None:
        """Leave the present fields in the problem, for output."""

    def finish(self, time: float) -> None:
        """Leave the report of a run in time in the problem."""

    def destroy(self) -> None:
        """Free what `open` and `start` built."""
