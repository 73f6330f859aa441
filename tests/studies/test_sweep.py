"""parsolve sweep, against separate runs and exact answers."""

import csv

import pytest
from commands import assert_refused, run, run_all
from support import on_ranks, quiet_case

import parsolve
import parsolve.cli.sweep
from parsolve.studies.sweep import Range

SMALL_CAVITY = ["mesh.box.cells=[12, 12]", "mesh.refine=0", "output.probes=[[0.5, 0.7]]"]
ROD = """
mesh.box = { cells = [8, 2], cell = "quad" }
parameters.heat = 1
transport = { diffusivity = 1, source = "heat", boundary = { left = { value = 0 } } }
output = { file = "rod.vtu", probes = [[1, 0.5]] }
"""


def setting(settings):
    return [word for text in settings for word in ("--set", text)]


def ended_by(folder, commands):
    return run_all(folder, commands)


def table(path):
    with path.open() as file:
        return {name: list(map(float, values)) for name, *values in zip(*csv.reader(file), strict=True)}


@pytest.fixture
def undrawn(monkeypatch):
    monkeypatch.setattr(parsolve.cli.sweep, "draw_sweep", lambda *_: None)


@pytest.mark.parametrize(
    ("text", "values"),
    [("0:0.3:0.1", [0, 0.1, 0.2, 0.3]), ("4:-3:-3", [4, 1, -2]), ("1e-3, 5,1e30", [0.001, 5, 1e30]), ("2:2:1", [2])],
)
def test_values(text, values):
    assert Range.parse(f"a.b={text}") == ("a.b", values)


def test_a_scalar_on_three_ranks(tmp_path):
    (tmp_path / "rod.toml").write_text(ROD)
    commands = {"heat": (["sweep", "rod.toml", "parameters.heat=2,2,6", "--report", "r.json"], {})}
    commands["bad"] = (["sweep", "rod.toml", "parameters.haet=1,2"], {})
    ended = on_ranks(3, ended_by, tmp_path, commands)
    assert_refused(ended["bad"], "haet", "'heat'")
    assert ended["heat"].status == 0 and ended["heat"].report["values"] == [2, 2, 6]
    found = table(tmp_path / "rod-sweep.csv")
    assert found["u_1"] == pytest.approx([1, 1, 3]) and found["flux_u_left"] == pytest.approx([-2, -2, -6])
    assert {path.name for path in tmp_path.iterdir()} == {"rod.toml", "rod-sweep.csv", "rod-sweep.png"}


@pytest.mark.parametrize(
    ("name", "settings", "key", "values"),
    [
        ("cavity", SMALL_CAVITY, "parameters.reynolds", (300, 320)),
        ("turbulent-channel", ["mesh.box.cells=[3, 32]"], "parameters.reynolds", (540, 550)),
        ("euler-wedge", [], "flow.mach", (2, 2.02)),
    ],
)
def test_a_flow_starts_near_its_answer_and_reaches_the_same_one(tmp_path, undrawn, name, settings, key, values):
    ended = run(tmp_path, "sweep", name, f"{key}={values[0]},{values[1]}", *setting(settings), "--report", "r.json")
    alone = parsolve.solve(quiet_case(name, *settings, f"{key}={values[1]}", "output={}")).report["flow"]
    swept = ended.report["runs"][1]["flow"]
    assert ended.status == 0 and swept["iterations"] <= alone["iterations"]
    assert swept["history"][0] < 0.2 * alone["history"][0]
    for wall, force in alone["forces"].items():
        assert swept["forces"][wall] == pytest.approx(force, rel=1e-5, abs=1e-7)


@pytest.mark.parametrize(("name", "key"), [("heated-cavity", "Ra=1e3,1e3"), ("mixing-reaction", "k=10,10")])
def test_scalars_that_are_solved_together_start_from_the_last(tmp_path, undrawn, name, key):
    ended = run(tmp_path, "sweep", name, f"parameters.{key}", "--set", "mesh.box.cells=[8, 7]", "--report", "r.json")
    first, second = (next(iter(report["scalars"].values())) for report in ended.report["runs"])
    assert second["nonlinear_iterations"] == 0 < first["nonlinear_iterations"]
    assert second["probes"] == pytest.approx(first["probes"])


def test_a_new_mesh_and_a_failure_do_not_end_it(tmp_path, undrawn):
    assert run(tmp_path, "sweep", "cavity", "mesh.refine=0:1:1", *setting(SMALL_CAVITY)).status == 0
    ended = run(tmp_path, "sweep", "cavity", "flow.max_iterations=1,50", *setting(SMALL_CAVITY))
    assert ended.status == 1 and "at flow.max_iterations = 1 the flow solve did not converge" in ended.err
    assert table(tmp_path / "cavity-sweep.csv")["converged"] == [0, 1]


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (["flow.angle"], "FIRST:LAST:STEP"),
        (["flow.angle=0:4"], "FIRST:LAST:STEP"),
        (["flow.angle=0:4:0"], "do not lead"),
        (["flow.angle=0:4:-1"], "do not lead"),
        (["flow.angle=0:4:1e-9"], "at most 1,000"),
        (["flow.angle=1,nan"], "finite"),
        (["flow.angel=1,2"], "'angle'"),
        (["mesh.refine=0,-1"], "mesh.refine"),
        (["flow.angle=1,2", "--output", "a.vtu"], ".csv"),
        (["flow.angle=1,2", "--plot", "a.doc"], "format"),
    ],
)
def test_bad_input_is_refused_before_any_solve(tmp_path, words, cause):
    ended = run(tmp_path, "sweep", "cavity", *words)
    assert_refused(ended, cause)
    assert "solving" not in ended.out
