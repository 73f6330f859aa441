"""Gmsh's formats 2 and 4, as text or binary. Cells of higher order are read as their corners."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from parsolve.core.arrays import Floats, Longs, as_ints
from parsolve.core.errors import InputError
from parsolve.core.files import decode, plain_lines
from parsolve.mesh.cells import KINDS, CellKind
from parsolve.mesh.formats import _scan
from parsolve.mesh.formats.gmsh_file import File, Section
from parsolve.mesh.formats.gmsh_periodic import periodic_copies
from parsolve.mesh.formats.moment import Moment
from parsolve.mesh.formats.text import gather, integers, one_piece, truncated
from parsolve.mesh.raw import Group, Numbering, RawMesh

# For each kind, Gmsh's element types with their numbers of nodes: the complete ones, then those with none inside.
_NODES = {
    "point": "15:1",
    "line": "1:2 8:3 26:4 27:5 28:6 62:7 63:8 64:9 65:10 66:11",
    "triangle": "2:3 9:6 21:10 23:15 25:21 42:28 43:36 44:45 45:55 46:66 20:9 22:12 24:15 52:18 53:21 54:24 55:27",
    "quad": "3:4 10:9 36:16 37:25 38:36 47:49 48:64 49:81 50:100 51:121 16:8 39:12 40:16 41:20 57:24 58:28 59:32 60:36",
    "tetra": "4:4 11:10 29:20 30:35 31:56 71:84 72:120 73:165 74:220 75:286 137:16 32:22 33:28 79:34 80:40 81:46 82:52",
    "hexahedron": "5:8 12:27 92:64 93:125 94:216 95:343 96:512 97:729 98:1000 17:20 99:32 100:44 101:56 102:68 103:80",
    "wedge": "6:6 13:18 90:40 91:75 106:126 107:196 108:288 109:405 110:550 18:15 111:24 112:33 113:42 114:51 115:60",
    "pyramid": "7:5 14:14 118:30 119:55 120:91 121:140 122:204 123:285 124:385 19:13 125:21 126:29 127:37 128:45",
}
_TYPES = {
    int(number): (KINDS.get(name), int(size))
    for name, pairs in _NODES.items()
    for number, size in (pair.split(":") for pair in pairs.split())
}


class _Run(NamedTuple):
    """Elements of one type in the same physical groups."""

    kind: CellKind | None
    labels: Longs
    nodes: Longs
    physicals: list[int]
    partitions: set[int]  # 0 stands for none


def read_gmsh(data: bytes, path: Path, moment: Moment) -> RawMesh:
    file = File(plain_lines(data))
    entities = _Entities(file)
    if file.version[0] == "4":
        nodes = [rows for section in file.each("Nodes") for rows in _nodes_4(section)]
        runs = (run for section in file.each("Elements") for run in _elements_4(section, entities))
    else:
        name = "ParametricNodes" if file.has("ParametricNodes") else "Nodes"
        nodes = [rows for section in file.each(name) for rows in _nodes_2(section)]
        runs = (run for section in file.each("Elements") for run in _elements_2(section))
    numbering = Numbering(np.concatenate([np.empty(0, np.int64), *(labels for labels, _ in nodes)]))
    mesh = RawMesh(np.concatenate([np.empty((0, 3)), *(points for _, points in nodes)]), strict=True)
    mesh.cure_if_empty = "in Gmsh, put the domain in a physical group too"
    numbering.check_repeats(mesh.points)
    listed = re.findall(rb'(?m)^\s*(\d)\s+(-?\d{1,18})\s+"(.*)"', file.text("PhysicalNames"))
    names = {(int(dimension), abs(int(tag))): decode(name) for dimension, tag, name in listed}
    labels, partitions = [np.empty(0, np.int64)], [set[int]() for _ in range(4)]
    for kind, run_labels, rows, physicals, owners in runs:
        if kind is not None and len(rows):
            members = mesh.add(kind, numbering(rows[:, : kind.size]))
            labels.append(run_labels)
            partitions[kind.dimension] |= owners
            for tag in map(abs, physicals):
                if not (name := names.get((kind.dimension, tag)) or str(tag)).startswith("_part{"):
                    mesh.groups.append(Group(name, tag, members))
    if len(owners := partitions[mesh.dimension]) == 1 and (owner := owners.pop()):
        # Format 2 does not count the partitions, so a first piece is known by the name that Gmsh gives it.
        if entities.partitions > 1 or owner > 1 or re.search(r"_0*1$", path.stem):
            raise one_piece(f"its cells are those of partition {owner}")
        if file.version[0] == "2":
            mesh.notes.append(f"every cell of {path.name} is in partition 1, so it may be one piece of a split mesh")
    if file.text("Periodic").strip(b"0\0 \t\r\n"):
        mesh.note_periodic("$Periodic", copies=periodic_copies(file, mesh.points, numbering))
    _read_fields(file, mesh, numbering, labels, moment)
    return mesh


def _type(number: int) -> tuple[CellKind | None, int]:
    if number not in _TYPES:
        raise InputError(f"Gmsh element type {number} is not supported; mesh with elements of order 1")
    return _TYPES[number]


def _nodes_2(section: Section) -> Iterator[tuple[Longs, Floats]]:
    count = section.count()
    if section.name == "Nodes":
        yield section.tagged_rows(count, 3)
    elif not section.binary:
        values, starts = section.lines.values, section.lines.starts[1:]
        if len(starts) != count + 1 or (np.diff(starts) < 4).any():
            raise truncated("$ParametricNodes holds less than it announces")
        yield integers(values[starts[:-1]]), gather(values, starts[:-1] + 1, 3)
    else:  # a node on a curve or a surface has 1 or 2 more numbers, so they are taken in runs of one dimension
        head = [("tag", "i4"), ("point", "f8", (3,)), ("dimension", "i4"), ("entity", "i4")]
        while count > 0:
            start, dimension = section.at, section.take(1, head)["dimension"][0]
            record, section.at = np.dtype([*head, ("on", "f8", (dimension if dimension in (1, 2) else 0,))]), start
            rows = section.take(max(min(count, 4096, (len(section.bytes) - start) // record.itemsize), 1), record)
            rows = rows[: np.append(rows["dimension"] != dimension, True).argmax()]
            section.at, count = start + rows.nbytes, count - len(rows)
            yield rows["tag"], rows["point"]


def _elements_2(section: Section) -> Iterator[_Run]:
    count = section.count()
    if section.binary:
        words = as_ints(section.take((len(section.bytes) - section.at) // 4, "i4").copy())
        sizes = as_ints([_TYPES.get(number, (None, 0))[1] for number in range(max(_TYPES) + 1)])
        types, tag_counts, starts = _scan.gmsh2_records(words, count, sizes).T
        heads, ends = starts - 1, np.full(len(starts), len(words))
    else:
        words, heads, ends = integers(section.lines.values), section.lines.starts[1:-1], section.lines.starts[2:]
        if (ends - heads < 4).any():
            raise truncated("a line of $Elements is too short")
        types, tag_counts, starts = words[heads + 1], words[heads + 2], heads + 3
    kinds = {number: _type(number) for number in np.unique(types).tolist()}
    if len(types) != count:
        raise truncated(f"$Elements announces {count} elements, and {len(types)} follow")
    for number, (kind, size) in kinds.items():
        chosen = types == number
        first, tags, labels = starts[chosen], tag_counts[chosen], words[heads[chosen]]
        if ((tags < 0) | (tags > ends[chosen] - first - size)).any():
            raise truncated(f"an element of type {number} has fewer than {size} nodes")
        physical = np.where(tags > 0, words[first], 0)
        owners = set(np.unique(np.where(tags > 3, words[first + 3 * (tags > 3)], 0)).tolist())
        order = np.argsort(physical, kind="stable")
        for same in np.split(order, np.flatnonzero(np.diff(physical[order])) + 1):
            tag, nodes = int(physical[same[0]]), gather(words, first[same] + tags[same], kind.size if kind else 1)
            yield _Run(kind, labels[same], nodes, [tag] if tag else [], owners)


class _Entities:
    """Format 4: the physical groups and the partitions of each geometric entity, by its dimension and tag."""

    def __init__(self, file: File) -> None:
        self.physicals: dict[tuple[int, int], list[int]] = {}
        self.owners: dict[tuple[int, int], set[int]] = {}
        self.partitions = 0
        for name in ("Entities", "PartitionedEntities"):
            for section in file.each(name) if file.version[0] == "4" and file.has(name) else ():
                if partitioned := name != "Entities":
                    self.partitions = section.size() if file.version == "4.1" else section.ints(1)[0]
                    section.ints(2 * section.size())  # ghost entities
                for dimension, count in enumerate(section.sizes(4).tolist()):
                    for _ in range(count):
                        self._read(section, dimension, partitioned)

    def _read(self, section: Section, dimension: int, partitioned: bool) -> None:
        key, parent_dimension = (dimension, section.ints(1)[0]), dimension
        if partitioned:
            parent_dimension, _ = section.ints(2)
            self.owners[key] = set(section.ints(section.size()))
        section.take(6 if dimension or section.file.version != "4.1" else 3, "f8")
        physicals = section.ints(section.size())
        self.physicals[key] = physicals if parent_dimension == dimension else []  # a cut inherits its domain's
        if dimension:
            section.ints(section.size())


def _blocks_4(section: Section) -> Iterator[tuple[int, int, int, int]]:
    """The head of each block: its entity's dimension and tag, a flag or an element type, and its size."""
    latest = section.file.version == "4.1"
    for _ in range(section.sizes(4 if latest else 2)[0]):
        a, b, what = section.ints(3)
        yield (a, b, what, section.size()) if latest else (b, a, what, section.size())


