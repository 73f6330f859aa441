"""Problems on which a small residual hides a wrong answer, and input at the ends of double precision."""

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sparse
from commands import assert_refused, run_all
from support import convection_diffusion, on_ranks

CASES = {
    # A solute in a stream soaks through a wall, in SI units. The profile in the wall is linear.
    "wall": """
        mesh.box = { cells = [40, 40], upper = [1, 0.1] }
        output.probes = [[0.5, 0.075]]
        [transport]
        diffusivity = "where(y < 0.05, 1e-9, 1e-11)"
        velocity = ["where(y < 0.05, 1, 0)", 0]
        boundary.inlet = { where = "x == 0 and y < 0.05", value = 1 }
        boundary.top.value = 0
    """,
    "stretched": """
        mesh.box = { cells = [40, 80], upper = [500, 500], grading = [1, 1e9] }
        transport = { diffusivity = 1, exact = "1 + x/500", boundary.all = { where = "all", value = "1 + x/500" } }
    """,
    "robin": """
        mesh.box.cells = [40, 40]
        output.probes = [[1, 0.5]]
        transport = { diffusivity = 1, source = 1, boundary.left.robin = { coefficient = 1e10, ambient = 300 } }
    """,
    "stiff": """
        mesh.box.cells = [40, 40]
        [transport]
        diffusivity = 1e-9
        exact = "x"
        boundary = { left.value = 0, right.robin = { coefficient = 1, ambient = 1 } }
    """,
    # Air against copper, in kelvin.
    "kelvin": """
        mesh.box = { cells = [60, 60], upper = [0.01, 0.01] }
        [transport]
        diffusivity = "where(x > 0.005, 400, 0.026)"
        boundary = { left.value = 300, right.value = 301 }
    """,
    "line": """
        mesh.box.cells = [30, 30]
        parameters = { low = 0, high = 1 }
        output.probes = [[0.5, 0.5]]
        transport = { diffusivity = 1, boundary = { left.value = "low", right.value = "high" } }
    """,
    "title": """
        title = "温度场 Δp"
        mesh.box.cells = [4, 4]
        transport = { diffusivity = 1, boundary = { left.value = 0, right.value = 1 } }
    """,
    "potential": """
        mesh.box = { cells = [40, 80], upper = [500, 500], grading = [1, 1e9] }
        output.probes = [[250, 1e-3]]
        flow = { model = "potential", boundary.all = { where = "all", type = "farfield" } }
    """,
}
TINY_ENTRIES = "%%MatrixMarket matrix coordinate real general\n3 3 5\n1 1 4\n1 2 -1\n2 2 4\n3 2 1e-315\n3 3 2e-315\n"
ONE_LONG_STEP = "time={end = 1e17, step = 1e17, theta = 1}"
ILU = {"pc_type": "asm"}


def solve(name, *settings, **options):
    words = [word for setting in settings for word in ("--set", setting)]
    return [f"{name}.toml", *words, "--report", "r.json"], options


def matrix(name, load=None, **options):
    words = ["--rhs", f"{load}.npy"] if load else []
    return ["matrix", name, *words, "--solution", f"x-{load}.npy", "--report", "r.json"], options


COMMANDS = {
    **{name: solve(name) for name in CASES if name != "title"},
    "wall, dg": solve("wall", "transport.method=dg"),
    "wall, bounded": solve("wall", "transport.bounded=true"),
    "wall, in time": solve("wall", ONE_LONG_STEP),
    "stiff, spectral": solve("stiff", "transport.method=spectral", "transport.degree=3", "mesh.box.cells=[6, 6]"),
    "stiff, nonconforming": solve("stiff", "transport.method=nonconforming", "mesh.box.cell=triangle"),
    "stiff, bounded": solve("stiff", "transport.bounded=true"),
    "stiff, in time": solve("stiff", ONE_LONG_STEP),
    "stiff, own preconditioner": solve("stiff", **ILU),
    "stiff, own tolerance": solve("stiff", ksp_rtol=1e-7),
    "stiff, compared": (["compare", "stiff.toml", "--set", "mesh.box.cells=[16, 16]", "--report", "r.json"], {}),
    "line, own preconditioner": solve("line", **ILU),
    "tiny": solve("line", "parameters.high=1e-170"),
    "constant": solve("line", "parameters={low = 300, high = 300}"),
    "offset": solve("line", "parameters={low = 1e7, high = 10000001}"),
    "lost in the offset": solve("line", "parameters={low = 1e13, high = 10000000000001}"),
    "penalty": matrix("penalty.npz", "penalty"),
    "tiny entries": matrix("tiny.mtx"),
    "neumann": matrix("neumann.mtx", "balanced"),
    "neumann, unbalanced": matrix("neumann.mtx", "unbalanced"),
    "dependent": matrix("dependent.npz", "inside"),
    "dependent, outside": matrix("dependent.npz", "outside"),
    "wrong method": (["pulse"], {"pc_type": "substructuring"}),
    "title": (["title.toml", "--plot", "t.png", "--report", "r.json"], {}),
}


def dependent_matrix():
    rows = convection_diffusion(12).tolil()
    rows[-1] = 2 * rows[3] - rows[40]
    return rows.tocsr()


def write_inputs(folder):
    for name, text in CASES.items():
        (folder / f"{name}.toml").write_text(text, encoding="utf-8")
    (folder / "tiny.mtx").write_text(TINY_ENTRIES)
    penalty = convection_diffusion(40) + sparse.diags(1e30 * (np.arange(1600) < 40))
    sparse.save_npz(folder / "penalty.npz", penalty.tocsr())
    sparse.save_npz(folder / "dependent.npz", dependent_matrix())
    scipy.io.mmwrite(folder / "neumann.mtx", sparse.diags([[-1.0] * 4, [1, 2, 2, 2, 1], [-1] * 4], [-1, 0, 1]))
    loads = {"penalty": penalty @ np.ones(1600), "balanced": [-1, 0, 0, 0, 1], "unbalanced": [-1, 0, 0, 0, 2]}
    loads |= {"inside": dependent_matrix() @ np.arange(144), "outside": np.arange(144) ** 2}
    for name, load in loads.items():
        np.save(folder / f"{name}.npy", np.array(load, float))


