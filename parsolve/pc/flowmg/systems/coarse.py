"""A coarse space whose weights serve all of a node's unknowns."""

from typing import NamedTuple

import numpy as np
from mpi4py import MPI
from scipy.sparse import csr_matrix

from parsolve.core.arrays import Floats, Graph, Longs, offsets, unknowns_of
from parsolve.core.halo import Halo
from parsolve.core.parallel import ownership
from parsolve.core.petsc import Rows
from parsolve.pc.flowmg.aggregation import Aggregation
from parsolve.pc.flowmg.coarse import FIRST, WEIGHT_BITS
from parsolve.pc.flowmg.domain import Domain
from parsolve.pc.flowmg.systems.matrix import LevelMatrix, sorted_rows, square_rows
from parsolve.pc.parts.operator import Inverse

FULL_WEIGHT = 2**WEIGHT_BITS - 1


class Parents(NamedTuple):
    """The prolongator's rows of a rank's own nodes."""

    table: Longs  # [node, parent]: its global number, above a weight in WEIGHT_BITS bits, which is 0 if there is none
    owned: int  # coarse nodes


def aggregated(comm: MPI.Comm, scalar: Rows) -> Parents:
    """The prolongator that FlowMG would choose for a scalar matrix. Collective."""
    largest = comm.allreduce(float(abs(scalar.values).max(initial=0)), MPI.MAX)
    domain = Domain(comm, scalar, 1 / (largest or 1.0), finest=False)
    found = Aggregation(domain)
    found.destroy()
    domain.destroy()
    table = found.P[domain.own]
    numbers = np.concatenate([np.zeros(FIRST, np.int64), found.first + np.arange(found.owned), found.ghosts])
    local = table >> WEIGHT_BITS
    return Parents(np.where(local < FIRST, 0, numbers[local] << WEIGHT_BITS | table & FULL_WEIGHT), found.owned)


class NodalSpace:
    """Corrects by P C Pᵀ S, where S scales the rows and C is the `solver` of the Galerkin matrix.

    Local coarse nodes are the rank's own, and then other ranks'. Every method is collective.
    """

    solver: Inverse

    def __init__(self, matrix: LevelMatrix, parents: Parents) -> None:
        comm, width = matrix.patch.comm, matrix.patch.width
        starts = ownership(comm, parents.owned)
        self.matrix, self.owned = matrix, parents.owned
        self.first, self.total = int(starts[comm.rank]), int(starts[-1])
        table = matrix.with_ghosts(parents.table)
        used = np.flatnonzero(table & FULL_WEIGHT)
        entries = table.ravel()[used]
        columns = (entries >> WEIGHT_BITS) - self.first
        foreign = np.flatnonzero((columns < 0) | (columns >= self.owned))
        ghosts, ghost = np.unique(columns[foreign], return_inverse=True)
        columns[foreign] = self.owned + ghost
        self.ghosts = ghosts + self.first
        self.halo = Halo(comm, starts * width, unknowns_of(self.ghosts, width)) if comm.size > 1 else None
        indptr = offsets(np.bincount(used // table.shape[1], minlength=len(table)))
        shape = len(table), self.owned + len(ghosts)
        self.P = csr_matrix((entries.astype(np.uint8), columns, indptr), shape)
        self.R = (self.P[: len(parents.table)] if self.halo else self.P).T.tocsr()
        self.given, self.found = np.zeros((2, shape[1] * width))

    def galerkin(self) -> Rows:
        """The rank's rows of the coarse matrix."""
        R = self.P[: self.matrix.graph.size, : self.owned].T.tocsr() if self.halo else self.R
        indptr, columns, blocks = self.matrix.blocks.galerkin(R, self.P)
        if not self.halo:
            return square_rows(Graph(indptr, columns), blocks)
        numbers = np.concatenate([self.first + np.arange(self.owned), self.ghosts])
        return sorted_rows(indptr, numbers[columns], blocks, self.first)

    def solve(self, r: Floats, z: Floats, transpose: bool = False) -> None:
        given, found, owned = self.given, self.found, self.owned * self.matrix.patch.width
        blocks, scales = self.matrix.blocks, self.matrix.scales
        blocks.weigh(self.R, r if transpose else np.multiply(r, scales, out=z), given)
        if self.halo:
            self.halo.add_back(given[owned:], given[:owned])
        self.solver.solve(given[:owned], found[:owned], transpose)
        if self.halo:
            self.halo.copy(found[:owned], found[owned:])
        blocks.weigh(self.P, found, z)
        if transpose:
            z *= scales

    @property
    def nbytes(self) -> int:
        """On this rank, without the solver."""
        return 10 * self.P.nnz + self.P.indptr.nbytes + 2 * self.given.nbytes

    def destroy(self) -> None:
        if self.halo:
            self.halo.destroy()
