"""An unstructured CGNS zone: sections of elements, whose labels run on through the zone."""

from typing import NamedTuple

import numpy as np

from parsolve.core.arrays import Longs, offsets, ranges
from parsolve.core.errors import InputError
from parsolve.mesh.cells import HEXAHEDRON, LINE, PYRAMID, QUAD, TETRA, TRIANGLE, WEDGE, CellKind
from parsolve.mesh.formats import _scan
from parsolve.mesh.formats.cgns.arrays import rind
from parsolve.mesh.formats.cgns.node import Node
from parsolve.mesh.formats.cgns.patches import Patch
from parsolve.mesh.formats.text import check_claim
from parsolve.mesh.joining import Skin
from parsolve.mesh.polygons import MAX_CORNERS, Parts, Rings, add_polygons
from parsolve.mesh.polyhedra import Sides, add_faced
from parsolve.mesh.raw import Group, Numbering, RawMesh

MIXED, NGON, NFACE = 20, 22, 23  # the types of sections whose elements differ in their number of entries
# The codes of each kind's types, with their numbers of nodes. The corners come first.
_CODES: dict[CellKind | None, dict[int, int]] = {
    None: {2: 1},
    LINE: {3: 2, 4: 3, 24: 4, 40: 5},
    TRIANGLE: {5: 3, 6: 6, 25: 9, 26: 10, 41: 12, 42: 15},
    QUAD: {7: 4, 8: 8, 9: 9, 27: 12, 28: 16, 43: 16, 44: 25},
    TETRA: {10: 4, 11: 10, 29: 16, 30: 20, 45: 22, 46: 34, 47: 35},
    PYRAMID: {12: 5, 13: 14, 21: 13, 31: 21, 32: 29, 33: 30, 48: 29, 49: 50, 50: 55},
    WEDGE: {14: 6, 15: 15, 16: 18, 34: 24, 35: 38, 36: 40, 51: 33, 52: 66, 53: 75},
    HEXAHEDRON: {17: 8, 18: 20, 19: 27, 37: 32, 38: 56, 39: 64, 54: 44, 55: 98, 56: 125},
}
_TYPES = {code: (kind, size) for kind, sizes in _CODES.items() for code, size in sizes.items()}
_VERSION_3_0 = {13: 21} | {code: code - 1 for code in range(14, 22)}  # which alone numbered the types otherwise


class Elements(NamedTuple):
    """Those of one type in a section."""

    section: Node
    code: int
    labels: Longs
    entries: Rings  # the nodes from 0, or for NFACE the labels of faces, negative where they point inwards

    @property
    def kind(self) -> CellKind | None:
        return _TYPES[self.code][0] if self.code in _TYPES else None


