"""The sections of a Gmsh file, and the numbers in them, as text or binary."""

import re
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from parsolve.core.arrays import Floats, Longs
from parsolve.core.errors import InputError
from parsolve.core.files import decode
from parsolve.mesh.formats.text import integers, scan, truncated

MAX_COMPONENTS = 1000


class File:
    def __init__(self, data: bytes) -> None:
        self.data = data
        self.sections: list[tuple[str, int, int]] = []
        opening, at = re.compile(rb"\$(\w+)[ \t\r]*\n"), 0
        while match := opening.search(data, at):
            name = decode(match[1])
            if (end := data.find(b"$End" + match[1], match.end())) < 0:
                if name in ("NOD", "ELM"):
                    raise InputError("Gmsh format 1 is not supported; save it as version 4.1 or 2.2")
                raise truncated(f"${name} has no $End{name}")
            self.sections.append((name, match.end(), end))
            at = end + len(name) + 4
        header = re.match(rb"\s*([\d.]+)\s+([01])\s+(\d+)\s*?\n(.{0,4})", self.text("MeshFormat"), re.DOTALL)
        if not header:
            raise InputError("not a Gmsh file or a Fluent file: it starts with neither $MeshFormat and a version nor (")
        self.version, self.binary = decode(header[1]), header[2] == b"1"
        if self.version[0] != "2" and self.version not in ("4", "4.0", "4.1"):
            raise InputError(f"Gmsh format {self.version} is not supported; save it as version 4.1 or 2.2")
        if self.binary and (header[3] not in (b"4", b"8") or header[4] not in (b"\1\0\0\0", b"\0\0\0\1")):
            raise truncated("its header is not that of a binary Gmsh file")
        self.order: Any = ">" if self.binary and header[4][0] == 0 else "<"
        self.size_type = "i4" if header[3] == b"4" else "i8"

    def has(self, name: str) -> bool:
        return any(found == name for found, _, _ in self.sections)

    def text(self, name: str) -> bytes:
        return next((self.data[start:end] for found, start, end in self.sections if found == name), b"")

    def each(self, name: str) -> Iterator["Section"]:
        """The sections of that name, of which there must be one."""
        if not self.has(name):
            raise truncated(f"it has no ${name} section")
        return (Section(self, *section) for section in self.sections if section[0] == name)


class Section:
    """The numbers of one section, taken in turn."""

    def __init__(self, file: File, name: str, start: int, end: int) -> None:
        self.file, self.name, self.binary, self.at = file, name, file.binary, 0
        self.bytes = memoryview(file.data)[start:end]
        if not self.binary:
            self.lines = scan(file.data, start, end)

    def take(self, count: int, dtype: Any) -> NDArray[Any]:
        step = np.dtype(dtype).itemsize if self.binary else 1
        start, self.at = self.at, self.at + count * step
        if count < 0 or self.at > (len(self.bytes) if self.binary else len(self.lines.values)):
            raise truncated(f"${self.name} holds less than it announces")
        if self.binary:
            values = np.frombuffer(self.bytes, np.dtype(dtype).newbyteorder(self.file.order), count, start)
            return values.astype(dtype, copy=False)
        values = self.lines.values[start : self.at]
        return values if dtype == "f8" else integers(values)

    def ints(self, count: int) -> list[int]:
        return self.take(count, "i4").tolist()

    def sizes(self, count: int) -> Longs:
        return self.take(count, self.file.size_type)

    def size(self) -> int:
        return int(self.sizes(1)[0])

    def count(self) -> int:
        """What a section of format 2 starts with, always in text."""
        if not self.binary:
            return self.size()
        if not (count := re.match(rb"\s*(\d{1,18})\s*?\n", self.bytes)):
            raise truncated(f"${self.name} does not start with a count")
        self.at = count.end()
        return int(count[1])

    def tagged_rows(self, count: int, width: int) -> tuple[Longs, Floats]:
        """Rows of a tag and `width` values."""
        if not 0 < width <= MAX_COMPONENTS:
            raise truncated(f"${self.name} announces {width} components")
        if self.binary:
            rows = self.take(count, [("tag", "i4"), ("values", "f8", (width,))])
            return rows["tag"], rows["values"]
        rows = self.take(count * (width + 1), "f8").reshape(count, width + 1)
        return integers(rows[:, 0]), rows[:, 1:]
