"""A scalar whose equation is linear, once the fields that it uses are known."""

from functools import cached_property, partial
from typing import Any

from parsolve.case.schema import key_of
from parsolve.case.uses import scalars_used
from parsolve.core.errors import InputError
from parsolve.core.parallel import Stopwatch
from parsolve.discretize.protocol import count_unknowns
from parsolve.driver.equation import Equation, TimeStep
from parsolve.driver.problem import Problem
from parsolve.driver.stepper import Stepper
from parsolve.linear.singular import SingularError
from parsolve.linear.vectors import relative_residual


class ScalarEquation(Equation):
    """The equation of [transport], which is named u, or of one [scalar.NAME]."""

    is_stepping = True

    @staticmethod
    def declared(problem: Problem) -> dict[str, set[str]]:
        needs = {}
        for name, section in problem.case.scalars.items():
            used = scalars_used(section, key_of(name), problem.scope)
            needs[name] = set().union(*used.values(), ["flow"] * (section.velocity == "flow"))
        return needs

    @staticmethod
    def takes(problem: Problem, needs: dict[str, set[str]]) -> bool:
        return set(needs) <= set(problem.case.scalars) and not any(needs.values())

    def solve(self) -> None:
        problem, (name,) = self.problem, self.names
        clock, exact, progress = Stopwatch(problem.comm), problem.exact(name=name), problem.progress
        problem.show_wind(name, problem.wind_of(name))
        with problem.transport_system(clock, name) as system:
            solver = system.solver(progress, problem.gauge(system, problem.scalar_problem(name)))
            x, krylov = system.rhs.duplicate(), solver.krylov
            unknowns, which = count_unknowns(system), f" of {name}" * bool(problem.case.scalar)
            progress.phase(f"solving for {unknowns:,} unknowns{which} with {krylov.ksp.getType()} and {krylov.name}")
            try:
                solve = partial(problem.guesses.solve, name, solver) if problem.guesses else solver.solve
                solution = solve(system.rhs, x)
                solution.warn(progress, "the solution" + which)
                field = system.field(x)
                report = {"unknowns": unknowns, **solution.report()}
                report["residual"] = relative_residual(system.matrix, system.rhs, x)
            except SingularError as error:
                complaint = f"the problem{which} has no unique solution: {error}"
                advice = "add diffusion, or give a value where the flow enters"
                raise InputError(f"{problem.scope.origin}{complaint}; {advice}") from None
            finally:
                solver.destroy()
                x.destroy()
            report |= problem.readings(name, system, field)
        problem.keep_scalar(name, field, report | {"seconds": clock.seconds | report["seconds"]}, exact)

    @cached_property
    def steppers(self) -> list[Stepper]:
        """One for each of its scalars, in a run in time."""
        return [Stepper(self.problem, name) for name in self.names]

    def open(self) -> None:
        self.is_foreseen = any(stepper.timeline.wind for stepper in self.steppers)
        for stepper in self.steppers:
            stepper.open(self.checkpoints)

    def crossing_time(self, time: float) -> float:
        return min(stepper.crossing_time(time) for stepper in self.steppers)

    def start(self, first: TimeStep) -> None:
        self.problem.progress.phase(f"assembling on {self.problem.sections['mesh']['cells']:,} cells")
        for stepper in self.steppers:
            stepper.start(first, self.checkpoints)

    def describe(self) -> str:
        return super().describe() if self.problem.case.scalar else self.steppers[0].describe()

    def advance(self, step: TimeStep) -> bool:
        return self.steppers[0].advance(step)

    def settle(self, *, taken: bool, is_late: bool) -> None:
        for stepper in self.steppers:
            stepper.settle(taken=taken)
            if taken and is_late:
                stepper.measure()

    def history(self) -> dict[str, Any]:
        row: dict[str, Any] = {}
        for stepper in self.steppers if self.problem.case.output.probes else ():
            values = stepper.field().probe(self.problem.probes)
            row |= {f"{stepper.name}_{k}": value for k, value in enumerate(values, start=1)}
        return row

    def publish(self, time: float) -> None:
        for stepper in self.steppers:
            self.problem.fields[stepper.name] = stepper.field()
            self.problem.show_wind(stepper.name, stepper.wind(time))

    def finish(self, time: float) -> None:
        for stepper in self.steppers:
            exact = self.problem.exact(time, stepper.name)
            self.problem.keep_scalar(stepper.name, stepper.field(), stepper.report(), exact)

    def destroy(self) -> None:
        for stepper in self.steppers:
            stepper.destroy()


EQUATION = ScalarEquation
