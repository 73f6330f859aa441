"""Tridiagonal solves across stretched cells."""

from typing import ClassVar

import numpy as np
from petsc4py import PETSc

from parsolve.core.arrays import Floats, Mask, as_ints
from parsolve.core.halo import Halo
from parsolve.core.parallel import ownership
from parsolve.ordering.anisotropy import DEFAULT_ASPECT, algebraic_linelets, anisotropy_linelets
from parsolve.ordering.chains import Chains
from parsolve.pc._tridiagonal import Tridiagonal
from parsolve.pc.base import Preconditioner
from parsolve.pc.blocks import Blocks
from parsolve.pc.hints import Hints, hints_of
from parsolve.pc.parts.operator import Operator
from parsolve.pc.parts.option import Option


class LineletSolves(Operator):
    """The linelet preconditioner. Off the linelets it is Jacobi, or zero if it is `restricted`."""

    OPTIONS: ClassVar = {"linelet_aspect": Option(DEFAULT_ASPECT, low=1, high=1e100)}
    solver: Tridiagonal | None = None

    def analyse(self, A: PETSc.Mat, hints: Hints | None = None, *, restricted: bool = False) -> None:
        hints = hints or hints_of(A)
        self.aspect, self.restricted, self.comm = self.options["linelet_aspect"], restricted, A.comm.tompi4py()
        self.geometric = hints.coordinates is not None
        if hints.coordinates is not None:
            self.chains = _from_coordinates(Blocks(A), hints.coordinates, self.aspect)

    def factor(self, A: PETSc.Mat, blocks: Blocks | None = None) -> None:
        blocks = blocks or Blocks(A)
        self.size = blocks.graph.size
        if not self.geometric:
            self.chains = algebraic_linelets(blocks.couplings, aspect=self.aspect)
        order, starts = self.chains
        if not self.restricted and len(order) < self.size:
            order = np.concatenate([order, as_ints(np.flatnonzero(~self.covered()))])
        with blocks.factoring():
            self.solver = Tridiagonal(blocks.graph, blocks.by_columns, order, starts)

    def covered(self) -> Mask:
        covered = np.zeros(self.size, bool)
        covered[self.chains.order] = True
        return covered

    def solve(self, r: Floats, z: Floats, transpose: bool = False) -> None:
        assert self.solver
        if self.restricted:
            z.fill(0)
        (self.solver.solve_transpose if transpose else self.solver.solve)(r, z)

    def describe(self) -> list[str]:
        counts = np.array([self.chains.number, len(self.chains.order), self.size])
        number, covered, nodes = self.comm.allreduce(counts)
        source = "coordinates" if self.geometric else "matrix"
        return [f"{number:,} anisotropy linelets, from the {source}, cover {covered / max(nodes, 1):.1%} of the nodes"]

    def destroy(self) -> None:
        self.solver = None


def _from_coordinates(blocks: Blocks, points: Floats, aspect: float) -> Chains:
    comm, ghost_graph = blocks.comm, None
    if comm.size > 1:
        ghost_graph, ghosts = blocks.ghost_graph()
        halo = Halo(comm, ownership(comm, len(points)), ghosts)
        width = max(comm.allgather(points.shape[1]))  # a rank with no nodes may not know it
        points = halo.extend(points.reshape(len(points), width))
        halo.destroy()
    return anisotropy_linelets(blocks.graph, points, aspect=aspect, ghost_graph=ghost_graph)


class Linelet(Preconditioner[LineletSolves]):
    """Apply T⁻¹, where T keeps the diagonal and the couplings along each anisotropy linelet.

    ``-pc_linelet_aspect`` sets how stretched a cell must be. The linelets come from the attached coordinates,
    or else from the matrix. With no linelets this is Jacobi. T is symmetric when the matrix is.
    """

    def __init__(self) -> None:
        super().__init__(LineletSolves)
