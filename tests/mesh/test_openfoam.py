"""OpenFOAM cases, and meshes one cell thick."""

import shlex
import zipfile

import numpy as np
import pytest
from cfd_files import foam_file, foam_list, write_foam, write_foam_field
from commands import run
from mutation import assert_survives_damage
from pages import BLOCK
from polyhedral import boundaries, faced, layer, ordinary, sizes, unit_sizes, volume, voronoi
from support import ROOT, box_case, data_file, on_ranks

import parsolve
from parsolve.core.errors import InputError
from parsolve.fem.transfer import cell_centres
from parsolve.mesh.formats import read_mesh
from parsolve.mesh.slab import flattened, is_slab

FORMS = [
    {},
    {"packed": True},
    {"binary": True},
    {"binary": True, "packed": True, "arch": "MSB;label=64;scalar=32"},
]


def channel_patch(centre):
    x, y, _ = centre
    return {0: "inlet patch", 2: "outlet patch"}.get(x) or ("walls wall" if y in (0, 1) else "sides empty")


def channel(case):
    """With the speed 1 at the time 1, and 2 at the time 10."""
    write_foam(case, layer([16, 2], [2, 1, 0.125]), patch_at=channel_patch)
    for time, speed in (("1", 1.0), ("10", 2.0), ("9", 3.0)):
        write_foam_field(case / time / "U", [[speed, 0, 0]] * 32, '".*" { type zeroGradient; } walls { type slip; }')
    return case


def unpacked_cavity(folder):
    zipfile.ZipFile(data_file("files/OpenFOAM.zip")).extractall(folder)
    return folder / "OpenFOAM/cavity"


def test_the_cavity(tmp_path):
    mesh = read_mesh(unpacked_cavity(tmp_path) / "case.foam")
    assert (mesh.cell_count, volume(mesh)) == (400, pytest.approx(1e-4))
    expected = {"movingWall": (20, 0.001), "fixedWalls": (60, 0.003), "frontAndBack": (800, 0.02)}
    assert boundaries(mesh) == {name: (count, pytest.approx(area)) for name, (count, area) in expected.items()}
    x, y, _ = mesh.points.T
    assert (mesh.fields["U"][(y == 0.1) & (x > 0) & (x < 0.1)] == [1, 0, 0]).all()
    assert not mesh.fields["U"][(x == 0) | (y == 0)].any()
    assert read_mesh(tmp_path / "OpenFOAM/64BitFloats/case.foam").cell_count == 2


@pytest.mark.parametrize("form", FORMS)
def test_each_form_with_zones_and_fields(tmp_path, form):
    given = ordinary("mixed3d", 2)
    centres = given.centres()
    write_foam(tmp_path, given, zones={"low": np.flatnonzero(centres[:, 2] < 0.5), "none": np.arange(0)}, **form)
    write_foam_field(tmp_path / "0.5/U", centres, **form)
    write_foam_field(tmp_path / "0.5/T", centres[:, 1], **form)
    mesh = read_mesh(tmp_path)
    assert (volume(mesh), sizes(mesh), mesh.notes) == (pytest.approx(1), unit_sizes(3), [])
    assert mesh.cell_fields["U"] == pytest.approx(cell_centres(mesh), abs=1e-6)
    assert mesh.cell_fields["T"] == pytest.approx(cell_centres(mesh)[:, 1], abs=1e-6)
    assert mesh.regions["low"].tolist() == np.flatnonzero(cell_centres(mesh)[:, 2] < 0.5).tolist()


def test_polyhedra_keep_their_values(tmp_path):
    write_foam(tmp_path, voronoi(3))
    write_foam_field(tmp_path / "0/U", [[1.0, 2, 3]] * 12)
    mesh = read_mesh(tmp_path)
    assert (volume(mesh), sizes(mesh)) == (pytest.approx(1), unit_sizes(3))
    assert mesh.fields["U"] == pytest.approx(np.tile([1, 2, 3], (len(mesh.points), 1)))


def test_the_path_chooses_the_time(tmp_path):
    (channel(tmp_path) / "a.foam").touch()
    for name, speed, is_series in (("", 2, True), ("a.foam", 2, True), ("9", 3, False), ("1/U", 1, False)):
        mesh = read_mesh(tmp_path / name)
        assert (mesh.fields["U"][:, 0], "U" in mesh.series) == (pytest.approx(speed), is_series)


