"""What a level asks of the one below it, and the two solvers that end a coupled hierarchy."""

from collections.abc import Callable
from dataclasses import replace
from typing import Protocol

import numpy as np
from mpi4py import MPI
from scipy.sparse import bsr_matrix, csr_matrix
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from parsolve.core.arrays import Floats, Graph, offsets
from parsolve.core.errors import BreakdownError
from parsolve.core.parallel import ownership
from parsolve.core.petsc import Rows, split_rows

# A constant pressure pushes on a node of an open boundary by over this share of its row's pressure entries.
OPEN = 1e-3


class Solver(Protocol):
    """An approximate inverse, on arrays [owned node, unknown]. Every method is collective."""

    def update(self, rows: Rows, scales: Floats, pressure_scale: float) -> None:
        """New values on the same pattern. It works on the rows times `scales`, and the pressure over its scale."""

    def solve(self, r: Floats, z: Floats) -> None: ...
    def describe(self) -> list[str]: ...
    def destroy(self) -> None: ...


def _pin_enclosed(graph: Graph, blocks: Floats) -> None:
    """Tie one node's pressure on each connected piece where a constant pressure pushes on nothing.

    The blocks are [entry, row, column]. The solution for a right-hand side in the matrix's range stays exact.
    """
    row, gradient = graph.rows(), blocks[:, :-1, -1]
    push = abs(np.add.reduceat(gradient, graph.indptr[:-1])).sum(axis=1)
    size = np.add.reduceat(abs(gradient), graph.indptr[:-1]).sum(axis=1)
    _, piece = connected_components(csr_matrix((np.ones(len(row)), graph.indices, graph.indptr)), directed=False)
    _, firsts = np.unique(piece, return_index=True)
    pins = firsts[np.bincount(piece, push > OPEN * size) == 0]
    diagonal = np.flatnonzero(row == graph.indices)
    blocks[diagonal[pins], -1, -1] += blocks[diagonal, -1, -1].max()


class Direct:
    """The sparse factors of a small matrix on one rank."""

    def update(self, rows: Rows, scales: Floats, pressure_scale: float) -> None:
        self.nodes, self.scales = len(scales), scales
        blocks = rows.values.transpose(0, 2, 1) * scales[rows.graph.rows(), :, None]
        self.columns = np.append(np.ones(scales.shape[1] - 1), pressure_scale)
        _pin_enclosed(rows.graph, blocks)
        matrix = bsr_matrix((blocks * self.columns, *rows.graph[::-1]), (scales.size, scales.size)).tocsc()
        try:
            self.factors = splu(matrix, "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})
        except RuntimeError:
            raise BreakdownError("its coarsest matrix is singular") from None

    def solve(self, r: Floats, z: Floats) -> None:
        z[:] = self.factors.solve((r * self.scales).ravel()).reshape(z.shape) * self.columns

    def describe(self) -> list[str]:
        return [f"{self.nodes:>12,} nodes, sparse LU"]

    def destroy(self) -> None:
        pass


class Replicated:
    """Every rank solves the whole of a small level."""

    def __init__(self, comm: MPI.Comm, rows: Rows, build: Callable[[Rows], Solver]) -> None:
        starts = ownership(comm, rows.graph.size)
        self.comm, self.counts, self.mine = comm, np.diff(starts), slice(starts[comm.rank], starts[comm.rank + 1])
        row = np.concatenate([rows.graph.rows(), rows.ghost_graph.rows()])
        column = np.concatenate([self.mine.start + rows.graph.indices, rows.ghosts[rows.ghost_graph.indices]])
        self.order = np.lexsort((column, row))
        lengths, columns = self._whole(np.bincount(row, minlength=rows.graph.size)), self._whole(column[self.order])
        self.pattern = split_rows(
            offsets(lengths), columns, np.empty((len(columns), *rows.values.shape[1:])), 0, len(lengths)
        )
        self.whole = build(self._rows(rows))
        self.r, self.z = np.zeros((2, len(lengths), rows.values.shape[1]))

    def _whole(self, part: Floats) -> Floats:
        return np.concatenate(self.comm.allgather(part))

    def _rows(self, rows: Rows) -> Rows:
        return replace(self.pattern, values=self._whole(np.concatenate([rows.values, rows.ghost_values])[self.order]))

    def update(self, rows: Rows, scales: Floats, pressure_scale: float) -> None:
        self.whole.update(self._rows(rows), self._whole(scales), pressure_scale)

    def solve(self, r: Floats, z: Floats) -> None:
        self.comm.Allgatherv([r, MPI.DOUBLE], [self.r, self.counts * r.shape[1], MPI.DOUBLE])
        self.whole.solve(self.r, self.z)
        z[:] = self.z[self.mine]

    def describe(self) -> list[str]:
        return [f"{line}, on every rank" for line in self.whole.describe()]

    def destroy(self) -> None:
        self.whole.destroy()
