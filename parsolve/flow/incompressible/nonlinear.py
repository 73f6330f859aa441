"""From any state to a root of the equations: Picard steps, then Newton's, and pseudo-time where neither helps."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from mpi4py import MPI

from parsolve.core.arrays import Floats
from parsolve.flow.incompressible.equations import Equations, Evaluation, Forcing
from parsolve.flow.incompressible.monolithic import Monolithic
from parsolve.flow.incompressible.split import Split
from parsolve.flow.model import DivergenceError
from parsolve.nonlinear.newton import Policy, StepError, newton_step, peak

LOOSEST, TIGHTEST = 0.03, 1e-4  # tolerances of a linear solve
IDLE_PICARD_STEPS = 4  # Picard steps without progress, after which pseudo-time takes over
FIRST_COURANT, LEAST_COURANT = 20.0, 1e-2
PICARD_GROWTH = 10  # of the residual in one step, which is still taken
PRESSURE_ROUNDING = 1e-14
BALANCING = 1e-12  # the tightest linear solve, for a pressure that has yet to balance a force far above the flow's
NEARBY = 1e-2  # the relative change of the velocity over which a Jacobian still serves to estimate the error


@dataclass
class Strategy:
    """How the next step is taken. All are numbers, so that a checkpoint can hold them."""

    newton: float = 0.0
    switch: float = 0.3  # Newton's method follows a Picard step that changes the velocity by less than this share
    inverse_courant: float = 0.0  # above 0 in pseudo-time
    tolerance: float = LOOSEST
    best: float = 1e300  # the least change of a Picard step
    stale: float = 0.0
    streamwise: float = 0.0  # 1 while a turbulent flow measures pseudo-time along the stream


class Direction(NamedTuple):
    step: Floats  # what to subtract from the state
    inertia: Floats  # and from the residual, since a step in pseudo-time is judged by its own equations
    before: float  # the residual's norm


class Trial(NamedTuple):
    direction: Direction
    share: float
    state: Floats
    found: Evaluation
    ratio: float  # of its residual's norm to that before


class Iteration(Policy[Direction, Trial]):
    """The state, and its evaluation under one forcing. Every method is collective.

    An enclosed piece's mean pressure is kept apart, in `level`, since a large one would round away the rest.
    """

    def __init__(
        self, equations: Equations, scheme: Monolithic | Split, state: Floats, forcing: Forcing, strategy: Strategy
    ) -> None:
        self.equations, self.scheme, self.forcing, self.strategy = equations, scheme, forcing, strategy
        self.mesh, self.nodes = equations.mesh, equations.mesh.comm.allreduce(equations.mesh.owned)
        self.level = equations.pressure_level(state)
        self.state = state - self.level
        self.found = equations.evaluate(self.state, forcing)
        self.start = None if scheme.fallback else self.state  # for a second try, with a direct solve
        self.is_linearised = False  # whether the matrix is the exact Jacobian of a state nearby
        self.target = 0.0  # the norm at which the caller will stop
        scheme.forget()

    def norm(self, residual: Floats | None = None) -> float:
        """The root mean square of a residual, as a velocity, with the weights of the current state."""
        with np.errstate(over="ignore", invalid="ignore"):
            weighted = ((self.found.residual if residual is None else residual) * self.found.weights).ravel()
            return float(np.sqrt(self.mesh.comm.allreduce(weighted @ weighted) / self.nodes))

    def rounding(self) -> float:
        """The norm that rounding the pressure leaves, which matters in long thin channels."""
        weights = self.found.weights
        sizes = self.state[: len(weights), -1] * weights[:, 0] / weights[:, -1]
        return PRESSURE_ROUNDING * float(np.sqrt(self.mesh.comm.allreduce(sizes @ sizes) / self.nodes))

    def largest(self, values: Floats) -> float:
        """Of the velocity's components."""
        return self.mesh.comm.allreduce(float(abs(values[:, : self.mesh.dimension]).max(initial=0)), MPI.MAX)

    def step(self, target: float) -> None:
        """Move on, or raise DivergenceError and stay. `target` is the norm at which the caller will stop."""
        self.target = target
        newton_step(self)

    @property
    def courant(self) -> float:
        """Of the next step in pseudo-time, or infinite."""
        inverse = self.strategy.inverse_courant
        return min(self.scheme.courant, 1 / inverse if inverse else np.inf)

    def retreat(self, error: StepError) -> None:
        plan, courant = self.strategy, self.courant
        if plan.newton and not plan.inverse_courant:
            plan.newton, plan.switch, plan.tolerance = 0.0, min(plan.switch, plan.best) / 3, LOOSEST
        elif courant > LEAST_COURANT:
            self._march(min(courant / 5, FIRST_COURANT) if courant > 1e6 else courant / 5)
        elif self.scheme.fallback and self.start is not None:
            self.start_again(self.start)  # the inexact steps before the direct solve may have led into a trap
            self.start = None
        else:
            raise DivergenceError(f"{error} even at a Courant number of {courant:.1g}; {self.worst()}") from None

    def start_again(self, state: Floats) -> None:
        """From another state that meets the boundaries, with the first strategy."""
        self.state, self.found = state, self.equations.evaluate(state, self.forcing)
        vars(self.strategy).update(vars(Strategy()))

    def _march(self, courant: float) -> None:
        plan = self.strategy
        plan.newton, plan.inverse_courant, plan.tolerance = float(self.scheme.exact), 1 / courant, LOOSEST

    def assemble(self) -> Evaluation:
        """Assemble the next step's matrix. The evaluation's stiffness sets the steps in pseudo-time."""
        return self.equations.evaluate(self.state, self.forcing, self.strategy.newton)

    def direction(self) -> Direction:
        equations, before, courant = self.equations, self.norm(), self.courant
        found = self.assemble()
        self.is_linearised = False
        step = self.scheme.correction(self.state, found, courant, self._linear_tolerance(before, self.target))
        if isinstance(step, str):
            raise StepError(step)
        step = equations.admissible(step, found)
        inertia = np.zeros_like(found.residual)
        inertia[:, :-1] = found.stiffness[:, None] / courant * step[: len(inertia), :-1]
        return Direction(step, inertia, before)

    def shares(self) -> tuple[float, ...]:
        return (1.0, 0.5, 0.25) if self.strategy.newton else (1.0,)

    def attempt(self, direction: Direction, share: float) -> Trial:
        state = self.state - share * direction.step
        found = self.equations.evaluate(state, self.forcing)
        ratio = self.norm(found.residual - share * direction.inertia) / direction.before
        return Trial(direction, share, state, found, ratio)

    def objection(self, trial: Trial) -> str | None:
        if trial.ratio < (1 - trial.share / 10 if self.strategy.newton else PICARD_GROWTH):
            return None
        return "the residual grows" if np.isfinite(trial.ratio) else "the residual is not finite"

    def accept(self, trial: Trial) -> None:
        ratio = self.norm(trial.found.residual) / trial.direction.before
        change = self.largest(trial.direction.step) / (self.largest(trial.state) or 1.0)
        self.state, self.found = trial.state, trial.found
        self.is_linearised = bool(self.strategy.newton) and self.courant == np.inf and change < NEARBY
        self._adapt(ratio, trial.share, change)

    def _linear_tolerance(self, norm: float, target: float) -> float:
        """A residual above the flow's speed comes from a pressure that is far off, as it is at first under gravity.

        What a loose solve left of that would swamp the velocity.
        """
        if norm > (speed := self.largest(self.state)):
            return max(TIGHTEST * speed / norm, BALANCING)
        return min(max(self.strategy.tolerance, 0.3 * target / norm), 0.3)

    def _adapt(self, ratio: float, share: float, change: float) -> None:
        plan = self.strategy
        if plan.newton:
            plan.tolerance = float(np.clip(0.3 * ratio**2, TIGHTEST, LOOSEST))
        if plan.inverse_courant:
            plan.inverse_courant *= np.clip(ratio / 1.5, 0.1, 1) if share == 1 else 1 / share
            plan.inverse_courant = max(float(plan.inverse_courant), 1e-12)
        elif not plan.newton and self.scheme.exact:
            plan.stale = 0.0 if change < 0.9 * plan.best else plan.stale + 1
            plan.newton, plan.best = float(change < plan.switch), min(plan.best, change)
            if plan.stale >= IDLE_PICARD_STEPS:
                self._march(FIRST_COURANT)

    def worst(self) -> str:
        """Where the residual is largest, in words."""
        place, column = peak(self.mesh.comm, self.mesh.points, self.found.residual * self.found.weights)
        return f"the residual is largest at {place}, in the equation of {self.equation_name(column)}"

    def equation_name(self, column: int) -> str:
        """Of one of a node's equations."""
        return "momentum" if column < self.mesh.dimension else "continuity"