def test_a_region_whose_points_move_and_whose_faces_are_in_the_old_binary_form(tmp_path):
    write_foam(tmp_path, given := ordinary("wedge", 2))
    (tmp_path / "constant/air").mkdir()
    folder = (tmp_path / "constant/polyMesh").rename(tmp_path / "constant/air/polyMesh")
    faces = b"".join(foam_list(face, binary=True) for face in given.faces)
    foam_file(folder / "faces", "faceList", b"%d (%b)" % (len(given.faces), faces), binary=True)
    foam_file(tmp_path / "3/air/polyMesh/points", "vectorField", foam_list(2 * given.points))
    write_foam_field(tmp_path / "1/air/T", np.ones(given.count))
    assert [volume(read_mesh(tmp_path / time / "air")) for time in "13"] == pytest.approx([1, 8])
    with pytest.raises(InputError, match="name one, as in constant/air"):
        read_mesh(tmp_path)


def test_boundary_values_with_includes_and_variables(tmp_path):
    (channel(tmp_path) / "constant/speeds").write_text("fast (4 0 0);")
    text = b"""#include "<constant>/speeds"
        dimensions [m s^-1]; internalField uniform (1 1 0);
        boundaryField { inlet { type fixedValue; value uniform $fast; }
            "out.*" { type slip; } wall { type noSlip; } }"""
    foam_file(tmp_path / "20/U", "volVectorField", text)
    mesh = read_mesh(tmp_path)
    for place, expected in (((0, 0.5), [4, 0]), ((1, 0.5), [1, 1]), ((2, 0.5), [0, 1]), ((0, 0), [0, 0])):
        assert mesh.fields["U"][(mesh.points[:, :2] == place).all(axis=1), :2] == pytest.approx(
            np.array([expected] * 2)
        )


def test_nothing_passes_through_a_baffle(tmp_path):
    given = layer([4, 2], [2, 1, 0.125])
    inner = range(len(given.neighbours))
    cut = [k for k in inner if (given.points[given.faces[k], 0] == 1).all()]
    kept = [k for k in range(len(given.faces)) if k not in cut]
    faces = [given.faces[k] for k in kept + cut] + [given.faces[k][::-1] for k in cut]
    owners = [given.owners[k] for k in kept + cut] + [given.neighbours[k] for k in cut]
    parted = given._replace(faces=faces, owners=owners, neighbours=[given.neighbours[k] for k in kept if k in inner])
    write_foam(tmp_path, parted, patch_at=lambda centre: "baffle wall" if centre[0] == 1 else channel_patch(centre))
    case = box_case([1, 1], diffusivity=1, boundary={"inlet": {"value": 0}, "outlet": {"value": 1}})
    case |= {"mesh": {"file": str(tmp_path)}, "output": {"probes": [[0.9, 0.5], [1.1, 0.5]]}}
    assert parsolve.solve(case).report["transport"]["probes"] == pytest.approx([0, 1], abs=1e-8)


def test_a_layer_of_polygons_is_a_slab(tmp_path):
    flat = voronoi(2)
    size, cells = len(flat.points), [[] for _ in range(flat.count)]
    for face, cell in [*zip(flat.faces, flat.owners, strict=True), *zip(flat.faces, flat.neighbours, strict=False)]:
        cells[cell].append([*face, face[1] + size, face[0] + size])
    for faces, centre in zip(cells, flat.centres(), strict=True):
        ring = np.unique([face[:2] for face in faces])
        ring = ring[np.argsort(np.arctan2(*(flat.points[ring] - centre).T))]
        faces += [ring.tolist(), (ring + size).tolist()]
    points = np.column_stack([np.tile(flat.points, (2, 1)), np.repeat([0, 0.1], size)])
    mesh = flattened(read_mesh(write_foam(tmp_path, faced(points, cells))))
    assert (volume(mesh), sizes(mesh)) == (pytest.approx(1), unit_sizes(2))


def test_what_is_not_honoured_gets_a_warning(tmp_path):
    write_foam(tmp_path, ordinary("hexahedron", 2), patch_at=lambda centre: "ends cyclic")
    foam_file(tmp_path / "0/T", "volScalarField", b'internalField uniform #calc "1+1";')
    periodic, left_out = read_mesh(tmp_path).notes
    assert "periodic boundaries (the cyclic patches ends)" in periodic
    assert "0/T: it uses #calc" in left_out


def test_refusals(tmp_path):
    for kind, words in (("processor", "reconstructPar"), ("overset", "overlap")):
        write_foam(tmp_path, ordinary("hexahedron", 2), patch_at=lambda _, kind=kind: f"rim {kind}")
        with pytest.raises(InputError, match=words):
            read_mesh(tmp_path)
    (channel(tmp_path) / "processor0/11").mkdir(parents=True)
    with pytest.raises(InputError, match="its time 11 is only in the processor folders"):
        read_mesh(tmp_path)
    (tmp_path / "constant/polyMesh/owner").unlink()
    with pytest.raises(InputError, match="no file 'owner'"):
        read_mesh(tmp_path / "10")


