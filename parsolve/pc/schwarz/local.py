"""The corrections of some subdomains that are solved at the same time."""

from itertools import pairwise

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc
from scipy.sparse import bsr_matrix

from parsolve.core.arrays import Floats, Longs, unknowns_of
from parsolve.core.baij import RemoteRows
from parsolve.core.halo import Halo
from parsolve.core.parallel import agreed
from parsolve.core.petsc import Rows
from parsolve.pc.parts.overlap import square_block
from parsolve.pc.schwarz.solvers import InnerKSP


class Stage:
    """The sum of Rᵢᵀ Aᵢ⁻¹ Rᵢ over its subdomains. Construction and every method are collective.

    `members` are this rank's sorted pairs of a subdomain and a node. A stage that `follows` others acts on the
    residual that they leave, and keeps the rows of the matrix that it needs for that.
    """

    def __init__(self, comm: MPI.Comm, starts: Longs, matrix: Rows, members: Longs, prefix: str, follows: bool) -> None:
        self.comm, width, (subdomain, nodes) = comm, matrix.values.shape[1], members.T

        def halo(wanted: Longs) -> Halo:
            return Halo(comm, starts * width, unknowns_of(wanted, width))

        rows, self.halo = RemoteRows(comm, starts, matrix, nodes), halo(nodes)
        self.given, self.found = np.zeros((2, len(nodes) * width))
        blocks = rows.values(matrix).swapaxes(1, 2)
        self.columns: Halo | None = None
        if follows:
            reached, columns = np.unique(rows.columns, return_inverse=True)
            self.columns, self.reached = halo(reached), np.empty(len(reached) * width)
            shape = (len(self.given), len(self.reached))
            self.rows = bsr_matrix((blocks, columns, rows.indptr), shape, blocksize=(width, width)).tocsr()

        graph, source = square_block(rows, subdomain * starts[-1] + nodes)
        arrays = blocks[source], graph.indices, graph.indptr
        square = bsr_matrix(arrays, (len(self.given),) * 2, blocksize=(width, width)).tocsr()
        names, firsts = np.unique(subdomain, return_index=True)
        bounds, self.solvers = (np.append(firsts, len(nodes)) * width).tolist(), []
        for name, first, end in zip(names.tolist(), bounds, bounds[1:], strict=False):
            indptr = square.indptr[first : end + 1].astype(PETSc.IntType)
            span = slice(indptr[0], indptr[-1])
            csr = indptr - indptr[0], (square.indices[span] - first).astype(PETSc.IntType), square.data[span]
            local = PETSc.Mat().createAIJWithArrays(end - first, csr, bsize=width, comm=PETSc.COMM_SELF)
            self.solvers.append(InnerKSP(local, prefix, f"subdomain {name}"))
        self.spans = [slice(first, end) for first, end in pairwise(bounds)]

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
        for solver, span in zip(self.solvers, self.spans, strict=True):
            solver.solve(self.given[span], self.found[span], transpose)
        self.halo.add_back(self.found, z)
        if self.columns and transpose:
            self.columns.add_back(-(self.rows.T @ self.found), r)
        return sum(solver.iterations for solver in self.solvers)

    def destroy(self) -> None:
        for part in (*self.solvers, self.halo, self.columns):
            if part:
                part.destroy()
