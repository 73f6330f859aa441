"""Transport on continuous linear elements: the linear system, and the boundary fluxes of its solution."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from petsc4py import PETSc

from parsolve.core.arrays import Floats, Ints, Longs, Mask, format_point
from parsolve.core.errors import InputError
from parsolve.core.parallel import agreed
from parsolve.core.petsc import Rows
from parsolve.discretize._supg import Assembler
from parsolve.discretize.conditions import Conditions, equation_of
from parsolve.discretize.crossing import open_facets, outflow, projected
from parsolve.discretize.points import PointLoads
from parsolve.discretize.protocol import Evolving, Known, TransportProblem
from parsolve.discretize.supg import add_cells
from parsolve.discretize.system import Mass, NodalSystem, add_facets
from parsolve.fem.coefficients import CellData, Coefficient, Piecewise, nodal_scalars, sample_nodes
from parsolve.fem.fields import NodalField
from parsolve.fem.integrals import across_periods
from parsolve.fem.samples import facet_samples, nodal_normals
from parsolve.fem.shares import BoundaryShares
from parsolve.fem.sparsity import nodal_rows
from parsolve.mesh.labels import Labels
from parsolve.ordering.grid import Grid
from parsolve.ordering.streamline import INFLOW, INTERIOR, OUTFLOW
from parsolve.pc.hints import Hints, MeshLevels, Subdomains

NO_AREA = 1e-300  # stands for the area of a node on an axis, so that it too can share out its flux


class TransportSystem(Evolving):
    """The Discretisation for supg and galerkin."""

    def __init__(self, problem: TransportProblem) -> None:
        self.problem = problem
        self.mesh = mesh = problem.mesh
        self.equation, self.conditions = equation_of(problem), Conditions(problem)
        self.points = PointLoads(problem) if problem.section.point_sources else None
        self.crossed = open_facets(problem) if problem.section.conservative and problem.wind else None
        if problem.wind and self.crossed is not None and self.equation.solenoidal:
            wind = projected(mesh, problem.wind, self.crossed, self.equation.rule)
            self.equation = replace(self.equation, wind=wind)
        rows = nodal_rows(mesh)
        with agreed(mesh.comm):
            anchored = [self._assemble(rows), self.conditions.anchored_pieces(self.equation.rule)]
            fixed, self.prescribed = self._prescribe()
            self._check_rows(rows, fixed, problem.scope.origin)
        self.conditions.require_unique(np.concatenate(anchored))
        self.nodal = NodalSystem(mesh, rows, fixed)
        self.matrix = self.nodal.matrix
        self.rhs = self.nodal.right_hand_side(self.load, self.prescribed)

    def _assemble(self, rows: Rows) -> Ints:
        """Fill the uncut rows, the load and the mass. Returns the pieces of the mesh in which there is a reaction."""
        owned = self.mesh.owned
        self.load = self.supply = np.zeros(owned)  # the supply never holds the load of the past
        self.mass = Mass(rows) if self.problem.inertia else None
        assembler = Assembler(rows, self.load, Assembler(self.mass.rows, np.zeros(owned)) if self.mass else None)
        reacting = add_cells(assembler, self.mesh, self.equation)
        self._add_data(assembler)
        self._add_crossing(assembler)
        return reacting

    def _add_data(self, assembler: Assembler) -> None:
        """After the cells, whose source is then all of the supply: the boundary conditions and the point sources."""
        self._source = float(self.supply.sum())
        self._add_natural(assembler)
        if self.points:
            self.points.add(assembler, self.conditions.point_rates)

    def _add_natural(self, assembler: Assembler) -> None:
        for _, samples, supply, coefficient in self.conditions.natural_samples(self.equation.rule):
            add_facets(assembler, samples, coefficient, supply)

    def _add_crossing(self, assembler: Assembler) -> None:
        """What the flow carries out, which the conservative form has as a term on the boundary."""
        for samples in facet_samples(self.mesh, self.crossed, self.equation.rule) if self.crossed is not None else ():
            add_facets(assembler, samples, outflow(self.equation, samples), 0.0)

    def _prescribe(self) -> tuple[Mask, Floats]:
        """Which owned nodes have a value, and those values."""
        fixed, prescribed = np.zeros(self.mesh.owned, bool), np.zeros(self.mesh.owned)
        for nodes, value in self.conditions.valued_nodes():
            fixed[nodes] = True
            scalars = {name: values[nodes] for name, values in nodal_scalars(value, self.mesh.points).items()}
            prescribed[nodes] = value(self.mesh.points[nodes].T, scalars)
        return fixed, prescribed

    def _check_rows(self, rows: Rows, fixed: Mask, origin: str) -> None:
        with np.errstate(all="ignore"):
            if not np.isfinite(rows.values.sum() + self.load.sum()):
                raise InputError(f"{origin}the matrix is not finite: the coefficients overflow; rescale the problem")
        if self.equation.diffusivity.constant or not self.mesh.owned:
            return
        coupled = np.logical_or.reduceat(rows.values != 0, rows.graph.indptr[:-1]) | fixed
        coupled[rows.ghost_graph.rows()[rows.ghost_values != 0]] = True
        if not coupled.all():
            raise InputError(
                f"{origin}the problem is singular: at {format_point(self.mesh.points[coupled.argmin()])} nothing "
                "sets u, for want of diffusion, of reaction, or of a value where the flow enters"
            )

    def hints(self) -> Hints:
        mesh, wind = self.mesh, self.equation.wind
        with agreed(mesh.comm):
            velocity = wind.at_nodes(mesh)[: mesh.owned] if wind else np.zeros((mesh.owned, mesh.dimension))
        normals = nodal_normals(mesh, ~mesh.facets["interior"])[: mesh.owned]
        rim = np.flatnonzero(normals.any(axis=1))
        through = np.einsum("ia,ia->i", velocity[rim], normals[rim])
        noise = 1e-9 * np.linalg.norm(velocity[rim], axis=1) * np.linalg.norm(normals[rim], axis=1)
        sides = np.full(mesh.owned, INTERIOR, np.uint8)
        sides[rim[through < -noise]], sides[rim[through > noise]] = INFLOW, OUTFLOW
        nodal = Hints(mesh.points[: mesh.owned], velocity, sides)
        extras: dict[type, Callable[..., Any]] = {MeshLevels: partial(self._hierarchy, nodal)}
        extras[Subdomains] = self._subdomains
        if self.problem.case.mesh.box:
            extras[Grid] = self._grid
        if mesh.seams:
            extras = dict.fromkeys(extras, self._refuse_periods)
        return replace(nodal, extras=extras)

    def _refuse_periods(self, *_: Any) -> Any:
        raise InputError("gmg, linegs and substructuring cannot take mesh.periodic; use -pc_type flowmg")

    def _subdomains(self, count: int) -> Any:
        from parsolve.discretize.subdomains import subdomains

        return subdomains(self.equation, self.conditions, self.nodal, count)

    def _grid(self) -> Any:
        from parsolve.discretize.hierarchy import box_grid

        return box_grid(self.problem)

    def _hierarchy(self, nodal: Hints, count: int | None) -> Any:
        from parsolve.discretize.hierarchy import Nodal, build_levels

        fixed, robin = np.zeros(self.mesh.owned, bool), np.zeros(len(self.mesh.points))
        fixed[self.nodal.dirichlet.nodes] = True
        for _, samples, _, coefficient in self.conditions.natural_samples(self.equation.rule):
            samples.add_load(coefficient, robin)
        return build_levels(self.problem, self.equation, Nodal(nodal, fixed, robin[: self.mesh.owned]), count)

    def field(self, x: PETSc.Vec) -> NodalField:
        return NodalField(self.mesh, self.nodal.field(x, self.prescribed))

    def fluxes(self, field: NodalField) -> dict[str, float]:
        shares, flux, _ = self._shared_fluxes(field.values)
        periodic = across_periods(self.mesh, lambda s: self.equation.conducted(s, field.values), self.equation.rule)
        return self.conditions.named_fluxes(shares.by_part(flux, len(self.conditions.names))) | periodic

    def wall_fluxes(self, field: NodalField) -> Floats:
        shares, flux, area = self._shared_fluxes(field.values)
        return shares.by_corner(np.divide(flux, area, out=np.zeros_like(flux), where=area > 0))

    def _shared_fluxes(self, u: Floats) -> tuple[BoundaryShares, Floats, Floats]:
        """The flux and the area that each entry has at each of its nodes.

        On a value boundary the flux comes from the residual of the uncut equations, so the fluxes balance the
        discrete equation exactly. A node between two such boundaries gives each its own gradient's flux, and
        shares the remainder by area.
        """
        mesh, conditions = self.mesh, self.conditions
        shares = BoundaryShares(mesh, conditions.holder)
        natural, direct, area = np.zeros((3, len(shares.nodes)))
        with agreed(mesh.comm):
            for samples in facet_samples(mesh, np.isin(conditions.holder, list(conditions.values))):
                outer = ~mesh.facets["interior"][samples.facets, None]
                shares.add_load(samples, outer * self.equation.conducted(samples, u), direct)
                shares.add_load(samples, 1.0, area)
        valued = np.isin(shares.parts, list(conditions.values))
        weight = valued * np.maximum(area, NO_AREA)
        remainder = -shares.by_node(direct)
        remainder[self.nodal.dirichlet.nodes] += self.nodal.dirichlet.reactions(self.load, u)
        nodes = shares.nodes[valued]
        direct[valued] += remainder[nodes] * (weight[valued] / shares.by_node(weight)[nodes])
        for _, samples, supply, coefficient in conditions.natural_samples(self.equation.rule):
            shares.add_load(samples, supply - coefficient * samples.interpolate(u), natural)
            shares.add_load(samples, 1.0, area)
        return shares, direct + natural, area

    def known(self) -> Known:
        return Known(self.equation.wind, self._source)

    def reload(self, problem: TransportProblem) -> None:
        self.equation, self.conditions = equation_of(problem, self.equation.wind), Conditions(problem)
        self.supply = np.zeros(self.mesh.owned)
        assembler = Assembler(None, self.supply)
        with agreed(self.mesh.comm):
            if self.equation.source.constant != 0:
                add_cells(assembler, self.mesh, self.equation)
            self._add_data(assembler)
            self.prescribed = self._prescribe()[1]

    def begin(self, past: Floats, x: PETSc.Vec) -> None:
        assert self.mass
        self.load = self.supply + self.equation.inertia * self.mass.times(self.mesh.comm, past)
        self.nodal.load_step(self.load, self.prescribed, past, self.rhs, x)

    def state(self, x: PETSc.Vec) -> Floats:
        return self.nodal.impose(x.array_r.copy(), self.prescribed)

    def approximate(self, function: Coefficient) -> Floats:
        with agreed(self.mesh.comm):
            if isinstance(function, Piecewise | CellData):  # where it jumps, each side keeps the heat that it holds
                return function.node_means(self.mesh, self.equation.storage)[: self.mesh.owned]
            return sample_nodes(function, self.mesh)[: self.mesh.owned].copy()

    def impose(self, state: Floats) -> None:
        self.nodal.impose(state, self.prescribed)

    def state_field(self, state: Floats) -> NodalField:
        return NodalField(self.mesh, self.nodal.halo.extend(state))

    def save(self, state: Floats, labels: Labels) -> tuple[Longs, Floats]:
        return labels.own_nodes, state[:, None]

    def restore(self, fetch: Callable[[Longs], Floats], labels: Labels) -> Floats:
        return fetch(labels.own_nodes).ravel()

    def destroy(self) -> None:
        if self.mass:
            self.mass.destroy()
        self.rhs.destroy()
        self.nodal.destroy()
