"""Cutting a graph into parts of equal weight."""

import numpy as np

from parsolve.core.arrays import Floats, Graph, Ints, as_ints
from parsolve.ordering import _traverse

# METIS fails, noisily, on graphs with hardly more vertices than parts.
MIN_VERTICES_PER_PART = 8


def metis_parts(graph: Graph, parts: int, *, leaders: Ints) -> Ints:
    """The part of each node of a symmetric graph. Nodes with the same leader stay together."""
    vertex = as_ints(np.cumsum(leaders == np.arange(graph.size)) - 1)[leaders]
    weights = np.bincount(vertex)
    indptr, indices, edge_weights = _traverse.contract(*graph, vertex, as_ints(np.argsort(vertex, kind="stable")))
    if len(weights) < MIN_VERTICES_PER_PART * parts or not len(indices):
        return equal_runs(_traverse.breadth_first(indptr, indices)[0], weights, parts)[vertex]

    import pymetis

    index = pymetis.zero_copy_dtype()
    result = pymetis.part_graph(
        parts,
        pymetis.CSRAdjacency(indptr.astype(index), indices.astype(index)),
        vweights=weights.astype(index),
        eweights=edge_weights.astype(index),
        options=pymetis.Options(seed=1),
    )
    return as_ints(result.vertex_part)[vertex]


def equal_runs(order: Ints, weights: Floats, parts: int) -> Ints:
    """Cut `order` into runs of about equal weight, and give each node its run."""
    middles = np.cumsum(weights[order]) - weights[order] / 2
    part = np.empty(len(order), np.int32)
    part[order] = middles * parts / weights.sum()
    return part
