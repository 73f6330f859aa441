"""The terms of the cells and of the faces between them."""

from collections.abc import Callable

import numpy as np

from parsolve.core.arrays import Floats, Ints, as_ints, format_point
from parsolve.core.errors import InputError
from parsolve.core.parallel import agreed
from parsolve.core.petsc import Rows
from parsolve.discretize.dg import reference
from parsolve.discretize.dg._assemble import Assembler
from parsolve.discretize.dg.space import BrokenSpace, Penalty, diffusivity_on_face, wind_at
from parsolve.discretize.supg import Equation
from parsolve.fem.coefficients import Coefficient, FormulaWind, Wind, sample
from parsolve.fem.quadrature import Rule
from parsolve.fem.samples import Samples
from parsolve.mesh.cells import CellKind


class Interior:
    """Construction is collective. It gathers what a cell's rows need to know of its neighbours."""

    def __init__(self, space: BrokenSpace, equation: Equation) -> None:
        self.space, self.equation, degree, width = space, equation, space.degree, space.width
        kinds = [block.kind for block in space.blocks]
        # Varying coefficients share the rule of a varying source, so that a solution in the space comes out exact.
        plain = not equation.absorbs and equation.diffusivity.constant is not None and _uniform(equation.wind)
        rule = reference.cell_rule if plain else _source_rule(equation.source)
        self.cell_tables = [reference.tabulate(kind, degree, width, rule(kind, degree)) for kind in kinds]
        self.face_tables = [
            [
                reference.tabulate(kind, degree, width, reference.face_rule(kind, f, degree))
                for f in range(len(kind.faces))
            ]
            for kind in kinds
        ]
        self.face_shape = (space.neighbours.cell.shape[1], max(len(t.weights) for row in self.face_tables for t in row))
        constant = equation.diffusivity.constant
        with agreed(space.mesh.comm):
            bounds = self._bounds()
            diffusivity = self._face_diffusivity() if constant is None else None
        self.bounds = space.neighbours.extend(bounds)
        if diffusivity is None:
            self.diffusivity = np.broadcast_to(constant or 0.0, (len(self.bounds), *self.face_shape))
        else:
            self.diffusivity = space.neighbours.extend(diffusivity)
        self.corners = space.neighbours.extend(space.corners())
        self.block_of = space.neighbours.extend(as_ints(np.repeat(range(len(kinds)), np.diff(space.neighbours.starts))))

    def _bounds(self) -> Floats:
        """For each cell its least diffusivity, and its volume at its thinnest over its trace constant."""
        space, diffusivity = self.space, self.equation.diffusivity
        bounds = np.empty((space.owned, 2))
        for number, (block, table) in enumerate(zip(space.blocks, self.cell_tables, strict=True)):
            constant = table.weights.sum() / reference.trace_constant(block.kind, space.degree)
            on_faces = np.vstack([side.points for side in self.face_tables[number]])
            rim = *block.kind.shape(on_faces), np.ones(len(on_faces))
            for span, cells in space.batches(number, len(table.weights)):
                samples = table.samples(space.mesh.points, cells)
                values = sample(diffusivity, samples)
                bounds[span, 0] = _least(values) if diffusivity.constant is None else diffusivity.constant
                bounds[span, 1] = _least(samples.measure * (constant / table.weights))
                if bounds[span, 0].min() < 0:
                    place = format_point(samples.x[:, values < 0][:, 0])
                    raise InputError(f"{diffusivity.key} is negative at {place}; it must be 0 or more")
                if bounds[span, 1].min() <= 0:
                    place = format_point(space.mesh.points[cells[bounds[span, 1].argmin()]].mean(axis=0))
                    raise InputError(
                        f"the cell at {place} is degenerate at a quadrature point, as a cell that is not convex is "
                        "near a corner; lower transport.degree or remesh"
                    )
                if not block.kind.affine:  # where the map pinches at a face, the normal derivative grows
                    pinched = constant * Samples(space.mesh.points, cells, *rim).measure
                    least = _least(np.where(pinched > 0, pinched, np.inf))
                    bounds[span, 1] *= np.minimum(least / bounds[span, 1], 1) ** 2
        return bounds

    def _face_diffusivity(self) -> Floats:
        space = self.space
        values = np.zeros((space.owned, *self.face_shape))
        for number, block in enumerate(space.blocks):
            for face, table in enumerate(self.face_tables[number]):
                for span, cells in space.batches(number, count := len(table.weights)):
                    samples = table.samples(space.mesh.points, cells)
                    values[span, face, :count] = diffusivity_on_face(self.equation, block.kind, samples)
        return values

    def _assembler(self, rows: Rows, across: Ints) -> Assembler:
        space, neighbours, d = self.space, self.space.neighbours, self.space.mesh.dimension
        sizes = as_ints([block.kind.size for block in space.blocks])
        basis = np.zeros((len(sizes), *self.face_shape, 1 + d, space.width))
        mapping = np.zeros((len(sizes), *self.face_shape, sizes.max(), d))
        for number, tables in enumerate(self.face_tables):
            for face, table in enumerate(tables):
                basis[number, face, : len(table.weights)] = table.basis
                mapping[number, face, : len(table.weights), : sizes[number]] = table.map_gradients
        topology = self.block_of, sizes, across, neighbours.face, neighbours.twist
        return Assembler(rows, self.corners, *topology, basis, mapping, self.bounds, self.diffusivity)

    def add_matrix(self, rows: Rows, across: Ints, penalty: Penalty) -> Ints:
        """`across` is -1 on faces that couple nothing. Returns the connected pieces in which it found a reaction."""
        space, equation, points = self.space, self.equation, self.space.mesh.points
        assembler, reacting = self._assembler(rows, across), [np.empty(0, np.int32)]
        for number, ((kind, _), table) in enumerate(zip(space.blocks, self.cell_tables, strict=True)):
            normals = [reference.reference_normal(kind, face) for face in range(len(kind.faces))]
            for span, cells in space.batches(number, len(table.weights)):
                samples = table.samples(points, cells)
                diffusivity, reaction = sample(equation.diffusivity, samples), equation.absorption(samples)
                assembler.add_cells(span.start, table, diffusivity, wind_at(equation, samples), reaction)
                if equation.absorbs:
                    reacting.append(np.unique(space.mesh.piece[cells[reaction.any(axis=1), 0]]))
                for face, (side, normal) in enumerate(zip(self.face_tables[number], normals, strict=True)):
                    samples = side.samples(points, cells)
                    twisted = reference.twisted_points(len(kind.faces[face]), space.degree)
                    terms = wind_at(equation, samples), penalty.at(samples), penalty.safe
                    assembler.add_faces(span.start, face, side.weights, normal, twisted, *terms)
        return np.concatenate(reacting)


def add_source(space: BrokenSpace, source: Coefficient, load: Floats) -> None:
    """`load` is [own cell, function]."""
    for number, (kind, _) in enumerate(space.blocks if source.constant != 0 else ()):
        table = reference.tabulate(kind, space.degree, space.width, _source_rule(source)(kind, space.degree))
        for span, cells in space.batches(number, len(table.weights)):
            samples = table.samples(space.mesh.points, cells)
            load[span] += (sample(source, samples) * samples.measure) @ table.basis[:, 0]


def _source_rule(source: Coefficient) -> Callable[[CellKind, int], Rule]:
    return reference.data_rule if source.constant is None else reference.cell_rule


def _least(values: Floats) -> Floats:
    """Of each row. NumPy is slow along a short last axis."""
    return np.ascontiguousarray(values.T).min(axis=0)


def _uniform(wind: Wind | None) -> bool:
    return wind is None or (
        isinstance(wind, FormulaWind) and all(part.constant is not None for part in wind.components)
    )
