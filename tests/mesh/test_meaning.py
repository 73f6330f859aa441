"""Whatever changes the meaning of a file is honoured, refused or warned of."""

import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest
from mesh_files import Sample, write_exodus
from meshing import write_su2
from mutation import assert_survives_damage

from parsolve.core.errors import InputError
from parsolve.fem.integrals import volume
from parsolve.mesh.formats import read_mesh

SAMPLES = Path(__file__).with_name("samples")


def read(path, text):
    path.write_text(text)
    return read_mesh(path)


@pytest.mark.parametrize(
    ("label", "in_space", "first_edge"),
    [
        *(("TRI3", True, first) for first in (1, 3)),
        *(("SHELL4", False, first) for first in (1, 3)),
        ("TRISHELL3", False, 3),
        ("SHELL4", True, 3),
        ("QUAD4", True, 1),
    ],
)
def test_exodus_numbers_the_edges_in_two_ways(tmp_path, label, in_space, first_edge):
    """With all four side sets, and with each alone, which may have only numbers that fit both ways."""
    sample = Sample.of("triangle" if "TRI" in label else "quad", 3)
    for kept in ([1, 2, 3, 4], [1], [2], [3], [4]):
        write_exodus(path := tmp_path / "m.e", sample, classic=False)
        with h5py.File(path, "a") as file:
            file["connect1"].attrs["elem_type"] = label
            if in_space:
                file["coordz"] = np.zeros(len(sample.points))
            for tag in range(1, 5):
                file[f"side_ss{tag}"][:] += first_edge - 1
                if tag not in kept:
                    del file[f"elem_ss{tag}"]
            if label == "SHELL4" and first_edge == 1 and kept != [1, 2, 3, 4] and file[f"side_ss{kept[0]}"][0] > 2:
                continue  # a sound file of shells, with other edges
        mesh = read_mesh(path)
        for tag in kept:
            axis, end = divmod(tag - 1, 2)
            assert (mesh.boundaries[f"side{tag}"] == (mesh.facet_centres()[:, axis] == end)).all()
        assert not mesh.notes and mesh.series == {"v", "v_x", "v_y", "k"}


SQUARE = "*Node{}\n1,1,0\n2,2,0\n3,2,90\n4,1,90\n*Element,type={}\n1,1,2,3,4\n"


@pytest.mark.parametrize(
    ("system", "expected"),
    [
        ("", [[1, 0], [2, 0], [0, 2], [0, 1]]),
        ("5, 6", [[6, 6], [7, 6], [5, 8], [5, 7]]),
        ("5, 6, 0, 5, 9, 4", [[5, 7], [5, 8], [3, 6], [4, 6]]),
        ("0, 0, 0, 0, 1, 0\n1, 7, 0", [[0, 1], [0, 2], [2, 0], [1, 0]]),
    ],
)
def test_abaqus_coordinate_systems(tmp_path, system, expected):
    text = f"*System\n9, 9\n*System\n{system}\n{SQUARE.format(', system=C', 'CPS4')}*System\n8, 8\n"
    assert read(tmp_path / "m.inp", text).points == pytest.approx(np.array(expected), abs=1e-12)


def test_abaqus_keywords_that_are_not_applied(tmp_path):
    notes = read(tmp_path / "m.inp", SQUARE.format("", "CAX4") + "*Equation\n2\n1, 11, 1., 2, 11, -1.\n").notes
    assert "*equation is not applied" in notes[0] and "axis of symmetry" in notes[1]
    assert volume(read(tmp_path / "m.inp", "*Node\n2, 50, 50\n" + SQUARE.format("", "CPS4"))) == pytest.approx(90)
    with pytest.raises(InputError, match=r"\*imperfection"):
        read(tmp_path / "m.inp", SQUARE.format("", "CPS4") + "*Imperfection\n1, 0.1\n")


def test_su2_periodic_sections_and_pieces(tmp_path):
    write_su2(path := tmp_path / "m.su2", *Sample.of("quad"), {})
    plain, shift = path.read_text(), "PERIODIC_INDEX= {}\n0 0 0\n0 0 0\n{} 0 0\n"
    assert not read(path, f"{plain}NPERIODIC= 1\n{shift.format(0, 0)}AOA_OFFSET= 0.0\n").notes
    assert "periodic" in read(path, f"{plain}NPERIODIC= 2\n{shift.format(0, 0)}{shift.format(1, 1)}").notes[0]
    assert "AOA_OFFSET= 2.5" in read(path, f"{plain}AOA_OFFSET= 2.5\n").notes[0]
    with pytest.raises(InputError, match="one piece"):
        read(path, f"{plain}MARKER_TAG= SEND_RECEIVE\nMARKER_ELEMS= 1\nSEND_TO= 1\n1 4 0\n")


def test_a_gmsh_series_has_the_last_values_only(tmp_path):
    step = '$NodeData\n1\n"T"\n1\n{0}\n3\n{0}\n1\n1\n{1} 5\n$EndNodeData\n'
    plain = (SAMPLES / "unfused-blocks/mesh.msh").read_text()
    mesh = read(tmp_path / "m.msh", plain + step.format(0, 1) + step.format(0, 2))
    assert np.nansum(mesh.fields["T"]) == 10 and not mesh.series
    mesh = read(tmp_path / "m.msh", plain + step.format(0, 1) + step.format(1, 2))
    assert np.nansum(mesh.fields["T"]) == 5 and mesh.series == {"T"}


