"""CGNS files, in HDF5 and ADF."""

import gzip

import h5py
import meshio
import numpy as np
import pytest
from cfd_files import cgns_section, cgns_zone, node, patch, text_node, write_cgns
from meshing import unit_mesh
from mutation import assert_survives_damage
from polyhedral import boundaries, sizes, unit_sizes, volume, voronoi
from support import ROOT, data_file

from parsolve.core.errors import InputError
from parsolve.fem.transfer import cell_centres
from parsolve.mesh.defects import find_defects
from parsolve.mesh.formats import read_mesh
from parsolve.mesh.pairing import pair_declared

CODES = {"triangle": 5, "quad": 7, "tetra": 10, "pyramid": 12, "wedge": 14, "hexahedron": 17}
WEDGE = {"inlet": (49, 1), "lower": (74, 1.51542661), "outlet": (49, 0.823673019), "upper": (74, 1.5)}
BUMP = {"bump": (40, 1.50831261), "inlet": (40, 5), "outlet": (40, 5), "upper": (88, 51.5)}
BUMP |= {"lower_upstream": (24, 25), "lower_downstream": (24, 25)}


def grid(*axes):
    """The points of a structured zone, from their coordinates along i, j and perhaps k."""
    return np.stack(np.meshgrid(*(np.array(axis, float) for axis in axes[::-1]), indexing="ij")[::-1], axis=-1)


def conditions(*patches):
    return node("ZoneBC", "ZoneBC", None, *patches)


def connections(*patches):
    return node("ZoneGridConnectivity", "ZoneGridConnectivity", None, *patches)


def solution(name, location, *children, **fields):
    arrays = (node(key, "DataArray", values) for key, values in fields.items())
    return node(name, "FlowSolution", None, text_node("GridLocation", location), *arrays, *children)


def assert_survives_wrong_numbers(path, count=8):
    """Seeded damage to the arrays, in a file that HDF5 finds sound. Each refusal is one of the reader's own."""
    rng, data, messages, names = np.random.default_rng(0), path.read_bytes(), [], []
    with h5py.File(path) as file:
        file.visititems(lambda name, item: names.append(name) if getattr(item, "dtype", "") == "i4" else None)
    for turn in range(count):
        path.write_bytes(data)
        with h5py.File(path, "r+") as file:
            values = file.pop(name := rng.choice(names))[()].ravel()
            values[rng.integers(len(values))] = rng.choice([0, -1, 1, 2, 7, 23, 2**31 - 1])
            file[name] = values[: None if turn % 4 else -1]
        try:
            read_mesh(path)
        except InputError as error:
            messages.append(str(error))
    assert messages
    assert [message for message in messages if "Error" in message] == []


def outer_size(mesh):
    find_defects(mesh)
    mesh.boundaries["all"] = ~mesh.facets["interior"]
    return sizes(mesh)["all"]


@pytest.mark.parametrize(
    ("name", "cells", "area", "expected"),
    [
        ("files/mesh_wedge_inv.cgns", 3626, 1.41183651, WEDGE),
        ("files/mesh_bump_2d_0089x041.cgns", 3520, 257.483151, BUMP),
        ("faults/gmsh-exports/plane.cgns", 112, 2, {"inlet": (5, 1), "outlet": (5, 1), "walls": (18, 4)}),
    ],
)
def test_files_of_other_programs(name, cells, area, expected):
    mesh = read_mesh(data_file(name))
    assert (mesh.cell_count, volume(mesh), mesh.notes) == (cells, pytest.approx(area), [])
    assert boundaries(mesh) == {name: (count, pytest.approx(size)) for name, (count, size) in expected.items()}


@pytest.mark.parametrize("name", ["mixed2d", "wedge", "mixed3d"])
@pytest.mark.parametrize("mixed", [False, True])
def test_sections_with_fields_and_a_boundary_of_vertices(tmp_path, name, mixed):
    points, blocks = unit_mesh(name, 2)
    rows = [[CODES[kind], *(row + 1)] for kind, cells in blocks.items() for row in cells]
    centres = np.array([points[np.array(row[1:]) - 1, 0].mean() for row in rows])
    firsts = np.cumsum([1, *map(len, blocks.values())])
    sections = [
        cgns_section(kind, CODES[kind], first, len(cells), cells + 1)
        for (kind, cells), first in zip(blocks.items(), firsts, strict=False)
    ]
    if mixed:
        rows, centres = rows[::2] + rows[1::2], np.append(centres[::2], centres[1::2])
        sections = [cgns_section("all", 20, 1, len(rows), np.concatenate(rows))]
    left = patch("left", "BC", np.flatnonzero(points[:, 0] == 0) + 1, form="PointList")
    fields = solution("nodes", "Vertex", y=points[:, 1]), solution("cells", "CellCenter", x=centres)
    zone = cgns_zone("air", points, *sections[::-1], conditions(left), *fields, cells=len(rows))
    mesh = read_mesh(write_cgns(tmp_path / "a.cgns", points.shape[1], zone))
    assert (volume(mesh), sizes(mesh), len(mesh.regions["air"])) == (pytest.approx(1), {"left": 1}, len(rows))
    assert mesh.fields["y"] == pytest.approx(mesh.points[:, 1])
    assert mesh.cell_fields["x"] == pytest.approx(cell_centres(mesh)[:, 0])


