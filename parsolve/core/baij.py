"""Matrices as rows of dense blocks: views of PETSc's BAIJ storage, and other ranks' rows."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray
from petsc4py import PETSc

from parsolve.core.arrays import Floats, Graph, Ints, Longs, offsets, ranges
from parsolve.core.parallel import Post, owner_of
from parsolve.core.petsc import Rows, local_rows, stored_rows


def create_block_matrix(comm: MPI.Comm, graph: Graph, width: int) -> PETSc.Mat:
    """A square BAIJ matrix of zeros. `graph` has this rank's block rows, with global columns."""
    size = (graph.size * width, comm.allreduce(graph.size) * width)
    pattern = tuple(array.astype(PETSc.IntType, copy=False) for array in graph)
    return PETSc.Mat().createBAIJ((size, size), width, csr=pattern, comm=comm)


@contextmanager
def as_blocks(A: PETSc.Mat) -> Iterator[Rows]:
    """As `stored_rows`, to read, for any matrix that has entries. Collective."""
    if A.getType() in ("seqbaij", "mpibaij"):
        yield stored_rows(A)
    elif A.getBlockSize() == 1:
        rows = local_rows(A)
        yield replace(rows, values=rows.values.reshape(-1, 1, 1), ghost_values=rows.ghost_values.reshape(-1, 1, 1))
    else:
        local_rows(A)  # refuses a matrix without entries
        copy = A.convert("baij", PETSc.Mat())
        try:
            yield stored_rows(copy)
        finally:
            copy.destroy()


def block_sums(values: Floats) -> Floats:
    size = values.shape[1] * values.shape[2]
    return values.reshape(-1, size) @ np.ones(size)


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
