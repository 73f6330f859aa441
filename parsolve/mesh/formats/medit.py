"""Medit's text format, in which the reference of an element is its tag."""

import re
from pathlib import Path

import numpy as np

from parsolve.core.errors import InputError
from parsolve.core.files import decode, plain_lines
from parsolve.mesh.cells import KINDS
from parsolve.mesh.formats.tags import add_tag_groups
from parsolve.mesh.formats.text import integers, scan, truncated
from parsolve.mesh.raw import RawMesh

# A keyword, its kind, and the number of nodes at each order: Triangles, TrianglesP2, TrianglesP3, ...
_KINDS = {
    "edges": ("line", (2, 3, 4, 5)),
    "triangles": ("triangle", (3, 6, 10, 15)),
    "quadrilaterals": ("quad", (4, 9, 16, 25)),
    "tetrahedra": ("tetra", (4, 10, 20, 35)),
    "hexahedra": ("hexahedron", (8, 27, 64, 125)),
    "hexaedra": ("hexahedron", (8,)),
    "prisms": ("wedge", (6, 18, 40, 75)),
    "pentahedra": ("wedge", (6,)),
    "pyramids": ("pyramid", (5, 14, 30, 55)),
}
_ELEMENTS = {
    keyword + suffix: (KINDS[name], size)
    for keyword, (name, sizes) in _KINDS.items()
    for order, size in enumerate(sizes, start=1)
    for suffix in ([f"p{order}", f"q{order}"] if order > 1 else [""])
}


def read_medit(data: bytes, path: Path) -> RawMesh:
    data = re.sub(rb'#[^\n]*|"[^"\n]*"', b"", plain_lines(data))
    words = list(re.finditer(rb"[A-Za-z][A-Za-z]\w+", data))
    keywords = [decode(word[0]).lower() for word in words]
    if not keywords or keywords[0] not in ("meshversionformatted", "dimension"):
        raise InputError("not a Medit file: it does not start with MeshVersionFormatted")
    if "end" not in keywords and not data.endswith(b"\n"):
        raise truncated("it stops before the keyword End")
    mesh, dimension, points = RawMesh(np.empty((0, 3))), 0, None
    for keyword, word, end in zip(keywords, words, [*(word.start() for word in words[1:]), len(data)], strict=True):
        if keyword == "end":
            break
        if keyword.startswith(("polygon", "polyhedr", "boundarypolygon", "innerpolygon")) or keyword.endswith(
            "ordering"
        ):
            raise InputError(f"its section {decode(word[0])} is not supported; save it with ordinary cells of order 1")
        if keyword.startswith(("periodic", "equivalence")):
            mesh.note_periodic(decode(word[0]))
        if keyword not in ("dimension", "vertices", *_ELEMENTS):
            continue
        values, name = scan(data, word.end(), end).values, decode(word[0])
        if not len(values):
            raise truncated(f"{name} has no number after it")
        count = int(integers(values[:1])[0])
        if keyword == "dimension":
            dimension = count
            continue
        if dimension not in (2, 3):
            raise truncated("Dimension must come first, and be 2 or 3")
        width = 1 + (dimension if keyword == "vertices" else _ELEMENTS[keyword][1])
        if len(values) != 1 + count * width:
            raise truncated(f"{name} announces {count} rows of {width} numbers, and {len(values) - 1} numbers follow")
        rows = values[1:].reshape(count, width)
        if keyword == "vertices":
            points = rows[:, :-1]
        else:
            rows = integers(rows)
            mesh.add_values("medit:ref", mesh.add(_ELEMENTS[keyword][0], rows[:, :-1] - 1), rows[:, -1])
    if points is None:
        raise truncated("it has no Vertices")
    mesh.points = points
    add_tag_groups(mesh)
    mesh.element_fields.clear()
    return mesh
