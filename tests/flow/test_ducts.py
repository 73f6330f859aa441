"""Flow in ducts: physical units, pressure boundaries, flow rates, solids and an axis."""

import csv

import numpy as np
import pytest
from meshing import unit_mesh, unit_mesh_file, write_su2
from support import on_ranks

import parsolve
from parsolve.core.errors import InputError

WALL, SLIP, OUTLET, OPEN = ({"type": kind} for kind in ("wall", "slip", "outlet", "pressure"))
METERED = {"type": "inlet", "flow_rate": 1}
NO_FILES = [f'output.{key}=""' for key in ("file", "plot", "surface", "surface_plot")]
RADIUS, LENGTH, MU, RHO, AIR, DROP = 1e-3, 0.02, 1.002e-3, 998.2, 101325, 8  # of the built-in pipe
RATE = np.pi * RADIUS**4 * DROP / (8 * MU * LENGTH)


def channel(left, right=OUTLET, *, cells=(16, 10), upper=(2, 1), probes=(), sides=WALL, **flow):
    boundary = {"left": left, "right": right, "top": sides, "bottom": sides}
    flow = {"model": "incompressible", "viscosity": 0.1, "boundary": boundary} | flow
    flow = {key: value for key, value in flow.items() if value is not None}
    return {
        "mesh": {"box": {"cells": list(cells), "upper": list(upper)}},
        "flow": flow,
        "output": {"probes": list(probes)},
    }


def flow_of(case, **options):
    report = parsolve.solve(case, **options).report
    assert report["converged"], report["flow"]["failure"]
    assert report["flow"]["preconditioner"] != "lu"
    return report["flow"] | {"warnings": report["warnings"]}


def order(coarse, fine, field="velocity"):
    return np.log2(coarse["error"][field]["l2"] / fine["error"][field]["l2"])


def pipe(*settings):
    return parsolve.load_case("pipe", settings=[*NO_FILES, *settings])


def test_hagen_poiseuille_in_si_units(tmp_path):
    coarse = flow_of(pipe("mesh.box.cells=[20, 16]"))
    fine = flow_of(pipe("mesh.box.cells=[40, 32]", f"output.surface='{tmp_path}/wall.csv'"))
    assert order(coarse, fine) > 1.8
    assert fine["error"]["pressure"]["max"] < 0.01 * DROP
    assert fine["rates"] == pytest.approx({"left": -RATE, "right": RATE, "top": 0}, rel=0.003, abs=1e-20)
    assert fine["forces"]["top"] == pytest.approx([DROP * np.pi * RADIUS**2, 0], rel=0.003)
    with open(tmp_path / "wall.csv", encoding="utf-8") as file:
        middle = list(csv.DictReader(file))[20]
    assert float(middle["shear"]) == pytest.approx(DROP * RADIUS / (2 * LENGTH), rel=0.003)
    assert float(middle["pressure"]) == pytest.approx(AIR + DROP / 2, abs=0.003 * DROP)
    assert float(middle["cf"]) == pytest.approx(16 / (2 * RATE * RHO / (np.pi * RADIUS * MU)), rel=0.003)


def round_pipe(folder, n, left):
    """A quarter of the pipe, in hexahedra."""
    points, blocks = unit_mesh("hexahedron", n, jiggle=0)
    x, y, z = points.T
    points = np.column_stack([x * LENGTH, RADIUS * y * np.sqrt(1 - z**2 / 2), RADIUS * z * np.sqrt(1 - y**2 / 2)])
    places = {"wall": (WALL, "all"), "planes": (SLIP, "y * z == 0"), "left": (left, "x == 0")}
    places["right"] = OPEN, f"x > {0.999 * LENGTH}"
    flow = {"model": "incompressible", "density": RHO, "viscosity": MU / RHO}
    flow["boundary"] = {name: entry | {"where": where} for name, (entry, where) in places.items()}
    flow["exact"] = {"velocity": [f"{DROP / (4 * MU * LENGTH)} * ({RADIUS}^2 - y^2 - z^2)", 0, 0]}
    return {"mesh": {"file": write_su2(folder / f"pipe{n}.su2", points, blocks)}, "flow": flow}


def test_hagen_poiseuille_in_3d(tmp_path):
    coarse, fine = (flow_of(round_pipe(tmp_path, n, OPEN | {"pressure": DROP})) for n in (4, 8))
    assert order(coarse, fine) > 1.8
    assert fine["rates"]["right"] == pytest.approx(RATE / 4, rel=0.015)


