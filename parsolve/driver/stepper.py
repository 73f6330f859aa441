"""A scalar from one time to the next, by the theta scheme."""

from collections import Counter
from dataclasses import asdict, replace
from functools import cache
from typing import Any

from msgspec import structs
from petsc4py import PETSc

from parsolve.case.expression import Scalars, Scope
from parsolve.case.schema import key_of
from parsolve.core.arrays import Floats
from parsolve.core.halo import Halo
from parsolve.core.parallel import Stopwatch, agreed, ownership
from parsolve.discretize.inputs import coefficient_of, given_wind
from parsolve.discretize.methods import build
from parsolve.discretize.protocol import Evolving, TransportProblem, count_unknowns
from parsolve.discretize.stages import StageScope, Timeline, crossing_time
from parsolve.driver.checkpoints import Checkpoints
from parsolve.driver.equation import TimeStep
from parsolve.driver.problem import Problem
from parsolve.driver.readings import StepReadings
from parsolve.fem.coefficients import Wind, sample_nodes
from parsolve.fem.fields import Field, NodalField
from parsolve.linear.accuracy import StepErrors
from parsolve.linear.solution import Solution, Solver
from parsolve.linear.vectors import relative_residual
from parsolve.nonlinear.theta import Stage
from parsolve.output.checkpoint import Part
from parsolve.pc.hints import attach_lazily


