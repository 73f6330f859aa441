import numpy as np
import pytest
from support import ROOT

from parsolve.mesh.formats import read_mesh
from parsolve.mesh.partition import partition
from parsolve.ordering.anisotropy import anisotropy_linelets


@pytest.fixture(scope="module")
def mesh():
    return read_mesh(ROOT / "meshes/naca0012.msh")


@pytest.mark.parametrize("parts", [2, 3, 8])
def test_parts_are_balanced_and_compact_and_keep_linelets_whole(mesh, parts):
    graph = mesh.graph()
    part, lines = partition(graph, mesh.points, parts), anisotropy_linelets(graph, mesh.points)
    assert lines.number > 20 and (part == part[lines.leaders(graph.size)]).all()
    assert np.bincount(part, minlength=parts) == pytest.approx(graph.size / parts, rel=0.1)
    assert (part[graph.rows()] != part[graph.indices]).mean() < 0.1


@pytest.mark.parametrize(("method", "axis"), [("vertical", 0), ("horizontal", 1)])
def test_strips(mesh, method, axis):
    part = partition(mesh.graph(), mesh.points, 5, method=method)
    assert np.ptp(np.bincount(part, minlength=5)) <= 1
    assert all(mesh.points[part == k, axis].max() <= mesh.points[part == k + 1, axis].min() for k in range(4))
