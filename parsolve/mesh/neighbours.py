"""Which cell lies across each face of a rank's own cells."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from parsolve.core.arrays import Graph, Ints, Longs, as_ints, offsets
from parsolve.core.halo import Halo
from parsolve.core.parallel import Post, owner_of, ownership
from parsolve.mesh import _topology
from parsolve.mesh.mesh import Block, Mesh


class Neighbours:
    """The own cells are numbered block after block. Ghost cells follow, in the order of their global numbers.

    The tables are [own cell, face]. `cell` is the one across, or -1; `face` is the same face's number in that cell;
    and `twist` is the place, in that cell's list of the face's nodes, of this cell's first. Every method is
    collective.
    """

    def __init__(self, mesh: Mesh) -> None:
        self.mesh, comm = mesh, mesh.comm
        self.blocks = [Block(block.kind, mesh.own_cells(block)) for block in mesh.blocks]
        self.starts = offsets([len(block.cells) for block in self.blocks])
        self.owned = int(self.starts[-1])
        self.ownership = ownership(comm, self.owned)
        sides = max(len(block.kind.faces) for block in self.blocks)
        nodes = self._face_nodes(sides)
        present = as_ints(np.flatnonzero(nodes[:, 0] >= 0))
        first = present[_topology.first_equal(np.take(nodes, present, axis=0), len(mesh.points))]
        later = first != present
        partner = np.full(len(nodes), -1, np.int32)
        partner[present[later]], partner[first[later]] = first[later], present[later]
        cell, face = np.divmod(partner, np.int32(sides))
        twist = np.ones_like(face)
        if mesh.dimension == 3:
            twist = as_ints((np.take(nodes, partner, axis=0) == nodes[:, :1]).argmax(axis=1))

        self.ghosts = np.empty(0, np.int64)
        if comm.size > 1:
            outer = ~mesh.facets["interior"]
            unmatched = self.spread_facets(outer, False).ravel() < ((partner < 0) & (nodes[:, 0] >= 0))
            remote = np.flatnonzero(unmatched)
            across, twist[remote] = self._match_remote(nodes[remote], remote + self.ownership[comm.rank] * sides)
            self.ghosts, ghost = np.unique(across // sides, return_inverse=True)
            cell[remote], face[remote] = self.owned + ghost, across % sides
        self.cell, self.face, self.twist = (table.reshape(-1, sides) for table in (cell, face, twist))

    def _face_nodes(self, sides: int) -> Ints:
        """A row for each face of each own cell, padded with -1."""
        width = max(len(face) for block in self.blocks for face in block.kind.faces)
        nodes = np.full((self.owned, sides, width), -1, np.int32)
        for (kind, cells), start in zip(self.blocks, self.starts, strict=False):
            for number, face in enumerate(kind.faces):
                nodes[start : start + len(cells), number, : len(face)] = cells[:, face]
        return nodes.reshape(-1, width)

    def _match_remote(self, nodes: Ints, names: Longs) -> tuple[Longs, Longs]:
        """Each face's twin on another rank, and the twist. The two meet at the owner of their highest node."""
        mesh = self.mesh
        starts = ownership(mesh.comm, mesh.owned)
        numbers = np.concatenate([starts[mesh.comm.rank] + np.arange(mesh.owned), mesh.ghosts, [-1]])[nodes]
        post = Post(mesh.comm, owner_of(starts, numbers.max(axis=1)))
        met = post.send(np.column_stack([names, numbers]))
        pairs = np.lexsort(np.sort(met[:, 1:], axis=1).T).reshape(-1, 2)
        met[pairs] = met[pairs[:, ::-1]]
        twins = post.answer(met)
        return twins[:, 0], (twins[:, 1:] == numbers[:, :1]).argmax(axis=1)

    def spread_facets(self, values: NDArray[Any], elsewhere: Any) -> NDArray[Any]:
        """Values over the mesh's facets as a table [own cell, face]. An inner facet fills one of its two sides."""
        mesh = self.mesh
        table = np.full((self.owned, max(len(block.kind.faces) for block in self.blocks)), elsewhere, values.dtype)
        own = mesh.own_facets()
        for number, block in enumerate(mesh.blocks):
            chosen = own & (mesh.facets["block"] == number)
            place = offsets(block.cells[:, 0] < mesh.owned)[mesh.facets["cell"][chosen]]
            table[self.starts[number] + place, mesh.facets["face"][chosen]] = values[chosen]
        return table

    def extend(self, values: NDArray[Any]) -> NDArray[Any]:
        """An array with a row for each own cell, followed by the ghosts' rows."""
        if self.mesh.comm.size == 1:
            return values
        halo = Halo(self.mesh.comm, self.ownership, self.ghosts)
        extended = halo.extend(values)
        halo.destroy()
        return extended

    def graph(self) -> Graph:
        """For each own cell, itself and its neighbours, by their global numbers."""
        own = self.ownership[self.mesh.comm.rank] + np.arange(self.owned)
        numbers = np.concatenate([own, self.ghosts, [-1]]).astype(np.int32 if self.ownership[-1] < 2**31 else np.int64)
        table = np.column_stack([numbers[: self.owned], numbers[self.cell]])
        table.sort(axis=1)
        kept = table >= 0
        kept[:, 1:] &= table[:, 1:] != table[:, :-1]  # two cells can share two faces
        return Graph(offsets(kept.ravel())[:: table.shape[1]].copy(), table[kept])
