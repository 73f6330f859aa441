"""Results as meshio reads them."""

import meshio
import numpy as np
import pytest
from meshing import KIND_NAMES, unit_mesh, unit_mesh_file
from support import on_ranks

import parsolve
from parsolve.mesh.cells import KINDS

EXACT = "1 + x - 2*y + 3*z"


def write_all(folder, files):
    for name, file in files.items():
        velocity = ["y", "-x", 1][: 2 if name in KIND_NAMES[:3] else 3]
        source = "y + 2*x" + " + 3" * (len(velocity) == 3)
        boundary = {"rim": {"where": "all", "value": EXACT}}
        transport = {"diffusivity": 1, "velocity": velocity, "source": source, "boundary": boundary}
        for suffix in (".vtu", ".xdmf"):
            output = {"file": folder / f"{name}{suffix}"}
            parsolve.solve({"mesh": {"file": file}, "transport": transport, "output": output})


@pytest.fixture(scope="module", params=[1, 3])
def folder(request, tmp_path_factory):
    folder = tmp_path_factory.mktemp("results")
    on_ranks(request.param, write_all, folder, {name: unit_mesh_file(folder, name) for name in KIND_NAMES})
    return folder


@pytest.mark.parametrize("suffix", [".vtu", ".xdmf"])
@pytest.mark.parametrize("name", KIND_NAMES)
def test_the_result_has_the_points_of_the_mesh_file_in_order(folder, name, suffix):
    result, (points, blocks) = meshio.read(folder / f"{name}{suffix}"), unit_mesh(name)
    dimension, (x, y, z) = points.shape[1], result.points.T
    assert (result.points[:, :dimension] == points).all()
    assert result.point_data["u"] == pytest.approx(1 + x - 2 * y + 3 * z, abs=1e-6)
    assert result.point_data["velocity"] == pytest.approx(np.column_stack([y, -x, 0 * z + (dimension == 3)]))
    assert set(result.cells_dict) == set(blocks)
    for kind, cells in result.cells_dict.items():
        assert sorted(np.sort(cells).tolist()) == sorted(np.sort(blocks[kind]).tolist())
        if (kind, suffix) == ("wedge", ".vtu"):  # meshio turns them as it reads, as older versions of VTK needed
            cells = cells[:, KINDS[kind].mirror]
        slopes = KINDS[kind].shape(KINDS[kind].vertices.mean(axis=0, keepdims=True))[1][0]
        assert (np.linalg.det(np.einsum("cna,nb->cab", points[cells], slopes)) > 0).all()
