"""Geometry that travels with a matrix, for the preconditioners that can use it."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from petsc4py import PETSc

from parsolve.core.arrays import Floats, Mask
from parsolve.core.errors import InputError

_KEY = "parsolve.hints"
# The extra that marks a velocity-pressure system. It returns what each row was multiplied by, [node, unknown].
ROW_WEIGHTS = "row weights"


@dataclass(frozen=True, eq=False)
class Hints:
    """Arrays with a row for each of the rank's nodes."""

    coordinates: Floats | None = None
    velocity: Floats | None = None
    sides: Mask | None = None  # inflow, interior or outflow
    # What a discretisation knows beyond that, by name. Each is worked out when called, collectively.
    extras: Mapping[str, Callable[..., Any]] = field(default_factory=dict)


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
