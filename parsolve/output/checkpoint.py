"""The checkpoint file: a ZIP archive of a JSON header and a NumPy table of labelled rows for each field."""

import io
import json
import os
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from mpi4py import MPI
from numpy.lib import format as npy
from numpy.typing import NDArray

from parsolve.core.arrays import Floats, Longs
from parsolve.core.errors import InputError
from parsolve.core.parallel import Post, agreed, from_root
from parsolve.mesh.labels import home_of
from parsolve.output.archive import checksum, start_of, write_archive
from parsolve.output.together import Data, bytes_of, chunks_of

FORMAT = 1
HEADER = "checkpoint.json"
_KEYS = {"mesh", "kinds", "parts", "parameters", "transport", "flow"}


class Part(NamedTuple):
    """Numbers that all ranks share, and this rank's rows of a table."""

    numbers: Mapping[str, Any]
    labels: Longs | None = None
    rows: Floats | None = None


class _Table(NamedTuple):
    """Where a table lies in the file."""

    path: Path
    heading: bytes
    start: int  # of the first row
    length: int  # in rows
    record: np.dtype[Any]
    crc: int  # of the heading and the rows

    def share(self, rank: int, ranks: int) -> range:
        """The rows that a rank reads."""
        return range(self.length * rank // ranks, self.length * (rank + 1) // ranks)

    def read(self, share: range) -> NDArray[Any]:
        """What cannot be read stays zero, and so fails the checksum."""
        rows = np.zeros(len(share), self.record)
        with suppress(OSError), self.path.open("rb") as file:
            file.seek(self.start + share.start * self.record.itemsize)
            file.readinto(bytes_of(rows).data)
        return rows

    def matches(self, comm: MPI.Comm, rows: NDArray[Any]) -> bool:
        """Whether the shares of all ranks are what was written. Collective."""
        return checksum(comm, [self.heading if comm.rank == 0 else b"", rows]) == self.crc


def _record(width: int) -> np.dtype[Any]:
    return np.dtype([("label", "<i8"), ("values", "<f8", (width,))])


def write_checkpoint(comm: MPI.Comm, path: Path, header: Mapping[str, Any], parts: Mapping[str, Part]) -> None:
    """Collective."""
    content = {"format": FORMAT, **header, "parts": {name: part.numbers for name, part in parts.items()}}
    text = json.dumps(content, default=lambda number: number.item())
    members: dict[str, tuple[bytes, Data]] = {HEADER: (text.encode(), b"")}
    for name, (_, labels, rows) in parts.items():
        if rows is not None:
            table = np.empty(len(rows), _record(rows.shape[1]))
            table["label"], table["values"] = labels, rows
            layout = {"descr": table.dtype.descr, "fortran_order": False, "shape": (comm.allreduce(len(table)),)}
            npy.write_array_header_1_0(heading := io.BytesIO(), layout)
            members[f"{name}.npy"] = heading.getvalue(), table
    write_archive(comm, path, members)


def _damaged(path: Path, reason: object) -> InputError:
    return InputError(f"{path}: it is damaged, or no checkpoint of parsolve's ({reason}); run without --restart")


@contextmanager
def _member(path: Path, name: str) -> Iterator[tuple[Any, zipfile.ZipInfo, int]]:
    """The open member, its entry, and where its bytes begin. Reading its last byte checks its CRC."""
    try:
        file = path.open("rb")
    except FileNotFoundError:
        raise InputError(f"{path}: there is no such checkpoint; name one, or run without --restart") from None
    except OSError as error:
        raise InputError(f"{path}: cannot read the checkpoint: {error.strerror}") from None
    try:
        with file, zipfile.ZipFile(file) as archive:
            entry = archive.getinfo(name)
            if entry.compress_type != zipfile.ZIP_STORED:
                raise ValueError("it is compressed")
            start = start_of(file, entry)
            if start + entry.file_size > os.fstat(file.fileno()).st_size:
                raise ValueError("it ends early")
            with archive.open(name) as member:
                yield member, entry, start
    except InputError:
        raise
    except Exception as error:  # a changed byte can bring almost any kind out of zipfile, json or NumPy
        raise _damaged(path, str(error).strip("\"'") or "it ends early") from None


def read_header(comm: MPI.Comm, path: Path) -> dict[str, Any]:
    """Collective."""

    def read() -> dict[str, Any]:
        with _member(path, HEADER) as (member, _, _):
            header = json.loads(member.read())
            if header["format"] > FORMAT:
                raise InputError(
                    f"{path}: the checkpoint has format {header['format']}, from a newer parsolve than this "
                    f"one, which reads up to format {FORMAT}; upgrade parsolve"
                )
            if missing := _KEYS - set(header):
                raise ValueError(f"its header lacks {min(missing)}")
            return header

    return from_root(comm, read)


def _find_table(path: Path, name: str) -> _Table:
    with _member(path, f"{name}.npy") as (member, entry, start):
        npy.read_magic(member)
        (count,), _, record = npy.read_array_header_1_0(member)
        if record != _record(record["values"].shape[0]):
            raise ValueError("its table has other columns")
        first = member.tell()
        if first + count * record.itemsize != entry.file_size:
            raise ValueError("its table has another size")
        member.seek(0)
        return _Table(path.absolute(), member.read(first), start + first, count, record, entry.CRC)


def _read_share(comm: MPI.Comm, path: Path, name: str) -> NDArray[Any]:
    """An even share of a table's rows. If some rank sees no such file, or another, rank 0 reads for each in turn."""
    table = from_root(comm, lambda: _find_table(path, name))
    rows = table.read(table.share(comm.rank, comm.size))
    if table.matches(comm, rows):
        return rows
    if comm.rank:
        for chunk in chunks_of(bytes_of(rows)):
            comm.Recv(chunk, 0)
    else:
        for rank in range(1, comm.size):
            for chunk in chunks_of(bytes_of(table.read(table.share(rank, comm.size)))):
                comm.Send(chunk, rank)
    if not table.matches(comm, rows):
        raise _damaged(path, f"{name}.npy fails its checksum")
    return rows


def read_rows(comm: MPI.Comm, path: Path, name: str, labels: Longs) -> Floats:
    """The rows of a table that have these labels. Collective.

    Each rank reads a share and posts its rows to their labels' homes, where the ranks that want them then ask.
    """
    share = _read_share(comm, path, name)
    delivery = Post(comm, home_of(share["label"], comm.size))
    held = delivery.send(share["label"])
    values = delivery.send(share["values"])
    enquiry = Post(comm, home_of(labels, comm.size))
    asked = enquiry.send(labels)
    with agreed(comm):
        order = np.argsort(held)
        known = held[order]
        places = np.searchsorted(known, asked)
        if (places == len(known)).any() or (known[places] != asked).any() or (known[1:] == known[:-1]).any():
            raise _damaged(path, "its rows are not those of this mesh")
    return enquiry.answer(values[order[places]])
