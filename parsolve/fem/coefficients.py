"""Coefficients at quadrature points: expressions, nodal and cell values, and several of them by region."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Protocol

import numpy as np

from parsolve.case.expression import Expression, Scope
from parsolve.case.schema import Value
from parsolve.core.arrays import Floats, Ints, format_point
from parsolve.core.errors import InputError
from parsolve.fem.samples import Samples, local_samples
from parsolve.mesh.mesh import Mesh


class Wind(Protocol):
    def at(self, samples: Samples) -> Floats:
        """The velocity, [axis, cell, point]."""

    def at_nodes(self, mesh: Mesh) -> Floats:
        """The velocity, [local node, axis]."""


class Data:
    """A scalar or a wind that belongs to a mesh, and so cannot be evaluated from a position alone."""

    key: str  # where the case gives it, for messages
    constant = None

    def at(self, samples: Samples) -> Floats:
        """[cell, point], with a wind's axis first."""
        raise NotImplementedError

    def slope(self, samples: Samples) -> Floats:
        """A scalar's gradient within each cell, [axis, cell, point]."""
        raise NotImplementedError

    def derivative(self, samples: Samples, name: str) -> Any:
        """By the scalar of that name: an array as from `at`, or 0."""
        return 0.0

    def at_nodes(self, mesh: Mesh) -> Floats:
        """By local node. Where it jumps, this is the mean over the cells around, which is complete at owned nodes."""
        return self.node_means(mesh)

    def node_means(self, mesh: Mesh, weight: "Coefficient | None" = None) -> Floats:
        """Over the cells around each local node, by their volumes, or by their integrals of `weight`."""
        totals, weights = np.zeros((mesh.dimension, len(mesh.points))), np.zeros(len(mesh.points))
        for samples in local_samples(mesh):
            count, nodes = samples.cells.shape[1], samples.cells.ravel()
            measure = sample(weight, samples) * samples.measure if weight else samples.measure
            share, first = measure.sum(axis=1).repeat(count) / count, nodes.min()
            values = self.at(_corners(samples)).reshape(-1, len(nodes))
            for total, density in ((weights, 1.0), *zip(totals, values, strict=False)):
                sums = np.bincount(nodes - first, share * density)
                total[first : first + len(sums)] += sums
        means = np.ascontiguousarray((totals / weights).T)
        return means if self.is_wind else means[:, 0].copy()

    @property
    def is_wind(self) -> bool:
        return self.key.endswith("velocity")


Coefficient = Expression | Data


@dataclass
class FormulaWind:
    components: list[Expression]

    @classmethod
    def parse(cls, scope: Scope, values: list[Value], key: str, dimension: int) -> "FormulaWind":
        components = [scope.parse(value, f"{key}[{axis}]") for axis, value in enumerate(values)]
        if len(values) < dimension or any(extra.constant != 0 for extra in components[dimension:]):
            raise InputError(f"{scope.origin}{key} has {len(values)} components, and the mesh is {dimension}D")
        return cls(components[:dimension])

    def at(self, samples: Samples) -> Floats:
        constants = [component.constant for component in self.components]
        if None not in constants:
            shape = (len(constants), len(samples.cells), len(samples.weights))
            return np.broadcast_to(np.array(constants)[:, None, None], shape)
        return np.stack([sample(component, samples) for component in self.components])

    def at_nodes(self, mesh: Mesh) -> Floats:
        return np.column_stack([sample_nodes(component, mesh) for component in self.components])


@dataclass
class NodalData(Data):
    values: Floats
    key: str = ""

    def at(self, samples: Samples) -> Floats:
        return samples.interpolate(self.values)

    def slope(self, samples: Samples) -> Floats:
        return samples.gradient(self.values[samples.cells])

    def at_nodes(self, mesh: Mesh) -> Floats:
        return self.values


NodalWind = NodalData


@dataclass
class CellData(Data):
    values: Floats  # by local cell
    mesh: Mesh
    key: str

    def at(self, samples: Samples) -> Floats:
        values = np.ascontiguousarray(self.values[self.mesh.cell_numbers(samples.cells)].T)
        return np.broadcast_to(values[..., None], (*values.shape, len(samples.weights)))

    def slope(self, samples: Samples) -> Floats:
        return np.broadcast_to(0.0, (self.mesh.dimension, len(samples.cells), len(samples.weights)))


@dataclass
class Piecewise(Data):
    """Each part is evaluated only in the cells where it holds."""

    parts: Sequence[Coefficient | Wind]
    holder: Ints  # the part that holds in each local cell
    mesh: Mesh
    key: str

    def at(self, samples: Samples) -> Floats:
        return self.collect([partial(sample, part) for part in self.parts], samples, vector=self.is_wind)

    def slope(self, samples: Samples) -> Floats:
        return self.collect([partial(sample_gradient, part) for part in self.parts], samples, vector=True)  # type: ignore[arg-type]

    def derivative(self, samples: Samples, name: str) -> Floats:
        parts = [partial(sample_derivative, part, name=name) for part in self.parts]
        return self.collect(parts, samples, vector=self.is_wind)

    def collect(self, parts: Sequence[Callable[[Samples], Floats]], samples: Samples, *, vector: bool) -> Floats:
        """The values of one function for each part, each in the cells where that part holds."""
        holder = self.holder[self.mesh.cell_numbers(samples.cells)]
        result = np.empty((self.mesh.dimension,) * vector + (len(holder), len(samples.weights)))
        for number in np.flatnonzero(np.bincount(holder)).tolist():
            chosen = np.flatnonzero(holder == number)
            some = Samples(
                samples.points, samples.cells[chosen], samples.basis, samples.reference_gradients, samples.weights
            )
            if "x" in vars(samples):  # the caller may have moved the points off the faces
                some.x = samples.x[:, chosen]
            result[..., chosen, :] = parts[number](some)
        return result


