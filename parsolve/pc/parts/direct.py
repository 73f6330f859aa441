"""Direct solves on `Rows` of any block width. Each is an Inverse, on flat arrays of unknowns.

A singular matrix is no error. It gets a bounded generalised inverse, which solves every consistent system.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, Generic, TypeVar

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray
from petsc4py import PETSc

from parsolve.core.arrays import Floats, Graph, Ints, as_ints, offsets
from parsolve.core.baij import block_width, global_entries, scalar_rows
from parsolve.core.parallel import ownership
from parsolve.core.petsc import Rows, create_matrix, split_rows
from parsolve.pc.parts.operator import Inverse

MAX_DENSE = 120  # unknowns up to which an inverse is cheaper than sparse factors, to build and to apply
# Entries above which MUMPS's dense fronts and shared work repay its slower solves: about 20,000 unknowns in 2D, and
# 6,000 to 10,000 in 3D. Below that a copy on every rank also rounds alike, whatever the order of the messages.
MUMPS_ENTRIES = 150_000
NULL_PIVOT = 1e-12  # a pivot or singular value of an equilibrated matrix that stands for zero
TRIAL_RESIDUAL = 1e-9  # of a trial solve, over its solution, above which factors without pivoting are unstable
MAX_GROWTH = 1e11  # of a vector under the inverse of an equilibrated matrix that counts as regular
MOST_PINS = 8  # null vectors that are removed one by one; any others are left to a shift
Whole = TypeVar("Whole", bound=Inverse)


def direct_solver(comm: MPI.Comm, rows: Rows) -> "Dense | Sparse | Mumps | Replicated[Any]":
    """The solver that suits a matrix of this size on these ranks. Collective."""
    entries = comm.allreduce(rows.values.size + rows.ghost_values.size)
    if entries > MUMPS_ENTRIES and PETSc.Sys.hasExternalPackage("mumps"):
        return Mumps(comm, rows)
    if comm.size > 1:
        return Replicated(comm, rows, lambda whole: direct_solver(MPI.COMM_SELF, whole))
    return Dense(dense_matrix(rows)) if rows.graph.size * block_width(rows) <= MAX_DENSE else Sparse(rows)


def choose_lu(pc: PETSc.PC) -> None:
    """Make a PC one of PETSc's own direct solvers, for users whose options tune it."""
    shared = pc.comm.size > 1 and PETSc.Sys.hasExternalPackage("mumps")
    pc.setType("lu" if shared or pc.comm.size == 1 else "redundant")
    if shared:
        pc.setFactorSolverType("mumps")


def dense_matrix(rows: Rows) -> Floats:
    """The rank's square block."""
    size, width = rows.graph.size, block_width(rows)
    matrix = np.zeros((size, width, size, width))
    matrix[rows.graph.rows(), :, rows.graph.indices] = rows.values.reshape(-1, width, width).transpose(0, 2, 1)
    return matrix.reshape(size * width, size * width)


class Dense:
    """The inverse of a small matrix on one rank, or its pseudo-inverse.

    If `floating`, the weakest mode is left out however strong it is. A coarse space holds a null vector only roughly,
    and the inverse would magnify it until its rounding stalls the Krylov method.
    """

    def __init__(self, matrix: Floats, floating: bool = False) -> None:
        self.inverse = _regular_inverse(matrix, floating)
        self.nbytes = self.inverse.nbytes

    def solve(self, r: Floats, z: Floats, transpose: bool = False) -> None:
        np.dot(self.inverse.T if transpose else self.inverse, r, out=z)

    def describe(self) -> list[str]:
        return ["dense inverse"]

    def destroy(self) -> None:
        pass


def _regular_inverse(matrix: Floats, floating: bool) -> Floats:
    if not np.isfinite(matrix).all():
        return np.full_like(matrix, np.nan)
    sizes = abs(matrix).sum(axis=1)
    rows = 1 / np.where(sizes > 0, sizes, 1).clip(np.finfo(float).tiny)
    scaled = rows[:, None] * matrix + np.diag(sizes == 0)
    if floating:
        left, values, right = np.linalg.svd(scaled)
        kept = values > max(values[-1], NULL_PIVOT * values[0])
        return (right[kept].T / values[kept]) @ left[:, kept].T * rows
    if (inverse := _modest_inverse(scaled)) is not None:
        return inverse * rows
    columns = _scales(abs(scaled).max(axis=0))  # unknowns in very different units only look singular
    scaled *= columns
    if (inverse := _modest_inverse(scaled)) is None:
        inverse = np.linalg.pinv(scaled, NULL_PIVOT)
    return columns[:, None] * inverse * rows


