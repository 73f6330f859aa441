"""Abaqus input files: nodes, elements, sets and surfaces, at the top level or in the instances of parts."""

import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from parsolve.core.arrays import Floats, Longs
from parsolve.core.errors import InputError
from parsolve.mesh.cells import FACE_KINDS, KINDS, CellKind
from parsolve.mesh.formats.abaqus_cards import Card, cards
from parsolve.mesh.formats.frames import GLOBAL, Frame, axes_from
from parsolve.mesh.formats.text import gather, integers, truncated
from parsolve.mesh.raw import Group, Numbering, RawMesh

MAX_COPIES = 100  # a file's instances and generated sets hold at most this many items for each of its bytes
_TURNS = {"system": 0, "node": 0, "element": 1, "surface": 3}  # in which the keywords are read; sets have turn 2
_PERIODIC = ("periodic media", "cyclic symmetry model")
_CONSTRAINTS = ("tie", "equation", "mpc", "embedded element")

# The corners of the faces S1, S2, ...
_FACES = {
    "triangle": KINDS["triangle"].faces,
    "quad": KINDS["quad"].faces,
    "tetra": ((0, 1, 2), (0, 3, 1), (1, 3, 2), (2, 3, 0)),
    "pyramid": ((0, 1, 2, 3), (0, 4, 1), (1, 4, 2), (2, 4, 3), (3, 4, 0)),
    "wedge": ((0, 1, 2), (3, 5, 4), (0, 3, 4, 1), (1, 4, 5, 2), (2, 5, 3, 0)),
    "hexahedron": ((0, 1, 2, 3), (4, 7, 6, 5), (0, 4, 5, 1), (1, 5, 6, 2), (2, 6, 7, 3), (3, 7, 4, 0)),
}
_SOLIDS = {4: "tetra", 10: "tetra", 5: "pyramid", 13: "pyramid", 14: "pyramid", 6: "wedge", 15: "wedge", 18: "wedge"}
_SOLIDS |= {8: "hexahedron", 20: "hexahedron", 27: "hexahedron"}
_PLANE = {3: "triangle", 6: "triangle", 4: "quad", 8: "quad", 9: "quad"}
# A family of element types, whose group is the number of nodes, and the kind for each such number.
_FAMILIES = (
    (r"(?:[A-Z]*C3D|SC|CSS|COH3D|Q3D)(\d+)", _SOLIDS),
    (r"(?:CP[SE]G?|C?G?AX|[A-Z]*CAX|[A-Z]*C2D|COH2D|COHAX|D?S|STRI(?=[36])|(?:SF)?M3D|R3D)(\d)", _PLANE),
    (r"(?:T[23]D|DC1D|R2D)([23])", {2: "line", 3: "line"}),
)


class _Scope:
    """The top level or an instance: its labels, and its sets by their names in upper case."""

    def __init__(self) -> None:
        self.labels: dict[str, list[tuple[Longs, Longs]]] = {"nset": [], "elset": []}  # with their numbers in the mesh
        self.sets: dict[str, dict[str, Longs]] = {"nset": {}, "elset": {}}
        self._found: dict[str, tuple[int, Numbering, Longs]] = {}

    def find(self, what: str, labels: Longs) -> Longs:
        """The numbers in the mesh of nodes or elements, or -1."""
        parts = self.labels[what]
        if what not in self._found or self._found[what][0] != len(parts):
            known, numbers = (np.concatenate([np.empty(0, np.int64), *(part[k] for part in parts)]) for k in (0, 1))
            self._found[what] = len(parts), Numbering(known), np.append(numbers, -1)
        _, numbering, numbers = self._found[what]
        return numbers[numbering(labels)]


