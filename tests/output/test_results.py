"""Results as meshio reads them."""

from xml.etree import ElementTree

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
        for suffix in (".vtu", ".xdmf", ".pvtu")[: 3 if name.startswith("mixed") else 2]:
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


@pytest.mark.parametrize("name", ["mixed2d", "mixed3d"])
def test_the_pieces_of_a_parallel_result_have_each_cell_once(folder, name):
    index = ElementTree.parse(folder / f"{name}.pvtu")
    pieces = [meshio.read(folder / entry.get("Source")) for entry in index.iter("Piece")]
    assert [array.get("Name") for array in index.iterfind(".//PPointData/*")] == list(pieces[0].point_data)
    corners = []
    for piece in pieces:
        x, y, z = piece.points.T
        assert piece.point_data["u"] == pytest.approx(1 + x - 2 * y + 3 * z, abs=1e-6)
        assert piece.point_data["velocity"][:, :2] == pytest.approx(np.column_stack([y, -x]))
        corners += [cell for block in piece.cells for cell in piece.points[block.data].tolist()]
    whole = meshio.read(folder / f"{name}.vtu")
    assert sorted(corners) == sorted(cell for block in whole.cells for cell in whole.points[block.data].tolist())