def _modest_inverse(scaled: Floats) -> Floats | None:
    """None if the matrix counts as singular."""
    try:
        inverse = np.linalg.inv(scaled)
    except np.linalg.LinAlgError:
        return None
    return inverse if abs(inverse).sum(axis=1).max(initial=0) < MAX_GROWTH else None


def _scales(sizes: Floats) -> Floats:
    """Powers of two, which round nothing, that bring the sizes near 1."""
    return np.ldexp(1.0, -np.frexp(sizes)[1].clip(-1000, None))


class _PetscFactors:
    """A PC of the type lu, on arrays. It takes the matrix over, and factors it at the first solve."""

    def __init__(self, A: PETSc.Mat) -> None:
        self.matrix, self.pc = A, PETSc.PC().create(A.comm)
        self.found, self.given = A.createVecs()
        self.pc.setOperators(A)
        self.pc.setType("lu")

    def __call__(self, r: Floats, transpose: bool) -> Floats:
        """The result is overwritten by the next call."""
        self.given.array_w[:] = r
        (self.pc.applyTranspose if transpose else self.pc.apply)(self.given, self.found)
        return self.found.array_r

    def destroy(self) -> None:
        for item in (self.pc, self.matrix, self.found, self.given):
            item.destroy()


class Sparse:
    """The sparse LU factors of a rank's square block, equilibrated. `singular` says whether the block is.

    PETSc's factors are the fastest to apply, but do not pivot. Where a trial shows that they fail, SuperLU's serve.
    """

    def __init__(self, rows: Rows) -> None:
        rows = scalar_rows(rows)
        graph, row, size = rows.graph, rows.graph.rows(), rows.graph.size
        self._factors: _PetscFactors | None = None
        self._apply: Callable[[Floats, bool], Floats] = lambda r, transpose: r * np.nan
        self._left, self._right = np.ones((2, size))
        self.singular, self.nbytes = size > 0, 0
        if not size or not np.isfinite(rows.values).all():
            return
        self._left = _scales(np.bincount(row, abs(rows.values), size))
        values = rows.values * self._left[row]
        self._right = _scales(np.bincount(graph.indices, abs(values), size))
        values *= self._right[graph.indices]
        trial = 1 + np.random.default_rng(0).random(size)
        self.singular = False
        if not self._factor_in_order(graph, row, values, trial):
            self.destroy()
            self._factor_with_pivoting(graph, values, trial)

    def _factor_in_order(self, graph: Graph, row: Ints, values: Floats, trial: Floats) -> bool:
        """Returns whether the factors are sound."""
        if np.count_nonzero(row == graph.indices) < graph.size:
            return False
        arrays = *(np.array(part, PETSc.IntType) for part in graph), values
        A = PETSc.Mat().createAIJWithArrays(graph.size, arrays, comm=PETSc.COMM_SELF)
        self._apply = self._factors = factors = _PetscFactors(A)
        growth = abs(factors(trial, False)).max()  # PETSc answers a zero pivot with infinities
        if not growth < MAX_GROWTH:
            return False
        self.nbytes = 12 * int(factors.pc.getFactorMatrix().getInfo()["nz_used"] + len(values))
        A.mult(factors.found, factors.given)
        return bool(abs(factors.given.array_r - trial).max() < TRIAL_RESIDUAL * growth)

    def _factor_with_pivoting(self, graph: Graph, values: Floats, trial: Floats) -> None:
        """Inverse iteration finds a pair of null vectors, and a 1 where they are largest removes it."""
        from scipy.sparse import csr_matrix, diags
        from scipy.sparse.linalg import splu

        matrix = csr_matrix((values, graph.indices, graph.indptr), (graph.size, graph.size))
        for pins in range(MOST_PINS + 1):
            try:
                factors = splu(matrix.tocsc())
                if abs(factors.solve(trial)).max() < MAX_GROWTH:
                    break
            except RuntimeError:  # exactly singular
                pass
            self.singular = True
            factors = splu((matrix + diags(NULL_PIVOT * trial)).tocsc())
            if pins < MOST_PINS:
                left, right = ([abs(factors.solve(trial, side)).argmax()] for side in "TN")
                matrix = matrix + csr_matrix(([1.0], (left, right)), matrix.shape)
        self._apply = lambda r, transpose: factors.solve(r, "T" if transpose else "N")
        self.nbytes = 12 * factors.nnz

    def solve(self, r: Floats, z: Floats, transpose: bool = False) -> None:
        before, after = (self._right, self._left) if transpose else (self._left, self._right)
        np.multiply(after, self._apply(before * r, transpose), out=z)

    def describe(self) -> list[str]:
        return ["sparse LU" + " of a singular matrix" * self.singular]

    def destroy(self) -> None:
        if self._factors:
            self._factors.destroy()
        self._factors = None


