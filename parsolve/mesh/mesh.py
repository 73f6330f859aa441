"""A rank's part of a checked mesh."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from mpi4py import MPI

from parsolve.core.arrays import Floats, Graph, Ints, Longs, Mask
from parsolve.mesh import _topology
from parsolve.mesh.cells import CellKind
from parsolve.mesh.seams import Declaration, Period, Seams
from parsolve.mesh.sets import FacetSets, Membership

MAX_CELLS_PER_RANK = 200_000_000  # local indices are 32-bit
MAX_COUPLINGS = 2**31 - 1  # and so are the offsets of a rank's graph
FACET = np.dtype([("block", np.uint8), ("face", np.uint8), ("interior", np.bool_), ("cell", np.int32)])


class Block(NamedTuple):
    """Cells of one kind, a row of node numbers each."""

    kind: CellKind
    cells: Ints


class Lineage(NamedTuple):
    """How a refined mesh's owned nodes come from the local nodes of the mesh before it."""

    parents: list[Ints]  # tables of 1, 2, 4 and 8 columns: the old nodes that a new one is the mean of
    rows: Ints  # each owned node's row in those tables, taken one after another


@dataclass
class Mesh:
    """The nodes that a rank owns, every cell that touches one, and those cells' other nodes as ghosts.

    Owned nodes come first, and ghosts follow in the order of their global numbers. A cell counts as the
    rank's own when its first node is. Cells are positively oriented.

    A node is an unknown. Where periodic boundaries have been joined, it stands for several points of the domain and
    lies at only one, so take a cell's shape from `corners` or `charts`, and not from `points`.
    """

    points: Floats
    blocks: list[Block]  # the same kinds in the same order on every rank
    facets: Ints  # of dtype FACET: the outer faces, and the tagged ones inside, each as a face of a cell
    boundaries: FacetSets
    tags: dict[str, str]  # a boundary's name by its numeric tag
    fields: dict[str, Floats]  # by node
    piece: Ints  # the connected piece that each node is in
    origin: Longs  # each node's number in output files: its place in the mesh file, unless refined
    owned: int
    ghosts: Longs  # global numbers; a rank's owned nodes follow those of the ranks before it
    comm: MPI.Comm
    lineage: Lineage | None = None
    cell_fields: dict[str, Floats] = field(default_factory=dict)  # by cell, block after block
    regions: dict[str, Longs] = field(default_factory=dict)  # their cells, numbered likewise
    region_tags: dict[str, str] = field(default_factory=dict)
    node_sets: FacetSets = field(default_factory=FacetSets)  # the outer facets that each spans
    node_set_tags: dict[str, str] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)  # what the user should know of how the file was read
    thin_walls: dict[str, str] = field(default_factory=dict)  # by boundary: the warning if a case gives it no condition
    empty_sides: list[str] = field(default_factory=list)  # the boundaries by which a 3D file says that it means 2D
    series: set[str] = field(default_factory=set)  # the fields that have several times, of which the last was read
    frames: dict[str, Callable[[float], Floats]] = field(default_factory=dict)  # the fields that change, by time
    axisymmetric: bool = False  # x is the axis and y the radius, and integrals are over the full turn
    declared: Declaration | None = None  # what the file says is periodic
    periods: list[Period] = field(default_factory=list)
    sides: FacetSets = field(default_factory=FacetSets)  # the facets that the periods name
    seams: Seams | None = None  # once the periods are joined

    @property
    def dimension(self) -> int:
        return self.points.shape[1]

    @property
    def cell_count(self) -> int:
        return sum(len(block.cells) for block in self.blocks)

    def cell_numbers(self, cells: Ints) -> Ints:
        """The places of local cells, from their rows of nodes."""
        return _topology.find_rows(*self._cell_index, cells)

    @cached_property
    def _cell_index(self) -> tuple[Ints, Ints, Ints]:
        """A cell's first nodes run along one of its faces. Its neighbour there runs the other way, so they name it."""
        keys = np.concatenate([block.cells[:, : self.dimension] for block in self.blocks])
        return keys, *_topology.chain_by_first(keys, len(self.points))

    def own_places(self, cells: Ints) -> tuple[int, Longs]:
        """For own cells of one kind, from their rows of nodes: their block, and their places among its own cells."""
        numbers = self.cell_numbers(cells)
        ends = np.cumsum([len(block.cells) for block in self.blocks])
        return int(np.searchsorted(ends, numbers[0], side="right")), self._own_places[numbers]

    @cached_property
    def _own_places(self) -> Longs:
        return np.concatenate([np.cumsum(block.cells[:, 0] < self.owned) - 1 for block in self.blocks])

    def inheritance(self) -> Callable[[Ints, Longs], dict[str, Any]]:
        """A function that gives the sets and cell fields of a mesh whose cells and facets are, or lie in, the given
        ones of this. A call takes time in proportion to that mesh."""
        regions = Membership(self.regions, self.cell_count)
        facet_sets = {
            name: Membership(getattr(self, name).members, len(self.facets))
            for name in ("boundaries", "node_sets", "sides")
        }
        shared = ("tags", "region_tags", "node_set_tags", "notes", "thin_walls", "series", "axisymmetric")
        periodic = ("declared", "periods", "seams")

        def inherited(cells: Ints, facets: Longs) -> dict[str, Any]:
            return {
                **{name: FacetSets(len(facets), sets.inherited(facets)) for name, sets in facet_sets.items()},
                "cell_fields": {name: values[cells] for name, values in self.cell_fields.items()},
                "regions": regions.inherited(cells),
                **{name: getattr(self, name) for name in (*shared, *periodic)},
            }

        return inherited

    def graph(self) -> Graph:
        """For each owned node, the local nodes that share a cell with it, itself included."""
        tables = [block.cells for block in self.blocks]
        found = _topology.node_graph(tables, self.owned, len(self.points), MAX_COUPLINGS)
        if found is None:
            raise MemoryError(f"a rank's part of the mesh couples over {MAX_COUPLINGS:,} pairs of nodes")
        return Graph(*found)

    def corners(self, cells: Ints) -> Floats:
        """Where local cells of one kind lie, [cell, node, axis]."""
        return self.seams.points[self.seams.corners(cells)] if self.seams else self.points[cells]

    def charts(self, cells: Ints) -> Iterable[tuple[Floats, Longs | slice]]:
        """Local cells of one kind in groups, each with places for the nodes that put its cells where they lie."""
        return self.seams.charts(cells, self.points) if self.seams else [(self.points, slice(None))]

    def opened(self, nodal: Mapping[str, Floats] | None = None) -> tuple["Mesh", dict[str, Floats]]:
        """The mesh with a node at every point of the domain, as files and pictures show it, and fields on that."""
        if not (seams := self.seams):
            return self, dict(nodal or {})
        mesh = replace(
            self,
            points=seams.points,
            blocks=[Block(kind, seams.corners(cells)) for kind, cells in self.blocks],
            fields={},
            piece=self.piece[seams.node],
            origin=seams.origin,
            owned=len(seams.points) - len(seams.ghosts),
            ghosts=seams.ghosts,
            seams=None,
        )
        return mesh, {name: values[seams.node] for name, values in (nodal or {}).items()}

    def own_cells(self, block: Block) -> Ints:
        return block.cells[block.cells[:, 0] < self.owned] if len(self.ghosts) else block.cells

    def own_facets(self) -> Mask:
        own = np.zeros(len(self.facets), bool)
        for block, _, chosen in self.facet_sets():
            own[chosen] = block.cells[self.facets["cell"][chosen], 0] < self.owned
        return own

    def facet_sets(self, mask: Mask | Longs | None = None) -> Iterator[tuple[Block, int, Longs]]:
        """The marked or listed facets, split by their cells' block and by which face of the cell they are."""
        marked = np.arange(len(self.facets)) if mask is None else np.flatnonzero(mask) if mask.dtype == bool else mask
        blocks, faces = self.facets["block"][marked], self.facets["face"][marked]
        for number, block in enumerate(self.blocks):
            in_block = blocks == number
            for face in range(len(block.kind.faces)):
                if len(chosen := marked[in_block & (faces == face)]):
                    yield block, face, chosen

    def facet_nodes(self, mask: Mask | Longs | None = None) -> Iterator[tuple[Longs, Ints]]:
        """The facets in `mask` in sets of one shape, each set with its rows of nodes."""
        for block, face, chosen in self.facet_sets(mask):
            yield chosen, block.cells[self.facets["cell"][chosen]][:, block.kind.faces[face]]

    def facet_centres(self) -> Floats:
        centres = np.empty((len(self.facets), self.dimension))
        for block, face, chosen in self.facet_sets():
            corners = self.corners(block.cells[self.facets["cell"][chosen]])
            centres[chosen] = corners[:, block.kind.faces[face]].mean(axis=1)
        return centres

    def bounds(self) -> tuple[Floats, Floats]:
        """The lower and upper corners of the whole mesh. Collective."""
        return global_bounds(self.comm, (self.seams or self).points)


def bare_mesh(comm: MPI.Comm, points: Floats, block: Block, ghosts: Longs) -> Mesh:
    """Enough of a mesh to assemble on: it has no boundaries, and is never written."""
    piece, origin = np.zeros(len(points), np.int32), np.empty(0, np.int64)
    owned = len(points) - len(ghosts)
    return Mesh(points, [block], np.empty(0, FACET), FacetSets(), {}, {}, piece, origin, owned, ghosts, comm)


def global_bounds(comm: MPI.Comm, points: Floats) -> tuple[Floats, Floats]:
    extremes = np.array([[axis.min(initial=np.inf), -axis.max(initial=-np.inf)] for axis in points.T])
    comm.Allreduce(MPI.IN_PLACE, extremes, MPI.MIN)
    return extremes[:, 0], -extremes[:, 1]
