"""What travels with a matrix, for the preconditioners that can use it: geometry, and a discretisation's extras."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeVar

import numpy as np
from petsc4py import PETSc

from parsolve.core.arrays import Floats, Ints, Longs, Mask
from parsolve.core.errors import InputError
from parsolve.core.petsc import Rows

_KEY = "parsolve.hints"
Extra = TypeVar("Extra")


@dataclass(frozen=True, eq=False)
class Hints:
    """Arrays with a row for each of the rank's nodes."""

    coordinates: Floats | None = None
    velocity: Floats | None = None
    sides: Mask | None = None  # inflow, interior or outflow
    # What a discretisation knows beyond that: for each class, the function that makes its instance.
    extras: Mapping[type, Callable[..., Any]] = field(default_factory=dict)

    def has(self, kind: type) -> bool:
        """Whether the discretisation offers an extra of this class."""
        return kind in self.extras

    def make(self, kind: type[Extra], *arguments: Any) -> Extra:
        """Work out the extra of this class. Collective."""
        return self.extras[kind](*arguments)


class RowWeights(NamedTuple):
    """Marks a velocity-pressure system."""

    values: Floats  # what each row was multiplied by, [node, unknown]
    pressure: int = -1  # its place among a node's unknowns
    scalars: tuple[int, ...] = ()  # the places of those that are neither it nor a velocity, such as a temperature


@dataclass(frozen=True)
class DGElements:
    """The rank's cells in a discontinuous Galerkin method, one for each block row. The basis is nodal."""

    degree: int
    tensor: bool  # whether every cell holds the polynomials of that degree in each axis
    nodes: Floats  # [cell, unknown, axis]
    used: Mask  # [cell, unknown]; the others pad the block, and their rows hold a diagonal entry alone


@dataclass(frozen=True)
class Continuous:
    """A DG problem on continuous linear elements, stabilised. Whoever asks for it destroys `system`."""

    system: Any
    matrix: PETSc.Mat
    fixed: Ints  # the owned nodes that have a value
    ghosts: Longs  # the global numbers of the local nodes that follow the owned ones
    trial: Any  # SciPy's sparse [unknown, local node]: each node's basis function as a DG field
    test: Any  # the same for its streamline-weighted test function
    degree: int  # of the DG space
    peclet: float  # the largest of any cell


class EdgeElements(NamedTuple):
    """The rank's own triangles, in a discretisation whose unknowns are on edges."""

    unknowns: Ints  # [cell, edge]: the rank's rows come first, and then the ghosts
    ghosts: Longs  # global numbers
    fixed: Mask  # by row: whether it only prescribes its value
    diagonals: Floats  # [cell, edge]: of the element matrix
    loads: Floats  # [cell, edge]
    shifts: Floats  # the rho that suits each cell


@dataclass(frozen=True)
class Subdomains:
    """A rank's subdomains, each with its own copy of every node that it touches. Arrays have a row for each copy.

    It is made from the number of subdomains that are wanted.
    """

    rows: Rows  # block diagonal: each subdomain's share of the matrix, before any values are imposed
    convection: Floats  # the part of `rows.values` that is (w . grad u, v)
    numbers: Longs  # the row of the whole matrix
    fixed: Mask
    part: Ints
    dimension: int


@dataclass
class MeshLevel:
    """A problem on one of a series of nested meshes."""

    matrix: PETSc.Mat | None  # None on the finest level, if the system's own matrix serves
    hints: Hints
    interpolation: PETSc.Mat | None = None  # from the next coarser level

    def destroy(self) -> None:
        """Collective."""
        for matrix in (self.matrix, self.interpolation):
            if matrix is not None:
                attach_lazily(matrix, None)
                matrix.destroy()


class MeshLevels(list[MeshLevel]):
    """Finest first. It is made from the number of levels, or None for as many as pay. Whoever asks destroys them."""


_NONE = Hints()


def attach(A: PETSc.Mat, *, coordinates: Any = None, velocity: Any = None) -> None:
    """Tell parsolve's preconditioners where the nodes of `A` are, and the wind there.

    Each array has a row for each node that this rank owns: for each local row of `A`, or each block row.
    The arrays are copied, and one that is left out keeps its earlier value.
    """
    nodes, old = A.getLocalSize()[0] // A.getBlockSize(), hints_of(A)
    points = old.coordinates if coordinates is None else _rows(coordinates, nodes, "coordinates")
    wind = old.velocity if velocity is None else _rows(velocity, nodes, "velocity")
    if points is not None and wind is not None and points.shape != wind.shape:
        # A flat mesh often comes with three coordinates and two velocity components, or the reverse.
        points, wind = (np.pad(array, ((0, 0), (0, 3 - array.shape[1]))) for array in (points, wind))
    hints = Hints(points, wind)
    attach_lazily(A, lambda: hints)


def attach_lazily(A: PETSc.Mat, provider: Callable[[], Hints] | None) -> None:
    """Attach hints that are worked out only if a preconditioner asks for them."""
    A.setAttr(_KEY, provider)


def hints_source(A: PETSc.Mat) -> Callable[[], Hints] | None:
    """An object that is replaced whenever the hints are."""
    return A.getAttr(_KEY)


def hints_of(A: PETSc.Mat) -> Hints:
    """The hints of a matrix, which are empty if it has none. Collective."""
    provider = A.getAttr(_KEY)
    return provider() if provider else _NONE


def _rows(values: Any, nodes: int, name: str) -> Floats:
    array = np.array(values, dtype=float, order="C")
    if array.ndim == 1 and array.size in (nodes, 2 * nodes, 3 * nodes):
        array = array.reshape(nodes, array.size // nodes if nodes else 1)
    if array.ndim != 2 or len(array) != nodes or not 1 <= array.shape[1] <= 3:
        raise InputError(f"{name} has the shape {array.shape}; this rank needs ({nodes}, dimension), a row per node")
    if not np.isfinite(array).all():
        raise InputError(f"{name} is not finite in local row {np.isfinite(array).all(axis=1).argmin()}")
    return array