def xdmf(*grids):
    return f'<Xdmf xmlns:xi="http://www.w3.org/2001/XInclude"><Domain>{"".join(grids)}</Domain></Xdmf>'


GEOMETRY = '<Geometry Name="g{0}" Type="XY"><DataItem Dimensions="3 2">0 0 {0} 0 0 1</DataItem></Geometry>'
TOPOLOGY = '<Topology Type="Mixed" BaseOffset="1"><DataItem DataType="Int" Dimensions="4">4 1 2 3</DataItem></Topology>'


def test_xdmf_follows_its_links_or_refuses_them(tmp_path):
    path, shared = tmp_path / "m.xdmf", GEOMETRY.format(1) + GEOMETRY.format(4)
    linked = f'<Grid>{TOPOLOGY}<Geometry Reference="XML">/Xdmf/Domain/Geometry[2]</Geometry></Grid>'
    assert volume(read(path, xdmf(shared, linked))) == pytest.approx(2)
    own = f"<Grid>{TOPOLOGY}{GEOMETRY.format(1)}</Grid>"
    for text, cause in (
        (xdmf(shared, linked.replace("[2]", "[3]")), "points to a Geometry"),
        (xdmf(own, '<xi:include href="rest.xmf"/>'), "includes other XML files"),
        (xdmf(own.replace("<Grid", '<Grid GridType="Subset"')), "subset"),
    ):
        with pytest.raises(InputError, match=cause):
            read(path, text)


def test_zones_that_meshio_would_drop(tmp_path):
    zone = "ZONE NODES=3, ELEMENTS=1, DATAPACKING=POINT, ZONETYPE=FETRIANGLE\n0 0\n1 0\n0 1\n1 2 3\n"
    assert read(tmp_path / "m.dat", f'VARIABLES = "X", "Y"\n{zone}').cell_count == 1
    with pytest.raises(InputError, match="more than one zone"):
        read(tmp_path / "m.dat", f'VARIABLES = "X", "Y"\n{zone}{zone}')


def test_unv_units_and_coordinate_systems(tmp_path):
    plain = (SAMPLES / "gmsh-exports/plane.unv").read_text()
    units = "    -1\n   164\n         5mm (milli newton)            2\n 1.0D+03 1.0D+03 1.0\n 273.15\n    -1\n"
    system = "    -1\n  2420\n1\npart\n1 {} 0\nframe\n1 0 0\n0 1 0\n0 0 1\n{} 0 0\n    -1\n"
    mesh = read(path := tmp_path / "m.unv", units + system.format(0, 0) + plain)
    assert volume(mesh) == pytest.approx(2) and mesh.notes == [
        "the mesh file's unit of length is 0.001 m, and lengths stay in that unit"
    ]
    for shape, origin in ((1, 0), (0, 5)):
        with pytest.raises(InputError, match="local coordinate system 1"):
            read(path, system.format(shape, origin) + plain)


def test_med_fields_polyhedra_and_refusals(tmp_path):
    found = (sample := Sample.of("hexahedron")).meshio(facets=False)
    found.write(path := tmp_path / "m.med")
    mesh = read_mesh(path)
    assert mesh.fields["T"] == pytest.approx(mesh.points[:, 0]) and not mesh.series
    assert mesh.cell_fields["tags"].tolist() == sample.regions()[0].tolist()
    with h5py.File(path, "a") as file:
        (first,) = file["CHA/T"].values()
        file.copy(first, "CHA/T/later")
        file["CHA/T/later"].attrs["NDT"] = 2
        file["CHA/T/later/NOE/MED_NO_PROFILE_INTERNAL/CO"][:] *= 2
        (body,) = file["ENS_MAA/mesh"].values()
        faces = sample.blocks["hexahedron"][:, np.array(mesh.blocks[0].kind.faces)]
        del body["MAI/HE8"]
        for name, values in (("NOD", faces.ravel()), ("INN", 4 * np.arange(49)), ("IFN", 6 * np.arange(9))):
            body[f"MAI/POE/{name}"] = values + 1
    mesh = read_mesh(path)
    assert mesh.cell_count == 8 and volume(mesh) == pytest.approx(1)
    assert mesh.fields["T"] == pytest.approx(2 * mesh.points[:, 0]) and mesh.series == {"T"}
    with h5py.File(path, "a") as file:
        file["ENS_MAA/mesh"].attrs["REP"] = 1
    with pytest.raises(InputError, match="cylindrical"):
        read_mesh(path)


@pytest.mark.parametrize("name", ["gmsh-exports/plane.unv", "gmsh-exports/order2.med", "exodus-triangle-block/mesh.e"])
def test_damage(tmp_path, name):
    path = Path(shutil.copy(SAMPLES / name, tmp_path))
    assert_survives_damage(path, lambda: read_mesh(path), 40)
