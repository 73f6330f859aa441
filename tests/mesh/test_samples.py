"""Small files that are easily misread, and other projects' files, each with its known facts."""

import shutil
from pathlib import Path

import numpy as np
import pytest
from commands import assert_refused, run
from support import data_file, on_ranks

from parsolve.driver.problem import describe_mesh
from parsolve.mesh.formats import read_mesh

SAMPLES = Path(__file__).with_name("samples")
TAGGED, NAMED = {"11": 4, "12": 4, "13": 8}, {"inlet": 4, "outlet": 4, "walls": 8}
FORMS = ("grid.vts", "grid51.vtk", "image.vti", "lz4.vtu", "p.pvtu", "points51.vtk", "polyhedra.vtu", "voxels51.vtk")
# Cells, volume, and the facets of each boundary.
FACTS = {
    "exodus-shell-2d/four.exo": (9, 1, {"bottom": 3, "right": 3, "top": 3, "left": 3}),
    "nastran-cylindrical/mesh.bdf": (1, 0.75, {}),
    "nastran-continuation/mesh.bdf": (1, 1, {}),
    "vtk-blanked/mesh.vtk": (12, 1.5, {}),
    "one-cell-vtu/mesh.vtu": (1, 1, {}),
    "gmsh-exports/binary.vtk": (8, 2, TAGGED),
    "gmsh-exports/mesh.bdf": (8, 2, TAGGED),
    "gmsh-exports/order2.med": (8, 2, NAMED),
    "gmsh-exports/plane.unv": (112, 2, {"inlet": 5, "outlet": 5, "walls": 18}),
    **{f"vtk-forms/{name}": (16, 2, {}) for name in FORMS},
}
PERIODIC = {"inflow": 20, "outflow": 25, "wall1": 166, "wall2": 32, "periodic1": 63, "periodic2": 63}
PUBLIC = {
    "annulus-20.exo": (621, 25.13184, {"Inner.Wall": 32, "Outer.Wall": 94}),
    "StructuredGrid.vts": (440, 281.050055, {}),
    "polyhedron2pieces.vtu": (4, 2.66666667, {}),
    "multi-ascii.xyz": (2 * 847, 273.155171 + 656.159111, {}),
}


@pytest.mark.parametrize("name", [*FACTS, *PUBLIC])
def test_facts(name):
    mesh = read_mesh(SAMPLES / name if name in FACTS else data_file("files") / name)
    found, (cells, volume, boundaries) = describe_mesh(mesh), (FACTS | PUBLIC)[name]
    assert (found["cells"], found["boundaries"], mesh.notes) == (cells, boundaries, [])
    assert found["volume"] == pytest.approx(volume, rel=1e-6)
    if name.startswith("vtk-"):
        assert (list(mesh.fields), list(mesh.cell_fields)) == (["U"], ["k"])
    if name == "annulus-20.exo":  # the centres of the chords of two circles
        radii = np.linalg.norm(mesh.facet_centres(), axis=1)
        assert radii[mesh.boundaries["Inner.Wall"]] == pytest.approx(np.cos(np.pi / 32), rel=1e-5)
        assert radii[mesh.boundaries["Outer.Wall"]] == pytest.approx(3 * np.cos(np.pi / 94), rel=1e-5)


def test_a_periodic_su2_mesh_with_its_halo():
    mesh = read_mesh(data_file("files/su2mesh_periodic.su2"))
    assert {kind.name: len(cells) for kind, cells in mesh.blocks} == {"triangle": 4493, "quad": 5742}
    assert describe_mesh(mesh)["boundaries"] == PERIODIC and "periodic boundaries" in mesh.notes[0]


def test_a_group_of_nodes_and_a_local_system():
    assert read_mesh(SAMPLES / "med-node-group/mesh.med").node_sets["inlet"].sum() == 1
    assert read_mesh(SAMPLES / "abaqus-system/mesh.inp").points.tolist() == [[1, 0], [2, 0], [2, 1], [1, 1]]


CASES = {
    "exodus-shell-2d": [],
    "exodus-triangle-block": [],
    "unfused-blocks": [],
    "hanging-nodes": [],
    "uncut-disc": [],
    "periodic": [],
    "last-frame": ["--set", "time.step=0.02"],
}


def run_cases(folder):
    return {name: run(folder / name, "case.toml", "--report", "r.json", *words) for name, words in CASES.items()}


@pytest.mark.parametrize("ranks", [1, 3])
def test_cases_give_the_right_value_or_say_why_not(tmp_path, ranks):
    for name in CASES:
        shutil.copytree(SAMPLES / name, tmp_path / name)
    ended = on_ranks(ranks, run_cases, tmp_path)
    assert ended["exodus-shell-2d"].report["transport"]["probes"] == pytest.approx([0, 1], abs=1e-5)
    assert ended["exodus-triangle-block"].report["transport"]["error"]["max"] < 1e-5
    assert not ended["exodus-shell-2d"].err and not ended["exodus-triangle-block"].err
    assert_refused(ended["hanging-nodes"], "hanging nodes at (1, ")
    assert_refused(ended["uncut-disc"], "cells overlap at (")
    assert ended["last-frame"].report["transport"]["probes"] == pytest.approx([0.95, 0], abs=0.01)
    assert not ended["last-frame"].err
    warnings = {"unfused-blocks": "outer facets coincide", "periodic": "$Periodic"}
    for name, warning in warnings.items():
        assert ended[name].status == 0 and ended[name].err.count(warning) == 1, name