@pytest.mark.parametrize(
    ("dimension", "form"), [(3, "offsets"), (3, "counts"), (3, "parents"), (3, "vertices"), (2, "offsets")]
)
def test_polyhedra(tmp_path, dimension, form):
    def section(name, code, first, rows, *children):
        if form == "counts":
            return cgns_section(name, code, first, len(rows), np.concatenate([[len(row), *row] for row in rows]))
        starts = node("ElementStartOffset", "DataArray", np.cumsum([0, *map(len, rows)]))
        return cgns_section(name, code, first, len(rows), np.concatenate(rows), starts, *children)

    given = voronoi(dimension, 6)
    beside = np.array(
        [given.owners, np.pad(given.neighbours, (0, len(given.owners)), constant_values=-1)[: len(given.owners)]]
    )
    faces = [np.add(face, 1) for face in given.faces]
    cells = [np.append(np.flatnonzero(own == beside[0]) + 1, -1 - np.flatnonzero(own == beside[1])) for own in range(6)]
    sections = [section("faces", 22, 1, faces), section("cells", 23, len(faces) + 1, cells)]
    if form == "parents":
        sections = [section("faces", 22, 1, faces, node("ParentElements", "DataArray", beside + 1))]
    sides = [patch(n, "BC", np.add(f, 1), location="FaceCenter", form="PointList") for n, f in given.sides().items()]
    if form == "vertices":
        sides[0] = patch("left", "BC", np.flatnonzero(given.points[:, 0] < 1e-9) + 1, form="PointList")
    fields = solution("a", "Vertex", x=given.points[:, 0]), solution("b", "CellCenter", n=np.arange(6.0))
    zone = cgns_zone("zone", given.points, *sections, conditions(*sides), *fields, cells=6)
    mesh = read_mesh(write_cgns(tmp_path / "a.cgns", dimension, zone, version=3.3 if form == "counts" else 4.2))
    assert (volume(mesh), sizes(mesh)) == (pytest.approx(1), unit_sizes(dimension))
    assert mesh.fields["x"] == pytest.approx(mesh.points[:, 0])
    assert set(mesh.cell_fields["n"]) == set(range(6))
    assert_survives_wrong_numbers(tmp_path / "a.cgns")


def test_sections_name_what_no_condition_does(tmp_path):
    points = np.array([[0, 0], [1, 0], [1, 1], [0, 1], [2, 0], [2, 1.0]])
    ghost = node("Rind", "Rind", np.array([0, 1]))
    sections = [cgns_section("cells", 7, 1, 2, [1, 2, 3, 4, 2, 5, 6, 3], ghost), cgns_section("a", 3, 3, 1, [1, 2])]
    sections += [cgns_section("b", 4, 4, 1, [4, 1, 6]), cgns_section("spot", 2, 5, 1, [1])]
    zone = cgns_zone("zone", points, *sections, conditions(patch("floor", "BC", [3, 3])), cells=1)
    mesh = read_mesh(write_cgns(tmp_path / "a.cgns", 2, zone))
    assert (volume(mesh), sizes(mesh)) == (1, {"floor": 1, "b": 1})


@pytest.mark.parametrize(
    ("indices", "options"),
    [
        ([[3, 4, 1], [3, 1, 3]], {}),
        ([[3, j, k] for j in (1, 2, 3, 4) for k in (1, 2, 3)], {"form": "PointList"}),
        ([[3, 1, 1], [3, 3, 2]], {"location": "IFaceCenter"}),
        ([[3, j, k] for j in (1, 2, 3) for k in (1, 2)], {"location": "IFaceCenter", "form": "PointList"}),
        ([[3, 1, 1], [3, 3, 2]], {"location": "FaceCenter"}),
        ([[3, 1, 1], [3, 4, 3]], {"location": "FaceCenter"}),
        ([[2, 1, 1], [2, 3, 2]], {"location": "CellCenter"}),
    ],
)
def test_each_way_to_give_a_side(tmp_path, indices, options):
    zone = cgns_zone("a", grid([0, 1, 2], [0, 1, 2, 3], [0, 2, 4]), conditions(patch("end", "BC", indices, **options)))
    mesh = read_mesh(write_cgns(tmp_path / "a.cgns", 3, zone))
    assert (volume(mesh), boundaries(mesh)) == (pytest.approx(24), {"end": (6, 12)})
    assert all((mesh.points[nodes, 0] == 2).all() for _, nodes in mesh.facet_nodes(mesh.boundaries["end"]))


