"""Another numbering of a scalar matrix, in which rows may change ranks."""

from dataclasses import replace

import numpy as np
from mpi4py import MPI

from parsolve.core.arrays import Floats, Longs, Mask
from parsolve.core.baij import RemoteRows
from parsolve.core.halo import Halo
from parsolve.core.parallel import Post, owner_of, ownership
from parsolve.core.petsc import Rows
from parsolve.pc.flowmg.systems import tuning
from parsolve.pc.flowmg.systems.matrix import sorted_rows
from parsolve.pc.flowmg.systems.structure import Layout
from parsolve.pc.parts.cycle import Solve


class Renumbering:
    """The rank's new rows are those with the old global numbers `wanted`. Every method is collective."""

    def __init__(self, comm: MPI.Comm, rows: Rows, wanted: Longs) -> None:
        starts, first = ownership(comm, rows.graph.size), int(ownership(comm, len(wanted))[comm.rank])
        post, new = Post(comm, owner_of(starts, wanted)), np.empty(rows.graph.size, np.int64)
        new[post.send(wanted) - starts[comm.rank]] = post.send(first + np.arange(len(wanted)))
        ghosts = _of_ghosts(comm, rows, new)
        self.remote = RemoteRows(comm, starts, rows, wanted)
        columns = replace(rows, values=new[rows.graph.indices], ghost_values=ghosts[rows.ghost_graph.indices])
        places = np.arange(self.remote.indptr[-1], dtype=np.int32)
        self.pattern = sorted_rows(self.remote.indptr, self.remote.values(columns), places, first)
        self.halo = Halo(comm, starts, wanted)
        self.given, self.found = np.zeros((2, len(wanted)))

    def rows(self, old: Rows) -> Rows:
        """The new rows of a matrix that has the first one's pattern."""
        values, pattern = self.remote.values(old), self.pattern
        return replace(pattern, values=values[pattern.values], ghost_values=values[pattern.ghost_values])

    def apply(self, solve: Solve, r: Floats, z: Floats, transpose: bool) -> None:
        """Use a solver of the new rows on vectors in the old numbering."""
        self.halo.copy(r, self.given)
        solve(self.given, self.found, transpose)
        z[:] = 0
        self.halo.add_back(self.found, z)

    def destroy(self) -> None:
        self.halo.destroy()


def _of_ghosts(comm: MPI.Comm, rows: Rows, owned: Longs) -> Longs:
    halo = Halo(comm, ownership(comm, rows.graph.size), rows.ghosts)
    ghosts = halo.fetch(owned)
    halo.destroy()
    return ghosts


def by_nodes(comm: MPI.Comm, rows: Rows, layout: Layout) -> Longs | None:
    """The rows that put each node's unknowns together and on one rank, or None if they are. Collective."""
    starts, width = ownership(comm, rows.graph.size), layout.width
    first, last = starts[comm.rank : comm.rank + 2]
    if layout.numbering == "fields on each rank":
        return np.arange(first, last).reshape(width, -1).T.ravel()
    nodes = np.arange(first // width, last // width)[:, None]
    if layout.numbering == "fields":
        return (nodes + starts[-1] // width * np.arange(width)).ravel()
    return (nodes * width + np.arange(width)).ravel() if (starts % width).any() else None


def by_constraints(comm: MPI.Comm, rows: Rows, constraints: Mask) -> Longs | None:
    """The rows that give each rank a run of the constraints with the unknowns that they hold most firmly, or None if
    few entries cross between ranks as it is. Collective."""
    crossing, own = comm.allreduce(np.array([len(rows.ghost_values), len(rows.values)]))
    if crossing <= tuning.SCATTERED * (crossing + own):
        return None
    starts = ownership(comm, np.count_nonzero(constraints))
    rank = np.full(len(constraints), -1)
    rank[constraints] = np.arange(*starts[comm.rank : comm.rank + 2]) * comm.size // max(starts[-1], 1)
    row = np.concatenate([rows.graph.rows(), rows.ghost_graph.rows()])
    pulls = np.concatenate([rank[rows.graph.indices], _of_ghosts(comm, rows, rank)[rows.ghost_graph.indices]])
    held = np.flatnonzero((pulls >= 0) & ~constraints[row])
    held = held[np.argsort(abs(np.concatenate([rows.values, rows.ghost_values])[held]))]
    rank[row[held]] = pulls[held]  # the last and largest stays
    numbers = ownership(comm, len(rank))[comm.rank] + np.arange(len(rank))
    return Post(comm, np.where(rank < 0, comm.rank, rank)).send(numbers)
