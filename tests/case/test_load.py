"""Case files as editors save them, settings, and fields from the mesh file."""

import meshio
import numpy as np
import pytest
from meshing import unit_mesh
from support import data_file, on_ranks

import parsolve

TEXT = """title = "Péclet"
[mesh]
file = "wing.su2"
[transport]
diffusivity = 1
[transport.boundary.7]
value = 1
"""


@pytest.mark.parametrize("newline", ["\n", "\r\n"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_encodings(tmp_path, encoding, newline):
    (tmp_path / "case.toml").write_text(TEXT, encoding, newline=newline)
    case = parsolve.load_case(tmp_path / "case.toml")
    assert (case.title, case.mesh.file) == ("Péclet", str(tmp_path / "wing.su2"))


def test_a_code_page_is_not_guessed(tmp_path):
    (path := tmp_path / "case.toml").write_text(f"# Péclet\n{TEXT}", "cp1252")
    with pytest.raises(parsolve.InputError, match="line 2 is not in UTF-8"):
        parsolve.load_case(path)
    path.write_text(f"# {TEXT}", "cp1252")
    assert parsolve.load_case(path).transport.diffusivity == 1


def test_a_setting_replaces_its_alternatives(tmp_path):
    (tmp_path / "case.toml").write_text(TEXT, "utf-8")
    settings = ["mesh.box.cells=[2, 3]", "transport.boundary.7.flux=x + 1", "transport.diffusivity=1e-5"]
    case = parsolve.load_case(tmp_path / "case.toml", settings=settings)
    assert (case.mesh.file, case.mesh.box.cells, case.transport.diffusivity) == (None, [2, 3], 1e-5)
    assert (case.transport.boundary["7"].value, case.transport.boundary["7"].flux) == (None, "x + 1")
    assert parsolve.load_case(case) == case


def carried(file, velocity, refine=0):
    boundary = {"rim": {"where": "all", "value": "x * y"}}
    transport = {"diffusivity": 0.05, "velocity": velocity, "boundary": boundary}
    case = {"mesh": {"file": file, "refine": refine}, "transport": transport, "output": {"probes": [[0.4, 0.7]]}}
    return parsolve.solve(case | {"solver": {"ksp_rtol": 1e-12}}).report["transport"]["probes"]


@pytest.mark.parametrize("ranks", [1, 3])
def test_a_velocity_field_acts_as_its_formula(tmp_path, ranks):
    points, blocks = unit_mesh("mixed2d", 6)
    x, y, zero = *points.T, np.zeros(len(points))
    fields = {"U": np.column_stack([1 + y, -2 * x, zero]), "p": x}
    meshio.write(file := tmp_path / "m.vtu", meshio.Mesh(np.column_stack([x, y, zero]), blocks, fields))
    assert on_ranks(ranks, carried, file, {"field": "U"}, 1) == pytest.approx(carried(file, ["1 + y", "-2*x"], 1))
    for name, cause in (("V", "valid: U"), ("p", "component")):
        with pytest.raises(parsolve.InputError, match=cause):
            carried(file, {"field": name})


def test_a_field_with_gaps_is_refused():
    with pytest.raises(parsolve.InputError, match="not finite"):
        carried(data_file("meshes/chimney_float32.vtu"), {"field": "Velocity"})
