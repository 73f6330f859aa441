"""Periodic boundaries, against exact solutions and balances."""

from pathlib import Path

import meshio
import numpy as np
import pytest
from mpi4py import MPI
from support import data_file, on_ranks

import parsolve

SIDES = [["left", "right"], ["bottom", "top"], ["front", "back"]]
SAMPLE = Path(__file__).parent / "samples" / "periodic"
WALLS = {"bottom": {"type": "wall"}, "top": {"type": "wall"}}


def waves(cells, cell, refine=0, **mesh):
    """Convection, diffusion and reaction, periodic in every direction."""
    d = len(cells)
    phase = "2*pi*(x - y + z + 0.1)" if d == 3 else "2*pi*(x - y + 0.1)"
    transport = {"diffusivity": 0.5, "velocity": [2, 1, 0][:d], "reaction": 1, "exact": f"sin({phase})"}
    transport["source"] = f"(1 + {2 * d}*pi^2)*sin({phase}) + 2*pi*cos({phase})"
    mesh = {"box": {"cells": cells, "cell": cell}, "periodic": SIDES[:d], "refine": refine, **mesh}
    probes = [[0, 0.97, 0][:d], [1, 0.97, 1][:d]]
    return {"mesh": mesh, "transport": transport, "solver": {"ksp_rtol": 1e-11}, "output": {"probes": probes}}


def sample(refine=0, **mesh):
    settings = [f"mesh.refine={refine}", "solver.ksp_rtol=1e-11", *(f"mesh.{k}={v}" for k, v in mesh.items())]
    return parsolve.load_case(SAMPLE / "case.toml", settings=settings)


def taylor_green(cells, steps, **output):
    """The vortices drift with a uniform stream."""
    x, y, decay = "(x - t)", "(y - 0.5*t)", "exp(-0.2*t)"
    exact = {"velocity": [f"1 + sin{x}*cos{y}*{decay}", f"0.5 - cos{x}*sin{y}*{decay}"]}
    return {
        "mesh": {"box": {"cells": [cells, cells], "upper": [2 * np.pi] * 2}, "periodic": SIDES[:2]},
        "flow": {"model": "incompressible", "viscosity": 0.1, "initial": exact, "exact": exact},
        "time": {"end": 0.5, "step": 0.5 / steps, "theta": 0.5},
        "output": output,
    }


def channel(**flow):
    """Poiseuille's flow in awkward units: its rate is 2e-5 for a force of 0.03."""
    box = {"cells": [3, 16], "upper": [0.005, 0.002]}
    exact = {"velocity": ["1.5e4*y*(0.002 - y)", 0]}
    flow = {"model": "incompressible", "viscosity": 1e-6, "exact": exact, "boundary": WALLS, **flow}
    return {"mesh": {"box": box, "periodic": SIDES[:1]}, "flow": flow}


def gas_wave(cells):
    """A wave of density, which a uniform stream carries obliquely."""
    exact = {"density": "1 + 0.2*sin(2*pi*(x - y - 0.5*t))", "velocity": [1, 0.5], "pressure": 2}
    return {
        "mesh": {"box": {"cells": [cells, cells], "cell": "triangle"}, "periodic": SIDES[:2]},
        "flow": {"model": "euler", "mach": 0.6, "initial": exact, "exact": exact, "tolerance": 1e-9},
        "time": {"end": 0.8 / 9, "step": 0.4 / cells, "theta": 0.5},
    }


def shear(cells, force="sin(2*pi*y)"):
    """Kolmogorov's flow, which no wall holds."""
    exact = {"velocity": ["sin(2*pi*y) / (4*pi^2)", 0]}
    flow = {"model": "incompressible", "viscosity": 1, "force": [force, 0], "exact": exact}
    return {"mesh": {"box": {"cells": [cells, cells]}, "periodic": SIDES[:2]}, "flow": flow}


def heated_pipe():
    """Developed flow in a solid sleeve with a uniform heat flux. Nothing sets the level of the temperature."""
    box = {"cells": [3, 30], "upper": [0.4, 1.25]}
    heat = {"diffusivity": 1, "velocity": "flow", "source": "-4*max(1 - y^2, 0)", "boundary": {"top": {"flux": 0.8}}}
    return {
        "mesh": {"box": box, "periodic": SIDES[:1], "axisymmetric": True},
        "flow": {"model": "incompressible", "viscosity": 0.1, "flow_rate": "pi", "regions": ["y < 1"]},
        "transport": heat,
        "output": {"probes": [[0, 0], [0.4, 1]]},
    }


