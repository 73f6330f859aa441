"""Point and line Gauss-Seidel on a rectangular grid."""

from collections.abc import Mapping
from typing import Any

from petsc4py import PETSc

from parsolve.core.arrays import Floats
from parsolve.pc.base import Preconditioner
from parsolve.pc.hints import hints_of
from parsolve.pc.linegs.sweeps import OPTIONS, GridSweeps, grid_of


class LineGS(Preconditioner):
    """Gauss-Seidel sweeps from zero, each on the residual that the last one left.

    ``-pc_linegs_directions`` lists the sweeps, as in ``up,right,down,left``, or names a scheme that reads them
    from the wind. ``-pc_linegs_type`` relaxes a ``line`` at a time, or a ``point``. ``-pc_linegs_order red_black``
    takes every second line first. The grid is a case's box, or is found from the attached coordinates.
    """

    _OPTIONS = OPTIONS
    _sweeps: GridSweeps | None = None

    def _analyse(self, A: PETSc.Mat, options: Mapping[str, Any]) -> None:
        hints = hints_of(A)
        self._grid, self._velocity = grid_of(A, hints), hints.velocity

    def _factor(self, A: PETSc.Mat, options: Mapping[str, Any]) -> None:
        self._release()
        self._sweeps = GridSweeps(A, self._grid, self._velocity, options)

    def _solve(self, r: Floats, z: Floats, transpose: bool) -> None:
        assert self._sweeps
        self._sweeps.solve(r, z, transpose)

    def _describe(self, comm: Any) -> list[str]:
        assert self._sweeps
        return [self._sweeps.describe(comm)]

    def _release(self) -> None:
        if self._sweeps:
            self._sweeps.destroy()
        self._sweeps = None
