"""Newton's method on scalars that depend on each other, with pseudo-time where a line search is not enough."""

import math
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
from mpi4py import MPI

from parsolve.core.arrays import Floats
from parsolve.core.errors import InputError
from parsolve.core.halo import Halo
from parsolve.core.parallel import Stopwatch
from parsolve.core.progress import Progress
from parsolve.discretize.coupled.blocks import NodalBlocks
from parsolve.discretize.coupled.frozen import CoupledScalars, ScalarState
from parsolve.discretize.coupled.positive import SignKeeper
from parsolve.fem.coefficients import Wind
from parsolve.fem.samples import KeptSamples
from parsolve.linear.accuracy import TOLERANCE, Accuracy
from parsolve.linear.krylov import Outcome
from parsolve.linear.singular import SingularError
from parsolve.linear.solution import Solution
from parsolve.linear.solver import LinearSolver
from parsolve.mesh.mesh import Mesh
from parsolve.nonlinear.controls import Controls
from parsolve.nonlinear.newton import DivergenceError, Policy, StepError, newton_step, peak
from parsolve.pc.hints import Hints, attach_lazily

RESIDUAL = 1e-8  # |b - A u| / |b| of each scalar, as for a linear equation
STEADY_STEPS, STAGE_STEPS = 100, 40  # a fast reaction halves its error in each step, until it is near
LOOSEST, TIGHTEST, ESTIMATING = 1e-3, 1e-7, 0.03  # tolerances of the linear solves
USABLE = 0.5  # the linear residual below which a step is worth trying
SHARES = (1.0, 0.5, 0.25, 0.1, 0.03, 0.01, 1e-3)
# A fast reaction's residual rises in steps that bring it nearer. So this many may raise it, if each changes no scalar
# by more than BOLD times its size.
GAMBLES, BOLD = 4, 1.5
# A diffusivity that varies is taken as it stands until a step changes each scalar by less than this share of its
# range, or for this many steps. From far off, its derivative leads to values at which it vanishes.
MILD_CHANGE, MILD_STEPS = 0.2, 8
CYCLES, MOST_FAILURES = 60, 4  # the default solver's limit, and how often pseudo-time answers that before the fallback
FIRST_COURANT, LEAST_COURANT, MOST_COURANT = 1e4, 1e-2, 1e10  # a pseudo-time step, in the time to cross a cell
ROUNDING = 1e-14  # of the Jacobian's diagonal times the values: a residual that cannot be lowered
FLAT = 1e-6  # of the largest size that a scalar or its residual has had: the least that counts as a range or a load
IDLE_STEPS = 3  # that fail to halve a residual which is small enough, after which the error is what it is


@dataclass
class NewtonSolution(Solution):
    """One scalar's part in a nonlinear solve. The counts and the times are those of the whole solve."""

    more: dict[str, Any] = field(default_factory=dict)

    def report(self) -> dict[str, Any]:
        return super().report() | self.more


class Direction(NamedTuple):
    step: Floats  # what to subtract from the values, by local node
    weights: Floats  # that make each residual a share of its scalar's size
    is_modest: bool  # whether it may be taken as a gamble, though the residual rises
    is_safe: bool  # whether it is taken whatever the residual does


class Trial(NamedTuple):
    direction: Direction
    share: float
    state: ScalarState | str  # or why there is none
    ratio: float  # of its residual's norm to that before


