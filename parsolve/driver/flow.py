"""The flow of a case: its iteration, its fields and its section of the report."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from mpi4py import MPI
from msgspec import structs

from parsolve.core.arrays import Floats
from parsolve.core.errors import InputError
from parsolve.core.progress import Progress
from parsolve.fem.coefficients import Wind
from parsolve.fem.probes import Probes
from parsolve.flow.boundaries import FlowBoundaries
from parsolve.flow.convergence import Convergence, goal_of, have_settled
from parsolve.flow.measures import Measures
from parsolve.flow.model import NOT_FINITE, PREFIX, DivergenceError, FlowModel, create_model
from parsolve.flow.potential import PotentialFlow
from parsolve.flow.turbulence.resolution import WallResolution
from parsolve.mesh.mesh import Mesh
from parsolve.mesh.sets import FacetSets
from parsolve.nonlinear.controls import Controls

MAX_SPEED = 1e50  # above it the fluxes of momentum and energy may not be finite
ROUNDED = "rounding may allow no better, as when the pressure is far larger than the part of it that drives the flow"
NOT_RESOLVED = "its residual is small, but its error is about {error:.0e} of a field's range: {failure}"


class Surface(NamedTuple):
    solids: FacetSets  # the facets of each
    columns: dict[str, Floats]  # a value for each owned node
    axis: int  # to plot them against
    mesh: Mesh  # the fluid's, whose facets those are
    is_duct: bool  # so that a pressure and a stress say more than their coefficients


def _surface(measures: Measures, fields: dict[str, Floats], excess: Floats, shear: Floats | None) -> Surface:
    boundaries, scale = measures.boundaries, measures.dynamic_pressure
    columns = {name: values[: len(excess)] for name, values in fields.items() if values.ndim == 1}
    columns["cp"] = excess / scale
    if shear is not None:
        columns["cf"] = shear @ measures.heading / scale
        columns |= {f"cf_{axis}": values / scale for axis, values in zip("xyz", shear.T, strict=False)}
        columns["shear"] = np.linalg.norm(shear, axis=1)
        columns |= {f"shear_{axis}": values for axis, values in zip("xyz", shear.T, strict=False)}
    axis = 0 if np.array_equal(measures.heading, boundaries.stream) else int(abs(measures.heading).argmax())
    is_duct = shear is not None and all(entry.type != "farfield" for entry in boundaries.entries.values())
    return Surface(boundaries.solids(), columns, axis, boundaries.mesh, is_duct)


class FlowRun:
    """A flow model, and how it has fared so far. Everything is collective."""

    def __init__(
        self,
        boundaries: FlowBoundaries,
        progress: Progress,
        create: Callable[[FlowBoundaries, Progress], FlowModel] = create_model,
        prefix: str = PREFIX,
    ) -> None:
        """The SNES options with that prefix override the section's tolerance and limit."""
        boundaries.require_complete()
        self.controls = controls = Controls(boundaries.mesh.comm, prefix)
        section = boundaries.section
        tolerance = controls.rtol if controls.rtol > 0 else section.tolerance
        limit = controls.limit(section.max_iterations or 0) or section.max_iterations
        boundaries.section = structs.replace(section, tolerance=tolerance, max_iterations=limit)
        self.boundaries, self.progress, self.measures = boundaries, progress, Measures(boundaries)
        self.model = create(boundaries, progress)
        self.iterations, self.residual, self.time = 0, 1.0, 0.0
        self.history: list[float] = []
        self.failure: str | None = None
        self.error: float | None = None  # estimated
        self.settled = False  # whether it stopped on its forces
        self.coefficients: list[Floats] = []  # [solid, drag or lift], after each step of this run
        speed = boundaries.mesh.comm.allreduce(float(abs(self.model.fields()["velocity"]).max(initial=0)), MPI.MAX)
        if speed > MAX_SPEED:
            self.destroy()
            raise InputError(
                f"{boundaries.scope.origin}the flow starts at a speed of {speed:g}; the limit is {MAX_SPEED:g}"
            )

    def solve(self, after_step: Callable[[], bool] = lambda: False) -> None:
        """Iterate to the steady state. The run stops early if `after_step` returns true."""
        self._iterate(after_step)
        self.controls.conclude(self.iterations, self.failure)

    def _iterate(self, after_step: Callable[[], bool]) -> None:
        model, section = self.model, self.boundaries.section
        tolerance, limit = section.tolerance or model.tolerance, section.max_iterations or model.max_iterations
        self.progress.phase(f"solving the {section.model.replace('euler', 'Euler')} flow")
        self.residual = model.residual()
        self.history[self.iterations :] = [self.residual]
        self.controls.monitor(self.iterations, self.residual)
        test, stopped = Convergence(tolerance, model.patience, model.error_estimate), False
        while not test.is_reached(self.residual):
            if self._has_settled():
                return
            if stopped or not math.isfinite(self.residual):
                self.failure = "it was stopped" if stopped else NOT_FINITE
                return
            if failure := ROUNDED if test.is_hopeless else self._step(test.target, limit):
                if test.is_usable():
                    break
                self.failure, self.error = failure, test.error
                if test.error is not None:
                    self.failure = NOT_RESOLVED.format(error=test.error, failure=failure)
                return
            stopped = after_step()
        self.error = test.error
        if self.error and self.error > test.goal:
            self.progress.warn(f"the flow's error stays near {self.error:.0e} of a field's range; {ROUNDED}")

    def _step(self, target: float, limit: int) -> str | None:
        """One nonlinear step, or why there is none."""
        model = self.model
        if self.iterations >= limit:
            return f"the iteration limit was reached; raise flow.max_iterations; {model.worst()}"
        try:
            model.iterate(target)
        except DivergenceError as error:
            return f"it diverged in step {self.iterations + 1}: {error}"
        self.iterations, self.residual = self.iterations + 1, model.residual()
        self.history.append(self.residual)
        self.controls.monitor(self.iterations, self.residual)
        self._follow_forces()
        self.progress.nonlinear_step(self.iterations, self.residual, model.work.linear_iterations)
        return None

    def _follow_forces(self) -> None:
        """The progress shows those on the first wall, or else on the first slip boundary."""
        if not (solids := self.boundaries.solids()):
            return
        found = {name: self.measures.coefficients(force) for name, force in self.model.forces().items()}
        self.coefficients.append(np.array([list(pair.values()) for pair in found.values()]))
        self.progress.forces(**found[min(solids, key=lambda name: self.boundaries.entries[name].type != "wall")])

    def _has_settled(self) -> bool:
        """Forces can keep still for a step while a shock has yet to move, so the fields' error must be as small."""
        tolerance = self.boundaries.section.force_tolerance
        if not (tolerance and self.coefficients and have_settled(self.coefficients, self.history, tolerance)):
            return False
        error = self.model.error_estimate()
        if error <= tolerance:
            self.settled, self.error = True, error
        return self.settled

    def advance(self, time: float, step: float, theta: float) -> bool:
        """One time step. False if the flow diverged, and then it stays at `time`."""
        try:
            iterations, self.residual = self.model.advance(time, step, theta)
        except DivergenceError as error:
            self.failure = f"it diverged after t = {time:g}: {error}"
            return False
        self.iterations, self.time = self.iterations + iterations, time + step
        section, known, self.error = self.boundaries.section, self.error or 0.0, self.model.step_error
        if self.error > goal_of(section.tolerance or self.model.tolerance) >= known:
            self.progress.warn(
                f"after t = {time:g} a step's error is near {self.error:.0e} of a field's range; {ROUNDED}"
            )
        if section.force_tolerance:
            self.progress.warn("flow.force_tolerance was not used, since the flow steps in time")
        return True

    def crossing_time(self, time: float) -> float:
        return self.model.crossing_time(time)

    def snapshot(self) -> tuple[Floats, dict[str, Any]]:
        """What a checkpoint holds: a row for each owned node, and numbers that every rank shares."""
        counts = {"iterations": self.iterations, "linear_iterations": self.model.work.linear_iterations}
        return self.model.state[: self.boundaries.mesh.owned], self.model.memory | counts | {
            "time": self.time,
            "history": list(self.history),
        }

    def restore(self, state: Floats, numbers: dict[str, Any]) -> None:
        memory = dict(numbers)
        self.iterations, self.time = int(memory.pop("iterations")), memory.pop("time")
        self.history = list(memory.pop("history"))
        self.model.work.linear_iterations = int(memory.pop("linear_iterations"))
        self.model.restore(state, memory)

    def fields(self) -> dict[str, Floats]:
        return self.model.fields()

    def wind(self) -> Wind:
        return self.model.wind()

    def surface(self) -> Surface:
        surface = _surface(self.measures, self.fields(), *self.model.surface())
        if resolution := self._resolution():
            surface.columns["y_plus"] = resolution.at_nodes()
        return surface

    def _resolution(self) -> WallResolution | None:
        """Of a turbulent flow."""
        shear = self.model.surface()[1] if self.boundaries.section.turbulence else None
        return None if shear is None else WallResolution(self.boundaries, self.fields()["velocity"], shear)

    def report(self, probes: Probes) -> dict[str, Any]:
        work, forces = self.model.work, self.model.forces()
        y_plus, coarse = resolution.judge() if (resolution := self._resolution()) else ({}, [])
        for text in (*self.model.warnings(), *coarse) if self.failure is None else coarse:
            self.progress.warn(text)
        return {
            "model": self.boundaries.section.model,
            "converged": self.failure is None,
            "iterations": self.iterations,
            "linear_iterations": work.linear_iterations,
            "residual": self.residual,
            **({} if self.error is None else {"error_estimate": self.error}),
            **({"settled": True} if self.settled else {}),
            "history": self.history,
            "preconditioner": work.preconditioner,
            **self.measures.report(self.fields(), forces, probes, self.time),
            **self.measures.parts(forces, self.model.friction_forces()),
            **({"y_plus": y_plus} if y_plus else {}),
            **self.model.rates(),
            "seconds": work.seconds,
            **({"failure": self.failure} if self.failure else {}),
        }

    def destroy(self) -> None:
        self.model.destroy()


class PotentialRun:
    """As a FlowRun, for the flow that one linear solve gives. It is steady, and needs no checkpoint."""

    def __init__(self, boundaries: FlowBoundaries, progress: Progress) -> None:
        self.flow, self.progress, self.measures = PotentialFlow(boundaries), progress, Measures(boundaries)

    def solve(self, after_step: Callable[[], bool] = lambda: False) -> None:
        self.progress.phase("solving the potential flow")
        self._wind, self._report = self.flow.solve(self.progress)

    def fields(self) -> dict[str, Floats]:
        return {"velocity": self._wind.nodal, "pressure": self.flow.pressure(self._wind.nodal.T)}

    def wind(self) -> Wind:
        return self._wind

    def surface(self) -> Surface:
        fields = self.fields()
        return _surface(self.measures, fields, fields["pressure"][: self.flow.mesh.owned], None)

    def report(self, probes: Probes) -> dict[str, Any]:
        forces = self._report["forces"]
        return self._report | self.measures.report(self.fields(), forces, probes) | self.measures.parts(forces, {})

    def destroy(self) -> None:
        pass
