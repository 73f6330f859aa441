"""Newton's method for the flux-corrected equations, with relaxation after each step.

A Newton step carries the change across the domain, and puts some nodes on the wrong side of the limiter's corners.
That error is local, so the sweeps remove it; without them the steps are short, and four times as many.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

from petsc4py import PETSc

from parsolve.core.parallel import Stopwatch
from parsolve.core.progress import Progress
from parsolve.discretize.bounded.correction import Correction
from parsolve.linear.accuracy import BALANCE, TOLERANCE, Accuracy
from parsolve.linear.composite import CompositeSolution
from parsolve.linear.krylov import Outcome
from parsolve.linear.solver import LinearSolver
from parsolve.linear.target import Gauge, Target
from parsolve.linear.vectors import norm, scratch
from parsolve.nonlinear.controls import Controls
from parsolve.nonlinear.newton import Policy, newton_step
from parsolve.pc.hints import Hints, attach_lazily

NEWTON_STEPS = 200  # unless -snes_max_it says otherwise
START = 1e-3  # the reduction asked of the linear scheme's solve, which gives the first guess
FORCING = 0.1  # and the least asked of a Newton step's
# A step's length and the sweeps after it, until the residual falls by DESCENT. The last is taken in any case, and
# leads out of a hollow of the residual's norm.
TRIALS, DESCENT = ((1.0, 20), (0.5, 20), (0.25, 20), (0.5, 300)), 0.9
HALVING_STEPS = 15  # steps in which the residual must halve
SOFTENINGS = 5  # of the limiter, each after such a stall
STALLED = "the flux correction stalled"
ROUNDED_RESIDUAL = 1e-12  # a relative residual at which a stall is put down to rounding
REUSE_ITERATIONS = 8  # iterations that a preconditioner from an earlier Jacobian is given


def _is_better(new: Accuracy, old: Accuracy) -> bool:
    """The error comes first, and the balance of the fluxes once that is small."""
    ranks = [(max(accuracy.relative_error, TOLERANCE), accuracy.imbalance) for accuracy in (new, old)]
    return ranks[0] < ranks[1]


@dataclass
class RelaxedStep(Policy[PETSc.Vec, float]):
    """From `x`, whose residual has this `size`, along a `step` that has been found. A trial is its residual's size."""

    equations: Correction
    x: PETSc.Vec
    step: PETSc.Vec
    trial: PETSc.Vec
    r: PETSc.Vec
    size: float
    measure: Callable[[PETSc.Vec], float]
    tried: int = 0

    def direction(self) -> PETSc.Vec:
        return self.step

    def shares(self) -> list[float]:
        return [length for length, _ in TRIALS]

    def attempt(self, direction: PETSc.Vec, share: float) -> float:
        self.trial.waxpy(-share, direction, self.x)
        self.equations.residual(self.trial, self.r)
        for _ in range(TRIALS[self.tried][1]):
            self.equations.relax(self.trial, self.r)
        self.tried += 1
        return self.measure(self.r)

    def objection(self, trial: float) -> str | None:
        return None if trial < DESCENT * self.size or self.tried == len(TRIALS) else "the residual does not fall"

    def accept(self, trial: float) -> None:
        self.trial.copy(self.x)


