"""Gmsh's formats 2 and 4.1, as text or binary. Cells of higher order are read as their corners."""

import re
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from parsolve.core.arrays import Floats, Longs, as_ints
from parsolve.core.errors import InputError
from parsolve.core.files import decode
from parsolve.mesh.cells import KINDS, CellKind
from parsolve.mesh.formats import _scan
from parsolve.mesh.formats.text import gather, integers, scan, truncated
from parsolve.mesh.mesh import Block, Group, RawMesh

# For each kind, the number of nodes by Gmsh's element type.
_NODES = {
    "point": {15: 1},
    "line": {1: 2, 8: 3, 26: 4, 27: 5, 28: 6},
    "triangle": {2: 3, 9: 6, 20: 9, 21: 10, 22: 12, 23: 15, 24: 15, 25: 21},
    "quad": {3: 4, 10: 9, 16: 8, 36: 16, 37: 25},
    "tetra": {4: 4, 11: 10, 29: 20, 30: 35, 31: 56},
    "hexahedron": {5: 8, 12: 27, 17: 20, 92: 64, 93: 125},
    "wedge": {6: 6, 13: 18, 18: 15},
    "pyramid": {7: 5, 14: 14, 19: 13},
}
_TYPES = {number: (KINDS.get(name), size) for name, sizes in _NODES.items() for number, size in sizes.items()}

Elements = Iterator[tuple[CellKind | None, Longs, list[int]]]  # a kind, node tags, and the physical tags of all


class _Section:
    """The numbers of one section, taken in turn."""

    def __init__(self, data: bytes, name: str, start: int, end: int, *, binary: bool) -> None:
        self.name, self.binary, self.at = name, binary, 0
        self.bytes = memoryview(data)[start:end]
        if not binary:
            self.lines = scan(data, start, end)

    def take(self, count: int, dtype: Any) -> NDArray[Any]:
        step = np.dtype(dtype).itemsize if self.binary else 1
        start, self.at = self.at, self.at + count * step
        if count < 0 or self.at > (len(self.bytes) if self.binary else len(self.lines.values)):
            raise truncated(f"${self.name} holds less than it announces")
        if self.binary:
            return np.frombuffer(self.bytes, dtype, count, start)
        values = self.lines.values[start : self.at]
        return values if dtype == "<f8" else integers(values)

    def ints(self, count: int) -> list[int]:
        return self.take(count, "<i4").tolist()

    def size(self) -> int:
        return int(self.take(1, "<i8")[0])

    def tagged_rows(self, count: int, width: int) -> tuple[Longs, Floats]:
        """Rows of a node tag and `width` values."""
        if self.binary and 0 < width < 1000:
            rows = self.take(count, [("tag", "<i4"), ("values", "<f8", (width,))])
            return rows["tag"], rows["values"]
        rows = self.take(count * (width + 1) if width > 0 else -1, "<f8").reshape(count, width + 1)
        return integers(rows[:, 0]), rows[:, 1:]


class _File:
    def __init__(self, data: bytes) -> None:
        self.data = data
        self.sections: list[tuple[str, int, int]] = []
        opening, at = re.compile(rb"\$(\w+)[ \t\r]*\n"), 0
        while match := opening.search(data, at):
            name = decode(match[1])
            if (end := data.find(b"$End" + match[1], match.end())) < 0:
                raise truncated(f"${name} has no $End{name}")
            self.sections.append((name, match.end(), end))
            at = end + len(name) + 4
        header = re.match(rb"\s*([\d.]+)\s+([01])\s+(\d+)\s*?\n(.{0,4})", self.text("MeshFormat"), re.DOTALL)
        if not header:
            raise InputError("not a Gmsh file: it has no $MeshFormat section with a version")
        self.version, self.binary = decode(header[1]), header[2] == b"1"
        if self.version[0] != "2" and self.version != "4.1":
            raise InputError(f"Gmsh format {self.version} is not supported; save it as version 4.1 or 2.2")
        if self.binary and (header[3], header[4]) != (b"8", b"\1\0\0\0"):
            raise InputError("binary Gmsh files must be little-endian with 8-byte sizes; save it as ASCII")
        if self.text("PartitionedEntities"):
            raise InputError("it is a partitioned mesh or one piece of one; save the whole mesh without partitions")

    def text(self, name: str) -> bytes:
        return next((self.data[start:end] for found, start, end in self.sections if found == name), b"")

    def section(self, name: str) -> _Section:
        for found, start, end in self.sections:
            if found == name:
                return _Section(self.data, name, start, end, binary=self.binary)
        raise truncated(f"it has no ${name} section")

    def counted_section(self, name: str) -> tuple[int, _Section]:
        """A section of format 2, which starts with a count in text."""
        section = self.section(name)
        if not self.binary:
            return section.size(), section
        if not (count := re.match(rb"\s*(\d{1,18})\s*?\n", section.bytes)):
            raise truncated(f"${name} does not start with a count")
        section.at = count.end()
        return int(count[1]), section