class UnstructuredZone:
    """Adds its elements to a mesh that has its points. `patches` are all that it will be asked for."""

    def __init__(self, mesh: RawMesh, zone: Node, dimension: int, version: float, patches: list[Patch]) -> None:
        self.mesh, self.skin, self.node_count = mesh, Skin(mesh), len(mesh.points)
        found = [part for section in zone.all("Elements") for part in _read_section(section, version)]
        self.bounds = {(int(part.labels[0]), int(part.labels[-1])) for part in found if part.kind in _rims(dimension)}
        self.last_label = max((int(part.labels[-1]) for part in found), default=0)
        self.outer: tuple[Longs, Rings] | None = None  # the labels and nodes of the outer faces of polyhedra
        cells = [_add(mesh, part) for part in found if part.kind and part.kind.dimension == dimension]
        faces = [part for part in found if part.code == NGON or part.kind in _rims(dimension)]
        polygons = [part for part in found if part.code == NGON]
        if sides := _sides(found) or _parent_sides(polygons if not cells else []):
            split, facets = self._add_polyhedra(faces, sides, patches)
            cells.append(split)
        elif dimension == 2:
            cells += [_add(mesh, part) for part in polygons]
            facets = Parts.joined([_add(mesh, part) for part in faces if part.kind])
        else:
            facets = Parts.joined([_add(mesh, part) for part in faces])
        every = Parts.joined([*cells, facets])
        order = np.argsort(every.parents, kind="stable")
        self.by_label = Parts(every.elements[order], every.parents[order])
        elements, labels = Parts.joined(cells)
        if not len(elements):
            raise InputError(f"its zone '{zone.name}' has no cells in {dimension}D; export the volume mesh too")
        distinct, places = np.unique(labels, return_inverse=True)
        self.cells, self.cell_shape = Parts(elements, places), [len(distinct)]
        if len(distinct) < (declared := zone.integers(2)[1]) != self.last_label:  # some programs count facets too
            raise zone.damaged(f"announces {declared:,} cells, and has {len(distinct):,}")
        kept = (part for part in found if self._are_kept(part.labels))
        self.sections = [Group(part.section.name, None, self._labelled(part.labels)) for part in kept]

    def elements(self, patch: Patch) -> Longs:
        """The patch's facets or cells. Old programs leave the location at Vertex for a range that is a section."""
        labels = self._indices(patch)
        if not self._counts_nodes(patch):
            return self._labelled(labels)
        if self.outer is None:
            return self.skin.add_spanned(labels - 1)
        faces, rings = self.outer
        return self._labelled(faces[~rings.sums(~np.isin(rings.nodes, labels - 1))])

    def _counts_nodes(self, patch: Patch) -> bool:
        is_section = patch.is_range and tuple(patch.indices.tolist()) in self.bounds
        return patch.location == "Vertex" and not is_section and patch.indices.max(initial=0) <= self.node_count

    def _indices(self, patch: Patch) -> Longs:
        limit = self.node_count if self._counts_nodes(patch) else self.last_label
        if not 1 <= patch.indices.min(initial=1) <= patch.indices.max(initial=1) <= limit:
            raise patch.node.damaged("lies outside its zone")
        if not patch.is_range:
            return patch.indices
        if len(patch.indices) != 2:
            raise patch.node.damaged("has a range that is not two numbers")
        first, last = sorted(patch.indices.tolist())
        check_claim(f"the range of '{patch.node.name}'", last - first, len(self.mesh.points))
        return np.arange(first, last + 1)

    def _labelled(self, labels: Longs) -> Longs:
        first, last = (np.searchsorted(self.by_label.parents, labels + step) for step in (0, 1))
        return self.by_label.elements[ranges(first, last - first)]

    def _are_kept(self, labels: Longs) -> bool:
        """Whether each has an element, as the inner faces of polyhedra do not."""
        parents = self.by_label.parents
        return bool((parents[np.searchsorted(parents, labels).clip(max=len(parents) - 1)] == labels).all())

    def _add_polyhedra(self, faces: list[Elements], sides: Sides, patches: list[Patch]) -> tuple[Parts, Parts]:
        """The cells, and the faces that are outer or in a patch. The parents of both are labels."""
        if not faces:
            raise InputError("it has polyhedra, and no faces for them")
        labels = np.concatenate([part.labels for part in faces])
        rings, place = Rings.joined([part.entries for part in faces]), Numbering(labels)
        if (used := place(sides.faces)).min() < 0:
            raise faces[0].section.damaged("lacks a face that a polyhedron has")
        wanted = np.bincount(used, minlength=len(labels)) == 1
        self.outer = labels[wanted], rings.take(np.flatnonzero(wanted))
        for patch in patches:
            if not self._counts_nodes(patch):
                named = place(self._indices(patch))
                wanted[named[named >= 0]] = True
        cells, facets = add_faced(self.mesh, rings, sides._replace(faces=used), np.flatnonzero(wanted))
        return cells, Parts(facets.elements, labels[wanted][facets.parents])


def _rims(dimension: int) -> tuple[CellKind, ...]:
    return (LINE,) if dimension == 2 else (TRIANGLE, QUAD)


def _add(mesh: RawMesh, part: Elements) -> Parts:
    """The parents are labels."""
    if part.kind:
        return Parts(mesh.add(part.kind, part.entries.nodes.reshape(len(part.labels), -1)), part.labels)
    elements, parents = add_polygons(mesh, part.entries)
    return Parts(elements, part.labels[parents])