def stagnation(cells, cell):
    """A flow with a radial part, whose inertia and viscous stress a force cancels."""
    exact = ["2 * sin(x) * (1 - 2 * y^2)", "-cos(x) * (y - y^3)"]
    inertia = [
        "4 * sin(x) * cos(x) * ((1 - 2 * y^2)^2 + 2 * y * (y - y^3))",
        "2 * sin(x)^2 * (1 - 2 * y^2) * (y - y^3) + cos(x)^2 * (y - y^3) * (1 - 3 * y^2)",
    ]
    laplacian = ["-2 * sin(x) * (9 - 2 * y^2)", "cos(x) * (9 * y - y^3)"]
    force = [f"{a} - 0.2 * ({b})" for a, b in zip(inertia, laplacian, strict=True)]
    flow = {"model": "incompressible", "viscosity": 0.2, "force": force, "exact": {"velocity": exact, "pressure": 0}}
    flow["boundary"] = {"all": {"type": "inlet", "where": "all", "velocity": exact}}
    return {"mesh": {"box": {"cells": [cells] * 2, "cell": cell}, "axisymmetric": True}, "flow": flow}


@pytest.mark.parametrize("cell", ["triangle", "quad"])
def test_a_flow_towards_the_axis_is_of_second_order(cell):
    coarse, fine = (flow_of(stagnation(cells, cell)) for cells in (12, 24))
    assert order(coarse, fine) > 1.8
    assert order(coarse, fine, "pressure") > 1


def test_a_pressure_drives_a_channel():
    flow = flow_of(channel({"type": "inlet", "pressure": 1.6}, cells=(16, 16), probes=[[1, 0.5]]))
    assert [*flow["probes"][0]["velocity"], flow["probes"][0]["pressure"]] == pytest.approx([1, 0, 0.8], abs=1e-3)


def test_fluid_enters_a_pressure_boundary_freely_and_an_outlet_with_a_warning():
    options = {"viscosity": 0.01, "force": [0.08, 0], "upper": (4, 1), "cells": (20, 16), "probes": [[2, 0.5]]}
    free, braked = (flow_of(channel(end, end, **options)) for end in (OPEN, OUTLET))
    assert free["probes"][0]["velocity"] == pytest.approx([1, 0], abs=3e-3)
    assert free["warnings"] == []
    assert "enters through the outlet flow.boundary.left" in "".join(braked["warnings"])


def womersley(cells, step, end=1.0):
    """A pressure drop of cos(2 pi t) per length, under which the flow by the walls runs against the rest."""
    k = np.sqrt(np.pi / 0.1)
    c, s = f"cosh({k} * (y - 0.5)) * cos({k} * (y - 0.5))", f"sinh({k} * (y - 0.5)) * sin({k} * (y - 0.5))"
    a = complex(1j / (2 * np.pi * np.cosh((1 + 1j) * k / 2)))
    real, imaginary = f"{a.real} * {c} - {a.imag} * {s}", f"{a.imag} * {c} + {a.real} * {s} - 1 / (2 * pi)"
    state = {"velocity": [f"({real}) * cos(2 * pi * t) - ({imaginary}) * sin(2 * pi * t)", 0]}
    case = channel(
        OPEN | {"pressure": "3 * 2 * cos(2 * pi * t)"}, OPEN, cells=cells, density=3, initial=state, exact=state
    )
    return case | {"time": {"end": end, "step": step}}


def test_a_pulsing_pressure_drives_womersleys_flow_and_restarts(tmp_path):
    coarse, fine = flow_of(womersley((4, 8), 0.1)), flow_of(womersley((8, 16), 0.05))
    assert order(coarse, fine) > 1.8
    output = {"output": {"checkpoint": str(tmp_path / "half")}}
    flow_of(womersley((4, 8), 0.1, end=0.5) | output)
    resumed = flow_of(womersley((4, 8), 0.1) | output, restart=True)
    assert resumed["rates"] == pytest.approx(coarse["rates"], rel=1e-6)


def test_eddies_cross_a_pressure_boundary():
    """Behind an orifice at a Reynolds number of 10,000. With no traction on what comes back in, this diverges."""
    options = {"cells": (16, 12), "viscosity": 1e-4, "regions": ["x < 1 or x > 1.2 or y > 0.5"]}
    result = parsolve.solve(channel(METERED, OPEN, **options) | {"time": {"end": 3, "step": 0.2}})
    speeds = result.fields["velocity"][:, 0]
    assert result.report["converged"]
    assert speeds[result.points[:, 0] == 2].min() < -0.1
    assert abs(speeds).max() < 4.5  # the jet has 2, over its contraction of 0.6


