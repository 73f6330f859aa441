"""Coordinates and solutions of a CGNS zone."""

import math

import numpy as np

from parsolve.core.arrays import Floats
from parsolve.core.errors import InputError
from parsolve.mesh.formats.cgns.node import Node
from parsolve.mesh.formats.cgns.patches import patch_of


def coordinates(zone: Node, shape: list[int]) -> Floats:
    """With three components. A grid that deforms is read as it is at its last time."""
    name = next(reversed(_pointers(zone, "GridCoordinatesPointers")), "GridCoordinates")
    grid = zone.child(name)
    if {"CoordinateR", "CoordinateXi"} & set(grid.children):
        raise InputError(f"the coordinates of its zone '{zone.name}' are not Cartesian; export it with x, y and z")
    names = [f"Coordinate{axis}" for axis in "XYZ"]
    axes = {name: _values(grid, grid.children[name], shape) for name in names if name in grid.children}
    if len(axes) < 2:
        raise grid.damaged("has fewer than two coordinates")
    first = next(iter(axes.values()))
    return np.column_stack([axes.get(name, np.zeros_like(first)) for name in names])


def solutions(zone: Node, location: str, shape: list[int]) -> tuple[dict[str, Floats], set[str]]:
    """The fields at the vertices or the cell centres, as they are at the last time, and those that have several."""
    steps = {name: step for step, name in enumerate(_pointers(zone, "FlowSolutionPointers"))}
    latest: dict[str, tuple[Node, Node]] = {}
    series = set()
    for solution in sorted(zone.all("FlowSolution"), key=lambda node: steps.get(node.name, -1)):
        if solution.setting("GridLocation", "Vertex") == location and not patch_of(solution):
            for array in solution.all("DataArray"):
                series |= {array.name} & set(latest)
                latest[array.name] = solution, array
    fields = {name: _values(*nodes, shape) for name, nodes in latest.items()}
    for axis in "XYZ" if "Density" in fields and "VelocityX" not in fields else "":
        if f"Momentum{axis}" in fields:
            fields[f"Velocity{axis}"] = fields[f"Momentum{axis}"] / fields["Density"]
            series |= {f"Velocity{axis}"} if f"Momentum{axis}" in series else set()
    return fields, series


def rind(node: Node, axes: int) -> list[list[int]]:
    """For each axis, the layers of ghosts before and after the true items of the node's arrays."""
    if not (given := node.all("Rind")):
        return [[0, 0]] * axes
    layers = given[0].integers(2 * axes)[: 2 * axes]
    if layers.min() < 0:
        raise node.damaged("has a negative rind")
    return list(layers.reshape(axes, 2).tolist())


def _pointers(zone: Node, name: str) -> list[str]:
    """The name of a node for each time."""
    tables = [data.children[name] for data in zone.all("ZoneIterativeData") if name in data.children]
    return [word for table in tables for word in table.words() if word in zone.children]


def _values(parent: Node, array: Node, shape: list[int]) -> Floats:
    """A flat array, without its ghosts, and scaled as the file says."""
    values, layers = array.array(), rind(parent, len(shape))
    stored = [size + sum(ghosts) for size, ghosts in zip(shape, layers, strict=True)]
    if values.size != math.prod(stored):
        raise array.damaged(f"has {values.size:,} values where its zone needs {math.prod(stored):,}")
    core = [slice(before, before + size) for size, (before, _) in zip(shape, layers, strict=True)]
    values = values.reshape(stored[::-1])[tuple(core[::-1])].ravel()
    for conversion in array.all("DataConversion"):
        if len(factors := conversion.array().ravel()) != 2:
            raise conversion.damaged("is not a scale and an offset")
        values = values * factors[0] + factors[1]
    return values if values.dtype.kind == "f" else values.astype(float)
