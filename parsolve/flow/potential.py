"""Potential flow: the velocity is the gradient of a harmonic function.

Each body with a sharp trailing edge adds a circulation. Its potential gains 1 on each turn around the body, and
its strength makes the flow leave the edge at the same speed on both sides.
"""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from parsolve.case.expression import Expression
from parsolve.core.arrays import Floats, Mask
from parsolve.core.errors import InputError
from parsolve.core.parallel import Stopwatch, agreed, ownership
from parsolve.core.progress import Progress
from parsolve.discretize._supg import Assembler
from parsolve.discretize.supg import Equation, add_cells
from parsolve.discretize.system import NodalSystem, require_anchors
from parsolve.fem.quadrature import closed_rule, open_rule
from parsolve.fem.samples import RuleOf, Samples, cell_samples, facet_samples, local_samples, nodal_normals
from parsolve.fem.sparsity import nodal_rows
from parsolve.flow.boundaries import NO_EXIT, FlowBoundaries
from parsolve.flow.kutta import TrailingEdge, trailing_edges
from parsolve.flow.model import PREFIX
from parsolve.flow.rates import Meter
from parsolve.linear.krylov import Krylov
from parsolve.linear.solution import Solution
from parsolve.linear.solver import LinearSolver
from parsolve.linear.vectors import residual
from parsolve.mesh.mesh import Block, Mesh

# A sketch solves for what the walls do to the stream, and is given up if it leaves more than ROUGHEST of that.
SKETCH, ROUGHEST = {"ksp_rtol": 1e-6, "ksp_max_it": 100, "ksp_gmres_restart": 50}, 1e-4
UNDISTURBED = 1e-13  # of the right-hand side: a residual that is rounding
ACROSS = 1e-9  # the cosine up to which a stream runs across a period


@dataclass
class PotentialWind:
    """The gradient within each cell. Unlike its nodal average it is weakly free of divergence and of flow through
    the walls, so what it carries is conserved."""

    potential: Floats
    vortices: list[tuple[float, Floats]] = field(default_factory=list)  # a circulation, and each node's turns
    nodal: Floats = field(default_factory=lambda: np.empty(0))

    def at(self, samples: Samples) -> Floats:
        corners = self.potential[samples.cells]
        for circulation, turns in self.vortices:
            corners += circulation * _jumps(turns[samples.cells])
        return samples.gradient(corners)

    def at_nodes(self, mesh: Mesh) -> Floats:
        return self.nodal


def _jumps(turns: Floats) -> Mask:
    """The corners [cell, node] that need a full turn added, to make the angle continuous in their cell."""
    return (turns < 0) & (abs(turns - turns[:, :1]) > 0.5).any(axis=1, keepdims=True)


