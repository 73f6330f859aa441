"""FlowMG for SciPy's solvers, in programs that know nothing of PETSc."""

import weakref
from numbers import Integral
from typing import Any

import numpy as np
from petsc4py import PETSc
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

from parsolve.core.arrays import Floats, as_ints
from parsolve.core.errors import InputError
from parsolve.core.petsc import require_real
from parsolve.pc.flowmg import FlowMG

OWN_PREFIX = "parsolve_scipy_"  # keeps the options that a program gave to its own solvers away from this one


def preconditioner(A: Any, *, block_size: int | None = None) -> LinearOperator:
    """FlowMG for a real, square SciPy sparse matrix, as an approximate inverse to pass as ``M=`` to SciPy's solvers.

    `block_size` is the number of consecutive unknowns at each node. By default it is that of a BSR matrix, and
    otherwise FlowMG looks for blocks itself. The matrix is copied. The result is a fixed linear operator, with its
    transpose as ``rmatvec``. Under MPI it belongs to the calling rank alone. Bad input raises InputError.
    """
    matrix = _checked_copy(A)
    return FlowMGInverse(matrix, _block_size(A, block_size))


def _checked_copy(A: Any) -> sparse.csr_matrix:
    if not sparse.issparse(A) and not isinstance(A, np.ndarray):
        raise InputError(f"preconditioner needs the entries of a SciPy sparse matrix, and got a {type(A).__name__}")
    if len(A.shape) != 2 or A.shape[0] != A.shape[1] or not A.shape[0]:
        raise InputError(f"preconditioner needs a square matrix with at least one row, and got the shape {A.shape}")
    if A.dtype.kind not in "biuf":
        raise InputError(f"preconditioner needs a real matrix, and got one of {A.dtype}")
    try:
        copy = A.copy()  # first, since SciPy's checks and conversions tidy a matrix in place
        if sparse.issparse(copy) and copy.format in ("csr", "csc", "bsr"):
            copy.check_format()
    except ValueError as error:
        raise InputError(f"the sparse matrix is damaged: {error}") from None
    matrix = sparse.csr_matrix(copy, dtype=np.float64)
    matrix.sum_duplicates()
    return matrix


def _block_size(A: Any, given: int | None) -> int:
    if given is None:
        height, width = A.blocksize if sparse.issparse(A) and A.format == "bsr" else (1, 1)
        return height if height == width else 1
    if not isinstance(given, Integral) or given < 1 or A.shape[0] % given:
        raise InputError(f"block_size is {given!r}; give a positive whole number that divides the {A.shape[0]} rows")
    return int(given)


class FlowMGInverse(LinearOperator):
    """A PETSc preconditioner on one rank, which is destroyed when Python lets go of this object."""

    def __init__(self, matrix: sparse.csr_matrix, block_size: int) -> None:
        super().__init__(np.float64, matrix.shape)
        require_real()
        pattern = (as_ints(part).astype(PETSc.IntType, copy=False) for part in (matrix.indptr, matrix.indices))
        arrays = (*pattern, matrix.data)
        A = PETSc.Mat().createAIJWithArrays(matrix.shape, arrays, comm=PETSc.COMM_SELF)
        A.setBlockSize(block_size)
        self._pc = PETSc.PC().create(PETSc.COMM_SELF)
        self._found, self._given = A.createVecs()
        weakref.finalize(self, _destroy, self._pc, A, self._found, self._given)
        self._pc.setOptionsPrefix(OWN_PREFIX)
        self._pc.setOperators(A)
        self._pc.setType("python")
        self._pc.setPythonContext(context := FlowMG())
        try:
            self._pc.setUp()
        except PETSc.Error as error:  # newer petsc4py wraps what a Python preconditioner raises
            raise error.__cause__ or error from None
        if context.failure is not None:
            raise InputError(f"FlowMG cannot be built for this matrix: {context.failure}")

    def _matvec(self, r: Floats) -> Floats:
        return self._applied(np.asarray(r).ravel(), transpose=False)

    def _rmatvec(self, r: Floats) -> Floats:
        return self._applied(np.asarray(r).ravel(), transpose=True)

    def _applied(self, r: Floats, *, transpose: bool) -> Floats:
        if np.iscomplexobj(r):
            return self._applied(r.real, transpose=transpose) + 1j * self._applied(r.imag, transpose=transpose)
        self._given.array_w[:] = r
        (self._pc.applyTranspose if transpose else self._pc.apply)(self._given, self._found)
        return self._found.array_r.copy()


def _destroy(*objects: PETSc.Object) -> None:
    if not PETSc.Sys.isFinalized():
        for item in objects:
            item.destroy()
