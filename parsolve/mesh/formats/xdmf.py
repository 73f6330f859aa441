"""XDMF with its data in the text, in HDF5 or in binary files. Several grids may share one set of points, as the cells,
the tagged facets and the functions that DOLFINx writes do. Of a series in time, one step is read."""

import re
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element

import numpy as np
from numpy.typing import NDArray

from parsolve.core.arrays import Longs
from parsolve.core.errors import InputError
from parsolve.core.files import locate, read_bytes
from parsolve.mesh.cells import KINDS, CellKind
from parsolve.mesh.formats import _scan
from parsolve.mesh.formats.hdf import read_dataset
from parsolve.mesh.formats.moment import Moment
from parsolve.mesh.formats.tags import add_tag_groups
from parsolve.mesh.formats.text import gather, integers, parse_xml, text_array, truncated
from parsolve.mesh.matching import Matcher, padded
from parsolve.mesh.raw import RawMesh

# By the first three letters of a topology's type.
_KINDS = {"edg": "line", "tri": "triangle", "qua": "quad", "tet": "tetra", "hex": "hexahedron", "wed": "wedge"}
_KINDS |= {"pyr": "pyramid"}
# In a mixed topology: each code's kind and number of nodes. The codes 1 to 3 are followed by that number.
_MIXED = {4: ("triangle", 3), 5: ("quad", 4), 6: ("tetra", 4), 7: ("pyramid", 5), 8: ("wedge", 6), 9: ("hexahedron", 8)}
_MIXED |= {34: ("line", 3), 35: ("quad", 9), 36: ("triangle", 6), 37: ("quad", 8), 38: ("tetra", 10)}
_MIXED |= {39: ("pyramid", 13), 40: ("wedge", 15), 41: ("wedge", 18), 48: ("hexahedron", 20), 49: ("hexahedron", 24)}
_MIXED |= {50: ("hexahedron", 27)}
_POLY = {(2, 2): "line", (3, 3): "triangle", (3, 4): "quad"}
_LARGEST_SIBLING = 1 << 28  # bytes of XML