def test_zones_of_both_kinds_are_joined_and_families_gather_them(tmp_path):
    floor = text_node("FamilyName", "/Base/ground")
    first = cgns_zone("a", grid([0, 1, 2], [0, 1]), conditions(patch("one", "BC", [[1, 1], [3, 1]], floor)))
    turned = grid([3 + 1e-9, 2 + 1e-9], [0, 1]).swapaxes(0, 1)
    second = cgns_zone("b", turned, conditions(patch("two", "BC", [[1, 1], [1, 2]], floor)))
    points, triangles = np.array([[3, 0], [4, 0], [3, 1.0]]), cgns_section("cells", 5, 1, 1, [1, 2, 3])
    third = cgns_zone("c", points, triangles, text_node("FamilyName", "steel"), cells=1)
    family = node("ground", "Family", None, node("parent", "FamilyName", "walls"))
    mesh = read_mesh(write_cgns(tmp_path / "a.cgns", 2, first, second, third, family))
    assert (len(mesh.points), volume(mesh)) == (9, pytest.approx(3.5))
    assert sizes(mesh) == pytest.approx({"ground": 3, "walls": 3})
    assert {name: len(cells) for name, cells in mesh.regions.items()} == {"a": 2, "b": 1, "steel": 1}
    assert_survives_wrong_numbers(tmp_path / "a.cgns")


def test_a_grid_meets_itself_and_its_axis(tmp_path):
    radius, angle = grid([0, 1, 2], np.linspace(0, 2 * np.pi, 5)).transpose(2, 0, 1)
    points = np.stack([radius * np.cos(angle), radius * np.sin(angle)], axis=-1)
    zone = cgns_zone("disc", points, conditions(patch("axis", "BC", [[1, 1], [1, 5]])))
    mesh = read_mesh(write_cgns(tmp_path / "a.cgns", 2, zone))
    assert (len(mesh.points), volume(mesh), outer_size(mesh)) == (9, pytest.approx(8), pytest.approx(8 * np.sqrt(2)))


@pytest.mark.parametrize("connected", [False, True])
def test_a_thin_wall_between_zones_stays(tmp_path, connected):
    def zone(name, rows, j):
        link = [connections(patch("link", "GridConnectivity1to1", [[1, j], [5, j]]))] * connected
        return cgns_zone(name, grid(range(5), rows), conditions(patch("plate", "BC", [[2, j], [4, j]])), *link)

    mesh = read_mesh(write_cgns(tmp_path / "a.cgns", 2, zone("below", [-1, 0], 2), zone("above", [0, 1], 1)))
    assert (outer_size(mesh), mesh.notes) == (12 if connected else 16, [])


def test_ghosts_scales_and_the_last_time(tmp_path):
    padded, rind = grid([-1, 0, 1, 2], [0, 1, 5]), node("Rind", "Rind", np.array([1, 0, 0, 1]))
    scale = node("DataConversion", "DataConversion", np.array([2.0, 1.0]))
    axes = node("CoordinateX", "DataArray", padded[..., 0], scale), node("CoordinateY", "DataArray", padded[..., 1])
    flow = np.array([[9, 1, 2], [9, 9, 9.0]])
    steps = [
        solution(n, "CellCenter", rind, Density=flow * 0 + d, MomentumX=flow, MomentumY=-flow)
        for n, d in (("b", 2), ("a", 1))
    ]
    order = node("FlowSolutionPointers", "DataArray", np.array([[97, 32], [98, 32]], np.int8))
    children = (
        node("GridCoordinates", "GridCoordinates", None, rind, *axes),
        node("t", "ZoneIterativeData", None, order),
    )
    mesh = read_mesh(write_cgns(tmp_path / "a.cgns", 2, cgns_zone("a", padded[:2, 1:], *children, *steps)))
    assert (mesh.points.min(axis=0).tolist(), mesh.points.max(axis=0).tolist()) == ([1, 0], [5, 1])
    assert mesh.cell_fields["Velocity"].tolist() == [[0.5, -0.5], [1, -1]]
    assert "Velocity" in mesh.series


