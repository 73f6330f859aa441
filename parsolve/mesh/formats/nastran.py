"""Nastran's bulk data: grid points in any coordinate system, and elements, whose property numbers are their tags."""

import re
from pathlib import Path

import numpy as np

from parsolve.core.arrays import Floats, Longs
from parsolve.core.errors import InputError
from parsolve.mesh.cells import KINDS
from parsolve.mesh.formats.frames import GLOBAL, Frame, Shape, axes_from
from parsolve.mesh.formats.nastran_entries import Entries
from parsolve.mesh.formats.tags import add_tag_groups
from parsolve.mesh.raw import Numbering, RawMesh

# The names of each kind's elements. All list a number, a property and their corners.
_ELEMENTS = {
    "line": r"C(BAR|BEAM|BEND|ROD|TUBE)",
    "triangle": r"C(TRIA[36RX]|TRIAX6|TRAX[36]|TAXI|PLST[NS][36]|TPSTN)",
    "quad": r"C(QUAD[489RX]?|QUADX[48]|QAXI|SHEAR|PLST[NS][48]|QPSTN)",
    "tetra": r"CTETRA_?",
    "hexahedron": r"CHEXA[_12]?",
    "wedge": r"C(PENTA_?|WEDGE)",
    "pyramid": r"CPYR(A[M_]?)?",
}
_AXISYMMETRIC = r"C(TRIAX6?|TRAX\d|QUADX\d?|[TQ]AXI)"
# Other cells, and the entries that make, copy or move a part of the mesh.
_UNSUPPORTED = (
    r"C(HEX|IHEX|TET|PEN|PYR|TRI|TRM|TRAP|QUA|QDM).*|=.*|CGEN|EGRID|GRID[BFGSU]|RINGAX|INSTNCE|RELOC|SELOC|SEMPLN"
)
_PERIODIC = ("CYJOIN", "CYAX", "PERBC")
_SHAPES: dict[str, Shape] = {"R": "rectangular", "C": "cylindrical", "S": "spherical"}
MAX_NESTING = 200  # of coordinate systems that are given in other ones


def read_nastran(data: bytes, path: Path) -> RawMesh:
    entries = Entries(data, path)
    if "GRID" not in entries.named:
        raise InputError("not a Nastran mesh: it has no GRID entry")
    grids = _Grids(entries)
    mesh = RawMesh(grids.points())
    grids.numbering.check_repeats(mesh.points)
    for name, chosen in sorted(entries.named.items(), key=lambda item: item[1][0]):
        if kind := next((KINDS[kind] for kind, names in _ELEMENTS.items() if re.fullmatch(names, name)), None):
            fields = [2, 4, 6] if name == "CTRIAX6" else range(2, 2 + kind.size)
            elements = mesh.add(kind, grids.places(chosen, fields))
            mesh.add_values("nastran:ref", elements, entries.integers(chosen, [1], blank=-1))
        elif re.fullmatch(_UNSUPPORTED, name):
            raise entries.error(chosen[0], f"the entry {name} is not supported; write out every grid point and element")
        elif name in _PERIODIC:
            mesh.note_periodic(name)
    if any(re.fullmatch(_AXISYMMETRIC, name) for name in entries.named):
        mesh.note_axisymmetric()
    add_tag_groups(mesh)
    return mesh


class _Grids:
    """The grid points, and the coordinate systems, which may themselves be given by grid points."""

    def __init__(self, entries: Entries) -> None:
        self.entries, self.grids = entries, entries.named["GRID"]
        self.numbering = Numbering(entries.integers(self.grids, [0])[:, 0])
        default = entries.integers(entries.named["GRDSET"], [1], blank=0)[0, 0] if "GRDSET" in entries.named else 0
        self.systems = entries.integers(self.grids, [1], blank=default)[:, 0]
        self.local = entries.reals(self.grids, range(2, 5), blank=0)
        self.frames = {0: GLOBAL}
        self.definitions: dict[int, tuple[str, int, int]] = {}  # the name, the entry and its first field
        for name in filter(re.compile(r"CORD[12][RCS]").fullmatch, entries.named):
            for first in (0, 4) if name[4] == "1" else (0,):  # CORD1 may define two
                numbers = entries.integers(entries.named[name], [first], blank=0)[:, 0].tolist()
                self.definitions |= {n: (name, e, first) for n, e in zip(numbers, entries.named[name], strict=True)}

    def places(self, chosen: Longs, fields: range | list[int]) -> Longs:
        """Of the grid points that some entries name."""
        places = self.numbering(labels := self.entries.integers(chosen, fields))
        if (places < 0).any():
            row, column = np.argwhere(places < 0)[0]
            raise self.entries.error(chosen[row], f"there is no grid point {labels[row, column]}")
        return places

    def points(self, places: Longs | None = None, depth: int = 0) -> Floats:
        """In the basic system."""
        places = np.arange(len(self.grids)) if places is None else places
        points, systems = self.local[places], self.systems[places]
        order = np.argsort(systems, kind="stable")
        for same in np.split(order, np.flatnonzero(np.diff(systems[order])) + 1):
            if number := int(systems[same[0]]):
                points[same] = self._frame(number, self.grids[places[same[0]]], depth).placed(points[same])
        return points

    def _frame(self, number: int, user: int, depth: int) -> Frame:
        """A system is given by its origin, a point on its z axis, and one in its xz plane."""
        if number in self.frames:
            return self.frames[number]
        if number not in self.definitions:
            raise self.entries.error(user, f"no CORD1 or CORD2 entry defines the coordinate system {number}")
        name, entry, first = self.definitions[number]
        if depth > MAX_NESTING:
            raise self.entries.error(entry, f"the coordinate system {number} is given in terms of itself")
        own = np.array([entry])
        if name[4] == "1":
            origin, on_z, in_xz = self.points(self.places(own, range(first + 1, first + 4))[0], depth + 1)
        else:
            parent = self._frame(int(self.entries.integers(own, [1], blank=0)[0, 0]), entry, depth + 1)
            origin, on_z, in_xz = parent.placed(self.entries.reals(own, range(2, 11), blank=0).reshape(3, 3))
        if (axes := axes_from(on_z - origin, in_xz - origin)) is None:
            raise self.entries.error(entry, f"the three points of the coordinate system {number} lie on a line")
        self.frames[number] = Frame(origin, np.roll(axes, -1, axis=0), _SHAPES[name[5]])
        return self.frames[number]
