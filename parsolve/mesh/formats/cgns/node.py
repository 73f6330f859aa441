"""A node of a CGNS file, which is a tree. Each has a name, a label that says what it is, and perhaps an array."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from functools import cached_property
from typing import Any

from numpy.typing import NDArray

from parsolve.core.arrays import Longs
from parsolve.core.errors import InputError
from parsolve.core.files import decode
from parsolve.mesh.formats.text import integers, truncated


class Node(ABC):
    """What the two kinds of file, HDF5 and ADF, have in common."""

    name: str

    @property
    @abstractmethod
    def label(self) -> str:
        """Such as Zone_t."""

    @abstractmethod
    def array(self) -> NDArray[Any]:
        """The node's data, with the axes in the opposite order to the standard's. It is empty if there are none."""

    @abstractmethod
    def _members(self) -> Iterable["Node"]:
        """The children, in the order of the file."""

    @cached_property
    def children(self) -> dict[str, "Node"]:
        return {child.name: child for child in self._members()}

    def all(self, label: str) -> list["Node"]:
        """The children with a label, which is given without its _t."""
        return [child for child in self.children.values() if child.label == f"{label}_t"]

    def below(self, *labels: str) -> list["Node"]:
        """The nodes at the end of each path with these labels."""
        nodes: list[Node] = [self]
        for label in labels:
            nodes = [child for node in nodes for child in node.all(label)]
        return nodes

    def child(self, name: str) -> "Node":
        if name not in self.children:
            raise self.damaged(f"has no {name}")
        return self.children[name]

    def words(self) -> list[str]:
        """The rows of a table of text."""
        letters = self.array()
        return (
            [plain(row.tobytes()) for row in letters.reshape(-1, letters.shape[-1])]
            if letters.size and letters.ndim
            else []
        )

    def setting(self, label: str, default: str = "") -> str:
        """The text of the child with that label."""
        return next((word for child in self.all(label) for word in child.words()), default)

    def integers(self, least: int = 0) -> Longs:
        """The data as a flat list of at least so many whole numbers."""
        if len(values := integers(self.array().ravel())) < least:
            raise self.damaged(f"has fewer than {least} numbers")
        return values

    def damaged(self, what: str) -> InputError:
        return truncated(f"its node '{self.name}' {what}")


Follow = Callable[[str, str], Node]  # from the file and the path that a link names, to the node there


class Link(Node):
    """Another node, perhaps of another file, under a name of its own."""

    def __init__(self, name: str, find: Callable[[], Node]) -> None:
        self.name, self._find = name, find

    @cached_property
    def _target(self) -> Node:
        return self._find()

    @property
    def label(self) -> str:
        return self._target.label

    def array(self) -> NDArray[Any]:
        return self._target.array()

    def _members(self) -> Iterable[Node]:
        return self._target.children.values()


def plain(text: bytes) -> str:
    """Without the blanks or zeros that pad it."""
    return decode(text.partition(b"\0")[0]).strip()
