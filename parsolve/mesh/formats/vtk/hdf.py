"""VTKHDF: a data set in parts, perhaps at several times, or blocks of those."""

import io
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from numpy.typing import NDArray

from parsolve.core.errors import InputError
from parsolve.mesh.formats.hdf import read_dataset, source_files, text_attribute
from parsolve.mesh.formats.moment import Moment
from parsolve.mesh.formats.text import integers, truncated
from parsolve.mesh.formats.vtk.dataset import Arrays, DataSet, Polyhedra, rings, unsupported
from parsolve.mesh.polygons import Rings

_COMPOSITE = ("MultiBlockDataSet", "PartitionedDataSetCollection")
_POLY_LISTS = ("Vertices", "Lines", "Polygons", "Strips")


def read_hdf(data: bytes, path: Path, moment: Moment) -> list[DataSet]:
    """The file is opened by its name if it can be, since it may point to others beside it."""
    with h5py.File(path if h5py.is_hdf5(path) else io.BytesIO(data), "r") as file:
        if "VTKHDF" not in file:
            raise InputError("not a VTKHDF file: it has no group VTKHDF")
        root = file["VTKHDF"]
        if text_attribute(root, "Type") not in _COMPOSITE:
            return _data_sets(root, moment)
        names = dict(_block_names(root["Assembly"])) if "Assembly" in root else {}
        found = []
        for key in root:
            if key != "Assembly" and len(root[key]):
                for data_set in _data_sets(root[key], moment):
                    data_set.name = names.get(key, key)
                    found.append(data_set)
        return found


def linked_files(path: Path) -> list[Path]:
    """The other files that hold its groups and arrays."""
    files: list[Path] = []

    def visit(_: str, item: Any) -> None:
        if isinstance(item, h5py.Dataset):
            files.extend(source_files(item))
        else:
            links = (item.get(key, getlink=True) for key in item)
            files.extend(path.parent / link.filename for link in links if isinstance(link, h5py.ExternalLink))

    with h5py.File(path, "r") as file:
        file.visititems(visit)
    return list(dict.fromkeys(files))


def _block_names(assembly: Any) -> Iterator[tuple[str, str]]:
    """Each block's group, and the name of the link that points to it."""
    for name in assembly:
        link = assembly.get(name, getlink=True)
        if isinstance(link, h5py.SoftLink):
            yield link.path.rpartition("/")[2], name
        elif isinstance(assembly[name], h5py.Group):
            yield from _block_names(assembly[name])


class _Step:
    """One time of a data set. Each array holds the parts of all times in a row, and is read in turn."""

    def __init__(self, group: Any, moment: Moment) -> None:
        self.group = group
        self.steps = group.get("Steps", {})
        self.count = int(np.ravel(self.steps.attrs.get("NSteps", 1))[0]) if self.steps else 1
        times = read_dataset(self.steps["Values"]).ravel() if "Values" in self.steps else ()
        self.index = moment.pick(times) if len(times) == self.count else self.count - 1
        self.at: dict[str, int] = {}

    def first(self, name: str, column: int = 0, default: int = 0) -> int:
        """This time's entry in a table of Steps."""
        if not self.steps or name not in self.steps:
            return default
        return int(np.ravel(read_dataset(self.steps[name])[self.index])[column])

    def take(self, name: str, count: int, first: int) -> NDArray[Any]:
        """The next `count` rows of an array whose rows for this time start at `first`."""
        start = self.at.get(name, first)
        self.at[name] = start + count
        if name not in self.group or not 0 <= start <= start + count <= len(self.group[name]):
            raise truncated(f"the array {name} holds less than the file announces")
        return read_dataset(self.group[name], slice(start, start + count))

    def size(self, name: str) -> int:
        """The next part's entry in a table such as NumberOfCells."""
        return int(self.take(name, 1, self.first("PartOffsets"))[0])

    def lists(self, names: tuple[str, str], count: int, firsts: tuple[int, int]) -> Rings:
        """From an array of offsets and one of items. Each part has one offset more than it has lists."""
        starts = self.take(names[0], count + 1, firsts[0] + self.first("PartOffsets"))
        return rings(self.take(names[1], int(starts[-1]), firsts[1]), starts)

    def cells(self, prefix: str = "", column: int = 0) -> Rings:
        firsts = self.first("CellOffsets", column), self.first("ConnectivityIdOffsets", column)
        return self.lists((f"{prefix}Offsets", f"{prefix}Connectivity"), self.size(f"{prefix}NumberOfCells"), firsts)

    def polyhedra(self, count: int) -> Polyhedra | None:
        if "PolyhedronToFaces" not in self.group or not self.group["PolyhedronToFaces"].size:
            return None
        firsts = self.first("FaceOffsetsOffsets"), self.first("FaceConnectivityOffsets")
        faces = self.lists(("FaceOffsets", "FaceConnectivity"), self.size("NumberOfFaces"), firsts)
        firsts = self.first("CellOffsets"), self.first("PolyhedronToFaceIdOffsets")
        return Polyhedra(faces, self.lists(("PolyhedronOffsets", "PolyhedronToFaces"), count, firsts))

    def numeric(self, where: str) -> list[str]:
        return [name for name, array in self.group.get(where, {}).items() if array.dtype.kind in "iuf"]

    def fields(self, where: str, count: int, default: int) -> Arrays:
        """The next part's. An array with no offsets of its own starts at `default`."""
        firsts = {name: self.first(f"{where}Offsets/{name}", default=default) for name in self.numeric(where)}
        return {name: self.take(f"{where}/{name}", count, first) for name, first in firsts.items()}

    def grid_array(self, name: str, count: int) -> NDArray[Any]:
        """Of a structured grid, where an array has an axis for each of the grid's, and perhaps one for the time."""
        array = self.group[name]
        is_series = self.count > 1 and len(array) == self.count
        values = read_dataset(array, slice(self.index, self.index + 1) if is_series else None)
        if values.size % count or values.size // count not in (1, values.shape[-1]):
            raise truncated(f"the array {name} does not fit the grid")
        return values.reshape(count, -1) if values.size > count else values.ravel()


