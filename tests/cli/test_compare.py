"""parsolve compare"""

import numpy as np
import pytest
import scipy.sparse as sparse
from commands import assert_refused, run, run_all
from support import convection_diffusion, on_ranks

COMMANDS = {
    "case": (["swirl", "--set", "mesh.box.cells=[16, 16]"], {"pc_type": "jacobi", "ksp_max_it": 40}),
    "failures": (["shift.npz", "--output", "race.svg"], {"ksp_max_it": 40}),
    "late": (["flow.npz", "--time-limit", "1e-9", "--output", "late.svg"], {}),
}


def run_commands(folder):
    return run_all(folder, {n: (["compare", *words, "--report", "r.json"], o) for n, (words, o) in COMMANDS.items()})


@pytest.mark.parametrize("ranks", [1, 3])
def test_every_contender_is_a_row(tmp_path, ranks):
    sparse.save_npz(tmp_path / "flow.npz", convection_diffusion(20))
    sparse.save_npz(tmp_path / "shift.npz", convection_diffusion(20)[np.roll(np.arange(400), 7)])
    outcomes, rows = on_ranks(ranks, run_commands, tmp_path), {}
    for name, ended in outcomes.items():
        assert ended.status == 0 and not ended.err, ended.err
        rows[name] = {entry["name"]: entry for entry in ended.report["contenders"]}
        table = ended.out.split("unknowns on")[1]
        assert {"flowmg", "composed", "ILU(0)", "GAMG"} <= set(rows[name])
        assert all(contender in table for contender in rows[name])
        assert table.count("failed:") == sum(not row["converged"] for row in rows[name].values())
        assert all(row["converged"] == (row["residual"] <= 1e-8) for row in rows[name].values())
    assert rows["case"]["flowmg"]["converged"] and rows["case"]["as given"]["iterations"] == 40
    assert rows["failures"]["streamline"]["failure"] and rows["failures"]["MUMPS"]["converged"]
    assert "out of time" in rows["late"]["flowmg"]["failure"]
    assert {"compare.png", "race.svg", "late.svg"} <= {path.name for path in tmp_path.iterdir()}
    assert not (tmp_path / "swirl.vtu").exists()


def test_bad_input(tmp_path):
    assert_refused(run(tmp_path, "compare", "absent.mtx"), "absent.mtx")
    assert_refused(run(tmp_path, "compare", "swirl", "--time-limit", "0"), "--time-limit")
    assert_refused(run(tmp_path, "compare", "swirl", "--output", "a.txt"), ".png")
