"""What engineers read off a scalar: totals, means, wall fluxes and profiles, in cases whose answers are known."""

import csv
import math

import numpy as np
import pytest
from commands import run
from support import box_case, on_ranks

import parsolve

NO_FILES = [f'output.{key}=""' for key in ("file", "plot", "surface_plot")]


def table(path, boundary=None):
    """A CSV file's columns of numbers, of all its rows or of one boundary's."""
    with open(path, encoding="utf-8") as file:
        rows = [row for row in csv.DictReader(file) if row.pop("boundary", None) == boundary]
    return {name: np.array([float(row[name]) for row in rows]) for name in rows[0]}


def nusselt(folder, shape, heating, cells):
    """Of a developed flow of radius or half-height 1, on the hydraulic diameter. Nothing is conducted along it."""
    peak, diameter = (2, 2) if shape == "pipe" else (1.5, 4)
    boundary = {"left": {"value": 0}, "top": {heating: 1}}
    keys = {"diffusivity": [[0, 0], [0, 1]], "velocity": [f"{peak} * (1 - y^2)", 0], "boundary": boundary}
    case = box_case([cells * cells // 2, cells], box={"upper": [1.5, 1]}, **keys)
    case["mesh"]["axisymmetric"] = shape == "pipe"
    case["output"] = {"surface": folder / "s.csv", "lines": [{"file": folder / "l.csv", "from": [1, 0], "to": [1, 1]}]}
    case["output"]["lines"][0]["points"] = 2001
    parsolve.solve(case)
    wall, line = table(folder / "s.csv", "top"), table(folder / "l.csv")
    mean = np.average(line["u"], weights=line["velocity_x"] * (line["y"] if shape == "pipe" else 1))
    return np.interp(1, wall["x"], wall["flux"]) * diameter / (line["u"][-1] - mean)


@pytest.mark.parametrize(
    ("shape", "heating", "exact"),
    [
        ("pipe", "value", 3.65679),
        ("pipe", "flux", 48 / 11),
        ("channel", "value", 7.54070),
        ("channel", "flux", 140 / 17),
    ],
)
def test_graetz(tmp_path, shape, heating, exact):
    coarse, fine = (abs(nusselt(tmp_path, shape, heating, cells) / exact - 1) for cells in (8, 16))
    assert fine < 0.003 and math.log2(coarse / fine) > 1.7


def conjugate(folder, cells):
    line = f"{{file = '{folder}/l.csv', from = [0.005, 0], to = [0.005, 0.002], points = 9}}"
    files = [*NO_FILES, f"output.surface='{folder}/s.csv'", f"output.lines=[{line}]"]
    report = parsolve.solve(parsolve.load_case("conjugate", settings=[*files, f"mesh.box.cells={cells}"])).report
    return report["transport"]


def test_the_conjugate_channel(tmp_path):
    coarse, fine = (conjugate(tmp_path, cells) for cells in ([8, 6], [16, 12]))
    assert math.log2(coarse["error"]["l2"] / fine["error"]["l2"]) > 1.85 and fine["error"]["max"] < 0.02
    assert fine["means"]["right"] - fine["means"]["left"] == pytest.approx(
        100 / 41.8, rel=4e-3
    )  # what the parabola loses
    assert fine["totals"]["top"] == pytest.approx(100) and abs(fine["balance"]["imbalance"]) < 1e-4
    walls, line = {name: table(tmp_path / "s.csv", name) for name in ("top", "interface")}, table(tmp_path / "l.csv")
    assert walls["top"]["flux"] == pytest.approx(1e4) and walls["interface"]["flux"] == pytest.approx(1e4, rel=0.02)
    assert np.isnan(line["pressure"]).tolist() == [False] * 5 + [True] * 4  # the fluid, then steel, then no mesh
    assert line["u"][6] - line["u"][4] == pytest.approx(1e4 * 0.0005 / 16, rel=0.01) and np.isnan(line["u"][7:]).all()

    shared = on_ranks(3, conjugate, tmp_path, [16, 12])
    for key in ("totals", "means"):
        assert shared[key] == pytest.approx(fine[key], rel=1e-6)
    for name, values in table(tmp_path / "l.csv").items():
        assert values == pytest.approx(line[name], rel=1e-5, abs=1e-8, nan_ok=True)
    assert table(tmp_path / "s.csv", "interface")["flux"] == pytest.approx(walls["interface"]["flux"], rel=1e-4)


@pytest.mark.parametrize(
    ("method", "cell"), [("supg", "tetra"), ("dg", "quad"), ("spectral", "hexahedron"), ("nonconforming", "triangle")]
)
def test_each_method_gives_the_integrals_of_a_plane(method, cell):
    """u = t + x + 2 y, in the velocity (2 y, 0)."""
    exact, cells = "t + x + 2 * y", [3] * (2 if cell in ("quad", "triangle") else 3)
    sides = {"left": {"value": exact}, "right": {"flux": 3}, "bottom": {"flux": -6}, "top": {"value": exact}}
    keys = {"diffusivity": 3, "velocity": ["2 * y", 0, 0], "reaction": 2, "source": f"1 + 2 * y + 2 * ({exact})"}
    case = box_case(cells, cell, method=method, initial=exact, boundary=sides, **keys)
    found = parsolve.solve(case | {"time": {"end": 1, "step": 0.5}}).report["transport"]
    rough = {"abs": 0.1 if method == "nonconforming" else 1e-7}  # it integrates with the midpoint rule
    totals = {"left": 7 / 3 - 3, "right": 3 - 10 / 3, "bottom": -6, "top": 6}
    assert {name: found["totals"][name] for name in sides} == pytest.approx(totals, **rough)
    means = {"left": 7 / 3, "right": 10 / 3, "bottom": 1.5, "top": 3.5}
    assert {name: found["means"][name] for name in sides} == pytest.approx(means, **rough)
    balance = {"boundaries": -1, "source": 7, "reaction": 5, "storage": 1, "imbalance": 0}
    assert found["balance"] == pytest.approx(balance, **rough)


TWO_SCALARS = """
mesh.box.cells = [4, 4]
time = { end = 1, step = 0.25 }
[transport]
diffusivity = 1
boundary.left.flux = 2
[scalar.B]
diffusivity = 1
capacity = 2
velocity = [1, 0]
conservative = true
source = "u"
boundary.left.value = 1
[output]
plot = "a.svg"
surface = "s.csv"
lines = [{ file = "l.csv", from = [0, 0.5], to = [1, 0.5], points = 3 }]
"""


def test_every_scalar_is_read_off_and_a_restart_keeps_its_balance(tmp_path):
    (tmp_path / "a.toml").write_text(TWO_SCALARS)
    whole = run(tmp_path, "a.toml", "--report", "r.json")
    assert "in 2, out 0, storage 2; left over" in whole.out and "balance of B" in whole.out
    found = whole.report["scalars"]["B"]
    assert found["balance"]["source"] == pytest.approx(2) and abs(found["balance"]["imbalance"]) < 1e-6
    assert list(table(tmp_path / "l.csv")) == ["x", "y", "distance", "u", "B", "velocity_x", "velocity_y"]
    assert table(tmp_path / "s.csv", "left")["flux_B"] == pytest.approx(found["fluxes"]["left"], rel=1e-4)
    assert "distance along the line" in (tmp_path / "a_B.svg").read_text()
    run(tmp_path, "a.toml", "--set", "time.end=0.75", "--set", "output.plot=")
    again = run(tmp_path, "a.toml", "--restart", "--set", "output.plot=", "--report", "r.json").report["scalars"]["B"]
    assert again["totals"] | again["balance"] == pytest.approx(found["totals"] | found["balance"], abs=1e-6)
