"""The scalar and vector fields of one time of an OpenFOAM case."""

import gzip
import re
import zlib
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from parsolve.core.arrays import Floats, Longs
from parsolve.mesh.formats.openfoam.layout import Layout
from parsolve.mesh.formats.openfoam.syntax import Dictionary, NeedsOpenFoamError, word
from parsolve.mesh.formats.text import truncated
from parsolve.mesh.nodal import NodeMeans
from parsolve.mesh.polygons import Parts
from parsolve.mesh.raw import RawMesh

HEADER = 1 << 13  # bytes in which a file's class is sought
_SHAPES = {"volScalarField": (), "volVectorField": (3,)}
_SLIPPING = ("slip", "symmetry", "symmetryPlane")
# What holds at a node where patches meet, from the weakest. A wall comes last, so that no flow passes through it.
FOLLOWING, SLIP, GIVEN, MOVING_WALL, WALL = range(5)


class Patch(NamedTuple):
    name: str
    entries: Dictionary  # of the file `boundary`
    facets: Parts  # whose parents count from the patch's first face
    owners: Longs  # the cell of each face

    @property
    def kind(self) -> str:
        return word(self.entries, "type")


def is_cyclic(kind: str) -> bool:
    """Whether a patch or a condition of this type is paired with another."""
    return "cyclic" in kind.lower()


def add_fields(mesh: RawMesh, layout: Layout, cells: Parts, patches: list[Patch]) -> None:
    """Each field by cell, and each vector also by node, with its boundary values."""
    count, means = int(cells.parents.max()) + 1, NodeMeans(mesh)
    for path in layout.field_files():
        name = path.name.removesuffix(".gz")
        if not _may_be_field(path):
            continue
        try:
            with layout.reading(path) as file:
                if (shape := _SHAPES.get(file.kind.removesuffix("::Internal"))) is None:
                    continue
                entries = file.dictionary()
                values = _values(entries.get("internalField", entries.get("value")), count, shape)
                layers = _boundary_layers(means, entries, patches, values) if shape else []
        except NeedsOpenFoamError as error:
            mesh.notes.append(f"{error}, so this field is left out; let OpenFOAM write it again")
            continue
        mesh.add_values(name, cells.elements, values[cells.parents])
        if shape:
            mesh.fields[name] = means([[(cells.elements, values[cells.parents])], *layers])
        if layout.is_series:
            mesh.series.add(name)


def _may_be_field(path: Path) -> bool:
    """From its start alone, since the folder may hold other large files. A damaged one is read, and refused."""
    try:
        with gzip.open(path) if path.suffix == ".gz" else path.open("rb") as file:
            start = file.read(HEADER)
    except (OSError, EOFError, zlib.error):
        return True
    if found := re.search(rb"(?s)FoamFile.*?\bclass\s+(\w+)[^;]*;", start):
        return found[1].decode() in (*_SHAPES, "decomposedBlockData")
    return b"FoamFile" in start or start.startswith(b"/*---")


def _values(items: Any, count: int, shape: tuple[int, ...]) -> Floats:
    """`uniform 1`, or `nonuniform` and a list."""
    if not isinstance(items, list) or not items:
        raise truncated("it has no internalField, or a value is missing")
    words = [item for part in items for item in (part if isinstance(part, list) else [part]) if isinstance(item, str)]
    if directives := [item for item in words if item[0] in "#$"]:
        raise NeedsOpenFoamError(f"it uses {directives[0][:30]}")
    values = np.array(items[-1], float)
    if words[:1] != ["nonuniform"] and values.shape == shape:
        return np.broadcast_to(values, (count, *shape))
    if values.shape[1:] != shape or not values.ndim:
        raise truncated("a value does not have the components that the field's class has")
    if len(values) != count:
        raise NeedsOpenFoamError(f"it has {len(values):,} values where the mesh needs {count:,}")
    return values


def _boundary_layers(means: NodeMeans, field: Dictionary, patches: list[Patch], inner: Floats) -> list[Any]:
    """The vectors on the patches, as facets with their values, in layers of rising precedence."""
    layers: list[list[tuple[Longs, Floats]]] = [[] for _ in range(WALL + 1)]
    if not isinstance(conditions := field.get("boundaryField"), dict):
        if "internalField" in field:
            raise truncated("it has no boundaryField")
        return []
    for patch in patches:
        if patch.kind in ("empty", "wedge") or not len(patch.owners):
            continue
        entries, (elements, faces) = _condition(conditions, patch), patch.facets
        kind, values, layer = word(entries, "type") or patch.kind, inner[patch.owners[faces]], FOLLOWING
        if kind == "noSlip":
            values, layer = np.zeros_like(values), WALL
        elif kind in _SLIPPING:
            normals = means.normals(elements)
            values, layer = values - normals * np.einsum("fa,fa->f", values, normals)[:, None], SLIP
        elif (given := entries.get("value") or entries.get("freestreamValue")) and not is_cyclic(kind):
            values = _values(given, len(patch.owners), (3,))[faces]
            layer = WALL if not values.any() else MOVING_WALL if patch.kind == "wall" else GIVEN
        elif kind != "zeroGradient" and not is_cyclic(kind):
            raise NeedsOpenFoamError(f"it gives no values on the patch {patch.name}")
        layers[layer].append((elements, values))
    return layers


def _condition(conditions: Dictionary, patch: Patch) -> Dictionary:
    """The entry with the patch's name, or else the last with one of its groups, or else the last that matches."""
    entries = {key: value for key, value in reversed(conditions.items()) if isinstance(value, dict)}
    groups = [patch.kind] if patch.kind != "patch" else []
    groups += next((item for item in patch.entries.get("inGroups", ()) if isinstance(item, list)), [])
    for names in ([patch.name], groups):
        if key := next((key for key in entries if key.strip('"') in names), None):
            return entries[key]
    if patch.kind in _SLIPPING or is_cyclic(patch.kind):
        return {}
    try:
        return next((entries[key] for key in entries if key[0] == '"' and re.fullmatch(key[1:-1], patch.name)), {})
    except re.error:
        raise NeedsOpenFoamError("it names patches by a pattern that is not understood") from None
