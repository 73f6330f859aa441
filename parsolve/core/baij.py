"""Matrices as rows of dense blocks: views of PETSc's BAIJ storage, and other ranks' rows."""

import ctypes
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray
from petsc4py import PETSc

from parsolve.core.arrays import Floats, Graph, Ints, Longs, as_ints, offsets, ranges
from parsolve.core.parallel import Post, owner_of
from parsolve.core.petsc import Rows, _call, _Int, _view, local_rows


def create_block_matrix(comm: MPI.Comm, graph: Graph, width: int) -> PETSc.Mat:
    """A square BAIJ matrix of zeros. `graph` has this rank's block rows, with global columns."""
    size = (graph.size * width, comm.allreduce(graph.size) * width)
    pattern = tuple(array.astype(PETSc.IntType, copy=False) for array in graph)
    return PETSc.Mat().createBAIJ((size, size), width, csr=pattern, comm=comm)


def block_rows(A: PETSc.Mat) -> Rows:
    """Writable views of a BAIJ matrix. Graphs and ghosts count blocks, and values are [block, column, row]."""
    handle, width = ctypes.c_void_p(A.handle), A.getBlockSize()
    if A.getType() == "seqbaij":
        graph, values = _sequential_blocks(handle, width)
        empty = Graph(np.zeros(graph.size + 1, np.int32), np.empty(0, np.int32))
        return Rows(graph, values, empty, values[:0], np.empty(0, np.int64))
    own, other, columns, count = ctypes.c_void_p(), ctypes.c_void_p(), ctypes.c_void_p(), _Int()
    _call("MatMPIBAIJGetSeqBAIJ", handle, *map(ctypes.byref, (own, other, columns)))
    _call("MatGetSize", other, None, ctypes.byref(count))
    ghosts = _view(columns, count.value // width, PETSc.IntType).astype(np.int64)
    return Rows(*_sequential_blocks(own, width), *_sequential_blocks(other, width), ghosts)


@contextmanager
def as_blocks(A: PETSc.Mat) -> Iterator[Rows]:
    """As `block_rows`, to read, for any matrix that has entries. Collective."""
    if A.getType() in ("seqbaij", "mpibaij"):
        yield block_rows(A)
    elif A.getBlockSize() == 1:
        rows = local_rows(A)
        yield replace(rows, values=rows.values.reshape(-1, 1, 1), ghost_values=rows.ghost_values.reshape(-1, 1, 1))
    else:
        local_rows(A)  # refuses a matrix without entries
        copy = A.convert("baij", PETSc.Mat())
        try:
            yield block_rows(copy)
        finally:
            copy.destroy()


def block_sums(values: Floats) -> Floats:
    size = values.shape[1] * values.shape[2]
    return values.reshape(-1, size) @ np.ones(size)


def _sequential_blocks(handle: ctypes.c_void_p, width: int) -> tuple[Graph, Floats]:
    rows, done = _Int(), ctypes.c_int()
    indptr, indices, values = ctypes.c_void_p(), ctypes.c_void_p(), ctypes.c_void_p()
    pattern = (handle, _Int(0), 0, 1, *map(ctypes.byref, (rows, indptr, indices, done)))
    _call("MatGetRowIJ", *pattern)
    _call("MatSeqBAIJGetArray", handle, ctypes.byref(values))
    starts = _view(indptr, rows.value + 1, PETSc.IntType)
    graph = Graph(as_ints(starts), as_ints(_view(indices, int(starts[-1]), PETSc.IntType)))
    entries = _view(values, int(starts[-1]) * width**2, np.float64).reshape(-1, width, width)
    _call("MatSeqBAIJRestoreArray", handle, ctypes.byref(values))
    _call("MatRestoreRowIJ", *pattern)
    return graph, entries


class Entries(NamedTuple):
    """Some rows of a matrix, with global columns in no set order."""

    indptr: Ints
    columns: Longs
    values: NDArray[Any]

    def rows(self) -> Ints:
        return Graph(self.indptr, self.columns).rows()


def fetch_rows(comm: MPI.Comm, starts: Longs, rows: Rows, wanted: Longs) -> Entries:
    """The rows with the global numbers `wanted`, from whichever ranks own them. Collective."""
    first = starts[comm.rank]
    post = Post(comm, owner_of(starts, wanted))
    asked = post.send(wanted) - first
    near, far = (np.diff(graph.indptr)[asked] for graph in (rows.graph, rows.ghost_graph))
    indptr = offsets(near + far)
    columns, values = np.empty(indptr[-1], np.int64), np.empty((indptr[-1], *rows.values.shape[1:]), rows.values.dtype)
    source, place = ranges(rows.graph.indptr[asked], near), ranges(indptr[:-1], near)
    columns[place], values[place] = first + rows.graph.indices[source], rows.values[source]
    source, place = ranges(rows.ghost_graph.indptr[asked], far), ranges(indptr[:-1] + near, far)
    columns[place], values[place] = rows.ghosts[rows.ghost_graph.indices[source]], rows.ghost_values[source]
    if comm.size == 1:
        return Entries(indptr, columns, values)
    counts = post.answer(near + far)
    entry_post = Post(comm, np.repeat(owner_of(starts, wanted), counts))
    return Entries(offsets(counts), entry_post.answer(columns), entry_post.answer(values))
