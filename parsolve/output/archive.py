"""An uncompressed ZIP archive that all ranks write, and whose members they read in shares.

`zipfile` must see every byte of a member to find its checksum. Here each rank sums its own, and the sums are combined.
The records are those of PKWARE's APPNOTE, section 4.3, always with the sizes of ZIP64.
"""

import struct
import zipfile
import zlib
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import BinaryIO

import numpy as np
from mpi4py import MPI

from parsolve.core.parallel import ownership
from parsolve.output.together import Data, bytes_of, writing_together

POLYNOMIAL = 0xEDB88320  # of CRC-32, with the constant term in the highest bit
ONE = 1 << 31
VERSION = 45  # the first with ZIP64
FIRST_DAY = 0x21  # 1 January 1980, so that equal contents give equal files
SEE_ZIP64 = 0xFFFFFFFF
LOCAL_HEADER = 30  # bytes before a member's name; the last four give the lengths of the name and the extra field


def checksum(comm: MPI.Comm, share: Sequence[Data]) -> int:
    """The CRC-32 of all ranks' bytes, one rank after another. Collective."""
    own = size = 0
    for data in map(bytes_of, share):
        own = zlib.crc32(data.data, own)
        size += len(data)
    starts = ownership(comm, size)
    following = int(starts[-1] - starts[comm.rank + 1])
    return comm.allreduce(_shifted(own, following), MPI.BXOR)


def _shifted(crc: int, count: int) -> int:
    """What a checksum adds to that of a text with `count` more bytes: its product with x to the power 8 `count`."""
    power = ONE >> 8
    while count:
        if count & 1:
            crc = _product(crc, power)
        power = _product(power, power)
        count >>= 1
    return crc


def _product(a: int, b: int) -> int:
    """Of two polynomials over GF(2), modulo that of CRC-32."""
    total = 0
    for degree in range(32):
        if a & (ONE >> degree):
            total ^= b
        b = (b >> 1) ^ (POLYNOMIAL if b & 1 else 0)
    return total


def write_archive(comm: MPI.Comm, path: Path, members: Mapping[str, tuple[bytes, Data]]) -> None:
    """Each member is a heading, which is taken from rank 0, and then every rank's share. Collective."""
    directory = b""
    with writing_together(comm, path) as file:
        for name, (heading, share) in members.items():
            heading = heading if comm.rank == 0 else b""
            size = comm.allreduce(len(heading) + len(bytes_of(share)))
            local, central = _headers(name.encode(), checksum(comm, [heading, share]), size, file.position)
            file.write_once(local + heading)
            file.write(share)
            directory += central
        file.write_once(directory + _ending(len(members), len(directory), file.position))


def _headers(name: bytes, crc: int, size: int, position: int) -> tuple[bytes, bytes]:
    """What goes before a member, and its entry in the directory."""
    common = struct.pack("<5H3IH", VERSION, 0, zipfile.ZIP_STORED, 0, FIRST_DAY, crc, SEE_ZIP64, SEE_ZIP64, len(name))
    sizes = struct.pack("<2H2Q", 1, 16, size, size)
    local = b"PK\3\4" + common + struct.pack("<H", len(sizes)) + name + sizes
    place = struct.pack("<2H3Q", 1, 24, size, size, position)
    rest = struct.pack("<4H2I", len(place), 0, 0, 0, 0, SEE_ZIP64)
    central = b"PK\1\2" + struct.pack("<H", VERSION) + common + rest + name + place
    return local, central


def _ending(count: int, size: int, position: int) -> bytes:
    """What follows a directory of `count` entries and `size` bytes."""
    record = b"PK\6\6" + struct.pack("<Q2H2I4Q", 44, VERSION, VERSION, 0, 0, count, count, size, position)
    locator = b"PK\6\7" + struct.pack("<IQI", 0, position + size, 1)
    end = b"PK\5\6" + struct.pack("<4H2IH", 0, 0, count, count, size, min(position, SEE_ZIP64), 0)
    return record + locator + end


def start_of(file: BinaryIO, member: zipfile.ZipInfo) -> int:
    """Where a member's own bytes begin."""
    file.seek(member.header_offset + LOCAL_HEADER - 4)
    lengths = np.frombuffer(file.read(4), "<u2")
    return member.header_offset + LOCAL_HEADER + int(lengths.sum())