def solve_all(skipped=()):
    cases = {
        "quad": waves([8, 12], "quad"),
        "quad, finer": waves([2, 3], "quad", 3, partition="vertical"),
        "triangle": waves([10, 10], "triangle"),
        "triangle, finer": waves([5, 5], "triangle", 2),
        "tetra": waves([3, 3, 3], "tetra", 1),
        "tetra, finer": waves([3, 3, 3], "tetra", 2),
        "hexahedron": waves([6, 6, 6], "hexahedron"),
        "file": sample(),
        "file, finer": sample(1),
        "vortices": taylor_green(10, 2),
        "vortices, finer": taylor_green(20, 4),
        "gas": gas_wave(9),
        "gas, finer": gas_wave(18),
        "shear": shear(8),
        "shear, finer": shear(16),
        "force": channel(force=[0.03, 0]),
        "rate": channel(flow_rate=2e-5, density=1000),
        "pipe": heated_pipe(),
    }
    found = {}
    for name, case in cases.items():
        if name in skipped:
            continue
        result = parsolve.solve(case)
        assert result.report["converged"], name
        values = result.fields[next(key for key in ("u", "density", "velocity") if key in result.fields)]
        rows = np.vstack(MPI.COMM_WORLD.allgather(np.column_stack([result.points, values])))
        d = result.points.shape[1]
        found[name] = result.report, *np.hsplit(rows[np.lexsort(rows[:, :d].round(9).T)], [d])
    return found


@pytest.fixture(scope="module")
def solved():
    return solve_all()


def error_of(report):
    if "flow" not in report:
        return report["transport"]["error"]["l2"]
    return report["flow"]["error"]["density" if report["flow"]["model"] == "euler" else "velocity"]["l2"]


@pytest.mark.parametrize("name", ["quad", "triangle", "tetra", "file", "vortices", "gas", "shear"])
def test_the_error_is_of_second_order(solved, name):
    coarse, fine = (error_of(solved[key][0]) for key in (name, f"{name}, finer"))
    assert coarse / fine > 3.3 and fine < 0.1 * solved[name][0]["mesh"]["volume"] ** 0.5


def test_three_ranks_agree_with_one(solved):
    repeats = [f"{name}, finer" for name in ("triangle", "tetra", "vortices", "gas", "shear")] + ["file", "force"]
    for name, (_, points, values) in on_ranks(3, solve_all, repeats).items():
        assert points == pytest.approx(solved[name][1], abs=1e-14), name
        assert values == pytest.approx(solved[name][2], abs=1e-6 * abs(values).max()), name


def test_a_result_has_every_point_and_images_share_an_unknown(solved):
    report, points, values = solved["hexahedron"]
    assert (report["mesh"]["points"], len(points), report["transport"]["unknowns"]) == (7**3, 7**3, 6**3)
    assert report["mesh"]["volume"] == pytest.approx(1)
    assert np.array_equal(values.reshape(7, 7, 7), np.pad(values.reshape(7, 7, 7)[:6, :6, :6], (0, 1), "wrap"))
    assert report["transport"]["probes"] == pytest.approx([np.sin(2 * np.pi * 0.13)] * 2, abs=0.1)


def test_what_leaves_through_one_side_enters_through_the_other():
    """u is sin(2 pi x + 1) + 3, whose slope and value at the seam give the flux and the total."""
    source = "(1 + 4*pi^2)*sin(2*pi*x + 1) + 3 + 4*pi*cos(2*pi*x + 1)"
    report = parsolve.solve(scalar((64, 1), velocity=[2, 0], source=source)).report["transport"]
    flux = -2 * np.pi * np.cos(1)
    assert report["fluxes"]["left"] == -report["fluxes"]["right"] == pytest.approx(flux, rel=5e-3)
    assert report["totals"]["left"] == -report["totals"]["right"] == pytest.approx(flux + 2 * np.sin(1) + 6, rel=5e-3)
    assert report["balance"]["imbalance"] == pytest.approx(0, abs=1e-6)


def test_a_force_and_a_rate_drive_the_same_channel(solved):
    pushed, metered = (solved[name][0]["flow"] for name in ("force", "rate"))
    trapezoid = 1 - 1 / 16**2  # what linear cells carry of the parabola
    assert pushed["rates"]["right"] == pytest.approx(2e-5 * trapezoid) == -pushed["rates"]["left"]
    assert metered["rates"]["right"] == pytest.approx(2e-5, rel=1e-12, abs=0)
    assert metered["driving_force"] == pytest.approx([0.03 / trapezoid, 0])
    assert metered["pressure_drop"] == pytest.approx(0.15 / trapezoid)
    assert metered["forces"]["top"][0] == pytest.approx(metered["pressure_drop"] * 0.001)


def test_a_heated_pipe_in_a_solid(solved):
    report = solved["pipe"][0]
    axis, wall = report["transport"]["probes"]
    assert report["flow"]["driving_force"] == pytest.approx([0.8, 0], rel=5e-3)
    assert wall - axis == pytest.approx(0.75, rel=5e-3)
    assert any("its mean was set to 0" in warning for warning in report["warnings"])


def test_a_formula_is_evaluated_where_the_cell_lies():
    """The source is not periodic as it is written, and all of it is in the cells at the seam."""
    transport = {"diffusivity": 1, "source": "where(x > 0.75, 8*x, 0)", "boundary": {"top": {"value": 0}}}
    report = parsolve.solve({"mesh": {"box": {"cells": [4, 4]}, "periodic": SIDES[:1]}, "transport": transport}).report
    assert report["transport"]["fluxes"]["top"] == pytest.approx(-1.75, rel=1e-5)


