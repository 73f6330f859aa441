"""The model of Spalart and Allmaras: its Jacobian, its answers, its steps in time and its refusals."""

import numpy as np
import pytest
import turbulent_cases as cases
from meshing import unit_mesh_file
from mpi4py import MPI
from support import data_file, on_ranks
from turbulent_cases import TURBULENT, duct, duct_values, types

import parsolve
from parsolve.core.errors import InputError
from parsolve.flow.incompressible.equations import Forcing
from parsolve.flow.turbulence import march


def solved(case, **options):
    report = parsolve.solve(case, **options).report
    assert report["converged"], report["flow"].get("failure")
    assert report["flow"]["preconditioner"] == "flowmg"
    return report


def jacobian_error(mesh):
    """At a random state, with chi of either sign, against central differences."""
    places = {"slip": "all", "wall": "y == 1", "inlet": "x == 0", "outlet": "x == 1"}
    boundary = {kind: {"type": kind, "where": where} for kind, where in places.items()}
    model = cases.model_of({"mesh": mesh, "flow": TURBULENT | {"viscosity": 0.01, "boundary": boundary}})
    equations, rng = model.equations, np.random.default_rng(1)
    state, change = rng.standard_normal((2, model.mesh.owned, equations.width))
    state[:, -2] = 3 + 8 * state[:, -2]
    state = model.halo.extend(state)
    forcing = Forcing(2.0, np.sin(state[:, :-1]))
    found = equations.evaluate(state, forcing, 1.0)
    equations.finish(found, np.inf, weighted=False)
    change = equations.admissible(change, found)
    x, y = equations.matrix.createVecs()
    x.array[:] = change[: model.mesh.owned].ravel()
    equations.matrix.mult(x, y)
    ahead, behind = (equations.evaluate(state + step * change, forcing).residual for step in (1e-6, -1e-6))
    error = abs((ahead - behind).ravel() / 2e-6 - y.array).max()
    for item in (x, y, model):
        item.destroy()
    return MPI.COMM_WORLD.allreduce(error, MPI.MAX)


@pytest.mark.parametrize("name", ["mixed2d", "axisymmetric", "wedge", "mixed3d"])
def test_the_jacobian_is_the_residuals_derivative(tmp_path, name):
    turned = name == "axisymmetric"
    mesh = {"file": unit_mesh_file(tmp_path, "mixed2d" if turned else name), "axisymmetric": turned}
    assert jacobian_error(mesh) < 1e-6


@pytest.mark.parametrize("cell", ["quad", "triangle"])
def test_a_manufactured_flow_is_of_second_order(cell):
    coarse, fine = (cases.manufactured_errors(cells, cell) for cells in (16, 32))
    assert np.log2(coarse / fine).min() > 1.8


def test_the_heated_channel():
    assert duct_values(solved(duct(2000))) == pytest.approx(cases.CHANNEL[2000], rel=0.003)


def test_the_heated_pipe():
    assert duct_values(solved(duct(395, pipe=True)), pipe=True) == pytest.approx(cases.PIPE[395], rel=0.003)


def test_a_channel_of_given_rate_in_awkward_units():
    case, speed = duct(550), 1e-4
    del case["transport"], case["flow"]["force"]
    case["flow"] |= {"viscosity": speed / 550, "flow_rate": speed * cases.CHANNEL[550][0]}
    assert solved(case)["flow"]["driving_force"][0] == pytest.approx(speed**2, rel=0.006)


def plate_on_ranks(case, mesh):
    return solved(case)["flow"], jacobian_error(mesh)


def test_the_plate_converges_from_the_free_stream_to_the_same_force_on_any_ranks(tmp_path):
    case, mesh = cases.plate(tmp_path), {"file": unit_mesh_file(tmp_path, "mixed3d")}
    (serial, _), (parallel, error) = (on_ranks(ranks, plate_on_ranks, case, mesh) for ranks in (1, 3))
    assert max(serial["iterations"], parallel["iterations"]) <= 15
    assert parallel["forces"]["wall"] == pytest.approx(serial["forces"]["wall"], abs=1e-9)
    assert error < 1e-6


def test_the_skin_friction_of_nasas_plate(tmp_path):
    case = cases.nasa("flatplate", data_file("turbulence/flatplate_turb_69x49.su2"), tmp_path)
    assert solved(case)["flow"]["iterations"] <= 15
    assert cases.friction(case, 0.970084) == pytest.approx(0.002729, rel=0.025)


def test_the_plate_on_hexahedra_is_the_plane_one(tmp_path):
    plane, space = (solved(cases.plate(tmp_path, kind))["flow"] for kind in ("quad", "hexahedron"))
    assert space["forces"]["wall"][0] == pytest.approx(plane["forces"]["wall"][0], rel=0.05)
    assert space["iterations"] <= 15


