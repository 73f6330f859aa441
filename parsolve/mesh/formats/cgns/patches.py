"""Patches: the parts of a zone that boundary conditions, connections and subregions cover, and their names."""

import re
from typing import NamedTuple

from parsolve.core.arrays import Longs
from parsolve.mesh.formats.cgns.node import Node

_GMSH_ENTITY = re.compile(r"[PLSV]_\d+(_\d+)?")  # a family that only points to its physical groups
_NO_FAMILY = ("", "Unspecified")


class Patch(NamedTuple):
    node: Node
    location: str  # what the indices count: Vertex, CellCenter, FaceCenter and so on
    is_range: bool  # whether they are the first and the last, or else all
    indices: Longs  # from 1


def patch_of(node: Node) -> Patch | None:
    """Nothing if the node gives no indices of its own."""
    for name in ("PointRange", "PointList", "ElementRange", "ElementList"):
        if name in node.children:
            location = node.setting("GridLocation", "Vertex")
            location = "FaceCenter" if name.startswith("Element") and location == "Vertex" else location
            return Patch(node, location, name.endswith("Range"), node.children[name].integers())
    return None


class Families:
    """A family gathers boundaries or zones under one name, and may itself belong to others."""

    def __init__(self, base: Node) -> None:
        self.parents = {family.name: _named(family, "FamilyName") for family in base.all("Family")}

    def names(self, node: Node) -> list[str]:
        """Those of the node's families, or else its own."""
        own = [family for family in _named(node, "FamilyName") if family not in _NO_FAMILY] or [node.name]
        families = own + _named(node, "AdditionalFamilyName")
        kept = [name for name in families if not (self.parents.get(name) and _GMSH_ENTITY.fullmatch(name))]
        return list(dict.fromkeys(kept + [parent for name in families for parent in self.parents.get(name, ())]))


def _named(node: Node, label: str) -> list[str]:
    """Since version 4, a family may be named by its path."""
    words = (word for child in node.all(label) for word in child.words() if word)
    return [word.rpartition("/")[2] if word.startswith("/") else word for word in words]
