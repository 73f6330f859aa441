"""Names for nodes and cells that do not depend on the partition: 64-bit hashes of where they come from.

Checkpoints store them, so a change here needs a new checkpoint format.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from mpi4py import MPI

from parsolve.core.arrays import Ints, Longs, as_ints
from parsolve.core.halo import Halo
from parsolve.core.parallel import Post, ownership
from parsolve.mesh.mesh import Mesh


def scramble(numbers: Longs) -> Longs:
    """The finaliser of Steele, Lea and Flood's SplitMix64, which is one to one."""
    bits = numbers.astype(np.int64).view(np.uint64) + np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1)):
        bits ^= bits >> np.uint64(shift)
        bits *= np.uint64(factor)
    return bits.view(np.int64)


def home_of(labels: Longs, ranks: int) -> Ints:
    """A rank for each label, evenly, and in the order of the labels."""
    return as_ints(((labels >> 32) + 2**31) * ranks >> 32)


def _joined(labels: Longs, table: Ints) -> Longs:
    """A label for each row's set of nodes."""
    total = np.zeros(len(table), np.int64)
    for column in table.T:
        total += labels[column]
    return scramble(total)


def _extended(mesh: Mesh, own: Longs) -> Longs:
    halo = Halo(mesh.comm, ownership(mesh.comm, mesh.owned), mesh.ghosts)
    labels = halo.extend(own)
    halo.destroy()
    return labels


class Labels:
    """Of `mesh`, which was refined from the `coarser` ones. Construction and the methods that say so are collective.

    A node of the first mesh is named by its place in the file, a later one by its parents, and a cell by its nodes.
    """

    def __init__(self, mesh: Mesh, coarser: Sequence[Mesh] = ()) -> None:
        first, *refined = *coarser, mesh.opened()[0]
        self.mesh, self.nodes = mesh, scramble(first.origin)
        for level in refined:
            assert level.lineage
            own = np.concatenate([_joined(self.nodes, table) for table in level.lineage.parents])[level.lineage.rows]
            self.nodes = _extended(level, own)
        if mesh.seams:
            self.nodes = _extended(mesh, self.nodes[mesh.seams.homes])
        self.own_nodes = self.nodes[: mesh.owned]

    def of_cells(self, cells: Ints) -> Longs:
        """A cell's coefficients follow the order of its nodes, so that counts too."""
        labels = np.zeros(len(cells), np.int64)
        for column in cells.T:
            labels = scramble(labels + self.nodes[column])
        return labels

    @cached_property
    def own_cells(self) -> Longs:
        """Block after block."""
        return np.concatenate([self.of_cells(self.mesh.own_cells(block)) for block in self.mesh.blocks])

    @cached_property
    def fingerprint(self) -> dict[str, Any]:
        """Counts, a hash of the cells, and sums of the coordinates with random weights. Collective."""
        mesh, comm = self.mesh, self.mesh.comm
        points, weights = mesh.points[: mesh.owned], self.own_nodes / 2.0**63
        return {
            "points": comm.allreduce(mesh.owned),
            "cells": comm.allreduce(len(self.own_cells)),
            "connections": comm.allreduce(int(self.own_cells.sum())) % 2**64,
            "moments": comm.allreduce(weights @ points).tolist(),
            "scale": float(np.sqrt(comm.allreduce(np.einsum("ia,ia->", points, points)))),
        }

    def numbers_in(self, shown: Mesh) -> Longs:
        """A numbering, the same on any partition, of the local nodes of a mesh whose own cells cut those of this
        one evenly and in order, as a field's view does. Collective."""
        comm, sums, done = shown.comm, np.zeros(len(shown.points), np.int64), 0
        for whole, block in zip(self.mesh.blocks, shown.blocks, strict=True):
            count, corners = len(self.mesh.own_cells(whole)), shown.own_cells(block)
            places = np.arange(corners.size // max(count, 1))
            np.add.at(sums, corners.ravel(), scramble(self.own_cells[done : done + count, None] + places).ravel())
            done += count
        starts = ownership(comm, shown.owned)
        post = Post(comm, as_ints(np.searchsorted(starts, shown.ghosts, side="right") - 1))
        wanted = post.send(shown.ghosts) - starts[comm.rank]
        np.add.at(sums, wanted, post.send(sums[shown.owned :]))
        numbers = _ranked(comm, sums[: shown.owned])
        return np.append(numbers, post.answer(numbers[wanted]))


def _ranked(comm: MPI.Comm, labels: Longs) -> Longs:
    """Each label's place among those of all ranks."""
    post = Post(comm, home_of(labels, comm.size))
    order = np.argsort(post.send(labels))
    places = np.empty(len(order), np.int64)
    places[order] = ownership(comm, len(order))[comm.rank] + np.arange(len(order))
    return post.answer(places)
