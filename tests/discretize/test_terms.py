"""Capacity, tensors, dispersion, the conservative form, point sources and the axis, against exact solutions."""

import math

import meshio
import numpy as np
import pytest
from commands import assert_refused, run
from mpi4py import MPI
from scipy.special import k0e
from support import box_case, on_ranks, solutions

import parsolve
from parsolve.core.progress import Progress
from parsolve.discretize.methods import discretise
from parsolve.driver.problem import Problem

PLANE, RING, SOLID = "exp(x + y)", "exp(x) * (1 + y^2)", "exp(x + y + z)"
# By name: the kind of cell, and the keys of a problem whose source was worked out from its solution.
MANUFACTURED = {
    "tensor": (
        "triangle",
        {"diffusivity": [["2 + x", 0.5], [0.5, 1]], "capacity": 3, "velocity": [1, 2]}
        | {"exact": PLANE, "source": f"(4 - x) * {PLANE}"},
    ),
    "dispersion": (
        "quad",
        {"diffusivity": 0.5, "capacity": 2, "velocity": [3, 4], "dispersion": {"longitudinal": 0.1, "transverse": 0.02}}
        | {"exact": PLANE, "source": f"(14 - 1 - 2 * (0.02 * 5 * 2 + 0.08 * 49 / 5)) * {PLANE}"},
    ),
    "conservative": (
        "quad",
        {"diffusivity": 0.001, "capacity": "1 + y", "velocity": ["1 + x", "y"], "conservative": True}
        | {"exact": PLANE, "source": f"(1.998 + 3 * y + (1 + y) * (1 + x + y)) * {PLANE}"},
    ),
    "axis": (
        "triangle",
        {"diffusivity": 0.5, "velocity": ["1 - x", "y"], "conservative": True, "reaction": 2, "exact": RING}
        | {"source": f"(3.5 - x) * {RING} + (2 * y^2 - 2) * exp(x)"}
        | {"boundary": {"rim": {"where": "y > 0", "value": RING}}},
    ),
    "solid": (
        "tetra",
        {"diffusivity": [[2, 1, 0], [1, 2, 0.5], [0, 0.5, 1]], "velocity": ["x", 1, 1], "conservative": True}
        | {"exact": SOLID, "source": f"(x - 5) * {SOLID}"},
    ),
    "time": (
        "quad",
        {"diffusivity": [[1, 0], [0, 2]], "capacity": "2 + x", "velocity": [1, 0], "conservative": True}
        | {"exact": f"exp(t) * {RING}", "initial": RING, "source": f"exp(t) * ((4 + 2 * x) * {RING} - 8 * exp(x))"},
    ),
}


def manufactured(name, cells):
    cell, keys = MANUFACTURED[name]
    case = box_case([cells] * (3 if name == "solid" else 2), cell, **keys)
    case["mesh"]["axisymmetric"] = name in ("axis", "time")
    return case | ({"time": {"end": 0.5, "step": 1 / cells}} if name == "time" else {})


def left_over(section):
    """As a share of the largest term of the balance."""
    return abs(section["balance"]["imbalance"]) / max(
        map(abs, [*section["totals"].values(), *section["balance"].values()])
    )


@pytest.mark.parametrize("name", MANUFACTURED)
def test_each_term_converges_at_second_order_and_balances(name):
    sizes = (4, 8) if name == "solid" else (8, 16)
    coarse, fine = (parsolve.solve(manufactured(name, cells)).report["transport"] for cells in sizes)
    assert math.log2(coarse["error"]["l2"] / fine["error"]["l2"]) > 1.85
    assert left_over(coarse) < 1e-9


def plume(**changes):
    box = {"lower": [-2, -3], "upper": [10, 3]}
    keys = {"diffusivity": 0.05, "velocity": [1, 0], "point_sources": [{"at": [0, 0], "rate": 1}]} | changes
    case = box_case([120, 60], box=box, boundary={"left": {"value": 0}}, **keys)
    return case | {"output": {"probes": [[2, 0], [5, 0], [5, 0.7]]}}


def test_a_point_source_gives_the_plume_of_its_rate():
    case = plume()
    found, (x, y) = parsolve.solve(case).report["transport"], np.transpose(case["output"]["probes"])
    distance = np.hypot(x, y)
    exact = k0e(10 * distance) * np.exp(10 * (x - distance)) / (2 * np.pi * 0.05)
    assert found["probes"] == pytest.approx(exact, rel=0.015) and exact[1] == pytest.approx(0.563, abs=5e-4)
    assert found["totals"]["right"] == pytest.approx(-1) and found["balance"]["source"] == 1


