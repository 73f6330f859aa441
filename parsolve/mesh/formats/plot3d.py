"""Plot3D grids in 2D or 3D, of one block or several, with or without blanking: text, Fortran records or plain binary.

A file does not say which of these it is. The layout that is taken is the one that accounts for its length exactly.
"""

import re
from collections.abc import Iterator
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from parsolve.core.arrays import Mask
from parsolve.core.errors import InputError
from parsolve.core.files import plain_lines
from parsolve.mesh.formats.text import check_claim, integers, scan, truncated
from parsolve.mesh.merge import merge_nodes
from parsolve.mesh.raw import MAX_NAMES, Group, RawMesh
from parsolve.mesh.structured import grid_cells, node_numbers

_REPEAT = re.compile(rb"(?<![^\s,])(\d{1,12})\*([^\s,*]+)")  # Fortran's 3*0.5


class _Block(NamedTuple):
    shape: list[int]
    points: NDArray[Any]
    shown: Mask | None  # the nodes that are not blanked


def read_plot3d(data: bytes, path: Path) -> RawMesh:
    """Each block is a region, and each of its faces a node set. Nodes that coincide on those faces become one."""
    blocks = _binary_blocks(data) if b"\0" in data[:64] else _text_blocks(plain_lines(data))
    mesh, first = RawMesh(np.concatenate([block.points for block in blocks])), 0
    on_faces = np.zeros(len(mesh.points), bool)
    for number, (shape, points, shown) in enumerate(blocks, start=1):
        kind, cells = grid_cells(shape)
        cells = cells if shown is None else cells[shown[cells].all(axis=1)]
        mesh.groups.append(Group(f"block{number}", number, mesh.add(kind, cells + first)))
        prefix, nodes = f"block{number}_" if len(blocks) > 1 else "", node_numbers(shape) + first
        for axis, (end, index) in product(range(len(shape)), (("min", 0), ("max", -1))):
            if shape[axis] > 1:
                on_faces[face := nodes.take(index, axis).ravel()] = True
                mesh.node_sets.append(Group(f"{prefix}{'ijk'[axis]}{end}", None, face))
        first += len(points)
    if len(mesh.node_sets) > MAX_NAMES:
        mesh.node_sets = []
    merge_nodes(mesh, among=on_faces)
    return mesh


def _layouts(words: NDArray[Any], several: tuple[bool, ...]) -> Iterator[tuple[int, list[list[int]], int, bool]]:
    """What the leading numbers could mean: how many are the header, the shapes, the nodes, and whether it blanks."""
    for counted, dimension in product(several, (3, 2)):
        count = words[0] if counted else 1
        if not (1 <= count <= (len(words) - counted) // dimension and count % 1 == 0):
            continue
        shapes = words[counted : (head := counted + int(count) * dimension)].reshape(-1, dimension)
        if ((shapes >= 1) & (shapes < 2**31) & (shapes % 1 == 0)).all():
            nodes = int(shapes.astype(float).prod(axis=1).sum())
            for blanks in (False, True):
                yield head, integers(shapes).tolist(), nodes, blanks


def _text_blocks(data: bytes) -> list[_Block]:
    if b"*" in data:
        claimed = sum(int(match[1]) * (len(match[2]) + 1) for match in _REPEAT.finditer(data))
        check_claim("its repeated numbers", claimed, len(data))
        data = _REPEAT.sub(lambda match: (match[2] + b" ") * int(match[1]), data)
    values, starts = scan(data.replace(b",", b" "), 0, len(data))
    alone = len(values) > 0 and starts[1] == 1  # as the number of blocks usually stands
    for at, shapes, nodes, blanks in _layouts(values, (bool(alone), not alone)) if len(values) else ():
        width = len(shapes[0]) + blanks
        if at + nodes * width == len(values):
            blocks = []
            for shape in shapes:
                rows = values[at : (at := at + int(np.prod(shape)) * width)].reshape(width, -1)
                blocks.append(_Block(shape, rows[: len(shape)].T, integers(rows[-1]) != 0 if blanks else None))
            return blocks
    raise _no_layout()


def _binary_blocks(data: bytes) -> list[_Block]:
    for order, marker in product("<>", (4, 8, 0)):
        if (records := _records(data, order, marker)) is None:
            continue
        content = b"".join(records) if marker else data
        words = np.frombuffer(content, f"{order}i4", len(content) // 4)
        several = (len(records[0]) == 4,) if marker else (True, False)
        for (head, shapes, nodes, blanks), size in product(_layouts(words, several) if len(words) else (), (8, 4)):
            if 4 * head + nodes * (size * len(shapes[0]) + 4 * blanks) != len(content):
                continue
            if marker and len(records) != 1 + several[0] + len(shapes):
                raise InputError("its blocks are not one record each, as when written by planes; write them whole")
            at, blocks = 4 * head, []
            for shape in shapes:
                count = int(np.prod(shape))
                rows = np.frombuffer(content, f"{order}f{size}", count * len(shape), at).reshape(-1, count)
                flags = np.frombuffer(content, f"{order}i4", count * blanks, at + rows.nbytes)
                at += rows.nbytes + flags.nbytes
                blocks.append(_Block(shape, rows.T.astype(f"f{size}"), flags != 0 if blanks else None))
            return blocks
    raise _no_layout()


def _records(data: bytes, order: str, marker: int) -> list[memoryview] | None:
    """Fortran's records, each with its length in `marker` bytes before and after it. None if the file is not so."""
    records, at = [], 0
    while marker and at < len(data):
        head = data[at : at + marker]
        length = int.from_bytes(head, "little" if order == "<" else "big")
        start, at = at + marker, at + length + 2 * marker
        if not length or data[at - marker : at] != head:
            return None
        records.append(memoryview(data)[start : start + length])
    return records


def _no_layout() -> InputError:
    return truncated("its length fits no Plot3D grid of the sizes that it starts with")
