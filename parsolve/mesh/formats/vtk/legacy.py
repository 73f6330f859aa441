"""VTK's legacy format, up to version 5.1, as text or binary."""

import re
from collections.abc import Iterator
from typing import Any
from urllib.parse import unquote

import numpy as np
from numpy.typing import NDArray

from parsolve.core.arrays import offsets
from parsolve.mesh.formats.text import counted_lists, integers, truncated
from parsolve.mesh.formats.vtk.assemble import HIDDEN_POINT
from parsolve.mesh.formats.vtk.dataset import POLYHEDRON, Arrays, DataSet, Polyhedra, extent_shape, rings, unsupported
from parsolve.mesh.formats.vtk.legacy_file import LegacyFile
from parsolve.mesh.polygons import Rings

_COMPOSITE = ("MULTIBLOCK", "MULTIPIECE", "PARTITIONED", "PARTITIONED_COLLECTION")
_SIMPLE = ("STRUCTURED_POINTS", "RECTILINEAR_GRID", "STRUCTURED_GRID", "POLYDATA", "UNSTRUCTURED_GRID")
_POLY_LISTS = ("VERTICES", "LINES", "POLYGONS", "TRIANGLE_STRIPS")
_AXES = ("X_COORDINATES", "Y_COORDINATES", "Z_COORDINATES")
# How many numbers follow a keyword, and how many components an attribute has.
_NUMBERS = {"DIMENSIONS": 3, "EXTENT": 6, "ORIGIN": 3, "SPACING": 3, "ASPECT_RATIO": 3, "DIRECTION": 9}
_WIDTHS = {"VECTORS": 3, "NORMALS": 3, "TENSORS": 9, "TENSORS6": 6, "GLOBAL_IDS": 1, "PEDIGREE_IDS": 1, "EDGE_FLAGS": 1}


def read_legacy(data: bytes) -> Iterator[DataSet]:
    return _data_sets(LegacyFile(data if b"\n" in data else data.replace(b"\r", b"\n")), "", end="")


def _data_sets(file: LegacyFile, name: str, *, end: str) -> Iterator[DataSet]:
    """From a header to the word `end`. Each block of a composite file has a header of its own."""
    file.word()
    file.line()  # the version
    file.line()  # the title
    if (form := file.word().upper()) not in ("ASCII", "BINARY") or not file.takes("DATASET"):
        raise truncated("after its title it needs the word ASCII or BINARY, and then DATASET")
    file.binary = form == "BINARY"
    if (kind := file.word().upper()) in _SIMPLE:
        data_set = _Sections(file, end).data_set(kind)
        data_set.name = name
        yield data_set
    elif kind in _COMPOSITE:
        yield from _children(file, name)
        if end:
            _Sections(file, end)
    else:
        raise unsupported(kind)


def _children(file: LegacyFile, name: str) -> Iterator[DataSet]:
    if not file.takes("CHILDREN"):
        raise file.error("expected CHILDREN")
    for _ in range(file.count()):
        if not file.takes("CHILD"):
            raise file.error("expected CHILD")
        own = re.search(r"\[(.*)\]", file.line())
        if not file.takes("ENDCHILD"):
            yield from _data_sets(file, own[1] if own else name, end="ENDCHILD")


