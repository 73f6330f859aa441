"""Plain traversals of a graph."""

import numpy as np

from parsolve.core.arrays import Graph, Ints
from parsolve.ordering import _traverse


def breadth_first(graph: Graph) -> tuple[Ints, Ints]:
    """An order that keeps neighbours close, and the connected piece of each node. The graph is symmetric."""
    return _traverse.breadth_first(*graph)


def wavefronts(graph: Graph, *, backward: bool) -> Ints:
    """The given order or its reverse, in fronts whose nodes do not depend on each other. A sweep need not wait then."""
    return _traverse.wavefronts(*graph, backward)


def interleaved(graph: Graph, *, stretches: int) -> Ints:
    """The given order, cut into stretches that advance side by side, for the same reason."""
    whole = graph.size - graph.size % stretches
    order = np.arange(graph.size, dtype=np.int32)
    order[:whole] = order[:whole].reshape(stretches, -1).T.ravel()
    return order
