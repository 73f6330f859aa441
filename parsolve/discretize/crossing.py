"""What a wind carries through the boundary, and the correction that frees a computed one of divergence.

A stabilised flow balances its mass only nearly around each node. In the conservative form the rest would act as a
source in proportion to u, which is large for a temperature in kelvin. So the gradient of a potential is taken from the
wind, such that a constant solves the discrete equations.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
from mpi4py import MPI

from parsolve.core.arrays import Floats, Mask
from parsolve.core.parallel import agreed
from parsolve.core.petsc import Rows
from parsolve.core.progress import Progress
from parsolve.discretize._supg import Assembler
from parsolve.discretize.boundaries import holders
from parsolve.discretize.protocol import TransportProblem
from parsolve.discretize.supg import Equation, add_cells
from parsolve.discretize.system import NodalSystem, add_facets
from parsolve.fem.coefficients import CellData, Wind
from parsolve.fem.samples import FacetSamples, RuleOf, Samples, facet_samples, local_samples
from parsolve.fem.sparsity import nodal_rows
from parsolve.linear.solver import LinearSolver
from parsolve.mesh.mesh import Mesh

PROJECTION_PREFIX = "projection_"
# The potential's reaction, times the square of the diameter. It makes a closed vessel's matrix regular, and leaves
# less than this share of the divergence.
LEAK = 1e-8
# What the solve leaves acts as a source in proportion to u. A Newton iteration on the flow sees that as noise, so it
# must stay below that iteration's tolerance even where u is thousands of times its range.
PROJECTION_TOLERANCE = 1e-12
# On stretched cells rounding puts that out of reach. So it gets only some iterations, and the fallback serves only for
# a residual that is not enough. u is conserved whatever the residual is.
PROJECTION_ITERATIONS, PROJECTION_ENOUGH = 50, 1e-7


def open_facets(problem: TransportProblem) -> Mask:
    """The outer facets that the wind may cross: all but the solid boundaries of a computed flow. Collective."""
    mesh, flow = problem.mesh, problem.case.flow
    outer = ~mesh.facets["interior"]
    if not flow or problem.section.velocity != "flow":
        return outer
    holder = holders(mesh, flow.boundary, problem.scope, "flow")
    entries = enumerate(flow.boundary.values())
    solid = [number for number, entry in entries if entry.type in ("wall", "slip") and entry.velocity is None]
    return outer & ~np.isin(holder, [-1, *solid])


def outflow(equation: Equation, samples: FacetSamples) -> Floats:
    """Capacity times the outward velocity."""
    return (equation.carried(samples) * samples.normals).sum(axis=0)


def needs_projection(problem: TransportProblem) -> bool:
    """Whether the conservative form is asked for in a computed flow that should have no divergence."""
    section, flow = problem.section, problem.case.flow
    computed = bool(flow and flow.model != "euler" and section.velocity == "flow")
    return section.conservative and computed and problem.wind is not None


@dataclass(eq=False)
class Projected:
    """A wind less the gradient of a potential. On the boundary it is the wind, and what the potential lets out."""

    wind: Wind
    potential: Floats  # by local node
    moving: CellData  # 1 in the cells of the fluid, and 0 in those of a solid
    exits: Floats  # by facet: the outflow that a potential of 1 adds

    def at(self, samples: Samples) -> Floats:
        if isinstance(samples, FacetSamples):
            added = self.exits[samples.facets, None] * samples.interpolate(self.potential)
            return self.wind.at(samples) + added * samples.normals
        return self.wind.at(samples) - self.moving.at(samples) * samples.gradient(self.potential[samples.cells])

    def at_nodes(self, mesh: Mesh) -> Floats:
        return self.wind.at_nodes(mesh)


def projected(mesh: Mesh, wind: Wind, crossed: Mask, rule: RuleOf) -> Projected:
    """The nearest wind that has no divergence against any basis function. Collective."""
    diameter = math.dist(*mesh.bounds())
    rows, load = nodal_rows(mesh), np.zeros(mesh.owned)
    assembler, exits = Assembler(rows, load), np.zeros(len(mesh.facets))
    with agreed(mesh.comm):
        moving = CellData(_add_divergence(assembler, mesh, wind, rule), mesh, "")
        leak = replace(moving, values=moving.values * LEAK / diameter**2)
        add_cells(assembler, mesh, Equation(moving, reaction=leak, rule=rule))
        for samples in facet_samples(mesh, crossed, rule):
            leaving = (wind.at(samples) * samples.normals).sum(axis=0)
            exits[samples.facets] = np.maximum(leaving.mean(axis=1), 0)
            add_facets(assembler, samples, 0 * leaving, -leaving)
        fastest = float(abs(wind.at_nodes(mesh)[: mesh.owned]).max(initial=0))
    # What does not balance leaves with the outflow. The weights are continuous in the wind, for Newton's method.
    exits /= diameter * (mesh.comm.allreduce(fastest, MPI.MAX) or 1.0)
    for samples in facet_samples(mesh, exits > 0, rule):
        add_facets(assembler, samples, exits[samples.facets, None], 0.0)
    return Projected(wind, _potential(mesh, rows, load), moving, exits)


def _add_divergence(assembler: Assembler, mesh: Mesh, wind: Wind, rule: RuleOf) -> Floats:
    """Add the integral of the wind times the gradient of each basis function. Returns which cells move."""
    moving = np.zeros(mesh.cell_count)
    for samples in local_samples(mesh, rule):
        flux, (count, size) = wind.at(samples) * samples.measure, samples.cells.shape
        slopes = (samples.gradient(np.broadcast_to(unit, (count, size))) for unit in np.eye(size))
        loads = np.column_stack([np.einsum("acq,acq->c", flux, slope) for slope in slopes])
        assembler.add_matrices(samples.cells, np.zeros((count, size, size)), loads)
        moving[mesh.cell_numbers(samples.cells)] = flux.any(axis=(0, 2))
    return moving


def _potential(mesh: Mesh, rows: Rows, load: Floats) -> Floats:
    """By local node. It is 0 where nothing moves, since the rows there are empty."""
    if not mesh.comm.allreduce(bool(load.any()), MPI.LOR):
        return np.zeros(len(mesh.points))
    still = np.bincount(rows.graph.rows(), abs(rows.values), mesh.owned) == 0
    system, nothing = NodalSystem(mesh, rows, still), np.zeros(mesh.owned)
    b, x = system.right_hand_side(load, nothing), system.matrix.createVecRight()
    solver = LinearSolver(system.matrix, Progress(), PROJECTION_PREFIX)
    try:
        usual = solver.watch_stall, solver.limit
        solver.watch_stall, solver.limit = False, min(PROJECTION_ITERATIONS, solver.limit)
        if not solver.approximate(b, x, PROJECTION_TOLERANCE).attempts[-1].residual < PROJECTION_ENOUGH:
            solver.watch_stall, solver.limit = usual
            solver.approximate(b, x, PROJECTION_ENOUGH)
        return system.field(x, nothing)
    finally:
        for part in (solver, b, x, system):
            part.destroy()