def test_the_drag_follows_a_pressure_drop_along_y():
    case = channel(WALL, WALL, sides=OPEN, cells=(6, 6))
    case["flow"]["boundary"]["top"] = OPEN | {"pressure": 0.5}
    assert flow_of(case)["coefficients"]["left"]["drag"] == pytest.approx(1, rel=0.02)


def test_a_flow_rate_is_met_and_a_lost_rim_is_told():
    options = {"cells": (20, 10), "upper": (4, 1), "probes": [[3, 0.5]]}
    metered = flow_of(channel({"type": "inlet", "flow_rate": 1}, **options))
    assert metered["rates"]["left"] == pytest.approx(-1, rel=1e-13)
    assert metered["probes"][0]["velocity"] == pytest.approx([1.5, 0], abs=2e-3)
    assert metered["warnings"] == []
    plug = flow_of(channel({"type": "inlet", "velocity": [1, 0]}, **options))
    assert plug["rates"]["right"] == pytest.approx(0.9)
    assert ["lets in 10% less" in text for text in plug["warnings"]] == [True]
    flush = channel(WALL, cells=(4, 10))
    flush["flow"]["boundary"]["in"] = {"type": "inlet", "where": "x == 0 and abs(y - 0.5) < 0.2", "velocity": [1, 0]}
    assert "lets in 25% more" in "".join(flow_of(flush)["warnings"])


def two_inlets():
    """They share a node, one has a profile and a rate in time, and a moving wall holds the other's rim."""
    case = channel({"type": "inlet", "flow_rate": 0.3}, sides=WALL | {"velocity": [0.5, 0]}, cells=(8, 8))
    upper = {"type": "inlet", "where": "x == 0 and y > 0.5", "flow_rate": "2 * t", "velocity": ["y", 0.2]}
    case["flow"]["boundary"]["upper"] = upper
    return case | {"time": {"end": 0.3, "step": 0.1}}


def test_flow_rates_are_met_whatever_holds_the_rims():
    report = parsolve.solve(two_inlets()).report
    rates = report["flow"]["rates"]
    assert report["time"]["history"]["rate_upper"] == pytest.approx([0, -0.2, -0.4, -0.6], abs=1e-12)
    assert [rates["left"], rates["upper"]] == pytest.approx([-0.3, -0.6], rel=1e-12)
    assert rates["right"] == pytest.approx(0.9, rel=1e-6)


def test_a_closed_duct_takes_rates_that_balance():
    flow = flow_of(channel({"type": "inlet", "flow_rate": 2}, {"type": "inlet", "flow_rate": -2}, cells=(8, 6)))
    assert flow["rates"] == pytest.approx({"left": -2, "right": 2, "top": 0, "bottom": 0})


def over_a_slab(folder, **flow):
    """A channel in y > 0.25, over a solid. The mesh names the interface."""
    points, blocks = unit_mesh("triangle", 12, jiggle=0)
    line = np.flatnonzero(points[:, 1] == 0.25)
    file = write_su2(folder / "slab.su2", points, blocks, {"floor": {"line": np.column_stack([line[:-1], line[1:]])}})
    inlet = {"type": "inlet", "where": "x == 0 and y > 0.25", "flow_rate": 1, "velocity": ["(1 - y) * (y - 0.25)", 0]}
    boundary = {"floor": WALL, "rest": WALL | {"where": "all"}, "in": inlet}
    boundary["out"] = OUTLET | {"where": "x == 1 and y > 0.25"}
    flow = {"model": "incompressible", "viscosity": 0.1, "boundary": boundary} | flow
    return {"mesh": {"file": file}, "flow": flow, "output": {"probes": [[0.5, 0.125], [0.5, 0.625]]}}


