"""What a periodic mesh knows of its seams, where several points of the domain are one node."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from parsolve.core.arrays import Floats, Ints, Longs
from parsolve.mesh import _topology

TOO_FEW_CELLS = (
    "the mesh has too few cells between its periodic boundaries; use 3 or more along each period, or raise mesh.refine"
)


class Period(NamedTuple):
    """Two sets of facets, of which the second is the first moved by `shift`."""

    first: str
    second: str
    shift: Floats


@dataclass
class Declaration:
    """What a mesh file says is periodic, in the part that `where` names. It may give any of the rest, or none."""

    where: str
    boundaries: list[str] = field(default_factory=list)  # that are periodic, in no order
    shifts: list[Floats] = field(default_factory=list)  # by which some boundaries match
    copies: list[tuple[Floats, Floats]] = field(default_factory=list)  # some points, and their images

    @property
    def warning(self) -> str:
        """For when the boundaries stay apart."""
        return (
            f"the mesh file declares periodic boundaries ({self.where}), and they are not joined; "
            "each is an ordinary boundary, which needs a condition of its own"
        )


class Layout(NamedTuple):
    """The cells of one kind, as they lie in the domain."""

    corners: Ints  # their rows of points
    chart: Ints  # of each cell: 0 if every corner lies where its node does
    moved: list[Ints]  # for each later chart, the points to which it moves their nodes


class Seams:
    """The points of a rank's cells, numbered as the nodes of an ordinary mesh are, and the node that each is.

    A node lies at one of its points, so a cell at a seam is torn if it is drawn through its nodes. A *chart* is a
    place for every node with which some of those cells are whole. A kernel then needs to know nothing of seams.
    """

    def __init__(self, points: Floats, origin: Longs, ghosts: Longs, node: Ints, homes: Longs) -> None:
        self.points, self.origin, self.ghosts, self.node = points, origin, ghosts, node
        self.homes = homes  # the point at which each owned node lies
        self._layouts: dict[int, tuple[Layout, tuple[Ints, Ints, Ints]]] = {}  # by the number of corners

    def add(self, corners: Ints, places: Floats) -> Ints | None:
        """Take in the cells of one kind, given where the nodes lie. Returns their rows of nodes, or None if a period
        is so short that those do not tell the corners of a cell apart, or two cells."""
        cells = self.node[corners]
        is_away = (places[self.node] != self.points).any(axis=1)
        torn = np.flatnonzero(is_away[corners].any(axis=1))
        keys = np.ascontiguousarray(cells[:, : places.shape[1]])
        index = keys, *_topology.chain_by_first(keys, len(places))
        is_repeated = (np.diff(np.sort(cells[torn], axis=1), axis=1) == 0).any()
        if is_repeated or (_topology.find_rows(*index, cells) != np.arange(len(cells))).any():
            return None
        chart, moved = np.zeros(len(cells), np.int32), []
        while len(torn):  # each node goes where the first cell that is left needs it
            wanted = corners[torn]
            _, first, which = np.unique(cells[torn].ravel(), return_index=True, return_inverse=True)
            moved.append(wanted.ravel()[first])
            is_whole = (moved[-1][which].reshape(wanted.shape) == wanted).all(axis=1)
            chart[torn[is_whole]] = len(moved)
            torn = torn[~is_whole]
        self._layouts[cells.shape[1]] = Layout(corners, chart, moved), index
        return cells

    def corners(self, cells: Ints) -> Ints:
        """The rows of points of local cells, from their rows of nodes."""
        layout, index = self._layouts[cells.shape[1]]
        return layout.corners[_topology.find_rows(*index, cells)]

    def charts(self, cells: Ints, places: Floats) -> Iterator[tuple[Floats, Longs]]:
        """Each chart that local cells of one kind need, and which of them it serves."""
        layout, index = self._layouts[cells.shape[1]]
        chart = layout.chart[_topology.find_rows(*index, cells)]
        for number in np.flatnonzero(np.bincount(chart)):
            points = places
            if number:
                points, moved = places.copy(), layout.moved[number - 1]
                points[self.node[moved]] = self.points[moved]
            yield points, np.flatnonzero(chart == number)


def lowest_linked(links: Longs, keys: Floats | Longs) -> Ints:
    """For each item, the one with the lowest key of those that a chain of links joins it to. A link is a column."""
    from scipy.sparse import coo_matrix
    from scipy.sparse.csgraph import connected_components

    graph = coo_matrix((np.ones(links.shape[1], bool), tuple(links)), (len(keys), len(keys)))
    group = connected_components(graph, directed=False)[1]
    order = np.argsort(keys, kind="stable").astype(np.int32)
    return order[np.unique(group[order], return_index=True)[1]][group]
