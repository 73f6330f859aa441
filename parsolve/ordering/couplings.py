"""A matrix seen as a flow network: j is downwind of i where a_ij - a_ji is positive."""

from typing import NamedTuple

import numpy as np

from parsolve.core.arrays import Floats, Graph
from parsolve.ordering import _downwind


class Couplings(NamedTuple):
    """Each entry a_ij beside its mirror image a_ji, in single precision, on a symmetric pattern."""

    graph: Graph
    values: Floats
    mirror: Floats
    inflow: Floats  # for each node, the sum of what flows into it
    ceiling: float = np.inf  # larger entries count as this


def couplings(graph: Graph, values: Floats, *, ceiling: float = np.inf) -> Couplings:
    """Missing mirror images are added as zeros. Values in double precision are scaled to fit single.

    With a `ceiling` of 0 only negative entries carry flow. That suits schemes of higher order, whose positive entries
    lie upwind as well as downwind.
    """
    if values.dtype != np.float32:
        scale = 1 / (abs(values[:: len(values) // 1000 + 1]).max(initial=0) or 1.0)
        with np.errstate(over="ignore"):
            values = np.multiply(values, scale, out=np.empty(len(values), np.float32), casting="same_kind")
    mirrored = _downwind.mirror_images(*graph, values, ceiling)
    if mirrored is None:
        indptr, indices, values = _downwind.pad_to_symmetry(*graph, values)
        graph, mirrored = Graph(indptr, indices), _downwind.mirror_images(indptr, indices, values, ceiling)
    assert mirrored is not None
    return Couplings(graph, values, *mirrored, ceiling)
