"""A flow that needs no scalar which it carries."""

import re
from typing import Any

from parsolve.case.uses import scalars_used
from parsolve.core.arrays import Floats
from parsolve.core.errors import InputError
from parsolve.discretize.stages import StageWind, timed_texts
from parsolve.driver.checkpoints import Checkpoints
from parsolve.driver.equation import Equation, TimeStep
from parsolve.driver.flow import FlowRun
from parsolve.driver.problem import Problem

_FLOW_DATA = re.compile(
    r"flow\.(force\[\d\]|flow_rate|boundary\..*\.(velocity\[\d\]|pressure|flow_rate|total_\w+))$", re.DOTALL
)
_FLOW_CONSTANTS = re.compile(
    r"flow\.(viscosity|density|turbulence_level|regions\[\d+\]|mach|angle|reference\.\w+|boundary\..*\.where)$",
    re.DOTALL,
)


class FlowEquation(Equation):
    """The equation named flow. `run` is there once a run in time has opened."""

    run: FlowRun
    _is_open = False

    def __init__(self, problem: Problem, names: tuple[str, ...], checkpoints: Checkpoints) -> None:
        super().__init__(problem, names, checkpoints)
        assert problem.case.flow
        self.section = problem.case.flow
        self.is_stepping = self.section.model != "potential" and not self.section.steady
        self._before: tuple[Floats, dict[str, Any]] | None = None  # the step that another equation may yet fail

    @staticmethod
    def declared(problem: Problem) -> dict[str, set[str]]:
        used = scalars_used(problem.case.flow, "flow", problem.scope)
        return {"flow": set().union(*used.values())} if problem.case.flow else {}

    @staticmethod
    def takes(problem: Problem, needs: dict[str, set[str]]) -> bool:
        return list(needs) == ["flow"]

    def solve(self) -> None:
        self.problem.solve_flow(self.checkpoints.solve_flow)

    def _start_flow(self) -> FlowRun:
        return FlowRun(self.problem.flow_boundaries(), self.problem.progress)

    def open(self) -> None:
        problem = self.problem
        timed = timed_texts(self.section, "flow", problem.scope)
        for key in filter(_FLOW_CONSTANTS.match, timed):
            advice = "in a flow only the force and the boundaries' values can"
            raise InputError(f"{problem.scope.origin}{key} must not depend on t; {advice}")
        self.is_foreseen = any(map(_FLOW_DATA.match, timed))
        run = self._start_flow()
        self.run, self._is_open = run, True
        self.checkpoints.follow(run)
        problem.flow_wind = run.wind()

    def crossing_time(self, time: float) -> float:
        return self.run.crossing_time(time)

    def describe(self) -> str:
        return "the flow"

    def advance(self, step: TimeStep) -> bool:
        stage, (rows, numbers), old = step.stage, self.run.snapshot(), self.problem.flow_wind
        before = (rows.copy(), numbers) if self.problem.case.scalars else None
        eddies = self.run.fields().get("eddy_viscosity") if before else None
        if not self.run.advance(stage.start, stage.length, stage.theta):
            return False
        if before and old:
            self._before, step.wind = before, StageWind(old, self.run.wind(), stage.theta)
        if eddies is not None:  # the scalars take it at the stage, as they do the wind
            change = self.run.fields()["eddy_viscosity"] - eddies
            self.problem.nodal["eddy_viscosity"] = eddies + stage.theta * change
        return True

    def settle(self, *, taken: bool, is_late: bool) -> None:
        if self._before and taken:
            self.problem.flow_wind = self.run.wind()
        elif self._before:
            self.run.restore(*self._before)
        self._before = None

    def history(self) -> dict[str, Any]:
        probes, row = self.problem.probes, dict[str, Any]()
        for name, field in self.run.fields().items() if self.problem.case.output.probes else ():
            row |= {f"{name}_{k}": item for k, item in enumerate(probes(field), start=1)}
        row |= {f"force_{name}": force for name, force in self.run.model.forces().items()}
        if any(entry.is_of_duct for entry in self.section.boundary.values()):
            row |= {f"rate_{name}": rate for name, rate in self.run.model.rates()["rates"].items()}
        return row

    def publish(self, time: float) -> None:
        self.problem.nodal |= self.run.fields()

    def finish(self, time: float) -> None:
        self.problem.keep_flow(self.run)

    def destroy(self) -> None:
        if self._is_open:
            self.run.destroy()


EQUATION = FlowEquation
