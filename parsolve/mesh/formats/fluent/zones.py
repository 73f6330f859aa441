"""What a Fluent file lists: zones of nodes, of faces and of cells, each with a range of labels."""

import re
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from parsolve.core.arrays import Floats, Ints, Longs, as_ints, offsets, ranges
from parsolve.core.errors import InputError
from parsolve.mesh.cells import HEXAHEDRON, PYRAMID, QUAD, TETRA, TRIANGLE, WEDGE, CellKind
from parsolve.mesh.formats import _scan
from parsolve.mesh.formats.fluent import sections as index
from parsolve.mesh.formats.fluent.sections import Section, sections
from parsolve.mesh.polygons import MAX_CORNERS, Rings

_CELL_KINDS = {1: TRIANGLE, 2: TETRA, 3: QUAD, 4: HEXAHEDRON, 5: PYRAMID, 6: WEDGE}
_FIXED_FACES = (2, 3, 4)  # types that are also the number of nodes; the faces of any other each give theirs
_AXISYMMETRIC = re.compile(rb"\((?:rp-)?axi\? (?:\. )?#t\)")


class Zone(NamedTuple):
    tag: int
    first: int
    last: int
    code: int  # for faces the kind of boundary condition, and for cells whether they are in use

    @property
    def size(self) -> int:
        return self.last - self.first + 1


class Faces(NamedTuple):
    zone: Zone
    rings: Rings  # of the file's labels of nodes
    cells: Longs  # the labels of the two beside each face, or 0


@dataclass
class Contents:
    """All that a file says about its mesh."""

    dimension: int = 0
    nodes: list[tuple[Zone, Floats]] = field(default_factory=list)
    faces: list[Faces] = field(default_factory=list)
    cells: list[Zone] = field(default_factory=list)
    listed: list[tuple[CellKind, Longs]] = field(default_factory=list)  # cells with their nodes, as meshio writes
    totals: dict[int, int] = field(default_factory=dict)  # announced, by the index of the section
    names: dict[int, str] = field(default_factory=dict)
    types: dict[int, str] = field(default_factory=dict)  # such as "wall"
    refined: dict[int, list[Zone]] = field(default_factory=lambda: {index.CELL_TREE: [], index.FACE_TREE: []})
    axisymmetric: bool = False


def read_contents(data: bytes) -> Contents:
    """Sections that do not bear on the mesh, such as edges, partitions and flags, are passed over."""
    found = Contents()
    for section in sections(data):
        if section.kind in (index.NODES, index.CELLS, index.FACES):
            _add_zone(found, section)
        elif section.kind == index.DIMENSION and section.body.strip() in (b"2", b"3"):
            found.dimension = int(section.body)
        elif section.kind in index.NAMES:
            _add_name(found, section)
        elif section.kind in found.refined:
            first, last, tag, *_ = section.numbers(2)
            found.refined[section.kind].append(Zone(tag, first, last, 0))
        elif section.kind in index.SETTINGS:
            found.axisymmetric |= bool(_AXISYMMETRIC.search(section.body))
        elif section.kind in index.INTERFACES:
            raise InputError(
                "it has a mesh interface, whose two sides do not share their nodes, and that is not supported; "
                "mesh the two sides with shared topology"
            )
    return found


def _add_name(found: Contents, section: Section) -> None:
    """Here alone, a zone's number is decimal."""
    if len(section.header) < 3 or not re.fullmatch(r"[0-9a-fA-F]{1,9}", number := section.header[0]):
        raise section.damaged("does not give a zone's number, type and name")
    tag = int(number, 10 if number.isdigit() else 16)
    found.types[tag], found.names[tag] = section.header[1], section.header[2]
    if quoted := re.match(r'"([^"]*)"', " ".join(section.header[2:])):
        found.names[tag] = quoted[1]


def _add_zone(found: Contents, section: Section) -> None:
    tag, first, last, code, form = section.numbers(3)
    zone = Zone(tag, first, last, code if len(section.header) > 3 else 1)
    if zone.size <= 0 or not last:
        return
    if not tag and section.start == section.end:
        found.totals[section.kind] = zone.size
    elif section.kind == index.NODES:
        values = section.reals()
        if len(values) not in (2 * zone.size, 3 * zone.size) or len(values) < zone.size * (form or found.dimension):
            raise section.damaged(f"announces {zone.size:,} nodes, and has {len(values):,} coordinates")
        found.nodes.append((zone, values.reshape(zone.size, -1)))
    elif section.kind == index.FACES:
        found.faces.append(_faces(section, zone, form))
    else:
        found.cells.append(zone)
        if kind := _CELL_KINDS.get(form):
            tables = (words for words in section.readings() if len(words) == zone.size * kind.size)
            found.listed += [(kind, words.reshape(zone.size, -1)) for words in tables]


def _faces(section: Section, zone: Zone, form: int) -> Faces:
    """A face is its nodes, perhaps after their number, and then its two cells."""
    for words in section.readings():
        size = 2 if len(words) == 4 * zone.size and not form else form  # old files in 2D give no type
        if size in _FIXED_FACES and len(words) == zone.size * (size + 2):
            rows = _narrow(words).reshape(zone.size, -1)
            return Faces(zone, Rings.of_table(rows[:, :size]), rows[:, size:].copy())
        if size not in _FIXED_FACES:
            starts = _scan.record_starts(words, np.arange(MAX_CORNERS + 1) + 3)
            if len(starts) == zone.size + 1 and starts[-1] == len(words):
                sizes, labels = words[starts[:-1]], _narrow(words)
                rings = Rings(labels[ranges(starts[:-1] + 1, sizes)], offsets(sizes, np.int64))
                return Faces(zone, rings, labels[starts[1:, None] - [2, 1]])
    raise section.damaged(f"announces {zone.size:,} faces, and they do not follow")


def _narrow(labels: Longs) -> Ints:
    """In half the memory. A label that does not fit becomes one that no zone has."""
    return as_ints(labels.clip(-1, np.iinfo(np.int32).max, out=labels))