def test_subregions_and_the_zones_of_the_last_time(tmp_path):
    part = patch("heater", "ZoneSubRegion", [[2, 1], [2, 1]], location="CellCenter", data=np.array([2]))
    zones = (
        cgns_zone("a", grid([0, 1], [0, 1])),
        cgns_zone("b", grid([0, 1, 3], [0, 1]), part, node("m", "RigidGridMotion")),
    )
    order = node("ZonePointers", "DataArray", np.array([[[97, 32]], [[98, 32]]], np.int8))
    extras = node("steps", "BaseIterativeData", None, order), node("axis", "Axisymmetry")
    mesh = read_mesh(write_cgns(tmp_path / "a.cgns", 2, *zones, *extras))
    assert (volume(mesh), cell_centres(mesh)[mesh.regions["heater"]].tolist()) == (pytest.approx(3), [[2, 0.5]])
    assert "axis of symmetry" in mesh.notes[0] and "'b' moves" in mesh.notes[1]


def test_the_form_that_meshio_writes(tmp_path):
    meshio.write(tmp_path / "a.cgns", meshio.Mesh(*unit_mesh("tetra", 1)))
    assert volume(read_mesh(tmp_path / "a.cgns")) == pytest.approx(1)


def test_links(tmp_path):
    points = grid([0, 2], [0, 3])
    other = write_cgns(tmp_path / "grid.cgns", 2, cgns_zone("a", points))
    link = "GridCoordinates", "", ("/elsewhere/grid.cgns", "/Base/a/GridCoordinates"), ()
    path = write_cgns(tmp_path / "flow.cgns", 2, cgns_zone("b", points, link))
    assert volume(read_mesh(path)) == pytest.approx(6)
    other.unlink()
    with pytest.raises(InputError, match=r"grid\.cgns, which is missing"):
        read_mesh(path)
    with pytest.raises(InputError, match="circle"):
        read_mesh(write_cgns(path, 2, ("a", "", ("", "/Base/a"), ())))


@pytest.mark.parametrize("declared", [False, True])
def test_a_periodic_connection_gives_a_period(tmp_path, declared):
    mark = [node("p", "GridConnectivityProperty", None, node("Periodic", "Periodic"))] * declared
    links = (patch(name, "GridConnectivity1to1", [[i, 1], [i, 2]], *mark) for name, i in (("west", 1), ("east", 3)))
    mesh = read_mesh(write_cgns(tmp_path / "a.cgns", 2, cgns_zone("a", grid([0, 1, 2], [0, 1]), connections(*links))))
    assert sizes(mesh) == {"west": 1, "east": 1}
    assert "periodic boundaries (the connections west, east)" in mesh.notes[0]
    pair_declared(mesh, mesh.declared)
    assert [(first, second, shift.tolist()) for first, second, shift in mesh.periods] == [("west", "east", [2, 0])]


def general(kind):
    return connections(patch("link", "GridConnectivity", [[1, 1], [1, 2]], text_node("GridConnectivityType", kind)))


@pytest.mark.parametrize(
    ("child", "words"),
    [
        (general("Overset"), "overset"),
        (general("Abutting"), "nodes do not match"),
        (conditions(patch("far", "BC", [[1, 1], [1, 7]])), "lies outside its zone"),
        (node("GridCoordinates", "GridCoordinates", None, node("CoordinateR", "DataArray")), "not Cartesian"),
        (solution("flow", "Vertex", p=np.zeros(3)), "3 values where its zone needs 4"),
    ],
)
def test_refusals(tmp_path, child, words):
    with pytest.raises(InputError, match=words):
        read_mesh(write_cgns(tmp_path / "a.cgns", 2, cgns_zone("a", grid([0, 1], [0, 1]), child)))


def test_adf_as_the_cgns_library_writes_it(tmp_path):
    """The file comes from adf_files/write.c."""
    path = tmp_path / "a.cgns"
    path.write_bytes(gzip.decompress((ROOT / "tests/mesh/adf_files/blocks.cgns.gz").read_bytes()))
    mesh = read_mesh(path)
    assert (len(mesh.points), volume(mesh), sizes(mesh)) == (20, pytest.approx(4), {"inlet": 1, "outlet": 1})
    assert mesh.fields["Pressure"][mesh.points[:, 0] < 2] == pytest.approx(mesh.points[mesh.points[:, 0] < 2, 0])
    messages = assert_survives_damage(path, lambda: read_mesh(path), 100)
    assert [message for message in messages if "Error" in message] == []
