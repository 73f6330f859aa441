"""Uniform refinement of a distributed mesh.

A new node belongs to the lowest rank that owns one of the nodes that it is the mean of. That rank already
holds every cell around it, so no cell moves between ranks.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from parsolve.core.arrays import Ints, Longs, Mask, as_ints, inverse_permutation, offsets
from parsolve.core.parallel import Post, owner_of, ownership
from parsolve.mesh import _topology
from parsolve.mesh.cells import KINDS
from parsolve.mesh.mesh import Block, Lineage, Mesh, bare_mesh
from parsolve.mesh.subdivision import subdivision, variants


class _Nodes:
    """The nodes of the refined cells: the old ones, then the means of 2, of 4 and of 8 of them."""

    def __init__(self, mesh: Mesh) -> None:
        self.mesh, size = mesh, len(mesh.points)
        self.parents = [np.arange(size, dtype=np.int32)[:, None]]
        patterns = [subdivision(block.kind).points for block in mesh.blocks]
        # For each block, the node at each point of each cell's subdivision.
        self.tables = [np.empty((len(b.cells), len(p)), np.int32) for b, p in zip(mesh.blocks, patterns, strict=True)]
        for width in (1, 2, 4, 8):
            columns = [[k for k, point in enumerate(points) if len(point) == width] for points in patterns]
            keys = [
                block.cells[:, [corner for k in chosen for corner in points[k]]].reshape(-1, width)
                for block, points, chosen in zip(mesh.blocks, patterns, columns, strict=True)
            ]
            numbers = np.concatenate(keys).ravel() if width == 1 else self._add(as_ints(np.concatenate(keys)))
            parts = np.split(numbers, offsets([len(rows) for rows in keys])[1:-1])
            for table, chosen, part in zip(self.tables, columns, parts, strict=True):
                table[:, chosen] = part.reshape(len(table), len(chosen))

    def _add(self, keys: Ints) -> Ints:
        first = _topology.first_equal(keys, len(self.mesh.points))
        new = first == np.arange(len(keys), dtype=np.int32)
        numbers = offsets(new)[first] + sum(map(len, self.parents))
        self.parents.append(keys[new])
        return numbers

    def combine(self, values: NDArray[Any], operation: Callable[..., Any]) -> list[NDArray[Any]]:
        results = []
        for parents in self.parents:
            result = values[parents[:, 0]]
            for column in parents.T[1:]:
                operation(result, values[column], out=result)
            results.append(result)
        return results

    def lowest(self, values: NDArray[Any]) -> NDArray[Any]:
        return np.concatenate(self.combine(values, np.minimum))

    def mean(self, values: NDArray[Any]) -> NDArray[Any]:
        return np.concatenate([total / 2**k for k, total in enumerate(self.combine(values, np.add))])

    def ask_numbers(self, wanted: Ints, owners: Ints, numbers: Longs, first: int) -> Longs:
        """The global numbers of other ranks' nodes. `numbers` holds those of this rank's, whose old ones began at
        `first`. A node is named to its owner by the old global numbers of its parents."""
        mesh, result = self.mesh, np.empty(len(wanted), np.int64)
        old = np.concatenate([first + np.arange(mesh.owned), mesh.ghosts])
        for start, parents in zip(offsets([len(p) for p in self.parents]), self.parents, strict=False):
            chosen = (wanted >= start) & (wanted < start + len(parents))
            post = Post(mesh.comm, owners[chosen])
            asked = post.send(old[parents[wanted[chosen] - start]])
            own = (asked >= first) & (asked < first + mesh.owned)
            local = np.where(own, asked - first, mesh.owned + np.searchsorted(mesh.ghosts, asked))
            found = _topology.first_equal(np.concatenate([parents, as_ints(local)]), len(old))[len(parents) :]
            result[chosen] = post.answer(numbers[start + found])
        return result


def refine(mesh: Mesh) -> Mesh:
    """Split every cell, halving each edge. New boundary nodes lie on the old facets. Collective."""
    comm, nodes = mesh.comm, _Nodes(mesh)
    old_starts, owner = _owners(nodes)
    blocks, facets, parents, source = _children(mesh, nodes.tables, owner == comm.rank)
    kept, ghosts = _number(nodes, [block.cells for block in blocks], owner, old_starts)
    own, local = kept[: len(kept) - len(ghosts)], inverse_permutation(kept, len(owner))
    first = ownership(comm, len(own))[comm.rank]
    return Mesh(
        points=nodes.mean(mesh.points)[kept],
        blocks=[Block(kind, local[cells]) for kind, cells in blocks],
        facets=facets,
        fields={name: nodes.mean(values)[kept] for name, values in mesh.fields.items()},
        piece=nodes.lowest(mesh.piece)[kept],
        origin=np.concatenate([first + np.arange(len(own)), ghosts]),
        owned=len(own),
        ghosts=ghosts,
        comm=comm,
        lineage=Lineage(nodes.parents, own),
        **mesh.inheritance()(parents, source),
    )


def edge_mesh(mesh: Mesh) -> Mesh:
    """For a mesh of triangles, the one whose nodes are the midpoints of its edges. Collective.

    Cell c has the midpoints of the faces of cell c, in their order. It has no facets, and its own cells are
    not to be asked for: they are those of `mesh`.
    """
    comm, nodes, (block,) = mesh.comm, _Nodes(mesh), mesh.blocks
    old_starts, owner = _owners(nodes)
    points = subdivision(block.kind).points
    cells = np.ascontiguousarray(nodes.tables[0][:, [points.index(tuple(sorted(face))) for face in block.kind.faces]])
    kept, ghosts = _number(nodes, [cells], owner, old_starts)
    return bare_mesh(
        comm, nodes.mean(mesh.points)[kept], Block(block.kind, inverse_permutation(kept, len(owner))[cells]), ghosts
    )


def _owners(nodes: _Nodes) -> tuple[Longs, Ints]:
    """Where each rank's old nodes start, and the owner of each new one."""
    mesh = nodes.mesh
    starts = ownership(mesh.comm, mesh.owned)
    old = np.concatenate([np.full(mesh.owned, mesh.comm.rank, np.int32), owner_of(starts, mesh.ghosts)])
    return starts, nodes.lowest(old)


