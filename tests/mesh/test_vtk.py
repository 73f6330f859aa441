"""VTK's forms, as VTK itself writes them (see vtk_files/make.py), and a few that are written here."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from mutation import assert_survives_damage

from parsolve.core.errors import InputError
from parsolve.fem.integrals import volume
from parsolve.mesh.defects import find_defects
from parsolve.mesh.formats import files_behind, read_mesh


@pytest.fixture(scope="module")
def forms(tmp_path_factory):
    shutil.unpack_archive(Path(__file__).with_name("vtk_files") / "forms.zip", folder := tmp_path_factory.mktemp("vtk"))
    return folder


def check(mesh, name):
    flat, strips = name.startswith("flat"), "strips" in name
    assert (len(mesh.points), mesh.cell_count) == ((15, 16 if strips else 8) if flat else (45, 16)), name
    assert volume(mesh) == pytest.approx(2) and not mesh.notes, name
    x, y = mesh.points.T[:2]
    assert mesh.fields["U"][:, :2] == pytest.approx(np.column_stack([1 + y, x]), abs=1e-6), name
    if not strips:
        centres = mesh.points[mesh.blocks[0].cells].mean(axis=1)
        assert mesh.cell_fields["k"] == pytest.approx(centres @ [1, 10, 100][: mesh.dimension], rel=1e-6), name


def test_every_form(forms):
    wholes = [path for path in sorted(forms.glob("*.*")) if "_" not in path.name]
    assert len(wholes) > 85
    for path in wholes:
        check(mesh := read_mesh(path), path.name)
        assert mesh.series == ({"U", "k"} if "series" in path.name else set()), path.name
        if path.name.startswith("blocks"):
            assert (mesh.boundaries["inlet"] == (mesh.facet_centres()[:, 0] == 0)).all()
            assert {name: len(cells) for name, cells in mesh.regions.items()} == {"west": 8, "east": 8}


def test_a_piece_alone_and_a_missing_one(forms, tmp_path):
    mesh = read_mesh(forms / "ghosts_2.vti")
    assert volume(mesh) == pytest.approx(1) and "4 ghost cells are left out" in mesh.notes[0]
    for index, pieces in (("ghosts.pvtu", "ghosts_?.vtu"), ("external.vtkhdf", "external_part?.vtkhdf")):
        assert files_behind(forms / index) == [forms / index, *sorted(forms.glob(pieces))]
        with pytest.raises(InputError, match="is missing; keep the files together"):
            read_mesh(Path(shutil.copy(forms / index, tmp_path)))


def test_series_of_files(forms):
    steps = [{"name": "blocks.vtm", "time": 2}, {"name": "flat-image-text.vti", "time": 1}]
    (forms / "a_b.vtm.series").write_text(json.dumps({"files": steps}))
    entries = "".join(f'<DataSet timestep="{step["time"]}" file="{step["name"]}"/>' for step in steps)
    (forms / "a_b.pvd").write_text(f'<VTKFile type="Collection"><Collection>{entries}</Collection></VTKFile>')
    for name in ("a_b.vtm.series", "a_b.pvd"):
        check(mesh := read_mesh(forms / name), name)
        assert mesh.series == {"U", "k"} and forms / "blocks/blocks_1.vtu" in files_behind(forms / name)
    (forms / "a_b.pvd").write_text(
        '<VTKFile type="Collection"><Collection><DataSet file="a_b.pvd"/></Collection></VTKFile>'
    )
    with pytest.raises(InputError, match="twice"):
        read_mesh(forms / "a_b.pvd")


def test_a_block_of_facets_off_the_cells_gets_a_warning(forms):
    (forms / "off_cells.vtp").write_text(
        '<VTKFile type="PolyData"><PolyData><Piece NumberOfPoints="3" NumberOfPolys="1">'
        '<Points><DataArray type="Float32" NumberOfComponents="3">5 0 0 5 1 0 5 0 1</DataArray></Points>'
        '<CellData><DataArray type="Int32" Name="patch">1</DataArray></CellData><Polys>'
        '<DataArray type="Int32" Name="connectivity">0 1 2</DataArray>'
        '<DataArray type="Int32" Name="offsets">3</DataArray>'
        "</Polys></Piece></PolyData></VTKFile>"
    )
    (path := forms / "off_cells.vtm").write_text(
        (forms / "blocks.vtm").read_text().replace("blocks/blocks_0", "off_cells")
    )
    mesh = read_mesh(path)
    assert "block 'inlet'" in mesh.notes[0] and not mesh.boundaries and list(mesh.cell_fields) == ["k"]


def legacy(tmp_path, text):
    (path := tmp_path / "m.vtk").write_text(f"# vtk DataFile Version 3.0\n\nASCII\nDATASET {text}\n")
    return read_mesh(path)


def test_hidden_points_blank_their_cells(tmp_path):
    grid = "STRUCTURED_GRID DIMENSIONS 3 2 1 POINTS 6 float 0 0 0 1 0 0 3 0 0 0 1 0 1 1 0 3 1 0\n"
    assert volume(legacy(tmp_path, grid + "BLANKING 6 unsigned_char 0 1 1 1 1 1")) == pytest.approx(2)
    flags = "POINT_DATA 6 SCALARS vtkGhostType unsigned_char\nLOOKUP_TABLE default\n1 0 2 0 0 0"
    assert volume(legacy(tmp_path, grid + flags)) == pytest.approx(1)


def test_polygons_and_polyhedra_that_are_split_fit_their_neighbours(tmp_path):
    """A house with a pentagon for a gable, alone, and then as a prism against a cube whose far face is tagged."""
    gable = [(0, 0), (1, 0), (1, 1), (0.5, 2), (0, 1)]
    points = [(*corner, z) for z in (0, 1) for corner in gable] + [(2, y, z) for z in (0, 1) for y in (0, 1)]
    listed = f"POINTS 14 double {' '.join(map(str, np.ravel(points)))}\n"
    mesh = legacy(tmp_path, f"POLYDATA {listed} POLYGONS 2 11 5 0 1 2 3 4 4 1 10 11 2")
    assert volume(mesh) == pytest.approx(2.5)
    cells = "CELLS 4 31 10 0 1 2 3 4 5 6 7 8 9 8 1 10 11 2 6 12 13 7 4 10 11 13 12 5 0 1 2 3 4 CELL_TYPES 4 15 12 9 7"
    mesh = legacy(tmp_path, f"UNSTRUCTURED_GRID {listed} {cells} CELL_DATA 4 FIELD f 1 CellEntityIds 1 4 int 1 2 3 4")
    find_defects(mesh)
    assert volume(mesh) == pytest.approx(2.5) and len(mesh.regions["2"]) == 1
    assert mesh.facet_centres()[mesh.boundaries["3"]].tolist() == [[2, 0.5, 0.5]]
    assert (mesh.facet_centres()[mesh.boundaries["4"], 2] == 0).all() and mesh.boundaries["4"].sum() > 1


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("OVERLAPPING_AMR", "OVERLAPPING_AMR is not supported"),
        ("STRUCTURED_POINTS DIMENSIONS 100000 100000 100000", "announces a grid"),
        ("STRUCTURED_POINTS DIMENSIONS 2 2 2 TWIST 3", "line 4: expected a keyword, found 'TWIST'"),
        ("UNSTRUCTURED_GRID POINTS 1 float 0 0 0 CELLS 1 2 1 0 CELL_TYPES 1 41", "VTK type 41"),
    ],
)
def test_what_is_not_supported_is_named(tmp_path, text, cause):
    with pytest.raises(InputError, match=cause):
        legacy(tmp_path, text)


DAMAGED = ("polyhedra-text42.vtk", "blocks-binary51.vtk", "flat-strips-text.vtp", "rectilinear-raw.vtr", "ghosts.pvti")


@pytest.mark.parametrize("name", [*DAMAGED, "polyhedra-text.vtu", "image-text51.vtk", "flat-series.vtkhdf"])
def test_damage(forms, name):
    assert_survives_damage(forms / name, lambda: read_mesh(forms / name), 30)
