"""The discrete Navier-Stokes equations at a state: their residual, and their Jacobian as a matrix of nodal blocks."""

import time
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np
from mpi4py import MPI

from parsolve.core.arrays import Floats, Ints, format_point
from parsolve.core.errors import InputError
from parsolve.core.parallel import agreed
from parsolve.core.petsc import stored_rows
from parsolve.fem.quadrature import open_rule
from parsolve.fem.samples import FacetSamples, facet_samples
from parsolve.fem.sparsity import nodal_matrix
from parsolve.flow.incompressible._assemble import Assembler
from parsolve.flow.incompressible.constraints import Constraints
from parsolve.flow.incompressible.drift import Drift
from parsolve.flow.incompressible.openings import Openings
from parsolve.flow.model import Work
from parsolve.mesh.cells import CellKind
from parsolve.pc.hints import Hints, RowWeights, attach_lazily

HELD = 0.01  # the diagonal of a held direction: small, so that it does not stiffen a multigrid's coarse levels


@dataclass(frozen=True)
class Forcing:
    """The terms rate u - source of the momentum equation: a time derivative and a body force."""

    rate: float = 0.0
    source: Floats | None = None  # by local node
    time: float = 0.0  # of the boundaries' pressures


class Evaluation(NamedTuple):
    """Arrays over the owned nodes."""

    reactions: Floats  # the momentum residual before the constraints: the force of the boundaries on the fluid
    residual: Floats
    weights: Floats  # which turn each residual into a velocity
    volumes: Floats
    stiffness: Floats  # the volume over the time in which the flow or the viscosity crosses a cell
    is_steady: bool
    force: float = 0.0  # per unit mass, that drives a periodic flow of a given rate
    push: Floats | None = None  # what a unit of that force takes from the residual


