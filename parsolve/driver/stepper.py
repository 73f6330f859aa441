"""Transport from one time to the next, by the theta scheme."""

from collections import Counter
from dataclasses import asdict, replace
from functools import cache
from typing import Any

from msgspec import structs
from petsc4py import PETSc

from parsolve.case.expression import Scope
from parsolve.core.arrays import Floats
from parsolve.core.parallel import Stopwatch, agreed
from parsolve.discretize.inputs import coefficient_of, given_wind
from parsolve.discretize.methods import build
from parsolve.discretize.protocol import Evolving, TransportProblem, count_unknowns
from parsolve.discretize.stages import StageScope, Timeline, crossing_time, trees
from parsolve.driver.checkpoints import Checkpoints
from parsolve.driver.problem import Problem
from parsolve.fem.coefficients import Wind
from parsolve.fem.fields import Field
from parsolve.linear.accuracy import StepErrors
from parsolve.linear.solution import Solution, Solver
from parsolve.linear.vectors import relative_residual
from parsolve.output.checkpoint import Part
from parsolve.pc.hints import attach_lazily


class Stepper:
    """Holds the state at `time`. A system and its solver are kept while the matrix stands. All is collective."""

    system: Evolving
    system_wind: Wind | None
    state: Floats
    x: PETSc.Vec

    def __init__(self, problem: Problem, theta: float) -> None:
        assert problem.case.transport
        self.problem, self.section, self.theta = problem, problem.case.transport, theta
        self.timeline, self.clock = Timeline(self.section, problem.scope), Stopwatch(problem.comm)
        self.time, self.residual, self.failure = 0.0, 0.0, ""
        self.counts = {"iterations": 0, "inner_iterations": 0, "setups": 0}
        self.errors = StepErrors()
        self._seconds: Counter[str] = Counter(setup=0, solve=0)
        self._fallbacks: list[dict[str, Any]] = []
        self._solver: Solver | None = None
        self._matrix: Any = None  # what the system's matrix was made from
        self._data: Any = None
        self._fresh = True  # whether the solver has yet to be set up
        self._stage: tuple[float, float] | None = None  # the last step's ends, until its fluxes are measured
        self._fluxes: list[Any] = []  # of the last steps measured: their ends, and the fluxes

    def wind(self, time: float) -> Wind | None:
        problem = self.problem
        return given_wind(problem.case, problem.scope.at(time), problem.mesh) if self.timeline.wind else problem.wind

    def crossing_time(self, time: float) -> float:
        return crossing_time(self.problem.mesh, self.wind(time))

    def start(self, time: float, step: float, checkpoints: Checkpoints) -> None:
        """From the checkpoint, or else the initial condition. `step` is the one expected."""
        problem, self.time = self.problem, time
        self._prepare(time + step, step, None)
        if numbers := checkpoints.numbers("transport"):
            self.state = self.system.restore(checkpoints.rows("transport"), checkpoints.labels)
            self.counts, self._fluxes, self.residual = numbers["counts"], numbers["fluxes"], numbers["residual"]
            self.errors = StepErrors(**numbers.get("errors", {}))
        else:
            with agreed(problem.comm):
                initial = coefficient_of(self._stage_problem(problem.scope, None, step), "initial")
            self.state = self.system.approximate(initial)
        if any(key.endswith(".value") for key in self.timeline.data):
            self.system.reload(self._stage_problem(problem.scope.at(time), self.system_wind, step, source=0.0))
            self._data = None
        self.system.impose(self.state)

    def advance(self, end: float, step: float, flow: Wind | None = None) -> bool:
        """One step, in the wind of an unsteady `flow` if there is one. After a failure the state stays as it was."""
        self._prepare(end, step, flow)
        state, solution = self._solve()
        self._stage, report = (self.time, end), solution.report()
        self._seconds.update(report["seconds"])
        self._fallbacks += report.get("fallback", []) if len(self._fallbacks) < 10 else []
        for name, count in ({"setups": self._fresh + len(solution.attempts) - 1} | report).items():
            if name in self.counts or name == "nonlinear_iterations":
                self.counts[name] = self.counts.get(name, 0) + count
        self._fresh = False
        if solution.accuracy:
            self.errors.add(replace(solution.accuracy, error=solution.accuracy.error / self.theta))
        if not solution.converged:
            self.failure = f"{report['failure']}, in the step from t = {self.time:g}"
            return False
        self.state, self.time = state, end
        return True

    def _solve(self) -> tuple[Floats, Solution]:
        """The state at the end of the step that `system` has been prepared for."""
        assert self._solver
        with self.clock("assemble"):
            self.system.begin(self.state, self.x)
        solution = self._solver.improve(self.system.rhs, self.x)
        middle = self.system.state(self.x)
        return middle if self.theta == 1 else self.state + (middle - self.state) / self.theta, solution

    def _stage_problem(self, scope: Scope, wind: Wind | None, step: float, **changes: Any) -> TransportProblem:
        problem, section = self.problem, structs.replace(self.section, **changes)
        inertia = 1 / (self.theta * step)
        return TransportProblem(problem.case, section, scope, problem.mesh, wind, problem.coarser, inertia)

    def _prepare(self, end: float, step: float, flow: Wind | None) -> None:
        """Build anew what differs from the step before."""
        timeline, scope = self.timeline, self.problem.scope
        if timeline.wind or timeline.matrix or timeline.data:
            stands = not (timeline.wind or timeline.matrix or flow)
            scope = StageScope(scope, self.time, end, self.theta, stands=stands)
        matrix, data = (step, flow, trees(timeline.wind | timeline.matrix, scope)), trees(timeline.data, scope)
        if matrix != self._matrix:
            self.destroy()
            self.system_wind = flow or self.wind(scope.time)
            stage = self._stage_problem(scope, self.system_wind, step)
            with self.clock("assemble"):
                self.system = system = build(stage)
            self.x, self._matrix, self._fresh = system.rhs.duplicate(), matrix, True
            attach_lazily(system.matrix, cache(system.hints))
            self._solver = system.solver(self.problem.progress, self.problem.gauge(system, stage))
        elif data != self._data:
            with self.clock("assemble"):
                self.system.reload(self._stage_problem(scope, self.system_wind, step))
        self._data = data

    def field(self) -> Field:
        return self.system.state_field(self.state)

    def measure(self) -> None:
        """Keep the residual and the fluxes of the last step. The report needs that done for the last two."""
        if self._stage:
            self.residual = relative_residual(self.system.matrix, self.system.rhs, self.x)
            self._fluxes = [*self._fluxes[-1:], [*self._stage, self.system.fluxes(self.system.field(self.x))]]
            self._stage = None

    def _final_fluxes(self) -> dict[str, float]:
        """A step's fluxes belong to the share theta of it, so those of two steps are continued to the end."""
        if not self._fluxes:
            return {}
        (first, joint, old), (start, end, new) = self._fluxes[0], self._fluxes[-1]
        if joint != start or self.failure:
            return new
        reach = (1 - self.theta) * (end - start)
        reach /= (1 - self.theta) * (joint - first) + self.theta * (end - start)
        return {name: flux + reach * (flux - old.get(name, flux)) for name, flux in new.items()}

    def snapshot(self, checkpoints: Checkpoints) -> Part:
        if not self.failure:
            self.measure()
        numbers = {"counts": self.counts, "fluxes": self._fluxes, "residual": self.residual}
        numbers["errors"] = asdict(self.errors)
        return Part(numbers, *self.system.save(self.state, checkpoints.labels))

    def describe(self) -> str:
        assert self._solver
        krylov = self._solver.krylov
        return f"{count_unknowns(self.system):,} unknowns with {krylov.ksp.getType()} and {krylov.name}"

    def report(self) -> dict[str, Any]:
        """Counts are sums over the steps, the residual is the last step's, and the error the worst step's."""
        assert self._solver
        self.measure()
        accuracy = self.errors.overall()
        if not self.failure:
            accuracy.warn(self.problem.progress)
        return {
            "unknowns": count_unknowns(self.system),
            **self.counts,
            "residual": self.residual,
            "error_estimate": accuracy.relative_error,
            "preconditioner": self._solver.krylov.name,
            "fluxes": self._final_fluxes(),
            "seconds": self.clock.seconds | dict(self._seconds),
            **({"fallback": self._fallbacks} if self._fallbacks else {}),
            **({"failure": self.failure} if self.failure else {}),
        }

    def destroy(self) -> None:
        if self._solver:
            self._solver.destroy()
        if self._matrix:
            attach_lazily(self.system.matrix, None)
            self.x.destroy()
            self.system.destroy()
        self._solver = self._matrix = None
