"""The algebraic downwind order, from the sign of A - Aᵀ."""

from typing import NamedTuple

import numpy as np

from parsolve.core.arrays import Ints, Mask
from parsolve.ordering import _downwind
from parsolve.ordering.couplings import Couplings


class Downwind(NamedTuple):
    order: Ints
    forced: int  # how many nodes went before they were ready, as on closed streamlines


def downwind_order(couplings: Couplings, *, skip: Mask | None = None) -> Ints:
    """Order the nodes that `skip` leaves so that each follows the nodes that flow into it."""
    return trace_flow(couplings, skip=skip).order


def trace_flow(couplings: Couplings, *, skip: Mask | None = None, ready: float = 0.03) -> Downwind:
    """The downwind order. A node is ready when at most the share `ready` of its inflow is unvisited.

    Where none is, the one that lacks least goes next. Where nothing flows, the order is breadth first.
    """
    graph, values, mirror, inflow, ceiling = couplings
    skipped = None if skip is None else skip.view(np.uint8)
    return Downwind(*_downwind.downwind_order(*graph, values, mirror, inflow, skipped, ready, ceiling))


def main_inflows(couplings: Couplings, place: Ints) -> Ints:
    """For each node the earlier one that sends it the most flow, or -1. `place` is each node's turn, or -1."""
    return _downwind.main_inflows(*couplings.graph, couplings.values, couplings.mirror, place)
