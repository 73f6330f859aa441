"""What substructuring needs to know of a spectral element discretisation, an extra of its hints."""

from dataclasses import dataclass
from functools import cached_property, reduce
from typing import NamedTuple

import numpy as np

from parsolve.core.arrays import Floats, Ints, Longs, as_ints
from parsolve.pc.substructuring.sharing import SharedNodes, groups

IGNORED_BITS = 14  # of a double's mantissa, when elements are compared: 4e-12 of the value


@dataclass(frozen=True, eq=False)
class Basis:
    """A nodal tensor basis on the unit square or cube, whose nodes are its quadrature points. Axis 0 is the slowest."""

    dimension: int
    ticks: Floats
    line_weights: Floats
    derivative: Floats  # [point, function]

    @property
    def degree(self) -> int:
        return len(self.ticks) - 1

    @property
    def shape(self) -> tuple[int, ...]:
        return (len(self.ticks),) * self.dimension

    @cached_property
    def steps(self) -> Longs:
        """Each node's place along each axis, [node, axis]."""
        return np.indices(self.shape).reshape(self.dimension, -1).T

    @cached_property
    def weights(self) -> Floats:
        return reduce(np.kron, [self.line_weights] * self.dimension)

    @cached_property
    def rim(self) -> Ints:
        return as_ints(np.flatnonzero((self.steps % self.degree == 0).any(axis=1)))

    @cached_property
    def inner(self) -> Ints:
        return as_ints(np.flatnonzero((self.steps % self.degree != 0).all(axis=1)))

    @cached_property
    def convection(self) -> Floats:
        return self.line_weights[:, None] * self.derivative

    @cached_property
    def stiffness(self) -> Floats:
        return self.derivative.T @ self.convection

    def side(self, axis: int, end: int) -> Longs:
        """The places among the rim's nodes of those at the lower (0) or upper (1) end of an axis."""
        return np.flatnonzero(self.steps[self.rim, axis] == end * self.degree)


class Boxes(NamedTuple):
    """Constant coefficients for each element, in its reference coordinates. Its matrix is reaction times the mass
    matrix, plus for each axis diffusion K + drift C + diag(ends[0], 0, ..., ends[1]) along it and masses across it."""

    diffusion: Floats  # [element, axis]
    drift: Floats  # [element, axis]
    reaction: Floats  # [element]
    ends: Floats  # [element, axis, end]

    def table(self) -> Floats:
        return np.column_stack([*self[:3], self.ends[:, :, 0], self.ends[:, :, 1]])

    @classmethod
    def from_table(cls, table: Floats) -> "Boxes":
        d = table.shape[1] // 4
        diffusion, drift, reaction, lower, upper = np.split(table, [d, 2 * d, 2 * d + 1, 3 * d + 1], axis=1)
        return cls(diffusion.copy(), drift.copy(), reaction.flatten(), np.stack([lower, upper], axis=2))


@dataclass(frozen=True, eq=False)
class SpectralElements:
    """A rank's elements. Its part of a vector holds the owned nodes of `interface`, then each element's interior."""

    basis: Basis
    interface: SharedNodes  # indexed by [element, rim node], without the nodes that have a value
    boxes: Boxes
    exact: bool  # whether the boxes add up to the matrix itself, on every rank
    lengths: Floats  # [element, axis]
    centres: Floats
    winds: Floats  # the mean in each element


def distinct_rows(table: Floats) -> tuple[Longs, Ints]:
    """The first of each set of rows that differ only by rounding, in ascending order, and the set of each row."""
    bits = (np.ascontiguousarray(table.T) + 0.0).view(np.int64)
    order, starts = groups(*((bits + (1 << IGNORED_BITS - 1)) >> IGNORED_BITS))
    first = np.empty(len(table), np.int64)
    first[order] = np.repeat(order[starts[:-1]], np.diff(starts))
    examples, which = np.unique(first, return_inverse=True)
    return examples, as_ints(which)
