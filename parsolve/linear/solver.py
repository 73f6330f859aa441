"""A solver that does not give up: when its preconditioner fails, it moves to a stronger one and says so."""

import math
from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any

from petsc4py import PETSc

from parsolve.core.errors import BreakdownError
from parsolve.core.parallel import Stopwatch
from parsolve.core.progress import Progress
from parsolve.linear.accuracy import Accuracy
from parsolve.linear.direct import FALLBACK_PREFIX, Analysis, direct_options
from parsolve.linear.estimator import Estimator
from parsolve.linear.krylov import LIMIT_REACHED, Krylov, Outcome, Watcher
from parsolve.linear.patience import STALL_WINDOW, Budget, Patience
from parsolve.linear.referee import Referee
from parsolve.linear.refinement import Refinement
from parsolve.linear.shell import matrix_free, with_entries
from parsolve.linear.singular import SingularError, is_singular, misses_random_load, regularised
from parsolve.linear.solution import Solution
from parsolve.linear.target import Gauge, Target
from parsolve.linear.vectors import UNDERFLOW, norm, residual, scratch

DIRECT_FIRST = 50_000  # unknowns below which a direct solve is cheaper than another iterative attempt
INCOMPLETE_COST = 3 * STALL_WINDOW  # of an attempt with ILU(2) that stalls, in iterations of the default
RESIDUAL_ROUNDING = 2e-14  # of the terms of A x: a residual below this may be nothing but rounding
_FLEXIBLE = ("fgmres", "gcr", "fbcgs", "fbcgsr", "pipefgmres", "fcg", "richardson", "preonly")
_INCOMPLETE = {
    "ksp_gmres_restart": STALL_WINDOW,
    "pc_type": "asm",
    "sub_pc_factor_levels": 2,
    "sub_pc_factor_mat_ordering_type": "rcm",
    "sub_pc_factor_shift_type": "nonzero",
}
_ROUNDED = "rounding keeps the residual above the tolerance; the error estimate says how good the solution is"


def _left_to_us(prefix: str) -> bool:
    """Whether the user has set neither a tolerance nor anything about the preconditioner."""
    theirs = tuple(prefix + name for name in ("pc_", "ksp_rtol", "ksp_atol"))
    return not any(name.startswith(theirs) for name in PETSc.Options().getAll())


