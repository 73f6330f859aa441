"""SUPG matrices have positive entries off the diagonal, through which an error can grow exponentially along a
Gauss-Seidel sweep. Adding a share of those entries to the sweep's diagonal stops that."""

from collections.abc import Callable

import numpy as np
from petsc4py import PETSc

from parsolve.core.arrays import Floats
from parsolve.core.petsc import local_rows

DAMPINGS = (0.0, 0.5, 1.0, 2.0, 4.0)  # the shares that are tried in turn
Step = Callable[[Floats, Floats, bool], None]  # as Inverse.solve


def error_left(A: PETSc.Mat, step: Step) -> float:
    """How much of a random error one step leaves. Collective."""
    error, product = A.createVecs()
    error.array[:] = np.random.default_rng(A.comm.rank).uniform(-1, 1, error.getLocalSize())
    before, change = error.norm(), np.empty(error.getLocalSize())
    A.mult(error, product)
    with np.errstate(all="ignore"):
        step(product.array_r, change, False)
        error.array[:] -= change
    after = error.norm()
    error.destroy()
    product.destroy()
    return after / before


def damped_copy(A: PETSc.Mat, share: float) -> PETSc.Mat:
    """A, with `share` of each row's positive entries off the diagonal added to it. Collective."""
    rows, diagonal, copy = local_rows(A), A.getDiagonal(), A.copy()
    positive = np.bincount(rows.graph.rows(), rows.values.clip(0), rows.graph.size) - diagonal.array_r.clip(0)
    diagonal.array[:] += share * positive
    copy.setDiagonal(diagonal)
    diagonal.destroy()
    return copy
