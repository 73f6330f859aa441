"""A time series: an index, .pvd or .xdmf, and a file for each frame in a folder beside it.

A frame is whole before the index names it, and the index is replaced whole, so the series is never left damaged.
"""

from collections.abc import Callable, Mapping
from dataclasses import replace
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

from parsolve.core.arrays import Floats, Longs
from parsolve.core.files import make_folder, replacing
from parsolve.core.parallel import from_root, on_root
from parsolve.mesh.labels import Labels
from parsolve.mesh.mesh import Mesh
from parsolve.output.pieces import Pieces, in_file_order
from parsolve.output.vtu import write_vtu
from parsolve.output.xdmf import datasets_of, write_data

# What comes before and after the frames in each kind of index.
INDEXES = {
    ".pvd": ('<VTKFile type="Collection" version="1.0">\n<Collection>', "</Collection>\n</VTKFile>"),
    ".xdmf": (
        '<Xdmf Version="3.0">\n<Domain>\n<Grid Name="series" GridType="Collection" CollectionType="Temporal">',
        "</Grid>\n</Domain>\n</Xdmf>",
    ),
}


def frames_folder(path: Path) -> Path:
    return path.with_name(f"{path.stem}_frames")


class Series:
    """Goes on from the frames up to the time `resumed`, if that is given. Everything is collective."""

    def __init__(self, path: Path, mesh: Mesh, labels: Callable[[], Labels], resumed: float | None) -> None:
        self.path, self.suffix, self.mesh, self.labels = path, path.suffix.lower(), mesh, labels
        self._entries: list[str] = []  # only rank 0 has those from before a restart
        self._grid: list[Element] = []  # XDMF's points and cells, which a run writes once
        self._numbers: Longs | None = None
        self.last = None if resumed is None else from_root(mesh.comm, lambda: self._resume(resumed))

    def _resume(self, time: float) -> float | None:
        """The last time kept. Frames after the checkpoint are about to be written again, so the index drops them."""
        try:
            root = ElementTree.parse(self.path).getroot()
            entries = root.findall("Collection/DataSet") + root.findall("Domain/Grid/Grid")
            times = [float(entry.get("timestep") or entry[0].attrib["Value"]) for entry in entries]
        except (OSError, ElementTree.ParseError, LookupError, ValueError):
            return None
        self._entries = [_text(entry) for entry, when in zip(entries, times, strict=True) if when <= time]
        if 0 < len(self._entries) < len(entries):
            self._write_index()
        return max((when for when in times if when <= time), default=None)

    def add(self, step: int, time: float, shown: Mesh, fields: Mapping[str, Floats]) -> None:
        # meshio takes the points of every frame from the first, which may have been written on other ranks.
        is_renumbered = self.suffix == ".xdmf" and (shown is not self.mesh or shown.lineage)
        shown, fields = shown.opened(fields)
        if is_renumbered:
            self._numbers = self.labels().numbers_in(shown) if self._numbers is None else self._numbers
            shown = replace(shown, origin=self._numbers)
        self._write(step, time, in_file_order(shown, fields))
        self.last = time

    def _write(self, step: int, time: float, pieces: Pieces) -> None:
        folder = frames_folder(self.path)
        on_root(pieces.comm, lambda: make_folder(folder))
        name = f"{folder.name}/{step:06d}.{'vtu' if self.suffix == '.pvd' else 'h5'}"
        if self.suffix == ".pvd":
            write_vtu(self.path.parent / name, pieces)
            entry = Element("DataSet", timestep=repr(time), file=name)
        else:
            datasets = datasets_of(pieces, with_mesh=not self._grid)
            write_data(pieces.comm, self.path.parent / name, datasets)
            items = [dataset.element(name) for dataset in datasets]
            self._grid = self._grid or items[:2]
            entry = Element("Grid", Name="mesh", GridType="Uniform")
            entry.extend([Element("Time", Value=repr(time)), *self._grid])
            entry.extend(item for item in items if item.tag == "Attribute")
        self._entries.append(_text(entry))
        on_root(pieces.comm, self._write_index)

    def _write_index(self) -> None:
        before, after = INDEXES[self.suffix]
        with replacing(self.path) as scratch:
            lines = ['<?xml version="1.0" encoding="utf-8"?>', before, *self._entries, after, ""]
            scratch.write_text("\n".join(lines), encoding="utf-8", errors="surrogateescape")


def _text(entry: Element) -> str:
    return ElementTree.tostring(entry, encoding="unicode").strip()
