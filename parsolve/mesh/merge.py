"""Merging the nodes that coincide, as those of blocks do where the blocks meet."""

import numpy as np

from parsolve.core.arrays import Floats, Longs, Mask, as_ints
from parsolve.mesh import _topology
from parsolve.mesh.matching import SINGLE, TEXT
from parsolve.mesh.mesh import Block
from parsolve.mesh.raw import RawMesh

EDGE_SHARE = 0.1  # of a node's shortest edge: no rounding moves it further, so thin cells never collapse
NO_LENGTH = 16 * np.finfo(float).eps  # of the largest coordinate: such an edge is a point, as on the axis of a grid


def merge_nodes(
    raw: RawMesh, *, distance: float | None = None, among: Mask | None = None, pieces: Longs | None = None
) -> Mask:
    """Make one node, in place, of those that coincide. The first of them keeps its place and its values.

    They coincide if they are within `distance`, or by default within the rounding of a text file, and also much
    closer than either is to its neighbours. `among` marks the only nodes to look at, which saves time.
    `pieces` gives each node's piece of the file. Nodes that a piece itself keeps apart then stay apart.
    Returns which of the old nodes were merged with another.
    """
    raw.check()
    if not raw.blocks:
        return np.zeros(len(raw.points), bool)
    same = coincident(raw.points, raw.blocks, distance=distance, among=among, pieces=pieces)
    kept = same == np.arange(len(same))
    if kept.all():
        return ~kept
    number = as_ints(np.cumsum(kept) - 1)[same]
    raw.points = raw.points[kept]
    raw.fields = {name: values[kept] for name, values in raw.fields.items()}
    raw.blocks = [Block(kind, number[cells]) for kind, cells in raw.blocks]
    raw.node_sets = [group._replace(members=number[group.members]) for group in raw.node_sets]
    return np.bincount(same)[same] > 1


def coincident(
    stored: Floats,
    blocks: list[Block],
    *,
    distance: float | None = None,
    among: Mask | None = None,
    pieces: Longs | None = None,
) -> Longs:
    """For each point, the first that it coincides with, which may be itself. See `merge_nodes`."""
    with np.errstate(invalid="ignore"):
        points = np.ascontiguousarray(stored, float)
    same, edge = np.arange(len(points)), np.full(len(points), np.inf)
    finite = np.isfinite(points).all(axis=1)
    least = NO_LENGTH * abs(points[finite]).max(initial=0)
    used = np.zeros(len(points), bool)
    for kind, cells in blocks:
        edges = kind.edges if kind.dimension > 1 else [(0, 1)]
        _topology.shorten_to_edges(edge, points, as_ints(cells), edges, least)
        used[cells] = True
    nodes = np.flatnonzero(used & finite & (True if among is None else among))
    if len(nodes) > 1:
        slack = rounding(points[nodes]) if distance is None else distance
        reach = np.minimum(np.maximum(slack, least), EDGE_SHARE * edge[nodes])
        same[nodes] = nodes[_first_within(points[nodes], reach)]
    if pieces is not None:
        shared = np.flatnonzero(np.bincount(same)[same] > 1)
        pairs, counts = np.unique(pieces[shared] * len(same) + same[shared], return_counts=True)
        apart = np.flatnonzero(np.isin(same, pairs[counts > 1] % len(same)))
        same[apart] = apart
    return same


def rounding(points: Floats) -> Floats:
    """How far each point may be from where it was meant to be, after a file in text or in single precision."""
    sizes = abs(points).max(axis=1)
    extent = np.ptp(points, axis=0).max()
    with np.errstate(over="ignore"):
        single = np.array_equal(points, points.astype(np.float32))
    # Near the origin a coordinate has many digits, and the mesher's own tolerance is what counts.
    return TEXT * sizes.clip(1e-3 * extent, extent) + single * SINGLE * sizes


def _first_within(points: Floats, reach: Floats) -> Longs:
    """The first point of each one's cluster. Two are in one if each is within the other's reach."""
    from scipy.sparse import coo_matrix
    from scipy.sparse.csgraph import connected_components
    from scipy.spatial import cKDTree

    first = _first_identical(points)
    active = np.flatnonzero(first == np.arange(len(points)))
    while len(active) > 1:  # each round joins nearest neighbours, which at least halves every cluster
        tree = cKDTree(points[active], balanced_tree=False, compact_nodes=False)
        gaps, nearest = tree.query(points[active], [2], distance_upper_bound=2 * reach[active].max())
        near = np.flatnonzero(np.isfinite(gaps) & (gaps <= reach[active, None]))
        near = near[gaps[near, 0] <= reach[active[nearest[near, 0]]]]
        links = coo_matrix((np.ones(len(near), bool), (near, nearest[near, 0])), shape=(len(active),) * 2)
        cluster = connected_components(links, directed=False)[1]
        _, heads, sizes = np.unique(cluster, return_index=True, return_counts=True)
        step = np.arange(len(points))
        step[active] = active[heads[cluster]]
        first = step[first]
        active = np.sort(active[heads[sizes > 1]])
    return first


def _first_identical(points: Floats) -> Longs:
    order = np.lexsort(points.T)
    ranked = points[order]
    new = np.append(True, (ranked[1:] != ranked[:-1]).any(axis=1))
    first = np.empty(len(points), np.int64)
    first[order] = order[new][np.cumsum(new) - 1]
    return first
