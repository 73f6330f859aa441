"""Finding the periodic sides of a mesh file."""

import numpy as np
import pytest
from cfd_files import write_fluent, write_foam
from meshing import unit_mesh, write_su2
from mpi4py import MPI
from polyhedral import ordinary

import parsolve
from parsolve.case.schema import MeshSection
from parsolve.mesh.formats import read_mesh
from parsolve.mesh.load import coarse_mesh

MOTION = "PERIODIC_INDEX= {}\n0 0 0\n0 0 {}\n{} 0 0\n"


def shifts_of(path):
    mesh = coarse_mesh(MPI.COMM_SELF, MeshSection(file=str(path)))
    assert bool(mesh.periods) != any("not joined" in note for note in mesh.notes)
    return [period.shift.round(9).tolist() for period in mesh.periods]


def su2_file(path, kind, *, ending="", moved=0.0, ends=((0, 0), (0, 1))):
    """An irregular unit square or cube with the markers a and b, each where an axis has a value."""
    points, blocks = unit_mesh(kind, 4, jiggle=0)
    inner = ((points > 0) & (points < 1)).all(axis=1)
    points[inner] += np.random.default_rng(0).uniform(-0.02, 0.02, points[inner].shape)
    mesh, markers = read_mesh(path.parent / write_su2(path, points, blocks)), {"a": {}, "b": {}}
    for marker, (axis, value) in zip(markers.values(), ends, strict=True):
        for _, rows in mesh.facet_nodes(mesh.facet_centres()[:, axis] == value):
            marker.setdefault({2: "line", 3: "triangle", 4: "quad"}[rows.shape[1]], []).extend(rows)
    points[(points[:, :2] == (1, 0.5)).all(axis=1), 1] += moved
    write_su2(path, points, blocks, markers)
    path.write_text(path.read_text() + ending)
    return str(path)


def carried(file, **mesh):
    """A layer that the wind carries along the period. Linear cells hold it exactly."""
    walls = {"rim": {"where": "y < 1e-6 or y > 1 - 1e-6", "value": "y"}}
    transport = {"diffusivity": 0.1, "velocity": [1, 0, 0], "exact": "y", "boundary": walls}
    case = {"mesh": {"file": file, **mesh}, "transport": transport, "solver": {"ksp_rtol": 1e-12}}
    return parsolve.solve(case).report


@pytest.mark.parametrize("kind", ["mixed2d", "wedge", "pyramid"])
def test_any_cells_are_joined_and_refined(tmp_path, kind):
    report = carried(su2_file(tmp_path / "a.su2", kind, moved=1e-7), periodic=[["a", "b"]], refine=1)
    assert report["mesh"]["points"] - report["transport"]["unknowns"] == 9 ** (report["mesh"]["dimension"] - 1)
    assert report["mesh"]["volume"] == pytest.approx(1) and report["transport"]["error"]["max"] < 1e-6


def test_sides_that_differ_are_refused(tmp_path):
    with pytest.raises(parsolve.InputError, match=r"the point \(1, 0.501\) has no partner at \(0, 0.501\)"):
        carried(su2_file(tmp_path / "a.su2", "quad", moved=1e-3), periodic=[["a", "b"]])
    with pytest.raises(parsolve.InputError, match="their points match, but their facets differ"):
        carried(su2_file(tmp_path / "a.su2", "mixed3d"), periodic=[["a", "b"]])


def test_su2_gives_shifts_and_not_turns(tmp_path):
    for angle, shift, expected in ((0, 1, [[1, 0]]), (0.1, 1, []), (0, 2, [])):
        motions = MOTION.format(0, 0, 0) + MOTION.format(1, angle, shift) + MOTION.format(2, -angle, -shift)
        assert shifts_of(su2_file(tmp_path / "a.su2", "quad", ending=f"NPERIODIC= 3\n{motions}")) == expected