class ScalarNewton(Policy[Direction, Trial]):
    """Keeps its matrix and its solver from one time step to the next. Every method is collective."""

    scalars: CoupledScalars
    state: ScalarState

    def __init__(self, mesh: Mesh, halo: Halo, count: int, progress: Progress, prefix: str = "") -> None:
        self.mesh, self.comm, self.halo, self.progress = mesh, mesh.comm, halo, progress
        self.controls, self.blocks = Controls(mesh.comm, prefix), NodalBlocks(mesh, count)
        self.batches, hints = KeptSamples(), Hints(mesh.points[: mesh.owned])
        attach_lazily(self.blocks.matrix, lambda: hints)
        self.linear = LinearSolver(self.blocks.matrix, progress, prefix)
        self.failures = 0  # of the linear solver
        self.x, self.b = self.blocks.matrix.createVecs()

    def solve(self, scalars: CoupledScalars, values: Floats, wind: Wind | None = None) -> list[NewtonSolution]:
        """From these values [local node, scalar]. The last good ones are left in `state`."""
        self.scalars, self.wind, self.clock = scalars, wind, Stopwatch(self.comm)
        self.work, self.steps, self.setups = Outcome(self.linear.krylov.name), 0, 0
        self.gambles, self.courant, self.tolerance = GAMBLES, math.inf, LOOSEST
        self.noise, self.most_residual, self.most_size = np.zeros((3, len(scalars.names)))
        with self.clock("assemble"):
            self.state = scalars.keep(scalars.evaluate(values, wind))
        self.keeper = SignKeeper(self.comm, scalars, wind)
        varies = any("diffusivity" in key for system in self.state.systems for key in system.uses)
        self.mild_steps = MILD_STEPS if varies and scalars.past is None else 0
        self.accuracies = [Accuracy(math.inf)] * len(scalars.names)
        try:
            self._iterate()
        except DivergenceError as error:
            self.work.failure = f"{error}; {self._advice()}{self._worst()}"
        self.controls.conclude(self.steps, self.work.failure)
        self.work.seconds = self.clock.seconds | self.work.seconds
        more = {"nonlinear_iterations": self.steps, "setups": self.setups, "solved_together": list(scalars.names)}
        pairs = zip(self._relative(), self.accuracies, strict=True)
        return [NewtonSolution([replace(self.work, residual=float(size))], accuracy, more) for size, accuracy in pairs]

    def _iterate(self) -> None:
        """Until the residual is small, and the error too. The user's own tolerance holds alone."""
        controls, is_steady, least, idle = self.controls, self.scalars.past is None, math.inf, 0
        limit = controls.limit(STEADY_STEPS if is_steady else STAGE_STEPS)
        self.target, first = RESIDUAL, float(np.linalg.norm(self._norms(self.state.residual)))
        while True:
            norm, relative = float(np.linalg.norm(self._norms(self.state.residual))), float(self._relative().max())
            controls.monitor(self.steps, norm)
            if self.steps and is_steady:
                self.progress.nonlinear_step(self.steps, relative, self.work.iterations)
            least, idle = (relative, 0) if relative < least / 2 else (least, idle + 1)
            is_stuck = idle >= IDLE_STEPS and relative <= RESIDUAL
            if controls.is_met(norm, first) if controls.has_tolerance else relative <= self.target or is_stuck:
                error = self._estimate()
                if controls.has_tolerance or error <= TOLERANCE or is_stuck:
                    return
                self.target = 0.3 * relative * TOLERANCE / error
            if self.steps >= limit:
                raise DivergenceError(f"Newton's method reached its limit of {limit} steps (-snes_max_it)")
            newton_step(self)
            self.steps += 1

    def _norms(self, values: Floats) -> Floats:
        """Of each column."""
        return np.sqrt(self.comm.allreduce(np.einsum("ns,ns->s", values, values)))

    def _largest(self, values: Floats) -> Floats:
        found = np.nan_to_num(values, nan=np.inf).max(axis=0, initial=-np.inf)
        self.comm.Allreduce(MPI.IN_PLACE, found, MPI.MAX)
        return found

    def _relative(self) -> Floats:
        """Each scalar's residual, against its load, or what stands in for a load that vanishes."""
        norms, loads = self._norms(self.state.residual), np.array([system.size for system in self.state.systems])
        self.most_residual = np.maximum(self.most_residual, norms)
        loads = np.maximum(loads, np.maximum(FLAT * self.most_residual * (loads == 0), self.noise / RESIDUAL))
        return norms / np.where(loads > 0, loads, 1)

    def _sizes(self) -> Floats:
        """Of each scalar, or of what its residual will make of it."""
        sizes = self._largest(abs(self.state.values))
        sizes = np.where(sizes > 0, sizes, self._largest(abs(self.state.residual / self.state.diagonal)))
        return np.where(sizes > 0, sizes, sizes.max() or 1.0)

    def _linearise(self) -> None:
        """Fill the matrix, for unknowns that are about 1, with equations that weigh alike."""
        state, blocks, names = self.state, self.blocks, list(self.scalars.names)
        self.units = self._sizes()
        self.row_scales = 1 / (self.units * self._norms(state.diagonal))
        with self.clock("assemble"):
            blocks.clear()
            for row, name, rows in state.jacobian(names, self.batches, mild=bool(self.mild_steps)):
                column = names.index(str(name))
                blocks.add(row, column, rows, self.row_scales[row], self.units[column])
            terms = np.einsum("ncr,nc->nr", abs(blocks.parts[0][blocks.diagonal]), abs(self._own / self.units))
            self.noise = ROUNDING * self._norms(terms) / self.row_scales
            for place, shift in enumerate((state.diagonal * self.row_scales * self.units / self.courant).T):
                blocks.add_diagonal(place, shift)
            blocks.matrix.assemble()
        self.linear.krylov.renew(blocks.matrix)
        self.setups += 1

    @property
    def _own(self) -> Floats:
        return self.state.values[: self.mesh.owned]

    def _correction(self, tolerance: float) -> Floats:
        """With the matrix as it stands."""
        self.b.array[:] = (self.state.residual * self.row_scales).ravel()
        try:
            attempts = self._attempts(tolerance)
        except SingularError as error:
            raise StepError(str(error)) from None
        for outcome in attempts:
            self.work.iterations += outcome.iterations
            self.work.seconds = {phase: spent + outcome.seconds[phase] for phase, spent in self.work.seconds.items()}
        self.work.preconditioner = outcome.preconditioner
        if not outcome.residual < USABLE:
            self.failures += 1
            raise StepError(f"the linear solve failed, as {outcome.failure}")
        return self.x.array_r.reshape(self._own.shape) * self.units

    def _attempts(self, tolerance: float) -> list[Outcome]:
        """A Jacobian that defeats the default solver is more often far from the root than too hard for it."""
        krylov = self.linear.krylov
        if self.failures >= MOST_FAILURES or not krylov.is_default:
            return self.linear.approximate(self.b, self.x, tolerance).attempts
        with krylov.tolerances(rtol=tolerance, atol=0, max_it=min(CYCLES, self.linear.limit)):
            return [krylov.solve(self.b, self.x)]

    def _estimate(self) -> float:
        """The largest error over its scalar's range, as the size of Newton's next correction."""
        errors = np.zeros(len(self.accuracies))
        if self._norms(self.state.residual).any():
            if not self.steps or self.courant < math.inf or self.mild_steps:
                self.courant, self.mild_steps = math.inf, 0
                self._linearise()
            try:
                errors = self._largest(abs(self._correction(ESTIMATING)))
            except StepError:
                errors += np.inf
        sizes = np.maximum(self.most_size, self._largest(abs(self._own)))
        spans = np.maximum(self._largest(self._own) + self._largest(-self._own), FLAT * sizes)
        enforced = not self.controls.has_tolerance
        self.accuracies = [
            Accuracy(float(e), float(span), 0.0, enforced) for e, span in zip(errors, spans, strict=True)
        ]
        return max(accuracy.relative_error for accuracy in self.accuracies)

    def direction(self) -> Direction:
        self._linearise()
        needed = 0.0 if self.controls.has_tolerance else 0.03 * self.target / self._relative().max()
        step = self._correction(float(np.clip(max(self.tolerance, needed), TIGHTEST, LOOSEST)))
        step = self.halo.extend(step)
        limited = self.keeper.limited(self.state.values, step) if self.controls.searches else None
        step = step if limited is None else limited
        sizes, changes = self._largest(abs(self._own)), self._largest(abs(step))
        self.most_size = np.maximum(self.most_size, sizes)
        is_modest = bool(sizes.any() and (changes <= BOLD * sizes)[sizes > 0].all())
        is_safe = is_modest and (limited is not None or self.mild_steps > 0)
        if self.mild_steps:
            spans = self._largest(self._own) + self._largest(-self._own)
            self.mild_steps = self.mild_steps - 1 if (changes > MILD_CHANGE * spans).any() else 0
        return Direction(step, 1 / (self.state.diagonal * np.maximum(self.units, changes)), is_modest, is_safe)

    def shares(self) -> tuple[float, ...]:
        return SHARES if self.controls.searches else (1.0,)

    def attempt(self, direction: Direction, share: float) -> Trial:
        try:
            with self.clock("assemble"):
                state = self.scalars.evaluate(self.state.values - share * direction.step, self.wind)
        except InputError as error:
            return Trial(direction, share, str(error), math.inf)
        inertia = self.state.diagonal / self.courant * share * direction.step[: self.mesh.owned]
        after, before = (self._norms(r * direction.weights) for r in (state.residual - inertia, self.state.residual))
        return Trial(direction, share, state, float(np.linalg.norm(after) / np.linalg.norm(before)))

    def objection(self, trial: Trial) -> str | None:
        if isinstance(trial.state, str):
            return trial.state
        if not math.isfinite(trial.ratio):
            return "the residual is not finite"
        if trial.ratio < 1 - trial.share / 10 or trial.direction.is_safe or not self.controls.searches:
            return None
        may_rise = (self.gambles and trial.direction.is_modest) or self._relative().max() <= RESIDUAL
        return None if may_rise else "the residual grows"

    def accept(self, trial: Trial) -> None:
        assert isinstance(trial.state, ScalarState)
        self.state = self.scalars.keep(trial.state)
        self.gambles -= bool(self.gambles and trial.ratio >= 1 - trial.share / 10 and not trial.direction.is_safe)
        self.tolerance = 0.3 * trial.ratio**2
        self.courant *= (10 if trial.ratio < 0.3 else 2) if trial.share == 1 else max(trial.share, 0.25)
        self.courant = math.inf if self.courant > MOST_COURANT else self.courant

    def retreat(self, error: StepError) -> None:
        if self.courant <= LEAST_COURANT:
            raise DivergenceError(f"Newton's method diverged in step {self.steps + 1}: {error}") from None
        self.courant = min(self.courant / 10, FIRST_COURANT)

    def _advice(self) -> str:
        """A rate between two undershoots has the wrong sign, and may leave the equations with no root."""
        if not (names := self.keeper.undershot(self.state.values)):
            return ""
        return f"{names[0]} has fallen below 0, so the mesh may be too coarse for its reaction; "

    def _worst(self) -> str:
        shares = self.state.residual / self.state.diagonal / self._sizes()
        place, column = peak(self.comm, self.mesh.points, shares)
        return f"the residual is largest at {place}, in the equation of {self.scalars.names[column]}"

    def destroy(self) -> None:
        for part in (self.linear, self.x, self.b, self.blocks):
            part.destroy()
