"""Euler flows against exact and published answers, and what happens when a case or a solve goes wrong."""

import runpy
from types import SimpleNamespace

import numpy as np
import pytest
from meshing import KIND_NAMES, unit_mesh, unit_mesh_file, write_su2
from mpi4py import MPI
from support import ROOT, data_file, on_ranks

import parsolve
from parsolve.flow.euler import gas
from parsolve.flow.model import DivergenceError
from parsolve.studies.runs import flow_model

known = SimpleNamespace(**runpy.run_path(str(ROOT / "scripts/validation/euler_cases.py")))
case, OPEN, CLOSED = known.case, known.OPEN, known.CLOSED
BOX = {"cells": [8, 8]}
SIDES = {"bottom": {"type": "wall"}, "top": {"type": "slip"}}


def converge(flow, tolerance=1e-8):
    for count in range(100):
        if flow.residual() < tolerance:
            return count
        flow.iterate()
    raise AssertionError(f"the residual stays at {flow.residual()}")


@pytest.mark.parametrize("name", KIND_NAMES)
@pytest.mark.parametrize("mach", [0.5, 2])
def test_a_smooth_steady_flow_is_second_order(tmp_path, name, mach):
    dimension = 2 if name in KIND_NAMES[:3] else 3
    mesh = unit_mesh_file(tmp_path, name, 4 if dimension == 2 else 3)
    coarse, fine = (known.shear_error(mesh, dimension, mach, refine) for refine in (4 - dimension, 5 - dimension))
    assert np.log2(coarse / fine) > 1.8


def test_a_moving_vortex_is_second_order(tmp_path):
    mesh = unit_mesh_file(tmp_path, "mixed2d", 12)
    coarse, fine = (known.vortex_error(mesh, 3 << refine, refine) for refine in (1, 2))
    assert np.log2(coarse / fine) > 1.8 and fine < 5e-4


def test_the_shock_tube_converges_without_oscillations():
    (_, _, coarse), (_, density, fine) = known.run_sod(51), known.run_sod(101)
    assert fine < 0.01 and coarse / fine > 1.6
    assert density.min() > 0.12 and density.max() < 1.01


def test_a_step_far_too_long_for_a_blast_keeps_mass_and_energy():
    with flow_model(known.shock_tube(41, left=1000)) as flow:
        before, crossing = flow.dual.volumes @ gas.conserved(flow.own), flow.crossing_time(0)
        assert crossing == pytest.approx(1 / 41 / 2 / np.sqrt(1400))
        for k in range(3):
            flow.advance(20 * k * crossing, 20 * crossing, 1.0)
        after = flow.dual.volumes @ gas.conserved(flow.own)
        assert after[[0, -1]] == pytest.approx(before[[0, -1]], rel=1e-6)
        assert flow.own[:, [0, -1]].min() > 0 and after[1] > 0.1


def test_streams_that_part_leave_a_positive_pressure():
    """Einfeldt's problem, on which Roe's flux by itself fails. The exact pressure in the middle is 0.0019."""
    initial = {"velocity": ["where(x < 0.5, -2, 2)", 0], "pressure": 0.4}
    ends = {"left": {"type": "outlet"}, "right": {"type": "outlet"}}
    with flow_model(case({"cells": [101, 1]}, SIDES | ends, 0.56**-0.5, initial=initial)) as flow:
        for k in range(40):
            flow.advance(k * 0.15 / 40, 0.15 / 40, 0.5)
        assert 0 < flow.own[:, -1].min() < 0.02 and flow.own[:, -1].max() < 0.41


def test_an_inlet_follows_its_velocity_in_time():
    """A gentle piston sends out the pressure of linear acoustics, density times sound speed times velocity."""
    ends = {"left": {"type": "inlet", "velocity": ["0.01 * t", 0]}, "right": {"type": "outlet"}}
    with flow_model(case({"cells": [40, 1]}, SIDES | ends, 1.0)) as flow:
        for k in range(20):
            flow.advance(k / 40, 1 / 40, 0.5)
        assert flow.surface()[0] == pytest.approx(0.01 * np.maximum(0.5 - flow.mesh.points[:, 0], 0), abs=2e-4)


