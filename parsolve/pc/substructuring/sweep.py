"""The downwind sweep over elements: block Gauss-Seidel on the interface, after a coarse correction.

The order comes from the geometry alone, and the ranks relax it as one wavefront. So the operator is the same on any
number of ranks.
"""

import os
from collections import defaultdict
from functools import cache, partial

import numpy as np
from mpi4py import MPI

from parsolve.core.arrays import Floats, Ints, Longs, as_ints, offsets
from parsolve.core.errors import BreakdownError, InputError
from parsolve.core.parallel import Post, agreed
from parsolve.pc.substructuring._sweep import Relaxation, raise_levels
from parsolve.pc.substructuring.coarse import BATCH_ENTRIES, InterfaceCoarseSpace
from parsolve.pc.substructuring.elements import SpectralElements, distinct_rows
from parsolve.pc.substructuring.sharing import SharedNodes, groups
from parsolve.pc.substructuring.tensor import ElementComplement

AGAINST = 0.3  # a component of a unit wind turns against the prevailing one when it is this large
TILT = np.array([0.01, 0.0141421356, 0.0173205081])  # keeps the rows of a grid from lying level across the wind
# Gauss-Seidel diverges on unstabilised elements whose w h / diffusivity is well above this times the degree squared.
# The sweep is built with enough extra diffusion to stay below it.
MAX_DRIFT = 3.5

Messages = dict[int, list[tuple[int, Ints]]]  # by level: another rank, and the nodes that go to it or come from it


class TooLargeError(InputError):
    """The dense blocks do not fit in memory."""


def downwind_keys(elements: SpectralElements) -> Floats:
    """Elements go in the order of their two keys: the quadrant of their wind, then their place along its mean there."""
    comm, d = elements.interface.comm, elements.basis.dimension
    speeds = np.linalg.norm(elements.winds, axis=1, keepdims=True)
    calm = 1e-9 * comm.allreduce(float(speeds.max(initial=0)), MPI.MAX)
    directions = np.divide(elements.winds, speeds, out=np.zeros_like(elements.winds), where=speeds > calm)
    prevailing = np.where(comm.allreduce(directions.sum(axis=0)) < -1e-6, -1, 1)
    quadrant = (directions * prevailing < -AGAINST) @ (1 << np.arange(d))
    totals = comm.allreduce(np.column_stack([np.bincount(quadrant, column, 2**d) for column in directions.T]) + 0.0)
    signs = prevailing * (1 - 2 * (np.arange(2**d)[:, None] >> np.arange(d) & 1))
    headings = totals / np.linalg.norm(totals, axis=1, keepdims=True).clip(1e-6, None) + TILT[:d] * signs
    turn = np.argsort(np.arange(2**d) ^ np.arange(2**d) >> 1)  # Gray's code goes round the quadrants
    return np.column_stack([turn[quadrant], (headings[quadrant] * elements.centres).sum(axis=1)])