def test_a_swept_wing_has_about_the_drag_of_its_section(tmp_path):
    section, wing = (solved(case)["flow"] for case in (cases.aerofoil(), cases.wing(tmp_path, 3)))
    assert wing["forces"]["wing"][0] == pytest.approx(section["forces"]["airfoil"][0], rel=0.02)
    assert wing["iterations"] <= 15


def flow_of(case):
    return solved(case)["flow"]


def from_stream(case, *velocity):
    """A case that starts its flow moving gets no guess."""
    return flow_of(case | {"flow": case["flow"] | {"initial": {"velocity": list(velocity)}}})


def test_the_guess_saves_steps_to_the_same_aerofoil_on_any_ranks():
    case = cases.aerofoil(angle=6, viscosity=1e-7)
    guessed, plain = on_ranks(3, flow_of, case), from_stream(case, "cos(pi/30)", "sin(pi/30)")
    assert guessed["forces"]["airfoil"] == pytest.approx(plain["forces"]["airfoil"], rel=1e-6)
    assert guessed["iterations"] < plain["iterations"]


def entrance(mesh=(), cells=(16, 20), **flow):
    """A layer that grows along a channel's wall."""
    box = {"cells": cells, "upper": [4, 1, 0.5][: len(cells)], "grading": [2, 3000, 1][: len(cells)]}
    boundary = types(left="inlet", right="outlet", bottom="wall", top="slip") | flow.pop("boundary", {})
    return {"mesh": {"box": box, **dict(mesh)}, "flow": TURBULENT | {"viscosity": 2e-6, "boundary": boundary} | flow}


ACROSS = {"periodic": [["back", "front"]]}
ENTRANCES = {
    "a rate and a pressure": entrance(
        boundary={"left": {"type": "inlet", "flow_rate": 2}, "right": {"type": "pressure", "pressure": 1e5}}
    ),
    "a solid": entrance(regions=["y < 0.5"]),
    "about an axis": entrance({"axisymmetric": True}, boundary=types(bottom="slip", top="wall"), viscosity=1e-3),
    "periodic": entrance(ACROSS, (8, 12, 3)),
    "along a period": entrance(ACROSS, (8, 12, 3), boundary={"left": {"type": "inlet", "velocity": [1, 0, 0.4]}}),
}


@pytest.mark.parametrize("name", ENTRANCES)
def test_the_guess_leads_where_the_free_stream_does(name):
    case = ENTRANCES[name]
    guessed, plain = flow_of(case), from_stream(case, *[1, 0, 0][: len(case["mesh"]["box"]["cells"])])
    wall = "top" if name == "about an axis" else "bottom"
    assert guessed["forces"][wall][0] == pytest.approx(plain["forces"][wall][0], rel=1e-5)
    assert guessed["iterations"] <= plain["iterations"]


def test_the_guess_is_the_same_in_any_units_and_replaces_a_start_from_rest():
    usual, speed, length = flow_of(entrance()), 1e-3, 1e4
    case = entrance(viscosity=2e-6 * speed * length, boundary={"left": {"type": "inlet", "velocity": [speed, 0]}})
    case["mesh"]["box"]["upper"] = [4 * length, length]
    awkward, from_rest = flow_of(case), from_stream(entrance(), 0, 0)
    assert awkward["history"][:5] == pytest.approx(usual["history"][:5], rel=0.02)
    assert awkward["forces"]["bottom"][0] == pytest.approx(usual["forces"]["bottom"][0] * speed**2 * length, rel=1e-5)
    assert from_rest["forces"]["bottom"] == pytest.approx(usual["forces"]["bottom"], rel=1e-5)


def test_steps_that_lead_nowhere_give_way_to_the_free_stream(monkeypatch):
    guessed, plain = flow_of(entrance()), from_stream(entrance(), 1, 0)
    monkeypatch.setattr(march.March, "is_lost", lambda steps: steps.courant > 20)
    again = flow_of(entrance())
    assert again["forces"]["bottom"] == pytest.approx(guessed["forces"]["bottom"], rel=1e-5)
    assert again["history"][-plain["iterations"] :][:5] == pytest.approx(plain["history"][1:6], rel=0.02)


def in_time(end, step, **output):
    """The channel from rest, until its eddies have grown."""
    case = duct(395, cells=24)
    case["output"] |= output
    return case | {"time": {"end": end, "step": step, "theta": 0.5}}


def readings(report):
    probe = report["flow"]["probes"][0]
    return np.array([report["flow"]["rates"]["right"], probe["nu_tilde"], report["transport"]["probes"][0]])


