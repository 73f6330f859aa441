"""The flow of a case: its iteration, its fields and its section of the report."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from mpi4py import MPI

from parsolve.core.arrays import Floats
from parsolve.core.errors import InputError
from parsolve.core.progress import Progress
from parsolve.fem.coefficients import Wind
from parsolve.fem.probes import Probes
from parsolve.flow.boundaries import FlowBoundaries
from parsolve.flow.measures import Measures
from parsolve.flow.model import NOT_FINITE, DivergenceError, create_model
from parsolve.flow.potential import PotentialFlow, pressure
from parsolve.mesh.sets import FacetSets

MAX_SPEED = 1e50  # above it the fluxes of momentum and energy may not be finite


class Surface(NamedTuple):
    solids: FacetSets  # the facets of each
    columns: dict[str, Floats]  # a value for each owned node
    axis: int  # to plot them against


def _surface(measures: Measures, fields: dict[str, Floats], excess: Floats, shear: Floats | None) -> Surface:
    boundaries, scale = measures.boundaries, measures.dynamic_pressure
    columns = {name: values[: len(excess)] for name, values in fields.items() if values.ndim == 1}
    columns["cp"] = excess / scale
    if shear is not None:
        columns["cf"] = shear @ measures.heading / scale
        columns |= {f"cf_{axis}": values / scale for axis, values in zip("xyz", shear.T, strict=False)}
    axis = 0 if np.array_equal(measures.heading, boundaries.stream) else int(abs(measures.heading).argmax())
    return Surface(boundaries.solids(), columns, axis)


class FlowRun:
    """A flow model, and how it has fared so far. Everything is collective."""

    def __init__(self, boundaries: FlowBoundaries, progress: Progress) -> None:
        boundaries.require_complete()
        self.boundaries, self.progress, self.measures = boundaries, progress, Measures(boundaries)
        self.model = create_model(boundaries, progress)
        self.iterations, self.residual, self.time = 0, 1.0, 0.0
        self.history: list[float] = []
        self.failure: str | None = None
        speed = boundaries.mesh.comm.allreduce(
            float(abs(self.model.wind().at_nodes(boundaries.mesh)).max(initial=0)), MPI.MAX
        )
        if speed > MAX_SPEED:
            self.destroy()
            raise InputError(
                f"{boundaries.scope.origin}the flow starts at a speed of {speed:g}; the limit is {MAX_SPEED:g}"
            )

    def solve(self, after_step: Callable[[], bool] = lambda: False) -> None:
        """Iterate to the steady state. The run stops early if `after_step` returns true."""
        model, section = self.model, self.boundaries.section
        tolerance, limit = section.tolerance or model.tolerance, section.max_iterations or model.max_iterations
        self.progress.phase(f"solving the {section.model.replace('euler', 'Euler')} flow")
        self.residual = model.residual()
        self.history[self.iterations :] = [self.residual]
        while not self.residual <= tolerance:
            if not math.isfinite(self.residual):
                self.failure = NOT_FINITE
                return
            if self.iterations >= limit:
                self.failure = "the iteration limit was reached; raise flow.max_iterations"
                return
            try:
                model.iterate()
            except DivergenceError as error:
                self.failure = f"it diverged in step {self.iterations + 1}: {error}"
                return
            self.iterations, self.residual = self.iterations + 1, model.residual()
            self.history.append(self.residual)
            self.progress.nonlinear_step(self.iterations, self.residual, model.work.linear_iterations)
            if after_step() and self.residual > tolerance:
                self.failure = "it was stopped"
                return

    def advance(self, time: float, step: float, theta: float) -> bool:
        """One time step. False if the flow diverged, and then it stays at `time`."""
        try:
            iterations, self.residual = self.model.advance(time, step, theta)
        except DivergenceError as error:
            self.failure = f"it diverged after t = {time:g}: {error}"
            return False
        self.iterations, self.time = self.iterations + iterations, time + step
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
        return _surface(self.measures, self.fields(), *self.model.surface())

    def report(self, probes: Probes) -> dict[str, Any]:
        work = self.model.work
        return {
            "model": self.boundaries.section.model,
            "converged": self.failure is None,
            "iterations": self.iterations,
            "linear_iterations": work.linear_iterations,
            "residual": self.residual,
            "history": self.history,
            "preconditioner": work.preconditioner,
            **self.measures.report(self.fields(), self.model.forces(), probes, self.time),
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
        return {"velocity": self._wind.nodal, "pressure": pressure(self._wind.nodal.T)}

    def wind(self) -> Wind:
        return self._wind

    def surface(self) -> Surface:
        fields = self.fields()
        return _surface(self.measures, fields, fields["pressure"][: self.flow.mesh.owned], None)

    def report(self, probes: Probes) -> dict[str, Any]:
        return self._report | self.measures.report(self.fields(), self._report["forces"], probes)

    def destroy(self) -> None:
        pass
