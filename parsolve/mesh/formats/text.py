"""Numbers and XML in a mesh file, and the refusals that its readers share."""

import re
from typing import Any, NamedTuple
from xml.etree import ElementTree

import numpy as np
from numpy.typing import NDArray

from parsolve.core.arrays import Floats, Longs
from parsolve.core.errors import InputError
from parsolve.core.files import decode
from parsolve.core.memory import machine_memory
from parsolve.mesh.formats import _scan

MAX_EXPANSION = 10_000  # of compressed data; deflate reaches about 1,000, and LZMA 7,000
SMALL = 1 << 24  # bytes that an array may always claim


class Lines(NamedTuple):
    """Line k is ``values[starts[k]:starts[k + 1]]``. Empty lines are left out."""

    values: Floats
    starts: Longs


def scan(data: bytes, start: int, end: int, *, first_line: int = 1) -> Lines:
    values, starts, bad = _scan.numbers(data, start, end, len(data) + 1)
    if bad < end:
        word = decode(data[bad : bad + 30].split()[0])
        advice = "; write decimals with a point" if re.fullmatch(r"[-+]?\d+,\d+(?:[eEdD][-+]?\d+)?", word) else ""
        raise InputError(f"line {line_number(data, bad) + first_line - 1}: expected a number, found {word!r}{advice}")
    return Lines(values, starts)


def leading_numbers(data: bytes, start: int, count: int) -> tuple[Floats, int]:
    """The next `count` numbers, or those before the next word if they are fewer, and the offset after them."""
    values, _, end = _scan.numbers(data, start, len(data), min(count, len(data)))
    return values, end


def record_starts(lengths: Longs, what: str) -> Longs:
    """Where the records of a list start, and where it ends. `lengths` says how long one at each place would be."""
    lengths = np.ascontiguousarray(lengths.clip(0, len(lengths) + 1), np.int64)
    starts = _scan.record_starts(lengths, np.arange(lengths.max(initial=0) + 1))
    if starts[-1] != len(lengths):
        raise truncated(f"the list of {what} breaks off after {len(starts) - 1:,} of them")
    return starts


def counted_lists(words: Longs, what: str) -> tuple[Longs, Longs]:
    """From lists that each start with their number of items: the items, and where each list starts among them."""
    starts = record_starts(words + 1, what)
    return np.delete(words, starts[:-1]), starts - np.arange(len(starts))


def text_array(text: str, dtype: np.dtype[Any]) -> NDArray[Any]:
    """The numbers in an XML element. Reals keep every digit that is written."""
    data = text.encode()
    try:
        values = scan(data, 0, len(data)).values
    except InputError as error:
        raise InputError(f"in an array, {error}") from None
    return values if dtype.kind == "f" else integers(values.clip(-(2.0**62), 2.0**62))


def parse_xml(data: bytes) -> ElementTree.Element:
    """Expat reads no external entities, and stops the inner ones from growing without bound."""
    try:
        return ElementTree.fromstring(decode(data).lstrip())
    except ElementTree.ParseError as error:
        raise truncated(f"it is not well-formed XML: {error}") from None


def check_claim(what: str, claimed: int, stored: int) -> None:
    """Refuse, before it is made, an array of `claimed` bytes that the file or the memory cannot hold."""
    if claimed > (limit := min(max(MAX_EXPANSION * stored, SMALL), machine_memory() // 2)):
        raise truncated(f"{what} claims {claimed:,} bytes in {stored:,}, above the limit of {limit:,}")


def one_piece(sign: str) -> InputError:
    return InputError(f"it is one piece of a mesh that was split into partitions: {sign}; save the whole as one file")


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
