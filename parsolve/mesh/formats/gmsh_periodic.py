"""The section of a Gmsh file that lists the nodes of periodic entities."""

import re
from collections.abc import Iterator

import numpy as np

from parsolve.core.arrays import Floats, Longs
from parsolve.core.errors import InputError
from parsolve.mesh.formats.gmsh_file import File
from parsolve.mesh.raw import Numbering


def periodic_copies(file: File, points: Floats, numbering: Numbering) -> list[tuple[Floats, Floats]]:
    """For each entity some points and their images. There are none if the section cannot be read."""
    try:
        places = [numbering(pairs) for pairs in (_pairs_4 if file.version == "4.1" else _pairs_2)(file)]
    except (InputError, ValueError, IndexError):
        return []
    known = [pairs[(pairs >= 0).all(axis=1)] for pairs in places]
    return [(points[pairs[:, 1]], points[pairs[:, 0]]) for pairs in known if len(pairs)]


def _pairs_4(file: File) -> Iterator[Longs]:
    for section in file.each("Periodic"):
        for _ in range(section.size()):
            section.ints(3)
            section.take(section.size(), "f8")
            yield section.sizes(2 * section.size()).reshape(-1, 2)


def _pairs_2(file: File) -> Iterator[Longs]:
    """Format 2 has this section as text even in a binary file, and format 4.0 has it much the same."""
    words = re.sub(rb"(?m)^\s*Affine.*", b"", file.text("Periodic")).split()
    at = 1
    for _ in range(int(words[0])):
        count, at = int(words[at + 3]), at + 4
        yield np.array(words[at : at + 2 * count], np.int64).reshape(count, 2)
        at += 2 * count