def _number(nodes: _Nodes, cells: list[Ints], owner: Ints, old_starts: Longs) -> tuple[Ints, Longs]:
    """The new nodes that `cells` use, in their local order, and the global numbers of the ghosts among them."""
    comm = nodes.mesh.comm
    used = _topology.first_use(cells, len(owner))
    if comm.size == 1:
        return used, np.empty(0, np.int64)
    mine = owner[used] == comm.rank
    own, others = used[mine], used[~mine]
    numbers = inverse_permutation(own, len(owner)) + ownership(comm, len(own))[comm.rank, None]
    ghosts = nodes.ask_numbers(others, owner[others], numbers, old_starts[comm.rank])
    return np.concatenate([own, others[np.argsort(ghosts)]]), np.sort(ghosts)


def _children(mesh: Mesh, tables: list[Ints], mine: Mask) -> tuple[list[Block], Ints, Ints, Longs]:
    """The children that touch a node in `mine`, their facets, their parents if the old cells carry anything, and the
    old facet that each new one lies in."""
    blocks: list[Block] = []
    facets, sources, parents = [], [], [np.empty(0, np.int32)]
    starts = offsets([len(table) for table in tables])
    for child in KINDS.values():
        parts: list[Ints] = []
        for index, (block, table) in enumerate(zip(mesh.blocks, tables, strict=True)):
            split = subdivision(block.kind)
            if child not in split.children:
                continue
            variant = variants(block.kind, mesh.points, block.cells)
            patterns = split.children[child]
            cells = np.empty((len(table), *patterns.shape[1:]), np.int32)
            for number, pattern in enumerate(patterns):
                chosen = variant == number if len(patterns) > 1 else slice(None)
                cells[chosen] = np.take(table[chosen], pattern, axis=1)
            cells = cells.reshape(-1, child.size)
            kept = mine[cells].any(axis=1) if len(mesh.ghosts) else np.ones(len(cells), bool)

            old = np.flatnonzero(mesh.facets["block"] == index)
            parent = mesh.facets[old]
            inside = split.faces[child][variant[parent["cell"]]] == parent["face"][:, None, None]
            which, sibling, face = np.nonzero(inside)
            cell = parent["cell"][which] * patterns.shape[1] + sibling
            new = parent[which]
            new["block"], new["face"], new["cell"] = len(blocks), face, offsets(kept)[cell] + sum(map(len, parts))
            facets.append(new[kept[cell]])
            sources.append(old[which][kept[cell]])
            parts.append(cells[kept] if len(mesh.ghosts) else cells)
            if mesh.cell_fields or mesh.regions:
                parents.append(np.arange(*starts[index : index + 2], dtype=np.int32).repeat(patterns.shape[1])[kept])
        if parts:
            blocks.append(Block(child, np.concatenate(parts) if len(parts) > 1 else parts[0]))
    return blocks, np.concatenate(facets), np.concatenate(parents), np.concatenate(sources)
