"""Mesh files: other projects', and damaged ones."""

import struct

import numpy as np
import pytest
from commands import assert_refused, run
from meshing import unit_mesh, write_su2
from support import data_file, on_ranks

from parsolve.core.errors import InputError
from parsolve.driver.problem import describe_mesh
from parsolve.mesh.formats import read_mesh

# Corner points, cells, volume, and the facets of each boundary.
PUBLIC = {
    "naca0012_inv.su2": (5233, 10216, 1253.2505, {"airfoil": 200, "farfield": 50}),
    "naca0012_lam_hybrid.su2": (8741, 13156, 1253.2505, {"airfoil": 200, "farfield": 50}),
    "flatplate_lam_65x65.su2": (
        *(4225, 4096, 0.0109728),
        {"farfield": 64, "inlet": 64, "outlet": 64, "symmetry": 20, "wall": 44},
    ),
    "wedge_inv.su2": (3750, 3626, 1.41183651, {"inlet": 49, "lower": 74, "outlet": 49, "upper": 74}),
    "ramp_crlf.su2": (6482, 12646, 2.69855715, {"inlet": 39, "lower": 119, "outlet": 39, "upper": 119}),
    "sphere_slice_3d.su2": (
        *(5652, 8454, 104.407657),
        {"symmetry_left": 2818, "symmetry_right": 2818, "farfield": 138, "wall": 60},
    ),
    "hex_prism_pyramid_3d.su2": (9161, 11744, 0.0125, {"clamped": 80, "load": 80}),
    "schaefer_turek_2d.msh": (3213, 6142, 0.894160365, {"100": 60, "94": 40, "96": 176, "13": 8}),
    "schaefer_turek_3d.msh": (1384, 5489, 0.417159537, {"wall": 1536, "inlet": 42, "outlet": 4, "cyl": 296}),
    "cylinder_order2_22.msh": (1861, 3427, 687.221177, {"inlet": 52, "outlet": 19, "wall": 28}),
    "square_named_22_binary.msh": (142, 242, 1, {"bottom": 10, "leftside": 10, "top": 10, "rightside": 10}),
    "overlapping_groups_22.msh": (
        *(41, 36, 2.82842712),
        {"BoundaryID: -1": 32, "ManifoldID: 2": 8, "ManifoldID: 1": 32, "BoundaryID: 1": 8},
    ),
    "partitioned_22.msh": (303, 430, 77.6479002, {"<base>": 14, "<walls>": 8, "<centreline>": 32, "<particle>": 12}),
    "cube_named_41_binary.msh": (131, 364, 1, {"boundary": 160}),
    "overlapping_groups_41.msh": (55, 80, 0.55, {"tagged": 8, "test": 8}),
    "disk_no_groups_order2_41.msh": (72, 119, 0.775665717, {}),
    "meander_mixed_orientation_41.msh": (2542, 4354, 35.5663916, {"3": 712, "1": 8, "2": 8}),
    "wedge_saveall_41.msh": (517, 948, 2.1160254, {"wall": 31, "out": 25, "far": 14, "in": 14}),
    "square_velocity.vtu": (340, 618, 1, {}),
    "chimney_float32.vtu": (687, 1703, 0.447986184, {}),
    "obstacle_xdmf/mesh.xdmf": (2344, 4508, 0.950051092, {"4": 80, "3": 50, "1": 25, "2": 25}),
    "brick_sidesets.e": (51, 140, 1, {"Sideset_A": 42, "Sideset_B": 42}),
    "cavity_medit.mesh": (555, 1034, 1, {"1": 20, "3": 15, "2": 20, "4": 19}),
    "compact_tension.inp": (1098, 1046, 1604.12832, {}),
}


def solve_all(folder, cases):
    return {name: run(folder, case, "--report", "r.json") for name, case in cases.items()}


@pytest.mark.parametrize("ranks", [1, 3])
def test_meshes_of_other_projects_solve(tmp_path, ranks):
    """A linear solution, which every kind of cell holds exactly."""
    commands = {}
    for number, (name, (*_, boundaries)) in enumerate(PUBLIC.items()):
        entries = "".join(f'"{label}" = {{ value = "u" }}\n' for label in boundaries)
        (tmp_path / f"{number}.toml").write_text(
            f'mesh.file = "{data_file("meshes") / name}"\nparameters.u = "x + 2*y + 3*z"\nsolver.ksp_rtol = 1e-12\n'
            '[transport]\ndiffusivity = 1\nvelocity = [2, -1, 0]\nexact = "u"\n'
            f'[transport.boundary]\nrim = {{ where = "all", value = "u" }}\n{entries}'
        )
        commands[name] = f"{number}.toml"
    for name, ended in on_ranks(ranks, solve_all, tmp_path, commands).items():
        assert ended.status == 0, (name, ended.err)
        expected = [True] * (name == "cube_named_41_binary.msh")  # the one that has a $Periodic section
        assert ["periodic boundaries" in warning for warning in ended.err.splitlines()] == expected, (name, ended.err)
        found, (points, cells, volume, boundaries) = ended.report["mesh"], PUBLIC[name]
        assert (found["points"], found["cells"], found["boundaries"]) == (points, cells, boundaries), name
        assert found["volume"] == pytest.approx(volume, rel=1e-6), name
        assert ended.report["transport"]["error"]["max"] < 1e-6, name


