"""Streamline linelets: chains of neighbours that follow the wind (Córdoba, algorithm 4.1)."""

import numpy as np

from parsolve.core.arrays import Floats, Graph, Mask
from parsolve.ordering import _chains
from parsolve.ordering._traverse import stable_order
from parsolve.ordering.chains import Chains

INFLOW, INTERIOR, OUTFLOW = 0, 1, 2


def streamline_linelets(
    graph: Graph,
    coordinates: Floats,
    velocity: Floats,
    *,
    sides: Mask | None = None,
    skip: Mask | None = None,
    min_cosine: float = 0.4,
    upstream: bool = True,
) -> Chains:
    """Put every node that `skip` leaves into a chain, numbered from its upstream end.

    `sides` holds INFLOW, INTERIOR or OUTFLOW for each node. Seeds are taken in that order, slowest first.
    A chain grows downstream and then, if asked, upstream: to the free neighbour best aligned with the wind,
    while the cosine of the angle exceeds `min_cosine`.
    """
    side = np.full(graph.size, INTERIOR, np.uint8) if sides is None else sides.astype(np.uint8)
    taken = np.zeros(graph.size, np.uint8) if skip is None else skip.astype(np.uint8)
    seeds = stable_order(_chains.seed_keys(velocity, side))
    return Chains(*_chains.follow_wind(*graph, coordinates, velocity, side, seeds, taken, min_cosine, 1 + upstream))
