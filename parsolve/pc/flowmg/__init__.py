"""FlowMG: algebraic multigrid whose smoother is an incomplete factorisation in downwind order."""

from collections.abc import Mapping
from typing import Any

from petsc4py import PETSc

from parsolve.core.arrays import Floats
from parsolve.core.petsc import local_rows
from parsolve.pc.base import Preconditioner
from parsolve.pc.elements import CONTINUOUS
from parsolve.pc.flowmg.level import DENSE, hierarchy
from parsolve.pc.flowmg.scaling import row_scale
from parsolve.pc.flowmg.solver import Solver
from parsolve.pc.hints import ROW_WEIGHTS, hints_of


class FlowMG(Preconditioner):
    """Apply one V-cycle of smoothed aggregation, smoothed by ILU in the order of the flow.

    It needs only the matrix and has no options. Where the smoother alone is enough it builds no coarse levels,
    and on closed streamlines it adds a coarse space of bands. docs/methods/flowmg.md has the method.
    """

    _solver: Solver | None = None
    _blocks: Preconditioner | None = None  # takes over on a DG system or an incompressible flow

    def _analyse(self, A: PETSc.Mat, options: Mapping[str, Any]) -> None:
        self._coupled = A.getBlockSize() > 1 and ROW_WEIGHTS in hints_of(A).extras
        if self._coupled:
            from parsolve.pc.flowmg_coupled import CoupledFlowMG

            self._blocks = CoupledFlowMG()

    def _factor(self, A: PETSc.Mat, options: Mapping[str, Any]) -> None:
        """On a scalar, the order and the aggregates follow the values, so nothing outlives a change of the matrix."""
        if self._blocks and self._coupled:
            self._blocks._factor(A, options)
            return
        self._release()
        if A.getBlockSize() > 1 and CONTINUOUS in hints_of(A).extras:
            from parsolve.pc.flowmg_blocks import BlockFlowMG

            self._blocks = BlockFlowMG()
            self._blocks._factor(A, options)
            return
        if A.getBlockSize() > 1 and A.getSize()[0] > DENSE:
            from parsolve.pc.flowmg.nodes import Unmixed, unmixing

            if (inverses := unmixing(A)) is not None:
                self._blocks = Unmixed(inverses)
                self._blocks._factor(A, options)
                return
        self._factor_scalar(A)

    def _factor_scalar(self, A: PETSc.Mat) -> None:
        comm, rows = A.comm.tompi4py(), local_rows(A)
        scale: Floats | float = 1.0
        if A.getSize()[0] > DENSE:
            diagonal = A.getDiagonal()
            scale = row_scale(comm, rows, diagonal.array_r, A.getOwnershipRange()[0])
            diagonal.destroy()
        self._solver = hierarchy(comm, rows, scale, finest=True)

    def _solve(self, r: Floats, z: Floats, transpose: bool) -> None:
        if self._blocks:
            self._blocks._solve(r, z, transpose)
            return
        assert self._solver
        (self._solver.solve_transpose if transpose else self._solver.solve)(r, z)

    def _describe(self, comm: Any) -> list[str]:
        if self._blocks:
            return self._blocks._describe(comm)
        assert self._solver
        levels = self._solver.summaries()
        rows = [f"{k:>5} {level.unknowns:>12,} {level.entries:>13,}  {level.method}" for k, level in enumerate(levels)]
        entries = max(levels[0].entries, 1)
        memory = sum(level.nbytes for level in levels) / (12 * entries + 4 * levels[0].unknowns)
        return [
            "level     unknowns       entries",
            *rows,
            f"operator complexity {sum(level.entries for level in levels) / entries:.2f}",
            f"memory {memory:.2f} times the matrix's",
        ]

    def _release(self) -> None:
        if self._solver:
            self._solver.destroy()
        if self._blocks:
            self._blocks._release()
        self._solver = self._blocks = None
