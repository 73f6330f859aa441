"""Lines of numbers in a mesh file."""

from typing import NamedTuple

import numpy as np

from parsolve.core.arrays import Floats, Longs
from parsolve.core.errors import InputError
from parsolve.core.files import decode
from parsolve.mesh.formats import _scan


class Lines(NamedTuple):
    """Line k is ``values[starts[k]:starts[k + 1]]``. Empty lines are left out."""

    values: Floats
    starts: Longs


def scan(data: bytes, start: int, end: int) -> Lines:
    values, starts, bad = _scan.numbers(data, start, end)
    if bad >= 0:
        word = decode(data[bad : bad + 30].split()[0])
        raise InputError(f"line {line_number(data, bad)}: expected a number, found {word!r}")
    return Lines(values, starts)


def line_number(data: bytes, offset: int) -> int:
    return data.count(b"\n", 0, offset) + 1


def truncated(what: str) -> InputError:
    return InputError(f"the file is truncated or damaged: {what}; export it again")


def integers(values: Floats) -> Longs:
    with np.errstate(invalid="ignore"):
        result = values.astype(np.int64)
    if values.dtype.kind == "f" and (result != values).any():
        raise truncated(f"found {values[result != values].flat[0]} where a whole number belongs")
    return result


def gather(values: Floats, starts: Longs, width: int) -> Floats:
    """The `width` values from each start."""
    return values[starts[:, None] + np.arange(width)]
