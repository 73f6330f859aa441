"""Case files and reports that release 0.1.0 wrote. They are never to be written again."""

import json
import tomllib
from pathlib import Path

import msgspec
import pytest
from commands import run

import parsolve

FOLDER = Path(__file__).parent / "format1"
# What made each case small enough for its report.
SETTINGS = {
    "naca0012": ["mesh.refine=0"],
    "hill": ["mesh.box.cells=[8, 8]", "time.step=0.5"],
    "cavity": ["mesh.box.cells=[8, 8]", "parameters.reynolds=10"],
    "euler-wedge": [],
    "spectral-oblique": ["mesh.box.cells=[2, 2]", "transport.degree=4", "parameters.peclet=10"],
}
# These say how the answer was reached. They keep their type, and a better solver changes their values.
EFFORT = ("iterations", "setups", "residual", "preconditioner", "flow.history", "seconds", "warnings")


def leaves(tree, path=""):
    """Each value under its dotted key. A list of plain values counts as one."""
    if isinstance(tree, list) and any(isinstance(item, dict) for item in tree):
        tree = dict(enumerate(tree))
    if not isinstance(tree, dict):
        return {path: tree}
    return {key: leaf for name, item in tree.items() for key, leaf in leaves(item, f"{path}.{name}").items()}


@pytest.mark.parametrize("path", sorted(FOLDER.glob("*.toml")), ids=lambda path: path.stem)
def test_a_released_case_opens_whole(path):
    written = leaves(tomllib.loads(path.read_text()))
    loaded = leaves(json.loads(msgspec.json.encode(parsolve.load_case(path))))
    for key, value in written.items():
        if key.endswith(("file", "plot", "surface")):  # these become full paths
            assert loaded[key].endswith(value.removeprefix("builtin:")), key
        else:
            assert loaded[key] == value, key


@pytest.mark.parametrize("name", SETTINGS)
def test_a_report_keeps_each_released_key_and_its_meaning(tmp_path, name):
    (tmp_path / f"{name}.toml").write_bytes((FOLDER / f"{name}.toml").read_bytes())
    settings = [f"--set={setting}" for setting in ("output.file=", "output.plot=", *SETTINGS[name])]
    report = leaves(run(tmp_path, f"{name}.toml", "--report", "r.json", *settings).report)
    for key, value in leaves(json.loads((FOLDER / f"{name}.json").read_text())).items():
        assert isinstance(report[key], type(value)), key
        if any(word in key for word in EFFORT):
            continue
        expected = pytest.approx(value, rel=1e-4, abs=1e-5) if isinstance(value, float | list) else value
        assert report[key] == expected, key
