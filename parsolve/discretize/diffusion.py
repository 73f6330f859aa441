"""Diffusivities beyond a given scalar: a tensor, the dispersion of a flow, and the mixing by its eddies."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np

from parsolve.case.expression import Expression, Scope
from parsolve.case.schema import Value
from parsolve.core.arrays import Floats, format_point
from parsolve.core.errors import InputError
from parsolve.fem.coefficients import Coefficient, Data, sample, sample_checked, sample_derivative, sample_gradient
from parsolve.fem.samples import Samples

SKEW = 1e-9  # of a tensor's diagonal: how far rounding may take it from being symmetric and positive


@dataclass
class Tensor(Data):
    """A symmetric diffusivity with no negative eigenvalue. As a scalar, it is its least diagonal entry."""

    entries: list[list[Coefficient]]
    key: str

    @classmethod
    def parse(cls, scope: Scope, rows: list[list[Value]], key: str, dimension: int) -> "Tensor":
        if len(rows) != dimension or any(len(row) != dimension for row in rows):
            raise InputError(
                f"{scope.origin}{key} needs {dimension} rows of {dimension}, since the mesh is {dimension}D"
            )
        axes = range(dimension)
        return cls([[scope.parse(rows[a][b], f"{key}[{a}][{b}]") for b in axes] for a in axes], scope.origin + key)

    @classmethod
    def joined(cls, parts: list[Any], join: Callable[[list[Any]], Data], dimension: int) -> "Tensor":
        """Of tensors and scalars that hold in different regions. `join` makes one coefficient of a scalar for each."""

        def entry(part: Coefficient, a: int, b: int) -> Coefficient:
            if isinstance(part, Tensor):
                return part.entries[a][b]
            return part if a == b else Expression(np.float64(0), part.key)

        axes = range(dimension)
        entries: list[list[Coefficient]] = [[join([entry(part, a, b) for part in parts]) for b in axes] for a in axes]
        return cls(entries, entries[0][0].key)

    def at(self, samples: Samples) -> Floats:
        return np.min([sample(row[axis], samples) for axis, row in enumerate(self.entries)], axis=0)

    def mapped(self, change: Callable[[Coefficient], Coefficient]) -> "Tensor":
        return Tensor([[change(entry) for entry in row] for row in self.entries], self.key)

    def matrices(self, samples: Samples) -> Floats:
        """[axis, axis, cell, point], checked."""
        values = np.array([[sample(entry, samples) for entry in row] for row in self.entries])
        uniform = all(entry.constant is not None for row in self.entries for entry in row)
        for bad, fault in _faults(values[:, :, :1, :1] if uniform else values):
            if bad.any():
                where = "" if uniform else f" at {format_point(samples.x[:, bad][:, 0])}"
                raise InputError(f"{self.key} is not {fault.format(where=where)}")
        return values

    def divergence(self, samples: Samples) -> Floats:
        """Within each cell, [axis, cell, point]."""
        total = np.zeros((len(self.entries), len(samples.cells), len(samples.weights)))
        for a, row in enumerate(self.entries):
            for b, entry in enumerate(row):
                if entry.constant is None:
                    total[b] += sample_gradient(entry, samples)[a]
        return total


def _faults(values: Floats) -> list[tuple[Floats, str]]:
    """Where tensors are not symmetric, and where a principal minor is negative."""
    diagonal = np.einsum("aa...->a...", values)
    roots = np.sqrt(abs(diagonal))
    skew, negative = np.zeros(diagonal.shape[1:], bool), (diagonal < 0).any(axis=0)
    cosines = []
    for a, b in combinations(range(len(values)), 2):
        most = roots[a] * roots[b]
        skew |= abs(values[a, b] - values[b, a]) > SKEW * most
        negative |= abs(values[a, b]) > (1 + SKEW) * most
        cosines.append(values[a, b] / np.where(most > 0, most, 1))
    if len(cosines) == 3:
        negative |= 1 + 2 * np.prod(cosines, axis=0) - np.square(cosines).sum(axis=0) < -SKEW
    return [
        (skew, "symmetric{where}; give the same entries above and below its diagonal"),
        (negative, "positive{where}: it has a negative eigenvalue, and would make u flow from low to high"),
    ]


class Dispersion(NamedTuple):
    """Bear's lengths, along the flow and across it."""

    longitudinal: Coefficient
    transverse: Coefficient

    def matrices(self, samples: Samples, carried: Floats) -> Floats:
        """[axis, axis, cell, point], for capacity times velocity."""
        along, across = (sample_checked(length, samples) for length in self)
        speed = np.linalg.norm(carried, axis=0)
        heading = carried / np.where(speed > 0, speed, 1)
        return (along - across) * heading[:, None] * carried + isotropic(across * speed, len(carried))


def isotropic(diffusivity: Floats, dimension: int) -> Floats:
    """A scalar as a tensor."""
    return np.eye(dimension)[:, :, None, None] * diffusivity


def along_flow(tensor: Floats, wind: Floats) -> Floats:
    """The diffusivity in the direction of the wind, and 0 where there is none."""
    squares = np.einsum("acq,acq->cq", wind, wind)
    return np.einsum("abcq,acq,bcq->cq", tensor, wind, wind) / np.where(squares > 0, squares, 1)


@dataclass
class Turbulent(Data):
    """A diffusivity, plus capacity times the eddy viscosity over the turbulent Prandtl number."""

    laminar: Coefficient
    capacity: Coefficient
    eddy_viscosity: Floats  # by local node
    prandtl: Coefficient

    def __post_init__(self) -> None:
        self.key = self.laminar.key

    def _factor(self, samples: Samples) -> Floats:
        return sample(self.capacity, samples) / sample_checked(self.prandtl, samples, positive=True)

    def at(self, samples: Samples) -> Floats:
        return sample_checked(self.laminar, samples) + self._factor(samples) * samples.interpolate(self.eddy_viscosity)

    def slope(self, samples: Samples) -> Floats:
        """The eddy viscosity varies so much faster than its factor that only its own slope counts."""
        eddies = samples.gradient(self.eddy_viscosity[samples.cells])
        return sample_gradient(self.laminar, samples) + self._factor(samples) * eddies

    def derivative(self, samples: Samples, name: str) -> Any:
        return sample_derivative(self.laminar, samples, name)


def with_eddies(laminar: Coefficient, capacity: Coefficient, viscosity: Floats, prandtl: Coefficient) -> Coefficient:
    """A scalar or a tensor diffusivity in a turbulent flow."""
    if not isinstance(laminar, Tensor):
        return Turbulent(laminar, capacity, viscosity, prandtl)
    entries = [list(row) for row in laminar.entries]
    for axis, row in enumerate(entries):
        row[axis] = Turbulent(row[axis], capacity, viscosity, prandtl)
    return Tensor(entries, laminar.key)
