"""Forces split into pressure and friction, and y+, against exact balances."""

import csv
import re

import numpy as np
import pytest
from support import on_ranks, quiet_case

import parsolve


def test_friction_is_along_a_wall_and_pressure_across_it():
    """A force drives the flow along a channel, and presses the fluid against the bottom."""
    flow = {"model": "incompressible", "viscosity": 0.1, "density": 3, "force": [2, -5]}
    flow["boundary"] = {"bottom": {"type": "wall"}, "top": {"type": "wall"}}
    mesh = {"box": {"cells": [3, 8], "cell": "quad"}, "periodic": [["left", "right"]]}
    report = parsolve.solve({"mesh": mesh, "flow": flow}).report["flow"]
    assert report["friction_forces"]["bottom"] == pytest.approx([3, 0], abs=1e-6)
    assert report["pressure_forces"]["bottom"] == pytest.approx([0, -7.5], abs=1e-6)
    assert report["friction_coefficients"]["top"] == pytest.approx({"drag": 2, "lift": 0}, abs=1e-6)
    assert "y_plus" not in report


def channels(folder, names):
    """The friction velocity is 1, so y+ is the first cell's height times the Reynolds number."""
    boxes = {"2D": "cells=[3, 16], cell='triangle'", "3D": "cells=[3, 16, 3], cell='hexahedron'"}
    solid = ['mesh.periodic=[["left", "right"], ["front", "back"]]', "flow.force=[1, 0, 0]"]
    reports = {}
    for name in names:
        settings = [f"mesh.box={{{boxes[name]}}}", "flow.density=1000", f"output={{surface='{folder}/{name}.csv'}}"]
        reports[name] = parsolve.solve(quiet_case("turbulent-channel", *settings, *solid * (name == "3D"))).report
    return reports


@pytest.mark.parametrize(("ranks", "names"), [(1, ["3D"]), (2, ["2D"])])
def test_high_cells_get_a_warning_with_the_height_that_would_do(ranks, names, tmp_path):
    for name, report in on_ranks(ranks, channels, tmp_path, names).items():
        assert report["flow"]["y_plus"] == {"bottom": pytest.approx({"mean": 550 / 16, "max": 550 / 16}, rel=1e-5)}
        (warning,) = report["warnings"]
        assert 0.6 < 550 * float(re.search(r"there (\S+) high", warning)[1]) < 1.05
        with (tmp_path / f"{name}.csv").open() as file:
            y_plus = [float(row["y_plus"]) for row in csv.DictReader(file) if row["boundary"] == "bottom"]
        assert len(y_plus) >= 4 and np.allclose(y_plus, 550 / 16)