class Stepper:
    """Holds the state at `time`. A system and its solver are kept while the matrix stands. All is collective."""

    system: Evolving
    posed: TransportProblem  # what the system was last built or reloaded from
    system_wind: Wind | None
    state: Floats
    x: PETSc.Vec

    def __init__(self, problem: Problem, name: str) -> None:
        assert problem.case.time
        self.problem, self.name, self.key = problem, name, key_of(name)
        self.section, self.theta = problem.case.scalars[name], problem.case.time.theta
        self.timeline, self.clock = Timeline(self.section, problem.scope, name), Stopwatch(problem.comm)
        self.timeline.wind |= {key: "t" for key in problem.mesh.frames if key.startswith(f"{self.key}.")}
        self.is_used = name in problem.used  # and so kept in the problem's table
        self.time, self.residual, self.failure = 0.0, 0.0, ""
        self.counts = {"iterations": 0, "inner_iterations": 0, "setups": 0}
        self.errors = StepErrors()
        self._seconds: Counter[str] = Counter(setup=0, solve=0)
        self._fallbacks: list[dict[str, Any]] = []
        self._solver: Solver | None = None
        self._matrix: Any = None  # what the system's matrix was made from
        self._data: Any = None
        self._preconditioner = ""  # of the last step
        self._fresh = True  # whether the solver has yet to be set up
        self._stage: tuple[float, float] | None = None  # the last step's ends, until its fluxes are measured
        self.readings = StepReadings(problem, name)
        self._past: Floats | None = None  # the state that the last step started from
        self._reached: tuple[Floats, float] | None = None  # the state and the time after a step that is not yet taken
        self._standing = cache(lambda: crossing_time(problem.mesh, problem.wind_of(name)))

    def wind(self, time: float) -> Wind | None:
        return self._wind(self.problem.scope.at(time)) if self.timeline.wind else self.problem.wind_of(self.name)

    def _wind(self, scope: Scope) -> Wind | None:
        problem, name = self.problem, self.name
        return given_wind(problem.case, scope, problem.mesh, name) if self.timeline.wind else problem.wind_of(name)

    def crossing_time(self, time: float) -> float:
        """A flow that steps in time gives its own."""
        if self.timeline.wind:
            return crossing_time(self.problem.mesh, self.wind(time))
        return (
            float("inf")
            if self.section.velocity == "flow" and "flow" not in self.problem.sections
            else self._standing()
        )

    def open(self, checkpoints: Checkpoints) -> None:
        """Put the first values in the table, so that any equation that uses them can be built."""
        problem, mesh = self.problem, self.problem.mesh
        if not self.is_used:
            return
        if checkpoints.numbers(self.key):
            values = checkpoints.rows(self.key)(checkpoints.labels.own_nodes)[:, 0]
        else:
            with agreed(problem.comm):
                values = sample_nodes(coefficient_of(problem.scalar_problem(self.name), "initial"), mesh)[: mesh.owned]
        halo = Halo(mesh.comm, ownership(mesh.comm, mesh.owned), mesh.ghosts)
        problem.scalars[self.name] = halo.extend(values)
        halo.destroy()

    def start(self, first: TimeStep, checkpoints: Checkpoints) -> None:
        """From the checkpoint, or else the initial condition. `first` is the step that is expected."""
        problem, time, step = self.problem, first.stage.start, first.stage
        self.time = time
        self._prepare(first)
        checkpoints.parts[self.key] = lambda: self.snapshot(checkpoints)
        if numbers := checkpoints.numbers(self.key):
            self.state = self.system.restore(checkpoints.rows(self.key), checkpoints.labels)
            self.counts, self.residual = numbers["counts"], numbers["residual"]
            self.readings.restore(numbers)
            self.errors = StepErrors(**numbers.get("errors", {}))
        else:
            with agreed(problem.comm):
                initial = coefficient_of(problem.scalar_problem(self.name), "initial")
            self.state = self.system.approximate(initial)
        if any(key.endswith(".value") for key in self.timeline.data):
            self.system.reload(self._stage_problem(problem.scope.at(time), self.system_wind, step, source=0.0))
            self._data = None
        if not (numbers and self.timeline.coupled):  # a value that follows a scalar is met at the stages
            self.system.impose(self.state)
        self._offer(self.state)

    def _offer(self, state: Floats) -> None:
        """Put a state in the table, if an expression uses it."""
        if self.is_used:
            field = self.system.state_field(state)
            assert isinstance(field, NodalField)
            self.problem.scalars[self.name] = field.values

    def advance(self, step: TimeStep, solved: Solution | None = None) -> bool:
        """Solve for the stage, and put it in the table. The state stays as it is until `settle`.

        If the stage has been `solved` with other equations, its values are in the table already.
        """
        self._prepare(step)
        middle, solution = self._solve(solved)
        self._stage, report = (self.time, step.end), solution.report()
        self._seconds.update(report["seconds"])
        self._fallbacks += report.get("fallback", []) if len(self._fallbacks) < 10 else []
        for name, count in ({"setups": self._fresh + len(solution.attempts) - 1} | report).items():
            if name in self.counts or name == "nonlinear_iterations":
                self.counts[name] = self.counts.get(name, 0) + count
        self._fresh, self._preconditioner = False, report["preconditioner"]
        if solution.accuracy:
            self.errors.add(replace(solution.accuracy, error=solution.accuracy.error / self.theta))
        if not solution.converged:
            self.failure = f"{report['failure']}, in the step from t = {self.time:g}"
            return False
        self._offer(middle)
        self._reached = step.stage.beyond(self.state, middle), step.end
        return True

    def settle(self, *, taken: bool) -> None:
        """Move to the end of the step if it is `taken`."""
        if self._reached and taken:
            self.state, self.time = self._reached
        elif self._reached:
            self._stage = None
        self._reached = None
        self._offer(self.state)

    def _solve(self, solved: Solution | None) -> tuple[Floats, Solution]:
        """The state at the stage of the step that `system` has been prepared for."""
        assert self._solver
        with self.clock("assemble"):
            self.system.begin(self.state, self.x)
        self._past = self.state
        if solved:
            self.x.array[:] = self.problem.scalars[self.name][: self.problem.mesh.owned]
        solution = solved or self._solver.improve(self.system.rhs, self.x)
        return self.system.state(self.x), solution

    def _stage_problem(self, scope: Scope, wind: Wind | None, stage: Stage, **changes: Any) -> TransportProblem:
        section = structs.replace(self.section, **changes)
        return self.problem.scalar_problem(self.name, section=section, scope=scope, wind=wind, inertia=stage.inertia)

    def _stage_scope(self, step: TimeStep, values: Scalars) -> tuple[Scope, Wind | None]:
        """The names at the stage, with other `values` of some scalars. And the wind, if an unsteady flow gives it."""
        timeline, scope, stage = self.timeline, self.problem.scope, step.stage
        flow = step.wind if self.section.velocity == "flow" else None
        if timeline.coupled or values:  # a copy, since the system is measured after the table has moved on
            scope = scope.at(0.0, {**scope.table, **values})
        if timeline.wind or timeline.matrix or timeline.data:
            stands = not (timeline.wind or timeline.matrix or flow)
            scope = StageScope(scope, stage.start, step.end, stage.theta, stands=stands)
        return scope, flow

    def posed_at(self, step: TimeStep, values: Scalars) -> TransportProblem:
        """The equation of a step's stage, if some scalars have these values there."""
        scope, flow = self._stage_scope(step, values)
        return self._stage_problem(scope, flow or self._wind(scope), step.stage)

    def _prepare(self, step: TimeStep) -> None:
        """Build anew what differs from the step before."""
        timeline, stage, (scope, flow) = self.timeline, step.stage, self._stage_scope(step, {})
        matrix = stage.length, flow, timeline.marks(timeline.wind | timeline.matrix, scope)
        data = timeline.marks(timeline.data, scope)
        if matrix != self._matrix:
            self.destroy()
            self.system_wind = flow or self._wind(scope)
            self.posed = problem = self._stage_problem(scope, self.system_wind, stage)
            with self.clock("assemble"):
                self.system = system = build(problem)
            self.x, self._matrix, self._fresh = system.rhs.duplicate(), matrix, True
            attach_lazily(system.matrix, cache(system.hints))
            self._solver = system.solver(self.problem.progress, self.problem.gauge(system, problem))
        elif data != self._data:
            self.posed = self._stage_problem(scope, self.system_wind, stage)
            with self.clock("assemble"):
                self.system.reload(self.posed)
        self._data = data

    def field(self) -> Field:
        return self.system.state_field(self.state)

    def measure(self) -> None:
        """Keep the residual and the readings of the last step. The report needs that done for the last two."""
        if self._stage:
            self.residual = relative_residual(self.system.matrix, self.system.rhs, self.x)
            rate = self.posed.inertia * (self.system.state(self.x) - self._past)
            fields = self.system.state_field(rate), self.system.field(self.x)
            self.readings.measure(self._stage, self.posed, self.system, *fields)
            self._stage = None

    def snapshot(self, checkpoints: Checkpoints) -> Part:
        if not self.failure:
            self.measure()
        numbers = {"counts": self.counts, "residual": self.residual, **self.readings.numbers()}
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
            "preconditioner": self._preconditioner or self._solver.krylov.name,
            **self.readings.final(self.posed, self.system, self.field(), has_failed=bool(self.failure)),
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