def spot(dimension):
    """A point on an axis, or in space, whose rate changes in time."""
    source = {"at": [0.3, 0.45, 0.5] if dimension == 3 else [0.3, 0], "rate": "2 * t"}
    case = box_case([4] * dimension, diffusivity=1, capacity=5, point_sources=[source], boundary={})
    case["mesh"]["axisymmetric"] = dimension == 2
    return case | {"time": {"end": 20, "step": 5}}


@pytest.mark.parametrize("dimension", [2, 3])
def test_a_closed_body_stores_what_a_point_gives(dimension):
    balance = parsolve.solve(spot(dimension)).report["transport"]["balance"]
    assert (balance["source"], balance["storage"]) == pytest.approx((40, 40))


def test_a_tensor_keeps_a_quadratic_that_it_does_not_diffuse():
    case = box_case([8, 8], diffusivity=[[1, 0], [0, 0.01]], exact="x^2 - 100*y^2")
    assert parsolve.solve(case).report["transport"]["error"]["max"] < 1e-9


def contact(cells, steps):
    """Steel at 1 touches air at 0. The cells shrink towards the contact, which is at x = 0."""
    steel, air = math.sqrt(16 * 4e6), math.sqrt(0.026 * 1.2e3)
    middle = steel / (steel + air)
    sides = (
        f"{middle} + {1 - middle} * erf(-x / sqrt(4e-6 * 4 * t))",
        f"{middle} * (1 - erf(x / sqrt(0.026 / 300 * t)))",
    )
    keys = {"diffusivity": "where(x < 0, 16, 0.026)", "capacity": "where(x < 0, 4e6, 1.2e3)", "boundary": {}}
    exact = f"where(x < 0, {sides[0]}, {sides[1]})"
    keys |= {"exact": exact.replace("* t", "* (t + 1)"), "initial": exact.replace("* t", "* 1")}
    case = box_case([cells, 1], box={"lower": [-0.05, 0], "upper": [0.05, 0.001]}, **keys)
    return case | {"time": {"end": 1, "step": 1 / steps}, "output": {"probes": [[0, 0]]}}


def test_two_bodies_in_contact_meet_at_the_temperature_of_their_effusivities():
    coarse, fine = (parsolve.solve(contact(*sizes)).report["transport"] for sizes in ((50, 4), (100, 8)))
    assert math.log2(coarse["error"]["l2"] / fine["error"]["l2"]) > 1.85
    sudden = contact(500, 20)
    sudden["transport"]["initial"], sudden["time"]["theta"] = "x < 1e-9", 1  # the node between them is steel's
    assert parsolve.solve(sudden).report["transport"]["probes"] == pytest.approx([0.999302], abs=2e-5)


def write_strip(path, **data):
    """Ten cells along x, in the regions 1 and 2. `data` are functions of x, by the name of their field."""
    points = np.array([[x, y, 0] for x in np.linspace(0, 1, 11) for y in (0, 0.1)])
    cells = [("quad", 2 * np.arange(10)[:, None] + [0, 2, 3, 1])]
    fields = {name: function(points[:, 0]) for name, function in data.items()}
    meshio.write(path, meshio.Mesh(points, cells, fields, {"region": [np.repeat([1, 2], 5)]}))
    return {"file": str(path), "refine": 2}


@pytest.mark.parametrize("bounded", [False, True])
def test_a_solute_thins_in_a_flow_that_speeds_up(tmp_path, bounded):
    mesh = write_strip(tmp_path / "m.vtu", U=lambda x: np.outer(1 + x, [1, 0, 0]))
    transport = {"diffusivity": 1e-4, "velocity": ["1 + x", 0] if bounded else {"field": "U"}, "bounded": bounded}
    transport["boundary"] = {"inlet": {"where": "x == 0", "value": 1}}
    case = {"mesh": mesh, "transport": transport, "output": {"probes": [[1, 0.05]]}}
    assert parsolve.solve(case).report["transport"]["balance"]["imbalance"] == pytest.approx(-0.1)
    transport["conservative"] = True
    report = parsolve.solve(case).report
    assert report["transport"]["probes"] == pytest.approx([0.5], abs=1e-3) and not report["warnings"]
    assert report["transport"]["totals"] == pytest.approx({"inlet": 0.1, "unnamed": -0.1}, rel=1e-3)
    assert left_over(report["transport"]) < 1e-7


