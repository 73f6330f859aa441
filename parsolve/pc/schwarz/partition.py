"""Subdomains and coarse cells, as sets of a matrix's nodes. Neither depends on the number of ranks."""

import numpy as np
from mpi4py import MPI

from parsolve.core.arrays import Floats, Ints, Longs, as_ints, offsets
from parsolve.core.baij import RemoteRows, global_entries
from parsolve.core.errors import InputError
from parsolve.core.parallel import Post, ownership
from parsolve.core.petsc import Rows
from parsolve.ordering._clusters import grow_clusters
from parsolve.ordering.agglomerate import graph_parts
from parsolve.ordering.bisection import PointGrid, bisect, extents, find_grid
from parsolve.pc.hints import DGElements, Hints
from parsolve.pc.parts.overlap import square_block

SUBDOMAIN_UNKNOWNS = 4000  # by default
LEAST_SUBDOMAINS = 16  # by default, rounded to a cube in 3D


class Partition:
    """A node is a block row: in DG, a cell. Construction and every method are collective.

    Each subdomain is at home on one rank. `post` carries arrays by node there, and `members` are the nodes that it
    brings, with their subdomains in `member_of`.
    """

    def __init__(self, comm: MPI.Comm, pattern: Rows, width: int, hints: Hints, count: int | None) -> None:
        self.comm, self.pattern, self.starts = comm, pattern, ownership(comm, pattern.graph.size)
        self.elements = hints.make(DGElements) if hints.has(DGElements) else None
        self.points = hints.coordinates if self.elements else _spanning(comm, hints.coordinates)
        self.noun, total = "cells" if self.elements else "nodes", int(self.starts[-1])
        self.dimension = d = 2 if self.points is None else self.points.shape[1]
        if count is None:
            side = round(max(total * width / SUBDOMAIN_UNKNOWNS, LEAST_SUBDOMAINS) ** (1 / d) - 0.1)
            count = max(min(side, int(total ** (1 / d) / 2)), 1) ** d
        if count > total:
            raise InputError(
                f"-pc_schwarz_subdomains {count}: there are only {total:,} {self.noun}; ask for no more subdomains"
            )
        self.count = count
        self.grid: PointGrid | None = None
        self.tiles: Longs | None = None  # along each axis, where the subdomains form a grid
        self.subdomain = self._cut()
        self.post = Post(comm, as_ints(self.subdomain.astype(np.int64) * comm.size // count))
        self.members = self.post.send(np.arange(self.starts[comm.rank], self.starts[comm.rank + 1]))
        self.member_of = self.post.send(self.subdomain)

    def _cut(self) -> Ints:
        if self.points is None:
            edges = np.column_stack(global_entries(self.pattern, self.starts[self.comm.rank]))
            return graph_parts(self.comm, self.starts, edges, self.count)
        corners = self.points
        if self.elements:  # the simplices that fill one square have the same lowest corner
            corners = np.where(self.elements.used[..., None], self.elements.nodes, np.inf).min(axis=1)
        self.grid = find_grid(self.comm, corners)
        if self.grid and (tiles := self.grid.tiling(self.count)) is not None:
            subdomain = self.grid.tile(tiles)
            if self.comm.allreduce(np.bincount(subdomain, minlength=self.count)).all():
                self.tiles = tiles
                return subdomain
        return bisect(self.comm, self.points, np.zeros(len(self.points), np.int32), np.array([self.count]))

    def coarse_cells(self, side: int) -> Ints:
        """For each member, its coarse cell among this rank's. One is about `side` nodes across, within a subdomain."""
        size = side**self.dimension
        if self.tiles is not None:
            assert self.grid
            names = self.post.send(self.grid.patch(self.tiles, side))
        elif self.points is not None:
            _, group, sizes = np.unique(self.member_of, return_inverse=True, return_counts=True)
            parts = np.maximum((2 * sizes + size) // (2 * size), 1)
            names = bisect(MPI.COMM_SELF, self.post.send(self.points), as_ints(group), parts)
        else:
            rows = RemoteRows(self.comm, self.starts, self.pattern, self.members)
            graph = square_block(rows, self.members).graph
            inside = self.member_of[graph.indices] == self.member_of[graph.rows()]
            indptr = offsets(inside)[graph.indptr]
            names = grow_clusters(indptr, graph.indices[inside], min(size, max(len(self.members), 1)))
        return as_ints(np.unique(names, return_inverse=True)[1])

    def describe(self) -> str:
        sizes = self.comm.allreduce(np.bincount(self.subdomain, minlength=self.count))
        how = "from the matrix's graph" if self.points is None else "by coordinate bisection"
        if self.tiles is not None:
            how = "in a grid of " + " by ".join(map(str, self.tiles))
        return f"{self.count:,} subdomains {how}, of {sizes.min():,} to {sizes.max():,} {self.noun}"


def _spanning(comm: MPI.Comm, points: Floats | None) -> Floats | None:
    """Without the axes along which nothing varies, as z in a flat mesh."""
    if comm.allreduce(points is None, MPI.LOR) or points is None:
        return None
    varies = extents(comm, points) > 0
    return points[:, varies] if varies.any() else points
