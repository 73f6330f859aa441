"""From rest to a buoyant flow: Newton's method in a pseudo-time that starts like the real one, and then runs away."""

import time
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from mpi4py import MPI

from parsolve.core.arrays import Floats
from parsolve.core.errors import InputError
from parsolve.core.parallel import agreed
from parsolve.discretize.coupled.frozen import CoupledScalars, ScalarState
from parsolve.fem.coefficients import FormulaWind, NodalWind, nodal_scalars, sample
from parsolve.flow.buoyant.joined import Joined
from parsolve.flow.convergence import FLAT
from parsolve.flow.incompressible.equations import Evaluation, Forcing
from parsolve.flow.incompressible.estimate import ESTIMATE_TOLERANCE, FlowEstimator
from parsolve.flow.incompressible.monolithic import Monolithic
from parsolve.flow.incompressible.nonlinear import (
    BALANCING,
    LOOSEST,
    NEARBY,
    PRESSURE_ROUNDING,
    TIGHTEST,
    Direction,
    Iteration,
    Strategy,
    Trial,
)
from parsolve.nonlinear.newton import DivergenceError, StepError, peak

# Pseudo-time steps, in the time that the flow will take to cross the domain.
FIRST_STEP, SHORTEST_STEP, LONG_STEP, LONGEST_STEP = 1.0, 1e-5, 1e2, 1e4
ALLOWED_GROWTH = 1.0  # of the residual of a pseudo-time step's own equations, over the residual before it
AIMED_RATIO = 0.5  # of those two residuals, for which the next step's length is chosen
MOST_LENGTHENING = 8.0  # of the step, from one to the next
RETREAT = 4.0  # the factor by which a step that failed is shortened
# Two changes in a row that have a cosine above PARALLEL show one mode. If it grows, as a layer's rolls do from a
# disturbance, a step of more than FOLLOWING times its time scale would damp it, and find the unstable state.
PARALLEL, FOLLOWING = 0.6, 0.6
CREEPING = 100  # a force f drives a viscous flow in a domain of size L at about f L^2 / (CREEPING viscosity)
RESCALING = 2.0  # the factor by which a scalar's unit must be off before it is renewed


class Scales(NamedTuple):
    speed: float  # that the flow has, or that the force will give it
    crossing: float  # the time in which it crosses the domain
    spans: Floats  # each scalar's range
    imbalance: float  # the force over the part of it that varies; a pressure that is far off leaves as much


@dataclass
class Point:
    """A state of the flow and of the scalars, with what the flow's equations give there."""

    flow: Floats
    scalars: ScalarState
    forcing: Forcing
    found: Evaluation


