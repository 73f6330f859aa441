"""The linear system, and the field and fluxes of its solution."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
from petsc4py import PETSc

from parsolve.core.arrays import Floats, Longs
from parsolve.core.errors import InputError
from parsolve.core.parallel import agreed
from parsolve.discretize._supg import Assembler
from parsolve.discretize.conditions import Conditions, equation_of
from parsolve.discretize.nonconforming.cells import MIDPOINTS, Cells, basis, batches, by_edge
from parsolve.discretize.nonconforming.jumps import TILTS, Pairs
from parsolve.discretize.protocol import Evolving, TransportProblem
from parsolve.discretize.system import Mass, NodalSystem
from parsolve.fem.broken import BrokenField
from parsolve.fem.coefficients import Coefficient, FormulaWind, sample, sample_gradient
from parsolve.fem.quadrature import gauss_rule
from parsolve.fem.samples import FacetSamples, facet_samples, local_samples
from parsolve.fem.sparsity import nodal_rows
from parsolve.mesh.cells import TRIANGLE
from parsolve.mesh.labels import Labels
from parsolve.mesh.refine import edge_mesh
from parsolve.pc.hints import EdgeElements, Hints

_facet_midpoint = partial(gauss_rule, count=1)


class NonconformingSystem(Evolving):
    """The Discretisation for nonconforming."""

    def __init__(self, problem: TransportProblem) -> None:
        self.mesh = mesh = problem.mesh
        section, scope = problem.section, problem.scope
        if others := [block.kind.name for block in mesh.blocks if block.kind != TRIANGLE]:
            advice = 'set mesh.box.cell = "triangle", or ' if problem.case.mesh.box and mesh.dimension == 2 else ""
            raise InputError(
                f"{scope.origin}method = 'nonconforming' has elements only for triangles, and the mesh has "
                f"{others[0]} cells; {advice}use method = 'supg', which takes any mesh"
            )
        self.equation, self.conditions, self.edges = equation_of(problem), Conditions(problem), edge_mesh(mesh)
        pairs = Pairs(self.edges) if section.form == "upwind" and problem.wind else None
        self.edges = pairs.edges if pairs else self.edges
        self.skew, self.unknowns = section.form == "skew", self.edges.blocks[0].cells
        self.delta = None if section.delta is None else scope.parse(section.delta, f"{problem.key}.delta")
        if self.skew and self.delta is None:  # this form is consistent only if delta is continuous
            self.delta = scope.parse(self._mean_delta(), "transport.delta")
        rows, self.load = nodal_rows(self.edges), np.zeros(self.edges.owned)
        self.diagonals, assembler = np.empty(self.unknowns.shape), Assembler(rows, self.load)
        self.supply, self.mass = self.load, Mass(rows) if problem.inertia else None
        self.inflows = self._upwinded_faces() if pairs else None
        with agreed(mesh.comm):
            anchored = [*self._add_cells(assembler), self.conditions.anchored_pieces(_facet_midpoint)]
            self._add_boundaries(assembler, self.diagonals)
            self.entry, self.prescribed = self._prescribe()
            with np.errstate(all="ignore"):
                if not np.isfinite(rows.values.sum() + self.load.sum()):
                    raise InputError(f"{scope.origin}the matrix is not finite: the coefficients overflow")
        if pairs and self.inflows is not None:
            pairs.add(assembler, self.inflows)
        self.conditions.require_unique(np.concatenate(anchored))
        self.system = NodalSystem(self.edges, rows, self.entry >= 0)
        self.matrix = self.system.matrix
        self.rhs = self.system.right_hand_side(self.load, self.prescribed)

    def _upwinded_faces(self) -> Floats:
        """1 on each [cell, face] that has a neighbour or a prescribed value. Assembly scales it by the inflow."""
        faces, facets = np.ones(self.unknowns.shape), self.mesh.facets
        unknown = facets[~facets["interior"] & ~np.isin(self.conditions.holder, list(self.conditions.values))]
        faces[unknown["cell"], unknown["face"]] = 0
        return faces

    def _mean_delta(self) -> float:
        with agreed(self.mesh.comm):
            own = self.mesh.blocks[0].cells[:, 0] < self.mesh.owned
            total = sum(cells.optimal_delta()[own[span]].sum() for span, cells in batches(self.mesh, self.equation))
        return float(self.mesh.comm.allreduce(total) / self.mesh.comm.allreduce(own.sum()))

    def _deltas(self, cells: Cells) -> Floats:
        return cells.optimal_delta() if self.delta is None else by_edge(sample(self.delta, cells.samples))

    def _loads(self, cells: Cells, upwind: Floats) -> Floats:
        """[function, cell], given delta times the slopes along the wind."""
        source = by_edge(sample(self.equation.source, cells.samples))
        return cells.weight * (source + np.einsum("qic,qc->ic", upwind, source))

    def _source_loads(self, cells: Cells) -> Floats:
        """[cell, function]."""
        return by_edge(self._loads(cells, cells.along(cells.wind) * self._deltas(cells)[..., None, :]))

    def _add_cells(self, assembler: Assembler) -> Iterator[Longs]:
        """Yields the connected pieces of the mesh in which there is a reaction."""
        equation, diagonal = self.equation, (range(3), range(3))
        for span, cells in batches(self.mesh, self.equation):
            delta, drift, mass = self._deltas(cells), cells.along(cells.wind), cells.reaction
            absorption = cells.reaction + equation.inertia
            if delta.min() < 0:
                raise InputError(f"{self.conditions.origin}transport.delta is negative; it must be 0 or more")
            upwind, residual = drift * delta[..., None, :], drift
            if equation.diffusivity.constant is None and self.delta is None:
                residual = drift - cells.along(by_edge(sample_gradient(equation.diffusivity, cells.samples)))
            matrices = np.einsum("aic,ajc->ijc", cells.gradients, cells.gradients) * cells.diffusivity.sum(axis=0)
            matrices += np.einsum("qic,qjc->ijc", upwind, residual)
            if self.skew:
                half = drift * ((1 - delta * cells.reaction) / 2)[:, None]
                matrices += half - half.transpose(1, 0, 2)
                mass = mass - self._divergence(cells, delta) / 2
            else:
                matrices += drift + (upwind * cells.reaction[:, None]).transpose(1, 0, 2)
            matrices[diagonal] += mass
            matrices *= cells.weight
            if self.mass:  # the same in every form, so that it cancels against that of the past
                masses = cells.weight * (np.eye(3)[..., None] + upwind.transpose(1, 0, 2))
                matrices += equation.inertia * masses
                masses, unused = np.ascontiguousarray(masses.transpose(2, 0, 1)), np.zeros(self.unknowns[span].shape)
                Assembler(self.mass.rows, self.load).add_matrices(self.unknowns[span], masses, unused)
            if self.inflows is not None:
                self.inflows[span] *= (cells.weight * -drift[diagonal].clip(max=0)).T
                matrices += np.einsum("fi,fj,cf->ijc", TILTS, TILTS, self.inflows[span], optimize=True)
            self.diagonals[span] = matrices[diagonal].T
            if self.inflows is not None:  # this cancels between neighbours, and leaves each cell's part definite
                self.diagonals[span] -= (1.5 * cells.weight * drift[diagonal] * (1 + delta * absorption)).T
            loads = by_edge(self._loads(cells, upwind))
            assembler.add_matrices(self.unknowns[span], np.ascontiguousarray(matrices.transpose(2, 0, 1)), loads)
            yield np.unique(self.mesh.piece[cells.samples.cells[absorption.any(axis=0), 0]])

    def _divergence(self, cells: Cells, delta: Floats) -> Floats:
        """Of (1 + delta reaction) wind."""
        assert self.delta
        wind, x = self.equation.wind, cells.samples.x
        if isinstance(wind, FormulaWind):
            spreading = by_edge(wind.components[0].gradient(x)[0] + wind.components[1].gradient(x)[1])
        else:
            spreading = np.einsum("aqc,aqc->c", cells.wind, cells.gradients)
        slope = delta * by_edge(sample_gradient(self.equation.reaction, cells.samples))
        slope += cells.reaction * by_edge(self.delta.gradient(x))
        return (1 + delta * cells.reaction) * spreading + (slope * cells.wind).sum(axis=0)

    def _places(self, samples: FacetSamples) -> tuple[Longs, Longs]:
        """The cell of each facet, and which of its faces that is."""
        facets = self.mesh.facets[samples.facets]
        return facets["cell"], facets["face"]

    def _add_boundaries(self, assembler: Assembler, diagonals: Floats | None = None) -> None:
        def add(samples: FacetSamples, coefficient: Floats, supply: Floats) -> None:
            places, length = self._places(samples), samples.measure
            if diagonals is not None:
                diagonals[places] += (coefficient * length)[:, 0]
            assembler.add_matrices(self.unknowns[places][:, None], (coefficient * length)[:, None], supply * length)

        for _, samples, supply, coefficient in self.conditions.natural_samples(_facet_midpoint):
            add(samples, coefficient, supply)
        for number, value in self.conditions.values.items() if self.inflows is not None else ():
            for samples in facet_samples(self.mesh, (self.conditions.holder == number) & ~self.mesh.facets["interior"]):
                (cell, face), values = self._places(samples), sample(value, samples)
                tilts = (values[:, 1] - values[:, 0]) * np.sqrt(3) / 2  # from the two Gauss points
                loads = (np.asarray(self.inflows)[cell, face] * tilts)[:, None] * TILTS[face]
                assembler.add_matrices(self.unknowns[cell], np.zeros((len(cell), 3, 3)), loads)
        if self.skew and self.delta and (wind := self.equation.wind):  # what integrating by parts leaves on the rim
            for samples in facet_samples(self.mesh, ~self.mesh.facets["interior"], _facet_midpoint):
                through = (wind.at(samples) * samples.normals).sum(axis=0)
                weight = 1 + sample(self.delta, samples) * sample(self.equation.reaction, samples)
                add(samples, weight * through / 2, np.zeros(through.shape))

    def _prescribe(self) -> tuple[Longs, Floats]:
        """For each owned edge the boundary entry that gives its value, or -1, and that value."""
        entry, values = np.full(len(self.edges.points), -1), np.zeros(len(self.edges.points))
        for number, value in self.conditions.values.items():
            for samples in facet_samples(self.mesh, self.conditions.facets[number], _facet_midpoint):
                edges = self.unknowns[self._places(samples)]
                entry[edges], values[edges] = number, sample(value, samples)[:, 0]
        return entry[: self.edges.owned], values[: self.edges.owned]

    def hints(self) -> Hints:
        velocity, owned = np.zeros(self.edges.points.shape), self.edges.owned
        with agreed(self.mesh.comm):
            for span, cells in batches(self.mesh, self.equation):
                velocity[self.unknowns[span]] = cells.wind.T
        return Hints(self.edges.points[:owned], velocity[:owned], extras={EdgeElements: self._elements})

    def _elements(self) -> EdgeElements:
        low, high = self.mesh.bounds()
        size = float((high - low).max())
        loads, slowest = np.empty(self.unknowns.shape), np.empty(len(self.unknowns))
        for span, cells in batches(self.mesh, self.equation):
            loads[span] = self._source_loads(cells)
            rate = abs(cells.reaction) + np.hypot(*cells.wind) * np.pi / size + cells.diffusivity * 20 / size**2
            slowest[span] = cells.weight * (rate.mean(axis=0) + self.equation.inertia)
        # About the geometric mean of the extreme eigenvalues, and enough to outweigh the jumps, which lie in no cell.
        shifts = 2 * np.sqrt(slowest * abs(self.diagonals).sum(axis=1))
        shifts = shifts if self.inflows is None else np.hypot(shifts, 3 * self.inflows.sum(axis=1))
        own = self.mesh.blocks[0].cells[:, 0] < self.mesh.owned
        return EdgeElements(
            self.unknowns[own], self.edges.ghosts, self.entry >= 0, self.diagonals[own], loads[own], shifts[own]
        )

    def field(self, x: PETSc.Vec) -> BrokenField:
        self.values = self.system.field(x, self.prescribed)
        return self._broken(self.values)

    def _broken(self, values: Floats) -> BrokenField:
        own = self.unknowns[self.mesh.blocks[0].cells[:, 0] < self.mesh.owned]
        return BrokenField(self.mesh, [values[own]], basis, np.array([0.0, 1.0]), error_points=4)

    def fluxes(self, field: BrokenField) -> dict[str, float]:
        """On a value boundary the flux is the residual of the uncut equations, so that the fluxes balance."""
        dirichlet, count = self.system.dirichlet, len(self.conditions.names)
        totals = np.bincount(self.entry[dirichlet.nodes], dirichlet.reactions(self.load, self.values), count)
        totals = totals.astype(float)
        for number, samples, supply, coefficient in self.conditions.natural_samples(_facet_midpoint):
            edges = self.unknowns[self._places(samples)]
            flux = (supply - coefficient * self.values[edges, None]) * samples.measure
            totals[number] += flux[edges < self.edges.owned].sum()
        return self.conditions.named_fluxes(totals)

    def reload(self, problem: TransportProblem) -> None:
        self.equation, self.conditions = equation_of(problem), Conditions(problem)
        self.supply = np.zeros(self.edges.owned)
        assembler = Assembler(None, self.supply)
        with agreed(self.mesh.comm):
            for span, cells in batches(self.mesh, self.equation) if self.equation.source.constant != 0 else ():
                loads = self._source_loads(cells)
                assembler.add_matrices(self.unknowns[span], np.zeros((len(loads), 3, 3)), loads)
            self._add_boundaries(assembler)
            self.prescribed = self._prescribe()[1]

    def begin(self, past: Floats, x: PETSc.Vec) -> None:
        assert self.mass
        self.load = self.supply + self.equation.inertia * self.mass.times(self.mesh.comm, past)
        self.system.load_step(self.load, self.prescribed, past, self.rhs, x)

    def state(self, x: PETSc.Vec) -> Floats:
        return self.system.impose(x.array_r.copy(), self.prescribed)

    def approximate(self, function: Coefficient) -> Floats:
        with agreed(self.mesh.comm):
            values = [sample(function, samples) for samples in local_samples(self.mesh, lambda kind: MIDPOINTS)]
        edges, owned = self.unknowns.ravel(), self.edges.owned  # where it jumps, the mean of an edge's two cells
        totals = np.bincount(edges, np.concatenate([np.empty(0), *values], axis=None), owned)[:owned]
        return totals / np.bincount(edges, minlength=owned)[:owned]

    def impose(self, state: Floats) -> None:
        self.system.impose(state, self.prescribed)

    def state_field(self, state: Floats) -> BrokenField:
        return self._broken(self.system.halo.extend(state))

    def save(self, state: Floats, labels: Labels) -> tuple[Longs, Floats]:
        return labels.own_cells, self.state_field(state).coefficients[0]

    def restore(self, fetch: Callable[[Longs], Floats], labels: Labels) -> Floats:
        values = np.zeros(len(self.edges.points))
        values[self.unknowns] = fetch(labels.of_cells(self.mesh.blocks[0].cells))
        return values[: self.edges.owned]

    def destroy(self) -> None:
        if self.mass:
            self.mass.destroy()
        self.rhs.destroy()
        self.system.destroy()
