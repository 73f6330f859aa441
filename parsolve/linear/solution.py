"""What a solver returns, and what the driver asks of one."""

from dataclasses import dataclass
from typing import Any, Protocol

from petsc4py import PETSc

from parsolve.core.progress import Progress
from parsolve.linear.accuracy import Accuracy
from parsolve.linear.krylov import Krylov, Outcome


@dataclass
class Solution:
    """The outcome of each attempt in turn."""

    attempts: list[Outcome]
    accuracy: Accuracy | None = None  # None for a solve inside another iteration

    @property
    def converged(self) -> bool:
        return self.attempts[-1].converged

    def warn(self, progress: Progress, what: str = "the solution", prefix: str = "") -> None:
        """Say so, if it has converged and is still not accurate. `prefix` is that of the solver's options."""
        if self.converged and self.accuracy:
            self.accuracy.warn(progress, what, prefix)

    def report(self) -> dict[str, Any]:
        last = self.attempts[-1]
        report: dict[str, Any] = {
            "iterations": sum(attempt.iterations for attempt in self.attempts),
            "inner_iterations": sum(attempt.inner_iterations for attempt in self.attempts),
            "residual": last.residual,
            **({"error_estimate": self.accuracy.relative_error} if self.accuracy else {}),
            "preconditioner": last.preconditioner,
            "seconds": {phase: sum(attempt.seconds[phase] for attempt in self.attempts) for phase in last.seconds},
        }
        if len(self.attempts) > 1:
            report["fallback"] = [
                {"preconditioner": attempt.preconditioner, "iterations": attempt.iterations, "reason": attempt.failure}
                for attempt in self.attempts[:-1]
            ]
        if last.failure:
            report["failure"] = last.failure
        return report


class Solver(Protocol):
    """What the driver asks of the solver of a system. Every method is collective."""

    @property
    def krylov(self) -> Krylov:
        """The Krylov method in use."""

    def solve(self, b: PETSc.Vec, x: PETSc.Vec) -> Solution:
        """From zero."""

    def improve(self, b: PETSc.Vec, x: PETSc.Vec) -> Solution:
        """From the guess in `x`, as in a time step."""

    def destroy(self) -> None: ...
