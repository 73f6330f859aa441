"""FlowMG on a scalar matrix."""

from petsc4py import PETSc

from parsolve.core.arrays import Floats
from parsolve.core.petsc import local_rows
from parsolve.pc.flowmg.level import DENSE, hierarchy
from parsolve.pc.flowmg.scaling import row_scale
from parsolve.pc.flowmg.solver import Solver
from parsolve.pc.parts.operator import Operator


class Scalar(Operator):
    """The order and the aggregates follow the values, so nothing outlives a change of the matrix."""

    solver: Solver | None = None
    depth = 0  # the number of levels

    def factor(self, A: PETSc.Mat) -> None:
        self.destroy()
        comm, rows = A.comm.tompi4py(), local_rows(A)
        scale: Floats | float = 1.0
        if A.getSize()[0] > DENSE:
            diagonal = A.getDiagonal()
            scale = row_scale(comm, rows, diagonal.array_r, A.getOwnershipRange()[0])
            diagonal.destroy()
        self.solver = hierarchy(comm, rows, scale, finest=True)
        self.depth = len(self.solver.summaries())

    def solve(self, r: Floats, z: Floats, transpose: bool = False) -> None:
        assert self.solver
        (self.solver.solve_transpose if transpose else self.solver.solve)(r, z)

    def describe(self) -> list[str]:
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
        self.solver = None
