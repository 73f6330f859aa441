"""The corrections of some subdomains that are solved at the same time."""

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc
from scipy.sparse import bsr_matrix

from parsolve.core.arrays import Floats, Longs, offsets
from parsolve.core.baij import fetch_rows
from parsolve.core.halo import Halo
from parsolve.core.parallel import agreed
from parsolve.core.petsc import Rows
from parsolve.pc.schwarz.solvers import Solver


class Stage:
    """The sum of Rᵢᵀ Aᵢ⁻¹ Rᵢ over its subdomains. Construction and every method are collective.

    `members` are this rank's sorted pairs of a subdomain and a node. A stage that `follows` others acts on the
    residual that they leave, and keeps the rows of the matrix that it needs for that.
    """

    def __init__(self, comm: MPI.Comm, starts: Longs, matrix: Rows, members: Longs, prefix: str, follows: bool) -> None:
        self.comm, width, (subdomain, nodes) = comm, matrix.values.shape[1], members.T

        def halo(wanted: Longs) -> Halo:
            return Halo(comm, starts * width, (wanted[:, None] * width + np.arange(width)).ravel())

        rows, self.halo = fetch_rows(comm, starts, matrix, nodes), halo(nodes)
        self.given, self.found = np.zeros((2, len(nodes) * width))
        blocks = rows.values.swapaxes(1, 2)
        self.columns: Halo | None = None
        if follows:
            reached, columns = np.unique(rows.columns, return_inverse=True)
            self.columns, self.reached = halo(reached), np.empty(len(reached) * width)
            shape = (len(self.given), len(self.reached))
            self.rows = bsr_matrix((blocks, columns, rows.indptr), shape, blocksize=(width, width)).tocsr()

        keys, wanted = subdomain * starts[-1] + nodes, subdomain[rows.rows()] * starts[-1] + rows.columns
        columns = np.searchsorted(keys, wanted).clip(max=len(keys) - 1)
        inside = keys[columns] == wanted
        arrays = blocks[inside], columns[inside], offsets(inside)[rows.indptr]
        square = bsr_matrix(arrays, (len(self.given),) * 2, blocksize=(width, width)).tocsr()
        square.sort_indices()
        names, firsts = np.unique(subdomain, return_index=True)
        bounds, self.solvers = (np.append(firsts, len(nodes)) * width).tolist(), []
        for name, first, end in zip(names.tolist(), bounds, bounds[1:], strict=False):
            indptr = square.indptr[first : end + 1].astype(PETSc.IntType)
            span = slice(indptr[0], indptr[-1])
            csr = indptr - indptr[0], (square.indices[span] - first).astype(PETSc.IntType), square.data[span]
            local = PETSc.Mat().createAIJWithArrays(end - first, csr, bsize=width, comm=PETSc.COMM_SELF)
            self.solvers.append(
                Solver(local, prefix, f"subdomain {name}", self.given[first:end], self.found[first:end])
            )

    def set_up(self) -> None:
        with agreed(self.comm):
            for solver in self.solvers:
                solver.set_up()

    def add(self, r: Floats, z: Floats, transpose: bool) -> int:
        """Add the corrections to z, and return this rank's number of inner iterations.

        The transposed stages run backwards. Then one that follows others takes its share out of r, in place.
        """
        self.halo.copy(r, self.given)
        if self.columns and not transpose:
            self.columns.copy(z, self.reached)
            self.given -= self.rows @ self.reached
        count = sum(solver.solve(transpose) for solver in self.solvers)
        self.halo.add_back(self.found, z)
        if self.columns and transpose:
            self.columns.add_back(-(self.rows.T @ self.found), r)
        return count

    def destroy(self) -> None:
        for part in (*self.solvers, self.halo, self.columns):
            if part:
                part.destroy()
