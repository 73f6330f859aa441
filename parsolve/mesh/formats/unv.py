"""I-DEAS universal files, as Salome, Gmsh and NX write them: nodes, elements and groups."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from parsolve.core.arrays import Floats, Longs
from parsolve.core.errors import InputError
from parsolve.core.files import decode, plain_lines
from parsolve.mesh.cells import KINDS, CellKind, Nodes
from parsolve.mesh.formats.text import gather, integers, leading_numbers, record_starts, scan, truncated
from parsolve.mesh.raw import Group, Numbering, RawMesh

_DELIMITER = re.compile(rb"\n {0,4}-1[ \t\r]*(?=\n|\Z)")
# By the number of the data set. For elements: the numbers before the nodes, and how many more a beam has.
_NODES = (2411, 781, 15)
_ELEMENTS = {2412: (6, 3), 780: (8, 5), 71: (7, 0)}
# For groups: the numbers before the name, and those of each member.
_GROUPS = dict.fromkeys((2435, 2452, 2467, 2477), (8, 4)) | dict.fromkeys((2429, 2430, 2432), (8, 2))
_GROUPS |= {2417: (7, 2), 752: (6, 2)}
_UNITS, _SYSTEMS, _OLD_SYSTEMS = 164, 2420, 18
_NODE, _ELEMENT = 7, 8  # types of a group's members

# The element types of each family, and by the number of nodes the kind and the corners. Mid-nodes lie between those.
_BEAMS, _SURFACES, _AXISYMMETRIC, _SOLIDS = range(11, 33), range(41, 97), range(81, 86), (*range(101, 120), 312)
_LINES = {2: ("line", (0, 1)), 3: ("line", (0, 2)), 4: ("line", (0, 3))}
_FACES = {
    3: ("triangle", (0, 1, 2)),
    6: ("triangle", (0, 2, 4)),
    7: ("triangle", (0, 2, 4)),
    4: ("quad", (0, 1, 2, 3)),
    8: ("quad", (0, 2, 4, 6)),
    9: ("quad", (0, 2, 4, 6)),
    12: ("quad", (0, 3, 6, 9)),
}
_VOLUMES = {
    4: ("tetra", (0, 1, 2, 3)),
    10: ("tetra", (0, 2, 4, 9)),
    5: ("pyramid", (0, 1, 2, 3, 4)),
    13: ("pyramid", (0, 2, 4, 6, 12)),
    6: ("wedge", (0, 1, 2, 3, 4, 5)),
    15: ("wedge", (0, 2, 4, 9, 11, 13)),
    8: ("hexahedron", (0, 1, 2, 3, 4, 5, 6, 7)),
    20: ("hexahedron", (0, 2, 4, 6, 12, 14, 16, 18)),
}
_CUBIC_TRIANGLES = (43, 53, 63, 73, 93)
_NO_VOLUME = range(121, 233)  # rigid bars, springs, dampers, gaps, masses and their like


class _DataSet(NamedTuple):
    number: int
    start: int
    end: int


def read_unv(data: bytes, path: Path) -> RawMesh:
    data = b"\n" + plain_lines(data)
    data_sets = list(_data_sets(data))
    tables = [_table(data, found, 7) for found in data_sets if found.number in _NODES]
    if not tables:
        raise truncated("it has no nodes, which are the data set 2411")
    rows = np.concatenate(tables)
    mesh, nodes = RawMesh(rows[:, 4:]), Numbering(integers(rows[:, 0]))
    nodes.check_repeats(mesh.points)
    labels = [np.empty(0, np.int64)]
    for found in data_sets:
        if found.number in _ELEMENTS:
            labels += _add_elements(mesh, data, found, nodes)
        elif found.number in (_SYSTEMS, _OLD_SYSTEMS):
            _check_systems(data, found, set(np.unique(rows[:, 1]).tolist()))
        elif found.number == _UNITS:
            _note_units(mesh, data, found)
    elements = Numbering(np.concatenate(labels))
    for found in data_sets:
        for name, tag, members in _groups(data, found) if found.number in _GROUPS else ():
            own = elements(members[members[:, 0] == _ELEMENT, 1])
            if (own >= 0).any():
                mesh.groups.append(Group(name, tag, own[own >= 0]))
            else:
                mesh.node_sets.append(Group(name, tag, nodes(members[members[:, 0] == _NODE, 1])))
    return mesh


def _data_sets(data: bytes) -> Iterator[_DataSet]:
    """Each stands between two lines of -1, and starts with a line that has its number."""
    marks = list(_DELIMITER.finditer(data))
    if not marks:
        raise InputError("not a universal file: no line of it reads -1")
    if len(marks) % 2 or data[marks[-1].end() :].strip():
        raise truncated("a data set has no closing line of -1")
    for opening, closing in zip(marks[::2], marks[1::2], strict=True):
        if not (head := re.compile(rb"\s*(\d{1,6})[^\n]*").match(data, opening.end(), closing.start())):
            raise truncated("a data set does not start with its number")
        yield _DataSet(int(head[1]), head.end(), closing.start())


def _table(data: bytes, found: _DataSet, width: int) -> Floats:
    values = scan(data, found.start, found.end, first_line=0).values
    if len(values) % width:
        raise truncated(f"a record of the data set {found.number} does not have {width} numbers")
    return values.reshape(-1, width)


def _add_elements(mesh: RawMesh, data: bytes, found: _DataSet, nodes: Numbering) -> list[Longs]:
    """Returns the labels of those that were added."""
    words, (head, beam_head) = integers(_table(data, found, 1).ravel()), _ELEMENTS[found.number]
    padded = np.append(words, np.zeros(head, np.int64))
    types, sizes = padded[1 + (found.number == 71) :][: len(words)], padded[head - 1 : -1]
    lengths = head + sizes + beam_head * ((types >= _BEAMS.start) & (types < _BEAMS.stop))
    starts = record_starts(np.where(sizes > 0, lengths, 0), "its elements")
    starts, ends = starts[:-1], starts[1:]
    types, sizes, labels = types[starts], sizes[starts], []
    for number in np.unique(types).tolist():
        for size in np.unique(sizes[types == number]).tolist() if number not in _NO_VOLUME else ():
            kind, corners = _shape(number, size)
            chosen = (types == number) & (sizes == size)
            mesh.add(kind, nodes(gather(words, ends[chosen] - size, size)[:, corners]))
            labels.append(words[starts[chosen]])
    if np.isin(types, _AXISYMMETRIC).any():
        mesh.note_axisymmetric()
    return labels


def _shape(number: int, size: int) -> tuple[CellKind, Nodes]:
    if number in _CUBIC_TRIANGLES and size == 9:
        return KINDS["triangle"], (0, 3, 6)
    for family, shapes in ((_BEAMS, _LINES), (_SURFACES, _FACES), (_SOLIDS, _VOLUMES)):
        if number in family and size in shapes:
            return KINDS[shapes[size][0]], shapes[size][1]
    raise InputError(f"the element type {number} with {size} nodes is not supported; mesh with elements of order 1")


def _groups(data: bytes, found: _DataSet) -> Iterator[tuple[str, int, Longs]]:
    """The name and the number of each, and a row for each member that starts with its type and its label."""
    (head, width), text, at = _GROUPS[found.number], data[found.start : found.end] + b"\n", 0
    while re.compile(rb"\s*\S").match(text, at):
        numbers, at = leading_numbers(text, at, head)
        title = re.compile(rb"[ \t\r]*\n([^\n]*)").match(text, at)
        if len(numbers) < head or not title or numbers[-1] < 0:
            raise truncated("a group has no complete header")
        tag, count = integers(numbers[[0, -1]]).tolist()
        members, at = leading_numbers(text, title.end(), count * width)
        name = decode(title[1]).strip() or str(tag)
        if len(members) < count * width:
            raise truncated(f"the group '{name[:80]}' announces {count} members, and fewer follow")
        yield name, tag, integers(members).reshape(count, width)


def _check_systems(data: bytes, found: _DataSet, used: set[float]) -> None:
    """Programs differ on whether a node is given in the system that it names, so that must not matter."""
    lines = data[found.start : found.end].split(b"\n")[1:]
    first, step = (2, 6) if found.number == _SYSTEMS else (0, 4)
    plain = np.eye(4, 3).ravel() if found.number == _SYSTEMS else np.array([0, 0, 0, 1, 0, 0, 0, 0, 1])
    for at in range(first, len(lines) - step + 1, step):
        head, rest = (scan(text, 0, len(text)).values for text in (lines[at], b" ".join(lines[at + 2 : at + step])))
        if len(head) < 2 or len(rest) != len(plain):
            raise truncated("a coordinate system is not complete")
        if head[0] in used and (head[1] != 0 or not np.allclose(rest, plain, rtol=0, atol=1e-12)):
            raise InputError(
                f"its nodes name the local coordinate system {head[0]:g}, which is not supported; "
                "export them in the global Cartesian one"
            )


def _note_units(mesh: RawMesh, data: bytes, found: _DataSet) -> None:
    factors, _ = leading_numbers(data, data.find(b"\n", found.start + 1), 1)
    if len(factors) and factors[0] > 0 and factors[0] != 1:
        mesh.notes.append(f"the mesh file's unit of length is {1 / factors[0]:g} m, and lengths stay in that unit")
