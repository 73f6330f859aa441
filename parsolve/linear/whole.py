"""A system while one rank has all of it: taming its scale, and finding the constants that it leaves free."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_matrix
from scipy.sparse.csgraph import connected_components

from parsolve.core.arrays import Floats, Ints
from parsolve.core.errors import InputError
from parsolve.linear.vectors import ORDINARY

ZERO_SUM = 1e-15  # of the magnitudes in a row or column: a sum below this is rounding
BALANCED = 1e-5  # of the magnitudes in a right-hand side: a sum below this comes of the digits that a file keeps


def in_ordinary_range(A: csr_matrix, b: Floats | None) -> tuple[csr_matrix, Floats | None]:
    """The system with the same solution, in which no row is so small or large that its square would be lost.

    The factors are powers of 2. Rows that weigh anything in the residual's norm all get the same one.
    """
    starts = A.indptr[:-1]
    sizes = np.maximum(np.maximum.reduceat(A.data, starts), -np.minimum.reduceat(A.data, starts))
    if sizes.min() > 1 / ORDINARY and sizes.max() < ORDINARY:
        return A, b
    powers, reach = np.frexp(sizes)[1], np.frexp(ORDINARY)[1] // 2
    shifts = np.maximum(-powers.max(), -powers - reach)
    scaled = csr_matrix((np.ldexp(A.data, shifts.repeat(np.diff(A.indptr))), A.indices, A.indptr), A.shape)
    if b is None:
        return scaled, None
    with np.errstate(over="ignore"):
        b = np.ldexp(b, shifts)
    if not np.isfinite(b).all():
        raise InputError("the solution is too large for double precision; scale the right-hand side down")
    return scaled, b


@dataclass(frozen=True)
class FreeConstants:
    """Of a matrix whose rows or columns all sum to zero, as with a pure Neumann problem."""

    piece: Ints  # for each unknown, the connected piece of the matrix that it lies in
    in_solution: bool  # the rows sum to zero, so a constant can be added on each piece
    in_load: bool  # the columns do, so the right-hand side must sum to zero on each piece

    @classmethod
    def of(cls, A: csr_matrix) -> "FreeConstants | None":
        ones, sizes = np.ones(A.shape[0]), abs(A)
        rows = bool((abs(A @ ones) <= ZERO_SUM * (sizes @ ones)).all())
        columns = bool((abs(ones @ A) <= ZERO_SUM * (ones @ sizes)).all())
        if not (rows or columns):
            return None
        return cls(connected_components(A != 0, directed=False)[1], rows, columns)

    def excess(self, b: Floats) -> Floats:
        """What must be taken from `b` for a solution to exist. More than a file's rounding is refused."""
        if not self.in_load:
            return np.zeros_like(b)
        sums, sizes = np.bincount(self.piece, b), np.bincount(self.piece, abs(b))
        shares = np.divide(sums, sizes, out=np.zeros_like(sums), where=sizes > 0)
        if abs(shares[worst := abs(shares).argmax()]) > BALANCED:
            raise InputError(
                "the matrix is singular, and the system has no solution: each column sums to zero, so the "
                f"right-hand side must too, and it is out by {abs(shares[worst]):.2g} of its size"
            )
        return shares[self.piece] * abs(b)

    def centred(self, x: Floats) -> Floats:
        """The solution whose mean is 0 on each piece, if constants are free."""
        if not self.in_solution:
            return x
        return x - (np.bincount(self.piece, x) / np.bincount(self.piece))[self.piece]