def test_regions_have_their_own_capacity_and_tensor(tmp_path):
    """A source in proportion to the capacity heats both regions alike, on top of a profile with an even flux."""
    exact = "t + where(x < 0.5, x, 0.5 + (x - 0.5) / 4)"
    transport = {"diffusivity": 1, "capacity": 2, "source": 2, "initial": exact, "exact": exact}
    transport["region"] = {"2": {"diffusivity": [[4, 0], [0, 9]], "capacity": 70, "source": 70}}
    transport["boundary"] = {"cold": {"where": "x == 0", "value": exact}, "hot": {"where": "x == 1", "flux": 1}}
    case = {"mesh": write_strip(tmp_path / "m.vtu"), "transport": transport, "time": {"end": 1, "step": 0.5}}
    found = parsolve.solve(case | {"solver": {"ksp_rtol": 1e-12}}).report["transport"]
    assert found["error"]["max"] < 1e-9 and found["fluxes"] == pytest.approx({"cold": -0.1, "hot": 0.1})
    assert found["balance"]["storage"] == pytest.approx(3.6)


def test_regions_that_start_apart_keep_their_heat(tmp_path):
    transport = {"diffusivity": 1e3, "capacity": 9, "initial": 1, "region": {"2": {"capacity": 1, "initial": 0}}}
    case = {"mesh": write_strip(tmp_path / "m.vtu"), "transport": transport, "time": {"end": 3, "step": 1, "theta": 1}}
    assert parsolve.solve(case).fields["u"] == pytest.approx(0.9)


def heated_channel(model="incompressible", wall=350, **keys):
    """Water that enters as a plug, so that the computed flow is far from free of divergence at the corners."""
    types = {"left": "inlet", "right": "outlet", "bottom": "wall", "top": "wall"}
    flow = {"model": model, "boundary": {name: {"type": kind} for name, kind in types.items()}}
    flow |= {"viscosity": 0.05} if model == "incompressible" else {"angle": 20}
    keys |= {"diffusivity": 400, "capacity": 4e6, "velocity": "flow", "conservative": True}
    boundary = {"left": {"value": 300}, "heater": {"where": "y == 0 and x > 0.5", "value": wall}}
    return box_case([12, 8], "triangle", box={"upper": [2, 1]}, boundary=boundary, **keys) | {"flow": flow}


@pytest.mark.parametrize("model", ["incompressible", "potential"])
def test_the_heat_that_enters_a_computed_flow_leaves_it(model):
    found = parsolve.solve(heated_channel(model)).report["transport"]
    totals = found["totals"]
    assert totals["left"] + totals["right"] == pytest.approx(-totals["heater"], rel=1e-6)
    assert totals["top"] == totals["bottom"] == 0
    even = parsolve.solve(heated_channel(model, wall=300)).report["transport"]
    assert (even["min"], even["max"]) == pytest.approx((300, 300), abs=1e-5)


def test_a_bounded_scalar_in_a_computed_flow_is_conserved_too():
    case = heated_channel(bounded=True) | {"time": {"end": 1, "step": 0.25, "theta": 1}, "solver": {}}
    case["transport"]["initial"] = 300
    found = parsolve.solve(case).report["transport"]
    assert (found["min"], found["max"]) == pytest.approx((300, 350), abs=1e-6) and left_over(found) < 1e-6


def test_a_buoyant_flow_in_kelvin_converges_in_the_conservative_form():
    sides = {"left": {"value": 301}, "right": {"value": 300}}
    case = box_case([8, 8], diffusivity=30, capacity=1000, velocity="flow", conservative=True, boundary=sides)
    walls = {"all": {"where": "all", "type": "wall"}}
    case["flow"] = {"model": "incompressible", "viscosity": 0.02, "force": [0, "u - 300.5"], "boundary": walls}
    report = parsolve.solve(case | {"solver": {}}).report
    assert report["converged"] and report["flow"]["iterations"] < 10 and left_over(report["transport"]) < 1e-6


def test_eddies_add_capacity_times_their_viscosity_over_the_prandtl_number():
    def matrix(eddies, **keys):
        case = parsolve.load_case(box_case([3, 3], capacity=6, velocity=[9, 1], exact=0, **keys))
        problem = Problem(case, MPI.COMM_WORLD, Progress())
        system = discretise(problem.scalar_problem(eddy_viscosity=problem.mesh.points[:, 1].copy() if eddies else None))
        values = system.matrix.getValuesCSR()[2]
        system.destroy()
        return values

    assert matrix(True, diffusivity=1, turbulent_prandtl=2) == pytest.approx(matrix(False, diffusivity="1 + 3 * y"))
    summed = matrix(False, diffusivity=[["2 + y / 0.15", 1], [1, "3 + y / 0.15"]])
    assert matrix(True, diffusivity=[[2, 1], [1, 3]]) == pytest.approx(summed)


