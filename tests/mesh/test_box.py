from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import box_case, on_ranks

import parsolve
from parsolve.case.schema import Box
from parsolve.core.arrays import as_ints
from parsolve.mesh.box import SIDES, box_axes, box_mesh
from parsolve.mesh.distribute import _parts
from parsolve.mesh.load import SMALL_BOX
from parsolve.mesh.partition import grid_windows
from parsolve.mesh.repair import whole_mesh
from parsolve.ordering.anisotropy import anisotropy_linelets

DIMENSIONS = {"triangle": 2, "quad": 2, "tetra": 3, "hexahedron": 3}
SIZES = st.lists(st.integers(1, 6), min_size=3, max_size=3)


def pieces(box, count):
    return [box_mesh(box, SimpleNamespace(rank=rank, size=count)) for rank in range(count)]


def owners(meshes):
    order = np.concatenate([mesh.origin[: mesh.owned] for mesh in meshes])
    part = np.full(len(order), -1, np.int32)
    part[order] = np.repeat(np.arange(len(meshes)), [mesh.owned for mesh in meshes])
    return as_ints(order), part


@given(st.sampled_from(list(DIMENSIONS)), SIZES)
def test_the_facets_are_those_that_matching_faces_finds(cell, sizes):
    mesh = box_mesh(Box(cells=sizes[: DIMENSIONS[cell]], cell=cell))
    assert mesh.facets.tolist() == whole_mesh(mesh.points, mesh.blocks).facets.tolist()
    for axis, names in enumerate(SIDES[: mesh.dimension]):
        for end, name in enumerate(names):
            assert (mesh.boundaries[name] == (mesh.facet_centres()[:, axis] == end)).all()


@settings(max_examples=100)
@given(st.sampled_from(list(DIMENSIONS)), SIZES, st.integers(1, 13), st.sampled_from([1, 1e3]))
def test_each_rank_builds_what_rank_0_would_have_sent_it(cell, sizes, count, grading):
    dimension = DIMENSIONS[cell]
    box = Box(cells=sizes[:dimension], cell=cell, grading=[1, grading, 1][:dimension])
    meshes = pieces(box, count)
    for mesh, sent in zip(meshes, _parts(box_mesh(box), *owners(meshes), count, sort=False), strict=True):
        assert mesh.owned == sent.owned
        for name in ("points", "facets", "origin", "ghosts", "piece"):
            assert getattr(mesh, name).tolist() == getattr(sent, name).tolist()
        assert mesh.blocks[0].cells.tolist() == sent.blocks[0].cells.tolist()
        assert all((mask == sent.boundaries[name]).all() for name, mask in mesh.boundaries.items())


@pytest.mark.parametrize("cells", [[3162, 3162], [215, 215, 215], [100_000, 2], [3, 500, 400]])
@pytest.mark.parametrize("count", [2, 7, 48, 1000])
def test_windows_are_balanced(cells, count):
    windows = grid_windows(box_axes(Box(cells=cells)), count)
    sizes = (windows[:, 1] - windows[:, 0]).prod(axis=1)
    assert sizes.sum() == np.prod(np.add(cells, 1)) and sizes.max() < 1.15 * sizes.mean()


@pytest.mark.parametrize("grading", [[1, 1e4], [1e4, 1], [1, 1e-4]])
def test_windows_keep_a_boundary_layer_s_linelets_whole(grading):
    box = Box(cells=[120, 120], grading=grading)
    whole, part = box_mesh(box), owners(pieces(box, 7))[1]
    lines = anisotropy_linelets(whole.graph(), whole.points)
    assert lines.number > 100 and (part == part[lines.leaders(whole.owned)]).all()


def errors_on_large_boxes():
    cases = [
        box_case(cells, cell, diffusivity=1, velocity=[1, 2, 0][: len(cells)], source=5, exact="x + 2*y")
        for cells, cell in (([150, 140], "triangle"), ([28, 28, 27], "hexahedron"))
    ]
    assert all(np.prod(case["mesh"]["box"]["cells"]) > SMALL_BOX for case in cases)
    return [parsolve.solve(case).report["transport"]["error"]["max"] for case in cases]


def test_a_box_that_three_ranks_build_holds_a_linear_solution():
    assert max(on_ranks(3, errors_on_large_boxes)) < 1e-8
