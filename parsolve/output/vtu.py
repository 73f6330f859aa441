"""VTK's unstructured grid, with each array inline in base64.

Appended data would be smaller, but meshio cannot read them under a Python that decodes base64 past its padding.
"""

import binascii
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from parsolve.core.parallel import ownership
from parsolve.mesh.cells import VTK_TYPES
from parsolve.output.pieces import Pieces
from parsolve.output.together import SharedFile, bytes_of, writing_together

BYTE_ORDER = f"{sys.byteorder.title()}Endian"
GROUP = 3  # bytes that base64 turns into four letters; any other length would be padded


def write_vtu(path: Path, pieces: Pieces) -> None:
    """Collective."""
    header = (
        '<?xml version="1.0"?>\n'
        f'<VTKFile type="UnstructuredGrid" version="1.0" byte_order="{BYTE_ORDER}" header_type="UInt64">\n'
        "<UnstructuredGrid>\n"
        f'<Piece NumberOfPoints="{pieces.point_count}" NumberOfCells="{sum(pieces.cell_counts.values())}">\n'
    )
    with writing_together(pieces.comm, path) as file:
        file.write_once(f"{header}<Points>\n".encode())
        _write_array(file, "Points", [pieces.points])
        file.write_once(b"</Points>\n<Cells>\n")
        _write_array(file, "connectivity", _connectivity(pieces))
        _write_array(file, "offsets", _offsets(pieces))
        _write_array(file, "types", _types(pieces))
        file.write_once(b"</Cells>\n<PointData>\n")
        for name, values in pieces.fields.items():
            _write_array(file, name, [values])
        file.write_once(b"</PointData>\n</Piece>\n</UnstructuredGrid>\n</VTKFile>\n")


def _write_array(file: SharedFile, name: str, parts: Sequence[NDArray[Any]]) -> None:
    """The array is the first part of every rank, then the second, and so on."""
    kind = parts[0].dtype.name.title().replace("Uint", "UInt")
    width = f' NumberOfComponents="{parts[0].shape[1]}"' if parts[0].ndim > 1 else ""
    file.write_once(f'<DataArray type="{kind}" Name="{name}"{width} format="binary">'.encode())
    size = np.uint64(file.comm.allreduce(sum(part.nbytes for part in parts))).tobytes()
    write_base64(file, [bytes_of(size if file.comm.rank == 0 else b""), *map(bytes_of, parts)])
    file.write_once(b"</DataArray>\n")


def write_base64(file: SharedFile, parts: Sequence[NDArray[np.uint8]]) -> None:
    """Write the first part of every rank, then the second, and so on, as one text. Collective.

    A rank encodes the groups that begin in its part, and completes the last with the bytes that follow.
    """
    comm = file.comm
    outlines = comm.allgather([(len(part), part[: GROUP - 1].tobytes()) for part in parts])
    sizes, openings = zip(*(outline for turn in zip(*outlines, strict=True) for outline in turn), strict=True)
    for number, part in enumerate(parts):
        place = number * comm.size + comm.rank
        own = part[-sum(sizes[:place]) % GROUP :]
        borrowed = b"".join(openings[place + 1 :])[: -len(own) % GROUP]
        file.write(binascii.b2a_base64(own.tobytes() + borrowed, newline=False))


def _connectivity(pieces: Pieces) -> list[NDArray[Any]]:
    """The corners are in the order of VTK 9.7, prisms included."""
    return [cells.ravel() for cells in pieces.cells.values()]


def _offsets(pieces: Pieces) -> list[NDArray[Any]]:
    """Where each cell's corners end."""
    parts, corners = [], 0
    for kind, cells in pieces.cells.items():
        before = ownership(pieces.comm, len(cells))[pieces.comm.rank]
        parts.append(corners + kind.size * (before + np.arange(1, len(cells) + 1)))
        corners += kind.size * pieces.cell_counts[kind]
    return [part.astype(np.int32 if corners < 2**31 else np.int64) for part in parts]


def _types(pieces: Pieces) -> list[NDArray[Any]]:
    return [np.full(len(cells), VTK_TYPES[kind.name], np.uint8) for kind, cells in pieces.cells.items()]
