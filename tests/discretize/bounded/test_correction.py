"""`bounded = true`: within the data, conservative, sharp and accurate, on any mesh and ranks."""

import numpy as np
import pytest
from commands import assert_refused, run
from meshing import KIND_NAMES, unit_mesh, unit_mesh_file, write_su2
from support import box_case, on_ranks, quiet_case, solutions

import parsolve
from parsolve.linear.accuracy import LARGE

STEP = {"rim": {"where": "all", "value": "y > 0.4 and x < 0.6"}}


def case_on(file, refine=0, **transport):
    return box_case([1, 1], bounded=True, **transport) | {"mesh": {"file": str(file), "refine": refine}}


def solved(case, **changes):
    report = parsolve.solve(case | {"transport": case["transport"] | changes}).report
    assert report["converged"]
    assert not (report["warnings"] and changes.get("bounded", True))
    return report["transport"]


def assert_within(report, low, high):
    assert low - 1e-9 <= report["min"] and report["max"] <= high + 1e-9


def mean(result, cells):
    """Over the unit square, of a result on a uniform box of quadrilaterals."""
    return result.fields["u"] @ np.where((result.points == 0) | (result.points == 1), 0.5, 1).prod(axis=1) / cells**2


@pytest.mark.parametrize("method", ["supg", "galerkin"])
@pytest.mark.parametrize("kind", KIND_NAMES)
def test_a_step_stays_within_its_data_on_every_kind_of_cell(tmp_path, kind, method):
    flat = kind in KIND_NAMES[:3]
    file = unit_mesh_file(tmp_path, kind, 16 if flat else 5, jiggle=0.2 if flat else 0.12)
    case = case_on(file, diffusivity=1e-6, velocity=[0.8, -0.4, 0.3][: 3 - flat], boundary=STEP, method=method)
    plain, report = solved(case, bounded=False), solved(case)
    assert plain["max"] - plain["min"] > 1.05
    assert_within(report, 0, 1)
    assert report["residual"] < 1e-12 and 1 <= report["nonlinear_iterations"] <= 12


def test_diffusion_on_obtuse_and_stretched_cells(tmp_path):
    points, blocks = unit_mesh("triangle", 16)
    file = write_su2(tmp_path / "sheared.su2", points @ [[1, 0], [0.5, 0.05]], blocks)
    case = case_on(file, diffusivity=1, boundary={"rim": {"where": "all", "value": "y == 0 and 0.4 < x < 0.5"}})
    assert solved(case, bounded=False)["min"] < -1e-3
    assert_within(solved(case), 0, 1)


SPOT = "((x - 0.3)**2 + (y - 0.3)**2 < 0.02)"
COLD = {"left": {"value": 0}}
DATA = {  # with the bounds that they imply
    "source": ({"source": SPOT, "boundary": COLD}, 0, np.inf),
    "sink": ({"source": f"-{SPOT}", "boundary": COLD}, -np.inf, 0),
    "flux": ({"boundary": COLD | {"heater": {"where": "y == 0 and 0.3 < x < 0.5", "flux": 1}}}, 0, np.inf),
    "robin": ({"boundary": {"left": {"robin": {"coefficient": 50, "ambient": "2 + (y > 0.5)"}}}}, 2, 3),
    "reaction": ({"reaction": 1e3, "source": f"1e3 * {SPOT}", "boundary": {}}, 0, 1),
    "decay": ({"reaction": "200 * (x > 0.5)", "boundary": {"left": {"value": 1}}}, 0, 1),
    "offset": ({"boundary": {"left": {"value": "300 + 1000 * (y > 0.5)"}}}, 300, 1300),
}


@pytest.mark.parametrize("quadrature", ["open", "closed"])
@pytest.mark.parametrize("name", DATA)
def test_every_kind_of_data(name, quadrature):
    terms, low, high = DATA[name]
    case = box_case([24, 24], "triangle", diffusivity=1e-6, velocity=[0.8, 0.3], bounded=True, **terms)
    assert max(low - (plain := solved(case, bounded=False))["min"], plain["max"] - high) > 1e-3
    assert_within(solved(case, quadrature=quadrature), low, high)


