"""How good a solution is, how good it is to be, and what the user is told when it falls short."""

from dataclasses import dataclass

from parsolve.core.progress import Progress
from parsolve.linear.vectors import UNDERFLOW

TOLERANCE = 1e-5  # of the solution's range: the error that a solve with default options may leave
BALANCE = 1e-3  # of the largest boundary flux: what the fluxes may fail to balance by
# The error that earns a warning under the user's own options. A residual of 1e-8 often leaves a little over 1e-5.
LARGE = 1e-4

_ADVICE = "leave the preconditioner and the tolerance at their defaults, or lower -{prefix}ksp_rtol"
_ROUNDING = "rounding allows no better; subtract any large offset, and narrow the contrast of the coefficients"


@dataclass(frozen=True)
class Accuracy:
    """Estimates for one solution."""

    error: float = 0.0  # the largest in any unknown
    span: float = 0.0  # the solution's range, or its size if it is a constant
    imbalance: float = 0.0  # of the boundary fluxes, relative to the largest; a bound, where that is small enough
    enforced: bool = True  # whether the solver strove for TOLERANCE and BALANCE, or followed the user's options

    @property
    def relative_error(self) -> float:
        """From 0 to 1, which means that nothing of the solution can be trusted."""
        if self.error <= UNDERFLOW:
            return 0.0
        return self.error / self.span if self.error < self.span else 1.0

    @property
    def is_enough(self) -> bool:
        return self.relative_error <= TOLERANCE and self.imbalance <= BALANCE

    def warn(self, progress: Progress, what: str = "the solution", prefix: str = "") -> None:
        """Say so, if a solve that has converged is still not accurate. `prefix` is that of its options."""
        reason = _ROUNDING if self.enforced else _ADVICE.format(prefix=prefix)
        if self.relative_error > (TOLERANCE if self.enforced else LARGE):
            progress.warn(f"the error estimate of {what} is {self.relative_error:.1e} of its range: {reason}")
        elif self.imbalance > BALANCE:
            progress.warn(f"the boundary fluxes are uncertain by {self.imbalance:.1e} of the largest: {reason}")


@dataclass
class StepErrors:
    """The worst errors of a run's time steps, and the rest of the last step's accuracy."""

    relative: float = 0.0
    absolute: float = 0.0
    span: float = 0.0
    imbalance: float = 0.0
    enforced: bool = True

    def add(self, step: Accuracy) -> None:
        self.relative, self.absolute = max(self.relative, step.relative_error), max(self.absolute, step.error)
        self.span, self.imbalance, self.enforced = step.span, step.imbalance, step.enforced

    def overall(self) -> Accuracy:
        """A step's error counts against its own range or the last, whichever is larger: a run may start from rest."""
        relative = min(self.relative, Accuracy(self.absolute, self.span).relative_error)
        return Accuracy(relative, 1.0, self.imbalance, self.enforced)
