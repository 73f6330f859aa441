"""Nastran's forms of field and its coordinate systems."""

import numpy as np
import pytest
from mesh_files import Sample
from mutation import assert_survives_damage

from parsolve.core.errors import InputError
from parsolve.mesh.formats import files_behind, read_mesh

NAMES = {"line": "CROD", "triangle": "CTRIA3", "quad": "CQUAD4", "tetra": "CTETRA", "hexahedron": "CHEXA"}
NAMES |= {"wedge": "CPENTA", "pyramid": "CPYRAM"}


def entry(form, name, *fields):
    across = 4 if "large" in form else 8
    star, lines = "*" * (across == 4), []
    for at in range(0, len(fields), across):
        words = [(star or "+") + f"C{at}" if at else name + star, *map(str, fields[at : at + across])]
        words += [(star or "+") + f"C{at + across}"] * (at + across < len(fields))
        if "free" in form:
            lines.append(",".join(words))
        else:
            lines.append(words[0].ljust(8) + "".join(w.rjust(64 // across) for w in words[1 : across + 1]))
            lines[-1] += "".join(words[across + 1 :])
    return "\n".join(lines) + "\n"


def deck(form, sample):
    text = "SOL 101\nCEND\nTITLE = a, b\nBEGIN BULK\n$ a comment, with commas\n"
    text += "".join(entry(form, "GRID", 7 * k + 3, "", *(f"{x:.6f}" for x in p)) for k, p in enumerate(sample.xyz))
    found, count = sample.meshio(), 0
    for block, tags in zip(found.cells, found.cell_data["tags"], strict=True):
        for cell, tag in zip(7 * block.data + 3, tags, strict=True):
            text += entry(form, NAMES[block.type], count := count + 1, tag, *cell)
    return text + "MAT1,1,2.1+5,,.3\nENDDATA\nGRID,3,,9.,9.,9.\n"


@pytest.mark.parametrize("form", ["small", "large", "free", "large free"])
@pytest.mark.parametrize("kinds", ["mixed2d", "mixed3d"])
def test_forms_of_field(tmp_path, form, kinds):
    sample = Sample.of(kinds)
    sample = sample._replace(points=sample.points.round(6))
    (path := tmp_path / "m.dat").write_text(deck(form, sample), newline="\r\n")
    sample.check(read_mesh(path))


def tetrahedron(tmp_path, text, corners=("0.,0.,0.", "1.,0.,0.", "0.,1.,0.", "0.,0.,1."), system=""):
    grids = "".join(f"GRID,{k},{system},{corner}\n" for k, corner in enumerate(corners, start=1))
    (path := tmp_path / "m.bdf").write_text(f"{text}\n{grids}ctetra\t1\t1\t1\t2\t3\t4\nENDDATA\n")
    return read_mesh(path).points


def test_exponents_without_a_letter(tmp_path):
    points = tetrahedron(tmp_path, "", (",,", "1.+1,-.5-1,", "0.,2.D0,0", "0.,0.,3.e+0"))
    assert points.tolist() == [[0, 0, 0], [10, -0.05, 0], [0, 2, 0], [0, 0, 3]]


def test_coordinate_systems(tmp_path):
    turned = "CORD2R,5,,1.,2.,3.,2.,2.,3.\n,1.,3.,3."  # its x, y and z are the basic y, z and x
    expected = np.array([[1, 2, 3], [1, 3, 3], [1, 2, 4], [2, 2, 3]])
    assert tetrahedron(tmp_path, turned, system=5) == pytest.approx(expected)
    assert tetrahedron(tmp_path, f"GRDSET,,5\n{turned}") == pytest.approx(expected)
    assert tetrahedron(tmp_path, f"GRDSET,,5\n{turned}", system=0) == pytest.approx(np.eye(4, 3, -1))
    spherical = ("0.,0.,0.", "1.,90.,0.", "1.,90.,90.", "1.,0.,0.")
    nested = f"{turned}\nCORD2S,6,5,0.,0.,0.,0.,0.,1.\n,1.,0.,0."
    assert tetrahedron(tmp_path, nested, spherical, 6) == pytest.approx(expected)
    by_grids = f"{turned}\nGRID,7,5\nGRID,8,5,0.,0.,2.\nGRID,9,5,3.,0.,1.\nCORD1C,20,7,9,8,21,7,8,9"
    cylindrical = ("0.,0.,0.", "1.,0.,0.", "1.,90.,0.", "0.,0.,1.")
    assert tetrahedron(tmp_path, by_grids, cylindrical, 21) == pytest.approx(expected)


def test_the_first_letter_of_a_continuation_mark_is_free(tmp_path):
    points = tetrahedron(tmp_path, "CORD2R,5,,1.,1.,1.,1.,1.,2.,ABC\n+BC,2.,1.,1.", system=5)
    assert points == pytest.approx(1 + np.eye(4, 3, -1))


def test_included_files(tmp_path):
    (tmp_path / "axes.blk").write_text("CORD2R,5,,1.,1.,1.,1.,1.,2.\n,2.,1.,1.\n")
    assert tetrahedron(tmp_path, "INCLUDE 'ax\n  es.blk'", system=5) == pytest.approx(1 + np.eye(4, 3, -1))
    assert files_behind(tmp_path / "m.bdf")[1:] == [tmp_path / "axes.blk"]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("GRID,9,4,0.,0.,0.", "line 1: no CORD1 or CORD2 entry defines the coordinate system 4"),
        ("GRID,9,4\nCORD2R,4,4,0.,0.,0.,0.,0.,1.\n,1.,0.,0.", "in terms of itself"),
        ("GRID,9,4\nCORD2R,4,0,0.,0.,0.,0.,0.,1.", "lie on a line"),
        ("GRID,2,,5.,5.,5.", "node 2 in two places"),
        ("GRID,8\n=,*1,=,*1.", "line 2: the entry = is not supported"),
        ("BEGIN BULK\nGRID,8\nGRID,*1", "line 3: the entry needs a number in field 2"),
        ("BEGIN BULK\nBEGIN SUPER=2", "SUPER=2' is not supported"),
        ("CTETRA,2,1,1,2,3,77", "no grid point 77"),
        ("CHEXA,2,1,1,2,3,4,1,2,+A\n+B,3,4", "line 2: it does not continue"),
        ("CHEXA,2,1,1,2,3,4,1,2", "field 2 of its continuation"),
    ],
)
def test_what_cannot_be_honoured_is_refused(tmp_path, text, cause):
    with pytest.raises(InputError, match=cause):
        tetrahedron(tmp_path, text)


@pytest.mark.parametrize("form", ["small", "large free"])
def test_damage(tmp_path, form):
    (path := tmp_path / "m.nas").write_text(deck(form, Sample.of("hexahedron")))
    assert_survives_damage(path, lambda: read_mesh(path))