class BuoyantIteration(Iteration):
    """`state`, `forcing` and `found` are the flow's. Steps and norms have the scalars too, scaled to velocities.

    The strategy's `inverse_courant` is the inverse of the pseudo-time step. Every method is collective.
    """

    scheme: Monolithic

    def __init__(
        self,
        joined: Joined,
        scheme: Monolithic,
        state: Floats,
        forcing: Forcing,
        strategy: Strategy,
        scalars: CoupledScalars,
        values: Floats,
    ) -> None:
        """The source of `forcing` holds the force at these `values` of the scalars."""
        super().__init__(joined.flow, scheme, state, forcing, strategy)
        self.joined, self.scalars, self.names = joined, scalars, list(scalars.names)
        assert forcing.source is not None
        self._inertia = forcing.source - self._force(values).at_nodes(self.mesh)
        self.scalar_state = scalars.keep(scalars.evaluate(values, self._wind(self.state)))
        self.length = float(np.ptp(self.mesh.bounds(), axis=0).max())
        self.units, self.errors = np.zeros(len(self.names)), np.zeros(len(self.names))
        self._rescale()
        self._change: Floats | None = None  # in the last pseudo-time step
        self.growth = 0.0  # of a mode that the last direction followed
        if not (strategy.newton or forcing.rate):
            strategy.inverse_courant = 1 / (FIRST_STEP * self.scales.crossing)
        strategy.newton = 1.0

    def _wind(self, state: Floats) -> NodalWind:
        return NodalWind(np.ascontiguousarray(state[:, : self.mesh.dimension]))

    def _force(self, values: Floats) -> FormulaWind:
        boundaries = self.equations.constraints.boundaries
        table = {**boundaries.scope.table, **dict(zip(self.names, values.T, strict=True))}
        scope, force = boundaries.scope.at(self.forcing.time, table), boundaries.section.force or []
        return FormulaWind.parse(scope, force, "flow.force", self.mesh.dimension)

    def _most(self, values: Floats) -> Floats:
        """Of each column, on all ranks."""
        found = np.nan_to_num(values, nan=np.inf).max(axis=0, initial=-np.inf)
        self.mesh.comm.Allreduce(MPI.IN_PLACE, found, MPI.MAX)
        return found

    def _rescale(self) -> None:
        """Find the scales of the present state, and the weights of its residual."""
        mesh, scalars = self.mesh, self.scalar_state
        values, force = scalars.values, self._force(scalars.values)
        self.slopes = np.zeros((len(values), len(self.names), mesh.dimension))
        for axis, part in enumerate(force.components):
            for name in set(part.scalars) & set(self.names):
                slope = part.derivative(mesh.points.T, nodal_scalars(part, mesh.points), name)
                self.slopes[:, self.names.index(name), axis] = slope
        spans = np.maximum(
            self._most(values) + self._most(-values), self._most(abs(scalars.residual / scalars.diagonal))
        )
        spans = np.maximum(spans, FLAT**2 * self._most(abs(values)))
        spans[spans == 0] = 1.0
        varying = float(self._most(np.linalg.norm(self.slopes, axis=2)) @ spans)
        falling = np.sqrt(varying * self.length)
        moving = self.largest(self.state)
        speed = max(moving, min(falling, varying * self.length**2 / (CREEPING * self.equations.viscosity)))
        viscous = self.equations.viscosity / self.length
        whole = float(self._most(abs(force.at_nodes(mesh))).max())
        crossing = self.length / max(moving, falling, viscous)
        self.scales = Scales(speed or viscous, crossing, spans, max(whole / (varying or np.inf), 1.0))
        units = spans / self.scales.speed
        self.units = np.where((units > RESCALING * self.units) | (units * RESCALING < self.units), units, self.units)
        self.weights = self.joined.widened(self.found.weights, 1 / (scalars.diagonal * self.units))
        self.residual = self.joined.widened(self.found.residual, scalars.residual)

    def norm(self, residual: Floats | None = None) -> float:
        with np.errstate(over="ignore", invalid="ignore"):
            weighted = ((self.residual if residual is None else residual) * self.weights).ravel()
            return float(np.sqrt(self.mesh.comm.allreduce(weighted @ weighted) / self.nodes))

    def rounding(self) -> float:
        return super().rounding() + PRESSURE_ROUNDING * float(
            self._most(abs(self.scalar_state.values) / self.units).max()
        )

    def _masses(self) -> Floats:
        """What pseudo-time stores at each owned node. A solid stores nothing, since it would only lag."""
        volumes, masses = self.found.volumes, np.zeros((len(self.names), len(self.mesh.points)))
        for mass, system in zip(masses, self.scalar_state.systems, strict=True):
            capacity = system.equation.capacity
            for samples in self.joined.kept.of(self.mesh) if capacity.constant is None else ():
                samples.add_load(sample(capacity, samples), mass)
            mass[: len(volumes)] += volumes * (capacity.constant or 0.0)
            mass[system.nodal.dirichlet.nodes] = 0
        flow = np.outer(volumes, [1] * self.mesh.dimension + [0])
        return self.joined.widened(flow, masses.T[: len(volumes)])

    def linearise(self, inverse_step: float) -> Floats:
        """Fill the joined matrix, with pseudo-time. Returns what that adds to its diagonal, before any scaling."""
        joined, found = self.joined, self.equations.evaluate(self.state, self.forcing, 1.0)
        start, self.masses = time.perf_counter(), self._masses()
        inertia = inverse_step * self.masses
        self.equations.finish(found._replace(stiffness=inertia[:, 0]), 1.0, weighted=True)
        joined.take_flow(self.weights)
        joined.add_force(self.state, self.forcing.rate, self.slopes * self.units[:, None])
        joined.add_scalars(self.scalar_state, self.names, self.units)
        for place, unit in enumerate(self.units, start=joined.places.start):
            joined.blocks.add_diagonal(place, inertia[:, place] * self.weights[:, place] * unit)
        self._count(start)
        return inertia

    def _count(self, start: float) -> None:
        self.equations.work.seconds["assemble"] += self.mesh.comm.allreduce(time.perf_counter() - start, MPI.MAX)

    def unscaled(self, solution: Floats) -> Floats:
        """A solution of the joined system as a change at the local nodes that keeps the boundaries' velocities."""
        places = self.joined.places
        flow = self.equations.admissible(np.delete(solution, places, axis=1), self.found)
        return self.joined.widened(flow, self.equations.constraints.halo.extend(solution[:, places] * self.units))

    def direction(self) -> Direction:
        before, inverse = self.norm(), self.strategy.inverse_courant
        inertia, self.is_linearised = self.linearise(inverse), False
        tolerance = min(max(self.strategy.tolerance, 0.3 * self.target / before), 0.3)
        if not self._most(abs(self.state))[-1]:  # the pressure has yet to balance the force
            tolerance = max(tolerance / self.scales.imbalance, BALANCING)
        found = self.found._replace(residual=self.residual, weights=self.weights)
        courant = np.inf if inverse * LONG_STEP * self.scales.crossing < 1 else 1.0  # whether a set-up may be kept
        step = self.scheme.correction(self.state, found, courant, tolerance)
        if isinstance(step, str):
            raise StepError(step)
        step = self.unscaled(step)
        direction = Direction(step, inertia * step[: len(inertia)], before)
        self.growth = self._growth(direction)
        if self.growth > inverse:
            raise StepError("the step would undo a growing disturbance")
        return direction

    def shares(self) -> tuple[float, ...]:
        return 1.0, 0.5, 0.25

    def attempt(self, direction: Direction, share: float) -> Trial:
        places = self.joined.places
        state = self.state - share * np.delete(direction.step, places, axis=1)
        values, start = self.scalar_state.values - share * direction.step[:, places], time.perf_counter()
        try:
            with agreed(self.mesh.comm):
                forcing = replace(self.forcing, source=self._inertia + self._force(values).at_nodes(self.mesh))
            scalars = self.scalars.evaluate(values, self._wind(state))
        except InputError as error:
            self._fault = str(error)
            return Trial(direction, share, state, self.found, np.nan)
        self._count(start)
        self._fault, self._tried = "", Point(state, scalars, forcing, found := self.equations.evaluate(state, forcing))
        left = self.joined.widened(found.residual, scalars.residual) - share * direction.inertia
        return Trial(direction, share, state, found, self.norm(left) / direction.before)

    def objection(self, trial: Trial) -> str | None:
        if trial.ratio < (ALLOWED_GROWTH if self.strategy.inverse_courant else 1 - trial.share / 10):
            return None
        return self._fault or ("the residual grows" if np.isfinite(trial.ratio) else "the residual is not finite")

    def accept(self, trial: Trial) -> None:
        plan, point, step = self.strategy, self._tried, trial.direction.step
        self.state, self.forcing, self.found = point.flow, point.forcing, point.found
        self.scalar_state = self.scalars.keep(point.scalars)
        units, inverse = self.units, plan.inverse_courant
        self._rescale()
        change = self.largest(step[:, : self.mesh.dimension + 1]) / self.scales.speed
        self.is_linearised = not inverse and change < NEARBY and np.array_equal(units, self.units)
        plan.tolerance = LOOSEST if inverse else float(np.clip(0.3 * trial.ratio**2, TIGHTEST, LOOSEST))
        if not inverse:
            return
        factor = min(AIMED_RATIO / max(trial.ratio, 1e-9), MOST_LENGTHENING) if trial.share == 1 else trial.share
        self._change = step[: self.mesh.owned]
        inverse = max(inverse / factor, self.growth / FOLLOWING)
        plan.inverse_courant = float(inverse) if inverse * LONGEST_STEP * self.scales.crossing > 1 else 0.0

    def _growth(self, direction: Direction) -> float:
        """If the state changes in one mode, its rate of growth. That is the Jacobian's Rayleigh quotient, negated."""
        inverse, scales = self.strategy.inverse_courant, self.scales
        if self._change is None or not inverse:
            return 0.0
        weights = np.full(self.residual.shape[1], (scales.crossing / self.length) ** 2)  # those of an energy
        totals = self.mesh.comm.allreduce(self.masses.sum(axis=0))
        capacities = totals[self.joined.places] / totals[0]
        weights[self.joined.places] = 1 / (scales.spans**2 * np.where(capacities > 0, capacities, 1))
        change, stores = direction.step[: self.mesh.owned], self.masses
        pairs = [(self._change, stores * self._change), (self._change, stores * change), (change, stores * change)]
        pairs += [(change, self.residual)]
        sums = self.mesh.comm.allreduce(np.array([(first * second).sum(axis=0) @ weights for first, second in pairs]))
        old, both, new, pushed = sums.tolist()
        return inverse - pushed / new if both**2 > PARALLEL**2 * old * new else 0.0

    def retreat(self, error: StepError) -> None:
        plan, crossing = self.strategy, self.scales.crossing
        if plan.inverse_courant * SHORTEST_STEP * crossing >= 1:
            raise DivergenceError(f"{error} even in the shortest step of pseudo-time; {self.worst()}") from None
        inverse = self.growth / FOLLOWING if self.growth > plan.inverse_courant else RETREAT * plan.inverse_courant
        plan.inverse_courant = max(inverse, self.forcing.rate, 0 if inverse else RETREAT / (LONG_STEP * crossing))
        plan.tolerance, self.growth = LOOSEST, 0.0

    def worst(self) -> str:
        place, column = peak(self.mesh.comm, self.mesh.points, self.residual * self.weights)
        names = [*["momentum"] * self.mesh.dimension, *self.names, "continuity"]
        return f"the residual is largest at {place}, in the equation of {names[column]}"

    def errors_of(self, change: Floats) -> float:
        """The largest share of its field's range in a correction. `errors` gets those of the scalars."""
        sizes, d, pressure = self._most(abs(change)), self.mesh.dimension, self.state[:, -1:]
        speed = max(self.largest(self.state), FLAT * self.scales.speed)
        stress = max(float((self._most(pressure) + self._most(-pressure))[0]), FLAT * self.scales.speed**2)
        self.errors = sizes[self.joined.places] / self.scales.spans
        return float(max(sizes[:d].max() / speed, self.errors.max(), sizes[-1] / stress))


class BuoyantEstimator(FlowEstimator):
    """The size of Newton's next correction to the flow and the scalars together."""

    def error(self, iteration: Iteration) -> float:
        assert isinstance(iteration, BuoyantIteration)
        if not iteration.norm():
            return 0.0
        seconds, start = self.work.seconds, time.perf_counter()
        assembled, solver = seconds["assemble"], self._solver()
        if not iteration.is_linearised:
            iteration.linearise(0.0)
            self.equations.matrix.assemble()
        solver.krylov.ksp.pc.setReusePreconditioner(iteration.is_linearised and solver is not self.own)
        change, outcome = solver.solve(iteration.residual * iteration.weights, ESTIMATE_TOLERANCE, counted=False)
        error = (
            iteration.errors_of(iteration.unscaled(change / (1 - outcome.residual))) if outcome.residual < 1 else 1.0
        )
        seconds["assemble"] = assembled
        seconds["estimate"] += iteration.mesh.comm.allreduce(time.perf_counter() - start, MPI.MAX)
        return error