class LinearSolver:
    """Solves with one matrix for any number of right-hand sides. Every method is collective.

    A preconditioner that cannot be built always gives way. One that stalls does so only if it is the default:
    any other is the user's experiment, and an iteration limit is the user's decision. In the same way, a solve
    goes on until its error is small only if the user has left the preconditioner and the tolerance to us.
    """

    def __init__(
        self,
        A: PETSc.Mat,
        progress: Progress,
        prefix: str = "",
        defaults: Mapping[str, Any] | None = None,
        *,
        gauge: Gauge | None = None,
        built_from: PETSc.Mat | None = None,
    ) -> None:
        """The first preconditioner is `built_from` another matrix, if one is given."""
        self.matrix, self.progress, self.gauge = A, progress, gauge or Gauge(A)
        self.enforces = _left_to_us(prefix)
        self.krylov = Krylov(A, prefix, defaults)
        if built_from is not None:
            self.krylov.ksp.setOperators(A, built_from)
        self.estimator, self.referee = Estimator(self.krylov, self.gauge), Referee(A, self.gauge, defaults, built_from)
        self.watch_stall = self.krylov.is_default
        self.limit = self.krylov.ksp.getTolerances()[3]  # for all the attempts at one solve together
        self._incomplete_left = A.getSize()[0] > DIRECT_FIRST
        self._direct: Krylov | None = None  # made when its cost is first asked for
        self._near: PETSc.Mat | None = None  # what is factorised in place of a singular matrix
        self._solvable = False  # whether that system is known to have a solution
        self._spent = 0  # iterations in the earlier attempts at this solve
        if self.krylov.traits.nested and (method := self.krylov.ksp.getType()) not in _FLEXIBLE:
            progress.warn(
                f"{self.krylov.name} iterates inside, which {method} does not allow for; use -ksp_type fgmres"
            )

    def approximate(self, b: PETSc.Vec, x: PETSc.Vec, rtol: float | None = None) -> Solution:
        """Solve from zero to a tolerance on the residual alone, for a step of an outer iteration."""

        def attempt() -> Solution:
            with self.krylov.tolerances(**({} if rtol is None else {"rtol": rtol, "atol": 0})):
                return Solution([self._iterate(b, x)])

        return self._attempts(attempt)

    def solve(self, b: PETSc.Vec, x: PETSc.Vec) -> Solution:
        """Solve from zero, and estimate the error."""
        rtol, atol, _, _ = self.krylov.ksp.getTolerances()
        target, goal = Target(self.gauge, b), max(rtol * norm(b), atol, UNDERFLOW)
        with scratch(b, 1) as (r,):
            return self._attempts(lambda: self._settle(self._iterate(b, x, r), r, x, target, goal))

    def improve(self, b: PETSc.Vec, x: PETSc.Vec) -> Solution:
        """As `solve`, for a time step from the guess in `x`.

        The guess's own residual must also fall, by the root of the tolerance, unless it is rounding already.
        Otherwise time steps that each change less than the tolerance would change nothing.
        """
        rtol, atol, _, _ = self.krylov.ksp.getTolerances()
        with scratch(b, 3) as (first, r, guess):
            size = residual(self.matrix, b, x, first)
            scale = norm(b) or size
            if not math.isfinite(size + scale):
                failure = Outcome(self.krylov.name, failure="the solution has grown without bound")
                return Solution([failure], Accuracy(math.inf))
            goal = max(min(rtol * scale, math.sqrt(rtol) * size), min(rtol, RESIDUAL_ROUNDING) * scale, atol, UNDERFLOW)
            x.copy(guess)
            target = Target(self.gauge, b, guess)

            def attempt() -> Solution:
                outcome = Outcome(self.krylov.name)
                if size > goal:
                    with self.krylov.tolerances(rtol=goal / size, atol=0):
                        outcome = self._iterate(first, x, r)
                    x.axpy(1, guess)
                else:
                    first.copy(r)
                outcome.residual *= size / (scale or 1.0)
                return self._settle(outcome, r, x, target, goal)

            return self._attempts(attempt)

    def judge(self, b: PETSc.Vec, x: PETSc.Vec, target: Target, better: PETSc.Vec) -> Accuracy:
        """The accuracy of `x`, which stays as it is. A more accurate solution is left in `better`."""
        return self.referee.judge(b, x, target, better, self.estimator)

    def _attempts(self, attempt: Callable[[], Solution]) -> Solution:
        attempts: list[Outcome] = []
        self._spent = 0
        while True:
            solution = attempt()
            attempts.append(outcome := solution.attempts[-1])
            self._spent += outcome.iterations
            if outcome.converged or self._spent >= self.limit or not (outcome.broke_down or self.watch_stall):
                return Solution(attempts, solution.accuracy)
            if self.krylov is self._direct:
                if self._near is None and is_singular(self.matrix, self.krylov):
                    raise SingularError("the matrix is singular to working precision")
                return Solution(attempts, solution.accuracy)
            replacement = self._fall_back()
            self.progress.warn(f"{outcome.preconditioner} failed: {outcome.failure}; falling back on {replacement}")

    def _iterate(self, b: PETSc.Vec, x: PETSc.Vec, r: PETSc.Vec | None = None) -> Outcome:
        rtol, _, _, limit = self.krylov.ksp.getTolerances()
        with self.krylov.tolerances(max_it=min(limit, self.limit - self._spent)):
            outcome = self.krylov.solve(b, x, self._watcher(rtol, self.watch_stall), r)
        if outcome.converged:
            self.estimator.note_pace(outcome.residual, outcome.iterations)
        return outcome

    def _watcher(self, rtol: float, watching: bool = True) -> Watcher:
        costed = self.krylov is not self._direct and not matrix_free(self.matrix)
        patience = Patience(rtol, self._budget() if costed else None, self._spent)

        def watch(count: int, residual: float) -> str | None:
            self.progress.iteration(count, residual)
            return patience(count, residual) if watching else None

        return watch

    def _settle(self, outcome: Outcome, r: PETSc.Vec, x: PETSc.Vec, target: Target, goal: float) -> Solution:
        """Estimate the error that an attempt has left in `x`, whose residual is `r`. Lower it if that is left to us."""
        last = self.krylov is self._direct or self._spent + outcome.iterations >= self.limit or not self.watch_stall
        if outcome.broke_down or not (outcome.converged or last):
            return Solution([outcome], Accuracy(math.inf))
        clock = Stopwatch(self.krylov.comm)
        with clock("solve"):
            accuracy = target.of_step(r, x, enforced=self.enforces)
            if accuracy is None and target.past is not None:  # so far it lacks the rounding of guess plus change
                residual(self.matrix, target.b, x, r)
            if accuracy is None and self.enforces and (outcome.converged or self._only_rounding(r, x)):
                accuracy = self._refine(outcome, r, x, target, goal)
        outcome.seconds["solve"] += clock.seconds["solve"]
        if accuracy is None:  # outside the reported times, which are those of the user's solver
            with scratch(x, 1) as (better,):
                accuracy = self.judge(target.b, x, target, better)
        return Solution([outcome], accuracy)

    def _only_rounding(self, r: PETSc.Vec, x: PETSc.Vec) -> bool:
        """Whether a direct solve has missed the tolerance only because the terms of A x are far larger than b."""
        if self.krylov is not self._direct or not norm(r) <= RESIDUAL_ROUNDING * self.gauge.terms(x):
            return False
        return self._solvable if self._near is not None else not is_singular(self.matrix, self.krylov)

    def _refine(self, outcome: Outcome, r: PETSc.Vec, x: PETSc.Vec, target: Target, goal: float) -> Accuracy:
        """Go on from a solution whose residual is `r`, and enter the work and the verdict in `outcome`."""
        left = self.limit - self._spent - outcome.iterations
        try:
            if not outcome.iterations:  # a guess that was good enough
                self.krylov.set_up()
        except BreakdownError as error:
            outcome.failure, outcome.broke_down = str(error), True
            return Accuracy(math.inf)
        refinement = Refinement(
            self.estimator, target, (target.b, x), self._watcher, goal=goal, limit=left, from_zero=True
        )
        accuracy = refinement.run(r)
        outcome.iterations += refinement.iterations
        outcome.inner_iterations += refinement.inner_iterations
        outcome.residual, outcome.failure = refinement.size / (norm(target.b) or 1.0), None
        if not refinement.settled and not (self.krylov is self._direct and left > refinement.iterations):
            outcome.failure = f"its error stayed at about {accuracy.relative_error:.1e} of the range"
        elif refinement.size > goal * (1 + 1e-3) and refinement.size > RESIDUAL_ROUNDING * self.gauge.terms(x):
            outcome.failure = "the true residual stays above the tolerance"
        elif outcome.residual > 2 * self.krylov.ksp.getTolerances()[0]:
            self.progress.warn(_ROUNDED)
        if outcome.failure and refinement.iterations >= left:
            outcome.failure = LIMIT_REACHED
        return accuracy

    def _direct_solver(self) -> Krylov:
        if self._direct is None:
            self._direct = Krylov(with_entries(self.matrix), FALLBACK_PREFIX, direct_options())
        return self._direct

    def _analysis(self) -> Analysis | None:
        return self._direct_solver().analysis

    @cached_property
    def _entries(self) -> float:
        return self.matrix.getInfo()["nz_used"]

    def _budget(self) -> Budget:
        return Budget(lambda: self._entries, self._analysis)

    def _fall_back(self) -> str:
        """Move to the next solver, and return its description."""
        self.matrix = with_entries(self.matrix)
        incomplete = self._incomplete_left and self._budget().covers(self._spent + INCOMPLETE_COST)
        self._incomplete_left = False
        self._switch(Krylov(self.matrix, FALLBACK_PREFIX, _INCOMPLETE) if incomplete else self._direct_solver())
        return "ILU(2) in additive Schwarz" if incomplete else "a direct solve"

    def _switch(self, krylov: Krylov) -> None:
        rtol, atol, _, _ = self.krylov.ksp.getTolerances()
        krylov.ksp.setTolerances(rtol=rtol, atol=atol)
        self.estimator.destroy()
        self.krylov.destroy()
        self.krylov, self.estimator, self.watch_stall = krylov, Estimator(krylov, self.gauge), True

    def accept_singular(self, *, solvable: bool) -> None:
        """From now on solve directly, in a way that finds one of the solutions of a singular system if it has any.

        Unless it is known to be `solvable`, a large residual is not put down to rounding.
        """
        self._solvable = solvable
        if self._direct is not None and self._direct is not self.krylov:
            self._direct.destroy()
        self._direct, self._near = None, regularised(self.matrix)
        self._direct_solver().ksp.setOperators(self.matrix, self._near)
        self._switch(self._direct_solver())

    def finds_singular(self) -> bool:
        """After a solve, which may have converged only because its right-hand side was in the range.

        A factorisation is asked only if the preconditioner at hand fails on a random right-hand side.
        """
        if self.krylov is not self._direct:
            if not misses_random_load(self.krylov, 2 * (self._spent + STALL_WINDOW)):
                return False
            if (analysis := self._analysis()) and not analysis.fits:
                return False
        return is_singular(self.matrix, self._direct_solver())

    def destroy(self) -> None:
        self.estimator.destroy()
        self.referee.destroy()
        self.krylov.destroy()
        if self._direct is not None and self._direct is not self.krylov:
            self._direct.destroy()
        if self._near is not None:
            self._near.destroy()
