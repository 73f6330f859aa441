"""Telling a singular matrix from an ill-conditioned one, and solving with it. Everything is collective."""

import numpy as np
from petsc4py import PETSc

from parsolve.core.errors import InputError
from parsolve.core.petsc import largest_in_rows
from parsolve.linear.direct import FALLBACK_PREFIX, direct_options
from parsolve.linear.krylov import Krylov
from parsolve.linear.shell import magnitudes
from parsolve.linear.vectors import relative_residual

FACTOR_ROUNDING = 2e-15  # the relative error in an entry that a factorisation may bring
SHIFT = 1e-9  # of each row's size; rounding over this enters the solution, and modes below it cost an iteration each


class SingularError(InputError):
    pass


def is_singular(A: PETSc.Mat, direct: Krylov | None = None) -> bool:
    """Whether rounding the entries of A could make it singular, however its rows and columns are scaled.

    Solves with A and its transpose bring out the nearest null vectors v and u. Relative changes in the entries
    of the size u'Av / |u|'|A||v| then suffice.
    """
    sizes = magnitudes(A)
    (v, b), (c, u) = A.createVecs(), A.createVecs()
    krylov = direct or Krylov(A, FALLBACK_PREFIX, direct_options())
    _random_load(sizes, b)
    with krylov.tolerances(max_it=1):
        singular = krylov.solve(b, v).broke_down
    if not singular:
        krylov.ksp.pc.apply(b, v)
        u.set(1)
        sizes.multTranspose(u, c)
        c.array[:] *= np.sign(v.array_r)
        krylov.ksp.pc.applyTranspose(c, u)
        product = abs(u.dot(b))
        u.abs()
        v.abs()
        sizes.mult(v, b)
        singular = not product > FACTOR_ROUNDING * u.dot(b)
    for item in (sizes, u, v, b, c, *([] if direct else [krylov])):
        item.destroy()
    return singular


def misses_random_load(krylov: Krylov, iterations: int) -> bool:
    """Whether its preconditioner fails on a random right-hand side, as any must if the matrix is singular."""
    A = krylov.matrix
    sizes, (x, b) = magnitudes(A), A.createVecs()
    _random_load(sizes, b)
    rtol = 1e-3 / b.getSize() ** 0.5  # one direction holds about 1 / sqrt(n) of a random vector
    ksp = PETSc.KSP().create(A.comm)
    ksp.setType("fgmres")
    ksp.setPC(krylov.ksp.pc)
    ksp.setTolerances(rtol=rtol, max_it=iterations)
    ksp.solve(b, x)
    solved = relative_residual(A, b, x) <= 2 * rtol
    for item in (ksp, sizes, x, b):
        item.destroy()
    return not solved


def regularised(A: PETSc.Mat) -> PETSc.Mat:
    """A regular matrix near a singular one, whose factors precondition it. All diagonal entries must be stored.

    A Krylov method then finds a solution if there is one, and adds next to nothing of the null space to it.
    """
    near, shift = A.duplicate(copy=True), A.getDiagonal()
    sizes = largest_in_rows(A)
    uneven = np.random.default_rng(A.comm.rank).uniform(1, 2, len(sizes))  # so that no symmetry cancels the shift
    shift.array[:] = np.copysign(SHIFT * uneven * np.where(sizes > 0, sizes, 1.0), shift.array_r)
    near.setDiagonal(shift, PETSc.InsertMode.ADD_VALUES)
    near.assemble()
    shift.destroy()
    return near


def _random_load(sizes: PETSc.Mat, b: PETSc.Vec) -> None:
    """A right-hand side on the scale of each row, which lies outside the range of a singular matrix."""
    sizes.getRowSum(b)
    b.array[:] *= np.random.default_rng(b.comm.rank).standard_normal(b.getLocalSize())
