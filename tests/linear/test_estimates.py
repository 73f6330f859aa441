"""The error estimate and the stopping rule, against a direct solve, on seeded problems of uneven scales."""

import pytest
from support import on_ranks
from uneven import SOLVERS, trials

from parsolve.linear.accuracy import LARGE, TOLERANCE

SEEDS = {1: range(20), 3: range(20, 25)}


def try_all(seeds):
    return {name: trials(seeds, solver) for name, solver in SOLVERS.items()}


@pytest.fixture(scope="module", params=SEEDS)
def found(request):
    return on_ranks(request.param, try_all, SEEDS[request.param])


@pytest.mark.parametrize("name", ["default", "weak default"])
def test_default_options_give_an_accurate_answer(found, name):
    assert [trial for trial in found[name] if trial.error > TOLERANCE or "failure" in trial.report] == []
    assert not any(trial.is_warned for trial in found[name])


@pytest.mark.parametrize("name", SOLVERS)
def test_the_estimate_is_near_the_error(found, name):
    """An error far below the tolerance is not looked into."""
    pairs = [(min(trial.error, 1), trial.report["error_estimate"]) for trial in found[name]]
    assert [pair for pair in pairs if pair[0] > TOLERANCE / 10 and not 1 / 2 < pair[1] / pair[0] < 20] == []


def test_a_chosen_preconditioner_is_warned_when_it_misleads(found):
    converged = [trial for trial in found["chosen"] if "failure" not in trial.report]
    wrong = [trial for trial in converged if trial.error > 2 * LARGE]
    assert wrong and all(trial.is_warned for trial in wrong)
    assert not any(trial.is_warned for trial in converged if trial.error < TOLERANCE)
