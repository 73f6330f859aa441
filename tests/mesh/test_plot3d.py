"""Every layout of a Plot3D grid, and blocks that meet."""

from itertools import product

import numpy as np
import pytest
from mutation import assert_survives_damage

from parsolve.core.errors import InputError
from parsolve.fem.integrals import volume
from parsolve.mesh.defects import find_defects
from parsolve.mesh.formats import read_mesh

FORMS = ("text", "<f8 records", ">f4 records", "<f4", ">f8")


def block(left, dimension):
    """A unit square or cube in 2 x 3 x 1 cells, as [axis, i, j, k]."""
    axes = [left + np.linspace(0, 1, 3), np.linspace(0, 1, 4), np.linspace(0, 1, 2)][:dimension]
    return np.array(np.meshgrid(*axes, indexing="ij"))


def write(path, blocks, form="text", *, counted=True, blanks=None):
    records = [[np.array([len(blocks)])]] * counted + [[np.ravel([points.shape[1:] for points in blocks])]]
    for points in blocks:
        flags = [] if blanks is None else [blanks(*points[:2]).astype(int).ravel("F")]
        records.append([axis.ravel("F") for axis in points] + flags)
    with path.open("wb") as file:
        for arrays in records:
            if form == "text":
                file.write(b"".join(" ".join(map(str, values.tolist())).encode() + b"\n" for values in arrays))
                continue
            body = b"".join(a.astype(form[:3] if a.dtype.kind == "f" else form[0] + "i4").tobytes() for a in arrays)
            marker = np.array(len(body), form[0] + "i4").tobytes() * ("records" in form)
            file.write(marker + body + marker)
    return path


@pytest.mark.parametrize("form", FORMS)
def test_layouts(tmp_path, form):
    for dimension, count, blanked in product((2, 3), (0, 1, 2), (False, True)):
        blocks = [block(left, dimension) for left in range(count or 1)]
        blocks[1:] = [points[:, :, ::-1] for points in blocks[1:]]  # left-handed
        blanks = (lambda x, y: x + y > 0) if blanked else None
        mesh = read_mesh(write(tmp_path / "m.g", blocks, form, counted=count > 0, blanks=blanks))
        find_defects(mesh)
        assert mesh.dimension == dimension and volume(mesh) == pytest.approx(len(blocks) - blanked / 6)
        far = mesh.node_sets["block2_imax" if count == 2 else "imax"]
        assert (far == (mesh.facet_centres()[:, 0] == len(blocks))).all()
        assert "block1_imax" not in mesh.node_sets and len(mesh.regions) == len(blocks) and not mesh.notes


def test_an_o_grid_is_closed(tmp_path):
    angle, radius = np.meshgrid(np.linspace(0, 2 * np.pi, 13), [1, 1 + 1e-7, 2], indexing="ij")
    mesh = read_mesh(write(tmp_path / "m.p2dfmt", [radius * np.array([np.cos(angle), np.sin(angle)])]))
    assert len(mesh.points) == 36 and {name: mask.sum() for name, mask in mesh.node_sets.items()} == {
        "jmin": 12,
        "jmax": 12,
    }


def test_fortran_repeats_and_a_short_file(tmp_path):
    (path := tmp_path / "m.x").write_text("1\n2, 2\n0., 3.D0, 0., 3., 2*0., 2*1.\n")
    assert volume(read_mesh(path)) == pytest.approx(3)
    path.write_text("1\n2, 2\n0., 3.D0, 0., 3., 2*0., 1.\n")
    with pytest.raises(InputError, match="fits no Plot3D grid"):
        read_mesh(path)


@pytest.mark.parametrize("form", ["text", ">f4 records", "<f4"])
def test_damage(tmp_path, form):
    path = write(tmp_path / "m.xyz", [block(0, 3), block(1, 3)], form)
    assert_survives_damage(path, lambda: read_mesh(path), 40)