class _File:
    def __init__(self, data: bytes, path: Path) -> None:
        self.path, self.root = path, parse_xml(data)
        if self.root.tag != "Xdmf":
            raise InputError("not an XDMF file: its outer element is not Xdmf")

    def part(self, grid: Element, tag: str) -> Element | None:
        """A grid's Topology or Geometry: its own, one that it points to, or else the file's first."""
        found = grid.find(tag)
        if found is not None and "Reference" not in found.attrib:
            return found
        if found is not None and (linked := self.referred(found)) is not None:
            return linked
        scopes = [*self._included(grid, tag), self.root]
        candidates = [item for scope in scopes for item in scope.iter(tag) if "Reference" not in item.attrib]
        if found is not None and len({_source(item) for item in candidates}) > 1:
            raise InputError(f"a Grid points to a {tag} in a way that is not supported; write it out in the Grid")
        return candidates[0] if candidates else None

    def _included(self, grid: Element, tag: str) -> Iterator[Element]:
        """The grids from which this one includes a part: by their path, and else by the last name in that."""
        for link in (child.get("xpointer", "") for child in grid if child.tag.endswith("include")):
            if tag in link:
                path = re.fullmatch(r"xpointer\((.*?)/(?:\*\[self.*|\w+(?:\[1\])?)\)", link)
                if path and (owner := self.find(path[1])) is not None:
                    yield owner
                named = re.findall(r"""@Name=["']([^"']*)""", link)
                yield from (scope for scope in self.root.iter("Grid") if scope.get("Name") in named[-1:])

    def find(self, path: str) -> Element | None:
        """By a simple XPath."""
        with suppress(SyntaxError):
            return self.root.find("." + path.strip().removeprefix("/Xdmf"))
        return None

    def referred(self, item: Element) -> Element | None:
        return self.find(item.text or "" if item.get("Reference") == "XML" else item.attrib["Reference"])

    def data_file(self, item: Element) -> Path:
        text = (item.text or "").strip()
        return locate(self.path.parent / (text.rpartition(":")[0] if _format(item) == "hdf" else text))

    def array(self, parent: Element, which: int = 0) -> NDArray[Any]:
        if len(items := parent.findall("DataItem")) <= which:
            raise truncated(f"a {parent.tag} has no DataItem")
        item = items[which]
        if "Reference" in item.attrib:
            if (linked := self.referred(item)) is None:
                raise truncated(f"a {parent.tag} refers to a DataItem that is not there")
            item = linked
        for key, plain in (("Compression", "raw"), ("Major", "row")):
            if item.get(key, plain).lower() != plain:
                raise InputError(f"XDMF data with {key}={item.get(key)} is not supported; write plain arrays")
        if item.get("ItemType", "Uniform").lower() != "uniform":
            raise InputError(f"XDMF data of the type {item.get('ItemType')} is not supported; write plain arrays")
        number = item.get("NumberType", item.get("DataType", "Float")).lower()
        letter = "f" if number == "float" else "u" if number.startswith("u") else "i"
        size = "1" if "char" in number else item.get("Precision", "4" if _format(item) == "binary" else "8")
        shape, dtype = [int(word) for word in item.get("Dimensions", "-1").split()], np.dtype(letter + size)
        if _format(item) == "xml":
            values = text_array(item.text or "", dtype)
        elif _format(item) == "binary":
            order: Any = ">" if item.get("Endian") == "Big" else "<"
            content = memoryview(self.data_file(item).read_bytes() if self.data_file(item).is_file() else b"")
            values = np.frombuffer(content[int(item.get("Seek", 0)) :], dtype.newbyteorder(order))[: np.prod(shape)]
        else:
            values = self._hdf(item)
        if shape != [-1] and values.size != np.prod(shape, dtype=object):
            raise truncated(f"a {parent.tag} announces the shape {shape}, and has {values.size} values")
        return values.reshape(shape)

    def _hdf(self, item: Element) -> NDArray[Any]:
        import h5py

        path, name = self.data_file(item), (item.text or "").strip().rpartition(":")[2]
        if not path.is_file():
            raise InputError(f"its data file {path} is missing; keep the two together")
        try:
            with h5py.File(path, "r") as file:
                return read_dataset(file[name])
        except (OSError, KeyError) as error:
            raise truncated(f"cannot read {name} in {path}: {error}") from None

    def points(self, geometry: Element) -> NDArray[Any]:
        layout = geometry.get("GeometryType", geometry.get("Type", "XYZ")).upper()
        if layout in ("X_Y", "X_Y_Z"):
            return np.column_stack([self.array(geometry, axis).ravel() for axis in range(len(layout.split("_")))])
        if layout not in ("XY", "XYZ"):
            raise InputError(f"the XDMF geometry {layout} is not supported; save it as an unstructured grid")
        if any(map(float, geometry.get("Origin", "").split())):
            raise InputError("an XDMF geometry with an Origin is not supported; add it to the points")
        points = self.array(geometry)
        return points if points.ndim == 2 else points.reshape(-1, len(layout))


def read_xdmf(data: bytes, path: Path, moment: Moment) -> RawMesh:
    file, mesh = _File(data, path), RawMesh(np.empty((0, 3)))
    places: dict[str, Longs] = {}  # of each geometry's points in the mesh
    added: dict[tuple[str, str], list[tuple[Longs, Longs]]] = {}  # each topology's rows, and their elements
    for grid in _grids(file, file.root, moment):
        topology, geometry = file.part(grid, "Topology"), file.part(grid, "Geometry")
        if topology is None:
            raise truncated("a Grid has no Topology")
        if geometry is None:  # tags alone, which number the points as their mesh's file does
            cells = [(rows, mesh.add(kind, nodes)) for kind, rows, nodes in _cells(file, topology)]
            for attribute in grid.iterfind("Attribute[@Center='Cell']"):
                _add_attribute(file, mesh, attribute, np.empty(0, np.int64), cells)
            continue
        if (where := _source(geometry)) not in places:
            points = file.points(geometry)
            if not places:
                mesh.points, found = points, np.arange(len(points))
            else:
                found = Matcher(padded(mesh.points))(padded(points))
                if (new := found < 0).any():
                    found[new] = len(mesh.points) + np.arange(new.sum())
                    mesh.points = np.concatenate([padded(mesh.points), padded(points[new])])
            places[where] = found
        if (key := (where, _source(topology))) not in added:
            lookup = np.append(places[where], -1)
            added[key] = [
                (rows, mesh.add(kind, lookup[nodes[:, : kind.size].clip(-1, len(lookup) - 1)]))
                for kind, rows, nodes in _cells(file, topology)
            ]
        for attribute in grid.iterfind("Attribute"):
            _add_attribute(file, mesh, attribute, places[where], added[key])
    for name, values in mesh.fields.items():
        if len(values) < len(mesh.points):
            mesh.fields[name] = _extended(values, len(mesh.points))
    if any(values.any() for _, values in mesh.element_fields.get("vtkGhostType", ())):
        raise InputError("it has ghost or blanked cells, in the array vtkGhostType; remove them, or save it as .vtu")
    for grid in file.root.iter("Grid"):
        if _is_series(grid):
            names = Counter(name for step in grid for name in {item.get("Name", "") for item in step.iter("Attribute")})
            mesh.series |= {name for name, count in names.items() if count > 1}
    add_tag_groups(mesh, _tag_names(file))
    return mesh


