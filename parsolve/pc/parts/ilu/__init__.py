"""The one incomplete factorisation by blocks: ILU(k) of any width, with one layer of overlap between ranks."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from mpi4py import MPI

from parsolve.core.arrays import Floats, Graph, Ints
from parsolve.core.errors import BreakdownError
from parsolve.core.parallel import agreed
from parsolve.core.petsc import Rows
from parsolve.ordering._fill import least_fill_order
from parsolve.ordering.couplings import couplings
from parsolve.pc.parts.ilu._factors import Factors
from parsolve.pc.parts.overlap import Overlap, Restriction

# Pivots with a condition number above this leave too few of single precision's seven digits.
SINGLE_CONDITION = 1e4


class BlockPatch:
    """The square matrix on a rank's nodes and one layer of its neighbours'. Every method is collective.

    `rows` has blocks [entry, column, row]. An entry's block is found by `source` among those and then `others`.
    """

    def __init__(self, comm: MPI.Comm, rows: Rows) -> None:
        self.comm, self.width = comm, rows.values.shape[1]
        self.overlap = Overlap(comm, rows) if comm.size > 1 else None
        self.graph: Graph = rows.graph
        self.source: Ints | None = None
        if self.overlap:
            self.graph, self.source = self.overlap.merged(rows)
        self.renew(rows)

    def renew(self, rows: Rows) -> None:
        """Take new values on the same pattern."""
        self.rows = rows
        self.others = self.overlap.others(rows) if self.overlap else rows.ghost_values

    def release(self) -> None:
        """Let go of the values, until the next `renew`."""
        self.others = np.empty((0, self.width, self.width))
        self.rows = replace(self.rows, values=self.others, ghost_values=self.others)

    def measured(self, measure: Callable[[Floats], Floats]) -> Floats:
        """One number for each entry, from a function that gives one for each of an array of blocks."""
        own = measure(self.rows.values)
        return own if self.source is None else np.concatenate([own, measure(self.others)])[self.source]

    def extended(self, owned: Floats) -> Floats:
        """An array with a row for each own node, followed by the ghosts' rows."""
        return np.concatenate([owned, self.overlap.of_ghosts(owned)]) if self.overlap else owned

    def least_fill_order(self, sizes: Floats) -> Ints:
        """The order that discards least fill from a matrix with these entries. It follows the wind, and the lines of
        stretched cells."""
        network = couplings(self.graph, sizes)
        return least_fill_order(*network.graph, network.values)

    def first_row(self, node: int) -> int:
        """The global number of a node's first unknown."""
        if self.overlap:
            owned, first = self.overlap.owned, self.overlap.starts[self.comm.rank]
            node = first + node if node < owned else self.overlap.ghosts[node - owned]
        return int(node) * self.width


def block_norms(values: Floats) -> Floats:
    """The Frobenius norm of each block."""
    return np.sqrt(np.einsum("kab,kab->k", values, values))


class IncompleteLU:
    """ILU(`fill`) of a patch, with its nodes in `order`. A rank solves on its ghosts too, and keeps its own part.

    The pattern is found once, and `factor` renews the values. Vectors are in double precision whatever the factors
    are, so this is a linear operator to rounding. A pattern of more than `most` blocks on any rank raises MemoryError.
    Every method is collective.
    """

    def __init__(self, patch: BlockPatch, order: Ints, fill: int = 0, most: int = 2**31 - 1) -> None:
        self.patch, self.order, self.fill, self.single = patch, order, fill, True
        with agreed(patch.comm):
            self._factors = Factors(patch.graph, order, patch.width, fill, most)
        self._restriction = Restriction(patch.overlap, patch.width) if patch.overlap else None

    def factor(
        self, *, single: bool | None = True, shift: Floats | None = None, compensation: Floats | None = None
    ) -> None:
        """Factor the patch's values, in single precision, in double, or with None in whichever the pivots need.

        A node's diagonal entry a grows by `shift[a]` times itself, and by `compensation[b, a]` times the size of the
        fill that its row drops in the blocks' column b. A singular pivot raises BreakdownError.
        """
        patch = self.patch
        with agreed(patch.comm):
            for self.single in (True, False) if single is None else (single,):
                try:
                    arguments = patch.source, patch.rows.values, patch.others, self.single, shift, compensation
                    if self._factors.factor(*arguments) < SINGLE_CONDITION:
                        break
                except ZeroDivisionError as error:
                    if single is None and self.single:
                        continue
                    row, what = patch.first_row(error.args[0]), "pivot" if patch.width == 1 else "pivot block"
                    raise BreakdownError(
                        f"the {what} of row {row} (counting from 0) is singular or not finite"
                    ) from None

    def solve(self, r: Floats, z: Floats, transpose: bool = False) -> None:
        if self._restriction:
            self._restriction.apply(self._solve_here, r, z, transpose)
        else:
            self._solve_here(r, z, transpose)

    def _solve_here(self, r: Floats, z: Floats, transpose: bool) -> None:
        if transpose:
            z[:] = r
            self._factors.solve_transpose(z)
        else:
            self._factors.solve(r, z)

    @property
    def nbytes(self) -> int:
        """On this rank."""
        return self._factors.nbytes

    def describe(self) -> list[str]:
        counts = [self._factors.blocks, len(self.patch.graph.indices), not self.single]
        blocks, entries, double = self.patch.comm.allreduce(np.array(counts))
        name = f"{'block ' * (self.patch.width > 1)}ILU({self.fill})"
        precision = "double" if double else "single"
        return [f"{name} in {precision} precision, with {blocks / max(entries, 1):.2f} times the entries"]

    def destroy(self) -> None:
        if self._restriction:
            self._restriction.destroy()
