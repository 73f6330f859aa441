"""VTK's unstructured grid, with each array inline in base64.

Appended data would be smaller, but meshio cannot read them under a Python that decodes base64 past its padding.
"""

import binascii
import sys
from collections.abc import Iterable, Iterator
from itertools import groupby
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import numpy as np
from numpy.typing import NDArray

from parsolve.core.files import replacing
from parsolve.mesh.cells import VTK_TYPES
from parsolve.output.pieces import Pieces

CHUNK = 1 << 20
BYTE_ORDER = f"{sys.byteorder.title()}Endian"


class _Array(NamedTuple):
    section: str
    name: str
    dtype: np.dtype[Any]
    rows: int
    components: int
    parts: Iterable[NDArray[Any]]

    @property
    def size(self) -> int:
        return self.rows * self.components * self.dtype.itemsize


def write_vtu(path: Path, pieces: Pieces) -> None:
    points, cells, real = pieces.point_count, sum(pieces.cell_counts.values()), np.dtype(np.float64)
    corners = sum(kind.size * count for kind, count in pieces.cell_counts.items())
    index = np.dtype(np.int32 if corners < 2**31 else np.int64)
    arrays = [
        _Array("Points", "Points", real, points, 3, pieces.stream("points")),
        _Array("Cells", "connectivity", pieces.index, corners, 1, _connectivity(pieces)),
        _Array("Cells", "offsets", index, cells, 1, _offsets(pieces)),
        _Array("Cells", "types", np.dtype(np.uint8), cells, 1, _types(pieces)),
        *(
            _Array("PointData", n, real, points, width, pieces.stream(f"field {n}"))
            for n, width in pieces.fields.items()
        ),
    ]
    header = (
        '<?xml version="1.0"?>\n'
        f'<VTKFile type="UnstructuredGrid" version="1.0" byte_order="{BYTE_ORDER}" header_type="UInt64">\n'
        f'<UnstructuredGrid>\n<Piece NumberOfPoints="{points}" NumberOfCells="{cells}">\n'
    )
    with replacing(path) as scratch, scratch.open("wb") as file:
        file.write(header.encode())
        for section, members in groupby(arrays, lambda array: array.section):
            file.write(f"<{section}>\n".encode())
            for array in members:
                _write_array(file, array)
            file.write(f"</{section}>\n".encode())
        file.write(b"</Piece>\n</UnstructuredGrid>\n</VTKFile>\n")


def _write_array(file: BinaryIO, array: _Array) -> None:
    kind = array.dtype.name.title().replace("Uint", "UInt")
    width = f' NumberOfComponents="{array.components}"' if array.components > 1 else ""
    file.write(f'<DataArray type="{kind}" Name="{array.name}"{width} format="binary">'.encode())
    pending = np.uint64(array.size).tobytes()
    for part in array.parts:
        data = np.ascontiguousarray(part, array.dtype).ravel().view(np.uint8)
        for start in range(0, len(data), CHUNK):
            pending += data[start : start + CHUNK].tobytes()
            whole = len(pending) // 3 * 3  # any other length would be padded
            file.write(binascii.b2a_base64(pending[:whole], newline=False))
            pending = pending[whole:]
    file.write(binascii.b2a_base64(pending, newline=False) + b"</DataArray>\n")


def _connectivity(pieces: Pieces) -> Iterator[NDArray[Any]]:
    for kind in pieces.cell_counts:
        yield from pieces.stream(kind.name)  # the corners are in the order of VTK 9.7, prisms included


def _offsets(pieces: Pieces) -> Iterator[NDArray[Any]]:
    done = 0
    for kind, count in pieces.cell_counts.items():
        for start in range(0, count, CHUNK):
            yield done + kind.size * np.arange(start + 1, min(start + CHUNK, count) + 1)
        done += kind.size * count


def _types(pieces: Pieces) -> Iterator[NDArray[Any]]:
    for kind, count in pieces.cell_counts.items():
        for start in range(0, count, CHUNK):
            yield np.full(min(CHUNK, count - start), VTK_TYPES[kind.name], np.uint8)