def test_steps_in_time_are_of_second_order_and_restart(tmp_path):
    coarse, middle, fine = (readings(solved(in_time(4, step))) for step in (0.5, 0.25, 0.125))
    assert np.log2(abs((coarse - middle) / (middle - fine))).min() > 1.7
    saved = str(tmp_path / "c.h5")
    solved(in_time(2, 0.5, checkpoint=saved))
    assert readings(solved(in_time(4, 0.5), restart=saved)) == pytest.approx(coarse, rel=1e-6)
    laminar = in_time(4, 0.5)
    del laminar["flow"]["turbulence"]
    with pytest.raises(InputError, match="has the incompressible flow with spalart-allmaras turbulence"):
        parsolve.solve(laminar, restart=saved)


def test_a_restart_goes_on_with_the_steps_from_the_guess(tmp_path):
    whole, case = flow_of(entrance()), entrance(max_iterations=3) | {"output": {"checkpoint": str(tmp_path / "c.h5")}}
    assert not parsolve.solve(case).report["converged"]
    del case["flow"]["max_iterations"]
    ended = solved(case, restart=True)["flow"]
    assert ended["forces"]["bottom"] == pytest.approx(whole["forces"]["bottom"], rel=1e-5)
    assert ended["iterations"] <= whole["iterations"] + 1


def test_a_steady_run_restarts(tmp_path):
    case = duct(395, cells=24)
    whole = solved(case)
    case["output"]["checkpoint"], case["flow"]["max_iterations"] = str(tmp_path / "c.h5"), 6
    assert not parsolve.solve(case).report["converged"]
    del case["flow"]["max_iterations"]
    assert readings(solved(case, restart=True)) == pytest.approx(readings(whole), rel=1e-6)


@pytest.mark.parametrize("left", [{"type": "inlet"}, {"type": "pressure", "pressure": 0.01}])
def test_what_enters_has_the_given_level(left):
    boundary = types(bottom="wall", top="slip", right="outlet") | {"left": left}
    flow = TURBULENT | {"viscosity": 1e-5, "turbulence_level": 50, "boundary": boundary}
    mesh = {"box": {"cells": [8, 16], "grading": [1, 100]}}
    probe = solved({"mesh": mesh, "flow": flow, "output": {"probes": [[0, 1]]}})["flow"]["probes"][0]
    assert probe["nu_tilde"] == pytest.approx(50e-5, rel=0.02)
    assert probe["eddy_viscosity"] == pytest.approx(probe["nu_tilde"] / (1 + (7.1 / 50) ** 3), rel=1e-3)
    assert probe["wall_distance"] == pytest.approx(1)


def test_a_solid_is_a_wall():
    cells = {"cells": [3, 20], "upper": [0.3, 1]}
    bare, lined = duct(20), duct(20)
    bare["mesh"]["box"], lined["mesh"]["box"] = cells, {"cells": [3, 24], "upper": [0.3, 1.2]}
    lined["flow"] |= {"regions": ["y < 1"], "boundary": types(bottom="slip")}
    first, second = (solved(case)["flow"]["probes"][0] for case in (bare, lined))
    assert second["nu_tilde"] == pytest.approx(first["nu_tilde"], rel=1e-5)


def test_a_flow_that_does_not_settle_ends_with_advice(tmp_path, monkeypatch):
    monkeypatch.setattr(march, "IDLE_STEPS", 3)
    case = cases.plate(tmp_path, along=18, up=13) | {"output": {"file": str(tmp_path / "last.vtu")}}
    report = parsolve.solve(case).report
    assert not report["converged"] and "add a [time] section" in report["flow"]["failure"]
    assert b"eddy_viscosity" in (tmp_path / "last.vtu").read_bytes()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"boundary": types(top="slip", bottom="slip")}, "flow.turbulence needs a wall"),
        ({"model": "euler", "mach": 0.5, "viscosity": None, "force": None}, "turbulence belongs to model = 'incomp"),
        ({"scheme": "split"}, "turbulence needs scheme = 'monolithic'"),
        ({"turbulence": "k-epsilon"}, "spalart-allmaras"),
        ({"turbulence": None, "turbulence_level": 5}, "turbulence_level needs turbulence"),
        ({"turbulence_level": -1}, "flow.turbulence_level is -1"),
        ({"force": [1, "u"]}, "flow.turbulence cannot take"),
    ],
)
def test_bad_input_is_refused(changes, message):
    case = duct(395, cells=4)
    case["flow"] = {key: value for key, value in (case["flow"] | changes).items() if value is not None}
    with pytest.raises(InputError, match=message):
        parsolve.solve(case)