class _Sections:
    """What the keywords of one data set give."""

    def __init__(self, file: LegacyFile, end: str) -> None:
        self.file = file
        self.shape: dict[str, Any] = {}  # by keyword
        self.arrays: dict[str, Arrays] = {"POINT_DATA": {}, "CELL_DATA": {}, "": {}}
        owner, count = "", 0
        while (keyword := file.word().upper()) != end:
            if keyword in ("POINT_DATA", "CELL_DATA"):
                owner, count = keyword, file.count()
            elif keyword == "FIELD":
                self._keep(owner, self._field())
            elif (found := self._geometry(keyword)) is not None:
                self.shape[keyword] = found
            else:
                self._keep(owner, self._attribute(keyword, count))

    def _keep(self, owner: str, arrays: Arrays) -> None:
        self.arrays[owner] |= {unquote(name): values for name, values in arrays.items() if len(values)}

    def _geometry(self, keyword: str) -> Any:
        file = self.file
        if keyword in _NUMBERS:
            return file.numbers(_NUMBERS[keyword])
        if keyword in ("POINTS", "BLANKING", *_AXES):
            count = file.count()
            return file.array(file.word(), count, 3 if keyword == "POINTS" else 1)
        if keyword == "CELL_TYPES":
            return integers(file.array("int", file.count()))
        if keyword not in ("CELLS", *_POLY_LISTS):
            return None
        count, size = file.count(), file.count()
        if file.takes("OFFSETS"):
            starts = file.array(file.word(), count)
            if not file.takes("CONNECTIVITY"):
                raise file.error("expected CONNECTIVITY")
            return rings(file.array(file.word(), size), starts)
        cells = Rings(*counted_lists(integers(file.array("int", size)), "its cells"))
        if size and len(cells.sizes) != count:
            raise truncated(f"{keyword} announces {count} cells, and {len(cells.sizes)} follow")
        return cells

    def _field(self) -> Arrays:
        file, arrays = self.file, {}
        file.word()
        for _ in range(file.count()):
            if (name := file.word()) != "NULL_ARRAY":
                width, rows = file.count(), file.count()
                arrays[name] = file.array(file.word(), rows, width)
        return arrays

    def _attribute(self, keyword: str, count: int) -> Arrays:
        file = self.file
        if keyword not in (*_WIDTHS, "SCALARS", "TEXTURE_COORDINATES", "COLOR_SCALARS", "LOOKUP_TABLE"):
            raise file.error(f"expected a keyword, found {keyword[:30]!r}" if keyword else "a block has no end")
        name, colour = file.word(), "unsigned_char" if file.binary else "float"
        if keyword in _WIDTHS:
            return {name: file.array(file.word(), count, _WIDTHS[keyword])}
        if keyword == "SCALARS":
            type_name, rest = file.word(), file.line().split()
            width = int(rest[0]) if rest and rest[0].isdecimal() else 1
            if len(rest) < 2 and file.takes("LOOKUP_TABLE"):
                file.line()
            return {name: file.array(type_name, count, width, line_ended=True)}
        size = file.count()
        if keyword == "TEXTURE_COORDINATES":
            return {name: file.array(file.word(), count, size)}
        if keyword == "COLOR_SCALARS":  # as VTK writes scalars of one byte: in text they are divided by 255
            values = file.array(colour, count, size)
            return {name: values if file.binary else np.rint(255 * values).astype(np.int64)}
        file.array(colour, size, 4)
        return {}

    def data_set(self, kind: str) -> DataSet:
        none = rings(np.empty(0), np.empty(0))
        points = self.shape.get("POINTS", np.empty((0, 3)))
        if kind == "POLYDATA":
            found = DataSet.poly(points, [self.shape.get(name, none) for name in _POLY_LISTS])
        elif kind == "UNSTRUCTURED_GRID":
            found = _unstructured(points, self.shape.get("CELL_TYPES", none.nodes), self.shape.get("CELLS", none))
        else:
            found = self._structured(kind, points)
        found.point_data, found.cell_data, found.field_data = self.arrays.values()
        if "BLANKING" in self.shape:
            found.point_data["vtkGhostType"] = HIDDEN_POINT * (self.shape["BLANKING"] == 0)
        return found

    def _structured(self, kind: str, points: NDArray[Any]) -> DataSet:
        given = self.shape
        if "EXTENT" in given:
            extent = integers(given["EXTENT"]).tolist()
        elif "DIMENSIONS" in given:
            extent = [index for size in integers(given["DIMENSIONS"]).tolist() for index in (0, size - 1)]
        else:
            raise truncated("it has no DIMENSIONS")
        if kind == "STRUCTURED_GRID":
            return DataSet.structured(extent_shape(extent), points)
        if kind == "RECTILINEAR_GRID":
            return DataSet.rectilinear(extent_shape(extent), [given[name] for name in _AXES if name in given])
        names = {"ORIGIN": "Origin", "SPACING": "Spacing", "ASPECT_RATIO": "Spacing", "DIRECTION": "Direction"}
        return DataSet.image(extent, {name: given[keyword] for keyword, name in names.items() if keyword in given})


def _unstructured(points: NDArray[Any], types: NDArray[Any], cells: Rings) -> DataSet:
    """A polyhedron has its faces where another cell has its nodes."""
    if len(types) != len(cells.sizes):
        raise truncated(f"it has {len(cells.sizes)} cells and {len(types)} CELL_TYPES")
    if not (is_polyhedron := types == POLYHEDRON).any():
        return DataSet(points, types, cells)
    in_stream = np.repeat(is_polyhedron, cells.sizes)
    streams = Rings(cells.nodes[in_stream], offsets(cells.sizes * is_polyhedron, np.int64))
    others = Rings(cells.nodes[~in_stream], offsets(cells.sizes * ~is_polyhedron, np.int64))
    return DataSet(points, types, others, Polyhedra.of_streams(streams))
