"""PETSc's binary files. They do not say how wide their numbers are, so that is found from where each object ends."""

from typing import Any, NamedTuple

import numpy as np
from petsc4py import PETSc
from scipy.sparse import csr_matrix

from parsolve.core.arrays import Floats, offsets
from parsolve.core.errors import InputError
from parsolve.matrices.entries import complex_entries
from parsolve.mesh.formats.text import truncated

MATRIX, VECTOR, INDEX_SET = 1211216, 1211214, 1211218
CLASSES = range(1211211, 1211230)  # every object starts with one of these numbers
DENSE = -1  # in place of a matrix's number of entries
SCALAR_BYTES = (8, 4, 16, 32)  # double, single, and the complex or quadruple kinds
TELLING = 10  # distinct numbers; the low half of a double passes for an imaginary part about one time in six


class _Object(NamedTuple):
    kind: int
    shape: tuple[int, ...]
    size: int  # of its list of values
    indices: int | None  # the offset of a sparse matrix's row lengths
    values: int  # their offset


def index_type(data: bytes) -> str | None:
    """The type of the file's integers, if it is one of PETSc's."""
    fitting = (index for index in (">i4", ">i8") if len(data) >= 8 and np.frombuffer(data, index, 1)[0] in CLASSES)
    return next(fitting, None)


def read_petsc(data: bytes, index: str) -> dict[str, Any]:
    """The first matrix as A, and the first vector as b."""
    layouts = {width: objects for width in SCALAR_BYTES if (objects := _walk(data, index, width)) is not None}
    if not layouts:
        raise truncated("it holds less or more than it announces, in any of PETSc's precisions")
    width, objects = max(layouts.items(), key=lambda layout: len(layout[1]))
    if width > 8:
        raise InputError(f"{complex_entries()}; or they are in quadruple precision, and must be saved in double")
    arrays: dict[str, Any] = {}
    for item in objects:
        if (name := {MATRIX: "A", VECTOR: "b"}.get(item.kind)) and name not in arrays:
            arrays[name] = _array(data, item, index, width)
    return arrays


def format_vector(values: Floats) -> bytes:
    """With the integers and scalars of the PETSc in use, which can then load it."""
    index, scalar = (np.dtype(kind).newbyteorder(">") for kind in (PETSc.IntType, PETSc.ScalarType))
    return np.array([VECTOR, len(values)], index).tobytes() + values.astype(scalar).tobytes()


def _walk(data: bytes, index: str, width: int) -> list[_Object] | None:
    """The objects, if with scalars of this width each ends where the next one starts or the file ends."""
    objects, at, step = list[_Object](), 0, np.dtype(index).itemsize
    while at < len(data):
        kind, *sizes = np.frombuffer(data, index, min(4, (len(data) - at) // step), at).tolist() or [0]
        if kind in (VECTOR, INDEX_SET) and sizes:
            item = _Object(kind, (sizes[0],), sizes[0], None, at + 2 * step)
        elif kind == MATRIX and len(sizes) == 3:
            rows, columns, count = sizes
            at += 4 * step
            if count == DENSE:
                item = _Object(kind, (rows, columns), rows * columns, None, at)
            else:
                item = _Object(kind, (rows, columns), count, at, at + (rows + count) * step)
        elif kind in CLASSES and kind not in (MATRIX, VECTOR, INDEX_SET):
            return objects  # the length of another kind of object is not known
        else:
            return None
        if min(item.size, *item.shape) < 0:
            return None
        objects.append(item)
        at = item.values + item.size * (step if kind == INDEX_SET else width)
    return objects if at == len(data) else None


def _array(data: bytes, item: _Object, index: str, width: int) -> Any:
    singles = np.frombuffer(data, ">f4", item.size * width // 4, item.values)
    with np.errstate(invalid="ignore"):
        if width == 8 and _are_complex(singles):
            raise complex_entries()
        if width == 4 and item.values + singles.nbytes == len(data) and _are_halves(singles, item.indices is not None):
            raise truncated("it holds half of the values that it announces")
        values = np.frombuffer(data, f">f{width}", item.size, item.values).astype(float)
    if item.indices is None:
        return values.reshape(item.shape)
    rows = item.shape[0]
    integers = np.frombuffer(data, index, rows + item.size, item.indices).astype(np.int64)
    if integers.min(initial=0) < 0 or integers[:rows].sum() != item.size:
        raise truncated("the lengths of its rows do not add up to its number of entries, or an index is negative")
    return csr_matrix((values, integers[rows:], offsets(integers[:rows], np.int64)), item.shape)


def _are_complex(singles: Floats) -> bool:
    """Whether these are pairs in single precision, and not doubles, whose low halves are zero or look random."""
    bits = singles[1::2].view(">u4")
    bits = bits[bits & 0x1FFFFFFF != 0]  # a double that was once a single keeps three bits there
    sizes, largest = abs(bits.view(">f4")).astype(float), float(abs(singles[::2]).max(initial=0))
    if not len(bits) or not ((sizes > 1e-10 * largest) & (sizes < 1e3 * largest)).all():
        return False
    short = (bits & 0xFFFF == 0).all() and sizes.min() > 1e-2 * largest  # such as 1 or 0.25
    return bool(short) or len(np.unique(sizes)) >= TELLING


def _are_halves(singles: Floats, sparse: bool) -> bool:
    """Whether these are doubles that were cut off halfway: read as a single, the high half of one is near 1."""
    high, low = abs(singles[::2]), abs(singles[1::2])
    wild = (low != 0) & ~((low > 1e-25) & (low < 1e12))
    unlikely = wild.mean() > 0.25 or (sparse and not low.any()) if len(low) > 1 else False
    return bool(unlikely and ((high == 0) | ((high > 2.0**-8) & (high < 2.0**8))).all())
