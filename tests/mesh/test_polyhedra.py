"""Cells that are given by their faces."""

import numpy as np
import pytest
from meshing import KIND_NAMES, unit_mesh
from polyhedral import ordinary, sizes, unit_sizes, volume, voronoi

from parsolve.core.arrays import offsets
from parsolve.core.errors import InputError
from parsolve.mesh.polygons import Rings, add_polygons, rings_of_edges
from parsolve.mesh.polyhedra import Sides, add_polyhedra
from parsolve.mesh.raw import Group, RawMesh
from parsolve.mesh.repair import repair


def rings(faces):
    return Rings(np.concatenate(faces), offsets([len(face) for face in faces], np.int64))


def built(given, *, shared=True):
    """Without `shared`, each cell lists its own faces, which start anywhere and run either way."""
    raw = RawMesh(given.points, fields={"linear": 3 + given.points @ [1, -2, 5]})
    cells = np.array(given.owners + given.neighbours)
    numbers = np.r_[: len(given.owners), : len(given.neighbours)]
    faces, sides = given.faces, Sides(cells, numbers, np.arange(len(cells)) >= len(given.owners))
    if not shared:
        rng = np.random.default_rng(0)
        faces = [np.roll(faces[k], rng.integers(4))[:: rng.choice([-1, 1])] for k in numbers]
        sides = Sides(cells, np.arange(len(cells)))
    outer = np.arange(len(given.neighbours), len(given.faces))
    parts, facets = add_polyhedra(raw, rings(faces), sides, outer)
    raw.add_values("parent", parts.elements, parts.parents)
    raw.groups = [Group(name, None, facets.of(np.isin(outer, side))) for name, side in given.sides().items()]
    return repair(raw)


@pytest.mark.parametrize("shared", [True, False])
@pytest.mark.parametrize("name", KIND_NAMES[3:])
def test_ordinary_cells_are_recognised(name, shared):
    mesh = built(given := ordinary(name), shared=shared)
    expected = {kind: sorted(map(sorted, cells.tolist())) for kind, cells in unit_mesh(name)[1].items()}
    assert {kind.name: sorted(map(sorted, cells.tolist())) for kind, cells in mesh.blocks} == expected
    centres = np.concatenate([mesh.points[cells].mean(axis=1) for _, cells in mesh.blocks])
    assert centres == pytest.approx(given.centres()[mesh.cell_fields["parent"].astype(int)])
    assert (volume(mesh), sizes(mesh), mesh.notes) == (pytest.approx(1), unit_sizes(3), [])


@pytest.mark.parametrize("shared", [True, False])
@pytest.mark.parametrize("seed", range(3))
def test_other_cells_are_split_and_conform(seed, shared):
    mesh = built(voronoi(3, seed=seed), shared=shared)
    assert (volume(mesh), sizes(mesh)) == (pytest.approx(1), unit_sizes(3))
    assert np.any(list(mesh.boundaries.values()), axis=0).all()  # no face inside was left unmatched
    assert mesh.fields["linear"] == pytest.approx(3 + mesh.points @ [1, -2, 5])
    assert set(mesh.cell_fields["parent"]) == set(range(12))


ELL = np.array([[0, 0], [9, 0], [9, 1], [1, 1], [1, 7], [0, 7.0]])  # its centroid lies outside it


def prism(ring, height):
    n = len(ring)
    points = np.vstack([np.pad(ring, ((0, 0), (0, 1)), constant_values=z) for z in (0, height)])
    faces = [[*range(n)][::-1], [*range(n, 2 * n)], *([k, (k + 1) % n, (k + 1) % n + n, k + n] for k in range(n))]
    return RawMesh(points, fields={"x": points[:, 0]}), faces


@pytest.mark.parametrize("height", [1e-5, 1, 1e3])
@pytest.mark.parametrize(("ring", "area"), [(ELL, 15), (np.array([[0, 0], [4, 0], [0.5, 0.5], [0, 4]]), 2)])
def test_concave_cells(ring, area, height):
    raw, faces = prism(ring, height)
    add_polyhedra(raw, rings(faces), Sides(np.zeros(len(faces), int), np.arange(len(faces))))
    assert volume(mesh := repair(raw)) == pytest.approx(area * height)
    assert mesh.fields["x"] == pytest.approx(mesh.points[:, 0])
    add_polygons(flat := RawMesh(ring * [1, height]), rings([np.arange(len(ring))]))
    assert volume(repair(flat)) == pytest.approx(area * height)


def test_cells_that_cannot_be_split_are_refused():
    raw, faces = prism(ELL, 1)
    with pytest.raises(InputError, match="do not enclose"):
        add_polyhedra(raw, rings(faces), Sides(np.zeros(7, int), np.arange(7)))
    raw, faces = prism(np.array([[0, 0], [3, 0], [3, 3], [2, 3], [2, 1], [1, 1], [1, 3], [0, 3.0]]), 1)
    with pytest.raises(InputError, match="too concave"):
        add_polyhedra(raw, rings(faces), Sides(np.zeros(10, int), np.arange(10)))


def test_polygons_from_their_edges():
    given = voronoi(2, 30)
    edges, owners = np.array(given.faces + given.faces[: len(given.neighbours)]), given.owners + given.neighbours
    add_polygons(raw := RawMesh(given.points), rings_of_edges(edges, np.array(owners), 30))
    assert volume(repair(raw)) == pytest.approx(1)
    with pytest.raises(InputError, match="do not form one ring"):
        rings_of_edges(edges[1:], np.array(owners[1:]), 30)
    with pytest.raises(InputError, match="do not form one ring"):
        rings_of_edges(np.array([[0, 1], [1, 2], [2, 0], [3, 4], [4, 5], [5, 3]]), np.zeros(6, int), 1)
