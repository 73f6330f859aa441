"""From a first state to a turbulent flow: Newton's steps in local pseudo-time, with a Courant number that grows."""

from functools import cached_property

import numpy as np

from parsolve.core.arrays import Floats
from parsolve.flow.incompressible.equations import Evaluation
from parsolve.flow.incompressible.monolithic import Monolithic
from parsolve.flow.incompressible.nonlinear import LEAST_COURANT, NEARBY, Direction, Iteration, Trial
from parsolve.flow.turbulence.equations import CHI_SCALE
from parsolve.mesh.mesh import Mesh
from parsolve.nonlinear.newton import DivergenceError, StepError

START_COURANT = 6.0
RETURN_COURANT = 1e4  # the most that follows a failure; above it pseudo-time hardly restrains a step
STEADY_COURANT = 1e6  # from which a step's matrix also serves to estimate the error
# The shares of a step that are tried, and what each multiplies the Courant number by.
GROWTH = {1.0: 2.0, 0.5: 1.0, 0.25: 0.5, 0.1: 0.5}
# Where a whole step leaves little of its own residual, the Courant number grows by EASE over that, up to MOST_GROWTH.
# That waits for a residual below CALM times the flow's speed, since the first steps are easy and the next are not.
EASE, MOST_GROWTH, CALM = 1.0, 10.0, 3e-3
# Chi grows exponentially while a boundary layer forms, and its residual with it. A search that demands a fall takes
# four times the steps, and one that allows a tenfold rise diverges.
ALLOWED_RISE = 3.0
WILD = 0.05  # of the flow's speed: the most that the residual may rise to, or rises would follow each other
TOLERANCE = 3e-3  # of a linear solve; a looser one costs more in steps than it saves in cycles
IDLE_STEPS = 60  # that do not halve the least residual so far. Boundary layers take up to half as many to form
# Newton's steps can circle for ever where a few nodes at a layer's edge nearly have a root. Short steps in pseudo-time
# pass such a place. They follow this many idle steps, once the residual has been below NEAR times the flow's speed.
CIRCLING_STEPS, NEAR, PASSING_COURANT = 8, 3e-4, 3.0
# Streamwise steps start from layers that have formed. So a rise of the residual multiplies the Courant number by at
# most RISEN. And chi falls by at most FALL times its size, since from far below 0 it would take many steps to return.
RISEN, FALL = 0.5, 0.7
HEAVIEST = 1e4  # the most that a row gains in weight, so that the thinnest cells do not take the solve over
LOST_COURANT, LOST_STEPS = 0.1, 10  # streamwise steps are given up below this number, or after so many idle ones
NO_STEADY_STATE = (
    "the flow may have no steady state, as behind a blunt body or past stall; "
    "add a [time] section to follow it in time, or come to it by a sweep from a milder case"
)


def _lengths_along(mesh: Mesh, velocity: Floats) -> Floats:
    """By owned node, the greatest extent of its cells in the direction of their mean velocity, or 0 at rest."""
    lengths = np.zeros(len(mesh.points))
    for _, cells in mesh.blocks:
        winds = velocity[cells].sum(axis=1)
        speeds = np.linalg.norm(winds, axis=1)
        extents = np.ptp(np.einsum("cna,ca->nc", mesh.corners(cells), winds), axis=0)
        np.maximum.at(lengths, cells, (extents / np.where(speeds > 0, speeds, 1))[:, None])
    return lengths[: mesh.owned]