def test_the_bounds_hold_at_any_tolerance_and_scale():
    for size in (1e-9, 1.0):
        boundary = {"left": {"value": f"{size} * (y > 0.5)"}}
        case = box_case([24, 24], diffusivity=0, velocity=[1, 0.4], boundary=boundary, solver={"ksp_rtol": 1e-2})
        whole = parsolve.solve(case | {"transport": case["transport"] | {"bounded": True}}).report
        report = whole["transport"]
        assert whole["converged"] and len(whole["warnings"]) == (report["error_estimate"] > LARGE)
        assert report["min"] / size >= -1e-9 and report["max"] / size <= 1 + 1e-9


def test_a_wind_from_a_flow_over_a_boundary_layer():
    case = quiet_case("naca0012", "mesh.refine=0", "parameters.peclet=1e7", "transport.bounded=true")
    report = parsolve.solve(case).report
    assert report["converged"] and not report["warnings"]
    assert_within(report["transport"], 0, 1)


def test_data_that_bound_nothing_are_named_and_solved_as_usual():
    case = box_case([8, 8], diffusivity=1e-3, velocity=[1, 0], source="x - 0.5", boundary=COLD)
    plain, result = parsolve.solve(case), parsolve.solve(case | {"transport": case["transport"] | {"bounded": True}})
    assert "no effect" in result.report["warnings"][0]
    assert result.fields["u"] == pytest.approx(plain.fields["u"], abs=1e-10)


def test_what_a_source_adds_leaves_through_the_walls():
    """The wind is closed, and the Gauss rule exact for it. The source has the integral 0.25."""
    boundary = {"left": {"value": 0}, "top": {"robin": {"coefficient": 3}}, "bottom": {"flux": "0.5 * (x < 0.25)"}}
    terms = {"diffusivity": 1e-5, "velocity": ["(2*y - 1) * x * (1 - x)", "(1 - 2*x) * y * (1 - y)"]}
    case = box_case([16, 16], source="x < 0.5 and y < 0.5", boundary=boundary, bounded=True, **terms)
    report = solved(case)
    assert report["nonlinear_iterations"] and report["min"] >= -1e-9
    assert sum(report["fluxes"].values()) == pytest.approx(-0.25, abs=1e-8)


def test_what_the_wind_brings_leaves_with_it():
    boundary = {"left": {"value": "0.3 < y < 0.6"}, "bottom": {"value": 0}}
    result = parsolve.solve(box_case([20, 20], diffusivity=1e-6, velocity=[1, 0.5], boundary=boundary, bounded=True))
    (x, y), u = result.points.T, result.fields["u"]
    carried = np.trapezoid if hasattr(np, "trapezoid") else np.trapz  # noqa: NPY201, RUF100
    left, right, top = (carried(u[side], dx=0.05) for side in (x == 0, x == 1, y == 1))
    assert sum(result.report["transport"]["fluxes"].values()) == pytest.approx(right + 0.5 * top - left, abs=1e-11)


@pytest.mark.parametrize("kind", ["triangle", "quad", "mixed3d"])
def test_a_linear_solution_is_exact(tmp_path, kind):
    wind = [1, "0.5", 0.3][: 2 + (kind == "mixed3d")]
    case = case_on(unit_mesh_file(tmp_path, kind, 5), diffusivity=1e-6, velocity=wind, exact="x - 2*y")
    assert solved(case)["error"]["max"] < 1e-10


