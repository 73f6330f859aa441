"""Going on from a small residual until the error is small too, and the fluxes balance."""

import math
from collections.abc import Callable

from petsc4py import PETSc

from parsolve.linear.accuracy import BALANCE, TOLERANCE, Accuracy
from parsolve.linear.estimator import CLEARANCE, Estimator
from parsolve.linear.krylov import Watcher
from parsolve.linear.target import Target
from parsolve.linear.vectors import EPSILON, UNDERFLOW, largest, norm, residual, scratch

MAX_ROUNDS = 12
LOOSEST, TIGHTEST = 0.1, 1e-10  # the reductions that one correction may be asked for
FIRST = 1e-2  # and the reduction that shows the pace of a preconditioner which has solved nothing yet
AIM = 0.3  # a correction aims at this share of what is allowed, so that one is mostly enough
PROGRESS = 0.5  # a correction that leaves more than this share has met rounding, or failed
ROUNDING_REACH = 30.0  # an error within this factor of the estimate of rounding is put down to it


class Refinement:
    """Improves `x` in place, for A x = b with the matrix and preconditioner of `estimator`. Everything is collective.

    `goal` is the norm that the residual may have, and `limit` bounds the iterations. Each inner solve gets a new
    watcher from `watchers`. `from_zero` says that this preconditioner has just found `x`, starting from zero.
    """

    def __init__(
        self,
        estimator: Estimator,
        target: Target,
        system: tuple[PETSc.Vec, PETSc.Vec],
        watchers: Callable[[float], Watcher],
        *,
        goal: float = math.inf,
        limit: int,
        from_zero: bool = False,
    ) -> None:
        self.estimator, self.target, self.watchers = estimator, target, watchers
        self.krylov, (self.b, self.x), self.goal, self.limit = estimator.krylov, system, goal, limit
        self.iterations = self.inner_iterations = 0
        self.moved = 0.0  # the most that the corrections have changed an unknown
        self._floor: float | None = None  # the error that rounding brings
        self._measured: float | None = None  # the error, where the last correction says more than the preconditioner
        self._from_left = not self.krylov.traits.nested  # GMRES on the left needs a fixed operator
        self._error_stuck = self._residual_stuck = False
        self._from_zero = from_zero

    def run(self, r: PETSc.Vec, *, share: float = 0.0) -> Accuracy:
        """`r` is the residual of `x`, before and after. It is enough to know the error to this `share` of itself."""
        self._read(r)
        if self.limit > 0:
            self.iterations += self.estimator.calibrate(self.limit)
        if self._error_excess(r, 0.0) > 1 or (not share and self._residual_excess() > 1):
            with scratch(r, 2) as (start, e):
                self.x.copy(start)
                self._correct(r, start, e, share)
        # The condition number is seldom above the number of unknowns times the contrast of the rows.
        condition = self.x.getSize() * self.estimator.gauge.contrast
        if EPSILON * largest(self.x) * condition > TOLERANCE * self.span:
            self._rounding()
        return Accuracy(max(self.error, self._floor or 0.0), self.span, self._imbalance())

    @property
    def error(self) -> float:
        """What more iterations could remove."""
        return self.estimator.gain * self.shown if self._measured is None else self._measured

    @property
    def settled(self) -> bool:
        """Whether the error is small, or as small as rounding allows."""
        if self.error <= max(TOLERANCE * self.span, UNDERFLOW):
            return True
        return self.error <= ROUNDING_REACH * self._rounding() < math.inf

    def _read(self, r: PETSc.Vec) -> None:
        self.shown, self.span = self.estimator.shown(r), self.target.span(self.x)
        self.size, self.lack = norm(r), self.target.lack(r)

    def _rounding(self) -> float:
        if self._floor is None:
            self._floor = self.estimator.rounding(self.x, closely=False)
            if ROUNDING_REACH * self._floor > TOLERANCE * self.span:
                self._floor = self.estimator.rounding(self.x, closely=True)
        return self._floor

    def _imbalance(self) -> float:
        """Large rows, such as those of a stiff Robin condition, turn the last digit of `x` into a flux."""
        if not self.lack:
            return 0.0
        noise = EPSILON / 2 * self.estimator.gauge.terms(self.x)
        return self.target.imbalance(max(self.lack / 2, noise), self.x, self.span)

    def _error_excess(self, r: PETSc.Vec, enough: float) -> float:
        """The factor by which the error may be too large."""
        allowed = max(self.target.allowed(self.x, self.span), enough, UNDERFLOW)
        if self._measured is not None:
            return self._measured / allowed
        if not self.shown:
            return 0.0
        return self.shown * self.estimator.margin(allowed / self.shown, lambda: self._overlooked(r)) / allowed

    def _overlooked(self, r: PETSc.Vec) -> float:
        return self.target.overlooked(r, self.span) if self._from_zero else self.estimator.gauge.contrast

    def _residual_excess(self) -> float:
        """The factor by which the residual is too large, for its goal or for the fluxes."""
        imbalance = self.target.imbalance(self.lack, self.x, self.span, CLEARANCE)
        return max(self.size / self.goal if self.size else 0.0, CLEARANCE * imbalance / BALANCE)

    def _correct(self, r: PETSc.Vec, start: PETSc.Vec, e: PETSc.Vec, share: float) -> None:
        for _ in range(MAX_ROUNDS):
            if self.iterations >= self.limit:
                break
            if not self._error_stuck and (excess := self._error_excess(r, share * self.moved)) > 1:
                (self._lower_error if self._from_left else self._measure_error)(r, e, excess)
            elif not (share or self._residual_stuck) and (excess := self._residual_excess()) > 1:
                self._lower_residual(r, e, excess)
            else:
                break
            e.waxpy(-1, start, self.x)
            self.moved = largest(e)
        error = self.error + self.moved
        if self.size > self.goal and error <= TOLERANCE * self.span:  # the start was good enough after all
            start.copy(self.x)
            self.size, self._measured = residual(self.krylov.matrix, self.b, self.x, r), error

    def _add(self, e: PETSc.Vec, r: PETSc.Vec) -> None:
        self.x.axpy(1, e)
        residual(self.krylov.matrix, self.b, self.x, r)
        self._floor = None
        self._read(r)

    def _lower_error(self, r: PETSc.Vec, e: PETSc.Vec, excess: float) -> None:
        """Correct in the preconditioner's norm, which sees every row."""
        estimator, before = self.estimator, self.shown
        if not before < math.inf:
            self._from_left = False
            return
        least = max(TIGHTEST, min(EPSILON * largest(self.x) / before, LOOSEST))  # what x can still take in
        rtol = max(min(AIM / excess, LOOSEST), least) if estimator.paced else FIRST
        iterations, converged = estimator.correct(r, before, e, rtol, self.limit - self.iterations, self.watchers(rtol))
        self.iterations += iterations
        if converged:
            self._add(e, r)
        if not converged or self.shown > PROGRESS * before:
            self._error_stuck = self.settled
            self._from_left = False

    def _measure_error(self, r: PETSc.Vec, e: PETSc.Vec, excess: float) -> None:
        """Correct in the residual's norm, so deeply that the small rows count too. The correction is the error."""
        before = self._measured
        rtol = max(FIRST / self.estimator.gauge.contrast, TIGHTEST)
        rtol = max(rtol * min(AIM / excess / FIRST, 1.0), TIGHTEST) if before is None else rtol
        if self._solve(r, e, rtol) > math.sqrt(rtol):
            self._error_stuck = True
            return
        self._add(e, r)
        self._measured = largest(e)
        self._error_stuck = before is not None and self._measured > PROGRESS * before

    def _lower_residual(self, r: PETSc.Vec, e: PETSc.Vec, excess: float) -> None:
        before = self.size
        if self._solve(r, e, max(min(AIM / excess, LOOSEST), TIGHTEST)) < 1:
            self._add(e, r)
        self._residual_stuck = self.size > PROGRESS * before

    def _solve(self, r: PETSc.Vec, e: PETSc.Vec, rtol: float) -> float:
        """With the solver's own Krylov method. Returns the relative residual."""
        with self.krylov.tolerances(rtol=rtol, atol=0, max_it=self.limit - self.iterations):
            outcome = self.krylov.solve(r, e, self.watchers(rtol))
        self.iterations += outcome.iterations
        self.inner_iterations += outcome.inner_iterations
        if outcome.converged:
            self.estimator.note_pace(outcome.residual, outcome.iterations)
        return outcome.residual