@pytest.mark.parametrize("binary", [False, True])
def test_damage(tmp_path, binary):
    write_foam(tmp_path, given := ordinary("wedge", 2), zones={"some": [1, 2]}, binary=binary)
    write_foam_field(tmp_path / "1/U", given.centres(), "left { type noSlip; }", binary=binary)
    for path in sorted(path for path in tmp_path.rglob("*") if path.is_file()):
        messages = assert_survives_damage(path, lambda: read_mesh(tmp_path), 20)
        assert [message for message in messages if "Error" in message] == []


def solve_channel(file, keys):
    """u = x solves it where the speed is 2."""
    transport = {"velocity": {"field": "U"}, "diffusivity": 0.1, "source": 2, "exact": "x"}
    transport["boundary"] = {"inlet": {"value": 0}, "outlet": {"value": 2}}
    case = {"mesh": {"file": file}, "transport": transport}
    reports = [parsolve.solve(parsolve.load_case(case, settings=key)).report for key in keys]
    return [(report["mesh"]["dimension"], report["transport"]["error"]["max"] < 1e-6) for report in reports]


@pytest.mark.parametrize("ranks", [1, 3])
def test_a_case_one_cell_thick_is_2d_unless_it_is_stated_in_3d(tmp_path, ranks):
    plane = [[], ["output.probes=[[1, 0.5]]"], ["mesh.dimension=2"]]
    solid = [["output.probes=[[1, 0.5, 0.1]]"], ["mesh.dimension=3"], ["transport.boundary.sides.flux=0"]]
    solid += [['transport.source="2 + 0*z"']]
    found = on_ranks(ranks, solve_channel, str(channel(tmp_path)), plane + solid)
    assert found == [(2, True)] * 3 + [(3, True)] * 4


def test_a_slab_across_another_axis_keeps_its_names_and_vectors(tmp_path):
    given = layer([4, 2], [2, 1, 0.125])
    turned = given._replace(points=given.points[:, [2, 0, 1]])
    write_foam(tmp_path, turned, zones={"some": [0, 1]}, patch_at=lambda centre: channel_patch(centre[[1, 2, 0]]))
    write_foam_field(tmp_path / "0/U", [[0.0, 3, 4]] * 8)
    mesh = flattened(read_mesh(tmp_path))
    assert (volume(mesh), sizes(mesh), len(mesh.regions["some"])) == (2, {"inlet": 1, "outlet": 1, "walls": 4}, 2)
    assert mesh.fields["U"] == pytest.approx(np.tile([3, 4], (15, 1)))
    assert not is_slab(read_mesh(write_foam(tmp_path / "cube", ordinary("hexahedron", 2, jiggle=0))))


def test_the_velocity_of_a_slab_serves_a_2d_case():
    report = parsolve.solve(data_file("faults/slab-field/case.toml")).report
    assert report["transport"]["error"]["max"] < 1e-10


def follow_the_guide(folder):
    """Each line that the page shows, with what the command before it printed."""
    shown, printed = [], ""
    for name, language, text in BLOCK.findall((ROOT / "docs/guide/own-flow.md").read_text(encoding="utf-8")):
        if name:
            (folder / name).write_text(text)
        elif language == "sh":
            ended = run(folder, *shlex.split(text)[1:])
            assert ended.status == 0, ended.err
            printed = " ".join(ended.out.split())
        elif language == "text":
            shown += [(" ".join(line.removesuffix("...").split()), printed) for line in text.splitlines()]
    return shown


def test_the_guide(tmp_path):
    """The page shows OpenFOAM's cavity. A vortex on the same mesh stands in for it, and gives other figures."""

    def patch_at(centre):
        on_rim = np.isclose(abs(centre[:2] - 0.05), 0.05).any()
        return "movingWall wall" if centre[1] > 0.0999 else "fixedWalls wall" if on_rim else "frontAndBack empty"

    case = write_foam(tmp_path / "cavity", given := layer([20, 20], [0.1, 0.1, 0.01]), patch_at=patch_at)
    x, y, z = 10 * np.pi * given.centres().T
    for time in ("0.5", "2.5"):
        write_foam_field(case / time / "U", np.column_stack([-np.sin(x) * np.cos(y), np.cos(x) * np.sin(y), 0 * z]) / 4)
        write_foam_field(case / time / "p", x)
    shown = follow_the_guide(tmp_path)
    assert len(shown) > 8
    assert [line for line, printed in shown if line not in printed and "flux" not in line] == []


def test_the_guide_on_the_cavity(tmp_path):
    shown = follow_the_guide(unpacked_cavity(tmp_path).parent)
    assert [line for line, printed in shown if line not in printed] == []
