"""Plain traversals of a graph."""

from parsolve.core.arrays import Graph, Ints
from parsolve.ordering import _traverse


def breadth_first(graph: Graph) -> tuple[Ints, Ints]:
    """An order that keeps neighbours close, and the connected piece of each node. The graph is symmetric."""
    return _traverse.breadth_first(*graph)
