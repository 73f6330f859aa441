"""The error estimate and the stopping rule, against a direct solve, on seeded problems of uneven scales."""

import pytest
from support import on_ranks
from uneven import random_case, random_matrix, solve_case, solve_matrix

from parsolve.linear.accuracy import LARGE, TOLERANCE

# The user's options, and what stands in for the default. One application of ILU shows little of a smooth error.
SOLVERS = {
    "default": ({}, {}),
    "weak default": ({}, {"pc_type": "bjacobi"}),
    "chosen": ({"pc_type": "bjacobi", "ksp_max_it": 300}, {}),
}
SEEDS = {1: range(20), 3: range(20, 25)}


def trials(seeds):
    return {
        name: [solve_case(random_case(seed), *solver) for seed in seeds]
        + [solve_matrix(*random_matrix(seed), *solver) for seed in seeds]
        for name, solver in SOLVERS.items()
    }


@pytest.fixture(scope="module", params=SEEDS)
def found(request):
    return on_ranks(request.param, trials, SEEDS[request.param])


def is_warned(trial):
    return any("error estimate" in warning for warning in trial.warnings)


@pytest.mark.parametrize("name", ["default", "weak default"])
def test_default_options_give_an_accurate_answer(found, name):
    assert [trial for trial in found[name] if trial.error > TOLERANCE or "failure" in trial.report] == []
    assert not any(map(is_warned, found[name]))


@pytest.mark.parametrize("name", SOLVERS)
def test_the_estimate_is_near_the_error(found, name):
    """An error far below the tolerance is not looked into."""
    pairs = [(min(trial.error, 1), trial.report["error_estimate"]) for trial in found[name]]
    assert [pair for pair in pairs if pair[0] > TOLERANCE / 10 and not 1 / 2 < pair[1] / pair[0] < 20] == []


def test_a_chosen_preconditioner_is_warned_when_it_misleads(found):
    converged = [trial for trial in found["chosen"] if "failure" not in trial.report]
    wrong = [trial for trial in converged if trial.error > 2 * LARGE]
    assert wrong and all(map(is_warned, wrong))
    assert not any(is_warned(trial) for trial in converged if trial.error < TOLERANCE)
