"""Assigning nodes to ranks, so that no anisotropy linelet is cut."""

import numpy as np

from parsolve.core.arrays import Floats, Graph, Ints
from parsolve.ordering.anisotropy import anisotropy_linelets
from parsolve.ordering.partition import equal_runs, metis_parts

STRIP_AXES = {"vertical": 0, "horizontal": 1}


def partition(graph: Graph, points: Floats, parts: int, *, method: str = "metis") -> Ints:
    """The part of each node. Strips have equal node counts and cut whatever crosses them, as in the thesis."""
    if method in STRIP_AXES:
        return equal_runs(np.argsort(points[:, STRIP_AXES[method]], kind="stable"), np.ones(graph.size), parts)
    return metis_parts(graph, parts, leaders=anisotropy_linelets(graph, points).leaders(graph.size))
