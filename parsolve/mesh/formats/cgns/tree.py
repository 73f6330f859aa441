"""Opening a CGNS file of either kind, and the files that it links to."""

import io
import re
from collections.abc import Iterator
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from parsolve.core.errors import InputError
from parsolve.core.files import locate, read_bytes
from parsolve.mesh.formats.cgns.adf import AdfFile
from parsolve.mesh.formats.cgns.node import Follow, Link, Node, plain
from parsolve.mesh.formats.hdf import read_dataset, text_attribute

MAX_LINKS = 20  # in a chain of links to links


class HdfNode(Node):
    """A group. The names of its own data sets start with a blank."""

    def __init__(self, group: Any, name: str, follow: Follow) -> None:
        self.group, self.name, self.follow = group, name, follow

    @cached_property
    def label(self) -> str:
        return text_attribute(self.group, "label").partition("\0")[0].strip()

    def array(self, name: str = " data") -> NDArray[Any]:
        return read_dataset(self.group[name]) if name in self.group else np.empty(0, np.uint8)

    def _members(self) -> Iterator[Node]:
        import h5py

        for name in self.group:
            if name.startswith(" ") or not isinstance(group := self.group[name], h5py.Group):
                continue
            child = HdfNode(group, name, self.follow)
            if " path" in group:
                other, path = (plain(child.array(key).tobytes()) for key in (" file", " path"))
                yield Link(name, partial(self.follow, other, path))
            else:
                yield child


class Files:
    """Each file is opened once, however many links name it."""

    def __init__(self) -> None:
        self.roots: dict[Path, Node] = {}
        self.depth = 0

    def open(self, data: bytes, path: Path) -> Node:
        """The root of the file that holds `data`."""
        follow = partial(self._follow, path)
        if re.match(rb"(?s).{4}ADF Database Version", data):
            root: Node = AdfFile(data, follow).root
        elif data.startswith(b"\x89HDF"):
            import h5py

            root = HdfNode(h5py.File(io.BytesIO(data)), "", follow)
        else:
            raise InputError("not a CGNS file: it is in neither HDF5 nor ADF")
        self.roots[path.resolve()] = root
        return root

    def _follow(self, origin: Path, file: str, path: str) -> Node:
        """A file that is not where the link says is sought beside the one that links to it."""
        places = [locate(origin.parent / name) for name in (file, re.split(r"[\\/]", file)[-1])] if file else [origin]
        if not (found := next((place for place in places if not file or place.is_file()), None)):
            raise InputError(f"it links to the file {file}, which is missing; put that beside it")
        self.depth += 1
        if self.depth > MAX_LINKS:
            raise InputError(f"its link to {path} leads in a circle")
        node = self.roots.get(found.resolve()) or self.open(read_bytes(found), found)
        for name in filter(None, path.split("/")):
            node = node.child(name)
        if not node.label:  # which follows a further link
            raise node.damaged("has no label")
        self.depth -= 1
        return node
