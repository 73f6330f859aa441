"""Matrix Market files. SciPy's reader loops over the lines in Python before version 1.12."""

import re

import numpy as np
from scipy.sparse import coo_matrix

from parsolve.core.arrays import Floats, Longs
from parsolve.core.errors import InputError, unknown
from parsolve.core.files import decode, plain_lines
from parsolve.matrices.entries import NO_VALUES, check_shape, complex_entries, listed_matrix
from parsolve.mesh.formats.text import integers, scan, truncated

_BANNER = {
    "object": ("matrix", "vector"),
    "layout": ("coordinate", "array"),
    "field": ("real", "double", "float", "integer", "unsigned-integer", "pattern", "complex"),
    "symmetry": ("general", "symmetric", "skew-symmetric", "hermitian"),
}


def read_market(data: bytes, notes: list[str] | None = None) -> coo_matrix:
    """The matrix, or a vector as one column. `notes` gains what the user should know of how it was read."""
    data, notes = plain_lines(data), [] if notes is None else notes
    what, layout, field, symmetry = _banner(data)
    values, starts = scan(data, 0, len(data))
    axes, sparse = 2 if what == "matrix" else 1, layout == "coordinate"
    if len(starts) < 2 or starts[1] != axes + sparse:
        raise truncated("the line of sizes is missing, or does not fit the banner")
    sizes = integers(values[: starts[1]]).tolist()
    shape = sizes[0], sizes[1] if axes == 2 else 1
    check_shape(shape, symmetry)
    body, widths = values[starts[1] :], np.diff(starts[1:])
    if not sparse:
        return _array(body, widths, shape, symmetry)
    table = _table(body, widths, sizes[-1], axes + (field != "pattern"))
    i = integers(table[:, 0]) - 1
    j = integers(table[:, 1]) - 1 if axes == 2 else np.zeros_like(i)
    matrix = listed_matrix(i, j, np.ones(len(i)) if field == "pattern" else table[:, -1], shape, symmetry)
    if field == "pattern":
        notes.append(NO_VALUES)
    places = np.sort(i * shape[1] + j)
    if len(again := places[1:][places[1:] == places[:-1]]):
        row, column = divmod(int(again[0]), shape[1])
        notes.append(f"it lists some entries more than once, such as ({row + 1}, {column + 1}), and they are added up")
    return matrix


def format_vector(values: np.ndarray) -> bytes:
    lines = ["%%MatrixMarket matrix array real general", f"{len(values)} 1", *map(repr, values.tolist()), ""]
    return "\n".join(lines).encode()


def _banner(data: bytes) -> list[str]:
    """The four words that say what the file holds."""
    if not (line := re.match(r"%%matrixmarket\s([^%\r\n]*)", decode(data[:1024]).strip().lower())):
        raise InputError(
            "its first line is no Matrix Market banner, such as %%MatrixMarket matrix coordinate real general"
        )
    if len(words := line[1].split()) != len(_BANNER):
        raise InputError(f"its banner says '{' '.join(words)}', and needs four words: matrix coordinate real general")
    for word, (what, valid) in zip(words, _BANNER.items(), strict=True):
        if word not in valid:
            raise InputError(f"in its banner, {unknown(what, word, valid)}")
    if "complex" in words:
        raise complex_entries()
    if "pattern" in words and ("array" in words or "skew-symmetric" in words):
        raise InputError(f"its banner says '{' '.join(words)}', but such a matrix needs values, and a pattern has none")
    return words


def _table(body: Floats, widths: Longs, count: int, width: int) -> Floats:
    """A row for each entry. Lines may be joined, but none may hold a part of an entry."""
    if len(odd := np.flatnonzero(widths[:-1] % width)):
        raise InputError(
            f"its banner calls for {width} numbers in each entry, and entry {odd[0] + 1} has {widths[odd[0]]}; "
            "correct the banner, or export the file again"
        )
    if len(body) != count * width:
        raise truncated(f"it announces {count} entries, and {len(body) // width} follow")
    return body.reshape(count, width)


def _array(body: Floats, widths: Longs, shape: tuple[int, int], symmetry: str) -> coo_matrix:
    """A dense matrix, which is listed column by column."""
    (rows, columns), skew = shape, symmetry == "skew-symmetric"
    count = rows * columns if symmetry == "general" else rows * (rows + 1 - 2 * skew) // 2
    if len(body) != count:
        raise truncated(f"a {symmetry} array of {rows} by {columns} has {count} entries, and {len(body)} follow")
    if min(shape) > 1 and 1 < len(widths) == rows - skew and widths.max() > 1:
        raise InputError("its lines look like rows, but an array is listed by columns; write one number on each line")
    j, i = np.divmod(np.arange(count), rows) if symmetry == "general" else np.triu_indices(rows, skew)
    return listed_matrix(i, j, body, shape, symmetry)
