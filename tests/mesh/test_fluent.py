"""Fluent's mesh and case files."""

import gzip

import meshio
import numpy as np
import pytest
from cfd_files import fluent_section, write_fluent
from meshing import KIND_NAMES, unit_mesh
from mutation import assert_survives_damage
from polyhedral import boundaries, faced, ordinary, sizes, unit_sizes, volume, voronoi
from support import data_file

from parsolve.core.errors import InputError
from parsolve.mesh.cells import HEXAHEDRON, QUAD
from parsolve.mesh.defects import find_defects
from parsolve.mesh.formats import read_mesh

FORMS = [{}, {"real": 8}, {"real": 4, "order": ">"}, {"real": 8, "whole": 8}]


def test_the_elbow():
    mesh = read_mesh(data_file("files/elbow.msh"))
    assert (mesh.cell_count, volume(mesh), list(mesh.regions)) == (918, pytest.approx(1682.93013), ["fluid-9"])
    assert boundaries(mesh) == {
        "wall-4": (100, pytest.approx(171.4155)),
        "velocity-inlet-5": (8, pytest.approx(16)),
        "velocity-inlet-6": (4, pytest.approx(4)),
        "pressure-outlet-7": (8, pytest.approx(16)),
        "wall-8": (34, pytest.approx(54.29941)),
    }


def test_two_squares():
    mesh = read_mesh(data_file("faults/fluent/mesh.msh"))
    assert (mesh.cell_count, volume(mesh), list(mesh.regions)) == (2, pytest.approx(2), ["air"])
    assert boundaries(mesh) == {"inlet": (1, 1), "outlet": (1, 1), "walls": (4, 4)}


@pytest.mark.parametrize(("name", "form"), list(zip(KIND_NAMES, FORMS * 2, strict=True)))
def test_each_kind_of_cell(tmp_path, name, form):
    mesh = read_mesh(write_fluent(tmp_path / "a.msh", ordinary(name, 2), **form))
    expected = {kind: len(cells) for kind, cells in unit_mesh(name, 2)[1].items()}
    assert {kind.name: len(cells) for kind, cells in mesh.blocks} == expected
    assert (volume(mesh), sizes(mesh), mesh.notes) == (pytest.approx(1), unit_sizes(mesh.dimension), [])
    assert {name: len(cells) for name, cells in mesh.regions.items()} == {"first": 1, "rest": mesh.cell_count - 1}
    assert mesh.tags == {"16": "left", "17": "right", "18": "walls"}


@pytest.mark.parametrize("dimension", [2, 3])
@pytest.mark.parametrize("form", [{}, {"real": 8, "whole": 8}])
def test_polygons_and_polyhedra_in_a_packed_case(tmp_path, dimension, form):
    plain = write_fluent(tmp_path / "a", voronoi(dimension), **form)
    (path := tmp_path / "a.cas.gz").write_bytes(gzip.compress(plain.read_bytes()))
    mesh = read_mesh(path)
    assert (volume(mesh), sizes(mesh)) == (pytest.approx(1), unit_sizes(dimension))
    assert mesh.boundaries.union().all()


def test_a_dead_zone_is_left_out(tmp_path):
    mesh = read_mesh(write_fluent(tmp_path / "a.msh", ordinary("quad", 2, jiggle=0), codes=(0, 1)))
    assert (volume(mesh), sizes(mesh)["inside"], list(mesh.regions)) == (pytest.approx(0.75), 1, ["rest"])


def test_a_wall_between_cells_is_a_boundary(tmp_path):
    path = write_fluent(tmp_path / "a.msh", ordinary("quad", 2, jiggle=0), extra=b"(45 (15 porous-jump mat)())")
    assert sizes(read_mesh(path))["mat"] == 2