def test_openfoam_gives_cyclic_patches(tmp_path):
    def patch_at(centre):
        axis = abs(centre - 0.5).argmax()
        return "walls wall" if axis == 1 else f"{'xyz'[axis]}{round(centre[axis])} cyclic"

    write_foam(tmp_path, ordinary("hexahedron", 1), patch_at=patch_at)
    assert sorted(np.abs(shifts_of(tmp_path)).tolist()) == [[0, 0, 1], [1, 0, 0]]


def test_fluent_gives_periodic_zones(tmp_path):
    extra = b"(45 (16 periodic left)())\n(45 (17 shadow right)())"
    uneven = ordinary("quad", 2)
    even = uneven._replace(points=np.round(2 * uneven.points) / 2)
    assert shifts_of(write_fluent(tmp_path / "a.cas", uneven, extra=extra)) == []
    assert shifts_of(write_fluent(tmp_path / "a.cas", even, extra=extra)) == [[1, 0]]


@pytest.fixture
def gmsh():
    try:
        import gmsh
    except (ImportError, OSError):
        pytest.skip("Gmsh is not installed")
    gmsh.initialize(readConfigFiles=False, interruptible=False)
    for name, value in {"General.Terminal": 0, "Mesh.MeshSizeMin": 0.3, "Mesh.MeshSizeMax": 0.3}.items():
        gmsh.option.setNumber(name, value)
    yield gmsh
    gmsh.finalize()


def test_gmsh_gives_sides_that_have_no_names_in_every_format(tmp_path, gmsh):
    gmsh.model.occ.addBox(0, 0, 0, 1, 1, 1)
    gmsh.model.occ.synchronize()
    for axis in range(3):
        motion = np.eye(4)
        motion[axis, 3] = 1
        gmsh.model.mesh.setPeriodic(2, [2 * axis + 2], [2 * axis + 1], motion.ravel())
    gmsh.model.mesh.generate(3)
    for version, binary in ((2.2, 0), (2.2, 1), (4.0, 0), (4.1, 0), (4.1, 1)):
        gmsh.option.setNumber("Mesh.MshFileVersion", version)
        gmsh.option.setNumber("Mesh.Binary", binary)
        gmsh.write(path := str(tmp_path / "a.msh"))
        assert shifts_of(path) == np.eye(3).tolist(), (version, binary)


def test_a_hexagon_has_three_pairs_in_two_dimensions(tmp_path, gmsh):
    corners = np.array([[np.cos(k * np.pi / 3), np.sin(k * np.pi / 3), 0] for k in range(6)])
    geometry = gmsh.model.geo
    ends = [geometry.addPoint(*corner) for corner in corners]
    lines = [geometry.addLine(ends[k - 1], ends[k]) for k in range(6)]
    geometry.addPlaneSurface([geometry.addCurveLoop(lines)])
    geometry.synchronize()
    for k in range(3):
        motion = np.eye(4)
        motion[:3, 3] = -corners[k] - corners[k - 1]
        gmsh.model.mesh.setPeriodic(1, [lines[k + 3]], [lines[k]], motion.ravel())
    gmsh.model.mesh.generate(2)
    gmsh.write(path := str(tmp_path / "a.msh"))
    transport = {"diffusivity": 1, "reaction": 1, "source": "(1 + 16*pi^2/9)*cos(4*pi*x/3)", "exact": "cos(4*pi*x/3)"}
    cases = ({"mesh": {"file": path, "refine": refine}, "transport": transport} for refine in (1, 2))
    coarse, fine = (parsolve.solve(case).report["transport"]["error"]["l2"] for case in cases)
    assert coarse / fine == pytest.approx(4, rel=0.05)


def test_a_turn_in_gmsh_keeps_its_warning(tmp_path, gmsh):
    gmsh.model.occ.addRectangle(0, 0, 0, 1, 1)
    gmsh.model.occ.synchronize()
    gmsh.model.mesh.setPeriodic(1, [4], [1], [0, -1, 0, 0, 1, 0, 0, 0, 0, 0, 1, 0, 0, 0, 0, 1])
    gmsh.model.mesh.generate(2)
    gmsh.write(path := str(tmp_path / "a.msh"))
    assert shifts_of(path) == []