class _Patch:
    """A rank's elements, followed by those of other ranks that share a node with them. Construction is collective."""

    def __init__(self, nodes: SharedNodes) -> None:
        self.own = len(nodes.index)
        position, rank = nodes.other_holders(nodes.index.ravel())
        pairs = np.unique(position // nodes.index.shape[1] * nodes.comm.size + rank)
        self._sent, self._post = pairs // nodes.comm.size, Post(nodes.comm, as_ints(pairs % nodes.comm.size))
        self.nodes = SharedNodes.from_numbers(nodes.comm, self.extend(nodes.numbers()[nodes.index]), nodes.owned)

    def extend(self, rows: Floats) -> Floats:
        """From a row for each own element to one for each element of the patch. Collective."""
        return np.concatenate([rows, self._post.send(rows[self._sent])])

    def levels(self, keys: Floats) -> Ints:
        """For each own element, the length of the longest chain of touching elements that go before it. Collective."""
        names = self.extend(np.arange(self.own) * self.nodes.comm.size + self.nodes.comm.rank)
        order = np.lexsort([names, *self.extend(keys).T[::-1]])
        levels, changed = np.zeros(self.own, np.int32), True
        while changed:
            levels = self.extend(levels[: self.own])
            changed = self.nodes.comm.allreduce(
                raise_levels(self.nodes.index, order, self.own, self.nodes.size, levels)
            )
        return levels[: self.own]

    def messages(self, levels: Ints) -> tuple[Messages, Messages]:
        """The values that this rank sends after each level, and those that it receives. Collective."""
        nodes, places = self.nodes, self.nodes.index[: self.own].ravel()
        position, rank = nodes.other_holders(places)
        level, post = levels[position // nodes.index.shape[1]], Post(nodes.comm, rank)
        their_level, numbers = post.send(np.column_stack([level, nodes.numbers()[places[position]]])).T
        sender = np.repeat(np.arange(nodes.comm.size), post.received)
        return _by_level(level, rank, places[position]), _by_level(their_level, sender, nodes.places(numbers))


def _by_level(levels: Longs, ranks: Longs, places: Ints) -> Messages:
    order, starts = groups(ranks, levels)
    messages: Messages = defaultdict(list)
    for run in np.split(order, starts[1:-1]) if len(order) else ():
        messages[int(levels[run[0]])].append((int(ranks[run[0]]), places[run]))
    return dict(messages)


class Sweep:
    """The InterfaceInverse that corrects on the coarse space, then solves on each element's rim in downwind order."""

    def __init__(self, S: ElementComplement) -> None:
        self.S, patch = S, _Patch(S.nodes)
        self.nodes, self.comm, self.coarse = patch.nodes, S.nodes.comm.Dup(), None
        levels = patch.levels(downwind_keys(S.elements))
        self.depth = self.comm.allreduce(int(levels.max(initial=0)) + 1, MPI.MAX)
        self.outgoing, self.incoming = patch.messages(levels)
        boxes, limit = S.elements.boxes, MAX_DRIFT * S.elements.basis.degree**2
        boxes = boxes._replace(diffusion=np.maximum(boxes.diffusion, abs(boxes.drift) / limit))
        examples, kind = distinct_rows(table := patch.extend(boxes.table()))
        budget = _memory_budget(self.comm)
        try:
            with agreed(self.comm):
                _require_memory(2 * len(examples), len(S.elements.basis.rim), budget)
                matrices = S.formed(examples, table)
                self.relaxation = cache(partial(_relaxation, self.nodes, matrices, kind, levels, self.depth, budget))
                self.relaxation(False)
            self.coarse = InterfaceCoarseSpace(S.elements, matrices, kind[: patch.own])
        except (InputError, BreakdownError):
            self.destroy()
            raise

    def solve(self, r: Floats, transpose: bool) -> Floats:
        assert self.coarse
        if not transpose:
            return self._sweep(r, self.nodes.gather(self.coarse.solve(r, False)), False)
        z = self._sweep(r, self.nodes.zeros(), True)
        return z + self.coarse.solve(r - self.S.multiply(z, True), True)

    def _sweep(self, r: Floats, z: Floats, transpose: bool) -> Floats:
        """The transpose takes the levels in reverse."""
        relaxation, r, done, pending = self.relaxation(transpose), self.nodes.gather(r), 0, []
        relaxation.start(z)
        for level in sorted({*self.outgoing, *self.incoming}, reverse=transpose):
            reached = self.depth - level if transpose else level + 1
            relaxation.relax(done, reached, r, z)
            done = reached
            pending += [self.comm.Isend(z[places], rank) for rank, places in self.outgoing.get(level, ())]
            for rank, places in self.incoming.get(level, ()):
                self.comm.Recv(values := np.empty(len(places)), rank)
                relaxation.put(places, values, z)
        relaxation.relax(done, self.depth, r, z)
        MPI.Request.Waitall(pending)
        return z[: self.nodes.owned]

    def destroy(self) -> None:
        if self.coarse:
            self.coarse.destroy()
        self.nodes.destroy()
        self.comm.Free()


def _relaxation(
    nodes: SharedNodes, matrices: Floats, kind: Ints, levels: Ints, depth: int, budget: float, transpose: bool
) -> Relaxation:
    """Equal elements share their Schur complement, and equal neighbourhoods the inverse of their block."""
    width = nodes.index.shape[1]
    relaxation = Relaxation(nodes.index, nodes.size, kind, matrices.swapaxes(1, 2).copy() if transpose else matrices)
    _, examples, block = np.unique(relaxation.signatures(len(levels)), return_index=True, return_inverse=True)
    _require_memory(len(matrices) + len(examples), width, budget)
    inverses, step = np.empty((len(examples), width, width)), 1 + BATCH_ENTRIES // width**2
    for start in range(0, len(examples), step):
        try:
            inverses[start : start + step] = np.linalg.inv(relaxation.blocks(examples[start : start + step]))
        except np.linalg.LinAlgError:
            raise BreakdownError("the interface equations around an element are singular") from None
    levels = depth - 1 - levels if transpose else levels
    sequence, starts = as_ints(np.argsort(levels, kind="stable")), offsets(np.bincount(levels, minlength=depth))
    relaxation.schedule(as_ints(block), inverses, sequence, starts)
    return relaxation


def _require_memory(matrices: int, width: int, budget: float) -> None:
    if (needed := 8 * matrices * width**2) > budget:
        raise TooLargeError(
            f"the sweep needs {needed / 1e9:,.0f} GB on one rank for its dense blocks of {width:,} nodes; "
            "use -pc_substructuring_interface robin"
        )


def _memory_budget(comm: MPI.Comm) -> float:
    """Half of the machine's memory, shared among its ranks. Collective."""
    machine = comm.Split_type(MPI.COMM_TYPE_SHARED)
    budget = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") / (2 * machine.size)
    machine.Free()
    return budget
