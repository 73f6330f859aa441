"""Meshes with a defect that no single cell shows, sound ones that come close, and the key that merges nodes."""

import re

import numpy as np
import pytest
from commands import assert_refused, run
from meshing import KIND_NAMES, unit_mesh, write_su2
from scipy.spatial.transform import Rotation
from support import on_ranks

from parsolve.core.errors import InputError
from parsolve.fem.integrals import volume
from parsolve.mesh.cells import KINDS
from parsolve.mesh.defects import find_defects
from parsolve.mesh.merge import merge_nodes
from parsolve.mesh.raw import RawMesh
from parsolve.mesh.repair import repair


def together(*meshes):
    """Each is its points and blocks, and keeps its own nodes."""
    starts, blocks = np.cumsum([0, *(len(points) for points, _ in meshes)]), {}
    for start, (_, own) in zip(starts, meshes, strict=False):
        for kind, cells in own.items():
            blocks[kind] = np.vstack([blocks.get(kind, cells[:0]), cells + start])
    return np.vstack([points for points, _ in meshes]), blocks


def moved(mesh, *shift, scale=1):
    points, blocks = mesh
    return points * scale + np.pad(shift, (0, points.shape[1] - len(shift))), blocks


def mirrored(mesh):
    """In the plane x = 1."""
    points, blocks = mesh
    return np.column_stack([2 - points[:, 0], points[:, 1:]]), blocks


def disguised(mesh, seed):
    """Stretched, turned, in other units and elsewhere, and rounded as a file would."""
    (points, blocks), rng = mesh, np.random.default_rng(seed)
    d = points.shape[1]
    turn = Rotation.from_rotvec(rng.normal(size=3) * [d - 2, d - 2, 1]).as_matrix()[:d, :d]
    points = ((points * 10 ** rng.uniform(-1, 0, d)) @ turn + rng.normal(size=d)) * 10.0 ** rng.integers(-9, 9)
    return (points * (1 + 1e-7 * rng.uniform(-1, 1, points.shape))), blocks


def examined(mesh, *, merge=False):
    raw = RawMesh(mesh[0])
    for kind, cells in mesh[1].items():
        raw.add(KINDS[kind], cells)
    if merge:
        merge_nodes(raw)
    find_defects(whole := repair(raw))
    return whole


@pytest.mark.parametrize("kinds", KIND_NAMES)
def test_blocks_side_by_side(kinds):
    for seed in range(2):
        block = unit_mesh(kinds, 3, seed=seed)
        pair = disguised(together(block, mirrored(block)), seed)
        (note,) = (apart := examined(pair)).notes
        assert "outer facets coincide" in note and "mesh.merge = true" in note
        merged = examined(pair, merge=True)
        assert not merged.notes and len(apart.points) - len(merged.points) == 4 ** (merged.dimension - 1)
        assert volume(merged) == pytest.approx(volume(apart), rel=1e-4)
        assert not examined(disguised(together(block, moved(mirrored(block), 0.01)), seed), merge=True).notes
        for merge in (False, True):
            with pytest.raises(InputError, match="hanging nodes"):
                examined(disguised(together(block, moved(unit_mesh(kinds, 2 + 2 * seed), 1)), seed), merge=merge)


@pytest.mark.parametrize("kinds", KIND_NAMES)
def test_cells_that_overlap(kinds):
    block = unit_mesh(kinds, 2)
    ways = [moved(block, 0), moved(block, 0.98), moved(block, 0.4, 0.3), moved(block, 0.4, 0.4, scale=0.01)]
    ways.append(moved(block, *[0.9] * block[0].shape[1]))
    for seed, other in enumerate(ways):
        for pair in (together(block, other), disguised(together(other, block), seed)):
            with pytest.raises(InputError, match="cells overlap at"):
                examined(pair)


def ring(kinds, turns, n=8):
    points, blocks = unit_mesh(kinds, n, jiggle=0)
    angle, radius = 2 * np.pi * turns * points[:, 0], 1 + points[:, 1]
    return np.column_stack([radius * np.cos(angle), radius * np.sin(angle), points[:, 2:]]), blocks


@pytest.mark.parametrize("kinds", ["quad", "triangle", "hexahedron", "tetra"])
def test_a_ring_that_is_open_closed_or_wound_too_far(kinds):
    assert not examined(ring(kinds, 0.999)).notes
    (note,) = examined(ring(kinds, 1)).notes
    x, y = map(float, re.search(r"at \(([^,]+), ([^,)]+)", note).groups())
    assert "seam" in note and 1 < x < 2 and abs(y) < 1e-9
    assert not examined(ring(kinds, 1), merge=True).notes
    with pytest.raises(InputError, match="overlap"):
        examined(ring(kinds, 1.1))


def bent(mesh):
    (x, y, z), blocks = mesh[0].T, mesh[1]
    return np.column_stack([x + 0.3 * y * z, y, z]), blocks


def test_faces_that_are_cut_in_other_ways():
    brick, tetra = unit_mesh("hexahedron", 1), unit_mesh("tetra", 1)
    turned = tetra[0] * [1, -1, 1] + [1, 1, 0], tetra[1]
    for pair in (together(brick, moved(tetra, 1)), together(tetra, turned)):
        with pytest.raises(InputError, match="hanging nodes"):
            examined(pair, merge=True)
    with pytest.raises(InputError, match="hanging nodes"):
        examined(bent(together(brick, moved(unit_mesh("hexahedron", 2, jiggle=0), 1))), merge=True)
    with pytest.raises(InputError, match=r"hanging nodes|overlap"):
        examined(bent(together(brick, moved(tetra, 1))), merge=True)


