"""From a PETSc matrix with blocks or constraints to the recipe that suits it."""

from dataclasses import replace

import numpy as np
from petsc4py import PETSc

from parsolve.core.arrays import Floats, Graph, Ints, as_ints
from parsolve.core.errors import BreakdownError
from parsolve.core.petsc import Rows, local_rows, stored_rows
from parsolve.pc.flowmg.nullspace import has_null_space
from parsolve.pc.flowmg.systems import tuning
from parsolve.pc.flowmg.systems._patterns import gather_blocks
from parsolve.pc.flowmg.systems.cells import Cells
from parsolve.pc.flowmg.systems.coupled import Coupled
from parsolve.pc.flowmg.systems.fields import Fields
from parsolve.pc.flowmg.systems.recipe import Recipe
from parsolve.pc.flowmg.systems.renumber import Renumbering, by_constraints, by_nodes
from parsolve.pc.flowmg.systems.saddle import Saddle, constraints_of, without_penalties
from parsolve.pc.flowmg.systems.structure import Layout, Sample
from parsolve.pc.hints import Continuous, RowWeights, hints_of
from parsolve.pc.parts.operator import Operator


def in_blocks(rows: Rows, width: int) -> Rows:
    """Scalar rows as rows of blocks. Each rank owns whole nodes."""
    if width == 1:
        return replace(rows, values=rows.values.reshape(-1, 1, 1), ghost_values=rows.ghost_values.reshape(-1, 1, 1))
    indptr, indices, values = gather_blocks(rows.graph, rows.values, width, rows.graph.size // width)
    ghosts, node = np.unique(rows.ghosts // width, return_inverse=True)
    columns = as_ints(node * width + rows.ghosts % width)[rows.ghost_graph.indices]
    *far, far_values = gather_blocks(Graph(rows.ghost_graph.indptr, columns), rows.ghost_values, width, len(ghosts))
    return Rows(Graph(indptr, indices), values, Graph(*far), far_values, ghosts)


class SystemOperator(Operator):
    """FlowMG on a matrix with this layout. `left` is the share of the residual that its trial left."""

    def __init__(self, layout: Layout) -> None:
        super().__init__()
        self.layout, self.left = layout, 0.0
        self.recipe: Recipe | None = None
        self.graph: Graph | None = None
        self.renumbering: Renumbering | None = None
        self.equations: Ints | None = None  # for each of a node's unknowns, if they are out of place

    def factor(self, A: PETSc.Mat) -> None:
        """What was chosen for earlier values is chosen again only if it now fails."""
        if self.recipe:
            try:
                self._factor(A)
                if self.left <= tuning.TRIAL_GOAL:
                    return
            except BreakdownError:
                pass
            self.destroy()
        self._factor(A)

    def _factor(self, A: PETSc.Mat) -> None:
        self.comm = A.comm.tompi4py()
        rows = self._rows(A)
        # The factors may outlive the matrix, whose own arrays these can be.
        self.graph = self.graph or Graph(*(array if array.flags.owndata else array.copy() for array in rows.graph))
        rows = replace(rows, graph=self.graph)
        self.recipe = self.recipe or self._choose(A, rows)
        if self.equations is not None:
            own, other = (blocks.take(self.equations, axis=2) for blocks in (rows.values, rows.ghost_values))
            rows = replace(rows, values=own, ghost_values=other)
        self.recipe.singular = has_null_space(A)
        self.recipe.factor(rows)
        if self.recipe.level:
            self.recipe.level.patch.release()
        self.entries = rows.values.size + rows.ghost_values.size
        # The trial's source need not be in the range of a matrix with a null space.
        self.left = 0.0 if self.recipe.singular else self.recipe.left

    def _rows(self, A: PETSc.Mat) -> Rows:
        width = self.layout.width
        if A.getType() in ("seqbaij", "mpibaij") and A.getBlockSize() == width:
            return stored_rows(A)
        rows = without_penalties(local_rows(A)) if self.layout.zero_diagonals else local_rows(A)
        if not self.recipe:
            if self.layout.zero_diagonals:
                wanted = by_constraints(self.comm, rows, constraints_of(rows))
            else:
                wanted = by_nodes(self.comm, rows, self.layout)
            self.renumbering = None if wanted is None else Renumbering(self.comm, rows, wanted)
        return in_blocks(self.renumbering.rows(rows) if self.renumbering else rows, width)

    def _choose(self, A: PETSc.Mat, rows: Rows) -> Recipe:
        if self.layout.zero_diagonals:
            return Saddle(self.comm)
        hints = hints_of(A)
        if hints.has(RowWeights):
            return Coupled(self.comm, lambda: hints_of(A).make(RowWeights))
        if hints.has(Continuous):
            return Cells(self.comm, np.ones(self.layout.width), lambda: hints_of(A).make(Continuous))
        sample = Sample.of(self.comm, rows)
        if not sample.holds_fields():
            return Cells(self.comm, sample.constant())
        self.equations = sample.equations()
        return Fields(self.comm, (sample if self.equations is None else sample.in_order(self.equations)).units())

    def solve(self, r: Floats, z: Floats, transpose: bool = False) -> None:
        if self.renumbering:
            self.renumbering.apply(self._solve_by_nodes, r, z, transpose)
        else:
            self._solve_by_nodes(r, z, transpose)

    def _solve_by_nodes(self, r: Floats, z: Floats, transpose: bool) -> None:
        assert self.recipe
        if self.equations is not None and not transpose:
            r = r.reshape(-1, self.layout.width).take(self.equations, axis=1).ravel()
        self.recipe.solve(r, z, transpose)
        if self.equations is not None and transpose:
            z[:] = z.reshape(-1, self.layout.width).take(np.argsort(self.equations), axis=1).ravel()

    def describe(self) -> list[str]:
        assert self.recipe
        nbytes, entries = self.comm.allreduce(np.array([self.recipe.nbytes, self.entries]))
        lines = self.recipe.describe()
        if self.renumbering:
            lines.append("the rows are numbered anew, so that coupled unknowns lie together")
        if self.equations is not None:
            lines.append(f"a node's equations are taken in the order {self.equations.tolist()}")
        return [*lines, f"memory of these levels {nbytes / (12 * max(entries, 1)):.2f} times the matrix's"]

    def destroy(self) -> None:
        for part in (self.recipe, self.renumbering):
            if part:
                part.destroy()
        self.recipe = self.graph = self.renumbering = self.equations = None
