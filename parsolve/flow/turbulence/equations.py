"""The flow's equations with one more, for chi: the variable of Spalart and Allmaras over the viscosity."""

import numpy as np
from mpi4py import MPI

from parsolve.core.arrays import Floats
from parsolve.fem.samples import nodal_normals
from parsolve.flow.incompressible.constraints import Constraints
from parsolve.flow.incompressible.driven import DrivenEquations
from parsolve.flow.incompressible.equations import HELD, Equations, Evaluation, Forcing
from parsolve.flow.model import Work

CV1 = 7.1  # of the model: the chi at which the eddy viscosity is half its undamped value
CHI_SCALE = 60.0  # a change of chi is measured against its size plus this, which is small beside a layer's peak


def eddy_ratio(chi: Floats) -> Floats:
    """The eddy viscosity over the molecular one."""
    positive = np.maximum(chi, 0)
    return positive**4 / (positive**3 + CV1**3)


class TurbulentEquations(Equations):
    """A node holds the velocity, chi and the pressure. Every method is collective.

    Chi is 0 on walls and in solids, and `level` wherever else the velocity is held. Fluid that enters through an open
    boundary brings that level too.
    """

    distance: Floats

    def __init__(self, constraints: Constraints, viscosity: float, work: Work, distance: Floats, level: float) -> None:
        self.distance, self.level = distance, level
        super().__init__(constraints, viscosity, work)
        mesh, boundaries = self.mesh, constraints.boundaries
        self.on_wall = boundaries.solid[: mesh.owned].copy()
        for _, nodes in mesh.facet_nodes(boundaries.of_type("wall") | (boundaries.inner >= 0)):
            self.on_wall[nodes[nodes < mesh.owned]] = True
        self.fixed = self.on_wall | (constraints.entry >= 0)  # by owned node
        fixed, rows = constraints.halo.extend(self.fixed.astype(np.int32)) > 0, self.rows
        self.fixed_rows = [np.flatnonzero(self.fixed[graph.rows()]) for graph in (rows.graph, rows.ghost_graph)]
        columns = rows.graph.indices, mesh.owned + rows.ghost_graph.indices
        self.fixed_columns = [np.flatnonzero(fixed[nodes]) for nodes in columns]
        areas = nodal_normals(mesh, constraints.open)[: mesh.owned]
        self.open = np.flatnonzero(areas.any(axis=1))
        self.open_areas = areas[self.open]
        self.least_speed = viscosity / float(np.linalg.norm(np.subtract(*mesh.bounds())))

    def impose(self, chi: Floats) -> None:
        """Make the owned nodes' values meet the boundaries'."""
        chi[self.fixed] = self.level
        chi[self.on_wall] = 0

    def evaluate(self, state: Floats, forcing: Forcing, newton: float | None = None) -> Evaluation:
        """The weights turn the residual of chi into a relative change, times the flow's speed."""
        found, d = super().evaluate(state, forcing, newton), self.mesh.dimension
        inflow = np.maximum(-(state[self.open, :d] * self.open_areas).sum(axis=1), 0)
        excess = state[self.open, d] - self.level
        found.residual[self.open, d] += inflow * excess
        if newton is not None:
            blocks = self.diagonal[self.open]
            self.rows.values[blocks, d, d] += inflow
            self.rows.values[blocks, :d, d] -= ((inflow > 0) * excess)[:, None] * self.open_areas
        found.residual[self.fixed, d] = 0
        speed = self.mesh.comm.allreduce(float(abs(state[:, :d]).max(initial=self.least_speed)), MPI.MAX)
        found.weights[:, d] *= speed / (abs(state[: self.mesh.owned, d]) + CHI_SCALE)
        return found

    def finish(self, found: Evaluation, courant: float, *, weighted: bool) -> None:
        d, parts = self.mesh.dimension, (self.rows.values, self.rows.ghost_values)
        for blocks, rows, columns in zip(parts, self.fixed_rows, self.fixed_columns, strict=True):
            blocks[rows, :, d] = blocks[columns, d] = 0
        self.rows.values[self.diagonal[self.fixed], d, d] = HELD / found.weights[self.fixed, 0]
        super().finish(found, courant, weighted=weighted)

    def admissible(self, step: Floats, found: Evaluation) -> Floats:
        step[self.fixed, self.mesh.dimension] = 0
        return super().admissible(step, found)


class DrivenTurbulentEquations(DrivenEquations, TurbulentEquations):
    """Of a periodic flow with a given rate."""
