"""ADF, the older of the two kinds of CGNS file: records between four-letter marks, which point to each other."""

import math
import re
from collections.abc import Iterator
from functools import cached_property, partial
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from parsolve.core.errors import InputError
from parsolve.mesh.formats.cgns.node import Follow, Link, Node, plain
from parsolve.mesh.formats.text import truncated

BLOCK = 4096  # bytes; a pointer is a block and an offset in it
POINTER, NAME, PREFIX = 12, 32, 16  # bytes; a record of variable length starts with its mark and a pointer to its end
NODE = 246  # bytes of a node's record
_TYPES = {"I4": "i4", "I8": "i8", "U4": "u4", "U8": "u8", "R4": "f4", "R8": "f8", "C1": "u1", "B1": "u1", "LK": "u1"}


class AdfFile:
    def __init__(self, data: bytes, follow: Follow) -> None:
        self.data, self.follow = memoryview(data), follow
        header = self.record(0, 186, b"")
        if header[182:] != b"AdF5":
            raise truncated("its ADF header is not whole")
        if header[100:101] not in b"BL":
            raise InputError("its numbers are in a machine's own form; convert it with cgnsconvert")
        self.order: Literal["big", "little"] = "big" if header[100:101] == b"B" else "little"
        self.in_text = header[25:26] == b"A"  # before version B, pointers and sizes are hexadecimal text too
        self.root = AdfNode(self, self.pointer(header[134:146]))

    def record(self, start: int, size: int, mark: bytes) -> bytes:
        found = bytes(self.data[start : start + size])
        if len(found) != size or not found.startswith(mark):
            raise truncated(f"the record at byte {start:,} is missing or cut short")
        return found

    def number(self, stored: bytes) -> int:
        return _hexadecimal(stored) if self.in_text else int.from_bytes(stored, self.order)

    def pointer(self, stored: bytes) -> int:
        return BLOCK * self.number(stored[:8]) + self.number(stored[8:])


class AdfNode(Node):
    def __init__(self, file: AdfFile, start: int) -> None:
        self.file, self.record = file, file.record(start, NODE, b"NoDe")
        self.name, self.type = plain(self.record[4:36]), plain(self.record[96:128]).upper()
        if not self.record.endswith(b"TaiL"):
            raise truncated(f"the record at byte {start:,} has no end")

    @cached_property
    def label(self) -> str:
        return plain(self.record[36:68])

    def array(self) -> NDArray[Any]:
        rank = _hexadecimal(self.record[128:130])
        if self.type == "MT" or not rank:
            return np.empty(0, np.uint8)
        if self.type not in _TYPES or rank > 12:
            raise self.damaged(f"has {rank} axes and the type {self.type!r}")
        shape = [self.file.number(self.record[130 + 8 * axis :][:8]) for axis in reversed(range(rank))]
        dtype = np.dtype(_TYPES[self.type])
        stored = self._bytes(math.prod(shape) * dtype.itemsize)
        order: Literal["<", ">"] = ">" if self.file.order == "big" else "<"
        return np.frombuffer(stored, dtype.newbyteorder(order)).astype(dtype, copy=False).reshape(shape)

    def _bytes(self, size: int) -> bytes:
        """An array that has grown lies in several chunks, which a table lists."""
        file, parts = self.file, []
        if size > len(file.data):
            raise self.damaged(f"claims {size:,} bytes")
        count, start = _hexadecimal(self.record[226:230]), file.pointer(self.record[230:242])
        starts = [start] * count
        if count > 1:
            table = file.record(start, PREFIX + 2 * POINTER * count, b"DCtb")
            starts = [file.pointer(table[at : at + POINTER]) for at in range(PREFIX, len(table), 2 * POINTER)]
        for start in starts:
            end = file.pointer(file.record(start, PREFIX, b"DaTa")[4:])
            file.record(end, 4, b"dEnD")
            parts.append(file.data[start + PREFIX : end][:size])
            size -= len(parts[-1])
        if size:
            raise self.damaged("has fewer data than it announces")
        return b"".join(parts)

    def _members(self) -> Iterator[Node]:
        file, count = self.file, _hexadecimal(self.record[68:76])
        if not count:
            return
        table = file.record(file.pointer(self.record[84:96]), PREFIX + (NAME + POINTER) * count, b"SNTb")
        for at in range(PREFIX + NAME, len(table), NAME + POINTER):
            child = AdfNode(file, file.pointer(table[at : at + POINTER]))
            if child.type == "LK":
                other, _, path = plain(child.array().tobytes()).rpartition(">")
                yield Link(child.name, partial(file.follow, other, path))
            else:
                yield child


def _hexadecimal(text: bytes) -> int:
    if not re.fullmatch(rb"[0-9a-fA-F]+", text):
        raise truncated(f"found {text!r} where a hexadecimal number belongs")
    return int(text, 16)
