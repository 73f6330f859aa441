"""Norms and residuals that hold for values of any size. Every function is collective."""

import math
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
from petsc4py import PETSc

EPSILON = float(np.finfo(float).eps)
ORDINARY = 1e100  # sizes within this factor of 1 can be squared, with room to spare
UNDERFLOW = 1e-290  # a value below this is about to lose its digits


def is_ordinary(size: float) -> bool:
    return 1 / ORDINARY < size < ORDINARY


@contextmanager
def scratch(like: PETSc.Vec, count: int) -> Iterator[list[PETSc.Vec]]:
    """Vectors with the layout of `like`, for the length of the block."""
    vectors = [like.duplicate() for _ in range(count)]
    try:
        yield vectors
    finally:
        for vector in vectors:
            vector.destroy()


def largest(v: PETSc.Vec) -> float:
    """The largest magnitude of an entry, or infinity if one is not a number."""
    size = v.norm(PETSc.NormType.INFINITY)
    return math.inf if math.isnan(size) else size


def shift_exponents(v: PETSc.Vec, power: int, result: PETSc.Vec) -> None:
    """Multiply by 2 to this power, which rounds nothing."""
    with np.errstate(over="ignore"):
        result.array[:] = np.ldexp(v.array_r, power)


def norm(v: PETSc.Vec) -> float:
    """The Euclidean norm, also where the squares of the entries overflow or vanish."""
    if is_ordinary(size := v.norm()):
        return size
    if not 0 < (most := largest(v)) < math.inf:
        return most
    with scratch(v, 1) as (scaled,):
        scaled.array[:] = v.array_r / most
        return most * scaled.norm()


def residual(A: PETSc.Mat, b: PETSc.Vec, x: PETSc.Vec, r: PETSc.Vec) -> float:
    """Write b - A x into `r`, and return its norm."""
    A.mult(x, r)
    r.aypx(-1, b)
    return norm(r)


def relative_residual(A: PETSc.Mat, b: PETSc.Vec, x: PETSc.Vec) -> float:
    with scratch(b, 1) as (r,):
        return residual(A, b, x, r) / (norm(b) or 1.0)