def test_a_solid_is_at_rest_and_an_inner_wall_leaks_with_a_warning(tmp_path):
    case = over_a_slab(tmp_path, regions=["y > 0.25"])
    case["output"]["surface"] = str(tmp_path / "walls.csv")
    flow = flow_of(case)
    with open(tmp_path / "walls.csv", encoding="utf-8") as file:
        floor = [row for row in csv.DictReader(file) if row["boundary"] == "floor"]
    assert {row["y"] for row in floor} == {"0.25"}
    assert float(floor[6]["shear_x"]) == pytest.approx(0.1 * 6 / 0.75**2, rel=0.03)
    assert flow["probes"][0]["velocity"] == [0, 0]
    assert flow["probes"][1]["velocity"] == pytest.approx([2, 0], abs=0.03)
    assert flow["forces"]["floor"][0] == pytest.approx(0.1 * 6 / 0.75**2, rel=0.03)
    assert (list(flow["forces"]), flow["warnings"]) == (["floor", "rest"], [])
    assert "name the fluid in flow.regions" in "".join(flow_of(over_a_slab(tmp_path))["warnings"])


def two_ducts(**flow):
    """A solid parts a channel from a cavity. The entries cover the solid's ends too."""
    case = channel(OPEN | {"pressure": 5}, OPEN, cells=(6, 8), upper=(2, 2), regions=["y < 1", "y > 1.5"], **flow)
    case["flow"]["boundary"] |= {"ends": WALL | {"where": "y > 1.5 and y < 2"}, "top": WALL | {"velocity": [1, 0]}}
    case["mesh"]["refine"] = 1
    case["output"]["probes"] = [[1, 0.5], [1, 1.25], [1, 1.75]]
    return case


@pytest.mark.parametrize("scheme", ["monolithic", "split"])
def test_the_fluid_beside_a_solid_flows_as_it_would_alone(scheme):
    alone = flow_of(channel(OPEN | {"pressure": 5}, OPEN, cells=(12, 8)))
    flow = flow_of(two_ducts(scheme=scheme, **{"tolerance": 1e-6} if scheme == "split" else {}))
    assert flow["rates"]["right"] == pytest.approx(
        alone["rates"]["right"], rel=1e-6 if scheme == "monolithic" else 1e-3
    )
    assert flow["probes"][1]["velocity"] == [0, 0]
    assert flow["probes"][2]["velocity"][0] == pytest.approx(-0.25, abs=0.04)  # the return flow under a long lid
    assert list(flow["forces"])[-1] == "interface"


def test_a_solid_in_a_periodic_duct_takes_the_whole_force():
    case = channel(WALL, cells=(8, 4), viscosity=100, force=[1, 0], regions=["abs(x - 1) > 0.25 or y > 0.5"])
    case["flow"]["boundary"] = {"walls": WALL | {"where": "all"}}
    case["mesh"]["periodic"] = [["left", "right"]]
    assert sum(force[0] for force in flow_of(case)["forces"].values()) == pytest.approx(2 - 0.25)


def radial_source():
    """Between two cylinders, where the speed is 1 / r."""
    boundary = {"bottom": {"type": "inlet", "flow_rate": "2 * pi"}, "top": OUTLET, "left": SLIP, "right": SLIP}
    mesh = {"box": {"cells": [2, 20], "lower": [0, 1], "upper": [1, 3]}, "axisymmetric": True}
    return {
        "mesh": mesh,
        "flow": {"model": "potential", "density": 4, "boundary": boundary},
        "output": {"probes": [[0.5, 2]]},
    }


def test_potential_flow_takes_an_axis_a_rate_and_a_density():
    flow = flow_of(radial_source())
    assert flow["probes"][0]["velocity"] == pytest.approx([0, 0.5], abs=1e-3)
    assert flow["probes"][0]["pressure"] == pytest.approx(4 * (1 - 0.25) / 2, rel=2e-3)
    assert flow["rates"] == pytest.approx({"bottom": -2 * np.pi, "top": 2 * np.pi, "left": 0, "right": 0})


def gas_duct(total_pressure, total_temperature, pressure):
    inlet = {"type": "inlet", "total_pressure": total_pressure, "total_temperature": total_temperature}
    outlet = OUTLET | {"pressure": pressure}
    return channel(inlet, outlet, cells=(10, 3), probes=[[1, 0.5]], model="euler", mach=0.3, viscosity=None)


@pytest.mark.parametrize(("pressure", "temperature"), [(2, 1.5), (1e5, 287 * 300)])
def test_a_gas_expands_from_its_total_conditions(pressure, temperature):
    mach = 0.8
    heating = 1 + 0.2 * mach**2
    flow = flow_of(gas_duct(pressure * heating**3.5, temperature * heating, pressure))
    speed = mach * np.sqrt(1.4 * temperature)
    assert flow["iterations"] > 0
    assert flow["probes"][0]["mach"] == pytest.approx(mach, rel=1e-5)
    assert flow["rates"]["right"] == pytest.approx(speed, rel=1e-5)
    assert flow["mass_rates"]["left"] == pytest.approx(-speed * pressure / temperature, rel=1e-5)