class Equations:
    """SUPG, PSPG and grad-div on equal-order linear cells. Every method is collective.

    A node has `width` unknowns: the velocity first, and the pressure last.
    """

    distance: Floats | None = None  # from the walls, by local node. With it, chi of turbulence follows the velocity

    def __init__(self, constraints: Constraints, viscosity: float, work: Work) -> None:
        self.constraints, self.mesh, self.viscosity = constraints, constraints.mesh, viscosity
        mesh, boundaries = self.mesh, constraints.boundaries
        self.openings, self.drift = Openings(constraints), Drift(constraints)
        self.width = mesh.dimension + 1 + (self.distance is not None)
        self.work, self.matrix = work, nodal_matrix(boundaries.whole, self.width)
        self.response: Floats | None = None  # the last solution of the matrix for an evaluation's `push`
        self.weights = np.empty(0)  # by which `finish` last multiplied the rows
        scalars = tuple(range(mesh.dimension, self.width - 1))
        hints = Hints(mesh.points[: mesh.owned], extras={RowWeights: lambda: RowWeights(self.weights, -1, scalars)})
        attach_lazily(self.matrix, lambda: hints)
        self._view_matrix()
        self.diagonal = np.flatnonzero(self.rows.graph.indices == self.rows.graph.rows())
        self.batches = [(kind, at, cells[chosen]) for kind, cells in mesh.blocks for at, chosen in mesh.charts(cells)]
        self.linear = list(self._stress_terms())
        self.solid = np.flatnonzero(boundaries.solid[: mesh.owned])

    def _view_matrix(self) -> None:
        """Before each assembly, since PETSc moves a parallel matrix's storage when a preconditioner converts it."""
        self.rows = stored_rows(self.matrix)
        self.assembler = Assembler(self.rows, self.mesh.axisymmetric, self.distance)

    def _stress_terms(self) -> Iterator[tuple[Ints, Floats]]:
        """The viscous term is (grad u, grad v), which suits an outlet. On a solid, these make the traction that of
        the symmetric stress."""
        d = self.mesh.dimension
        for samples in facet_samples(self.mesh, self.constraints.boundaries.of_type("wall", "slip")):
            turn = ((samples.areas[:, None, None] * _gradients(samples)) @ samples.basis).transpose(3, 4, 1, 0, 2)
            blocks = np.zeros((*turn.shape[:3], self.width, self.width))
            blocks[..., :d, :d] = self.viscosity * (turn - turn.swapaxes(3, 4))
            if self.mesh.axisymmetric:  # the divergence in the plane is -v / r
                hoop = np.einsum("acq,qi,qj->cija", samples.areas / samples.x[1], samples.basis, samples.basis)
                blocks[..., 1, :d] -= self.viscosity * hoop
            yield samples.cells, blocks

    def evaluate(self, state: Floats, forcing: Forcing, newton: float | None = None) -> Evaluation:
        """With `newton`, 0 for Picard's Jacobian and 1 for the exact one, the matrix is assembled too, for `finish`."""
        mesh, d, start = self.mesh, self.mesh.dimension, time.perf_counter()
        residual, sizes = np.zeros((mesh.owned, self.width)), np.zeros((mesh.owned, 3))
        if newton is not None:
            self.matrix.zeroEntries()
            self._view_matrix()
        assembler = self.assembler
        assembler.start(state, forcing.source, self.viscosity, forcing.rate, newton, residual, sizes)
        with agreed(mesh.comm):
            for kind, points, cells in self.batches:
                if (bad := assembler.add_cells(points, cells, *_quadrature(kind))) >= 0:
                    raise InputError(f"the cell at {format_point(points[cells[bad]].mean(axis=0))} is degenerate")
        for cells, blocks in self.linear:
            assembler.add_linear(cells, blocks)
        self.openings.add_residual(state, forcing.time, residual)
        sizes[self.solid, 1:] = 1  # a node in the solid has no volume, and a row that only holds its zeros
        if newton is not None:
            self.openings.add_jacobian(state, newton, self.rows.values, self.diagonal)
            self.rows.values[self.diagonal[self.solid], -1, -1] = HELD
        reactions, (volumes, areas, stiffness) = residual[:, :d].copy(), sizes.T
        self.constraints.project(residual[:, :d])
        for piece in self.constraints.enclosed:  # the boundary's small net flow is spread evenly
            share = volumes * piece[: mesh.owned]
            net, volume = mesh.comm.allreduce(np.array([residual[:, -1] @ piece[: mesh.owned], share.sum()]))
            residual[:, -1] -= net / volume * share
        if not forcing.rate:
            self.drift.balance(residual, volumes)
        weights = 1 / np.column_stack([*[stiffness + forcing.rate * volumes] * (self.width - 1), areas])
        self.work.seconds["assemble"] += mesh.comm.allreduce(time.perf_counter() - start, MPI.MAX)
        return Evaluation(reactions, residual, weights, volumes, stiffness, not forcing.rate)

    def finish(self, found: Evaluation, courant: float, *, weighted: bool) -> None:
        """Add a local pseudo-time step of that Courant number, apply the constraints, and weight the rows.

        The matrix of an enclosed piece is singular, since its pressure has no level. The residual lies in its range.
        """
        for unknown in range(self.width - 1) if np.isfinite(courant) else ():
            self.rows.values[self.diagonal, unknown, unknown] += found.stiffness / courant
        self.weights = found.weights if weighted else np.ones_like(found.weights)
        held = HELD / found.weights[:, 0]
        self.assembler.finish(self.constraints.slots, self.constraints.projectors, self.weights, held)
        self.matrix.assemble()

    def pressure_level(self, state: Floats) -> Floats:
        """The part of a state that the equations do not see: the mean of each enclosed piece's nodal pressures."""
        level, owned = np.zeros_like(state), self.mesh.owned
        for piece in self.constraints.enclosed:
            pressures = state[:owned, -1][piece[:owned]]
            total, count = self.mesh.comm.allreduce(np.array([pressures.sum(), len(pressures)]))
            level[piece, -1] = total / count
        return level

    def admissible(self, step: Floats, found: Evaluation) -> Floats:
        """A change of the owned nodes, made to keep the boundary values and an enclosure's mean pressure exactly,
        and extended to the ghosts."""
        self.constraints.project(step[:, : self.mesh.dimension])
        step[self.solid] = 0
        if found.is_steady:
            self.drift.remove(step, found.volumes)
        for piece in self.constraints.enclosed:
            share = found.volumes * piece[: len(step)]
            total, volume = self.mesh.comm.allreduce(np.array([share @ step[:, -1], share.sum()]))
            step[:, -1] -= total / volume * piece[: len(step)]
        return self.constraints.halo.extend(step)

    def destroy(self) -> None:
        attach_lazily(self.matrix, None)
        self.matrix.destroy()


@cache
def _quadrature(kind: CellKind) -> tuple[Floats, Floats, Floats, Floats]:
    """The basis and its gradients at each point, the weights, and the gradients at the centre."""
    rule = open_rule(kind)
    basis, gradients = kind.shape(rule.points)
    return basis, gradients, rule.weights, gradients.mean(axis=0)


def _gradients(samples: FacetSamples) -> Floats:
    """Of the basis, [node, axis, cell, point]."""
    return np.array(
        [samples.gradient(np.broadcast_to(unit, samples.cells.shape)) for unit in np.eye(samples.cells.shape[1])]
    )
