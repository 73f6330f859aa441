"""XDMF 3, with its data in an HDF5 file beside it.

Rank 0 lays the HDF5 file out, with a gap for each dataset, and all ranks fill the gaps. So h5py needs no MPI.
"""

import io
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple
from xml.etree import ElementTree

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from parsolve.core.files import writing_to
from parsolve.core.parallel import from_root
from parsolve.output.pieces import Pieces
from parsolve.output.together import SharedFile, writing_together

TYPES = {"triangle": 4, "quad": 5, "tetra": 6, "pyramid": 7, "wedge": 8, "hexahedron": 9}
NAMES = {"quad": "Quadrilateral", "tetra": "Tetrahedron"}


class _Sink(io.FileIO):
    """Keeps a write's error until it is closed, since HDF5 crashes on closing a file that it could not write."""

    failure: OSError | None = None

    def write(self, data: Any) -> int:
        left = whole = memoryview(data).cast("B")
        try:
            while left and not self.failure:
                left = left[super().write(left) :]
        except OSError as error:
            self.failure = error
        return len(whole)

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.failure = self.failure or error
            return size or 0

    def __exit__(self, *raised: Any) -> None:
        self.close()
        if self.failure:
            raise OSError(*self.failure.args)


class Dataset(NamedTuple):
    """An array of the HDF5 file: the first part of every rank, then the second, and so on."""

    name: str
    shape: tuple[int, ...]
    parts: list[NDArray[Any]]
    tag: str
    labels: dict[str, str]

    def element(self, link: str) -> ElementTree.Element:
        """Its entry in an index that knows the HDF5 file as `link`."""
        element, dtype = ElementTree.Element(self.tag, self.labels), self.parts[0].dtype
        item = ElementTree.SubElement(element, "DataItem", Format="HDF")
        item.set("DataType", "Float" if dtype.kind == "f" else "Int")
        item.set("Precision", str(dtype.itemsize))
        item.set("Dimensions", " ".join(map(str, self.shape)))
        item.text = f"{link}:/{self.name}"
        return element


def data_path(path: Path) -> Path:
    return path.with_suffix(".h5")


def write_xdmf(path: Path, pieces: Pieces) -> None:
    """Collective."""
    datasets = datasets_of(pieces)
    root = ElementTree.Element("Xdmf", Version="3.0")
    grid = ElementTree.SubElement(ElementTree.SubElement(root, "Domain"), "Grid", Name="mesh")
    grid.extend([dataset.element(data_path(path).name) for dataset in datasets])
    ElementTree.indent(root)
    text = f'<?xml version="1.0" encoding="utf-8"?>\n{ElementTree.tostring(root, encoding="unicode")}'
    with writing_together(pieces.comm, path) as index:
        index.write_once(text.encode(errors="surrogateescape"))  # a name that the locale could not decode
        index.flush()  # so that the data are not replaced under an index that cannot be
        write_data(pieces.comm, data_path(path), datasets)


def datasets_of(pieces: Pieces, *, with_mesh: bool = True) -> list[Dataset]:
    """The geometry, the topology and the fields."""
    count, datasets = pieces.point_count, []
    if with_mesh:
        datasets.append(Dataset("points", (count, 3), [pieces.points], "Geometry", {"GeometryType": "XYZ"}))
        datasets.append(_topology(pieces))
    for name, values in pieces.fields.items():
        labels = {"Name": name, "AttributeType": "Scalar" if values.ndim == 1 else "Vector", "Center": "Node"}
        datasets.append(Dataset(name, (count, *values.shape[1:]), [values], "Attribute", labels))
    return datasets


def _topology(pieces: Pieces) -> Dataset:
    counts = pieces.cell_counts
    shape: tuple[int, ...]
    if len(counts) == 1:
        (kind,) = counts
        form = NAMES.get(kind.name, kind.name.title())
        shape = counts[kind], kind.size
        parts = [pieces.cells[kind]]
    else:
        form = "Mixed"
        shape = (sum((1 + kind.size) * count for kind, count in counts.items()),)
        parts = [np.insert(cells, 0, TYPES[kind.name], axis=1) for kind, cells in pieces.cells.items()]
    labels = {"TopologyType": form, "NumberOfElements": str(sum(counts.values()))}
    return Dataset("cells", shape, parts, "Topology", labels)


def write_data(comm: MPI.Comm, path: Path, datasets: Sequence[Dataset]) -> None:
    """Write the HDF5 file. Collective."""
    with writing_together(comm, path) as file:
        starts = from_root(comm, lambda: _lay_out(file, datasets))
        for dataset, start in zip(datasets, starts, strict=True):
            file.position = start
            for part in dataset.parts:
                file.write(part)


def _lay_out(file: SharedFile, datasets: Sequence[Dataset]) -> list[int]:
    """Write all but the datasets' values, and return where those belong."""
    import h5py

    gap = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
    gap.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
    gap.set_fill_time(h5py.h5d.FILL_TIME_NEVER)
    gap.set_obj_track_times(False)
    starts = []
    with writing_to(file.path), _Sink(file.scratch, "r+") as sink, h5py.File(sink, "w") as content:
        for dataset in datasets:
            kind = h5py.h5t.py_create(dataset.parts[0].dtype)
            space = h5py.h5s.create_simple(dataset.shape)
            starts.append(h5py.h5d.create(content.id, dataset.name.encode(), kind, space, gap).get_offset())
    return starts
