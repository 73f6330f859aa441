"""The algebraic downwind order, from the sign of A - Aᵀ."""

import numpy as np

from parsolve.core.arrays import Ints, Mask
from parsolve.ordering import _downwind
from parsolve.ordering.couplings import Couplings


def downwind_order(couplings: Couplings, *, skip: Mask | None = None) -> Ints:
    """Order the nodes that `skip` leaves so that each follows the nodes that flow into it.

    Where no node is ready, as on closed streamlines, the one with the least share of its inflow
    still unvisited goes next.
    """
    graph = couplings.graph
    skipped = np.zeros(graph.size, np.uint8) if skip is None else skip.astype(np.uint8)
    return _downwind.downwind_order(*graph, couplings.flow, skipped)


def main_inflows(couplings: Couplings, place: Ints) -> Ints:
    """For each node the earlier one that sends it the most flow, or -1. `place` is each node's turn, or -1."""
    return _downwind.main_inflows(*couplings.graph, couplings.flow, place)
