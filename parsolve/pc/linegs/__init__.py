"""Point and line Gauss-Seidel on a rectangular grid."""

from parsolve.pc.base import Preconditioner
from parsolve.pc.linegs.sweeps import GridSweeps


class LineGS(Preconditioner[GridSweeps]):
    """Gauss-Seidel sweeps from zero, each on the residual that the last one left.

    ``-pc_linegs_directions`` lists the sweeps, as in ``up,right,down,left``, or names a scheme that reads them
    from the wind. ``-pc_linegs_type`` relaxes a ``line`` at a time, or a ``point``. ``-pc_linegs_order red_black``
    takes every second line first. The grid is a case's box, or is found from the attached coordinates.
    """

    def __init__(self) -> None:
        super().__init__(GridSweeps)