def data_files(path: Path) -> list[Path]:
    """The files that hold an XDMF file's arrays."""
    file = _File(read_bytes(path), path)
    return list(dict.fromkeys(file.data_file(item) for item in file.root.iter("DataItem") if _format(item) != "xml"))


def facet_files(path: Path) -> list[Path]:
    """The XDMF files beside this one that may hold values on elements one dimension below its cells."""

    def dimensions(file: _File) -> set[int]:
        """0 stands for a mixed topology."""
        return {kind.dimension if (kind := _kind(topology)) else 0 for topology in file.root.iter("Topology")}

    own, found = dimensions(_File(read_bytes(path), path)), []
    wanted = {0, 1, 2} if 0 in own else {0, 2} if 3 in own else {0, 1}
    for other in sorted(path.parent.iterdir()):
        if other.suffix.lower() in (".xdmf", ".xmf") and other.name != path.name and other.is_file():
            with suppress(InputError):
                file = _File(read_bytes(other, _LARGEST_SIBLING), other)
                if dimensions(file) & wanted and file.root.find(".//Attribute[@Center='Cell']") is not None:
                    found.append(other)
    return found


def _grids(file: _File, parent: Element, moment: Moment) -> Iterator[Element]:
    """The grids that hold data. Each step of a series may repeat the mesh, so only one is taken."""
    children = [child for child in parent if child.tag in ("Domain", "Grid")]
    if any(child.tag.endswith("include") and child.get("href") for child in parent):
        raise InputError("it includes other XML files, which is not supported; name the file that holds the grid")
    if parent.get("GridType", "").lower() == "subset":
        raise InputError("XDMF's subset grids are not supported; write each grid with its own cells")
    for child in [_step(file, parent, children, moment)] if children and _is_series(parent) else children:
        yield from _grids(file, child, moment)
    if parent.tag == "Grid" and not children:
        yield parent


def _step(file: _File, series: Element, steps: list[Element], moment: Moment) -> Element:
    """The wanted step of a series, or the last if the steps have no times."""
    if len(times := _times(file, series, steps)) != len(steps):
        return steps[-1]
    for time, step in zip(times, steps, strict=True):
        for attribute in step.iter("Attribute"):
            moment.note([time], attribute.get("Name", ""))
    return steps[moment.choose(times)]


def _times(file: _File, series: Element, steps: list[Element]) -> list[float]:
    """Each step has its own, or else the series has a list or a range of them."""
    if (listed := series.find("Time[DataItem]")) is not None:
        numbers = file.array(listed).ravel()
        is_range = listed.get("TimeType", listed.get("Type", "")).lower() == "hyperslab"
        return (numbers[0] + numbers[1] * np.arange(len(steps)) if is_range else numbers).tolist()
    stamps = (step.find(".//Time[@Value]") for step in steps)
    return [float(stamp.attrib["Value"]) for stamp in stamps if stamp is not None]


def _is_series(grid: Element) -> bool:
    return grid.get("CollectionType", "").lower() == "temporal"


