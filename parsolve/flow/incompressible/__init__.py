"""Incompressible Navier-Stokes flow. docs/methods/incompressible.md has the method."""

from dataclasses import asdict
from typing import Any

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from parsolve.core.arrays import Floats
from parsolve.core.errors import InputError
from parsolve.core.halo import Halo
from parsolve.core.parallel import agreed, ownership
from parsolve.core.petsc import option_was_read
from parsolve.core.progress import Progress
from parsolve.discretize.stages import crossing_time
from parsolve.fem.coefficients import FormulaWind, NodalWind, Piecewise, Wind
from parsolve.fem.quadrature import gauss_rule
from parsolve.fem.samples import local_samples
from parsolve.flow.boundaries import FlowBoundaries
from parsolve.flow.convergence import CHECK_EVERY, Convergence
from parsolve.flow.incompressible import advice
from parsolve.flow.incompressible.constraints import Constraints
from parsolve.flow.incompressible.driven import DrivenEquations
from parsolve.flow.incompressible.equations import Equations, Evaluation, Forcing
from parsolve.flow.incompressible.estimate import FlowEstimator
from parsolve.flow.incompressible.loads import Loads
from parsolve.flow.incompressible.monolithic import Monolithic
from parsolve.flow.incompressible.nonlinear import Iteration, Strategy
from parsolve.flow.incompressible.split import MOMENTUM, PRESSURE, Split
from parsolve.flow.model import NOT_FINITE, PREFIX, DivergenceError, Work
from parsolve.nonlinear.theta import Stage

FLOOR = 1e-4  # of the largest speed: the least that a steady residual is measured against
AT_REST = 0.1  # of the boundaries' speed
VISCOSITIES = (1e-50, 1e50)  # beyond which the squares in the stabilisation may not be finite


def _is_split(scheme: str | None, progress: Progress) -> bool:
    """The monolithic solver's options were checked before the mesh was read, so nothing else sees them go unused."""
    options = [name for name in PETSc.Options().getAll() if name.startswith(PREFIX)]
    others = [name for name in options if not name.startswith((MOMENTUM, PRESSURE))]
    split = scheme == "split" if scheme else others != options
    for name in others if split else ():
        if option_was_read(name) and not name.endswith("python_type"):
            progress.warn(f"the option -{name} was not used; the split scheme reads -{MOMENTUM} and -{PRESSURE}")
    return split


