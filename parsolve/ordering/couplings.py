"""A matrix seen as a flow network: its entries beside their skew parts, on a symmetric pattern."""

from typing import NamedTuple

import numpy as np

from parsolve.core.arrays import Floats, Graph
from parsolve.ordering import _downwind


class Couplings(NamedTuple):
    """Single-precision entries a_ij, and ``flow = a_ij - a_ji``, which is positive where j is downwind of i."""

    graph: Graph
    values: Floats
    flow: Floats


def couplings(graph: Graph, values: Floats) -> Couplings:
    """Mirror each entry. Missing mirror images are added as zeros."""
    scale = 1 / (max(values.max(initial=0), -values.min(initial=0)) or 1.0)
    entries = np.multiply(values, scale, dtype=np.float64).astype(np.float32)
    flow = _downwind.skew_part(*graph, entries)
    if flow is None:
        indptr, indices, entries = _downwind.pad_to_symmetry(*graph, entries)
        graph, flow = Graph(indptr, indices), _downwind.skew_part(indptr, indices, entries)
    assert flow is not None
    return Couplings(graph, entries, flow)