@pytest.mark.parametrize("kinds", KIND_NAMES)
def test_sound_meshes_raise_no_alarm(kinds):
    rng = np.random.default_rng(1)
    for seed in range(2):
        points, blocks = unit_mesh(kinds, 5, seed=seed)
        holed = {kind: cells[rng.random(len(cells)) < 0.6] for kind, cells in blocks.items()}
        assert not examined((points, holed), merge=True).notes
        points = points * 10.0 ** -rng.integers(7, size=points.shape[1])
        assert not examined((points + 1e3 * (seed % 2), blocks)).notes


def test_a_thin_twisted_shell_and_a_blunt_corner():
    points, blocks = unit_mesh("hexahedron", 3, jiggle=0)
    assert not examined(bent((points * [1e-6, 1, 1], blocks)), merge=True).notes
    points, blocks = unit_mesh("hexahedron", 2, jiggle=0)
    points[(points[:, :2] == 0.5).all(axis=1), :2] = 0.22
    assert not examined((points, blocks)).notes


def test_the_axis_of_a_polar_grid_merges_into_one_node():
    points, blocks = unit_mesh("quad", 12, jiggle=0)
    radius, angle = points[:, 1] + 1e-17, 2 * np.pi * points[:, 0]
    disc = examined((np.column_stack([radius * np.cos(angle), radius * np.sin(angle)]), blocks), merge=True)
    assert (len(disc.points), len(disc.facets), volume(disc)) == (1 + 12 * 12, 12, pytest.approx(3))


CASE = """mesh.file = "{}.su2"
[transport]
diffusivity = 1
boundary.hot = {{ where = "x == 0", value = 1 }}
boundary.cold = {{ where = "x == 2", value = 0 }}
"""
NAMED = ["--set", "transport.boundary.wall.flux=0"]
COMMANDS = {
    "apart": ["apart.toml"],
    "inspected": ["mesh", "apart.su2"],
    "merged": ["apart.toml", "--set", "mesh.merge=true", "--set", "mesh.refine=1"],
    "meant": ["apart.toml", "--set", "mesh.merge=false"],
    "gap": ["gap.toml", "--set", "mesh.merge=2e-3"],
    "hanging": ["hanging.toml"],
    "hanging, inspected": ["mesh", "hanging.su2"],
    "hanging, meant": ["hanging.toml", "--set", "mesh.merge=false"],
    "overlap": ["overlap.toml", "--set", "mesh.merge=false"],
    "baffle": ["baffle.toml", *NAMED],
    "baffle, inspected": ["mesh", "baffle.su2"],
    "baffle, unknown": ["baffle.toml"],
}


def run_commands(folder):
    return {name: run(folder, *words, "--report", "r.json") for name, words in COMMANDS.items()}


@pytest.mark.parametrize("ranks", [1, 3])
def test_the_commands_name_defects_and_merge_nodes(tmp_path, ranks):
    block = unit_mesh("quad", 4, jiggle=0)
    narrow = block[0] * [0.999, 1], block[1]
    meshes = {"apart": together(block, moved(block, 1)), "gap": together(narrow, moved(block, 1))}
    meshes |= {
        "hanging": together(block, moved(unit_mesh("quad", 8), 1)),
        "overlap": together(block, moved(block, 0.5)),
    }
    points, cells = meshes["apart"][0], meshes["apart"][1]["quad"].copy()
    for own, other in ((35, 14), (40, 19), (45, 24)):  # the upper half is joined
        cells[cells == own] = other
    meshes["baffle"] = points, {"quad": cells}, {"wall": {"line": [[4, 9], [9, 14], [25, 30], [30, 14]]}}
    for name, mesh in meshes.items():
        write_su2(tmp_path / f"{name}.su2", *mesh)
        (tmp_path / f"{name}.toml").write_text(CASE.format(name))
    ended = on_ranks(ranks, run_commands, tmp_path)

    def flux(name):
        assert ended[name].status == 0, ended[name].err
        return abs(ended[name].report["transport"]["fluxes"]["hot"])

    for name in ("apart", "inspected"):
        assert ended[name].status == 0 and ended[name].err.count("outer facets coincide at (1, ") == 1
    assert flux("merged") == pytest.approx(0.5, rel=1e-4) and flux("gap") == pytest.approx(0.5, rel=1e-4)
    assert flux("meant") < 1e-4 and flux("hanging, meant") < 1e-4 and 0.3 < flux("baffle") < 0.48
    for name in ("merged", "gap", "meant", "hanging, meant", "baffle", "baffle, inspected"):
        assert not ended[name].err, name
    assert "thin wall" in ended["baffle, inspected"].out and "boundary 'wall'" in ended["baffle, unknown"].err
    for name in ("hanging", "hanging, inspected"):
        assert_refused(ended[name], "hanging.su2", "hanging nodes at (1, ")
    assert_refused(ended["overlap"], "cells overlap at (")


def test_a_graph_too_large_for_its_offsets_is_refused(monkeypatch):
    mesh = examined(unit_mesh("quad", 4))
    monkeypatch.setattr("parsolve.mesh.mesh.MAX_COUPLINGS", 13**2)
    assert mesh.graph().indptr[-1] == 13**2
    monkeypatch.setattr("parsolve.mesh.mesh.MAX_COUPLINGS", 13**2 - 1)
    with pytest.raises(MemoryError, match="pairs of nodes"):
        mesh.graph()
