"""Salome's MED, versions 2.3 to 4: an unstructured mesh, the groups of its families, and its fields.

Every table is stored column by column, and numbers its nodes from 1.
"""

import io
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from numpy.typing import NDArray

from parsolve.core.arrays import Longs
from parsolve.core.errors import InputError
from parsolve.core.files import decode
from parsolve.mesh.cells import KINDS, CellKind
from parsolve.mesh.formats.hdf import read_dataset
from parsolve.mesh.formats.moment import Moment
from parsolve.mesh.formats.tags import add_tag_groups
from parsolve.mesh.formats.text import integers, one_piece, truncated
from parsolve.mesh.polygons import Parts, Rings, add_polygons
from parsolve.mesh.polyhedra import Outline, add_outlined, outlines
from parsolve.mesh.raw import Group, RawMesh, flat_rows

# Each type ends in its number of nodes, and lists its corners first.
_TYPES = {
    "line": "SE2 SE3 SE4",
    "triangle": "TR3 TR6 TR7",
    "quad": "QU4 QU8 QU9",
    "tetra": "TE4 T10",
    "pyramid": "PY5 P13",
    "wedge": "PE6 P15 P18",
    "hexahedron": "HE8 H20 H27",
}
_KINDS = {code: KINDS[name] for name, codes in _TYPES.items() for code in codes.split()}
_POINT, _POLYGON, _POLYHEDRON = "PO1", "POG", "POE"
_ENTITIES = ("MAI", "FAC", "ARE")  # cells, faces and edges
NAME_LENGTH = 80  # of a group


def read_med(data: bytes, path: Path, moment: Moment) -> RawMesh:
    if not data.startswith(b"\x89HDF"):
        raise InputError("not a MED file: it is not in HDF5")
    with h5py.File(io.BytesIO(data), "r") as file:
        name, head, body = _only_mesh(file)
        points = read_dataset(body["NOE/COO"])
        mesh = RawMesh(points.reshape(int(head.attrs.get("ESP", head.attrs["DIM"])), -1).T)
        if len(file.get(f"JNT/{name}", head.get("JNT", ()))):
            raise one_piece("it has joints with other domains")
        if len(file.get(f"EQS/{name}", head.get("EQS", ()))):
            mesh.note_periodic("MED's equivalences")
        tables = {f"{entity}.{code}": table for entity in _ENTITIES for code, table in body.get(entity, {}).items()}
        tables = {key: table for key, table in tables.items() if not key.endswith(_POINT)}
        if "FAM" in body["NOE"]:
            mesh.fields["point_tags"] = integers(read_dataset(body["NOE/FAM"]))
        for field, where, values in _fields(file, "NOE", moment):
            mesh.fields[field] = _spread(values, where, len(mesh.points))
        mesh.series = {field for field, steps in file.get("CHA", {}).items() if len(steps) > 1}
        mesh.check()
        families = file.get(f"FAS/{name}", head.get("FAS", {}))
        if "point_tags" in mesh.fields:  # before cells are split, which adds points
            nodes = np.arange(len(mesh.points))
            mesh.node_sets = _groups(families.get("NOEUD", {}), nodes, mesh.fields["point_tags"])
        for key, (elements, parents) in _add_elements(mesh, tables).items():
            if "FAM" in tables[key]:
                mesh.add_values("cell_tags", elements, tags := integers(read_dataset(tables[key]["FAM"]))[parents])
                mesh.groups += _groups(families.get("ELEME", {}), elements, tags)
            for field, where, values in _fields(file, key, moment):
                mesh.add_values(field, elements, _spread(values, where, int(parents.max(initial=-1)) + 1)[parents])
    if not mesh.groups:
        add_tag_groups(mesh)
    return mesh


def _only_mesh(file: Any) -> tuple[str, Any, Any]:
    """Its name, the group that describes it, and the one with its nodes and cells."""
    if len(meshes := list(file.get("ENS_MAA", ()))) != 1:
        raise InputError(f"it holds {len(meshes)} MED meshes; save the one to solve on as its own file")
    head = file["ENS_MAA"][meshes[0]]
    if head.attrs.get("TYP", 0):
        raise InputError("MED's structured grids are not supported; save it as an unstructured mesh")
    if head.attrs.get("REP", 0) or ("NOE/COO" in head and head["NOE/COO"].attrs.get("REP", 0)):
        raise InputError("its coordinates are cylindrical or spherical; save them as Cartesian ones")
    steps = [head] if "NOE" in head else list(head.values())
    if len(steps) != 1:
        raise InputError(f"its mesh has {len(steps)} steps in time; save the one to solve on as its own file")
    return meshes[0], head, steps[0]


def _add_elements(mesh: RawMesh, tables: dict[str, Any]) -> dict[str, Parts]:
    """The elements that each table becomes."""
    for key, table in tables.items():
        if key[4:] not in (*_KINDS, _POLYGON, _POLYHEDRON):
            raise InputError(f"the MED cell type {key[4:]} is not supported; split those cells into tetrahedra")
        if "NOD" not in table:
            raise InputError("its cells are given by their faces or edges; save it with nodal connectivity")
    if any(key.endswith(_POLYHEDRON) for key in tables):
        return _add_by_faces(mesh, tables)
    return {key: _add_table(mesh, key[4:], table) for key, table in tables.items()}