class Mumps:
    """MUMPS's factors, shared among the ranks. `singular` says whether it met a null pivot."""

    def __init__(self, comm: MPI.Comm, rows: Rows) -> None:
        rows = scalar_rows(rows)
        graph = Graph(*map(np.array, rows.graph))  # the rows may be views of a matrix that changes
        copy = replace(
            rows, graph=graph, values=rows.values.astype(float), ghost_values=rows.ghost_values.astype(float)
        )
        self._factors = _PetscFactors(create_matrix(comm, copy))
        pc = self._factors.pc
        pc.setFactorSolverType("mumps")
        pc.setFactorSetUpSolverType()
        mumps = pc.getFactorMatrix()
        mumps.setMumpsIcntl(14, 100)  # per cent of extra space, for the fill that pivoting adds
        mumps.setMumpsIcntl(24, 1)  # look for null pivots,
        mumps.setMumpsCntl(3, NULL_PIVOT)  # below this share of the scaled matrix's norm
        pc.setUp()
        self.singular = mumps.getMumpsInfog(28) > 0 or mumps.getMumpsInfog(1) < 0
        self.nbytes = 10**6 * max(mumps.getMumpsInfo(16), 0)

    def solve(self, r: Floats, z: Floats, transpose: bool = False) -> None:
        z[:] = self._factors(r, transpose)

    def describe(self) -> list[str]:
        return ["sparse LU by MUMPS"]

    def destroy(self) -> None:
        self._factors.destroy()


class Replicated(Generic[Whole]):
    """Every rank solves the whole of a small system, which costs less than the messages of sharing it.

    `build` makes `whole`, the solver on one rank. For new values on the same pattern, pass it `gathered(rows)`.
    """

    def __init__(self, comm: MPI.Comm, rows: Rows, build: Callable[[Rows], Whole]) -> None:
        starts, width = ownership(comm, rows.graph.size), block_width(rows)
        self.comm, self._counts = comm, width * np.diff(starts)
        self._mine = slice(width * starts[comm.rank], width * starts[comm.rank + 1])
        row, column = global_entries(rows, starts[comm.rank])
        self._order = np.argsort(row * starts[-1] + column, kind="stable")
        indptr = offsets(self.joined(np.diff(rows.graph.indptr + rows.ghost_graph.indptr)))
        columns = self.joined(as_ints(column[self._order]))
        self._pattern = split_rows(indptr, columns, columns, 0, int(starts[-1]))
        self._r, self._z = np.zeros((2, width * starts[-1]))
        self.whole = build(self.gathered(rows))

    def joined(self, part: NDArray[Any]) -> NDArray[Any]:
        """All ranks' rows of an array."""
        return np.concatenate(self.comm.allgather(part))

    def gathered(self, rows: Rows) -> Rows:
        """The whole of a matrix that has the first one's pattern."""
        values = self.joined(np.concatenate([rows.values, rows.ghost_values])[self._order])
        return replace(self._pattern, values=values, ghost_values=values[:0])

    def solve(self, r: Floats, z: Floats, transpose: bool = False) -> None:
        self.comm.Allgatherv([r, MPI.DOUBLE], [self._r, self._counts, MPI.DOUBLE])
        self.whole.solve(self._r, self._z, transpose)
        z[:] = self._z[self._mine]

    def describe(self) -> list[str]:
        return [f"{line}, on every rank" for line in self.whole.describe()]

    def destroy(self) -> None:
        self.whole.destroy()
