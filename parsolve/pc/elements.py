"""What a discontinuous Galerkin discretisation tells the preconditioners, as extras of its hints."""

from dataclasses import dataclass
from typing import Any

from petsc4py import PETSc

from parsolve.core.arrays import Floats, Ints, Longs, Mask

ELEMENTS = "dg_elements"
CONTINUOUS = "dg_continuous"


@dataclass(frozen=True)
class Elements:
    """The rank's cells, one for each block row. The basis is nodal."""

    degree: int
    tensor: bool  # whether every cell holds the polynomials of that degree in each axis
    nodes: Floats  # [cell, unknown, axis]
    used: Mask  # [cell, unknown]; the others pad the block, and their rows hold a diagonal entry alone


@dataclass(frozen=True)
class Continuous:
    """The same problem on continuous linear elements, stabilised. Whoever asks for it destroys `system`."""

    system: Any
    matrix: PETSc.Mat
    fixed: Ints  # the owned nodes that have a value
    ghosts: Longs  # the global numbers of the local nodes that follow the owned ones
    trial: Any  # SciPy's sparse [unknown, local node]: each node's basis function as a DG field
    test: Any  # the same for its streamline-weighted test function
    degree: int  # of the DG space
    peclet: float  # the largest of any cell
