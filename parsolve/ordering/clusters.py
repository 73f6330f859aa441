"""Connected groups of a graph's nodes."""

import numpy as np

from parsolve.core.arrays import Floats, Graph, Ints, as_ints, ranges
from parsolve.ordering import _clusters

BALL = 1500  # nodes that show a graph's dimension: about 20 layers in 2D, and 7 in 3D


def clusters(graph: Graph, size: int, within: Ints | None = None) -> Ints:
    """Each node's cluster. Clusters are compact, have about `size` nodes, and hold one label of `within` each."""
    return _clusters.grow_clusters(*graph, size, within)


def basins(graph: Graph, height: Floats, least: int) -> Ints:
    """A label for the hill that each node lies on, or -1 for one of fewer than `least` nodes that stands alone.

    Heights lie between 0 and 1. A smaller hill on the flank of another counts as part of it.
    """
    depth = ((1 - height) * np.iinfo(np.uint16).max).astype(np.uint16)  # which sorts in linear time
    return _clusters.basins(*graph, as_ints(np.argsort(depth, kind="stable")), least)


def dimension(graph: Graph) -> float:
    """The dimension d of the mesh behind a graph: a ball of twice the radius has 2^d times the nodes."""
    if not graph.size:
        return 0.0
    inside = np.zeros(graph.size, bool)
    front = np.array([np.argmax(np.diff(graph.indptr)[graph.size // 2 :] > 1) + graph.size // 2])
    sizes = [0]
    while len(front) and sizes[-1] < min(BALL, graph.size // 4):
        inside[front] = True
        sizes.append(sizes[-1] + len(front))
        reached = graph.indices[ranges(graph.indptr[front], graph.indptr[front + 1] - graph.indptr[front])]
        front = np.unique(reached[~inside[reached]])
    radii = np.arange(len(sizes)) - 0.5
    return float(np.log2(sizes[-1] / np.interp(radii[-1] / 2, radii, sizes))) if len(sizes) > 2 else 0.0
