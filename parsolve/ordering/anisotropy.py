"""Anisotropy linelets: chains along the short edges of stretched cells (Soto, Löhner and Camelli)."""

import numpy as np

from parsolve.core.arrays import Floats, Graph
from parsolve.ordering import _chains
from parsolve.ordering._traverse import stable_order
from parsolve.ordering.chains import Chains
from parsolve.ordering.couplings import Couplings

DEFAULT_ASPECT = 10.0


def anisotropy_linelets(
    graph: Graph, coordinates: Floats, *, aspect: float = DEFAULT_ASPECT, ghost_graph: Graph | None = None
) -> Chains:
    """Chains of two or more nodes, along edges `aspect` times shorter than the longest at their node.

    `ghost_graph` adds the edges to other ranks' nodes, whose coordinates follow the graph's own. They count
    towards the longest edge, and no chain takes them.
    """
    own = coordinates[: graph.size]
    shortest, longest = _chains.squared_edge_range(*graph, own, own)
    if ghost_graph is not None and len(ghost_graph.indices):
        np.maximum(longest, _chains.squared_edge_range(*ghost_graph, own, coordinates[graph.size :])[1], out=longest)
    limit = longest / aspect**2
    seeds = np.flatnonzero(shortest < limit).astype(np.int32)
    flatness = (shortest[seeds] / longest[seeds]).astype(np.float32)
    seeds = seeds[stable_order(flatness.view(np.uint32))]
    return Chains(*_chains.follow_short_edges(*graph, own, limit, seeds))


def algebraic_linelets(couplings: Couplings, *, aspect: float = DEFAULT_ASPECT) -> Chains:
    """Chains from the matrix alone, through the two strongest couplings of its symmetric part.

    A row takes part when those two outweigh the signed sum of the others by `aspect` squared. The signed sum
    matters: on stretched bilinear cells the other entries stay large, but they cancel.
    """
    partners = _chains.strongest_pairs(*couplings.graph, couplings.values, couplings.mirror, aspect**2)
    return Chains(*_chains.join_partners(partners))
