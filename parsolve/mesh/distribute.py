"""Handing each rank its part of a mesh that rank 0 holds."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from mpi4py import MPI

from parsolve.core.arrays import Ints, as_ints, inverse_permutation, offsets
from parsolve.core.parallel import channel
from parsolve.mesh.mesh import Block, Mesh
from parsolve.mesh.partition import partition
from parsolve.mesh.periodic import home_points
from parsolve.mesh.seams import lowest_linked
from parsolve.ordering.traverse import breadth_first


def distribute(comm: MPI.Comm, whole: Mesh | None, *, method: str = "metis", structured: bool = False) -> Mesh:
    """Partition the mesh of rank 0. Unless it is `structured`, its nodes are renumbered to keep neighbours close."""
    line = channel(comm)
    if whole is None:
        return replace(line.recv(source=0), comm=comm)
    graph = whole.graph()
    order = np.arange(whole.owned, dtype=np.int32)
    if not structured:
        order, whole.piece = breadth_first(graph)
    homes = home_points(whole) if whole.periods else None
    if homes is not None:
        links = np.stack([whole.piece, whole.piece[homes]])
        whole.piece = lowest_linked(links, np.arange(whole.piece.max() + 1))[whole.piece]
    part = np.zeros_like(order)
    if comm.size > 1:
        part = partition(graph, whole.points, comm.size, method=method, homes=homes)
    del graph
    parts = _parts(whole, order[np.argsort(part[order], kind="stable")], part, comm.size, sort=not structured)
    own = next(parts)
    for rank, mesh in enumerate(parts, start=1):
        line.send(mesh, dest=rank)
    return replace(own, comm=comm)


def _parts(whole: Mesh, order: Ints, part: Ints, count: int, *, sort: bool) -> Iterator[Mesh]:
    """Each rank's mesh in turn. `order` lists the nodes by their global number."""
    number, starts = inverse_permutation(order), offsets(np.bincount(part, minlength=count))
    shares = [_cells_by_part(block.cells, part, number if sort else None, count) for block in whole.blocks]
    block_starts = offsets([len(block.cells) for block in whole.blocks])
    # Whatever takes as long as the whole mesh is done once, and not for each rank.
    facet_shares = []
    for index, block in enumerate(whole.blocks):
        chosen = np.flatnonzero(whole.facets["block"] == index)
        facet_shares.append(
            [chosen[k] for k in _cells_by_part(block.cells[whole.facets["cell"][chosen]], part, None, count)]
        )
    inherited = whole.inheritance()
    local, local_cell = np.empty(len(order), np.int32), np.empty(whole.cell_count, np.int32)
    for rank in range(count):
        cells = [block.cells[share[rank]] for block, share in zip(whole.blocks, shares, strict=True)]
        ghosts = np.unique(number[np.concatenate([rows[part[rows] != rank] for rows in cells])])
        nodes = np.concatenate([order[starts[rank] : starts[rank + 1]], order[ghosts]])
        local[nodes] = np.arange(len(nodes))
        places = np.concatenate([start + share[rank] for start, share in zip(block_starts, shares, strict=False)])
        local_cell[places] = np.concatenate([np.arange(len(rows)) for rows in cells])
        kept = np.sort(np.concatenate([share[rank] for share in facet_shares]))
        facets = whole.facets[kept]
        facets["cell"] = local_cell[block_starts[facets["block"]] + facets["cell"]]
        yield Mesh(
            points=whole.points[nodes],
            blocks=[Block(block.kind, local[rows]) for block, rows in zip(whole.blocks, cells, strict=True)],
            facets=facets,
            fields={name: values[nodes] for name, values in whole.fields.items()},
            piece=whole.piece[nodes],
            origin=whole.origin[nodes],
            owned=len(nodes) - len(ghosts),
            ghosts=ghosts.astype(np.int64),
            comm=None,  # communicators cannot be sent
            **inherited(places, kept),
        )


def _cells_by_part(cells: Ints, part: Ints, number: Ints | None, count: int) -> list[Ints]:
    """For each part the cells that touch it, in the order of their first nodes' `number` if that is given."""
    sequence = as_ints(np.arange(len(cells)) if number is None else np.argsort(number[cells[:, 0]], kind="stable"))
    owners = part[cells if number is None else cells[sequence]]
    new = np.ones(owners.shape, bool)
    for corner in range(1, cells.shape[1]):
        for earlier in range(corner):
            new[:, corner] &= owners[:, corner] != owners[:, earlier]
    ranks = owners[new]
    listed = np.broadcast_to(sequence[:, None], new.shape)[new][np.argsort(ranks, kind="stable")]
    return np.split(listed, offsets(np.bincount(ranks, minlength=count))[1:-1])