def _add_table(mesh: RawMesh, code: str, table: Any) -> Parts:
    if code == _POLYGON:
        return add_polygons(mesh, _lists(table, "INN"))
    kind, nodes = _nodes(code, table)
    return Parts(mesh.add(kind, nodes), np.arange(len(nodes)))


def _nodes(code: str, table: Any) -> tuple[CellKind, Longs]:
    nodes, size = integers(read_dataset(table["NOD"])), int(code.lstrip("SETRQUPYH"))
    if nodes.size % size:
        raise truncated(f"a cell of type {code} lacks some of its nodes")
    return _KINDS[code], nodes.reshape(size, -1).T[:, : _KINDS[code].size] - 1


def _lists(table: Any, index: str) -> Rings:
    return Rings(integers(read_dataset(table["NOD"])) - 1, integers(read_dataset(table[index])) - 1)


def _add_by_faces(mesh: RawMesh, tables: dict[str, Any]) -> dict[str, Parts]:
    """The tables of a mesh with polyhedra, which are added together."""
    added, given, spans, first = {}, list[Outline](), {}, 0
    for key, table in tables.items():
        if key[4:] in _KINDS and _KINDS[key[4:]].dimension == 1:
            added[key] = _add_table(mesh, key[4:], table)
        else:
            given += _outlines(key[4:], table, first)
            spans[key] = first, (first := int(given[-1].parents.max(initial=first - 1)) + 1)
    elements, parents = add_outlined(mesh, given)
    for key, (start, end) in spans.items():
        own = (parents >= start) & (parents < end)
        added[key] = Parts(elements[own], parents[own] - start)
    return added


def _outlines(code: str, table: Any, first: int) -> list[Outline]:
    """Of a table's elements, which are numbered from `first`."""
    if code == _POLYGON:
        polygons = _lists(table, "INN")
        return [Outline(polygons, first + np.arange(len(polygons.sizes)), False)]
    if code == _POLYHEDRON:  # the longer index divides the nodes into faces, and the other the faces into cells
        cells, faces = sorted((_lists(table, index) for index in ("IFN", "INN")), key=lambda lists: len(lists.starts))
        if cells.starts[0] != 0 or cells.starts[-1] != len(faces.sizes) or (cells.sizes <= 0).any():
            raise truncated("the index of its polyhedra does not fit their faces")
        return [Outline(faces, first + cells.owners(), True)]
    kind, nodes = _nodes(code, table)
    return outlines(kind, nodes, first + np.arange(len(nodes)))


def _groups(families: Any, items: Longs, numbers: Longs) -> list[Group]:
    """Each item has the number of one family, and a family is in any number of groups."""
    order = np.argsort(numbers, kind="stable")
    ranked, groups = numbers[order], []
    for family in families.values():
        start, end = np.searchsorted(ranked, int(family.attrs["NUM"]) + np.arange(2))
        text = read_dataset(family["GRO/NOM"]).tobytes() if end > start and "GRO/NOM" in family else b""
        names = (text[at : at + NAME_LENGTH].partition(b"\0")[0] for at in range(0, len(text), NAME_LENGTH))
        groups += [Group(decode(name).strip(), None, items[order[start:end]]) for name in names if name.strip()]
    return groups


def _fields(file: Any, support: str, moment: Moment) -> Iterator[tuple[str, Longs | None, NDArray[Any]]]:
    """Each field's name, the items that it covers if not all, and their values, at the nodes or on one type of cell.

    A field with several steps has the values of one, and each step has a name of its own too.
    """
    for name, field in file.get("CHA", {}).items():
        steps = sorted((step for step in field.values() if support in step), key=lambda step: step.attrs.get("NDT", 0))
        chosen = moment.pick((step.attrs.get("PDT", 0) for step in steps), name) if steps else 0
        for number, step in enumerate(steps):
            for profile, stored in step[support].items():
                if stored.attrs.get("NGA", 1) != 1:  # values at Gauss points
                    continue
                values = flat_rows(read_dataset(stored["CO"]).reshape(int(field.attrs["NCO"]), -1).T)
                where = (
                    integers(read_dataset(file[f"PROFILS/{profile}/PFL"])) - 1 if f"PROFILS/{profile}" in file else None
                )
                if len(steps) > 1:
                    yield f"{name}[{number}] - {step.attrs.get('PDT', 0):g}", where, values
                if number == chosen:
                    yield name, where, values


def _spread(values: NDArray[Any], where: Longs | None, count: int) -> NDArray[Any]:
    """For each of `count` items, with NaN for those that are left out."""
    if len(values) != (count if where is None else len(where)):
        raise truncated("a field does not have one value for each of its nodes or cells")
    if where is None:
        return values
    if not 0 <= where.min(initial=0) <= where.max(initial=0) < count:
        raise truncated("a field's profile refers to a node or cell that does not exist")
    spread = np.full((count, *values.shape[1:]), np.nan)
    spread[where] = values
    return spread
