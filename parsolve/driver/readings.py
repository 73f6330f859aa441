"""The fluxes and the balance of a scalar at the end of a run in time."""

from typing import Any

from parsolve.core.arrays import Floats
from parsolve.discretize.ledger import Amounts, Ledger, statement
from parsolve.discretize.protocol import Evolving, TransportProblem
from parsolve.driver.problem import Problem
from parsolve.fem.fields import Field


class StepReadings:
    """A step's readings belong to the share theta of it, so those of two steps are continued to the end.

    Everything is collective.
    """

    def __init__(self, problem: Problem, name: str) -> None:
        assert problem.case.time
        self.problem, self.name, self.theta = problem, name, problem.case.time.theta
        # Each list has the last two steps that were measured, or fewer.
        self._fluxes: list[Any] = []  # the step's start, its end, and its fluxes
        self._amounts: list[Amounts] = []
        self._walls: list[Floats] = []  # which no checkpoint keeps

    def measure(
        self, ends: tuple[float, float], posed: TransportProblem, system: Evolving, rate: Field, field: Field
    ) -> None:
        """After the step between `ends`, whose stage has the solution `field` and du/dt = `rate`."""
        fluxes = system.fluxes(field)
        self._fluxes = [*self._fluxes[-1:], [*ends, fluxes]]
        self._amounts = [*self._amounts[-1:], Ledger(posed, system).amounts(field, fluxes, rate)]
        if self.problem.wants_surface and (walls := system.wall_fluxes(field)) is not None:
            self._walls = [*self._walls[-1:], walls]

    def numbers(self) -> dict[str, Any]:
        """For a checkpoint."""
        return {"fluxes": self._fluxes, "amounts": self._amounts}

    def restore(self, numbers: dict[str, Any]) -> None:
        self._fluxes, self._amounts = numbers["fluxes"], numbers.get("amounts", [])

    def final(self, posed: TransportProblem, system: Evolving, field: Field, *, has_failed: bool) -> dict[str, Any]:
        """The report's keys, for the last state. The problem gets the wall fluxes."""
        if not self._fluxes:
            return {"fluxes": {}}
        reach = 0.0 if has_failed else self._reach()
        found: dict[str, Any] = {"fluxes": _continued(self._fluxes[0][2], self._fluxes[-1][2], reach)}
        if self._walls:
            self.problem.wall_fluxes[self.name] = _continued(self._walls[0], self._walls[-1], reach)
        if self._amounts:
            amounts = _continued(self._amounts[0], self._amounts[-1], reach)
            found |= statement(amounts, Ledger(posed, system).means(field))
        return found

    def _reach(self) -> float:
        """How far the end lies past the last stage, in units of the time between the last two."""
        (first, joint, _), (start, end, _) = self._fluxes[0], self._fluxes[-1]
        if joint != start:
            return 0.0
        return (1 - self.theta) * (end - start) / ((1 - self.theta) * (joint - first) + self.theta * (end - start))


def _continued(old: Any, new: Any, reach: float) -> Any:
    """Of numbers, arrays, or tables of them."""
    if isinstance(new, dict):
        return {name: _continued(old.get(name, value), value, reach) for name, value in new.items()}
    return new + reach * (new - old)
