"""One CGNS zone as a mesh of its own, with its boundaries, regions and fields."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from parsolve.core.arrays import Longs
from parsolve.core.errors import InputError
from parsolve.mesh.formats.cgns.arrays import coordinates, rind, solutions
from parsolve.mesh.formats.cgns.node import Node
from parsolve.mesh.formats.cgns.patches import Families, Patch, patch_of
from parsolve.mesh.formats.cgns.structured import StructuredZone
from parsolve.mesh.formats.cgns.unstructured import UnstructuredZone
from parsolve.mesh.joining import Skin
from parsolve.mesh.raw import Group, RawMesh


class Zone(NamedTuple):
    mesh: RawMesh
    skin: Skin
    walls: Longs  # the elements that have a boundary condition
    connections: list[tuple[Node, Longs]]  # with the facets that the file says are one with others
    may_fold: bool  # whether it may meet itself, as a grid around a wing does


def read_zone(node: Node, dimension: int, families: Families, version: float) -> Zone:
    is_structured = node.setting("ZoneType", "Structured") == "Structured"
    rank = dimension if is_structured else 1
    shape = node.integers(3 * rank)[:rank].tolist()
    if min(shape) < 2:
        raise InputError(f"its zone '{node.name}' has no cells in {dimension}D; export the volume mesh too")
    if not is_structured and rind(node.child("GridCoordinates"), 1)[0][0]:
        raise InputError(f"its zone '{node.name}' starts with ghost nodes, which is not supported")
    mesh = RawMesh(coordinates(node, shape))
    mesh.fields, mesh.series = solutions(node, "Vertex", shape)

    conditions = _patches(node.below("ZoneBC", "BC"))
    subregions = [patch for patch in map(patch_of, node.all("ZoneSubRegion")) if patch]
    links = _patches(_connections(node))
    cells: StructuredZone | UnstructuredZone
    if is_structured:
        cells = StructuredZone(mesh, shape)
    else:
        cells = UnstructuredZone(mesh, node, dimension, version, conditions + subregions + links)
        mesh.check()
    fields, series = solutions(node, "CellCenter", cells.cell_shape)
    mesh.series |= series
    for name, values in fields.items():
        mesh.add_values(name, cells.cells.elements, values[cells.cells.parents])

    size = mesh.size
    named = [(patch.node, cells.elements(patch)) for patch in conditions + subregions]
    linked = [(patch.node, cells.elements(patch)) for patch in links]
    mesh.groups += [Group(name, None, members) for owner, members in named for name in families.names(owner)]
    taken = np.zeros(mesh.size, bool)
    taken[_joined(named + linked)] = True
    is_cell = mesh.dimensions() == dimension
    taken[~is_cell] |= mesh.size > size  # patches of vertices bring facets of their own, which the sections repeat
    free = [section for section in cells.sections if not taken[section.members].any()]
    mesh.groups += [section for section in free if not is_cell[section.members].all()]
    if not taken[is_cell].all():
        mesh.groups += [Group(name, None, cells.cells.elements) for name in families.names(node)]
        bodies = [section for section in free if is_cell[section.members].all()]
        mesh.groups += bodies if len({section.name for section in bodies}) > 1 else []
    return Zone(mesh, cells.skin, _joined(named[: len(conditions)]), linked, is_structured or bool(links))


def _patches(nodes: Iterable[Node]) -> list[Patch]:
    found = []
    for node in nodes:
        if not (patch := patch_of(node)):
            raise node.damaged("has neither a PointRange nor a PointList")
        found.append(patch)
    return found


def _connections(zone: Node) -> list[Node]:
    general = zone.below("ZoneGridConnectivity", "GridConnectivity")
    holes = zone.below("ZoneGridConnectivity", "OversetHoles")
    if holes or any(link.setting("GridConnectivityType") == "Overset" for link in general):
        raise InputError(f"its zone '{zone.name}' is overset, and meshes that overlap are not supported")
    return zone.below("ZoneGridConnectivity", "GridConnectivity1to1") + general


def _joined(patches: list[tuple[Node, Longs]]) -> Longs:
    return np.concatenate([np.empty(0, np.int64), *(members for _, members in patches)])
