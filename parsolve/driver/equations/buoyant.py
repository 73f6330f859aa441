"""A flow and the scalars that drive it and that it carries, solved together."""

from contextlib import ExitStack, nullcontext
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from parsolve.case.schema import key_of
from parsolve.core.arrays import Floats
from parsolve.core.petsc import has_options
from parsolve.core.progress import Progress
from parsolve.discretize.bounded.bounds import Bounds
from parsolve.discretize.coupled.frozen import CoupledScalars
from parsolve.discretize.coupled.newton import NewtonSolution, ScalarNewton
from parsolve.discretize.coupled.start import first_guess
from parsolve.discretize.stages import StageWind
from parsolve.driver.checkpoints import Checkpoints
from parsolve.driver.equation import TimeStep
from parsolve.driver.equations.flow import FlowEquation
from parsolve.driver.equations.reacting import ReactingScalars
from parsolve.driver.flow import FlowRun
from parsolve.driver.problem import Problem
from parsolve.fem.coefficients import NodalWind
from parsolve.flow.boundaries import FlowBoundaries
from parsolve.flow.model import PREFIX
from parsolve.linear.accuracy import Accuracy
from parsolve.linear.krylov import Outcome
from parsolve.output.checkpoint import Part

if TYPE_CHECKING:
    from parsolve.flow.buoyant import BuoyantFlow

START_PREFIX = "start_"  # of the options for the solve that gives the scalars' first guess


class BuoyantEquations(FlowEquation):
    """The flow's iteration solves for the scalars too. `scalars` poses their equations, and reports them."""

    model: "BuoyantFlow"

    def __init__(self, problem: Problem, names: tuple[str, ...], checkpoints: Checkpoints) -> None:
        super().__init__(problem, names, checkpoints)
        self.scalars = ReactingScalars(problem, tuple(name for name in names if name != "flow"), checkpoints)

    @staticmethod
    def declared(problem: Problem) -> dict[str, set[str]]:
        return {}

    @staticmethod
    def takes(problem: Problem, needs: dict[str, set[str]]) -> bool:
        return len(needs) > 1 and set(needs) - set(problem.case.scalars) == {"flow"}

    def _start_flow(self) -> FlowRun:
        """The Newton iteration is the scalars' as much as the flow's, so it takes the options of either."""
        from parsolve.flow.buoyant import BuoyantFlow

        prefix = PREFIX if has_options(f"{PREFIX}snes_") else ""

        def create(boundaries: FlowBoundaries, progress: Progress) -> BuoyantFlow:
            self.model = BuoyantFlow(boundaries, progress, self.scalars.names)
            return self.model

        return FlowRun(self.problem.flow_boundaries(), self.problem.progress, create, prefix)

    def _carry(self, equations: CoupledScalars) -> None:
        from parsolve.flow.buoyant import Carried

        self.model.scalars = Carried(equations, self.scalars.values(), self.scalars.put)

    def solve(self) -> None:
        problem, checkpoints = self.problem, self.checkpoints
        with ExitStack() as stack:
            stack.callback((run := self._start_flow()).destroy)
            stack.callback((equations := self.scalars.steady_scalars()).destroy)
            self.scalars.put(self._first_values(equations))
            self._carry(equations)
            for name in self.scalars.names:
                checkpoints.parts[f"steady.{name}"] = partial(self._snapshot, name)
            with problem.guesses.around(run) if problem.guesses else nullcontext():
                if (guess := self.scalars.guess()) is not None:
                    self.scalars.put(guess)
                    self._carry(equations)
                checkpoints.solve_flow(run)
            problem.keep_flow(run)
            solutions = self._solutions(run, run.iterations, self.model.work.linear_iterations)
        self.scalars.keep(self.scalars.values(), solutions)

    def _snapshot(self, name: str) -> Part:
        values = self.problem.scalars[name][: self.problem.mesh.owned, None]
        return Part({"name": name}, self.checkpoints.labels.own_nodes, values)

    def _first_values(self, equations: CoupledScalars) -> Floats:
        """Those of the checkpoint, or of `initial`. Without either, the solution in the flow's first wind."""
        problem, checkpoints, names, halo = self.problem, self.checkpoints, self.scalars.names, self.model.halo
        for parts in ([f"steady.{name}" for name in names], [key_of(name) for name in names]):
            if all(map(checkpoints.numbers, parts)):
                return halo.extend(np.hstack([checkpoints.rows(part)(checkpoints.labels.own_nodes) for part in parts]))
        wind = NodalWind(self.model.first_velocity())
        guess = first_guess(equations, halo, wind)
        ranges = [Bounds.of(values).everywhere(problem.comm) for values in guess.T]
        is_flat = all(low == high for low, high in ranges)
        if not is_flat and any(problem.case.scalars[name].initial is not None for name in names):
            return guess
        newton = ScalarNewton(problem.mesh, halo, len(names), Progress(), START_PREFIX)
        try:
            return newton.state.values if newton.solve(equations, guess, wind)[0].converged else guess
        finally:
            newton.destroy()

    def _solutions(self, run: FlowRun, steps: int, iterations: int) -> list[NewtonSolution]:
        """The flow's solve, as each scalar's. Its time is in the flow's report."""
        last, more = self.model.last, {"nonlinear_iterations": steps, "solved_together": list(self.names)}
        outcome = Outcome(self.model.work.preconditioner, iterations, residual=run.residual, failure=run.failure)
        errors = np.ones_like(last.errors) if run.failure and run.error is None else last.errors
        return [NewtonSolution([outcome], Accuracy(error, 1.0), more) for error in errors.tolist()]

    def open(self) -> None:
        self.scalars.open()
        super().open()
        self.is_foreseen |= self.scalars.is_foreseen

    def crossing_time(self, time: float) -> float:
        return min(super().crossing_time(time), self.scalars.crossing_time(time))

    def start(self, first: TimeStep) -> None:
        self.scalars.start(first)

    def describe(self) -> str:
        return f"the flow with {self.scalars.describe()}"

    def advance(self, step: TimeStep) -> bool:
        steps, iterations = self.run.iterations, self.model.work.linear_iterations
        equations = self.scalars.stage_scalars(step)
        self._carry(equations)
        try:
            if not super().advance(step):
                return False
        finally:
            equations.destroy()
        last = self.model.last
        wind = NodalWind(last.state[:, : self.problem.mesh.dimension].copy())
        solutions = self._solutions(
            self.run, self.run.iterations - steps, self.model.work.linear_iterations - iterations
        )
        return self.scalars.adopt(
            TimeStep(step.stage, step.end, StageWind(wind, wind, 1.0)), last.scalar_state.values, solutions
        )

    def settle(self, *, taken: bool, is_late: bool) -> None:
        super().settle(taken=taken, is_late=is_late)
        self.scalars.settle(taken=taken, is_late=is_late)

    def history(self) -> dict[str, Any]:
        return self.scalars.history() | super().history()

    def publish(self, time: float) -> None:
        super().publish(time)
        self.scalars.publish(time)

    def finish(self, time: float) -> None:
        super().finish(time)
        self.scalars.finish(time)
        for name in self.scalars.names:
            self.problem.reports[name]["solved_together"] = list(self.names)

    def destroy(self) -> None:
        self.scalars.destroy()
        super().destroy()


EQUATION = BuoyantEquations
