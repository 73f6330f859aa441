"""The entries of a matrix, which may be one that is applied without storing them."""

from abc import ABC, abstractmethod
from dataclasses import replace

import numpy as np
from petsc4py import PETSc

from parsolve.core.arrays import Floats, Graph
from parsolve.core.petsc import create_matrix, local_rows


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


def magnitudes(A: PETSc.Mat) -> PETSc.Mat:
    """A new matrix of the absolute values of the entries. Collective."""
    rows = local_rows(with_entries(A))
    graph = Graph(*map(np.copy, rows.graph))
    rows = replace(rows, graph=graph, values=abs(rows.values), ghost_values=abs(rows.ghost_values))
    return create_matrix(A.comm.tompi4py(), rows)