@pytest.mark.parametrize("kind", ["triangle", "quad"])
def test_second_order_on_a_smooth_ridge_that_touches_both_bounds(tmp_path, kind):
    ridge = "where(abs(y - 0.3*x - 0.35) < 0.3, cos(pi * (y - 0.3*x - 0.35) / 0.6)**4, 0)"
    terms = {"diffusivity": 0, "velocity": [1, 0.3], "exact": ridge}
    boundary = {"inflow": {"where": "x == 0 or y == 0", "value": ridge}}
    file = unit_mesh_file(tmp_path, kind, 10)
    coarse, fine = (solved(case_on(file, refine, boundary=boundary, **terms)) for refine in (2, 3))
    assert fine["nonlinear_iterations"]
    assert np.log2(coarse["error"]["l2"] / fine["error"]["l2"]) > 1.9


@pytest.mark.parametrize(
    ("diffusivity", "tolerance", "outlet"),
    [
        (0.1, 0.01, [1.402, 1.146, 0.946, 0.775, 0.621, 0.480, 0.349, 0.227, 0.111]),
        (1e-3, 0.01, [2, 2, 1.992, 1.827, 0.967, 0.147, 0.006, 0, 0]),
        (1e-6, 0.02, [2, 2, 1.999, 1.964, 1, 0.036, 0.001, 0, 0]),
    ],
)
def test_smith_hutton(diffusivity, tolerance, outlet):
    case = quiet_case("smith-hutton", f"transport.diffusivity={diffusivity}", "transport.bounded=true")
    report = parsolve.solve(case).report["transport"]
    assert_within(report, 0, 2)
    assert report["probes"] == pytest.approx(outlet, abs=tolerance)


def test_hemker():
    y = np.linspace(0.95, 1.06, 56)
    report = parsolve.solve(quiet_case("hemker", f"output.probes={[[4, each] for each in y.tolist()]}")).report
    assert report["converged"] and not report["warnings"]
    assert_within(report["transport"], 0, 1)
    inner, outer = np.interp([0.9, 0.1], report["transport"]["probes"][::-1], y[::-1])
    assert outer - inner == pytest.approx(0.0723, rel=0.05)
    assert report["transport"]["nonlinear_iterations"] <= 12


def stirred(step, theta, steps=3, **more):
    """A block in a closed box."""
    terms = {"velocity": ["(2*y - 1) * x * (1 - x)", "(1 - 2*x) * y * (1 - y)"], "initial": "x < 0.4 and y < 0.7"}
    case = box_case([16, 16], bounded=True, **{"diffusivity": 1e-4, "boundary": {}} | terms | more)
    return case | {"time": {"end": steps * step, "step": step, "theta": theta}}


@pytest.mark.parametrize("theta", [0.5, 0.7, 1])
@pytest.mark.parametrize("step", [1e-3, 0.3, 30])
def test_a_step_of_any_length_is_bounded_and_conserves(step, theta):
    for steps in (1, 3):
        result = parsolve.solve(stirred(step, theta, steps))
        assert result.report["converged"] and not result.report["warnings"]
        assert_within(result.report["transport"], 0, 1)
        assert mean(result, 16) == pytest.approx(6.5 * 11.5 / 256, abs=1e-9)


def test_a_source_that_changes_in_time_adds_its_integral():
    result = parsolve.solve(stirred(0.25, 0.5, 4, source="t * (x > 0.5)"))
    assert result.report["transport"]["min"] >= -1e-9
    assert mean(result, 16) == pytest.approx(6.5 * 11.5 / 256 + 0.25, abs=1e-9)


def test_crank_nicolson_does_not_turn_a_fast_decay_negative_and_keeps_its_order_on_a_slow_one():
    fast = stirred(1, 0.5, 1, reaction=50, initial=1)
    assert solved(fast, bounded=False)["max"] < -0.9
    assert_within(solved(fast), 0, 0.02)
    assert solved(stirred(0.1, 0.5, 10, reaction=1, initial=1))["max"] == pytest.approx((0.95 / 1.05) ** 10, rel=1e-8)


def test_a_pulse_at_the_inlet_is_carried_on_after_it_has_ended():
    boundary = {"left": {"value": "t < 0.25"}}
    case = stirred(0.02, 0.5, 30, velocity=["1 + 0*t", 0], initial=0, boundary=boundary)
    report = solved(case | {"mesh": {"box": {"cells": [64, 2]}}})
    assert_within(report, 0, 1)
    assert report["max"] > 0.98