def read_gmsh(data: bytes) -> RawMesh:
    file = _File(data)
    if file.version == "4.1":
        (tags, points), elements = _nodes_4(file.section("Nodes")), _elements_4(file)
    else:
        count, section = file.counted_section("Nodes")
        (tags, points), elements = section.tagged_rows(count, 3), _elements_2(*file.counted_section("Elements"))
    numbering = _Numbering(tags)
    listed = re.findall(rb'(\d+)\s+(-?\d+)\s+"(.*)"', file.text("PhysicalNames"))
    names = {(int(dimension), abs(int(tag))): decode(name) for dimension, tag, name in listed}
    mesh = RawMesh(points, [], fields=dict(_node_data(file, numbering)))
    for kind, nodes, physicals in elements:
        if kind is not None:
            mesh.blocks.append(Block(kind, numbering(nodes[:, : kind.size])))
            for tag in map(abs, physicals):
                mesh.groups.append(Group(names.get((kind.dimension, tag)) or str(tag), tag, mesh.blocks[-1]))
    return mesh


class _Numbering:
    """From node tags to places in the file; -1 for a tag that no node has."""

    def __init__(self, tags: Longs) -> None:
        self.size = len(tags)
        self.consecutive = np.array_equal(tags, np.arange(1, len(tags) + 1))
        if not self.consecutive:
            self.order = np.argsort(tags)
            self.tags = tags[self.order]

    def __call__(self, tags: Longs) -> Longs:
        if self.consecutive:
            return np.where((tags > 0) & (tags <= self.size), tags - 1, -1)
        places = np.searchsorted(self.tags, tags).clip(max=self.size - 1)
        return np.where(self.tags[places] == tags, self.order[places], -1)


def _type(number: int) -> tuple[CellKind | None, int]:
    if number not in _TYPES:
        raise InputError(f"Gmsh element type {number} is not supported; mesh with elements of order 1")
    return _TYPES[number]


def _elements_2(count: int, section: _Section) -> Elements:
    if section.binary:
        words = as_ints(section.take((len(section.bytes) - section.at) // 4, "<i4").copy())
        sizes = as_ints([_TYPES.get(number, (None, 0))[1] for number in range(max(_TYPES) + 1)])
        types, tag_counts, starts = _scan.gmsh2_records(words, count, sizes).T
        ends = np.full(len(starts), len(words))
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
        first, tags = starts[chosen], tag_counts[chosen]
        if ((tags < 0) | (first + tags + size > ends[chosen])).any():
            raise truncated(f"an element of type {number} has fewer than {size} nodes")
        physical = np.where(tags > 0, words[first], 0)
        for tag in np.unique(physical).tolist():
            yield kind, gather(words, (first + tags)[physical == tag], size), [tag] if tag else []


def _nodes_4(section: _Section) -> tuple[Longs, Floats]:
    tags, points = [np.empty(0, np.int64)], [np.empty((0, 3))]
    for _ in range(section.take(4, "<i8")[0]):
        (dimension, _, parametric), count = section.ints(3), section.size()
        tags.append(section.take(count, "<i8"))
        width = 3 + (min(max(dimension, 0), 3) if parametric else 0)
        points.append(section.take(count * width, "<f8").reshape(count, width)[:, :3])
    return np.concatenate(tags), np.concatenate(points)


def _elements_4(file: _File) -> Elements:
    physicals: dict[tuple[int, int], list[int]] = {}
    if file.text("Entities"):
        section = file.section("Entities")
        for dimension, count in enumerate(section.take(4, "<i8").tolist()):
            for _ in range(count):
                (tag,) = section.ints(1)
                section.take(6 if dimension else 3, "<f8")
                physicals[dimension, tag] = section.ints(section.size())
                if dimension:
                    section.ints(section.size())
    section = file.section("Elements")
    for _ in range(section.take(4, "<i8")[0]):
        (dimension, entity, number), count = section.ints(3), section.size()
        kind, size = _type(number)
        rows = section.take(count * (1 + size), "<i8").reshape(count, 1 + size)
        yield kind, rows[:, 1:], physicals.get((dimension, entity), [])


def _node_data(file: _File, numbering: _Numbering) -> Iterator[tuple[str, Floats]]:
    """Point fields. A node that a field leaves out gets NaN, and the last time step holds."""
    for name, start, end in file.sections:
        if name != "NodeData":
            continue
        tags: list[list[bytes]] = []
        lines = re.compile(rb"([^\n]*)\n").finditer(file.data, start, end)
        try:
            for _ in ("strings", "reals", "integers"):
                header = [next(lines) for _ in range(int(next(lines)[1]))]
                tags.append([line[1].strip() for line in header])
            label, width, count = decode(tags[0][0].strip(b'"')), int(tags[2][1]), int(tags[2][2])
        except (StopIteration, ValueError, IndexError):
            raise truncated("$NodeData has no complete header") from None
        nodes, rows = _Section(file.data, name, header[-1].end(), end, binary=file.binary).tagged_rows(count, width)
        values = np.full((numbering.size + 1, width), np.nan)
        values[numbering(nodes)] = rows
        yield label, values[:-1, 0] if width == 1 else values[:-1]