def run_everything(folder):
    return run_all(folder, COMMANDS)


@pytest.fixture(scope="module", params=[1, 3])
def ended(request, tmp_path_factory):
    folder = tmp_path_factory.mktemp("stopping")
    write_inputs(folder)
    found = on_ranks(request.param, run_everything, folder)
    return found | {path.stem: np.load(path) for path in folder.glob("x-*.npy")}


def accurate(ended, section="transport"):
    """The section of a report that claims an accurate answer."""
    assert (ended.status, ended.err) == (0, "")
    assert ended.report[section]["error_estimate"] <= 1e-5
    return ended.report[section]


@pytest.mark.parametrize("name", [name for name in COMMANDS if name.startswith("wall")])
def test_a_slow_wall_beside_a_fast_stream(ended, name):
    transport = accurate(ended[name])
    assert transport["probes"] == pytest.approx([0.5], abs=0.003)
    assert transport["fluxes"]["top"] == pytest.approx(-2e-10, rel=0.01, abs=0)


@pytest.mark.parametrize("variant", ["", ", spectral", ", nonconforming", ", bounded", ", in time"])
def test_a_stiff_robin_condition(ended, variant):
    assert accurate(ended["stiff" + variant])["error"]["max"] < 1e-5


def test_stretched_cells(ended):
    assert accurate(ended["stretched"])["error"]["max"] < 1e-5


def test_potential_flow_on_stretched_cells(ended):
    assert accurate(ended["potential"], "flow")["probes"][0]["velocity"] == pytest.approx([1, 0], abs=1e-3)


def test_a_robin_condition_that_stands_for_a_value(ended):
    transport = accurate(ended["robin"])
    assert transport["probes"] == pytest.approx([300.5], abs=1e-5)
    assert transport["fluxes"]["left"] == pytest.approx(-1, abs=1e-3)


def test_the_fluxes_through_air_and_copper_balance(ended):
    fluxes, heat = accurate(ended["kelvin"])["fluxes"], 0.01 / (0.005 / 0.026 + 0.005 / 400)
    assert [fluxes["left"], fluxes["right"]] == pytest.approx([-heat, heat], rel=1e-3)


@pytest.mark.parametrize(
    ("name", "middle", "span"), [("tiny", 5e-171, 1e-170), ("constant", 300, 300), ("offset", 1e7 + 0.5, 1)]
)
def test_values_of_any_size(ended, name, middle, span):
    transport = accurate(ended[name])
    assert abs(transport["probes"][0] - middle) <= 1e-5 * span and transport["iterations"] < 40


def test_rounding_is_named_when_it_limits_the_accuracy(ended):
    status, _, err, report = ended["lost in the offset"]
    transport = report["transport"]
    assert status == 0 and "rounding" in err and f"{transport['error_estimate']:.1e}" in err
    assert abs(transport["probes"][0] - 1e13 - 0.5) <= transport["error_estimate"] and transport["iterations"] < 60


@pytest.mark.parametrize("name", ["stiff, own preconditioner", "stiff, own tolerance"])
def test_the_users_options_keep_their_stopping_rule_and_get_a_warning(ended, name):
    status, _, err, report = ended[name]
    transport = report["transport"]
    assert status == 0 and err.count("warning") == 1 and "error estimate" in err
    assert 1e-3 < transport["error"]["max"] < 2 * transport["error_estimate"] < 8 * transport["error"]["max"]


def test_the_users_options_get_no_warning_on_a_well_scaled_problem(ended):
    accurate(ended["line, own preconditioner"])


def test_compare_names_the_contenders_that_mislead(ended):
    status, _, err, report = ended["stiff, compared"]
    errors = {entry["name"]: entry["error_estimate"] for entry in report["contenders"] if entry["converged"]}
    assert status == 0 and errors["MUMPS"] < 1e-10 and errors["streamline"] > 0.01
    assert "streamline" in err and "MUMPS" not in err


@pytest.mark.parametrize(("name", "solution"), [("penalty", "x-penalty"), ("tiny entries", "x-None")])
def test_a_matrix_with_rows_of_any_size(ended, name, solution):
    accurate(ended[name], "system")
    assert abs(ended[solution] - 1).max() < 1e-5


def test_a_consistent_singular_system_is_solved_with_a_warning(ended):
    for name in ("neumann", "dependent"):
        assert ended[name].status == 0 and ended[name].err.count("warning") == 1 and "singular" in ended[name].err
    assert ended["x-balanced"] == pytest.approx([-2, -1, 0, 1, 2], abs=1e-7)
    assert dependent_matrix() @ (ended["x-inside"] - np.arange(144)) == pytest.approx(0, abs=1e-4)


@pytest.mark.parametrize("name", ["neumann, unbalanced", "dependent, outside"])
def test_an_inconsistent_system_is_refused(ended, name):
    assert_refused(ended[name], "singular", "no solution")


def test_a_preconditioner_for_another_method_is_refused(ended):
    assert_refused(ended["wrong method"], "substructuring", "spectral")


def test_a_title_that_the_font_lacks_gets_one_plain_warning(ended):
    status, _, err, report = ended["title"]
    assert status == 0 and err.startswith("parsolve: warning: the font lacks") and err.count("\n") == 1
    assert len(report["warnings"]) == 1
