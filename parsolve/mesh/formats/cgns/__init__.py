"""CGNS, in HDF5 or ADF: structured and unstructured zones, which are joined where they meet."""

from pathlib import Path

import numpy as np

from parsolve.core.arrays import Longs, Mask, offsets
from parsolve.core.errors import InputError
from parsolve.core.text import listed
from parsolve.mesh.formats.cgns.node import Node
from parsolve.mesh.formats.cgns.patches import Families
from parsolve.mesh.formats.cgns.tree import Files
from parsolve.mesh.formats.cgns.zone import Zone, read_zone
from parsolve.mesh.formats.others import read_with_meshio
from parsolve.mesh.joining import facet_table, side_by_side
from parsolve.mesh.merge import merge_nodes
from parsolve.mesh.raw import Group, RawMesh

JOINED = 0.5  # of a connection's nodes: at least so many meet others, since those on a fold meet only themselves


def read_cgns(data: bytes, path: Path) -> RawMesh:
    root = Files().open(data, path)
    versions = [float(value) for node in root.all("CGNSLibraryVersion") for value in node.array().ravel()]
    bases = [(int(base.integers(2)[0]), base) for base in root.all("CGNSBase") if base.all("Zone")]
    if not bases and "Base" in root.children and not root.child("Base").label:  # meshio writes no labels
        return read_with_meshio(data, path)
    if not bases:
        raise InputError("it has no CGNS base with a zone, and so no mesh")
    if (dimension := max(own for own, _ in bases)) not in (2, 3):
        raise InputError(f"its cells have {dimension} dimension(s), and need 2 or 3")
    zones, nodes = [], []
    for base in (base for own, base in bases if own == dimension):
        families, current = Families(base), _current_zones(base)
        zones += [read_zone(node, dimension, families, max(versions, default=0)) for node in current]
        nodes += current
    mesh = _joined(zones)
    if any(base.all("Axisymmetry") for _, base in bases):
        mesh.note_axisymmetric()
    if moving := next((node.name for node in nodes if node.all("RigidGridMotion")), None):
        mesh.notes.append(f"the mesh file declares that its zone '{moving}' moves, but it is read at rest")
    return mesh


def _current_zones(base: Node) -> list[Node]:
    """Of a mesh that has other zones at each time, those of the last."""
    for table in base.below("BaseIterativeData", "DataArray"):
        if table.name == "ZonePointers" and (letters := table.array()).ndim == 3 and letters.size:
            names = {word.rpartition("/")[2] for word in table.words()[-letters.shape[1] :]}
            return [zone for zone in base.all("Zone") if zone.name in names] or base.all("Zone")
    return base.all("Zone")


def _joined(zones: list[Zone]) -> RawMesh:
    """Nodes that coincide become one, unless they lie within a boundary condition that is no connection too."""
    if len(zones) == 1 and not zones[0].may_fold:
        return zones[0].mesh
    starts = offsets([len(zone.mesh.points) for zone in zones], np.int64)
    firsts = offsets([zone.mesh.size for zone in zones], np.int64)
    among, pieces, links = [], [], []
    for zone, start, first in zip(zones, starts, firsts, strict=False):
        among.append(zone.skin.open_nodes(zone.walls))
        pieces.append(start + np.arange(len(among[-1])) * zone.may_fold)
        for link, facets in zone.connections:
            nodes = np.setdiff1d(facet_table(zone.mesh, facets), [-1])
            among[-1][nodes] = True
            links.append((link, facets + first, nodes + start))
    mesh = side_by_side([zone.mesh for zone in zones])
    merged = merge_nodes(mesh, among=np.concatenate(among), pieces=np.concatenate(pieces))
    _name_unjoined(mesh, links, merged)
    return mesh


def _name_unjoined(mesh: RawMesh, links: list[tuple[Node, Longs, Longs]], merged: Mask) -> None:
    """A connection whose nodes meet no others is periodic, if they match one to one. Each has facets and nodes."""
    names = []
    for link, facets, nodes in links:
        is_periodic = bool(link.below("GridConnectivityProperty", "Periodic"))
        if not is_periodic and np.count_nonzero(merged[nodes]) >= JOINED * len(nodes):
            continue
        if not is_periodic and link.setting("GridConnectivityType") == "Abutting":
            raise InputError(
                f"its connection '{link.name}' joins faces whose nodes do not match, and that is not supported; "
                "mesh the two sides so that they share their nodes"
            )
        mesh.groups.append(Group(link.name, None, facets))
        names.append(link.name)
    if names:
        mesh.note_periodic(f"the connections {listed(names)}", boundaries=names)