def _sides(found: list[Elements]) -> Sides | None:
    """The labels of each polyhedron and its faces."""
    if not (cells := [part for part in found if part.code == NFACE]):
        return None
    faces = Rings.joined([part.entries for part in cells])
    labels = np.concatenate([part.labels for part in cells])
    return Sides(labels[faces.owners()], abs(faces.nodes), faces.nodes < 0)


def _parent_sides(polygons: list[Elements]) -> Sides | None:
    """As `_sides`, from faces that name their two cells."""
    if not polygons or not all("ParentElements" in part.section.children for part in polygons):
        return None
    tables = [part.section.child("ParentElements").integers() for part in polygons]
    for part, table in zip(polygons, tables, strict=True):
        if len(table) != 2 * len(part.labels):
            raise part.section.damaged("does not name two cells for each of its faces")
    beside = np.hstack([table.reshape(2, -1) for table in tables])
    labels = np.concatenate([part.labels for part in polygons])
    side, faces = np.nonzero(beside)
    return Sides(beside[side, faces], labels[faces], side == 1) if len(faces) else None


def _read_section(section: Node, version: float) -> list[Elements]:
    """Without the ghosts. A section of points gives elements of no kind."""
    renumbered = _VERSION_3_0 if 3 <= round(version, 2) < 3.1 else {}
    code = int(section.integers(1)[0])
    code = renumbered.get(code, code)
    first, last = section.child("ElementRange").integers(2)[:2].tolist()
    if (count := last - first + 1) <= 0 or not last:
        return []
    words = section.child("ElementConnectivity").integers(count)
    [[before, after]] = rind(section, 1)
    labels, kept = np.arange(first, last + 1), np.arange(min(before, count), max(count - after, 0))
    if code in _TYPES and len(words) >= count * _TYPES[code][1]:
        table = words[: count * _TYPES[code][1]].reshape(count, -1)[kept]
        return [Elements(section, code, labels[kept], Rings.of_table(table - 1))] if len(kept) else []
    if code in (NGON, NFACE):
        entries = _lists(section, words, count).take(kept)
        entries = entries._replace(nodes=entries.nodes - (code == NGON))
        return [Elements(section, code, labels[kept], entries)] if len(kept) else []
    if code in _TYPES:
        raise section.damaged(f"has too few nodes for its {count:,} elements")
    if code != MIXED:
        raise InputError(f"its section '{section.name}' has elements of the type {code}, which is not supported")
    codes = [renumbered.get(code, code) for code in range(max(_TYPES) + 1)]
    lengths = np.array([_TYPES[code][1] + 1 if code in _TYPES else 0 for code in codes])
    starts = _walk(section, words, lengths, count)[kept]
    found = []
    for stored in np.unique(words[starts]).tolist():
        chosen = np.flatnonzero(words[starts] == stored)
        table = words[starts[chosen, None] + np.arange(1, lengths[stored])]
        found.append(Elements(section, codes[stored], labels[kept[chosen]], Rings.of_table(table - 1)))
    return found


def _lists(section: Node, words: Longs, count: int) -> Rings:
    """Since version 3.4 an array gives their starts. Before it, each comes after its length."""
    if given := section.children.get("ElementStartOffset"):
        starts = given.integers(count + 1)[: count + 1]
        if starts[0] != 0 or starts[-1] > len(words) or (np.diff(starts) < 0).any():
            raise given.damaged("does not fit its elements")
        return Rings(words, starts)
    starts = _walk(section, words, np.arange(MAX_CORNERS + 1) + 1, count)
    return Rings(words[ranges(starts + 1, words[starts])], offsets(words[starts], np.int64))


def _walk(section: Node, words: Longs, lengths: Longs, count: int) -> Longs:
    starts = _scan.record_starts(words, lengths)
    if len(starts) <= count:
        raise section.damaged(f"announces {count:,} elements, and only {len(starts) - 1:,} of a known type follow")
    return starts[:count]