class BoundedNewton:
    """Keeps its preconditioner from step to step, and from solve to solve, while it serves. All is collective."""

    def __init__(self, equations: Correction, progress: Progress, hints: Callable[[], Hints], gauge: Gauge) -> None:
        self.equations, self.controls = equations, Controls(equations.matrix.comm.tompi4py())
        self.max_steps = self.controls.limit(NEWTON_STEPS)
        self.jacobian, self.mild = (equations.matrix.duplicate(copy=True) for _ in range(2))
        for matrix in (self.jacobian, self.mild):
            attach_lazily(matrix, hints)
        self.linear = LinearSolver(self.jacobian, progress, gauge=gauge, built_from=self.mild)
        self.rtol, self.atol, _, self.limit = self.linear.krylov.ksp.getTolerances()  # all for a whole solve
        self.linear.krylov.ksp.setTolerances(atol=0)
        self._r, self._step, self._trial = (self.jacobian.createVecLeft() for _ in range(3))
        self._reusable = False
        self.softenings = 0  # in the last solve

    def solve(self, x: PETSc.Vec, goal: float, gain: float | None) -> CompositeSolution:
        """Improve `x` until it is within its bounds, with a residual below `goal` and a small error.

        In a time step the first residual is also to fall by the factor `gain`, unless rounding prevents that.
        The solution's residual is absolute, and the equations are left evaluated at `x`.
        """
        solution, clock = CompositeSolution([Outcome(self.linear.krylov.name)]), Stopwatch(x.comm.tompi4py())
        solution.more, self.softenings = {"nonlinear_iterations": 0, "setups": 0}, 0
        noise = ROUNDED_RESIDUAL * norm(self.equations.rhs)
        with clock("all"), scratch(x, 1) as (past,):
            x.copy(past)
            solution.failure = self._iterate(x, goal, gain or 1.0, solution)
            while solution.failure == STALLED and self.softenings < SOFTENINGS and norm(self._r) > noise:
                self.softenings += 1
                self.equations.scale_caps(0.25)
                solution.failure = self._iterate(x, goal, 1.0, solution)
            target = Target(self.linear.gauge, self.equations.rhs, None if gain is None else past)
            solution.accuracy = self._judge(x, target)
            if self.linear.enforces and solution.converged:
                self._polish(x, goal, target, solution)
            self.equations.scale_caps(4.0**self.softenings)
        self.controls.conclude(solution.more["nonlinear_iterations"], solution.failure)
        solution.residual, solution.seconds = norm(self._r), clock.seconds["all"]
        return solution

    def _judge(self, x: PETSc.Vec, target: Target) -> Accuracy:
        """The error of `x` is about the next Newton step. Unless the residual shows enough, that is left in `_step`."""
        enforced, r, step = self.linear.enforces, self._r, self._step
        if accuracy := target.of_step(r, x, enforced=enforced):
            return accuracy
        self.equations.linearise(self.jacobian)
        with scratch(x, 1) as (b,):
            self.jacobian.mult(x, b)
            b.axpy(-1, r)
            accuracy = self.linear.judge(b, x, target, step)
        step.aypx(-1, x)
        return replace(accuracy, enforced=enforced)

    def _polish(self, x: PETSc.Vec, goal: float, target: Target, solution: CompositeSolution) -> None:
        """Go on until the error is small. If that fails, the best state so far stands, with its estimate."""
        assert solution.accuracy
        accuracy = solution.accuracy
        if accuracy.is_enough:
            return
        with scratch(x, 1) as (best,):
            x.copy(best)
            errors = [accuracy.error]
            while len(errors) <= HALVING_STEPS or min(errors[-HALVING_STEPS:]) < 0.5 * min(errors[:-HALVING_STEPS]):
                if solution.more["nonlinear_iterations"] >= self.max_steps or not accuracy.error < math.inf:
                    break
                close = accuracy.relative_error <= TOLERANCE
                if not close:
                    solution.more["nonlinear_iterations"] += 1
                    solution.attempts[-1].iterations += self.linear.referee.iterations
                    self._take_step(x, self.linear.gauge.even_norm(self._r), self.linear.gauge.even_norm)
                    self._refresh()
                elif self._iterate(x, self._goal_for(accuracy, goal), 1.0, solution, guess=False):
                    break
                accuracy = self._judge(x, target)
                errors.append(accuracy.error)
                if norm(self._r) <= goal and self.equations.holds(x) and _is_better(accuracy, solution.accuracy):
                    x.copy(best)
                    solution.accuracy = accuracy
                if solution.accuracy.is_enough:
                    break
            best.copy(x)
        self.equations.residual(x, self._r)

    def _goal_for(self, accuracy: Accuracy, goal: float) -> float:
        """The residual at which the fluxes will balance."""
        if accuracy.imbalance <= BALANCE:
            return goal
        return min(goal, FORCING * norm(self._r) * BALANCE / accuracy.imbalance)

    def _refresh(self) -> None:
        """Have the preconditioner follow the state."""
        self.equations.linearise(self.mild, mild=True)
        self._reusable = False

    def _iterate(
        self, x: PETSc.Vec, goal: float, gain: float, solution: CompositeSolution, *, guess: bool = True
    ) -> str | None:
        """With `guess`, the first step is to the solution of the linear scheme."""
        equations, r = self.equations, self._r
        equations.residual(x, r)
        norms = [norm(r)]
        target, forcing = max(min(goal, gain * norms[0]), 1e-6 * goal), START
        while not (norms[-1] <= target and equations.holds(x)):
            if not math.isfinite(norms[-1]):
                return "the residual is not finite"
            if len(norms) > HALVING_STEPS + 1 and min(norms[-HALVING_STEPS:]) > 0.5 * min(norms[1:-HALVING_STEPS]):
                return STALLED
            if guessing := guess and len(norms) == 1:
                equations.matrix.copy(self.jacobian, PETSc.Mat.Structure.SAME)
                equations.matrix.mult(x, r)
                r.axpy(-1, equations.rhs)
            elif solution.more["nonlinear_iterations"] >= self.max_steps:
                return f"the flux correction reached its limit of {self.max_steps} steps (-snes_max_it)"
            else:
                equations.linearise(self.jacobian)
                solution.more["nonlinear_iterations"] += 1
            if failure := self._find_step(forcing, solution, guessing=guessing):
                equations.residual(x, r)
                return failure
            norms.append(self._take_step(x, math.inf if guessing else norms[-1]))
            self.controls.monitor(solution.more["nonlinear_iterations"], norms[-1])
            target = goal if 0.5 * norms[-2] < norms[-1] <= goal else target
            pace = FORCING if guessing else (norms[-1] / (norms[-2] or 1.0)) ** 2
            forcing = min(FORCING, max(pace, 0.3 * target / (norms[-1] or 1.0), 1e-6))
        return None

    def _find_step(self, rtol: float, solution: CompositeSolution, *, guessing: bool) -> str | None:
        """Solve with the Jacobian. Returns why that failed, if it did."""
        ksp = self.linear.krylov.ksp
        ksp.setTolerances(rtol=rtol)
        self.linear.limit = self.limit - solution.iterations
        if self.linear.limit <= 0:
            return "the iteration limit was reached"
        if self._reusable:
            ksp.setTolerances(max_it=min(REUSE_ITERATIONS, self.linear.limit))
            solution.attempts.append(outcome := self.linear.krylov.solve(self._r, self._step))
            ksp.setTolerances(max_it=self.limit)
            if outcome.residual <= max(rtol, FORCING):
                return None
        if guessing:
            self.jacobian.copy(self.mild, PETSc.Mat.Structure.SAME)
        else:
            self.equations.linearise(self.mild, mild=True)
        ksp.setOperators(*ksp.getOperators())  # or PETSc would put the set-up off, and it would count as solving
        last = solution.add(linear := self.linear.approximate(self._r, self._step))
        solution.more["setups"] += len(linear.attempts)
        # A fallback is built from the Jacobian itself, so it never goes stale.
        self._reusable = last.iterations <= REUSE_ITERATIONS and self.linear.krylov.ksp.getOperators()[1] == self.mild
        return last.failure if last.residual > max(rtol, FORCING) else None

    def _take_step(self, x: PETSc.Vec, size: float, measure: Callable[[PETSc.Vec], float] = norm) -> float:
        """From a residual of this `size`, in the norm `measure`. Returns the new one's."""
        return newton_step(RelaxedStep(self.equations, x, self._step, self._trial, self._r, size, measure))

    def destroy(self) -> None:
        self.linear.destroy()
        for matrix in (self.jacobian, self.mild):
            attach_lazily(matrix, None)
        for item in (self.jacobian, self.mild, self._r, self._step, self._trial):
            item.destroy()
