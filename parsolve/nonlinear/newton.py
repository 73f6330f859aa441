"""Newton's method with a line search. What differs between equations is left to a `Policy`."""

from collections.abc import Iterable
from typing import Protocol, TypeVar

import numpy as np
from mpi4py import MPI

from parsolve.core.arrays import Floats, format_point

Direction = TypeVar("Direction")
Trial = TypeVar("Trial")


class StepError(ArithmeticError):
    """A step has failed, and a more careful one may not. Raised on every rank, with the cause."""


class DivergenceError(ArithmeticError):
    """The iteration cannot go on. Raised on every rank, with a message that says where and why."""


class Policy(Protocol[Direction, Trial]):
    """A system of equations at a state, and its rules for a step. Every method is collective."""

    def direction(self) -> Direction:
        """Solve with the Jacobian, or with what stands in for it. Raises StepError if that gives no direction."""

    def shares(self) -> Iterable[float]:
        """Of the direction, in the order in which they are tried."""

    def attempt(self, direction: Direction, share: float) -> Trial:
        """Evaluate the residual that far along. The state stays as it is."""

    def objection(self, trial: Trial) -> str | None:
        """Why the trial cannot be the next state, if it cannot."""

    def accept(self, trial: Trial) -> None:
        """Move there, and adapt the next step to how this one went. A caller may do that instead."""
        return

    def retreat(self, error: StepError) -> None:
        """Make the next try more careful, as by a shorter step in pseudo-time. Raises if none is left."""
        raise error


def newton_step(policy: Policy[Direction, Trial]) -> Trial:
    """Move to the next state, which is returned. If the policy gives up, the state stays. Collective."""
    while True:
        try:
            with np.errstate(all="ignore"):
                trial = line_search(policy, policy.direction())
        except StepError as error:
            policy.retreat(error)
        else:
            policy.accept(trial)
            return trial


def line_search(policy: Policy[Direction, Trial], direction: Direction) -> Trial:
    """The first trial to which the policy does not object. Raises StepError if there is none. Collective."""
    objection = None
    for share in policy.shares():
        trial = policy.attempt(direction, share)
        if (objection := policy.objection(trial)) is None:
            return trial
    raise StepError(objection)


def peak(comm: MPI.Comm, points: Floats, values: Floats) -> tuple[str, int]:
    """The place and the column of the largest entry, of values [owned node, column] on all ranks. Collective."""
    sizes, found = np.nan_to_num(abs(values), nan=np.inf), []
    if len(sizes):
        node, column = np.unravel_index(sizes.argmax(), sizes.shape)
        found.append((float(sizes[node, column]), points[node].tolist(), int(column)))
    _, point, place = max(comm.allreduce(found))
    return format_point(point), place
