"""The warning for a result that leaves the bounds of its data."""

from dataclasses import replace

import numpy as np

from parsolve.case.schema import key_of
from parsolve.case.uses import scalars_used
from parsolve.discretize.bounded.bounds import Bounds, overshoot
from parsolve.discretize.inputs import coefficient_of
from parsolve.discretize.stages import Timeline
from parsolve.driver.problem import Problem
from parsolve.linear.accuracy import LARGE


def warn_of_overshoot(problem: Problem, name: str) -> None:
    """For a scalar whose report has its `min` and `max`. Collective."""
    case, scope, report = problem.case, problem.scope, problem.reports[name]
    section = case.scalars[name]
    if scalars_used(section, key_of(name), scope):  # its data are not known apart from the solution
        return
    if section.bounded or not problem.converged or "source_shift" in report:
        return
    if report["error_estimate"] > LARGE:  # then the solver is at fault, and not the mesh
        return
    first, scopes, initial = problem.scalar_problem(name, is_frozen="solved_together" in report), iter([scope]), None
    if time := problem.sections.get("time"):
        initial, timeline = coefficient_of(first, "initial"), Timeline(section, scope, name)
        if timeline.data or timeline.matrix:  # the ends of the steps, and their middles
            scopes = map(scope.at, np.linspace(0, time["time"], 2 * time["steps"] + 1).tolist())
    data = (replace(first, scope=then) for then in scopes)
    if warning := overshoot(data, Bounds(report["min"], report["max"]), initial):
        problem.progress.warn(warning)
