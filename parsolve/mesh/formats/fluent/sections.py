"""The sections of a Fluent file. Each is in brackets, and starts with an index that says what it holds."""

import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from parsolve.core.arrays import Floats, Longs
from parsolve.core.errors import InputError
from parsolve.core.files import decode
from parsolve.mesh.formats import _scan
from parsolve.mesh.formats.text import line_number, scan, truncated

DIMENSION, MACHINE, NODES, CELLS, FACES = 2, 4, 10, 12, 13
CELL_TREE, FACE_TREE = 58, 59
SETTINGS, NAMES, INTERFACES = (37, 38), (39, 45), (61, 62)
BINARY = 2000  # an index is raised by 2000 for single precision, and by 3000 or more for double

_START = re.compile(rb"\(\s*(\d{1,4})(?![\w.])\s*")
_SKIPPED = re.compile(rb"[\s\0\x1a)]*")  # some programs close a section once too often
_COMMENT = re.compile(rb'"[^\n]*?"\s*\)')  # its text may hold anything, such as a path that ends in a backslash
_HEADER = re.compile(rb"\(([^()]*)\)\s*")
_TOKEN = re.compile(rb'[()]|"(?:[^"\\]|\\.)*+"|#\\.', re.DOTALL)
_END_MARK = re.compile(rb"End of Binary Section\s*\d*\s*\)")


class Section(NamedTuple):
    """`start` and `end` bound the list after the header, or else all that follows the index."""

    data: bytes
    kind: int  # the index, as it is in a text file
    header: list[str]
    start: int
    end: int
    width: int = 0  # bytes of a real number, or 0 for text
    order: str = "<"

    @property
    def body(self) -> bytes:
        return self.data[self.start : self.end]

    def numbers(self, needed: int) -> list[int]:
        """The header's, with zeros for any of five that it leaves out."""
        if len(self.header) < needed or not all(re.fullmatch(r"[0-9a-fA-F]{1,15}", word) for word in self.header):
            raise self.damaged(f"does not start with {needed} hexadecimal numbers")
        return [int(word, 16) for word in [*self.header, *"00000"][:5]]

    def reals(self) -> Floats:
        if not self.width:
            return scan(self.data, self.start, self.end).values
        if (self.end - self.start) % self.width:
            raise self.damaged("ends within a number")
        count = (self.end - self.start) // self.width
        return np.frombuffer(self.data, f"{self.order}f{self.width}", count, self.start)

    def readings(self) -> Iterator[Longs]:
        """The body as whole numbers. A binary file does not say how wide they are, so each width is offered."""
        if not self.width:
            values, bad = _scan.hex_numbers(self.data, self.start, self.end)
            if bad >= 0:
                raise truncated(f"line {line_number(self.data, bad)}: expected a hexadecimal number")
            yield values
            return
        for width in (4, 8):
            count, rest = divmod(self.end - self.start, width)
            if not rest:
                yield np.frombuffer(self.data, f"{self.order}i{width}", count, self.start).astype(np.int64)

    def damaged(self, what: str) -> InputError:
        return truncated(f"the section ({self.kind} ({' '.join(self.header)[:60]}) ...) {what}")


def sections(data: bytes) -> Iterator[Section]:
    at, order = 0, "<"
    while (at := _after(_SKIPPED, data, at)) < len(data):
        if not (start := _START.match(data, at)):
            found = decode(data[at : at + 20])
            raise truncated(f"line {line_number(data, at)}: expected a section of a Fluent file, found {found!r}")
        index, at = int(start[1]), start.end()
        header = _HEADER.match(data, at)
        words = decode(header[1]).split() if header else []
        if index >= BINARY:
            first, last, at = _binary_body(data, header.end() if header else at, index)
            yield Section(data, index % 1000, words, first, last, 4 if index < 3000 else 8, order)
            continue
        if header and index in (NODES, CELLS, FACES):
            first, last, at = _text_body(data, header.end(), index)
        else:
            first, at = at, _after(_COMMENT, data, at) if _COMMENT.match(data, at) else _closed(data, at, index)
            last = at - 1
        if index == MACHINE:
            order = ">" if words[1:2] == ["1"] else "<"
        yield Section(data, index, words, first, last)


def _after(pattern: re.Pattern[bytes], data: bytes, at: int) -> int:
    match = pattern.match(data, at)
    return match.end() if match else at


def _closed(data: bytes, at: int, index: int) -> int:
    """The offset after the bracket that closes the section."""
    depth = 1
    for token in _TOKEN.finditer(data, at):
        depth += (token[0] == b"(") - (token[0] == b")")
        if not depth:
            return token.end()
    raise truncated(f"its section {index} has no end")


def _text_body(data: bytes, at: int, index: int) -> tuple[int, int, int]:
    """Where the list after a header starts and ends, and where the section does."""
    if data[at : at + 1] != b"(":
        return at, at, _closed(data, at, index)
    if (end := data.find(b")", at)) < 0:
        raise truncated(f"its section {index} has no end")
    return at + 1, end, _closed(data, end + 1, index)


def _binary_body(data: bytes, at: int, index: int) -> tuple[int, int, int]:
    """As `_text_body`. Some programs put a line end before the numbers, and some after them."""
    if data[at : at + 1] == b")":
        return at, at, _after(_END_MARK, data, _after(_SKIPPED, data, at))
    if not (mark := _END_MARK.search(data, at)):
        raise truncated(f"its binary section {index} has no end")
    if data[at : at + 1] != b"(":
        return at, at, mark.end()
    tail = data[max(at + 1, mark.start() - 8) : mark.start()]
    closing = re.search(rb"\)\s*\Z|\r?\n\Z|\Z", tail)
    assert closing
    start, end = at + 1, mark.start() - len(closing[0])
    if (end - start) % 4 and data[end - 1 : end] == b"\n":
        end -= 1
    if (end - start) % 4 and data[start : start + 1] == b"\n":
        start += 1
    return start, end, mark.end()
