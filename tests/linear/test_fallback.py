"""When the default preconditioner fails, a stronger one takes over and the user is told."""

import numpy as np
import pytest
import scipy.sparse as sparse
from commands import assert_refused, run, run_all
from support import box_case, convection_diffusion, on_ranks, petsc_matrix

import parsolve
from parsolve.core.errors import BreakdownError
from parsolve.core.progress import Progress
from parsolve.linear import direct, patience, solver
from parsolve.linear.krylov import Krylov
from parsolve.linear.options import overridden

COMMANDS = {
    "zero diagonal, chosen": ("shift.npz", {"pc_type": "streamline"}),
    "indefinite": ("waves.npz", {"ksp_gmres_restart": 2}),
}
STALLS = {"default": {}, "chosen": {"pc_type": "none", "ksp_max_it": 200}} | {n: {"ksp_max_it": n} for n in (0, 60, 61)}


def stall(options):
    """Jacobi stands for the default. It gets nowhere on a long line of nodes."""
    A, progress = petsc_matrix(convection_diffusion(600, wind=(1,), dimension=1)), Progress()
    x, b = A.createVecs()
    b.set(1)
    with overridden(options):
        linear = solver.LinearSolver(A, progress, defaults={"pc_type": "jacobi"})
        reports = [linear.solve(b, x).report() for _ in range(2)]
    for item in (linear, x, b, A):
        item.destroy()
    return *reports, progress.warnings


def run_everything(folder):
    commands = {name: (["matrix", file, "--report", "r.json"], options) for name, (file, options) in COMMANDS.items()}
    return run_all(folder, commands) | {name: stall(options) for name, options in STALLS.items()}


@pytest.fixture(scope="module", params=[1, 3])
def outcomes(request, tmp_path_factory):
    folder = tmp_path_factory.mktemp("fallback")
    sparse.save_npz(folder / "shift.npz", convection_diffusion(20)[np.roll(np.arange(400), 7)])
    sparse.save_npz(folder / "waves.npz", convection_diffusion(50, wind=(1, 0)) - 0.2 * sparse.eye(2500))
    return on_ranks(request.param, run_everything, folder)


@pytest.mark.parametrize("name", COMMANDS)
def test_the_fallback_solves_and_is_reported(outcomes, name):
    status, _, err, report = outcomes[name]
    system = report["system"]
    assert status == 0 and system["residual"] <= 1e-8 and system["error"] < 1e-5
    assert system["fallback"][0]["preconditioner"] == COMMANDS[name][1].get("pc_type", "flowmg")
    assert system["preconditioner"] in ("lu", "redundant") and system["fallback"][0]["reason"] in err
    assert err.count("falling back") == len(report["warnings"]) == 1


def test_a_stall_is_met_once(outcomes):
    first, second, (warning,) = outcomes["default"]
    assert "stalled" in first["fallback"][0]["reason"] and "stalled" in warning and "fallback" not in second
    assert max(first["residual"], second["residual"]) <= 1e-8


def test_a_chosen_preconditioner_may_stall(outcomes):
    report, _, warnings = outcomes["chosen"]
    assert report["iterations"] == 200 and report["failure"] and not warnings


@pytest.mark.parametrize("limit", [0, 60, 61])
def test_the_iteration_limit_covers_all_attempts(outcomes, limit):
    report = outcomes[limit][0]
    assert report["iterations"] == limit and ("failure" in report) == (limit <= solver.STALL_WINDOW)


def test_a_large_system_tries_an_incomplete_factorisation_first(monkeypatch):
    monkeypatch.setattr(solver, "DIRECT_FIRST", 100)
    report = stall({})[0]
    assert report["preconditioner"] == "asm" and report["residual"] <= 1e-8


def test_factors_that_would_not_fit_are_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(direct, "machine_memory", lambda: 100_000)
    sparse.save_npz(tmp_path / "a.npz", convection_diffusion(104)[np.roll(np.arange(104**2), 7)])
    assert_refused(run(tmp_path, "matrix", "a.npz", pc_type="ilu"), "a direct solve needs", "GB")
    assert_refused(run(tmp_path, "matrix", "a.npz", pc_type="lu", pc_factor_mat_solver_type="mumps"), "GB")


def stops_at(pace, analysis):
    """The iteration at which a solve that lowers its residual by `pace` in each is given up, if it is."""
    watch = patience.Patience(1e-8, patience.Budget(lambda: 1e9, lambda: analysis))
    return next((count for count in range(int(np.log(1e-8) / np.log(pace))) if watch(count, pace**count)), None)


def test_a_slow_solve_is_given_up_once_it_has_cost_a_direct_one():
    flops = 30 * patience.FLOPS_PER_ENTRY * 1e9  # as dear as 30 iterations, beside the overhead
    assert stops_at(0.95, direct.Analysis(flops, 1, 2)) == patience.OVERHEAD + 31
    assert stops_at(0.85, direct.Analysis(flops, 1, 2)) is None  # nearly there
    assert stops_at(0.95, direct.Analysis(flops, 3, 2)) is None  # the factors would not fit


@pytest.mark.parametrize("changes", [{}, {"bounded": True}, {"boundary": {"left": {"flux": -1}, "right": {"flux": 1}}}])
@pytest.mark.parametrize("time", [{}, {"time": {"end": 1e9, "step": 1e9, "theta": 1}}])
def test_every_kind_of_problem_survives_a_fallback(monkeypatch, changes, time):
    def set_up(krylov):
        if krylov.name == "flowmg":
            raise BreakdownError("it was told to")
        usual(krylov)

    usual = Krylov.set_up
    monkeypatch.setattr(Krylov, "set_up", set_up)
    case = box_case([6, 6], diffusivity=1, exact="x - 0.5", **changes) | time | {"solver": {}}
    report = parsolve.solve(case).report
    assert report["converged"] and report["transport"]["fallback"][0]["reason"] == "it was told to"
    assert report["transport"]["error"]["max"] < 1e-5
