"""One file that all ranks write, each its own bytes, and that appears whole or not at all.

Where some rank cannot open the file, as when the hosts share no disk or the file is a pipe, rank 0 writes for all,
and holds one small chunk of another's bytes at a time.
"""

import fcntl
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from io import FileIO
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from parsolve.core.files import replacing, sync, writing_to
from parsolve.core.parallel import agreed, from_root, on_root, ownership

CHUNK = 1 << 24  # bytes in one message or one call of the system, both of which fail beyond 2 GB
Data = bytes | NDArray[Any]


def bytes_of(data: Data) -> NDArray[np.uint8]:
    """The same memory, if it is contiguous, as a row of bytes."""
    if isinstance(data, bytes):
        return np.frombuffer(data, np.uint8)
    return np.ascontiguousarray(data).reshape(-1).view(np.uint8)


def chunks_of(data: NDArray[np.uint8]) -> list[NDArray[np.uint8]]:
    """Views of at most CHUNK bytes, in order."""
    return [data[start : start + CHUNK] for start in range(0, len(data), CHUNK)]


class SharedFile:
    """Made by `writing_together`. Every method is collective, and an error of the disk waits for `flush`."""

    def __init__(self, comm: MPI.Comm, path: Path, scratch: Path, file: FileIO | None) -> None:
        self.comm, self.path, self.scratch = comm, path, scratch
        self.position = 0  # where the next bytes go; the same on all ranks
        self._file = file
        self._direct = comm.allreduce(file is not None, MPI.LAND)
        self._failure: OSError | None = None
        self._written = False

    def write(self, share: Data) -> None:
        """Write the shares of all ranks, one after another."""
        data = bytes_of(share)
        starts = self.position + ownership(self.comm, len(data))
        self.position = int(starts[-1])
        if self._direct or self.comm.rank == 0:
            self._put(int(starts[self.comm.rank]), data)
        if not self._direct:
            self._relay(starts.tolist(), data)

    def write_once(self, data: Data) -> None:
        """Write rank 0's bytes alone."""
        self.write(data if self.comm.rank == 0 else b"")

    def flush(self) -> None:
        """Bring all that was written to the disk, or raise the first error on every rank."""
        with agreed(self.comm), writing_to(self.path):
            if self._failure:
                raise self._failure
            if self._file and self._written:
                sync(self._file.fileno())

    def _relay(self, starts: list[int], data: NDArray[np.uint8]) -> None:
        if self.comm.rank:
            for chunk in chunks_of(data):
                self.comm.Ssend(chunk, 0)  # which waits its turn, so rank 0 has nothing to buffer
            return
        for rank in range(1, self.comm.size):
            for start in range(starts[rank], starts[rank + 1], CHUNK):
                chunk = np.empty(min(CHUNK, starts[rank + 1] - start), np.uint8)
                self.comm.Recv(chunk, rank)
                self._put(start, chunk)

    def _put(self, start: int, data: NDArray[np.uint8]) -> None:
        if self._failure or not len(data):
            return
        assert self._file
        self._written = True
        try:
            if self._file.seekable():
                self._file.seek(start)
            with _locked(self._file, start, len(data), needed=self._direct and self.comm.size > 1):
                while len(data):
                    data = data[self._file.write(data[:CHUNK].data) :]
        except OSError as error:
            self._failure = error


@contextmanager
def writing_together(comm: MPI.Comm, path: Path) -> Iterator[SharedFile]:
    """A file that takes the place of `path` once the block has ended on all ranks without an error. Collective."""
    with ExitStack() as replacement, ExitStack() as closing:
        file = None

        def create() -> tuple[Path, bool]:
            nonlocal file
            scratch = replacement.enter_context(replacing(path))
            with writing_to(path):
                file = closing.enter_context(FileIO(scratch, "w"))
            return scratch.absolute(), scratch != path

        scratch, is_regular = from_root(comm, create)
        if comm.rank and is_regular:
            with suppress(OSError):
                file = closing.enter_context(FileIO(scratch, "r+"))
        shared = SharedFile(comm, path, scratch, file)
        yield shared
        shared.flush()
        with agreed(comm), writing_to(path):
            closing.close()
        on_root(comm, replacement.close)


@contextmanager
def _locked(file: FileIO, start: int, size: int, *, needed: bool) -> Iterator[None]:
    """Without a lock NFS may send a whole page, and so wipe out the bytes that another host put in it.

    The parallel file systems that refuse locks keep their pages coherent without them.
    """
    held = False
    if needed:
        with suppress(OSError):
            fcntl.lockf(file, fcntl.LOCK_EX, size, start)
            held = True
    try:
        yield
    finally:
        if held:
            fcntl.lockf(file, fcntl.LOCK_UN, size, start)