@pytest.mark.parametrize(("shared", "mach"), [(True, 2), (False, 2), (False, 5)])
def test_the_oblique_shock(shared, mach):
    found, result = known.wedge(data_file("meshes/wedge_inv.su2") if shared else "builtin:wedge.msh", mach)
    exact = known.oblique_shock(mach, 10)
    assert known.oblique_shock(2, 10)["pressure"] == pytest.approx(1.70658, abs=1e-5)
    assert result.report["converged"] and found.pop("angle") == pytest.approx(exact.pop("angle"), abs=1)
    assert found == pytest.approx(exact, rel=0.01)


@pytest.mark.parametrize("shared", [True, False])
@pytest.mark.parametrize(
    ("mach", "lift", "drag"), [(0.5, (0.168, 0.187), (0, 0.002)), (0.8, (0.31, 0.37), (0.020, 0.025))]
)
def test_lift_and_drag_of_the_aerofoil(shared, mach, lift, drag):
    mesh = data_file("meshes/naca0012_inv.su2") if shared else "builtin:naca0012_inviscid.msh"
    report = parsolve.solve(case(mesh, known.AEROFOIL, mach, 1.25)).report
    found = known.lift_and_drag(report["flow"]["forces"]["airfoil"], 1.25)
    assert lift[0] < found[0] < lift[1] and drag[0] < found[1] < drag[1]
    assert report["converged"] and report["flow"]["iterations"] < 50


def test_lift_and_lambda_shock_of_the_wing():
    with flow_model("euler-wing") as flow:
        converge(flow, 1e-4)
        assert 0.26 < known.lift_and_drag(flow.forces()["wing"], 3.06, 0.753)[0] < 0.30
        (front, rear), (merged,) = (known.wing_shocks(flow, station) for station in (0.65, 0.9))
    assert 0.1 < front < merged < rear < 0.6


@pytest.mark.parametrize(("mach", "angle"), [(0.1, 6), (1.1, 3), (5, 15)])
def test_the_ramp_needs_no_tuning(mach, angle):
    with flow_model(case("builtin:naca0012_inviscid.msh", known.AEROFOIL, mach, angle)) as flow:
        converge(flow)
        assert flow.forces()["airfoil"][1] > 0


def test_stretched_wall_cells_do_not_separate_the_flow():
    report = parsolve.solve(case("builtin:naca0012.msh", known.AEROFOIL, 0.8, 1.25)).report
    lift, drag = known.lift_and_drag(report["flow"]["forces"]["airfoil"], 1.25)
    assert report["converged"] and 0.31 < lift < 0.37 and 0.020 < drag < 0.025


def test_a_subsonic_inlet_holds_its_velocity_and_an_outlet_its_pressure():
    boundary = known.CHANNEL | {"inlet": {"type": "inlet", "velocity": [0.5, 0]}}
    result = parsolve.solve(case("builtin:wedge.msh", boundary, 0.6))
    x, fields = result.points[:, 0], result.fields
    assert abs(fields["velocity"][x == 0] - (0.5, 0)).max() < 2e-3
    assert fields["density"][x == 0] == pytest.approx(1, abs=2e-3)
    assert fields["pressure"][x == 1.5] == pytest.approx(1 / (1.4 * 0.6**2), rel=2e-3)
    assert fields["mach"] == pytest.approx(
        np.linalg.norm(fields["velocity"], axis=1) / np.sqrt(1.4 * fields["pressure"] / fields["density"])
    )


SOLVERS = [
    {},
    {"flow_pc_type": "asm"},
    {"flow_pc_type": "pbjacobi"},
    {"flow_pc_type": "streamline"},
    {"flow_ksp_type": "bcgs"},
    {"flow_ksp_rtol": 1e-8},
    {"flow_pc_type": "fieldsplit"},
]


def wedge_runs(solvers):
    wedge = case("builtin:wedge.msh", known.CHANNEL, 2)
    return [parsolve.solve(wedge | {"solver": solver}).report["flow"] for solver in solvers]


def test_each_linear_solver_gives_the_same_force():
    default, asm, jacobi, sweep, _, tight, _ = runs = wedge_runs(SOLVERS)
    assert [run["preconditioner"] for run in runs[:4]] == ["blockilu", "asm", "pbjacobi", "streamline"]
    for run in runs:
        assert run["converged"] and run["forces"]["lower"] == pytest.approx(default["forces"]["lower"], rel=1e-6)
    assert default["linear_iterations"] < min(asm["linear_iterations"], tight["linear_iterations"])
    assert 1.4 * sweep["linear_iterations"] < jacobi["linear_iterations"]