class _Model:
    def __init__(self, room: int) -> None:
        self.mesh, self.points, self.room = RawMesh(np.empty((0, 3))), [np.empty((0, 3))], room
        self.instances: dict[str, _Scope] = {}
        self.node_count = 0

    def read(self, deck: list[Card], scope: _Scope) -> None:
        """Nodes first, and then elements, so that a file may give them in any order."""
        frame = GLOBAL
        for card in sorted(deck, key=lambda card: _TURNS.get(card.keyword, 2)):
            if card.keyword == "system":
                frame = _system(card)
            elif card.keyword == "node":
                self._nodes(card, scope, frame)
            elif card.keyword == "element":
                self._elements(card, scope)
            elif card.keyword in ("nset", "elset"):
                self._set(card, scope)
            elif card.keyword == "surface":
                self._surface(card, scope)

    def _spend(self, count: int) -> None:
        self.room -= count
        if self.room < 0:
            raise InputError(f"its instances and sets hold over {MAX_COPIES} items for each byte of the file")

    def _nodes(self, card: Card, scope: _Scope, frame: Frame) -> None:
        values, starts = card.numbers()
        if (system := card.options.get("system", "R").upper()) not in ("R", "C"):
            raise card.error("only Cartesian and cylindrical coordinates are supported")
        points, lengths = np.zeros((len(starts) - 1, 3)), np.diff(starts)
        if (lengths < 2).any():
            raise truncated("a node has no coordinates")
        for axis in range(3):
            points[lengths > axis + 1, axis] = values[starts[:-1][lengths > axis + 1] + axis + 1]
        self._spend(len(points))
        numbers, self.node_count = self.node_count + np.arange(len(points)), self.node_count + len(points)
        self.points.append(frame._replace(shape="cylindrical" if system == "C" else "rectangular").placed(points))
        scope.labels["nset"].append((integers(values[starts[:-1]]), numbers))
        self._extend(scope, "nset", card, numbers)

    def _elements(self, card: Card, scope: _Scope) -> None:
        if (found := _element_type(name := card.option("type"))) is None:
            return
        (kind, size), values = found, integers(card.numbers().values)
        if len(values) % (size + 1):
            raise truncated(f"an element of type {name} lacks some of its {size} nodes")
        rows = values.reshape(-1, size + 1)
        corners = rows[:, [1, 3]] if kind.dimension == 1 and size == 3 else rows[:, 1 : 1 + kind.size]
        self._spend(len(rows))
        numbers = self.mesh.add(kind, scope.find("nset", corners))
        scope.labels["elset"].append((rows[:, 0], numbers))
        self._extend(scope, "elset", card, numbers)

    def _set(self, card: Card, scope: _Scope) -> None:
        card.option(what := card.keyword)
        owner = self.instances.get(card.option("instance").upper()) if "instance" in card.options else scope
        if owner is None:
            raise card.error("there is no such instance")
        if what == "nset" and "elset" in card.options:
            parts = [self._corners(self._members(owner, "elset", [card.option("elset")], card))]
        elif "generate" in card.options:
            parts = []
            for first, last, step in _ranges(card):
                self._spend((last - first) // step)
                parts.append(owner.find(what, np.arange(first, last + 1, step)))
        elif card.has_names():
            parts = [self._members(owner, what, [word for row in card.rows() for word in row], card)]
        else:
            parts = [owner.find(what, integers(card.numbers().values))]
        self._extend(scope, what, card, np.concatenate([np.empty(0, np.int64), *parts]))

    def _extend(self, scope: _Scope, what: str, card: Card, numbers: Longs) -> None:
        if name := card.options.get(what):
            numbers, sets = numbers[numbers >= 0], scope.sets[what]
            sets[name.upper()] = np.concatenate([sets.get(name.upper(), numbers[:0]), numbers])
            self._spend(len(sets[name.upper()]))
            if "internal" not in card.options:
                (self.mesh.node_sets if what == "nset" else self.mesh.groups).append(Group(name, None, numbers))

    def _members(self, scope: _Scope, what: str, words: list[str], card: Card) -> Longs:
        """Each word is a label or a set, perhaps after an instance's name and a dot."""
        parts, labels = [np.empty(0, np.int64)], dict[_Scope, list[int]]()
        for word in map(str.upper, words):
            instance, _, rest = word.rpartition(".")
            owner, word = (self.instances[instance], rest) if instance in self.instances else (scope, word)
            if word in owner.sets[what]:
                parts.append(owner.sets[what][word])
                self._spend(len(parts[-1]))
            elif re.fullmatch(r"[0-9]{1,18}", word):
                labels.setdefault(owner, []).append(int(word))
            else:
                raise card.error(f"there is no {what} '{word}'")
        members = np.concatenate(parts + [owner.find(what, np.array(given)) for owner, given in labels.items()])
        return members[members >= 0]

    def _rows(self, elements: Longs) -> Iterator[tuple[CellKind, Longs]]:
        start = 0
        for kind, cells in list(self.mesh.blocks):
            if len(chosen := elements[(elements >= start) & (elements < start + len(cells))]):
                yield kind, cells[chosen - start]
            start += len(cells)

    def _corners(self, elements: Longs) -> Longs:
        return np.concatenate([np.empty(0, np.int64), *(cells.ravel() for _, cells in self._rows(elements))])

    def _surface(self, card: Card, scope: _Scope) -> None:
        name, made_of = card.option("name"), card.options.get("type", "element").lower()
        by_face: dict[str, list[str]] = {}
        for row in card.rows() if made_of in ("element", "node") and "combine" not in card.options else ():
            by_face.setdefault(row[1].upper() if len(row) > 1 and made_of == "element" else "", []).append(row[0])
        for face, words in by_face.items():
            members = self._members(scope, "nset" if made_of == "node" else "elset", words, card)
            if not face:  # the free faces
                self.mesh.node_sets.append(Group(name, None, members if made_of == "node" else self._corners(members)))
            elif face in ("SPOS", "SNEG"):
                self.mesh.groups.append(Group(name, None, members))
            else:
                for kind, cells in self._rows(members):
                    faces = {f"{c}{k}": f for k, f in enumerate(_FACES.get(kind.name, ()), start=1) for c in "SE"}
                    if face not in faces:
                        raise card.error(f"a {kind.name} has no face {face}")
                    facets = self.mesh.add(FACE_KINDS[len(faces[face])], cells[:, faces[face]])
                    self.mesh.groups.append(Group(name, None, facets))


def read_abaqus(data: bytes, path: Path) -> RawMesh:
    deck = cards(data, path)
    model, top = _Model(MAX_COPIES * sum(len(card.text) for card in deck)), list[Card]()
    parts, instances, current = dict[str, list[Card]](), list[list[Card]](), top
    for card in deck:
        if card.keyword == "part":
            current = parts[card.option("name").upper()] = []
        elif card.keyword == "instance":
            instances.append(current := [card])
        elif card.keyword in ("end part", "end instance"):
            current = top
        else:
            current.append(card)
    keywords = [card.keyword for card in deck]
    if current is not top or keywords.count("assembly") != keywords.count("end assembly"):
        raise truncated("a part, an instance or the assembly has no *End")
    for head, *own in instances:
        if (part := parts.get(head.option("part").upper())) is None:
            raise head.error("there is no such part")
        first, scope = len(model.points), model.instances.setdefault(head.option("name").upper(), _Scope())
        model.read(part + own, scope)
        model.points[first:] = [_placed(points, head) for points in model.points[first:]]
    for part in () if instances else parts.values():
        model.read(part, _Scope())
    model.read(top, _Scope())

    mesh = model.mesh
    mesh.points = np.concatenate(model.points)
    _note_unread(mesh, deck)
    # Gmsh writes a set for each geometric entity, beside those that were asked for.
    asked = [group for group in mesh.groups if not re.fullmatch(r"(Line|Surface|Volume)\d+", group.name)]
    if asked and b"* E L E M E N T S *" in data:
        mesh.groups = asked
    for groups in (mesh.groups, mesh.node_sets):  # Abaqus ignores letter case
        spellings: dict[str, str] = {}
        groups[:] = [group._replace(name=spellings.setdefault(group.name.upper(), group.name)) for group in groups]
    return mesh


def _note_unread(mesh: RawMesh, deck: list[Card]) -> None:
    """Warn of what joins or removes parts of the mesh in Abaqus, and does not here."""
    for keyword in dict.fromkeys(card.keyword for card in deck):
        if keyword in _PERIODIC:
            mesh.note_periodic(f"*{keyword}")
        elif keyword in _CONSTRAINTS:
            mesh.notes.append(
                f"the mesh file's *{keyword} is not applied: what it joins, or makes periodic, stays apart"
            )
        elif keyword == "model change":
            mesh.notes.append("the mesh file's *model change is not applied: every element is used")
    if any(card.keyword == "element" and "AX" in card.options.get("type", "").upper() for card in deck):
        mesh.note_axisymmetric()


def _system(card: Card) -> Frame:
    """An origin, perhaps a point on the x axis, and perhaps one in the xy plane. Without that one, z stays as it is."""
    values, starts = card.numbers()
    if len(starts) > 3 or (np.diff(starts) > [6, 3][: len(starts) - 1]).any() or not np.isfinite(values).all():
        raise card.error("expected a line with one or two points, and then perhaps a line with a third")
    if not len(values):
        return GLOBAL
    first, second = values[: starts[1]], values[starts[1] :]
    origin, on_x = np.pad(first, (0, 6 - len(first))).reshape(2, 3)
    if len(first) <= 3 and not len(second):
        return GLOBAL._replace(origin=origin)
    along = on_x - origin
    if len(second):
        axes = axes_from(along, np.pad(second, (0, 3 - len(second))) - origin)
    else:
        axes = axes_from(along * [1, 1, 0], np.cross([0, 0, 1], along))
    if axes is None:
        raise card.error("its points span no plane")
    return Frame(origin, axes)


def _element_type(name: str) -> tuple[CellKind, int] | None:
    """The kind and the number of nodes, or None for springs, masses and the like, which fill no space."""
    if beam := re.match(r"(?:B|PIPE)[23]([123])", name.upper()):
        return KINDS["line"], 3 if beam[1] == "2" else 2
    for pattern, kinds in _FAMILIES:
        if (match := re.match(pattern, name.upper())) and int(match[1][:3]) in kinds:
            return KINDS[kinds[int(match[1])]], int(match[1])
    if name.upper().startswith(("SPRING", "DASHPOT", "MASS", "ROTARYI", "CONN", "DCOUP", "GAP", "HEATCAP", "CIN")):
        return None
    raise InputError(f"the Abaqus element type {name} is not supported; use continuum elements such as CPS4 or C3D4")


def _ranges(card: Card) -> Iterator[tuple[int, int, int]]:
    values, starts = card.numbers()
    for row in np.split(integers(values), starts[1:-1]) if len(values) else ():
        first, last, step = [*row.tolist(), 1, 1][:3]
        if len(row) not in (2, 3) or step < 1 or not 0 <= first <= last:
            raise card.error("generate needs a first label, a last one and a step")
        yield first, last, step


def _placed(points: Floats, instance: Card) -> Floats:
    """Moved by the instance's first line, then turned by its second: two points of an axis, and degrees."""
    values, starts = instance.numbers()
    lengths = np.diff(starts).tolist()
    if lengths not in ([], [3], [3, 7]) or not np.isfinite(values).all():
        raise instance.error("expected a translation, and then perhaps a rotation")
    points = points + values[:3] if lengths else points
    if len(lengths) == 2 and values[9]:
        (origin, tip), angle = gather(values, np.array([3, 6]), 3), np.radians(values[9])
        if not (length := np.linalg.norm(tip - origin)):
            raise instance.error("the axis of the rotation has no length")
        axis, arms = (tip - origin) / length, points - origin
        along = np.outer(arms @ axis, axis)
        points = origin + along + (arms - along) * np.cos(angle) + np.cross(axis, arms) * np.sin(angle)
    return points
