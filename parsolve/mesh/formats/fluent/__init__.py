"""Fluent's mesh and case files, in text or binary. A cell is known only by the faces that name it."""

from pathlib import Path

import numpy as np

from parsolve.core.arrays import Longs, Mask, as_ints
from parsolve.core.errors import InputError
from parsolve.core.text import listed
from parsolve.mesh.formats.fluent.sections import CELL_TREE, CELLS, FACE_TREE, NODES
from parsolve.mesh.formats.fluent.zones import Contents, Zone, read_contents
from parsolve.mesh.formats.text import truncated
from parsolve.mesh.matching import padded
from parsolve.mesh.polygons import Parts, Rings, with_midpoints
from parsolve.mesh.polyhedra import Sides, add_faced
from parsolve.mesh.raw import Group, Numbering, RawMesh

DEAD, INACTIVE = 0, 32  # codes of cell zones: left out by the mesher, and replaced by finer cells
INTERIOR, PARENT = 2, 31  # codes of face zones: no boundary, and replaced by finer faces
_PERIODIC = {8: "shadow", 12: "periodic"}


def read_fluent(data: bytes, _: Path) -> RawMesh:
    if data.startswith(b"\x89HDF"):
        raise InputError(
            "Fluent's HDF5 form is not supported; in Fluent enter `/file/cff-files no` and write the file again, "
            "or export it as CGNS"
        )
    found = read_contents(data)
    if "overset" in found.types.values():
        raise InputError("it has an overset boundary, and meshes that overlap are not supported")
    mesh, number = _with_points(found)
    if found.faces:
        _add_cells(mesh, found, number)
    else:
        for kind, nodes in found.listed:
            mesh.add(kind, number(nodes))
        if not mesh.size or mesh.size < found.totals.get(CELLS, 0):
            raise truncated("it has no faces")
    zones = {faces.zone.tag: faces.zone for faces in found.faces}.values()
    if paired := [_name(found, zone) for zone in zones if _is_periodic(found, zone)]:
        mesh.note_periodic(f"the zones {listed(paired)}", boundaries=paired)
    if found.axisymmetric or "axis" in found.types.values():
        mesh.note_axisymmetric()
    return mesh


def _name(found: Contents, zone: Zone) -> str:
    return found.names.get(zone.tag) or str(zone.tag)


def _is_periodic(found: Contents, zone: Zone) -> bool:
    return found.types.get(zone.tag, _PERIODIC.get(zone.code, "")).startswith(("periodic", "shadow"))


def _with_points(found: Contents) -> tuple[RawMesh, Numbering]:
    """A mesh with no cells yet, and the places of the labels of its nodes."""
    zones = sorted(found.nodes, key=lambda pair: pair[0].first)
    if not zones:
        raise InputError("it has no nodes; name Fluent's mesh or case file, and not its data file")
    labels = np.concatenate([np.arange(zone.first, zone.last + 1) for zone, _ in zones])
    if (np.diff(labels) <= 0).any():
        raise truncated("two zones have the same node")
    width = max(points.shape[1] for _, points in zones)
    points = np.concatenate([points if points.shape[1] == width else padded(points) for _, points in zones])
    if len(points) < found.totals.get(NODES, 0) and not found.faces:
        raise truncated(f"it announces {found.totals[NODES]:,} nodes, and has {len(points):,}")
    return RawMesh(points, strict=True), Numbering(labels)


def _zone_of(labels: Longs, zones: list[Zone]) -> Longs:
    """The place in `zones` of the one that has each label, or -1."""
    order = np.array([-1, *sorted(range(len(zones)), key=lambda place: zones[place].first)])
    firsts, lasts = np.array([(-1, -1), *((zones[place].first, zones[place].last) for place in order[1:])]).T
    found = np.searchsorted(firsts, labels.clip(0), side="right") - 1
    return np.where(labels <= lasts[found], order[found], -1)


def _live_zones(found: Contents) -> list[Zone]:
    """The zones of cells that belong to the domain. Some programs write no zone, or give every zone the code 0."""
    if not found.cells:
        total = found.totals.get(CELLS) or max(int(faces.cells.max()) for faces in found.faces)
        return [Zone(0, 1, total, 1)]
    zones = [zone for zone in found.cells if zone.code != INACTIVE and found.types.get(zone.tag) != "dead"]
    return [zone for zone in zones if zone.code != DEAD or found.types.get(zone.tag) in ("fluid", "solid")] or zones


def _add_cells(mesh: RawMesh, found: Contents, number: Numbering) -> None:
    """The cells with their regions, and the faces that are boundaries."""
    zones, regions = [faces.zone for faces in found.faces], _live_zones(found)
    rings = Rings.joined([faces.rings for faces in found.faces])
    rings = rings._replace(nodes=as_ints(number(rings.nodes)))
    if (rings.nodes < 0).any():
        raise truncated("a face refers to a node that no zone has")
    beside, replaced = _neighbours(found, regions)
    if replaced.any() and mesh.points.shape[1] == 3:
        rings = with_midpoints(mesh.points, rings, rings.take(np.flatnonzero(replaced)))
    zone_of_face = np.repeat(np.arange(len(zones), dtype=np.int32), [zone.size for zone in zones])
    interior = np.array([found.types.get(z.tag, "interior" * (z.code == INTERIOR)) == "interior" for z in zones])
    counts = np.count_nonzero(beside, axis=1)
    chosen = np.flatnonzero((counts == 1) | ((counts == 2) & ~interior[zone_of_face]))
    places = as_ints(np.flatnonzero(beside))
    sides = Sides(beside.ravel()[places], places // 2, places % 2 == 0)  # a normal points into the first cell
    cells, facets = add_faced(mesh, rings, sides, chosen)
    for zone, own in zip(zones, facets.grouped(zone_of_face[chosen], len(zones)), strict=True):
        mesh.groups.append(Group(_name(found, zone), zone.tag, own.elements))
    by_region = Parts(cells.elements, _zone_of(cells.parents, regions)).grouped(np.arange(len(regions)), len(regions))
    for zone, own in zip(regions, by_region, strict=True):
        if zone.tag:
            mesh.groups.append(Group(_name(found, zone), zone.tag, own.elements))


def _neighbours(found: Contents, regions: list[Zone]) -> tuple[Longs, Mask]:
    """The labels of the two cells of the domain beside each face, or 0. Also the faces that finer ones replace."""
    beside = np.concatenate([faces.cells for faces in found.faces])
    if not beside.any():
        raise InputError("it is a surface mesh, with no cells; mesh the volume, and write the file again")
    if beside.min() < 0 or beside.max() > 2 * len(beside):
        raise truncated("a face refers to a cell that no zone has")
    labels = np.arange(beside.max() + 1)
    used = np.bincount(beside.ravel()) > 0
    if (used & (_zone_of(labels, found.cells or regions) < 0))[1:].any():
        raise truncated("a face refers to a cell that no zone has")
    in_domain = _zone_of(labels, regions) >= 0
    live = in_domain & (_zone_of(labels, found.refined[CELL_TREE]) < 0)
    if (missing := sum(zone.size for zone in regions) - np.count_nonzero(in_domain & (used | ~live))) > 0:
        raise truncated(f"{missing:,} of its cells have no faces")
    numbers = np.concatenate([np.arange(zone.first, zone.last + 1) for zone, *_ in found.faces])
    parents = [zone for zone, *_ in found.faces if zone.code == PARENT] + found.refined[FACE_TREE]
    replaced = _zone_of(numbers, parents) >= 0
    return beside * (live[beside] & ~replaced[:, None]), replaced