class IncompressibleFlow:
    """A FlowModel. A node's state is its velocity and its pressure; a time step appends what the next one needs.

    That pressure is relative to the boundaries' datum, and over the density.
    """

    tolerance = 1e-8
    carried = 0  # the unknowns between a node's velocity and its pressure

    def __init__(self, boundaries: FlowBoundaries, progress: Progress) -> None:
        self.boundaries, self.mesh, section = boundaries, boundaries.mesh, boundaries.section
        mesh, scope = self.mesh, boundaries.scope
        self.viscosity = scope.number(section.viscosity or 0.0, "flow.viscosity")
        if not 0 < self.viscosity < np.inf:
            other = 'for inviscid flow use model = "potential" or "euler"'
            raise InputError(f"{scope.origin}flow.viscosity is {self.viscosity:g} and must be above 0; {other}")
        if not VISCOSITIES[0] <= self.viscosity <= VISCOSITIES[1]:
            limits = " to ".join(f"{limit:g}" for limit in VISCOSITIES)
            raise InputError(f"{scope.origin}flow.viscosity is {self.viscosity:g}; give a number from {limits}")
        self.tolerance = section.tolerance or self.tolerance
        self.work, self.pressure = Work(), mesh.dimension + self.carried  # its place in a node's state
        self.halo = Halo(mesh.comm, ownership(mesh.comm, mesh.owned), mesh.ghosts)
        self.parts: list[Halo | Equations | Monolithic | Split | FlowEstimator] = [self.halo]
        try:
            self.constraints = Constraints(boundaries, self.halo)
            self.state = self._initial_state()
            self.parts.append(equations := self._create_equations())
            scheme = self._create_scheme(equations, progress)
        except InputError:
            self.destroy()
            raise
        self.estimator = FlowEstimator(equations, scheme, self.work)
        self.parts += [scheme, self.estimator]
        self.step_error, self.unchecked = 0.0, 0  # the time steps that may pass before the next estimate
        self.equations, self.scheme, self.max_iterations = equations, scheme, scheme.max_iterations
        self.patience = scheme.patience
        self.numbers = {"scale": 0.0, "clock": 0.0, "lag": 0.0}  # lag: from the last step's stage to its end
        self.strategy = Strategy()
        self.steady: Iteration | None = None
        velocity = self.state[:, : mesh.dimension]
        for text in (*advice.on_inner_walls(boundaries), *advice.on_inlets(self.constraints, velocity, 0.0)):
            progress.warn(text)

    def _create_equations(self) -> Equations:
        kind = Equations if self.boundaries.section.flow_rate is None else DrivenEquations
        return kind(self.constraints, self.viscosity, self.work)

    def _create_scheme(self, equations: Equations, progress: Progress) -> Monolithic | Split:
        section, origin = self.boundaries.section, self.boundaries.scope.origin
        if not _is_split(section.scheme, progress):
            return Monolithic(equations, self.work, progress)
        if section.flow_rate is not None:
            raise InputError(f"{origin}the split scheme cannot take flow.flow_rate, which 'monolithic' can")
        return Split(equations, self.work)

    def _create_iteration(self, state: Floats, forcing: Forcing, strategy: Strategy) -> Iteration:
        return Iteration(self.equations, self.scheme, state, forcing, strategy)

    def _initial_state(self) -> Floats:
        """Rest, or the free stream if there is a far field, unless the case says otherwise."""
        mesh, boundaries, initial = self.mesh, self.boundaries, self.boundaries.section.initial
        state = np.zeros((mesh.owned, mesh.dimension + 1))
        state[:, :-1] = boundaries.stream * any(entry.type == "farfield" for entry in boundaries.entries.values())
        with agreed(mesh.comm):
            if initial and initial.velocity:
                wind = FormulaWind.parse(boundaries.scope, initial.velocity, "flow.initial.velocity", mesh.dimension)
                state[:, :-1] = wind.at_nodes(mesh)[: mesh.owned]
            if initial and initial.pressure is not None:
                pressure = boundaries.scope.parse(initial.pressure, "flow.initial.pressure")
                state[:, -1] = (pressure(mesh.points[: mesh.owned].T) - boundaries.datum) / boundaries.density
        state[boundaries.solid[: mesh.owned]] = 0
        self.constraints.impose(state[:, :-1], 0.0)
        return self.halo.extend(state)

    @property
    def memory(self) -> dict[str, float]:
        return self.numbers | asdict(self.strategy)

    def restore(self, state: Floats, memory: dict[str, float]) -> None:
        self.numbers |= {name: memory[name] for name in self.numbers if name in memory}
        self.strategy = Strategy(**{name: memory[name] for name in asdict(self.strategy) if name in memory})
        self.strategy.newton *= self.scheme.exact
        self.state, self.steady = self.halo.extend(state), None

    def start_from(self, state: Floats, first: Floats) -> None:
        self.numbers["scale"] = self._scale()
        self.restore(state, {})

    def _force(self, time: float) -> Floats | None:
        if not (force := self.boundaries.section.force):
            return None
        with agreed(self.mesh.comm):
            return FormulaWind.parse(self.boundaries.scope.at(time), force, "flow.force", self.mesh.dimension).at_nodes(
                self.mesh
            )

    def _steady(self) -> Iteration:
        """A steady flow with a way out starts from its mean inflow, whose first Picard step is Oseen's flow."""
        if not self.steady:
            state, d = self.state[: self.mesh.owned, : self.pressure + 1].copy(), self.mesh.dimension
            if not any(self.numbers.values()) and not self.boundaries.section.initial:
                state[:, :d] = self.constraints.mean_inflow()
            self.constraints.impose(state[:, :d], 0.0)
            self.state, self.numbers["lag"] = self.halo.extend(state), 0.0
            self.steady = self._create_iteration(self.state, Forcing(0.0, self._force(0.0)), self.strategy)
            self.equations.drift.require_balance(self.steady.forcing.source, self.steady.found.volumes)
            self.numbers["scale"] = self.numbers["scale"] or self.steady.norm()
        return self.steady

    def _scale(self) -> float:
        steady = self._steady()
        return (
            max(self.numbers["scale"], FLOOR * steady.largest(steady.state), steady.rounding() / self.tolerance) or 1.0
        )

    def residual(self) -> float:
        return self._steady().norm() / self._scale()

    def error_estimate(self) -> float:
        return self.estimator.error(self._steady())

    def worst(self) -> str:
        return self._steady().worst()

    def iterate(self, target: float | None = None) -> None:
        steady = self._steady()
        steady.step((target or self.tolerance) * self._scale())
        self.state = steady.state + steady.level

    def _meet_boundaries(self, velocity: Floats, time: float) -> None:
        """Of a first guess. Fluid at rest gets the mean inflow, without which a low viscosity diverges."""
        self.constraints.project(velocity)
        inside = abs(velocity).max(initial=0)
        self.constraints.impose(velocity, time)
        speeds = np.array([inside, abs(velocity).max(initial=0)])
        self.mesh.comm.Allreduce(MPI.IN_PLACE, speeds, MPI.MAX)
        if speeds[0] < AT_REST * speeds[1]:
            velocity += self.constraints.mean_inflow(time)
            self.constraints.impose(velocity, time)

    def advance(self, time: float, step: float, theta: float) -> tuple[int, float]:
        """Solve for the stage at time + theta step, and extrapolate. The first step is backward Euler's, since the
        initial velocity need not be free of divergence.

        The state holds u, then p and du/dt at the end of the step, then those two at the stage. Here u
        stands for all the unknowns that come before p.
        """
        if theta < 0.5:
            raise InputError(
                f"{self.boundaries.scope.origin}time.theta is {theta:g}; an incompressible flow needs 0.5 to 1"
            )
        d, p, owned = self.mesh.dimension, self.pressure, self.mesh.owned
        started = self.state.shape[1] > p + 1
        scheme, old = Stage(time, step, theta if started else 1.0), self.state[:, :p]
        guess = self.state[:owned, : p + 1].copy()
        guess[:, :p] += step * self.state[:owned, p + 1 : 2 * p + 1] if started else 0
        self._meet_boundaries(guess[:, :d], time + step)
        guess[:, :p] += (1 - scheme.theta) * (old[:owned] - guess[:, :p])
        rate, force = scheme.inertia, self._force(scheme.time)
        source = rate * old
        source[:, :d] += 0 if force is None else force
        strategy = Strategy(newton=float(self.scheme.exact and started), tolerance=1e-3)
        stage = self._create_iteration(self.halo.extend(guess), Forcing(rate, source, scheme.time), strategy)
        count, residual = self._solve_stage(stage)
        velocity, pressure = stage.state[:, :p], stage.state[:, p] + stage.level[:, p]
        now, lag = np.column_stack([pressure, rate * (velocity - old)]), scheme.lag
        end = now + lag / (self.numbers["lag"] + 1 / rate) * (now - self.state[:, 2 * p + 1 :]) if started else now
        self.state, self.steady = np.hstack([scheme.beyond(old, velocity), end, now]), None
        self.numbers |= {"clock": time + step, "lag": lag}
        return count, residual

    def _solve_stage(self, stage: Iteration) -> tuple[int, float]:
        """Returns the steps and the residual. The error is estimated now and then, or always while it matters."""
        limit = self.boundaries.section.max_iterations or self.max_iterations // 4
        estimate = (lambda: 0.0) if self.unchecked else lambda: self.estimator.error(stage)
        test = Convergence(self.tolerance, self.patience, estimate)
        first, count = max(stage.norm(), stage.largest(stage.state)) or 1.0, 0
        while not test.is_reached(residual := stage.norm() / (scale := max(first, stage.rounding() / self.tolerance))):
            if not np.isfinite(residual):
                raise DivergenceError(NOT_FINITE)
            try:
                if count >= limit:
                    raise DivergenceError(
                        f"a step was not solved in {count} iterations, and {stage.worst()}; shorten time.step"
                    )
                stage.step(test.target * scale)
            except DivergenceError:
                if test.is_usable():
                    break
                raise
            count += 1
        self.step_error = max(self.step_error, test.error or 0.0)
        self.unchecked = (self.unchecked - 1) % CHECK_EVERY if test.target == self.tolerance else 0
        return count, residual

    def crossing_time(self, time: float) -> float:
        """The least time in which the flow crosses a cell, with the boundaries' velocities of that time. At rest, it is
        that in which momentum diffuses across one, or the force or the pressure drives the fluid across."""
        mesh = self.mesh
        velocity = self.state[: mesh.owned, : mesh.dimension].copy()
        self.constraints.impose(velocity, time)
        if np.isfinite(crossing := crossing_time(mesh, NodalWind(self.halo.extend(velocity)))):
            return crossing
        fastest, force = 0.0, self._force(time)
        for samples in local_samples(mesh, lambda kind: gauss_rule(kind, 1)):
            slopes = (samples.gradient(np.broadcast_to(n, samples.cells.shape)) for n in np.eye(samples.cells.shape[1]))
            fastest = max(fastest, float(np.max(sum((slope**2).sum(axis=0) for slope in slopes))))
        driven = np.inf if force is None else np.sqrt(2 * crossing_time(mesh, NodalWind(force)))
        fastest = mesh.comm.allreduce(fastest, MPI.MAX)
        if drop := self.equations.openings.pressure_drop(time):
            extent = np.linalg.norm(np.subtract(*mesh.bounds()))
            driven = min(driven, np.sqrt(2 * extent / (drop * np.sqrt(fastest))))
        return float(min(1 / (self.viscosity * fastest), driven))

    def fields(self) -> dict[str, Floats]:
        d, boundaries = self.mesh.dimension, self.boundaries
        return {
            "velocity": self.state[:, :d].copy(),
            "pressure": boundaries.density * self.state[:, self.pressure] + boundaries.datum,
        }

    def wind(self) -> Wind:
        """Zero in the solid's cells, even beside an interface that moves."""
        boundaries, nodal = self.boundaries, NodalWind(self.fields()["velocity"])
        if not boundaries.has_moving_interface:
            return nodal
        still = NodalWind(np.zeros_like(nodal.values))
        return Piecewise([still, nodal], boundaries.fluid.astype(np.int32), boundaries.whole, "flow.velocity")

    def _time(self) -> float:
        return 0.0 if self.steady else self.numbers["clock"]

    def rates(self) -> dict[str, Any]:
        meter, throughput = self.constraints.meter, self.constraints.throughput
        velocity = self.state[:, : self.mesh.dimension]
        found: dict[str, Any] = {"rates": meter.rates(meter.outflows(velocity)) | throughput.rates(velocity)}
        if throughput.is_given:
            force = self._balance().force * throughput.direction
            found["driving_force"] = (force + 0.0).tolist()  # with no negative zeros
            found["pressure_drop"] = float(self.boundaries.density * force @ self.mesh.periods[0].shift)
        return found

    def warnings(self) -> list[str]:
        constraints, velocity = self.constraints, self.state[:, : self.mesh.dimension]
        return [
            *advice.on_inlets(constraints, velocity, self._time()),
            *advice.on_outlets(constraints, velocity, self.viscosity),
        ]

    def _balance(self) -> Evaluation:
        """The equations at the state, which after a time step is that of its end."""
        d, p = self.mesh.dimension, self.pressure
        state = np.ascontiguousarray(self.state[:, : p + 1])
        if self.steady and not self.constraints.enclosed:
            return self.steady.found
        force, stepped = self._force(self._time()), self.state.shape[1] > p + 1
        source = (np.zeros((len(state), d)) if force is None else force) - (
            self.state[:, p + 1 : p + 1 + d] if stepped else 0
        )
        return self.equations.evaluate(state, Forcing(0.0, source, self._time()))

    def _loads(self) -> Loads:
        state = np.ascontiguousarray(self.state[:, : self.pressure + 1])
        return Loads(self.constraints, self.viscosity, state, self._balance().reactions)

    def forces(self) -> dict[str, Floats]:
        return self._loads().forces()

    def friction_forces(self) -> dict[str, Floats]:
        return self._loads().friction_forces()

    def surface(self) -> tuple[Floats, Floats]:
        return self.boundaries.density * self.state[: self.mesh.owned, self.pressure], self._loads().shear()

    def destroy(self) -> None:
        while self.parts:
            self.parts.pop().destroy()