def pin_array(rate, refine=0):
    """The report, and the force on the boundaries over that which drives the fluid."""
    walls = {f"fluid_pin{k}_interface": {"type": "wall"} for k in (1, 2, 3)} | {"fluid_symmetry": {"type": "slip"}}
    mesh = {"file": str(data_file("turbulence/pin_array_periodic.su2")), "periodic": [["fluid_inlet", "fluid_outlet"]]}
    flow = {"model": "incompressible", "viscosity": 1.3e-6, "flow_rate": rate, "boundary": walls}
    report = parsolve.solve({"mesh": mesh | {"refine": refine}, "flow": flow}).report
    borne = np.sum(list(report["flow"]["forces"].values()), axis=0)
    return report, borne / report["mesh"]["volume"] / report["flow"]["driving_force"][0]


def test_the_pins_of_an_array_bear_the_driving_force():
    assert pin_array(1e-5)[1] == pytest.approx([1, 0], abs=3e-4)


def test_a_restart_goes_on_as_if_never_stopped(tmp_path):
    def run(end, name, **how):
        case = channel(flow_rate="2e-5*(1 + sin(t))") | {"time": {"end": end, "step": 0.25, "theta": 0.5}}
        case["mesh"] |= {"box": case["mesh"]["box"] | {"cells": [2, 4]}, "refine": 1}
        case["transport"] = {"diffusivity": 1e-6, "velocity": "flow", "initial": "sin(400*pi*x)"}
        files = {"checkpoint": "h5", "file": "vtu", "series": "xdmf", "surface": "csv"}
        case["output"] = {key: str(tmp_path / f"{name}.{suffix}") for key, suffix in files.items()}
        return parsolve.solve(case, **how)

    whole, _, resumed = run(1, "whole"), run(0.5, "parts"), run(1, "parts", restart=True)
    assert resumed.report["flow"]["rates"]["right"] == pytest.approx(2e-5 * (1 + np.sin(1)))
    assert resumed.report["flow"]["driving_force"] == pytest.approx(whole.report["flow"]["driving_force"])
    assert resumed.fields["u"] == pytest.approx(whole.fields["u"], abs=1e-6)
    written = meshio.read(tmp_path / "parts.vtu")
    assert len(written.points) == 45 and np.ptp(written.points[written.cells[0].data], axis=1).max() < 0.0013
    assert len((tmp_path / "parts.csv").read_text().splitlines()) == 1 + 2 * 5


def test_a_file_is_joined_unless_the_case_stands_against_it(solved):
    def unknowns_and_warning(*settings):
        report = parsolve.solve(parsolve.load_case(SAMPLE / "case.toml", settings=list(settings))).report
        return report["transport"]["unknowns"], "".join(text for text in report["warnings"] if "periodic" in text)

    report = solved["file"][0]
    points = report["mesh"]["points"]
    assert report["transport"]["unknowns"] == points - 9 and "($Periodic), which join" in report["warnings"][0]
    assert unknowns_and_warning("mesh.periodic=[]") == (points, "")
    unknowns, warning = unknowns_and_warning('transport.boundary.end={where="x > 1.99", value=0}')
    assert unknowns == points and "not joined" in warning and "transport.boundary.end gives" in warning
    assert "'supg' can" in unknowns_and_warning('transport.method="dg"')[1]


def scalar(cells=(4, 4), periodic=SIDES[:1], solver=None, **transport):
    transport = {"diffusivity": 1, "source": 1, "reaction": 1, **transport}
    return {
        "mesh": {"box": {"cells": list(cells)}, "periodic": periodic},
        "transport": transport,
        "solver": solver or {},
    }


REFUSED = [
    (scalar(periodic=[["left", "top"]]), "'left' and 'top' do not match periodically: the point"),
    (scalar((4, 5), [["left", "top"]]), "they have 6 and 5 points"),
    (scalar(periodic=[["left", "rigth"]]), "did you mean 'right'"),
    (scalar(periodic=[["left", "left"]]), "named twice"),
    (scalar(periodic=[["left"]]), "mesh.periodic"),
    (scalar((1, 4)), "3 or more along each period"),
    (scalar(boundary={"left": {"value": 0}}), "transport.boundary.left gives a condition on a periodic"),
    (scalar(method="dg"), "'dg' cannot take mesh.periodic, which 'supg' can"),
    (scalar(solver={"pc_type": "gmg"}), "cannot take mesh.periodic; use -pc_type flowmg"),
    (scalar(reaction=0), "the problem is singular"),
    (channel() | {"flow": {"model": "potential"}}, "'potential' cannot take mesh.periodic"),
    (channel(flow_rate=1, scheme="split"), "split scheme cannot take flow.flow_rate"),
    (shear(4, force=1), "no steady state"),
    (gas_wave(2), "3 or more along each period"),
    (heated_pipe() | {"mesh": heated_pipe()["mesh"] | {"periodic": SIDES[1:2]}, "transport": None}, "along its axis"),
]


@pytest.mark.parametrize(("case", "message"), REFUSED)
def test_refusals(case, message):
    with pytest.raises(parsolve.InputError, match=message):
        parsolve.solve(case)
