"""The distance to a set of facets, against brute force and exact values."""

import numpy as np
import pytest
from meshing import KIND_NAMES, unit_mesh, write_su2
from mpi4py import MPI
from support import on_ranks

from parsolve.case.schema import Box, MeshSection
from parsolve.mesh.distance import FacetTree, distance_to
from parsolve.mesh.load import coarse_mesh
from parsolve.mesh.periodic import joined


def brute_force(points, facets):
    """By every facet in turn: its edges, and the planes of its triangles where the foot lies inside."""
    best = np.full(len(points), np.inf)
    for corners in facets:
        for start, end in zip(corners, np.roll(corners, 1, axis=0), strict=True):
            share = np.clip((points - start) @ (end - start) / ((end - start) ** 2).sum(), 0, 1)
            best = np.minimum(best, np.linalg.norm(points - start - np.outer(share, end - start), axis=1))
        for k in range(1, len(corners) - 1):
            edges = corners[k : k + 2] - corners[0]
            shares = np.linalg.lstsq(edges.T, (points - corners[0]).T, rcond=None)[0].T
            heights = np.linalg.norm(points - corners[0] - shares @ edges, axis=1)
            best = np.minimum(best, np.where((shares.min(axis=1) >= 0) & (shares.sum(axis=1) <= 1), heights, np.inf))
    return best


def turn(dimension):
    return np.linalg.qr(np.random.default_rng(3).normal(size=(dimension, dimension)))[0]


def worst_errors(files):
    """Some outer facets are marked, so that the nearest point is often on an edge or a corner."""
    comm, errors = MPI.COMM_WORLD, []
    for file in files:
        mesh = coarse_mesh(comm, MeshSection(file=file))
        marked = np.sin(40 * mesh.facet_centres().sum(axis=1)) > 0.3
        own = [corners for _, nodes in mesh.facet_nodes(marked) for corners in mesh.points[nodes]]
        exact = brute_force(mesh.points, [corners for part in comm.allgather(own) for corners in part])
        errors.append(abs(distance_to(mesh, marked) - exact).max(initial=0))

    box = Box(cells=[8, 4, 4])
    mesh = joined(coarse_mesh(comm, MeshSection(box=box, periodic=[("left", "right"), ("front", "back")])))
    centres = mesh.facet_centres()
    patch = (centres[:, 1] == 0) & (abs(centres[:, 0] - 0.1875) < 0.01) & (abs(centres[:, 2] - 0.125) < 0.01)
    x, y, z = mesh.points.T
    across = [
        np.maximum(abs((v - middle + 0.5) % 1 - 0.5) - half, 0)
        for v, middle, half in ((x, 0.1875, 0.0625), (z, 0.125, 0.125))
    ]
    errors.append(abs(distance_to(mesh, patch) - np.linalg.norm([y, *across], axis=0)).max(initial=0))
    assert np.isinf(distance_to(mesh, patch & False)).all()
    return np.max(comm.allgather(errors), axis=0)


@pytest.mark.parametrize("ranks", [1, 3])
def test_every_cell_type_and_periodic_images(ranks, tmp_path):
    files = []
    for name in KIND_NAMES if ranks == 1 else ("mixed2d", "mixed3d"):
        points, blocks = unit_mesh(name, 8 if name in KIND_NAMES[:3] else 3)
        points = (points + 0.1 * np.sin(3 * points[:, ::-1] ** 2)) @ turn(points.shape[1])
        files.append(write_su2(tmp_path / f"{name}.su2", points, blocks))
    assert on_ranks(ranks, worst_errors, files).max() < 1e-14


def search(triangles, points):
    tree, squares = FacetTree(triangles), np.full(len(points), np.inf)
    tree.lower(squares, points)
    return np.sqrt(squares), tree.opened / len(points)


def strips(outline):
    """The triangles of a curve in the plane, drawn out from z = 0 to 1."""
    low, high = (np.pad(outline, ((0, 0), (0, 1)), constant_values=z) for z in (0, 1))
    return np.concatenate([np.stack([low[:-1], low[1:], high[1:]], 1), np.stack([low[:-1], high[1:], high[:-1]], 1)])


def test_needles_on_a_slant():
    """Facets and heights of 1e-7 of the facets' length."""
    wall = strips(np.column_stack([1e-7 * np.arange(20), np.zeros(20)]))
    points = np.random.default_rng(0).uniform([0, 1e-7, 0], [19e-7, 3e-7, 1], (200, 3))
    assert search(wall @ turn(3), points @ turn(3))[0] == pytest.approx(points[:, 1], rel=1e-8, abs=0)


def test_a_search_opens_about_log_n_boxes():
    rng = np.random.default_rng(0)
    radii, angles = 1 + np.geomspace(1e-3, 100, 300), rng.uniform(0, 2 * np.pi, 300)
    points = np.column_stack([radii * np.cos(angles), radii * np.sin(angles), rng.uniform(0, 1, 300)])
    opened = []
    for count in (100, 10_000):
        around = np.linspace(0, 2 * np.pi, count + 1)
        found, work = search(strips(np.column_stack([np.cos(around), np.sin(around)])) @ turn(3), points @ turn(3))
        assert found == pytest.approx(radii - 1, abs=5 / count**2)
        opened.append(work)
    assert opened[1] < 3 * opened[0]
