"""VTK's XML files: those that hold the pieces of a data set, and those that list other files."""

import math
import re
from collections import Counter
from collections.abc import Iterator
from typing import Any
from xml.etree.ElementTree import Element

import numpy as np
from numpy.typing import NDArray

from parsolve.mesh.formats.moment import Moment
from parsolve.mesh.formats.text import integers, text_array, truncated
from parsolve.mesh.formats.vtk.dataset import Arrays, DataSet, Member, Polyhedra, extent_shape, rings, unsupported
from parsolve.mesh.formats.vtk.xml_arrays import XmlFile, numeric_items
from parsolve.mesh.polygons import Rings

_STRUCTURED = ("ImageData", "RectilinearGrid", "StructuredGrid")
_SIMPLE = (*_STRUCTURED, "PolyData", "UnstructuredGrid")
_COMPOSITE = ("vtkMultiBlockDataSet", "vtkMultiPieceDataSet", "vtkPartitionedDataSet")
_INDEXES = (*_COMPOSITE, "vtkPartitionedDataSetCollection", "Collection", *(f"P{name}" for name in _SIMPLE))


def is_index(head: bytes) -> bool:
    """Whether a file that starts so lists other files."""
    found = re.search(rb"""<VTKFile[^>]*?\stype\s*=\s*["'](\w+)""", head)
    return bool(found and found[1].decode() in _INDEXES)


def members(file: XmlFile, moment: Moment | None) -> list[Member]:
    """The files that an index lists. Of a series, those of one time, or of all if no `moment` is given."""
    body = _body(file)
    if file.type != "Collection":
        return list(_members(body, ""))
    steps = [(float(item.get("timestep") or 0), item) for item in body.iter("DataSet")]
    times = sorted({time for time, _ in steps})
    wanted = {times[moment.pick(times)]} if moment and times else set(times)
    chosen = [item for time, item in steps if time in wanted]
    return [Member(item.attrib["file"], item.get("name", ""), len(times) > 1) for item in chosen]


def _members(parent: Element, name: str) -> Iterator[Member]:
    """A block with no name has that of the block around it, and so has a piece."""
    for item in parent:
        own = item.get("name") or name
        if source := item.get("Source") or item.get("file"):
            yield Member(source, own, False)
        yield from _members(item, own)


def read_pieces(file: XmlFile) -> Iterator[DataSet]:
    if file.type not in _SIMPLE:
        raise unsupported(file.type)
    body = _body(file)
    for piece in body.iterfind("Piece"):
        data_set = _structured(file, body, piece) if file.type in _STRUCTURED else _unstructured(file, piece)
        if data_set and len(data_set.types):
            data_set.point_data = file.arrays(piece.find("PointData"), len(data_set.points))
            data_set.cell_data = file.arrays(piece.find("CellData"), len(data_set.types))
            data_set.field_data = file.arrays(body.find("FieldData"))
            steps = Counter(item.get("Name", "") for item in piece.iterfind("*/DataArray[@TimeStep]"))
            data_set.series = {name for name, count in steps.items() if count > 1}
            yield data_set


def _body(file: XmlFile) -> Element:
    if (body := file.root.find(file.type)) is None:
        raise truncated(f"it has no element {file.type}")
    return body


def _points(file: XmlFile, piece: Element, count: int) -> NDArray[Any]:
    if not (items := numeric_items(piece.find("Points"))):
        raise truncated("a Piece has no Points")
    return file.array(items[-1] if "TimeStep" in items[0].attrib else items[0], count)


def _structured(file: XmlFile, body: Element, piece: Element) -> DataSet | None:
    extent = [int(word) for word in (piece.get("Extent") or body.attrib["WholeExtent"]).split()]
    if 0 in (shape := extent_shape(extent)):
        return None
    if file.type == "StructuredGrid":
        return DataSet.structured(shape, _points(file, piece, math.prod(shape)))
    if file.type == "RectilinearGrid":
        return DataSet.rectilinear(shape, [file.array(item) for item in numeric_items(piece.find("Coordinates"))])
    given = {"Origin", "Spacing", "Direction"} & set(body.attrib)
    return DataSet.image(extent, {key: text_array(body.attrib[key], np.dtype(float)) for key in given})


def _unstructured(file: XmlFile, piece: Element) -> DataSet | None:
    if not (point_count := int(piece.attrib["NumberOfPoints"])):
        return None
    if file.type == "PolyData":
        lists = [_cells(file, piece, name)[0] for name in ("Verts", "Lines", "Polys", "Strips")]
        return DataSet.poly(_points(file, piece, point_count), lists)
    cells, arrays = _cells(file, piece, "Cells")
    if not arrays:
        return None
    if "types" not in arrays:
        raise truncated("its Cells have no types")
    return DataSet(_points(file, piece, point_count), integers(arrays["types"].ravel()), cells, _polyhedra(arrays))


def _cells(file: XmlFile, piece: Element, name: str) -> tuple[Rings, Arrays]:
    """The nodes of the cells in the element `name`, and all its arrays."""
    if not (count := int(piece.get(f"NumberOf{name}", 0))):
        return rings(np.empty(0), np.empty(0)), {}
    arrays = file.arrays(piece.find(name))
    if "connectivity" not in arrays or "offsets" not in arrays:
        raise truncated(f"its {name} need connectivity and offsets")
    if arrays["offsets"].size != count:
        raise truncated(f"its offsets do not fit the {count} cells that it announces")
    return _ending_at(arrays["connectivity"], arrays["offsets"]), arrays


def _ending_at(items: NDArray[Any], ends: NDArray[Any]) -> Rings:
    return rings(items, np.append(0, integers(ends.ravel())))


def _polyhedra(arrays: Arrays) -> Polyhedra | None:
    if "polyhedron_offsets" in arrays:
        faces = _ending_at(arrays["face_connectivity"], arrays["face_offsets"])
        return Polyhedra(faces, _ending_at(arrays["polyhedron_to_faces"], arrays["polyhedron_offsets"]))
    if "faceoffsets" in arrays:  # before VTK 9.4; an offset is -1 for another type of cell
        ends = np.maximum.accumulate(integers(arrays["faceoffsets"].ravel()).clip(0))
        return Polyhedra.of_streams(_ending_at(arrays["faces"], ends))
    return None