class PotentialFlow:
    """Construction and `solve` are collective."""

    def __init__(self, boundaries: FlowBoundaries, stream: Floats | None = None) -> None:
        """The exits continue a uniform `stream`. By default that is the far field's, or else they are level."""
        self.boundaries, self.mesh, self.entries = boundaries, boundaries.mesh, boundaries.entries
        self.holder, self.unlisted = boundaries.holder, boundaries.unlisted
        self.has_farfield = any(entry.type == "farfield" for entry in self.entries.values())
        self.stream = self.has_farfield * boundaries.stream if stream is None else stream
        self.inflows = boundaries.facet_velocities()  # the entries that set the normal velocity
        self.walls = boundaries.of_type("wall", "slip") | self.unlisted
        self.exits = boundaries.exits() | boundaries.of_type("pressure")
        self.fixed = boundaries.solid.copy()
        for _, nodes in self.mesh.facet_nodes(self.exits):
            self.fixed[nodes] = True
        if stream is None:
            require_anchors(self.mesh, self.mesh.piece[self.fixed], boundaries.scope.origin, NO_EXIT)

    def solve(self, progress: Progress) -> tuple[PotentialWind, dict[str, Any]]:
        """The wind, and the report's flow section without its probes."""
        mesh, comm, clock = self.mesh, self.mesh.comm, Stopwatch(self.mesh.comm)
        if count := comm.allreduce(int((self.unlisted & mesh.own_facets()).sum())):
            progress.warn(f"{count} boundary facets are in no entry of flow.boundary, and count as slip walls")
        with clock("assemble"):
            system, edges, problems = self._assemble(open_rule)
        # The Kutta condition takes differences across the smallest cells, and the far field dominates the residual.
        defaults = {"ksp_rtol": 1e-10} if edges and self.has_farfield else {}
        solver, solutions, fields = LinearSolver(system.matrix, progress, PREFIX, defaults), [], []
        try:
            for load, outer in problems:
                prescribed = (outer * self.fixed)[: mesh.owned]
                b, x = system.right_hand_side(load[: mesh.owned], prescribed), system.matrix.createVecRight()
                solutions.append(solver.solve(b, x))
                solutions[-1].warn(progress, "the potential", PREFIX)
                fields.append(system.field(x, prescribed))
                b.destroy()
                x.destroy()
            wind = self._wind(edges, fields)
            wind.nodal = np.ascontiguousarray(system.halo.extend(self._nodal_velocity(wind)))
        finally:
            solver.destroy()
            system.destroy()
        circulations = [strength for strength, _ in wind.vortices]
        return wind, self._report(wind, solutions, clock.seconds) | {"circulation": circulations}

    def sketch(self) -> Floats:
        """The owned nodes' velocity to a few digits, or the stream itself where that is not cheap to find."""
        mesh = self.mesh
        uniform = np.tile(self.stream, (mesh.owned, 1))
        shifts = [period.shift / np.linalg.norm(period.shift) for period in mesh.periods]
        if any(abs(shift @ self.stream) > ACROSS * np.linalg.norm(self.stream) for shift in shifts):
            return uniform  # no periodic potential has that gradient
        try:  # at the nodes, quadrature leaves the long side of a stretched cell as weakly coupled as it is
            system, edges, problems = self._assemble(closed_rule)
        except InputError:  # a cell is not convex
            return uniform
        krylov, fields = Krylov(system.matrix, "sketch_", SKETCH), []
        change, rest = system.matrix.createVecs()
        try:
            for load, outer in problems:
                prescribed = (outer * self.fixed)[: mesh.owned]
                x = system.right_hand_side(load[: mesh.owned], prescribed)
                change.array[:] = outer[: mesh.owned]
                is_solved = residual(system.matrix, x, change, rest) <= UNDISTURBED * x.norm()
                x.destroy()
                if is_solved:
                    change.zeroEntries()
                elif not krylov.solve(rest, change).residual < ROUGHEST:
                    return uniform
                fields.append(outer + system.halo.extend(change.array_r))
            return self._nodal_velocity(self._wind(edges, fields))
        finally:
            for part in (krylov, change, rest, system):
                part.destroy()

    def _assemble(self, rule: RuleOf) -> tuple[NodalSystem, list[TrailingEdge], list[tuple[Floats, Floats]]]:
        """Laplace's equation, and the load and the outer values of the stream and of each edge's unit vortex."""
        mesh, rows = self.mesh, nodal_rows(self.boundaries.whole)
        with agreed(mesh.comm):
            add_cells(Assembler(rows, np.zeros(mesh.owned)), mesh, Equation(Expression(np.float64(1), "1"), rule=rule))
            load, carried = self._inflow()
        system = NodalSystem(mesh, rows, self.fixed[: mesh.owned])
        heading = self.stream if self.has_farfield else mesh.comm.allreduce(carried)
        is_plane = mesh.dimension == 2 and not mesh.axisymmetric and not mesh.periods
        edges = trailing_edges(mesh, self.walls, heading) if is_plane else []
        offsets = mesh.points - np.mean(mesh.bounds(), axis=0)  # a large constant would swamp the tolerance
        return system, edges, [(load, offsets @ self.stream), *(self._unit_vortex(edge, rule) for edge in edges)]

    def _wind(self, edges: list[TrailingEdge], fields: list[Floats]) -> PotentialWind:
        circulations = self._kutta(edges, fields)
        vortices = [(size, edge.turns(self.mesh.points)) for size, edge in zip(circulations, edges, strict=True)]
        return PotentialWind(np.array([1.0, *circulations]) @ np.array(fields), vortices)

    def _inflow(self) -> tuple[Floats, Floats]:
        """The load of the prescribed normal velocities, and the integral of those velocities."""
        load, carried = np.zeros(len(self.mesh.points)), np.zeros(self.mesh.dimension)
        for number, inflow in self.inflows.items():
            for samples in facet_samples(self.mesh, (self.holder == number) & ~self.exits):
                velocity = inflow(samples)
                samples.add_load((velocity * samples.normals).sum(axis=0), load)
                carried += (velocity * samples.measure)[:, samples.cells[:, 0] < self.mesh.owned].sum(axis=(1, 2))
        return load, carried

    def _unit_vortex(self, edge: TrailingEdge, rule: RuleOf) -> tuple[Floats, Floats]:
        """The load and the outer values of a potential that is a point vortex far from the body."""
        mesh, turns = self.mesh, edge.turns(self.mesh.points)
        load = np.zeros(len(turns))
        for facets in facet_samples(mesh, self.boundaries.of_type("farfield") & ~self.exits):
            facets.add_load((edge.vortex(facets.x) * facets.normals).sum(axis=0), load)
        for kind, cells in mesh.blocks:
            for samples in cell_samples(mesh, Block(kind, cells[_jumps(turns[cells]).any(axis=1)]), rule):
                _add_divergence(samples, -samples.gradient(_jumps(turns[samples.cells]) * 1.0), load)
        return load, turns

    def _kutta(self, edges: list[TrailingEdge], fields: list[Floats]) -> list[float]:
        """The anticlockwise circulation about each body."""
        if not edges:
            return []
        mesh = self.mesh
        nodes = np.array([edge.nodes for edge in edges]) - ownership(mesh.comm, mesh.owned)[mesh.comm.rank]
        own = (nodes >= 0) & (nodes < mesh.owned)
        values = np.zeros((len(fields), *nodes.shape))
        values[:, own] = [potential[nodes[own]] for potential in fields]
        values = mesh.comm.allreduce(values)
        for potential, body in zip(values[1:], edges, strict=True):
            potential += _jumps(body.turns(np.array([edge.points for edge in edges])))
        gaps = np.array([[edge.imbalance(potential[k]) for potential in values] for k, edge in enumerate(edges)])
        return np.linalg.lstsq(gaps[:, 1:], -gaps[:, 0], rcond=None)[0].tolist()

    def _nodal_velocity(self, wind: PotentialWind) -> Floats:
        """The mean over the cells around each owned node, made tangent to the solid walls."""
        mesh = self.mesh
        sums = np.zeros((mesh.dimension + 1, len(mesh.points)))
        for samples in local_samples(mesh):
            for density, total in zip((1.0, *wind.at(samples)), sums, strict=True):
                samples.add_load(density, total)
        velocity = np.ascontiguousarray((sums[1:] / np.where(sums[0] > 0, sums[0], 1)).T[: mesh.owned])
        normals = nodal_normals(mesh, self.walls & ~np.isin(self.holder, list(self.inflows)))[: mesh.owned]
        nodes = np.flatnonzero(normals.any(axis=1))
        normals = normals[nodes] / np.linalg.norm(normals[nodes], axis=1, keepdims=True)
        velocity[nodes] -= normals * (velocity[nodes] * normals).sum(axis=1, keepdims=True)
        if mesh.axisymmetric:
            velocity[mesh.points[: mesh.owned, 1] == 0, 1] = 0
        return velocity

    def pressure(self, velocity: Floats) -> Floats:
        """By Bernoulli, for zero pressure at speed 1. The axis comes first."""
        return self.boundaries.density * (1 - (velocity**2).sum(axis=0)) / 2

    def _rates(self, wind: PotentialWind) -> dict[str, float]:
        """What the entries give, and at the exits what is left of each node's balance, so that they add up to 0."""
        mesh, meter = self.mesh, Meter(self.boundaries)
        shares, left = meter.shares, np.zeros(len(mesh.points))
        outflows, areas = np.zeros((2, len(shares.nodes)))
        for number, inflow in self.inflows.items():
            for samples in facet_samples(mesh, (self.holder == number) & ~self.exits):
                shares.add_load(samples, (inflow(samples) * samples.normals).sum(axis=0), outflows)
        for samples in facet_samples(mesh, self.exits):
            shares.add_load(samples, 1.0, areas)
        for kind, cells in mesh.blocks:
            for near in cell_samples(mesh, Block(kind, cells[self.fixed[cells].any(axis=1)])):
                _add_divergence(near, wind.at(near), left)
        left = left[: mesh.owned] - shares.by_node(outflows)
        return meter.rates(outflows + areas * (left / np.maximum(shares.by_node(areas), 1e-300))[shares.nodes])

    def _report(self, wind: PotentialWind, solutions: list[Solution], seconds: dict[str, float]) -> dict[str, Any]:
        totals = np.zeros((len(self.entries), self.mesh.dimension))
        for samples in facet_samples(self.mesh, self.boundaries.of_type("wall", "slip") & self.mesh.own_facets()):
            velocity = wind.at(samples)
            velocity -= samples.normals * (velocity * samples.normals).sum(axis=0)
            np.add.at(totals, self.holder[samples.facets], (self.pressure(velocity) * samples.areas).sum(axis=2).T)
        if self.mesh.axisymmetric:
            totals[:, 1] = 0  # radial forces cancel over the turn
        totals, solids = self.mesh.comm.allreduce(totals), self.boundaries.solids()
        forces = {name: total for name, total in zip(self.entries, totals.tolist(), strict=True) if name in solids}
        linear = Solution([attempt for solution in solutions for attempt in solution.attempts]).report()
        failures = [solution.attempts[-1].failure for solution in solutions if not solution.converged]
        return {
            "model": "potential",
            "converged": not failures,
            "iterations": 1,
            "linear_iterations": linear["iterations"],
            "residual": max(solution.attempts[-1].residual for solution in solutions),
            "error_estimate": max(solution.report()["error_estimate"] for solution in solutions),
            "preconditioner": linear["preconditioner"],
            "forces": forces,
            "rates": self._rates(wind),
            "seconds": seconds | linear["seconds"],
            **({"failure": failures[0]} if failures else {}),
        }


def _add_divergence(samples: Samples, velocity: Floats, nodal: Floats) -> None:
    """Add to each node the integral of the velocity times its basis function's gradient: what leaves there."""
    flux = velocity * samples.measure
    for node, unit in enumerate(np.eye(samples.cells.shape[1])):
        slope = samples.gradient(np.broadcast_to(unit, samples.cells.shape))
        np.add.at(nodal, samples.cells[:, node], (flux * slope).sum(axis=(0, 2)))
