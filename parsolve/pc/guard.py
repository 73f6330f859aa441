"""What a host's matrix must be before a preconditioner reads it, and a tidy copy of one that is not."""

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from parsolve.core.arrays import Floats, Graph, as_ints
from parsolve.core.baij import block_width, scalar_rows
from parsolve.core.errors import BreakdownError, InputError
from parsolve.core.parallel import agreed
from parsolve.core.petsc import Rows, create_matrix, has_entries, local_rows, require_real, stored_rows
from parsolve.pc.hints import attach_lazily, hints_source


class MatrixGuard:
    """Stands between a host's matrix and an Operator. Every method is collective.

    PETSc forbids unsorted and repeated columns in a row, but does not check the arrays that it is handed.
    """

    def __init__(self) -> None:
        self._untidy: bool | None = None  # not known until the pattern has been seen
        self._copy: PETSc.Mat | None = None

    def admit(self, A: PETSc.Mat) -> PETSc.Mat:
        """The matrix to work on. Call `destroy` first whenever the pattern has changed."""
        require_real()
        height, width = A.getSize()
        if height != width:
            raise InputError(f"the preconditioner needs a square matrix, not {height} by {width}")
        if not has_entries(A):
            return A
        comm = A.comm.tompi4py()
        rows = stored_rows(A) if A.getType().endswith("baij") else local_rows(A)
        with agreed(comm):
            if len(set(A.getLocalSize())) > 1:
                raise InputError("the preconditioner needs each rank to own the same columns as rows")
            _require_finite(rows, A.getOwnershipRange()[0])
        if self._untidy is None:
            self._untidy = not comm.allreduce(rows.graph.ascends() and rows.ghost_graph.ascends(), MPI.LAND)
        return self._renewed_copy(A, rows) if self._untidy else A

    def _renewed_copy(self, A: PETSc.Mat, rows: Rows) -> PETSc.Mat:
        """The copy stays one object, since an Operator may keep it from one set-up to the next."""
        rows = scalar_rows(rows)
        own = _summed(rows.graph, rows.values, rows.graph.size)
        other = _summed(rows.ghost_graph, rows.ghost_values, len(rows.ghosts))
        fresh = create_matrix(A.comm.tompi4py(), Rows(*own, *other, rows.ghosts))
        fresh.setBlockSize(A.getBlockSize())
        if A.getType().endswith("baij"):
            scalar, fresh = fresh, fresh.convert("baij", PETSc.Mat())
            scalar.destroy()
        if self._copy is None:
            self._copy = fresh
        else:
            fresh.copy(self._copy, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
            fresh.destroy()
        attach_lazily(self._copy, hints_source(A))
        self._copy.setNullSpace(A.getNullSpace())
        self._copy.setTransposeNullSpace(A.getTransposeNullSpace())
        self._copy.setNearNullSpace(A.getNearNullSpace())
        return self._copy

    def destroy(self) -> None:
        if self._copy is not None:
            self._copy.destroy()
        self._untidy = self._copy = None


def _require_finite(rows: Rows, first: int) -> None:
    for graph, values in ((rows.graph, rows.values), (rows.ghost_graph, rows.ghost_values)):
        flat = values.ravel()
        if np.isfinite(flat @ flat) or np.isfinite(flat).all():  # the first is faster, but may overflow
            continue
        width = block_width(rows)
        entry, within = divmod(int(np.isfinite(flat).argmin()), width**2)
        row = first + width * int(graph.rows()[entry]) + within % width
        raise BreakdownError(f"row {row} (counting from 0) has an entry that is not finite")


def _summed(graph: Graph, values: Floats, columns: int) -> tuple[Graph, Floats]:
    """Sorted within each row, with repeated entries added up."""
    from scipy.sparse import csr_matrix

    matrix = csr_matrix((values, graph.indices, graph.indptr), (graph.size, columns), copy=True)
    matrix.sum_duplicates()
    return Graph(as_ints(matrix.indptr), as_ints(matrix.indices)), matrix.data
