"""Periodic boundaries, against exact solutions and balances."""

from pathlib import Path

import numpy as np
import pytest
from mpi4py import MPI
from support import on_ranks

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


def solve_all():
    cases = {
        "quad": waves([8, 12], "quad"),
        "quad, finer": waves([2, 3], "quad", 3, partition="vertical"),
        "triangle": waves([10, 10], "triangle"),
        "triangle, finer": waves([5, 5], "triangle", 2),
        "tetra": waves([3, 3, 3], "tetra", 1),
        "tetra, finer": waves([3, 3, 3], "tetra", 2),
        "hexahedron": waves([6, 6, 6], "hexahedron"),
        "hexahedron, finer": waves([3, 3, 3], "hexahedron", 2),
        "file": sample(),
        "file, finer": sample(1),
        "vortices": taylor_green(12, 4),
        "vortices, finer": taylor_green(24, 8),
        "channel": channel(force=[0.03, 0]),
    }
    found = {}
    for name, case in cases.items():
        result = parsolve.solve(case)
        values = result.fields["u" if "u" in result.fields else "velocity"]
        rows = np.vstack(MPI.COMM_WORLD.allgather(np.column_stack([result.points, values])))
        found[name] = result.report, rows[np.lexsort(rows[:, : result.points.shape[1]].round(9).T)]
    return found


@pytest.fixture(scope="module")
def solved():
    return solve_all()


@pytest.mark.parametrize("name", ["quad", "triangle", "tetra", "hexahedron", "file", "vortices"])
def test_the_error_is_of_second_order(solved, name):
    reports = [solved[key][0] for key in (name, f"{name}, finer")]
    coarse, fine = ((r["flow"]["error"]["velocity"] if "flow" in r else r["transport"]["error"])["l2"] for r in reports)
    assert all(report["converged"] for report in reports)
    assert coarse / fine > 3.3 and fine < 0.1


def test_three_ranks_agree_with_one(solved):
    for name, (_, rows) in on_ranks(3, solve_all).items():
        assert rows == pytest.approx(solved[name][1], abs=1e-6 * abs(rows[:, -2:]).max()), name
