"""Transport on discontinuous elements: the block system, its hints, and the fluxes of its solution."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np
from petsc4py import PETSc

from parsolve.core.arrays import Floats, Longs, Mask, format_point
from parsolve.core.baij import create_block_matrix
from parsolve.core.errors import InputError
from parsolve.core.parallel import agreed
from parsolve.core.petsc import MODIFIED_GRAM_SCHMIDT, stored_rows
from parsolve.discretize.conditions import Conditions, equation_of
from parsolve.discretize.dg.boundary import Boundary
from parsolve.discretize.dg.continuous import continuous_space
from parsolve.discretize.dg.interior import Interior, add_source
from parsolve.discretize.dg.mass import CellMass, project
from parsolve.discretize.dg.space import BrokenSpace, Penalty
from parsolve.discretize.protocol import Evolving, TransportProblem
from parsolve.fem.broken import BrokenField
from parsolve.fem.coefficients import Coefficient
from parsolve.mesh.labels import Labels
from parsolve.pc.hints import Continuous, DGElements, Hints


class DGSystem(Evolving):
    """The Discretisation for dg. The matrix is BAIJ, with a block row for each cell."""

    # Closed streamlines leave many slow modes, which a restart would make GMRES find again. Classical
    # Gram-Schmidt loses a basis that long to rounding, and stalls.
    solver_defaults: Mapping[str, Any] = {"ksp_gmres_restart": 200, **MODIFIED_GRAM_SCHMIDT}

    def __init__(self, problem: TransportProblem) -> None:
        self.problem, comm = problem, problem.mesh.comm
        self.equation, self.conditions = equation_of(problem), Conditions(problem)
        self.space = space = BrokenSpace(problem.mesh, problem.section.degree or 1, problem.scope.origin)
        interior = Interior(space, self.equation)
        penalty = Penalty.parse(problem, "boundary_penalty", "penalty")
        self.boundary = Boundary(space, self.equation, self.conditions, penalty, interior.bounds)
        self.matrix = create_block_matrix(comm, space.neighbours.graph(), space.width)
        self.rhs = self.matrix.createVecLeft()
        try:
            self._assemble(interior)
        except InputError:
            self.destroy()
            raise
        if problem.inertia:
            self.mass, self.supply = CellMass(space, interior.cell_tables), self.state(self.rhs)

    def _assemble(self, interior: Interior) -> None:
        rows, load = stored_rows(self.matrix), self.rhs.array.reshape(-1, self.space.width)
        diagonal = np.flatnonzero(rows.graph.indices == rows.graph.rows())
        with agreed(self.problem.mesh.comm), np.errstate(over="ignore", invalid="ignore"):
            reacting = interior.add_matrix(rows, self.boundary.across, Penalty.parse(self.problem, "penalty"))
            add_source(self.space, self.equation.source, load)
            self.boundary.add(rows.values, diagonal, load)
            anchored = np.concatenate([reacting, self.conditions.anchored_pieces()])
            self._finish_blocks(rows.values, diagonal, load)
        self.conditions.require_unique(anchored)
        self.matrix.assemble()

    def _finish_blocks(self, blocks: Floats, diagonal: Longs, load: Floats) -> None:
        """Check the diagonal, and give the unknowns that pad a block an entry of the size of the others'."""
        space, origin = self.space, self.problem.scope.origin
        sizes = abs(np.einsum("kii->ki", blocks)[diagonal]) @ np.ones(space.width)
        if not np.isfinite(sizes.sum() + load.sum()):
            raise InputError(f"{origin}the matrix is not finite: the coefficients overflow; rescale the problem")
        if not sizes.all():
            raise InputError(
                f"{origin}the problem is singular: at {format_point(self._centres()[sizes.argmin()])} nothing sets u, "
                "for want of diffusion, of reaction, or of a value where the flow enters"
            )
        for span, element in zip(space.spans, space.elements, strict=True):
            unused = np.arange(element.size, space.width)
            blocks[diagonal[span, None], unused, unused] = sizes[span, None] / element.size

    def used(self) -> Mask:
        space = self.space
        rows = [np.arange(space.width) < element.size for element in space.elements]
        return np.repeat(rows, np.diff(space.neighbours.starts), axis=0).ravel()

    def _centres(self) -> Floats:
        points = self.space.mesh.points
        return np.concatenate(
            [
                sum(np.take(points, corner, axis=0) for corner in cells.T) / kind.size
                for kind, cells in self.space.blocks
            ]
        )

    def hints(self) -> Hints:
        """A node is a cell. Without a velocity, the preconditioners take the flow from the upwind terms."""
        continuous = partial(continuous_space, self.problem, self.space, self.equation)
        return Hints(self._centres(), extras={DGElements: self._elements, Continuous: continuous})

    def _elements(self) -> DGElements:
        space = self.space
        shares = [np.pad(e.kind.shape(e.nodes)[0], ((0, space.width - e.size), (0, 0))) for e in space.elements]
        nodes = [share @ space.mesh.points[block.cells] for block, share in zip(space.blocks, shares, strict=True)]
        used = np.repeat([share.any(axis=1) for share in shares], np.diff(space.neighbours.starts), axis=0)
        tensor = all(block.kind.simplex_axes == 1 for block in space.blocks)
        return DGElements(space.degree, tensor, np.concatenate(nodes), used)

    def field(self, x: PETSc.Vec) -> BrokenField:
        return self.space.field(x.array_r)

    def fluxes(self, field: BrokenField) -> dict[str, float]:
        return self.conditions.named_fluxes(self.boundary.fluxes(field.coefficients))

    def reload(self, problem: TransportProblem) -> None:
        source, self.conditions = equation_of(problem).source, Conditions(problem)
        self.supply.fill(0)
        with agreed(problem.mesh.comm):
            add_source(self.space, source, self.supply)
            self.boundary.reload(self.conditions, self.supply)

    def begin(self, past: Floats, x: PETSc.Vec) -> None:
        self.rhs.array[:] = (self.supply + self.equation.inertia * self.mass.times(past)).ravel()
        x.array[:] = past.ravel()

    def state(self, x: PETSc.Vec) -> Floats:
        return x.array_r.reshape(-1, self.space.width).copy()

    def approximate(self, function: Coefficient) -> Floats:
        with agreed(self.problem.mesh.comm):
            return project(self.space, function)

    def impose(self, state: Floats) -> None:
        """Every condition is weak."""

    def state_field(self, state: Floats) -> BrokenField:
        return self.space.field(state)

    def save(self, state: Floats, labels: Labels) -> tuple[Longs, Floats]:
        return labels.own_cells, state

    def restore(self, fetch: Callable[[Longs], Floats], labels: Labels) -> Floats:
        return fetch(labels.own_cells)

    def destroy(self) -> None:
        self.rhs.destroy()
        self.matrix.destroy()