def forces_and_failure(mixed):
    bump = {"floor": {"type": "wall", "where": "y < 1e-9 and x > 0.3"}}
    forces = [run["forces"]["lower"] for run in wedge_runs(SOLVERS[:4:3])]
    forces.append(parsolve.solve(case(mixed, OPEN | bump, 0.7, -10)).report["flow"]["forces"]["floor"])
    return forces, MPI.COMM_WORLD.allgather(parsolve.solve(emptying()).report["flow"]["failure"])


def test_four_ranks_give_the_same_forces_and_all_hear_of_a_failure(tmp_path):
    mixed = unit_mesh_file(tmp_path, "mixed3d", 4)
    (serial, _), (parallel, failures) = (on_ranks(ranks, forces_and_failure, mixed) for ranks in (1, 4))
    for one, four in zip(serial, parallel, strict=True):
        assert four == pytest.approx(one, rel=1e-6, abs=1e-9)
    assert len(set(failures)) == 1 and "vacuum" in failures[0]


def emptying():
    """A hypersonic stream that leaves a wall behind it."""
    return case(BOX, SIDES | {"left": {"type": "wall"}, "right": {"type": "outlet"}}, 30)


def test_a_flow_that_diverges_says_where_and_keeps_its_last_good_state():
    result = parsolve.solve(emptying())
    assert not result.report["converged"] and "falls to a vacuum at (" in result.report["flow"]["failure"]
    assert all(np.isfinite(values).all() for values in result.fields.values())
    assert min(result.fields["density"].min(), result.fields["pressure"].min()) > 0
    blast = SIDES | {"left": {"type": "inlet", "velocity": ["10**(12 * t)", 0]}, "right": {"type": "outlet"}}
    with (
        flow_model(case({"cells": [8, 1]}, blast, 2)) as flow,
        pytest.raises(DivergenceError, match=r"at \(.*even in time steps of"),
    ):
        for k in range(2):
            before = flow.state.copy()
            flow.advance(k / 2, 1 / 2, 1.0)
    assert (flow.state == before).all()


def test_a_restart_goes_on_as_the_run_would_have():
    wedge = case("builtin:wedge.msh", known.CHANNEL, 2)
    with flow_model(wedge) as first, flow_model(wedge) as second:
        for _ in range(10):
            first.iterate()
        second.restore(first.own.copy(), dict(first.memory))
        assert second.residual() == first.residual()
        assert abs(converge(second) - converge(first)) <= 1
        assert second.state == pytest.approx(first.state, abs=1e-7)


@pytest.mark.parametrize(
    ("bad", "cause"),
    [
        (case(BOX, OPEN, 0), "flow.mach is 0"),
        (case(BOX, OPEN, -2), "flow.mach is -2"),
        (case(BOX, OPEN, 1e200), "flow.mach is 1e.200"),
        (case(BOX, OPEN, "x"), "flow.mach must not depend"),
        (case(BOX, CLOSED | {"left": {"type": "inlet"}}, 2), "no way out"),
        (case(BOX, CLOSED | {"left": {"type": "farfield"}}, 2), "no way out"),
        (case(BOX, OPEN, 2, initial={"pressure": "x - 0.5"}), r"flow.initial.pressure is -0.5 at \(0, 0\)"),
        (case(BOX, OPEN, 2, initial={"density": 0}), "flow.initial.density is 0"),
        (case(BOX, OPEN | {"top": {"type": "wall", "velocity": [1, 0]}}, 2), "slips along its walls"),
    ],
)
def test_bad_input_is_refused(bad, cause):
    with pytest.raises(parsolve.InputError, match=cause):
        parsolve.solve(bad)


def test_each_piece_needs_its_own_way_out_and_no_wall_may_lie_inside(tmp_path):
    points, blocks = unit_mesh("quad", 2)
    cells = np.vstack([blocks["quad"], blocks["quad"] + 9])
    mesh = write_su2(
        tmp_path / "two.su2", np.vstack([points, points + 2]), {"quad": cells}, {"fin": {"line": [(1, 4)]}}
    )
    ends = {"in": {"type": "inlet", "where": "x < 1e-9 or abs(x - 2) < 1e-9"}}
    with pytest.raises(parsolve.InputError, match="no way out on the unconnected piece"):
        parsolve.solve(case(mesh, CLOSED | ends | {"out": {"type": "outlet", "where": "x > 3 - 1e-9"}}, 2))
    with pytest.raises(parsolve.InputError, match="fin has facets inside the domain"):
        parsolve.solve(case(mesh, OPEN | {"fin": {"type": "wall"}}, 2))