def _data_sets(group: Any, moment: Moment) -> list[DataSet]:
    step = _Step(group, moment)
    kind = text_attribute(group, "Type") or ("ImageData" if "WholeExtent" in group.attrs else "UnstructuredGrid")
    if kind in ("ImageData", "RectilinearGrid", "StructuredGrid"):
        found = [_structured(step, kind)]
    elif kind in ("UnstructuredGrid", "PolyData"):
        parts = step.first("NumberOfParts", default=len(group["NumberOfPoints"]))
        if step.count > 1 and "NumberOfParts" not in step.steps:
            parts //= len(np.unique(read_dataset(step.steps["PartOffsets"])))
        found = [_part(step, kind) for _ in range(parts)]
    else:
        raise unsupported(kind)
    for data_set in found if step.count > 1 else ():
        data_set.series = {*data_set.point_data, *data_set.cell_data}
    return found


def _structured(step: _Step, kind: str) -> DataSet:
    attributes = step.group.attrs
    if kind == "ImageData":
        found = DataSet.image(integers(attributes["WholeExtent"]).tolist(), attributes)
    elif kind == "RectilinearGrid":
        shape = integers(attributes["Dimensions"]).tolist()
        names = [f"{axis}Coordinates" for axis in "XYZ"]
        axes = [step.take(name, size, step.first(f"{name}Offsets")) for name, size in zip(names, shape, strict=True)]
        found = DataSet.rectilinear(shape, axes)
    else:
        shape = integers(attributes["Dimensions"]).tolist()
        points = read_dataset(step.group["Points"]).reshape(-1, 3)
        found = DataSet.structured(shape, points[-int(np.prod(shape)) :] if step.count > 1 else points)
    for where, arrays, items in (
        ("PointData", found.point_data, found.points),
        ("CellData", found.cell_data, found.types),
    ):
        arrays |= {name: step.grid_array(f"{where}/{name}", len(items)) for name in step.numeric(where) if len(items)}
    return found


def _part(step: _Step, kind: str) -> DataSet:
    points = step.take("Points", step.size("NumberOfPoints"), step.first("PointOffsets"))
    if kind == "PolyData":
        found = DataSet.poly(points, [step.cells(f"{name}/", column) for column, name in enumerate(_POLY_LISTS)])
        first_cell = sum(step.first("CellOffsets", column) for column in range(len(_POLY_LISTS)))
    else:
        cells, first_cell = step.cells(), step.first("CellOffsets")
        types = integers(step.take("Types", len(cells.sizes), first_cell))
        found = DataSet(points, types, cells, step.polyhedra(len(types)))
    found.point_data = step.fields("PointData", len(points), step.first("PointOffsets"))
    found.cell_data = step.fields("CellData", len(found.types), first_cell)
    return found