def test_the_mesh_command_lists_sets_and_fields(tmp_path):
    ended = run(tmp_path, "mesh", data_file("meshes/compact_tension.inp"), "--report", "r.json")
    found = ended.report["mesh"]
    assert found["untagged"] == 151 and set(found["regions"]) == {"Symmetry", "Hole", "CrackZone"}
    assert found["node_sets"]["Hole"] == 38 and "node set Hole" in ended.out and "region CrackZone" in ended.out
    ended = run(tmp_path, "mesh", data_file("meshes/obstacle_xdmf/mesh.xdmf"), "--report", "r.json")
    assert ended.report["mesh"]["cell_fields"] == {"name_to_read": 1} and "cell fields" in ended.out


@pytest.mark.parametrize(("name", "cause"), [("two_zones.su2", "zones"), ("partition_1_of_2_41.msh", "partition")])
def test_pieces_of_a_mesh_are_refused(tmp_path, name, cause):
    assert_refused(run(tmp_path, "mesh", data_file(f"meshes/{name}")), cause)


def gmsh_square(version, binary):
    """Two triangles, and the boundary "wall"."""

    def row(layout, *values):
        return struct.pack(f"<{layout}", *values) if binary else " ".join(map(str, values)).encode() + b"\n"

    corners = [(0, 0, 0), (1, 0, 0), (1, 1, 0), (0, 1, 0)]
    sections = {"MeshFormat": f"{version} {binary:d} 8\n".encode() + (row("i", 1) if binary else b"")}
    sections["PhysicalNames"] = b'1\n1 7 "wall"\n'
    if version == "2.2":
        sections["Nodes"] = b"4\n" + b"".join(row("i3d", k + 1, *x) for k, x in enumerate(corners))
        sections["Elements"] = b"3\n"
        for k, (kind, *rest) in enumerate([(1, 7, 1, 1, 2), (2, 0, 1, 1, 2, 3), (2, 0, 1, 1, 3, 4)], start=1):
            words = (kind, 1, 2, k, *rest) if binary else (k, kind, 2, *rest)
            sections["Elements"] += row(f"{len(words)}i", *words)
    else:
        box = (0, 0, 0, 1, 1, 0)
        sections["Entities"] = row("4q", 0, 1, 1, 0) + row("i6dqiq", 1, *box, 1, 7, 0) + row("i6d2q", 1, *box, 0, 0)
        sections["Nodes"] = row("4q", 1, 4, 1, 4) + row("3iq", 2, 1, 0, 4) + row("4q", 1, 2, 3, 4)
        sections["Nodes"] += b"".join(row("3d", *x) for x in corners)
        sections["Elements"] = row("4q", 2, 3, 1, 3) + row("3iq", 1, 1, 1, 1) + row("3q", 1, 1, 2)
        sections["Elements"] += row("3iq", 2, 1, 2, 2) + row("4q", 2, 1, 2, 3) + row("4q", 3, 1, 3, 4)
    return b"".join(b"$%s\n%s\n$End%s\n" % (name.encode(), body, name.encode()) for name, body in sections.items())


@pytest.fixture(params=["2.2 text", "2.2 binary", "4.1 text", "4.1 binary", "su2"])
def square(request, tmp_path):
    if request.param == "su2":
        points, blocks = unit_mesh("mixed2d", 3)
        write_su2(path := tmp_path / "square.su2", points, blocks, {"wall": {"line": [[14, 15]]}})
    else:
        (path := tmp_path / "square.msh").write_bytes(gmsh_square(request.param[:3], "binary" in request.param))
    found = describe_mesh(read_mesh(path))
    assert found["boundaries"] == {"wall": 1} and found["volume"] == pytest.approx(1)
    return path


def test_every_truncation_is_refused(square):
    data = square.read_bytes().rstrip()
    for size in range(len(data)):
        square.write_bytes(data[:size])
        with pytest.raises(InputError, match=square.name):
            read_mesh(square)


def test_a_changed_byte_gives_a_mesh_or_a_message(square):
    data, rng, refused = square.read_bytes(), np.random.default_rng(0), 0
    for place in rng.integers(len(data), size=400):
        square.write_bytes(data[:place] + bytes([rng.choice(list(b"0179- \n.\xff\x7f\0"))]) + data[place + 1 :])
        try:
            assert describe_mesh(read_mesh(square))["volume"] > 0
        except InputError:
            refused += 1
    assert refused > 100
