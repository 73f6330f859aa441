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
        self.comm, self.wanted, self.starts = comm, wanted, ownership(comm, rows.graph.size)
        self.first = int(ownership(comm, len(wanted))[comm.rank])
        post, self.new = Post(comm, owner_of(self.starts, wanted)), np.empty(rows.graph.size, np.int64)
        self.new[post.send(wanted) - self.starts[comm.rank]] = post.send(self.first + np.arange(len(wanted)))
        self.new_ghosts = _of_ghosts(comm, rows, self.new)
        self.halo = Halo(comm, self.starts, wanted)
        self.given, self.found = np.zeros((2, len(wanted)))

    def rows(self, old: Rows) -> Rows:
        """The new rows of a matrix that has the first one's pattern.

        The entries' routes are found again each time, since they would take more memory than the matrix.
        """
        remote = RemoteRows(self.comm, self.starts, old, self.wanted)
        own, other = self.new[old.graph.indices], self.new_ghosts[old.ghost_graph.indices]
        columns = remote.values(replace(old, values=own, ghost_values=other))
        return sorted_rows(remote.indptr, columns, remote.values(old), self.first)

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
