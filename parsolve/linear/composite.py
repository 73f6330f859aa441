"""The outcome of an outer iteration, which solves a linear system in each of its steps."""

from dataclasses import dataclass, field
from typing import Any

from parsolve.linear.krylov import Outcome
from parsolve.linear.solution import Solution


@dataclass
class CompositeSolution(Solution):
    """The attempts are the last of each linear solve. The residual and the failure are the outer iteration's."""

    abandoned: list[Outcome] = field(default_factory=list)  # the attempts that a fallback followed
    residual: float = 1.0
    failure: str | None = None
    seconds: float = 0.0  # in all
    more: dict[str, Any] = field(default_factory=dict)  # for the report

    @property
    def converged(self) -> bool:
        return self.failure is None

    @property
    def iterations(self) -> int:
        return sum(attempt.iterations for attempt in self.abandoned + self.attempts)

    def add(self, solution: Solution) -> Outcome:
        """Count a linear solve, and return its last attempt."""
        self.abandoned += solution.attempts[:-1]
        self.attempts.append(solution.attempts[-1])
        return self.attempts[-1]

    def report(self) -> dict[str, Any]:
        report = Solution(self.abandoned + self.attempts, self.accuracy).report()
        report.pop("failure", None)
        if fallback := report.pop("fallback", [])[: len(self.abandoned)]:
            report["fallback"] = fallback
        report["seconds"]["solve"] = self.seconds - report["seconds"]["setup"]
        return report | {"residual": self.residual, **self.more} | ({"failure": self.failure} if self.failure else {})