class March(Iteration):
    """Every step has the exact Jacobian. Every method is collective.

    The strategy's `best` is the least residual so far, and `stale` counts the steps since that was last halved.
    """

    @property
    def courant(self) -> float:
        """Of the next step in pseudo-time, or infinite."""
        inverse = self.strategy.inverse_courant
        return 1 / inverse if inverse else np.inf

    @cached_property
    def lengths(self) -> Floats:
        """How long the cells at each owned node are along the flow, as that was when this was first asked for."""
        return _lengths_along(self.mesh, self.state[:, : self.mesh.dimension])

    def assemble(self) -> Evaluation:
        """The viscosity crosses a thin cell in no time, so a layer needs Courant numbers of millions to settle.
        A streamwise step is the time in which the fastest flow would pass the cell, wherever that is longer.

        The rows are weighted by that time too, or the linear solve would overlook smooth errors in thin cells.
        """
        found = super().assemble()
        if not self.strategy.streamwise:
            return found
        passing = found.volumes * self.largest(self.state)
        is_longer = (passing > 0) & (passing < found.stiffness * self.lengths)
        stiffness = np.divide(passing, self.lengths, found.stiffness.copy(), where=is_longer)
        found.weights[:, :-1] *= np.minimum(found.stiffness / stiffness, HEAVIEST)[:, None]
        return found._replace(stiffness=stiffness)

    def is_lost(self) -> bool:
        """Whether streamwise steps have become short, or have long been idle."""
        return self.courant < LOST_COURANT or self.strategy.stale >= LOST_STEPS

    def step(self, target: float) -> None:
        if not self.strategy.newton:
            self._march(START_COURANT)
        if self.strategy.stale >= IDLE_STEPS:
            self.strategy.stale = 0.0  # so that a restart tries as long again
            raise DivergenceError(f"{IDLE_STEPS} steps have not halved the residual; {NO_STEADY_STATE}")
        super().step(target)

    def direction(self) -> Direction:
        found, d = super().direction(), self.mesh.dimension
        if self.strategy.streamwise:
            np.minimum(found.step[:, d], FALL * (abs(self.state[:, d]) + CHI_SCALE), out=found.step[:, d])
        return found

    def shares(self) -> tuple[float, ...]:
        return tuple(GROWTH)

    def objection(self, trial: Trial) -> str | None:
        room = WILD * self.largest(self.state) / trial.direction.before
        if trial.ratio < np.clip(room, 1, ALLOWED_RISE):
            return None
        return "the residual grows" if np.isfinite(trial.ratio) else "the residual is not finite"

    def accept(self, trial: Trial) -> None:
        super().accept(trial)
        plan, growth, norm = self.strategy, GROWTH[trial.share], self.norm()
        if norm < CALM * self.largest(self.state) and trial.share == 1:
            growth = max(growth, EASE / max(trial.ratio, EASE / MOST_GROWTH))
        if trial.ratio > 1 and plan.streamwise:
            growth = min(growth, RISEN)
        plan.inverse_courant /= growth
        if trial.ratio > 1 and not plan.inverse_courant:
            self._march(RETURN_COURANT)
        plan.best, plan.stale = (norm, 0.0) if norm < plan.best / 2 else (plan.best, plan.stale + 1)
        is_near = (norm if plan.streamwise else plan.best) < NEAR * self.largest(self.state)
        if is_near and plan.stale % (3 * CIRCLING_STEPS) == CIRCLING_STEPS:
            plan.streamwise = 0.0
            self._march(PASSING_COURANT)

    def _march(self, courant: float) -> None:
        super()._march(courant)
        self.strategy.tolerance = TOLERANCE

    def _adapt(self, ratio: float, share: float, change: float) -> None:
        self.is_linearised = self.courant >= STEADY_COURANT and change < NEARBY

    def retreat(self, error: StepError) -> None:
        if self.courant <= (10 * LOST_COURANT if self.strategy.streamwise else LEAST_COURANT):
            raise DivergenceError(f"{error} even at a Courant number of {self.courant:.1g}; {self.worst()}") from None
        if isinstance(self.scheme, Monolithic) and 1 < self.courant < RETURN_COURANT:
            self.scheme.failures = 0  # where chi grows fast the matrix is nearly singular, and no solver would help
        self._march(min(self.courant / 10, RETURN_COURANT))

    def equation_name(self, column: int) -> str:
        return "turbulence" if column == self.mesh.dimension else super().equation_name(column)
