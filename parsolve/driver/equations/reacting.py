"""Scalars that depend on themselves or on each other, solved together by Newton's method."""

from collections.abc import Sequence
from contextlib import ExitStack
from functools import cached_property

import numpy as np

from parsolve.case.expression import Scalars
from parsolve.case.schema import key_of
from parsolve.core.arrays import Floats
from parsolve.core.errors import InputError
from parsolve.core.halo import Halo
from parsolve.core.parallel import ownership
from parsolve.discretize.coupled.frozen import CoupledScalars
from parsolve.discretize.coupled.newton import NewtonSolution, ScalarNewton
from parsolve.discretize.coupled.start import first_guess
from parsolve.discretize.inputs import given_wind
from parsolve.discretize.protocol import TransportProblem, count_unknowns
from parsolve.driver.checkpoints import Checkpoints
from parsolve.driver.equation import TimeStep
from parsolve.driver.equations.scalar import ScalarEquation
from parsolve.driver.problem import Problem
from parsolve.fem.coefficients import Wind


class ReactingScalars(ScalarEquation):
    """Once Newton's method has found the values, each scalar is reported as if its equation were linear."""

    def __init__(self, problem: Problem, names: tuple[str, ...], checkpoints: Checkpoints) -> None:
        super().__init__(problem, names, checkpoints)
        self._stack = ExitStack()
        for name in (name for name in names if problem.case.scalars[name].bounded):
            reason = f"{name} is solved together with the flow, which {key_of(name)}.bounded = true cannot take"
            raise InputError(f"{problem.scope.origin}{reason}; remove it")

    @staticmethod
    def declared(problem: Problem) -> dict[str, set[str]]:
        return {}

    @staticmethod
    def takes(problem: Problem, needs: dict[str, set[str]]) -> bool:
        return set(needs) <= set(problem.case.scalars) and any(needs.values())

    @cached_property
    def newton(self) -> ScalarNewton:
        mesh = self.problem.mesh
        halo = Halo(mesh.comm, ownership(mesh.comm, mesh.owned), mesh.ghosts)
        self._stack.callback(halo.destroy)
        newton = ScalarNewton(mesh, halo, len(self.names), self.problem.progress)
        self._stack.callback(newton.destroy)
        return newton

    def steady_scalars(self) -> CoupledScalars:
        """The caller destroys them."""
        problem = self.problem

        def pose(name: str, values: Scalars, flow: Wind | None) -> TransportProblem:
            scope = problem.scope.at(0.0, {**problem.scalars, **values})
            carried = problem.case.scalars[name].velocity == "flow"
            wind = flow or problem.flow_wind if carried else given_wind(problem.case, scope, problem.mesh, name)
            return problem.scalar_problem(name, scope=scope, wind=wind)

        for name in self.names:
            problem.exact(name=name)  # a bad one is refused before the solve
        return CoupledScalars(self.names, pose)

    def stage_scalars(self, step: TimeStep) -> CoupledScalars:
        """The caller destroys them. The table must still hold the values before the step."""
        steppers = dict(zip(self.names, self.steppers, strict=True))

        def pose(name: str, values: Scalars, flow: Wind | None) -> TransportProblem:
            return steppers[name].posed_at(TimeStep(step.stage, step.end, flow or step.wind), values)

        return CoupledScalars(self.names, pose, self.values())

    def values(self) -> Floats:
        """Those in the table, [local node, scalar]."""
        return np.column_stack([self.problem.scalars[name] for name in self.names])

    def put(self, values: Floats) -> None:
        self.problem.scalars.update(zip(self.names, np.ascontiguousarray(values.T), strict=True))

    def guess(self) -> Floats | None:
        """The steady values of the run before, in a sweep."""
        guesses, shape = self.problem.guesses, (len(self.problem.mesh.points), len(self.names))
        return guesses.take(" ".join(self.names), shape) if guesses else None

    def solve(self) -> None:
        scalars = self.steady_scalars()
        self.problem.progress.phase(f"solving for {' and '.join(self.names)} by Newton's method")
        with self._stack:
            self._stack.callback(scalars.destroy)
            guess = self.guess()
            solutions = self.newton.solve(scalars, first_guess(scalars, self.newton.halo) if guess is None else guess)
        self.keep(self.newton.state.values, solutions)

    def keep(self, values: Floats, solutions: Sequence[NewtonSolution]) -> None:
        """Leave a steady solution and its report in the problem."""
        problem = self.problem
        self.put(values)
        if problem.guesses:
            problem.guesses.found[" ".join(self.names)] = values
        for name, solution in zip(self.names, solutions, strict=True):
            solution.warn(problem.progress, name)
            problem.show_wind(name, problem.wind_of(name))
            with problem.transport_system(name=name, is_frozen=True) as system:
                x = system.rhs.duplicate()
                x.array[:] = problem.scalars[name][: problem.mesh.owned]
                field = system.field(x)
                x.destroy()
                report = {"unknowns": count_unknowns(system), **solution.report()}
                report |= problem.readings(name, system, field)
            problem.keep_scalar(name, field, report, problem.exact(name=name))

    def describe(self) -> str:
        return ", ".join(self.names)

    def advance(self, step: TimeStep) -> bool:
        scalars = self.stage_scalars(step)
        try:
            solutions = self.newton.solve(scalars, self.values())
        finally:
            scalars.destroy()
        return self.adopt(step, self.newton.state.values, solutions)

    def adopt(self, step: TimeStep, values: Floats, solutions: Sequence[NewtonSolution]) -> bool:
        """Hand the values at a stage to the steppers. False if their solve failed."""
        self.put(values)
        taken = [stepper.advance(step, solved) for stepper, solved in zip(self.steppers, solutions, strict=True)]
        return all(taken)

    def finish(self, time: float) -> None:
        super().finish(time)
        for name in self.names:
            self.problem.reports[name]["solved_together"] = list(self.names)

    def destroy(self) -> None:
        super().destroy()
        self._stack.close()


EQUATION = ReactingScalars