def _format(item: Element) -> str:
    return item.get("Format", "XML").lower()


def _source(part: Element) -> str:
    """The same for two topologies or geometries that hold the same data."""
    return "".join(part.itertext()).strip() + str([item.get("Seek") for item in part])


def _type(topology: Element) -> str:
    return topology.get("TopologyType", topology.get("Type", "")).lower()


def _kind(topology: Element) -> CellKind | None:
    return KINDS.get("line" if _type(topology) == "polyline" else _KINDS.get(_type(topology)[:3], ""))


def _cells(file: _File, topology: Element) -> list[tuple[CellKind, Longs, Longs]]:
    """Each kind, its places among the topology's cells, and its rows of nodes."""
    if _type(topology) == "polyvertex":
        return []
    if (order := topology.get("Order", "").split()) != sorted(order, key=int):
        raise InputError("an XDMF topology with an Order of its own is not supported; list the nodes in the usual one")
    base = int(topology.get("BaseOffset", 0))
    if _type(topology) != "mixed":
        if (kind := _kind(topology)) is None:
            raise InputError(f"the XDMF topology '{_type(topology)}' is not supported; valid: {', '.join(KINDS)}")
        nodes = integers(file.array(topology)) - base
        if nodes.ndim != 2:
            size = re.search(r"\d+$", _type(topology))
            nodes = nodes.reshape(-1, int(topology.get("NodesPerElement") or (size[0] if size else kind.size)))
        return [(kind, np.arange(len(nodes)), nodes)]
    words = integers(file.array(topology)).ravel()
    sizes = np.array([_MIXED.get(code, ("", 0))[1] for code in range(max(_MIXED) + 1)], np.int32)
    codes, counts, starts = _scan.xdmf_records(words, sizes).T
    if len(codes) and counts[-1] < 0:
        raise truncated(f"a mixed topology stops at a cell of type {codes[-1]}")
    cells = []
    for pair in np.unique(counts * 64 + codes).tolist():
        count, code = divmod(pair, 64)
        if code != 1:
            if not (name := _MIXED[code][0] if code in _MIXED else _POLY.get((code, count))):
                raise InputError("it has polygons or polylines; split them into simple cells")
            rows = np.flatnonzero((codes == code) & (counts == count))
            cells.append((KINDS[name], rows, gather(words, starts[rows], KINDS[name].size) - base))
    return cells


def _add_attribute(
    file: _File, mesh: RawMesh, attribute: Element, places: Longs, cells: list[tuple[Longs, Longs]]
) -> None:
    name, centre = attribute.get("Name", ""), attribute.get("Center", "Node").lower()
    plain = all(item.get("ItemType", "Uniform").lower() == "uniform" for item in attribute)
    if centre not in ("node", "cell") or not plain or "ItemType" in attribute.attrib:
        return
    values = file.array(attribute)
    count = len(places) if centre == "node" else max((rows[-1] + 1 for rows, _ in cells if len(rows)), default=0)
    if values.ndim == 1 and count and attribute.get("AttributeType") == "Vector":
        values = values.reshape(count, -1)
    if len(values) < count or (centre == "node" and len(values) > count):
        raise truncated(f"the field '{name}' has {len(values)} values for {count} {centre}s")
    if centre == "cell":
        for rows, elements in cells:
            mesh.add_values(name, elements, values[rows])
    else:
        earlier = mesh.fields.get(name, values[:0])
        same = earlier if earlier.shape[1:] == values.shape[1:] else values[:0]
        mesh.fields[name] = _extended(same, len(mesh.points))
        mesh.fields[name][places] = values


def _extended(values: NDArray[Any], size: int) -> NDArray[Any]:
    return np.concatenate([values, np.full((size - len(values), *values.shape[1:]), np.nan)])


def _tag_names(file: _File) -> dict[str, list[int]]:
    """Gmsh's physical names, as meshio keeps them."""
    pattern = r'<map key="([^"]*)" dim="(\d)">(\d{1,9})</map>'
    found = (entry for note in file.root.iter("Information") for entry in re.findall(pattern, note.text or ""))
    return {name: [int(tag), int(dimension)] for name, dimension, tag in found}
