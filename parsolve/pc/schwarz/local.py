"""The corrections of some subdomains that are solved at the same time."""

from itertools import pairwise

import numpy as np
from mpi4py import MPI
from scipy.sparse import bsr_matrix, csr_matrix

from parsolve.core.arrays import Floats, Longs, unknowns_of
from parsolve.core.baij import RemoteRows
from parsolve.core.errors import BreakdownError
from parsolve.core.halo import Halo
from parsolve.core.parallel import agreed
from parsolve.core.petsc import Rows, create_matrix, has_options, split_rows
from parsolve.pc.parts.direct import Sparse
from parsolve.pc.parts.overlap import square_block
from parsolve.pc.schwarz.solvers import InnerKSP


class Stage:
    """The sum of Rᵢᵀ Aᵢ⁻¹ Rᵢ over its subdomains. Construction and every method are collective.

    `members` are this rank's sorted pairs of a subdomain and a node. A stage that `follows` others acts on the
    residual that they leave, and keeps the rows of the matrix that it needs for that.
    """

    def __init__(self, comm: MPI.Comm, starts: Longs, matrix: Rows, members: Longs, prefix: str, follows: bool) -> None:
        self.comm, self.prefix = comm, prefix
        width, (subdomain, nodes) = matrix.values.shape[1], members.T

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
        self._square = bsr_matrix(arrays, (len(self.given),) * 2, blocksize=(width, width)).tocsr()
        names, firsts = np.unique(subdomain, return_index=True)
        bounds = np.append(firsts, len(nodes)) * width
        self._spans = {name: slice(*ends) for name, ends in zip(names, pairwise(bounds), strict=True)}
        self._unknowns = starts[-1] * width
        self.solvers: list[tuple[slice, Sparse | InnerKSP]] = []

    def set_up(self) -> None:
        """One direct solver takes all the rank's subdomains at once, unless options ask for a KSP on each."""
        square, self._square = self._square, None
        with agreed(self.comm):
            if has_options(self.prefix):
                for name, span in self._spans.items():
                    local = create_matrix(MPI.COMM_SELF, _rows(square[span, span]))
                    self.solvers.append((span, ksp := InnerKSP(local, self.prefix, f"subdomain {name}")))
                    ksp.set_up()
            elif self._spans:
                self.solvers.append((slice(None), direct := Sparse(_rows(square))))
                if direct.singular:
                    self._refuse_singular(square)

    def _refuse_singular(self, square: csr_matrix) -> None:
        """A subdomain that is the whole of a singular matrix is no fault: its solver takes consistent systems."""
        for name, span in self._spans.items():
            alone = Sparse(_rows(square[span, span]))
            alone.destroy()
            if alone.singular and span.stop - span.start < self._unknowns:
                raise BreakdownError(f"the matrix of subdomain {name} is singular")

    def add(self, r: Floats, z: Floats, transpose: bool) -> int:
        """Add the corrections to z, and return this rank's number of inner iterations.

        The transposed stages run backwards. Then one that follows others takes its share out of r, in place.
        """
        self.halo.copy(r, self.given)
        if self.columns and not transpose:
            self.columns.copy(z, self.reached)
            self.given -= self.rows @ self.reached
        for span, solver in self.solvers:
            solver.solve(self.given[span], self.found[span], transpose)
        self.halo.add_back(self.found, z)
        if self.columns and transpose:
            self.columns.add_back(-(self.rows.T @ self.found), r)
        return sum(solver.iterations for _, solver in self.solvers if isinstance(solver, InnerKSP))

    def destroy(self) -> None:
        for part in (*(solver for _, solver in self.solvers), self.halo, self.columns):
            if part:
                part.destroy()


def _rows(square: csr_matrix) -> Rows:
    return split_rows(square.indptr, square.indices, square.data, 0, square.shape[0])
