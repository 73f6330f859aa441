"""Anisotropy linelets with the constants on groups of nodes deflated, for pressure equations."""

from typing import ClassVar

import numpy as np
from petsc4py import PETSc

from parsolve.core.arrays import Floats
from parsolve.core.baij import global_entries
from parsolve.core.halo import Halo
from parsolve.core.parallel import ownership
from parsolve.core.petsc import local_rows
from parsolve.ordering.agglomerate import graph_parts
from parsolve.pc.base import Preconditioner
from parsolve.pc.blocks import Residual
from parsolve.pc.linelet import LineletSolves
from parsolve.pc.parts.direct import Dense
from parsolve.pc.parts.operator import Operator
from parsolve.pc.parts.option import Option

SMALLEST_GROUP = 20  # unknowns, on average


class Deflation(Operator):
    """Linelets between two corrections by the constants on groups of nodes."""

    OPTIONS: ClassVar = {"deflated_groups": Option(300, low=1, high=5000), **LineletSolves.OPTIONS}
    _residual: Residual | None = None

    def analyse(self, A: PETSc.Mat) -> None:
        self._comm, rows = A.comm.tompi4py(), local_rows(A)
        starts = ownership(self._comm, rows.graph.size)
        edges = np.column_stack(global_entries(rows, starts[self._comm.rank]))
        self._count = int(max(1, min(self.options["deflated_groups"], starts[-1] // SMALLEST_GROUP)))
        self._group = graph_parts(self._comm, starts, edges, self._count)
        halo = Halo(self._comm, starts, rows.ghosts)
        self._entries = [
            self._group[graph.rows()] * self._count + groups[graph.indices]
            for graph, groups in ((rows.graph, self._group), (rows.ghost_graph, halo.fetch(self._group)))
        ]
        halo.destroy()
        self._lines, self._residual = LineletSolves(self.options), Residual(A)
        self._lines.analyse(A)

    def factor(self, A: PETSc.Mat) -> None:
        self._lines.factor(A)
        rows = local_rows(A)
        pairs = zip(self._entries, (rows.values, rows.ghost_values), strict=True)
        coarse = sum(np.bincount(entries, values, self._count**2).astype(float) for entries, values in pairs)
        self._inverse = Dense(self._comm.allreduce(coarse).reshape(self._count, -1))

    def _coarse(self, r: Floats, transpose: bool) -> Floats:
        sums, found = self._comm.allreduce(np.bincount(self._group, r, self._count)), np.empty(self._count)
        self._inverse.solve(sums, found, transpose)
        return found[self._group]

    def solve(self, r: Floats, z: Floats, transpose: bool = False) -> None:
        assert self._residual
        first = self._coarse(r, transpose)
        self._lines.solve(self._residual(r, first, transpose), z, transpose)
        z += first
        z += self._coarse(self._residual(r, z, transpose), transpose)

    def describe(self) -> list[str]:
        return [f"{self._count:,} groups deflated", *self._lines.describe()]

    def destroy(self) -> None:
        if self._residual:
            self._residual.destroy()
        self._residual = None


class Deflated(Preconditioner[Deflation]):
    """Apply Q + (I - Q A) T⁻¹ (I - A Q), where T⁻¹ is the linelet preconditioner and Q = W (Wᵀ A W)⁻¹ Wᵀ.

    W holds the indicators of ``-pc_deflated_groups`` parts of the matrix's graph. With ``-ksp_type cg`` this is
    deflated CG in its balanced form, which is symmetric and regular when the matrix is.
    """

    def __init__(self) -> None:
        super().__init__(Deflation)