@pytest.mark.parametrize("kind", [QUAD, HEXAHEDRON])
def test_refined_cells_conform(tmp_path, kind):
    """Of two cells, the right one is refined. The file keeps that and its faces, as Fluent's does."""
    dimension, halves = kind.dimension, np.array(kind.corners)
    shift = 2 * np.eye(dimension, dtype=int)[0]
    boxes = [2 * halves, *(shift + corner + halves for corner in halves), shift + 2 * halves]
    points, nodes = np.unique(np.concatenate(boxes), axis=0, return_inverse=True)
    cells = nodes.reshape(len(boxes), -1)[:, np.array(kind.faces)].tolist()
    given = faced(points / 2, cells)
    parents, kids = [], []
    for face, owner, other in zip(given.faces, given.owners, [*given.neighbours, *[-1] * 99], strict=False):
        other = 0 if owner and (points[face, 0] == 2).all() else other
        (parents if len(boxes) - 1 in (owner, other) else kids).append([*np.add(face, 1), owner + 1, other + 1])
    parts = [fluent_section(10, [1, 1, len(points), 1, dimension], given.points)]
    parts += [fluent_section(12, [2, 1, len(boxes) - 1, 1]), fluent_section(12, [3, len(boxes), len(boxes), 32])]
    parts.append(fluent_section(13, [4, 1, len(kids), 2, len(kind.faces[0])], kids))
    parts.append(fluent_section(13, [5, len(kids) + 1, len(given.faces), 31, len(kind.faces[0])], parents))
    (path := tmp_path / "a.cas").write_bytes(b"".join(parts))
    find_defects(mesh := read_mesh(path))
    assert (volume(mesh), sizes(mesh)) == (pytest.approx(2), {"4": 4 * dimension - 2})
    assert mesh.boundaries.union().all()


@pytest.mark.parametrize("binary", [False, True])
def test_cells_with_their_nodes_as_meshio_writes_them(tmp_path, binary):
    meshio.ansys.write(tmp_path / "a.msh", meshio.Mesh(*unit_mesh("mixed3d", 2)), binary=binary)
    assert volume(read_mesh(tmp_path / "a.msh")) == pytest.approx(1)


@pytest.mark.parametrize(
    ("extra", "words"),
    [(b"(45 (16 periodic left)())", "periodic boundaries (the zones left)"), (b"(37 ((rp-axi? . #t)))", "an axis")],
)
def test_what_is_not_honoured_gets_a_warning(tmp_path, extra, words):
    (note,) = read_mesh(write_fluent(tmp_path / "a.cas", ordinary("quad", 2), extra=extra)).notes
    assert words in note


@pytest.mark.parametrize(
    ("extra", "words"),
    [
        (b"(61 (1 1)(1 2))", "mesh interface"),
        (b"(45 (16 overset left)())", "overset"),
        (b"(12 (9 5 7 1 3))", "3 of its cells have no faces"),
        (b"(13 (9 20 21 3 2)(1 2 1 0))", "announces 2 faces"),
        (b"(13 (9 20 20 3 2)(1 2 1 0))", "do not form one ring"),
        (b"(13 (9 20 20 3 2)(1 2f 1 0))", "a node that no zone has"),
        (b"(3013 (9 20 20 3 2)(", "no end"),
    ],
)
def test_refusals(tmp_path, extra, words):
    with pytest.raises(InputError, match=words):
        read_mesh(write_fluent(tmp_path / "a.msh", ordinary("quad", 2), extra=extra))


def test_the_hdf5_form_is_named(tmp_path):
    (tmp_path / "a.cas.h5").write_bytes(b"\x89HDF\r\n\x1a\n")
    with pytest.raises(InputError, match="cff-files"):
        read_mesh(tmp_path / "a.cas.h5")


@pytest.mark.parametrize(("name", "form"), [("mixed2d", {}), ("mixed3d", {}), ("wedge", {"real": 8})])
def test_damage(tmp_path, name, form):
    path = write_fluent(tmp_path / "a.msh", ordinary(name, 2), **form)
    messages = assert_survives_damage(path, lambda: read_mesh(path), 80)
    assert [message for message in messages if "Gmsh" in message or "Error" in message] == []
