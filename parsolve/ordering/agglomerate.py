"""Cutting a distributed graph into parts, with a result that does not depend on who holds its nodes."""

import numpy as np
from mpi4py import MPI

from parsolve.core.arrays import Graph, Ints, Longs, as_ints, offsets
from parsolve.core.parallel import Post, from_root, gather, owner_of, ownership
from parsolve.ordering.partition import MIN_VERTICES_PER_PART, equal_runs, metis_parts

GATHERED = 30_000  # the graph is contracted to about this many vertices before one rank sees it
VERTICES_PER_PART = 64


def graph_parts(comm: MPI.Comm, starts: Longs, edges: Longs, parts: int) -> Ints:
    """The part of each of the rank's nodes, and no part is empty. `edges` [edge, 2] go from those nodes, by global
    numbers. Collective."""
    own = np.arange(starts[comm.rank], starts[comm.rank + 1])
    if starts[-1] > max(GATHERED, VERTICES_PER_PART * parts):
        merged_starts, merged = _merge(comm, starts, own, edges)
        if MIN_VERTICES_PER_PART * parts <= merged_starts[-1] < 0.9 * starts[-1]:
            heads, far = edges[:, 1], (edges[:, 1] < starts[comm.rank]) | (edges[:, 1] >= starts[comm.rank + 1])
            pairs = merged[np.where(far[:, None], edges[:, :1], edges) - starts[comm.rank]]
            pairs[far, 1] = _look_up(comm, starts, merged, heads[far])
            pairs = _distinct(pairs, merged_starts[-1])
            pairs = _distinct(Post(comm, owner_of(merged_starts, pairs[:, 0])).send(pairs), merged_starts[-1])
            return _look_up(comm, merged_starts, graph_parts(comm, merged_starts, pairs, parts), merged)
    gathered = gather(comm, edges)
    return from_root(comm, lambda: _partition(np.concatenate(gathered or []), starts[-1], parts))[own]


def _merge(comm: MPI.Comm, starts: Longs, own: Longs, edges: Longs) -> tuple[Longs, Longs]:
    """Nodes merge if the same one wins a fixed lottery among their neighbours. Returns the ownership of the merged
    vertices, and each node's."""

    def tickets(nodes: Longs) -> Longs:
        mixed = nodes * 0x5851F42D % 2**31
        return (mixed ^ mixed >> 15) * 0x2C1B3C6D % 2**31 * starts[-1] + nodes

    best = tickets(own)
    np.maximum.at(best, edges[:, 0] - starts[comm.rank], tickets(edges[:, 1]))
    winners = best % starts[-1]
    post = Post(comm, owner_of(starts, winners))
    kept, place = np.unique(post.send(winners), return_inverse=True)
    merged_starts = ownership(comm, len(kept))
    return merged_starts, post.answer(merged_starts[comm.rank] + place)


def _look_up(comm: MPI.Comm, starts: Longs, values: Longs, wanted: Longs) -> Longs:
    post = Post(comm, owner_of(starts, wanted))
    return post.answer(values[post.send(wanted) - starts[comm.rank]])


def _distinct(pairs: Longs, size: int) -> Longs:
    return np.column_stack(np.divmod(np.unique(pairs[:, 0] * size + pairs[:, 1]), size))


def _partition(edges: Longs, size: int, parts: int) -> Ints:
    if parts == 1:
        return np.zeros(size, np.int32)
    edges = _distinct(np.vstack([edges, edges[:, ::-1]]), size)
    graph = Graph(offsets(np.bincount(edges[:, 0], minlength=size)), as_ints(edges[:, 1]))
    part = metis_parts(graph, parts, leaders=np.arange(size, dtype=np.int32))
    if len(np.unique(part)) < parts:
        return equal_runs(as_ints(np.argsort(part, kind="stable")), np.ones(size), parts)
    return part