def test_the_rotating_hill_keeps_its_peak():
    case = quiet_case("hill", "transport.bounded=true", 'time.end="pi/2"', "output.probes=[[0, 0.5]]")
    report = parsolve.solve(case).report["transport"]
    assert_within(report, 0, 1)
    assert report["probes"][0] == pytest.approx(0.01 / (0.01 + 1e-3 * np.pi), rel=0.02)
    assert report["setups"] <= 3


@pytest.mark.parametrize("ranks", [2, 5])
def test_the_answer_does_not_depend_on_the_ranks(tmp_path, ranks):
    boundary = STEP | {"east": {"where": "x == 1", "robin": {"coefficient": 2}}}
    terms = {"diffusivity": 1e-5, "reaction": "x", "source": "x * (y < 0.3)", "boundary": boundary}
    cases = [case_on(unit_mesh_file(tmp_path, "mixed3d", 4, jiggle=0.1), velocity=[1, -0.4, 0.3], **terms)]
    cases += [case_on(unit_mesh_file(tmp_path, "mixed2d", 6), 1, velocity=[1, -0.4], **terms)]
    cases += [case_on(unit_mesh_file(tmp_path, "triangle", 1), velocity=[1, 0], **terms)]  # fewer nodes than ranks
    cases += [stirred(0.5, 0.5, 2, **terms), stirred(0.5, 0.5, 1) | {"mesh": {"box": {"cells": [1, 1]}}}]
    for (report, rows), (serial, expected) in zip(on_ranks(ranks, solutions, cases), solutions(cases), strict=True):
        assert report["converged"]
        assert rows == pytest.approx(expected, abs=1e-9)
        assert report["transport"]["fluxes"] == pytest.approx(serial["transport"]["fluxes"], abs=1e-9)


@pytest.mark.parametrize("name", ["streamline", "composed", "schwarz", "gmg", "linegs", "substructuring", "ilu", "lu"])
def test_other_preconditioners_give_the_same_answer(name):
    case = box_case([16, 16], diffusivity=1e-4, velocity=[1, -0.4], boundary=STEP, bounded=True)
    result = parsolve.solve(case | {"solver": {"pc_type": name, "ksp_rtol": 1e-10}})
    assert result.report["converged"] and result.report["transport"]["preconditioner"] == name
    assert result.fields["u"] == pytest.approx(parsolve.solve(case).fields["u"], abs=1e-7)


COARSE = "hemker", "--set", "mesh.refine=0", "--set", "output.plot=", "--report", "r.json"


@pytest.mark.parametrize(("option", "cause"), [("snes_max_it", "limit of 2 steps"), ("ksp_max_it", "iteration limit")])
def test_no_convergence_exits_with_1_and_reports_the_true_residual(tmp_path, option, cause):
    ended = run(tmp_path, *COARSE, **{option: 2})
    assert ended.status == 1 and cause in ended.err and "not used" not in ended.err
    assert not ended.report["converged"] and ended.report["transport"]["residual"] > 1e-6


@pytest.mark.parametrize("method", ["dg", "spectral", "nonconforming"])
def test_other_methods_are_refused(tmp_path, method):
    assert_refused(run(tmp_path, *COARSE, "--set", f"transport.method={method}"), "bounded", "supg", method)


def test_a_restart_ends_where_an_unbroken_run_does(tmp_path):
    whole, first = stirred(0.3, 0.5, 4), stirred(0.3, 0.5, 2)
    parsolve.solve(first | {"output": {"checkpoint": str(tmp_path / "half")}})
    resumed, unbroken = parsolve.solve(whole, restart=tmp_path / "half"), parsolve.solve(whole)
    assert resumed.fields["u"] == pytest.approx(unbroken.fields["u"], abs=1e-10)
    assert resumed.report["time"]["steps"] == 4
