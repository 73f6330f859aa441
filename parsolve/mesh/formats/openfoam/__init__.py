"""OpenFOAM cases: the polyMesh with its patches and cell zones, and the fields of one time."""

from pathlib import Path
from typing import Any

import numpy as np

from parsolve.core.arrays import Longs
from parsolve.core.errors import InputError
from parsolve.core.text import listed
from parsolve.mesh.formats.moment import Moment
from parsolve.mesh.formats.openfoam.baffles import part_baffles
from parsolve.mesh.formats.openfoam.fields import Patch, add_fields, is_cyclic
from parsolve.mesh.formats.openfoam.layout import MESH_FILES, Layout, locate
from parsolve.mesh.formats.openfoam.syntax import FoamFile, word
from parsolve.mesh.formats.text import integers, truncated
from parsolve.mesh.polygons import Parts
from parsolve.mesh.polyhedra import Sides, add_polyhedra
from parsolve.mesh.raw import Group, RawMesh


def read_openfoam(_: bytes, path: Path, moment: Moment) -> RawMesh:
    layout = locate(path, moment)
    mesh = RawMesh(_read(layout, "points", FoamFile.array, "vector"), strict=True)
    cells, patches = _add_cells(mesh, layout)
    mesh.groups += [Group(patch.name, None, patch.facets.elements) for patch in patches]
    mesh.empty_sides = [patch.name for patch in patches if patch.kind == "empty" and len(patch.owners)]
    if paired := [patch.name for patch in patches if is_cyclic(patch.kind) and len(patch.owners)]:
        mesh.note_periodic(f"the cyclic patches {listed(paired)}", boundaries=paired)
    count = int(cells.parents.max(initial=0)) + 1
    for name, members in _zones(layout, count):
        mesh.groups.append(Group(name, None, cells.of(np.bincount(members, minlength=count) > 0)))
    add_fields(mesh, layout, cells, patches)
    return mesh


def _add_cells(mesh: RawMesh, layout: Layout) -> tuple[Parts, list[Patch]]:
    """The inner faces come first, and then those of each patch. Each has an owner, and an inner one a neighbour."""
    faces = _read(layout, "faces", FoamFile.faces).checked(len(mesh.points))
    owners, neighbours = (_read(layout, name, FoamFile.array, "label") for name in ("owner", "neighbour"))
    inner = int(np.count_nonzero(neighbours >= 0))  # old versions list -1 for each outer face
    if not inner < len(owners) <= len(faces.sizes):
        raise truncated(f"it has {len(faces.sizes)} faces, {len(owners)} owners and {inner} neighbours")
    cells = np.concatenate([owners, neighbours[:inner]])
    if not 0 <= cells.min() <= cells.max() < len(owners) or not np.bincount(cells).all():
        raise truncated("the owners and neighbours of its faces do not number the cells from 0 without a gap")
    if len(owners) < len(faces.sizes):  # a mesh that changes may keep faces that no cell has
        faces = faces.take(np.arange(len(owners)))

    declared, outer = _patches(layout, inner, len(owners)), np.arange(inner, len(owners))
    patch_of = np.repeat(np.arange(len(declared)), [size for *_, size in declared])
    is_wall = np.array([not is_cyclic(word(entries, "type")) for _, entries, _, _ in declared])
    faces = part_baffles(mesh, faces, owners, neighbours[:inner], outer[is_wall[patch_of]])
    sides = Sides(cells, np.r_[: len(owners), :inner], np.arange(len(cells)) >= len(owners))
    parts, facets = add_polyhedra(mesh, faces, sides, outer)
    patches = []
    for (name, entries, start, size), own in zip(declared, facets.grouped(patch_of, len(declared)), strict=True):
        own = Parts(own.elements, own.parents - (start - inner))
        patches.append(Patch(name, entries, own, owners[start : start + size]))
    return parts, patches


def case_files(path: Path) -> list[Path]:
    """The files that `read_openfoam` reads."""
    layout = locate(path)
    return [*filter(None, map(layout.mesh_file, MESH_FILES)), *layout.field_files()]


def _read(layout: Layout, name: str, method: Any, *arguments: str) -> Any:
    if not (path := layout.mesh_file(name)):
        raise InputError(f"its polyMesh folder has no file '{name}'; run the mesher again")
    with layout.reading(path) as file:
        return method(file, *arguments)


def _patches(layout: Layout, inner: int, total: int) -> list[tuple[str, dict[str, Any], int, int]]:
    """Each patch's name, entries, first face and number of faces."""
    found, end = [], inner
    for name, entries in _read(layout, "boundary", FoamFile.named_dictionaries):
        kind, start, size = (word(entries, key) for key in ("type", "startFace", "nFaces"))
        if kind.startswith("processor"):
            raise InputError("it is one piece of a decomposed case; run reconstructPar, and name the whole case")
        if kind == "overset":
            raise InputError(f"its patch {name} is overset, and meshes that overlap are not supported")
        if not (start.isdigit() and size.isdigit()) or (int(size) and int(start) != end):
            raise truncated(f"the patch {name} does not start at face {end}, where the one before it ends")
        found.append((name, entries, end, int(size)))
        end += int(size)
    if end != total:
        raise truncated(f"its patches end at face {end}, and it has {total}")
    return found


def _zones(layout: Layout, count: int) -> list[tuple[str, Longs]]:
    def read(file: FoamFile) -> list[tuple[str, Longs]]:
        return [(name, _members(name, entries, count)) for name, entries in file.named_dictionaries()]

    return _read(layout, "cellZones", read) if layout.mesh_file("cellZones") else []


def _members(name: str, entries: dict[str, Any], count: int) -> Longs:
    """An empty list may be written as its length alone."""
    if not (items := entries.get("cellLabels")):
        raise truncated(f"the zone {name} has no cellLabels")
    is_empty = isinstance(items[-1], str) and items[-1] == "0"
    members = integers(np.array([] if is_empty else items[-1], float))
    if members.ndim != 1 or not 0 <= members.min(initial=0) <= members.max(initial=0) < count:
        raise truncated(f"the zone {name} has a cell that is not among the {count} of the mesh")
    return members