def test_total_conditions_give_a_transonic_bump_its_peak(tmp_path):
    """A circular arc of 10%. SU2 has a peak of 1.395 on 7,800 triangles; an inlet that fixes the mass flow has 1.46."""
    points, blocks = unit_mesh("quad", 48, jiggle=0)
    s, t = 2 * points[:, 0] - 1, points[:, 1] ** 1.5
    x = 0.6 * s + 0.9 * s**3
    floor = np.sqrt(np.maximum(1.3**2 - x**2, 1.2**2)) - 1.2
    inlet = {"type": "inlet", "where": "x < -1.499", "total_pressure": "(1 + 0.2 * 0.675^2)^3.5 / (1.4 * 0.675^2)"}
    boundary = {"wall": WALL | {"where": "all"}, "in": inlet, "out": OUTLET | {"where": "x > 1.499"}}
    file = write_su2(tmp_path / "bump.su2", np.column_stack([x, floor + t * (1 - floor)]), blocks)
    result = parsolve.solve({"mesh": {"file": file}, "flow": {"model": "euler", "mach": 0.675, "boundary": boundary}})
    assert result.report["converged"]
    assert result.fields["mach"].max() == pytest.approx(1.395, rel=0.02)


def summaries(cases):
    flows = [flow_of(case) for case in cases]
    parts = [[*flow["rates"].values(), *np.ravel(list(flow["forces"].values()))] for flow in flows]
    return [(numbers, flow["warnings"]) for numbers, flow in zip(parts, flows, strict=True)]


def test_three_ranks_give_the_same(tmp_path):
    cube = {"type": "inlet", "flow_rate": 1, "where": "x == 0"}
    boundary = {"wall": WALL | {"where": "all"}, "in": cube, "out": OPEN | {"where": "x == 1"}}
    flow = {"model": "incompressible", "viscosity": 1, "regions": ["y > 0.25"], "boundary": boundary}
    cases = [{"mesh": {"file": unit_mesh_file(tmp_path, "mixed3d", 4, jiggle=0)}, "flow": flow}]
    cases += [pipe("mesh.box.cells=[10, 8]"), two_inlets(), two_ducts(), radial_source(), gas_duct(3, 1, 2)]
    cases += [over_a_slab(tmp_path), over_a_slab(tmp_path, regions=["y > 0.25"]), womersley((4, 8), 0.1, end=0.2)]
    for (one, told), (three, also_told) in zip(summaries(cases), on_ranks(3, summaries, cases), strict=True):
        assert three == pytest.approx(one, rel=1e-5, abs=1e-6 * max(map(abs, one)))
        assert also_told == told


BAD = {
    "let in a net 0.001.*make the flow rates add up to 0": channel(METERED, METERED | {"flow_rate": -0.999}),
    "no way out": channel(METERED, WALL),
    "flow_rate cannot be met": channel(METERED, cells=(4, 1)),
    "nothing can cross": channel(METERED | {"velocity": [0, 1]}),
    "flow_rate must not depend on x": channel(METERED | {"flow_rate": "y"}),
    "either a pressure": channel(METERED | {"pressure": 1}),
    "flow_rate belongs to type = 'inlet'": channel(METERED, OUTLET | {"flow_rate": 1}),
    "total_pressure belongs to model = 'euler'": channel({"type": "inlet", "total_pressure": 1}),
    "type = 'pressure' needs": channel(METERED, OPEN, model="potential", viscosity=None),
    "flow.density is 0": channel(METERED, density=0),
    "unknown region 'water'": channel(METERED, regions=["water"]),
    "no cell is in": channel(METERED, regions=["y > 7"]),
    "left does not touch the fluid": channel(METERED, regions=["x > 1"]),
    "total_temperature is -1": gas_duct(3, -1, 2),
    "'euler' cannot take mesh.axisymmetric": gas_duct(3, 1, 2) | {"mesh": radial_source()["mesh"]},
    "flow.angle must be 0": channel(METERED, angle=5) | {"mesh": radial_source()["mesh"]},
}


@pytest.mark.parametrize("message", BAD)
def test_bad_input_is_refused(message):
    with pytest.raises(InputError, match=message):
        parsolve.solve(BAD[message])
