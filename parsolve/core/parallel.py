"""Collective helpers: agreeing on errors, and moving arrays between ranks."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any, TypeVar

import numpy as np
from mpi4py import MPI
from mpi4py.util import pkl5
from numpy.typing import NDArray

from parsolve.core.arrays import Ints, Longs, offsets
from parsolve.core.errors import BreakdownError, IndexLimitError, InputError

T = TypeVar("T")
LONGEST_MESSAGE = 1 << 30  # items; MPI counts them in 32 bits


@cache
def _duplicate_key() -> int:
    """The attribute in which a communicator keeps its duplicate. A duplicate keeps True there."""
    return MPI.Comm.Create_keyval(delete_fn=lambda comm, key, kept: None if kept is True else kept.Free())


def duplicate(comm: Any) -> MPI.Comm:
    """parsolve's own copy of an mpi4py or PETSc communicator, on which no other code has messages. Collective.

    It is made once, and is freed with the original.
    """
    if not isinstance(comm, MPI.Comm):
        comm = comm.tompi4py()
    kept = comm.Get_attr(_duplicate_key())
    if kept is None:
        kept = comm.Dup()
        kept.Set_attr(_duplicate_key(), True)
        comm.Set_attr(_duplicate_key(), kept)
    return comm if kept is True else kept


def channel(comm: MPI.Comm) -> MPI.Comm:
    """The duplicate, with a `send`, `recv` and `bcast` that carry objects of any size. Collective.

    Every message from one rank to another goes through this, or through a `Post`.
    """
    return pkl5.Intracomm(duplicate(comm))


def gather(comm: MPI.Comm, part: T) -> list[T] | None:
    """Each rank's part on rank 0, and None elsewhere. Unlike MPI's gather, it takes more than 2 GB in all."""
    line = channel(comm)
    if comm.rank:
        line.send(part, dest=0)
        return None
    return [part, *(line.recv(source=rank) for rank in range(1, comm.size))]


@contextmanager
def agreed(comm: MPI.Comm) -> Iterator[None]:
    """Raise on every rank the first expected error that the block raised on any.

    The block must not communicate, since a rank that fails skips the rest of it.
    """
    failure: Exception | None = None
    try:
        yield
    except (InputError, BreakdownError) as error:
        if comm.size == 1:
            raise
        failure = error
    except MemoryError as error:  # NumPy's own kind does not survive being sent
        failure = MemoryError(str(error))
    for shared in comm.allgather(failure):
        if shared is not None:
            raise shared


def failing_alone(comm: MPI.Comm) -> bool:
    """Whether parsolve is unwinding from an error that the other ranks may know nothing of.

    Nothing that waits for them may then be called, such as the destructor of a parallel factorisation.
    """
    _, error, trace = sys.exc_info()
    shared = isinstance(error, InputError | BreakdownError) and not isinstance(error, IndexLimitError)
    if comm.size == 1 or trace is None or shared:
        return False
    return trace.tb_frame.f_globals.get("__name__", "").startswith(("parsolve.", "contextlib"))


def on_root(comm: MPI.Comm, work: Callable[[], T]) -> T | None:
    """Run `work` on rank 0 alone. Its expected errors are raised on every rank."""
    with agreed(comm):
        return work() if comm.rank == 0 else None


def from_root(comm: MPI.Comm, work: Callable[[], T]) -> T:
    """As `on_root`, and every rank gets the result."""
    return channel(comm).bcast(on_root(comm, work))


def ownership(comm: MPI.Comm, count: int) -> Longs:
    """Where each rank's items start in a numbering by rank, and the total at the end."""
    counts = np.empty(comm.size, np.int64)
    comm.Allgather(np.array([count], np.int64), counts)
    return offsets(counts, np.int64)


def owner_of(starts: Longs, ids: Longs) -> Ints:
    return (np.searchsorted(starts, ids, side="right") - 1).astype(np.int32)


class Post:
    """Sends each row of an array to the rank chosen for it, and carries answers back.

    Only ranks that have rows for each other exchange messages, so neighbours do not pay for the number of ranks.
    """

    _COUNT, _ROWS = 71, 72  # tags

    def __init__(self, comm: MPI.Comm, destination: Ints) -> None:
        self.comm = comm = duplicate(comm)
        self.order = np.argsort(destination, kind="stable")
        self.sent = np.bincount(destination, minlength=comm.size)
        self.received, senders = np.zeros_like(self.sent), (self.sent > 0).astype(np.int32)
        comm.Allreduce(MPI.IN_PLACE, senders)  # which also keeps these counts apart from the last Post's
        requests = [comm.Isend(self.sent[rank : rank + 1], rank, self._COUNT) for rank in np.flatnonzero(self.sent)]
        count, status = np.empty(1, self.sent.dtype), MPI.Status()
        for _ in range(senders[comm.rank]):
            comm.Recv(count, MPI.ANY_SOURCE, self._COUNT, status)
            self.received[status.source] = count[0]
        MPI.Request.Waitall(requests)

    def send(self, rows: NDArray[Any]) -> NDArray[Any]:
        """The rows addressed to this rank, in the order of their senders."""
        return self._exchange(rows[self.order], self.sent, self.received)

    def answer(self, rows: NDArray[Any]) -> NDArray[Any]:
        """Given a row for each one received, the row for each one sent."""
        arrived = self._exchange(rows, self.received, self.sent)
        result = np.empty_like(arrived)
        result[self.order] = arrived
        return result

    def _exchange(self, rows: NDArray[Any], sent: Longs, received: Longs) -> NDArray[Any]:
        rows, result = np.ascontiguousarray(rows), np.empty((received.sum(), *rows.shape[1:]), rows.dtype)
        requests = []
        for begin, array, counts in ((self.comm.Irecv, result, received), (self.comm.Isend, rows, sent)):
            starts = offsets(counts, np.int64)
            for rank in np.flatnonzero(counts):
                items = array[starts[rank] : starts[rank + 1]].ravel()
                for first in range(0, len(items), LONGEST_MESSAGE):
                    requests.append(begin(items[first : first + LONGEST_MESSAGE], rank, self._ROWS))
        MPI.Request.Waitall(requests)
        return result


class Stopwatch:
    """Wall time of named phases, each as long as its slowest rank took."""

    def __init__(self, comm: MPI.Comm) -> None:
        self.comm = comm
        self.seconds: dict[str, float] = {}

    @contextmanager
    def __call__(self, phase: str) -> Iterator[None]:
        start = time.perf_counter()
        yield
        elapsed = self.comm.allreduce(time.perf_counter() - start, MPI.MAX)
        self.seconds[phase] = self.seconds.get(phase, 0.0) + elapsed
