"""Some of a distributed mesh's cells as a mesh of their own, on the same nodes, and the pieces that they form."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from parsolve.core.arrays import Ints, Longs, Mask, as_ints, offsets
from parsolve.core.halo import Halo
from parsolve.core.parallel import Post, owner_of, ownership
from parsolve.mesh.mesh import FACET, Block, Mesh
from parsolve.mesh.sets import FacetSets

WIDEST_FACE = 4  # nodes
NO_MATCH = -2  # below any label


class Subdomain(NamedTuple):
    """A node that is in none of the kept cells stays in the mesh, and its piece is -1."""

    mesh: Mesh
    labels: Ints  # by facet
    interface: Mask  # the facets between a kept cell and another. They are outer facets of this mesh


def subdomain(mesh: Mesh, kept: Mask, labels: Ints) -> Subdomain:
    """Of the local cells that are `kept`. Collective.

    `labels` has a number or -1 for each facet. A facet of the interface keeps its label, whichever side it was on.
    """
    starts = offsets([len(block.cells) for block in mesh.blocks])
    masks = np.split(kept, starts[1:-1])
    inside, outside = _touched(mesh, masks), _touched(mesh, [~mask for mask in masks])
    cut, cut_labels = _interface(mesh, masks, inside & outside, labels)
    is_cut = np.isin(_codes(mesh.facets), _codes(cut))
    old = np.flatnonzero(kept[starts[mesh.facets["block"]] + mesh.facets["cell"]] & ~is_cut)
    facets = np.concatenate([mesh.facets[old], cut])
    kept_before, first = offsets(kept), starts[facets["block"]]
    facets["cell"] = kept_before[first + facets["cell"]] - kept_before[first]
    inherited = mesh.inheritance()(np.flatnonzero(kept), old)
    inherited |= {
        name: FacetSets(len(facets), inherited[name].members) for name in ("boundaries", "node_sets", "sides")
    }
    blocks = [Block(kind, cells[mask]) for (kind, cells), mask in zip(mesh.blocks, masks, strict=True)]
    part = replace(mesh, blocks=blocks, facets=facets, **inherited)
    part.piece = connected_pieces(part, inside)
    return Subdomain(part, np.concatenate([labels[old], cut_labels]), np.arange(len(facets)) >= len(old))


def connected_pieces(mesh: Mesh, among: Mask) -> Ints:
    """For each local node, the piece that it is in when only the marked nodes count, or -1. Collective.

    Only the owned nodes' marks are read.
    """
    from scipy.sparse import coo_matrix
    from scipy.sparse.csgraph import connected_components

    def components(ends: Longs, count: int) -> Ints:
        return connected_components(coo_matrix((np.ones(ends.shape[1]), tuple(ends)), (count, count)), directed=False)[
            1
        ]

    among, graph, comm = _shared(mesh, among), mesh.graph(), mesh.comm
    links = np.array([graph.rows(), graph.indices])
    found, local = np.unique(components(links[:, among[links].all(axis=0)], len(among))[among], return_inverse=True)
    starts = ownership(comm, len(found))
    piece = np.full(len(among), -1, np.int32)
    piece[among] = starts[comm.rank] + local
    pairs = np.array([piece, _from_owners(mesh, piece)])[:, among]
    same = np.unique(pairs[:, pairs[0] != pairs[1]].T, axis=0)
    piece[among] = components(np.concatenate(comm.allgather(same)).T, starts[-1])[piece[among]]
    return piece


def _from_owners(mesh: Mesh, values: Ints) -> Ints:
    halo = Halo(mesh.comm, ownership(mesh.comm, mesh.owned), mesh.ghosts)
    extended = halo.extend(values[: mesh.owned])
    halo.destroy()
    return extended


def _shared(mesh: Mesh, marks: Mask) -> Mask:
    return _from_owners(mesh, as_ints(marks)) > 0


def _touched(mesh: Mesh, masks: list[Mask]) -> Mask:
    """The local nodes that are in a marked cell, on any rank."""
    touched = np.zeros(len(mesh.points), bool)
    for block, mask in zip(mesh.blocks, masks, strict=True):
        touched[block.cells[mask]] = True
    return _shared(mesh, touched)


def _codes(facets: Ints) -> Longs:
    """A number for each face of each cell."""
    return facets["cell"].astype(np.int64) << 16 | facets["block"].astype(np.int64) << 8 | facets["face"]


def _faces(mesh: Mesh, masks: list[Mask], border: Mask, labels: Ints) -> tuple[Ints, Longs]:
    """The marked cells' faces that lie on the border's nodes. A row holds a face's sorted nodes, and its label."""
    numbers = np.concatenate([ownership(mesh.comm, mesh.owned)[mesh.comm.rank] + np.arange(mesh.owned), mesh.ghosts])
    faces, rows = [], []
    for number, ((kind, cells), mask) in enumerate(zip(mesh.blocks, masks, strict=True)):
        near = np.flatnonzero(mask & border[cells].any(axis=1))
        for side, corners in enumerate(kind.faces):
            chosen = near[border[cells[near][:, corners]].all(axis=1)]
            faces.append(found := np.zeros(len(chosen), FACET))
            found["block"], found["face"], found["cell"] = number, side, chosen
            rows.append(np.full((len(chosen), WIDEST_FACE + 1), -1))
            rows[-1][:, -1 - len(corners) : -1] = np.sort(numbers[cells[chosen][:, corners]], axis=1)
    found, table = np.concatenate(faces), np.concatenate(rows)
    _, places, listed = np.intersect1d(_codes(found), _codes(mesh.facets), return_indices=True)
    table[places, -1] = labels[listed]
    return found, table


def _interface(mesh: Mesh, masks: list[Mask], border: Mask, labels: Ints) -> tuple[Ints, Ints]:
    """The kept cells' faces that another cell has too, and their labels. The owner of a face's last node has both."""
    faces, near = _faces(mesh, masks, border, labels)
    _, far = _faces(mesh, [~mask for mask in masks], border, labels)
    post = Post(mesh.comm, owner_of(ownership(mesh.comm, mesh.owned), near[:, -2]))
    asked = post.send(near)
    face = np.unique(np.concatenate([far, asked])[:, :-1], axis=0, return_inverse=True)[1].ravel()
    far_label = np.full(len(face), NO_MATCH)
    far_label[face[: len(far)]] = far[:, -1]
    across = post.answer(far_label[face[len(far) :]])
    matched = across != NO_MATCH
    return faces[matched], as_ints(np.maximum(across, near[:, -1])[matched])
