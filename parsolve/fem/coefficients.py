"""Coefficients at quadrature points: expressions, and winds from expressions or from nodal values."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from parsolve.case.expression import Expression, Scope
from parsolve.case.schema import Value
from parsolve.core.arrays import Floats, format_point
from parsolve.core.errors import InputError, unknown
from parsolve.fem.samples import Samples
from parsolve.mesh.mesh import Mesh


class Wind(Protocol):
    def at(self, samples: Samples) -> Floats:
        """The velocity, [axis, cell, point]."""

    def at_nodes(self, mesh: Mesh) -> Floats:
        """The velocity, [local node, axis]."""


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
        return np.stack([component(samples.x) for component in self.components])

    def at_nodes(self, mesh: Mesh) -> Floats:
        return np.column_stack([component(mesh.points.T) for component in self.components])


@dataclass
class NodalWind:
    values: Floats

    @classmethod
    def from_field(cls, mesh: Mesh, name: str, key: str) -> "NodalWind":
        if name not in mesh.fields:
            raise InputError(f"{key}: {unknown('point field', name, mesh.fields)}")
        values = mesh.fields[name]
        if values.ndim != 2 or not mesh.dimension <= values.shape[1] <= 3:
            raise InputError(f"{key}: the field '{name}' is not a vector with {mesh.dimension} components")
        values = np.ascontiguousarray(values[:, : mesh.dimension])
        if len(bad := mesh.points[~np.isfinite(values).all(axis=1)]):
            raise InputError(f"{key}: the field '{name}' is not finite at {format_point(bad[0])}")
        return cls(values)

    def at(self, samples: Samples) -> Floats:
        return samples.interpolate(self.values)

    def at_nodes(self, mesh: Mesh) -> Floats:
        return self.values


def sample(expression: Expression, samples: Samples) -> Floats:
    """An expression at the points, without finding where they are if it is a constant."""
    if expression.constant is None:
        return expression(samples.x)
    return np.broadcast_to(expression.constant, (len(samples.cells), len(samples.weights)))