@pytest.mark.parametrize("preconditioner", ["gmg", "substructuring"])
def test_preconditioners_that_assemble_take_the_terms(preconditioner):
    for name in ("tensor", "axis"):
        case = manufactured(name, 16)
        found = parsolve.solve(case | {"solver": {"pc_type": preconditioner, "ksp_type": "fgmres"}}).report["transport"]
        assert found["iterations"] < 15 and found["error"]["l2"] < 0.01 and "fallback" not in found


def test_a_capacity_leaves_a_problem_with_no_value_as_it_was():
    keys = {"diffusivity": 1, "source": "cos(pi * x)", "exact": "cos(pi * x) / pi^2", "boundary": {}}
    found = parsolve.solve(box_case([16, 2], capacity="1e6 * (1 + 9 * x)", **keys)).report["transport"]
    assert found["error"]["max"] < 1e-3


def test_three_ranks_give_the_same_answers():
    cases = [manufactured(name, 4) for name in ("dispersion", "solid", "time")] + [
        spot(3),
        heated_channel(),
        contact(50, 2),
    ]
    for (one, u), (three, v) in zip(solutions(cases), on_ranks(3, solutions, cases), strict=True):
        assert v == pytest.approx(u, rel=1e-6, abs=1e-9)
        for key in ("totals", "means", "balance"):
            size = max(map(abs, one["transport"][key].values()))
            scale = max(size, 1, *map(abs, one["transport"]["totals"].values()))
            assert three["transport"][key] == pytest.approx(one["transport"][key], abs=1e-6 * scale)


REFUSALS = {
    "mesh.axisymmetric=true; mesh.box.lower=[0, -0.5]": "the negative radius -0.5",
    "mesh.axisymmetric=true; mesh.box.cells=[2, 2, 2]": "needs a 2D mesh",
    "transport.diffusivity=[[1, 2], [2, 1]]": "transport.diffusivity is not positive",
    "transport.diffusivity=[[1, '2 * x'], ['2 * x', 1]]": "is not positive at (0.6",
    "transport.diffusivity=[[1, 0.5], [0, 1]]": "transport.diffusivity is not symmetric",
    "transport.diffusivity=[[1, 0], [0, 1], [0, 0]]": "needs 2 rows of 2",
    "transport.diffusivity=[[1, 0], [0, 'k']]": "transport.diffusivity[1][1]: unknown name 'k'",
    "mesh.box.cells=[1, 1, 1]; transport.diffusivity=[[3, -2, -2], [-2, 3, -2], [-2, -2, 3]]": "not positive",
    "transport.capacity=0": "transport.capacity is zero",
    "transport.capacity=x - 0.5": "transport.capacity is negative at",
    "transport.dispersion.longitudinal=1": "there is no velocity",
    "transport.dispersion.longitudinal=-1; transport.velocity=[1, 0]": "dispersion.longitudinal is negative",
    "transport.point_sources=[{at = [2, 2], rate = 1}]": "point_sources: (2, 2) is outside the mesh",
    "transport.point_sources=[{at = [0, 0], rat = 1}]": "point_sources[0]: unknown key 'rat'",
    "transport.method=dg; transport.capacity=2": "'dg' cannot take capacity; use method = 'supg'",
    "transport.method=spectral; transport.conservative=true": "cannot take conservative",
    "transport.method=nonconforming; transport.diffusivity=[[1, 0], [0, 1]]": "cannot take a tensor diffusivity",
    "transport.method=dg; mesh.axisymmetric=true": "cannot take mesh.axisymmetric",
    "output.lines=[{from = [2, 2], to = [3, 3]}]": "output.lines[0]: none of its points is in the mesh",
    "output.lines=[{file = 'a.csv', from = [0, 0]}]": "output.lines[0].to is missing",
}


@pytest.mark.parametrize("settings", REFUSALS)
def test_bad_input_is_refused(tmp_path, settings):
    text = "mesh.box.cells = [2, 2]\n[transport]\ndiffusivity = 1\nboundary.left.value = 1"
    (tmp_path / "a.toml").write_text(text)
    assert_refused(run(tmp_path, "a.toml", *(f"--set={item}" for item in settings.split("; "))), REFUSALS[settings])
