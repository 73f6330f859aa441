"""Matrices as rows of dense blocks: views of PETSc's BAIJ storage, and other ranks' rows."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray
from petsc4py import PETSc

from parsolve.core.arrays import Floats, Graph, Ints, Longs, as_ints, offsets, ranges, unknowns_of
from parsolve.core.parallel import Post, owner_of
from parsolve.core.petsc import Rows, local_rows, matrix_sizes, stored_rows


def create_block_matrix(comm: MPI.Comm, graph: Graph, width: int) -> PETSc.Mat:
    """A square BAIJ matrix of zeros. `graph` has this rank's block rows, with global columns."""
    size = matrix_sizes(comm, graph.size * width)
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


def block_width(rows: Rows) -> int:
    """The unknowns at a node. Values that are a flat array have one."""
    return 1 if rows.values.ndim == 1 else rows.values.shape[1]


def scalar_rows(rows: Rows) -> Rows:
    """The same matrix with a row for each unknown."""
    width = block_width(rows)
    if width == 1:
        return replace(rows, values=rows.values.ravel(), ghost_values=rows.ghost_values.ravel())

    def expanded(graph: Graph, blocks: Floats) -> tuple[Graph, Floats]:
        counts = np.repeat(np.diff(graph.indptr), width)
        block = ranges(np.repeat(graph.indptr[:-1], width), counts)
        row_in_block = np.repeat(np.tile(np.arange(width), graph.size), counts)
        columns = as_ints(unknowns_of(graph.indices[block], width))
        return Graph(offsets(counts * width), columns), blocks[block, :, row_in_block].ravel()

    own, other = expanded(rows.graph, rows.values), expanded(rows.ghost_graph, rows.ghost_values)
    return Rows(*own, *other, unknowns_of(rows.ghosts, width))


def global_entries(rows: Rows, first: int) -> tuple[Longs, Longs]:
    """The global row and column of each of the `values`, and then of each of the `ghost_values`."""
    row = np.concatenate([rows.graph.rows(), rows.ghost_graph.rows()]).astype(np.int64) + first
    return row, np.concatenate([rows.graph.indices.astype(np.int64) + first, rows.ghosts[rows.ghost_graph.indices]])


class RemoteRows:
    """The rows with the global numbers `wanted`, from whichever ranks own them. All but `rows` is collective.

    `indptr` and `columns` give their pattern, with global columns in no set order.
    """

    def __init__(self, comm: MPI.Comm, starts: Longs, rows: Rows, wanted: Longs) -> None:
        first, owners = starts[comm.rank], owner_of(starts, wanted)
        self.wanted, self._row_post = wanted, Post(comm, owners)
        self._asked = asked = self._row_post.send(wanted) - first
        near, far = (graph.indptr[asked + 1] - graph.indptr[asked] for graph in (rows.graph, rows.ghost_graph))
        begins = offsets(near + far)[:-1]
        self._near, self._near_places = ranges(rows.graph.indptr[asked], near), ranges(begins, near)
        self._far, self._far_places = ranges(rows.ghost_graph.indptr[asked], far), ranges(begins + near, far)
        counts = self._row_post.answer(near + far)
        self._entry_post = Post(comm, np.repeat(owners, counts)) if comm.size > 1 else None
        self.indptr = offsets(counts)
        near_columns = rows.graph.indices[self._near].astype(np.int64) + first
        self.columns = self._deliver(near_columns, rows.ghosts[rows.ghost_graph.indices[self._far]])

    def _deliver(self, near: NDArray[Any], far: NDArray[Any]) -> NDArray[Any]:
        entries = np.empty((len(near) + len(far), *near.shape[1:]), near.dtype)
        entries[self._near_places], entries[self._far_places] = near, far
        return self._entry_post.answer(entries) if self._entry_post else entries

    def rows(self) -> Ints:
        """For each entry, the place of its row in `wanted`."""
        return Graph(self.indptr, self.columns).rows()

    def values(self, rows: Rows) -> NDArray[Any]:
        """Their values in any matrix that has the first one's pattern."""
        return self._deliver(rows.values[self._near], rows.ghost_values[self._far])

    def pick(self, owned: NDArray[Any]) -> NDArray[Any]:
        """The wanted rows of an array that has a row for each of the rank's own."""
        return self._row_post.answer(owned[self._asked])