@dataclass
class Copied(Data):
    """Data on a mesh whose node i is a copy of the node `original[i]` of `mesh`."""

    data: Data | Wind
    mesh: Mesh
    original: Ints

    def __post_init__(self) -> None:
        self.key = self.data.key if isinstance(self.data, Data) else ""

    def at(self, samples: Samples) -> Floats:
        return self.data.at(self._moved(samples))

    def slope(self, samples: Samples) -> Floats:
        assert isinstance(self.data, Data)
        return self.data.slope(self._moved(samples))

    def at_nodes(self, mesh: Mesh) -> Floats:
        return self.data.at_nodes(self.mesh)[self.original]

    def _moved(self, samples: Samples) -> Samples:
        return replace(samples, points=self.mesh.points, cells=self.original[samples.cells])


def sample(coefficient: Coefficient | Wind, samples: Samples) -> Floats:
    """A coefficient at the points, without finding where they are if it is a constant."""
    if not isinstance(coefficient, Expression):
        return coefficient.at(samples)
    if coefficient.constant is None:
        return coefficient(samples.x, scalars_at(coefficient, samples))
    return np.broadcast_to(coefficient.constant, (len(samples.cells), len(samples.weights)))


def sample_checked(coefficient: Coefficient, samples: Samples, *, positive: bool = False) -> Floats:
    """As `sample`, for a coefficient that must not be negative, or must even be `positive`."""
    values = sample(coefficient, samples)
    least = values.min(initial=np.inf) if coefficient.constant is None else coefficient.constant
    if least < 0 or (positive and least == 0):
        place = format_point(samples.x[:, values <= 0 if positive else values < 0][:, 0])
        rule = "above 0" if positive else "0 or more"
        raise InputError(f"{coefficient.key} is {'negative' if least else 'zero'} at {place}; it must be {rule}")
    return values


def sample_divergence(wind: Wind, samples: Samples) -> Floats:
    """Within each cell. About an axis it has the term v / y, except on the axis, where no integral counts it."""
    divergence = _plane_divergence(wind, samples)
    if not samples.axisymmetric:
        return divergence
    return divergence + wind.at(samples)[1] / np.where(samples.x[1] > 0, samples.x[1], np.inf)


def _plane_divergence(wind: Wind, samples: Samples) -> Floats:
    if isinstance(wind, FormulaWind):
        return np.sum([sample_gradient(part, samples)[axis] for axis, part in enumerate(wind.components)], axis=0)
    if isinstance(wind, Piecewise):
        return wind.collect([partial(_plane_divergence, part) for part in wind.parts], samples, vector=False)  # type: ignore[arg-type]
    corners = wind.at(_corners(samples))  # every other wind is linear in a cell
    return np.sum([samples.gradient(part)[axis] for axis, part in enumerate(corners)], axis=0)


def _corners(samples: Samples) -> Samples:
    """The nodes of the same cells, for values alone."""
    count = samples.cells.shape[1]
    return Samples(samples.points, samples.cells, np.eye(count), np.empty((count, count, 0)), np.ones(count))


def sample_gradient(coefficient: Coefficient, samples: Samples) -> Floats:
    """[axis, cell, point]. A jump between cells adds nothing."""
    if not isinstance(coefficient, Expression):
        return coefficient.slope(samples)
    nodal = nodal_scalars(coefficient, samples.points)
    slopes = {name: samples.gradient(values[samples.cells]) for name, values in nodal.items()}
    return coefficient.gradient(samples.x, scalars_at(coefficient, samples), slopes)


def sample_derivative(coefficient: Coefficient | Wind, samples: Samples, name: str) -> Any:
    """By the scalar of that name: an array as from `sample`, or 0."""
    if isinstance(coefficient, FormulaWind):
        parts = np.broadcast_arrays(*(sample_derivative(part, samples, name) for part in coefficient.components))
        return np.stack(parts) if parts[0].ndim else 0.0
    if isinstance(coefficient, Expression) and name in coefficient.scalars:
        return coefficient.derivative(samples.x, scalars_at(coefficient, samples), name)
    return coefficient.derivative(samples, name) if isinstance(coefficient, Data) else 0.0


def sample_nodes(coefficient: Coefficient, mesh: Mesh) -> Floats:
    """By local node, and the same on any number of ranks at the owned ones."""
    if not isinstance(coefficient, Expression):
        return coefficient.at_nodes(mesh)
    return coefficient(mesh.points.T, nodal_scalars(coefficient, mesh.points))


def nodal_scalars(expression: Expression, points: Floats) -> dict[str, Floats]:
    """The scalars that an expression uses, at all the local nodes of the case's mesh, which are `points`."""
    for name in expression.scalars:
        if len(expression.table.get(name, ())) != len(points):
            advice = "solve the case with a preconditioner that needs only the matrix, such as flowmg"
            raise InputError(f"{expression.key} uses the scalar {name}, which has no values here; {advice}")
    return {name: expression.table[name] for name in expression.scalars}


def scalars_at(expression: Expression, samples: Samples) -> dict[str, Floats]:
    """The scalars that an expression uses, at the points."""
    return {name: samples.interpolate(values) for name, values in nodal_scalars(expression, samples.points).items()}
