"""FlowMG: algebraic multigrid whose smoother is an incomplete factorisation in downwind order."""

from petsc4py import PETSc

from parsolve.core.arrays import Floats
from parsolve.core.petsc import local_rows
from parsolve.pc.base import Preconditioner
from parsolve.pc.flowmg.level import DENSE, hierarchy
from parsolve.pc.flowmg.scaling import row_scale
from parsolve.pc.flowmg.solver import Solver
from parsolve.pc.hints import Continuous, RowWeights, hints_of
from parsolve.pc.parts.operator import Operator


class FlowMGOperator(Operator):
    """Chooses the form of FlowMG that suits the matrix."""

    solver: Solver | None = None
    _blocks: Operator | None = None  # takes over on a DG system or an incompressible flow

    def analyse(self, A: PETSc.Mat) -> None:
        self._coupled = A.getBlockSize() > 1 and hints_of(A).has(RowWeights)
        if self._coupled:
            from parsolve.pc.flowmg_coupled import CoupledFlowMG

            self._blocks = CoupledFlowMG()

    def factor(self, A: PETSc.Mat) -> None:
        """On a scalar, the order and the aggregates follow the values, so nothing outlives a change of the matrix."""
        if self._blocks and self._coupled:
            self._blocks.factor(A)
            return
        self.destroy()
        if A.getBlockSize() > 1 and hints_of(A).has(Continuous):
            from parsolve.pc.flowmg_blocks import BlockFlowMG

            self._blocks = BlockFlowMG()
            self._blocks.factor(A)
            return
        if A.getBlockSize() > 1 and A.getSize()[0] > DENSE:
            from parsolve.pc.flowmg.nodes import Unmixed, unmixing

            if (inverses := unmixing(A)) is not None:
                self._blocks = Unmixed(inverses)
                self._blocks.factor(A)
                return
        self.factor_scalar(A)

    def factor_scalar(self, A: PETSc.Mat) -> None:
        comm, rows = A.comm.tompi4py(), local_rows(A)
        scale: Floats | float = 1.0
        if A.getSize()[0] > DENSE:
            diagonal = A.getDiagonal()
            scale = row_scale(comm, rows, diagonal.array_r, A.getOwnershipRange()[0])
            diagonal.destroy()
        self.solver = hierarchy(comm, rows, scale, finest=True)

    def solve(self, r: Floats, z: Floats, transpose: bool = False) -> None:
        if self._blocks:
            self._blocks.solve(r, z, transpose)
            return
        assert self.solver
        (self.solver.solve_transpose if transpose else self.solver.solve)(r, z)

    def describe(self) -> list[str]:
        if self._blocks:
            return self._blocks.describe()
        assert self.solver
        levels = self.solver.summaries()
        rows = [f"{k:>5} {level.unknowns:>12,} {level.entries:>13,}  {level.method}" for k, level in enumerate(levels)]
        entries = max(levels[0].entries, 1)
        memory = sum(level.nbytes for level in levels) / (12 * entries + 4 * levels[0].unknowns)
        return [
            "level     unknowns       entries",
            *rows,
            f"operator complexity {sum(level.entries for level in levels) / entries:.2f}",
            f"memory {memory:.2f} times the matrix's",
        ]

    def destroy(self) -> None:
        if self.solver:
            self.solver.destroy()
        if self._blocks:
            self._blocks.destroy()
        self.solver = self._blocks = None


class FlowMG(Preconditioner[FlowMGOperator]):
    """Apply one V-cycle of smoothed aggregation, smoothed by ILU in the order of the flow.

    It needs only the matrix and has no options. Where the smoother alone is enough it builds no coarse levels,
    and on closed streamlines it adds a coarse space of bands. docs/methods/flowmg.md has the method.
    """

    def __init__(self) -> None:
        super().__init__(FlowMGOperator)