def _nodes_4(section: Section) -> Iterator[tuple[Longs, Floats]]:
    for dimension, _, parametric, count in _blocks_4(section):
        width = 3 + (min(max(dimension, 0), 3) if parametric else 0)
        if section.file.version == "4.1":
            labels, rows = section.sizes(count), section.take(count * width, "f8").reshape(count, width)
        else:
            labels, rows = section.tagged_rows(count, width)
        yield labels, rows[:, :3]


def _elements_4(section: Section, entities: _Entities) -> Iterator[_Run]:
    integer = section.file.size_type if section.file.version == "4.1" else "i4"
    for dimension, entity, number, count in _blocks_4(section):
        (kind, size), key = _type(number), (dimension, entity)
        rows = section.take(count * (1 + size), integer).reshape(count, 1 + size)
        yield _Run(kind, rows[:, 0], rows[:, 1:], entities.physicals.get(key, []), entities.owners.get(key, set()))


def _read_fields(file: File, mesh: RawMesh, nodes: Numbering, labels: list[Longs], moment: Moment) -> None:
    """What a field leaves out is NaN. One time step holds, and it may come in a section for each partition."""
    elements = Numbering(np.concatenate(labels)) if file.has("ElementData") else nodes
    steps: dict[tuple[str, str], tuple[bytes, ...]] = {}  # the time and the step of each field
    for name, start, end in file.sections:
        if name not in ("NodeData", "ElementData"):
            continue
        tags: list[list[bytes]] = []
        lines = re.compile(rb"([^\n]*)\n").finditer(file.data, start, end)
        try:
            for _ in ("strings", "reals", "integers"):
                header = [next(lines) for _ in range(int(next(lines)[1]))]
                tags.append([line[1].strip() for line in header])
            label, width, count = decode(tags[0][0].strip(b'"')), int(tags[2][1]), int(tags[2][2])
            time = float(tags[1][0]) if tags[1] else 0.0
        except (StopIteration, ValueError, IndexError):
            raise truncated(f"${name} has no complete header") from None
        moment.note([time], label)
        if time > moment.time and (name, label) in steps:
            continue
        given, rows = Section(file, name, header[-1].end(), end).tagged_rows(count, width)
        places = (nodes if name == "NodeData" else elements)(given)
        if steps.setdefault((name, label), step := (*tags[1][:1], tags[2][0])) != step:
            steps[name, label] = step
            mesh.series.add(label)
            (mesh.fields if name == "NodeData" else mesh.element_fields).pop(label, None)
        if name == "ElementData":
            mesh.add_values(label, places[places >= 0], rows[places >= 0])
        elif count:
            if label not in mesh.fields or mesh.fields[label].shape[1] != width:
                mesh.fields[label] = np.full((nodes.size, width), np.nan)
            mesh.fields[label][places[places >= 0]] = rows[places >= 0]
