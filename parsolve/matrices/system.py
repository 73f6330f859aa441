"""Spreading a system that rank 0 holds over the ranks."""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc
from scipy.sparse import csr_matrix, identity

from parsolve.core.arrays import Floats, Graph, Ints, as_ints, inverse_permutation, offsets
from parsolve.core.parallel import channel, gather
from parsolve.core.petsc import Rows, create_matrix, split_rows
from parsolve.ordering.anisotropy import algebraic_linelets
from parsolve.ordering.couplings import couplings
from parsolve.ordering.partition import metis_parts

LINE_ASPECT = 3.0  # the partition keeps lines of cells at least this stretched whole


class DistributedSystem:
    """METIS parts of the rows, each in the given order. `whole` is None except on rank 0. All is collective.

    Where `whole` has no right-hand side, that is the matrix times ones.
    """

    def __init__(self, comm: MPI.Comm, whole: tuple[csr_matrix, Floats | None] | None) -> None:
        self.comm = comm
        self.solved_by_ones: bool = comm.bcast(whole is not None and whole[1] is None)
        line = channel(comm)
        if whole is None:
            rows, load = line.recv(source=0)
        else:
            A = _with_diagonal(whole[0])
            part = _partition(A, comm.size) if comm.size > 1 else np.zeros(A.shape[0], np.int32)
            self.order = as_ints(np.argsort(part, kind="stable"))
            b = A @ np.ones(A.shape[0]) if whole[1] is None else whole[1]
            shares = _shares(A, b, self.order, offsets(np.bincount(part, minlength=comm.size)))
            rows, load = next(shares)
            for rank, share in enumerate(shares, start=1):
                line.send(share, dest=rank)
        self.matrix = create_matrix(comm, rows)
        self.rhs = self.matrix.createVecLeft()
        self.rhs.array[:] = load

    def in_given_order(self, x: PETSc.Vec) -> Floats | None:
        """The whole vector on rank 0."""
        parts = gather(self.comm, x.array_r)
        return None if parts is None else np.concatenate(parts)[inverse_permutation(self.order)]

    def destroy(self) -> None:
        self.rhs.destroy()
        self.matrix.destroy()


def _with_diagonal(A: csr_matrix) -> csr_matrix:
    """With every diagonal entry stored, zero or not, which PETSc's factorisations need."""
    if A.diagonal().all():
        return A.sorted_indices()
    entries, eye = A.tocoo(), identity(A.shape[0], format="coo")
    places = np.concatenate([entries.row, eye.row]), np.concatenate([entries.col, eye.col])
    return csr_matrix((np.concatenate([entries.data, 0 * eye.data]), places), A.shape).sorted_indices()


def _partition(A: csr_matrix, parts: int) -> Ints:
    """Lines are found with a unit diagonal, so that the partition does not depend on how the rows are scaled."""
    graph, diagonal = Graph(as_ints(A.indptr), as_ints(A.indices)), A.diagonal()
    network = couplings(graph, A.data / np.repeat(np.where(diagonal != 0, diagonal, 1), np.diff(A.indptr)))
    lines = algebraic_linelets(network._replace(mirror=network.values), aspect=LINE_ASPECT)
    too_long = np.diff(lines.starts).max(initial=0) > graph.size / (4 * parts)
    leaders = np.arange(graph.size, dtype=np.int32) if too_long else lines.leaders(graph.size)
    return metis_parts(network.graph, parts, leaders=leaders)


def _shares(A: csr_matrix, b: Floats, order: Ints, starts: Ints) -> Iterator[tuple[Rows, Floats]]:
    place = inverse_permutation(order)
    for first, last in pairwise(starts):
        mine = A[order[first:last]]
        mine = csr_matrix((mine.data, place[mine.indices], mine.indptr), mine.shape).sorted_indices()
        yield split_rows(mine.indptr, mine.indices, mine.data, first, last), b[order[first:last]]
