"""A rank's rows together with some of other ranks', for matrices of any block width.

Local nodes are numbered: the rank's own, its ghosts, and then the outer ghosts, which only the ghosts' rows reach.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from parsolve.core.arrays import Floats, Graph, Ints, Longs, as_ints, offsets, places_in, unknowns_of
from parsolve.core.baij import RemoteRows
from parsolve.core.halo import Halo
from parsolve.core.parallel import ownership
from parsolve.core.petsc import Rows


class Selection(NamedTuple):
    """A pattern whose values are picked from other arrays."""

    graph: Graph
    source: Ints  # for each entry, the place of its value


class Overlap:
    """One layer of the neighbours' rows. The pattern is found once, and `fetch` then moves only values.

    `border` and `outer` hold the ghosts' rows: the first in the columns of the own nodes and the ghosts, the second in
    those of the outer ghosts. Their sources count what `fetch` returns. Everything but `merged` costs in proportion
    to the interface. Construction, `fetch`, `others`, `of_ghosts` and `halo` are collective.
    """

    def __init__(self, comm: MPI.Comm, rows: Rows) -> None:
        self.comm, self.starts = comm, ownership(comm, rows.graph.size)
        self.owned = rows.graph.size
        self.size = self.owned + len(rows.ghosts)  # the nodes that have a row
        self._remote = RemoteRows(comm, self.starts, rows, rows.ghosts)
        row, column = self._remote.rows(), self._remote.columns

        local = column - self.starts[comm.rank]
        foreign = (local < 0) | (local >= self.owned)
        ghost = places_in(rows.ghosts, column)
        beyond = foreign & (ghost < 0)
        outer_ghosts, outer_ghost = np.unique(column[beyond], return_inverse=True)
        local[foreign] = self.owned + ghost[foreign]
        local[beyond] = self.size + outer_ghost

        self.ghosts = np.concatenate([rows.ghosts, outer_ghosts])  # the global numbers of both layers
        self.border = _select(row, local, ~beyond, len(rows.ghosts))
        self.outer = _select(row, local, beyond, len(rows.ghosts))
        self._whole = _select(row, local, np.ones_like(beyond), len(rows.ghosts))

    def fetch(self, rows: Rows) -> NDArray[Any]:
        """The values in the ghosts' rows, row by row, of a matrix with this pattern and any block width."""
        return self._remote.values(rows)

    def fetched_rows(self) -> Ints:
        """For each value that `fetch` returns, its row among the ghosts."""
        return self._remote.rows()

    def of_ghosts(self, owned: NDArray[Any]) -> NDArray[Any]:
        """The first layer's rows of an array that has one for each own node, such as the rows' scales."""
        return self._remote.pick(owned)

    def others(self, rows: Rows) -> NDArray[Any]:
        """The values that follow `rows.values` in the sources of `merged`."""
        return np.concatenate([rows.ghost_values, self.fetch(rows)])

    def merged(self, rows: Rows, *, outer: bool = False) -> Selection:
        """The rows of the own nodes and the ghosts as one sorted graph, which is square unless it has the `outer`
        columns too. Its source counts `rows.values` and then `others`, so the rank's own values need no copy."""
        lower, entries = self._whole if outer else self.border, len(rows.values)
        side = len(rows.ghost_values)
        own = np.arange(entries, dtype=np.int32)
        if self.size == self.owned:
            return Selection(rows.graph, own)
        row_ends = rows.graph.indptr[1:][rows.ghost_graph.rows()]
        places = np.append(row_ends, np.full(len(lower.source), entries))
        columns = np.append(self.owned + rows.ghost_graph.indices, lower.graph.indices)
        sources = entries + np.append(np.arange(side), side + lower.source)
        indptr = np.append(rows.graph.indptr + rows.ghost_graph.indptr, entries + side + lower.graph.indptr[1:])
        graph = Graph(as_ints(indptr), np.insert(rows.graph.indices, places, columns))
        return Selection(graph, np.insert(own, places, sources))

    def halo(self, width: int = 1, *, outer: bool = False) -> Halo:
        """For vectors with `width` entries at each node. The caller destroys it."""
        ghosts = self.ghosts if outer else self.ghosts[: self.size - self.owned]
        return Halo(self.comm, self.starts * width, unknowns_of(ghosts, width))


class Restriction:
    """Restricted additive Schwarz: solve on the own nodes and the ghosts, and keep the own part. Collective."""

    def __init__(self, overlap: Overlap, width: int) -> None:
        self._halo = overlap.halo(width) if overlap.comm.size > 1 else None
        self._given, self._found = np.zeros((2, overlap.size * width if self._halo else 0))

    def apply(self, solve: Callable[[Floats, Floats, bool], None], r: Floats, z: Floats, transpose: bool) -> None:
        """`solve` works as an Inverse's does, on this rank alone, with the ghosts' entries after the own."""
        if not self._halo:
            solve(r, z, transpose)
            return
        given, found, owned = self._given, self._found, len(r)
        given[:owned] = r
        if transpose:
            given[owned:] = 0
        else:
            self._halo.copy(r, given[owned:])
        solve(given, found, transpose)
        z[:] = found[:owned]
        if transpose:
            self._halo.add_back(found[owned:], z)

    def destroy(self) -> None:
        if self._halo:
            self._halo.destroy()


def square_block(remote: RemoteRows, keys: Longs) -> Selection:
    """The entries that couple the fetched rows to each other, with sources in `remote.values`.

    `keys` ascend, one for each row. A key is the row's global number plus any multiple of the matrix's size, and only
    rows with the same multiple are coupled. Subdomains that overlap can so form one block diagonal matrix.
    """
    row, group = remote.rows(), keys - remote.wanted
    column = places_in(keys, group[row] + remote.columns)
    return _select(row, column, column >= 0, len(keys))


def _select(row: Ints, column: Longs, chosen: NDArray[Any], size: int) -> Selection:
    """The chosen entries, sorted within their rows."""
    source = np.flatnonzero(chosen)
    row, column = row[source], column[source]
    order = np.argsort(row.astype(np.int64) * (column.max(initial=0) + 1) + column, kind="stable")
    return Selection(Graph(offsets(np.bincount(row, minlength=size)), as_ints(column[order])), as_ints(source[order]))
