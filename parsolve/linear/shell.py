"""What the solvers ask of a matrix that is applied without storing its entries."""

from abc import ABC, abstractmethod

from petsc4py import PETSc

from parsolve.core.arrays import Floats


class MatrixFree(ABC):
    """The context of a PETSc shell matrix. Every method is collective."""

    @abstractmethod
    def assembled(self) -> PETSc.Mat:
        """The same matrix with stored entries. It lives as long as this one."""

    @abstractmethod
    def row_sizes(self) -> Floats:
        """About the largest magnitude of an entry in each of the rank's rows."""


def matrix_free(A: PETSc.Mat) -> MatrixFree | None:
    context = A.getPythonContext() if A.getType() == "python" else None
    return context if isinstance(context, MatrixFree) else None


def with_entries(A: PETSc.Mat) -> PETSc.Mat:
    """The matrix itself, unless it is matrix-free."""
    context = matrix_free(A)
    return context.assembled() if context else A
