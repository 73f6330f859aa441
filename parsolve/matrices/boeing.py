"""Harwell-Boeing and Rutherford-Boeing files. SciPy reads only real unsymmetric ones with no right-hand side."""

import re
from typing import Any, NamedTuple

import numpy as np

from parsolve.core.arrays import Floats, Longs, ranges
from parsolve.core.errors import InputError
from parsolve.core.files import decode, plain_lines
from parsolve.matrices.entries import NO_VALUES, check_shape, complex_entries, listed_matrix
from parsolve.mesh.formats.text import integers, scan, truncated

START = re.compile(rb"(?i)[^\r\n]*(?:\r\n?|\n)(?: *\d+\b){4,5}[^\r\n]*[\r\n]+ *[rcpiq][suhzr][ae] +\d")
_SYMMETRIES = {"s": "symmetric", "h": "symmetric", "z": "skew-symmetric", "u": "general", "r": "general"}
_GROUP = re.compile(r"\((?:[^()]|\([^()]*\))*\)")
_FORMAT = re.compile(
    r"\((?:(-?\d+)P,?)?(\d*)\(?(?:(-?\d+)P,?)?(?:(\d+)X,)?(I|E[SN]?|[DFG])(\d+)(?:\.(\d+))?(?:E\d)?\)+"
)


class _Format(NamedTuple):
    """A Fortran format such as (1P,5E16.8)."""

    per_line: int
    width: int
    decimals: int  # of a number that is written without a point
    scale: int  # the power of ten that divides a number without an exponent


def read_boeing(data: bytes, notes: list[str]) -> dict[str, Any]:
    """The matrix as A, and the right-hand sides as the columns of b if there are any."""
    lines = plain_lines(data).splitlines()
    if len(lines) < 5:
        raise truncated("it ends within its header")
    kind, *words = decode(lines[2]).lower().split()
    sizes, counts = [int(word) for word in words[:4]], lines[1].split()
    has_loads = len(counts) > 4 and counts[4].isdigit() and int(counts[4]) > 0
    if kind[0] == "c":
        raise complex_entries()
    if kind[0] == "q" or kind[1:] == "re":
        what = "its values are in another file" if kind[0] == "q" else "its elements are rectangular"
        raise InputError(f"{what}, as its type {kind} says; save the assembled matrix with its values")
    formats = [_format(text) for text in _GROUP.findall(decode(lines[3]))]
    if len(sizes) < 3 or len(formats) < 2 + (kind[0] != "p") + has_loads:
        raise truncated("its header lacks a size or a format")
    rows, columns, count = sizes[:3]
    elemental, symmetry = kind[2] == "e", _SYMMETRIES[kind[1]]
    check_shape(shape := (rows, rows if elemental else columns), symmetry)

    cards = _Cards(lines, 4 + has_loads, data.endswith((b"\n", b"\r", b" ", b"\x1a")))
    starts, i = cards.pattern(columns, count, formats)
    i, j = _element_places(starts, i, symmetry) if elemental else (i, np.repeat(np.arange(columns), np.diff(starts)))
    if kind[0] == "p":
        notes.append(NO_VALUES)
    entries = np.ones(len(i)) if kind[0] == "p" else cards.take(len(i), formats[2])
    arrays = {"A": listed_matrix(i, j, entries, shape, symmetry)}
    if has_loads and not (elemental and lines[4].upper().startswith(b"M")):
        arrays["b"] = _loads(cards, lines[4], rows, formats)
    return arrays


def _format(text: str) -> _Format:
    match = _FORMAT.fullmatch(text.upper().replace(" ", ""))
    if not match or not int(match[6]) or not int(match[2] or 1):
        raise InputError(f"its Fortran format {text} is not supported; use one such as (10I8) or (4E20.12)")
    scale, per_line, inner_scale, gap, letter, width, decimals = match.groups(default="0")
    shifts = (0, 0) if letter == "I" else (int(decimals), int(scale) + int(inner_scale))
    return _Format(int(per_line or 1), int(gap) + int(width), *shifts)


class _Cards:
    """The lines after the header, which hold one array after another."""

    def __init__(self, lines: list[bytes], first: int, closed: bool) -> None:
        self.lines, self.at, self.closed = lines, first, closed

    def pattern(self, columns: int, count: int, formats: list[_Format]) -> tuple[Longs, Longs]:
        """Where each column starts, and the row of each entry."""
        starts = integers(self.take(columns + 1, formats[0])) - 1
        if starts[0] != 0 or starts[-1] != count or (np.diff(starts) < 0).any():
            raise truncated(f"its column pointers do not rise from 1 to {count + 1}")
        return starts, integers(self.take(count, formats[1])) - 1

    def take(self, count: int, form: _Format) -> Floats:
        first, self.at = self.at, self.at - (-count // form.per_line)
        if count < 0 or self.at > len(self.lines):
            raise truncated("it holds less than it announces")
        if not (lines := self.lines[first : self.at]):
            return np.empty(0)
        last = len(lines[-1])
        if self.at == len(self.lines) and not self.closed and last % form.width and last % max(form.width - 1, 1):
            raise truncated("it ends within a number")
        span = min(count, form.per_line) * form.width
        if len(lines[0].rstrip()) != span:  # some writers, SciPy among them, do not keep to their own format
            text = b"\n".join(lines)
            if len(text.split()) == count and not re.search(rb"[ED] ", text):
                return scan(text, 0, len(text), first_line=first + 1).values
        if span > 2 * max(map(len, lines)) + 80:
            raise truncated(f"line {first + 1} is too short for its format")
        return _fixed(lines, count, span, form, first + 1)


def _fixed(lines: list[bytes], count: int, span: int, form: _Format, first_line: int) -> Floats:
    """Numbers in fields of one width, by Fortran's rules: they may touch, and blanks do not count."""
    fields = np.array(lines, f"S{span}").view(np.uint8).reshape(-1, form.width)[:count]
    if not fields[:, 0].all():
        raise truncated(f"line {first_line + fields[:, 0].argmin() // form.per_line} has too few numbers")
    spaced = np.full((count, form.width + 1), ord(" "), np.uint8)
    spaced[:, :-1] = fields
    spaced[form.per_line - 1 :: form.per_line, -1] = ord("\n")
    spaced[(fields <= ord(" ")).all(axis=1), 0] = ord("0")
    kept = spaced > ord(" ")
    kept[:, -1] = True
    text = spaced[kept].tobytes()
    if form.decimals:
        text = re.sub(rb"([-+])(?<=[\d.][-+])", rb"E\1", text)  # an exponent needs no letter
    values = scan(text, 0, len(text), first_line=first_line).values
    if len(values) != count:
        raise truncated(f"the array from line {first_line} has {len(values)} numbers for {count}")
    if not (form.decimals or form.scale):
        return values
    powers = form.decimals * (fields != ord(".")).all(axis=1)
    if form.scale:
        after_digit = np.maximum.accumulate(fields >= ord("."), axis=1)
        exponent = after_digit & ((fields > ord("9")) | (fields == ord("+")) | (fields == ord("-")))
        powers += form.scale * ~exponent.any(axis=1)
    return values / 10.0**powers


def _element_places(starts: Longs, variables: Longs, symmetry: str) -> tuple[Longs, Longs]:
    """The row and column of each value of the element matrices, which are listed by columns."""
    ends = np.repeat(starts[1:], np.diff(starts))
    if symmetry == "general":
        firsts = np.repeat(starts[:-1], np.diff(starts))
    else:
        firsts = np.arange(len(variables)) + (symmetry == "skew-symmetric")
    i, j = variables[ranges(firsts, ends - firsts)], np.repeat(variables, ends - firsts)
    if symmetry == "skew-symmetric" and (i < j).any() and (i > j).any():
        raise InputError("its skew-symmetric elements list their variables in no order; save the assembled matrix")
    return (np.maximum(i, j), np.minimum(i, j)) if symmetry == "symmetric" else (i, j)


def _loads(cards: _Cards, header: bytes, rows: int, formats: list[_Format]) -> Any:
    """The right-hand sides, which are full or stored as the matrix is. Guesses and solutions may follow."""
    number, count = [*map(int, header[3:].split()[:2]), 0, 0][:2]
    if header.upper().startswith(b"F") and number > 0:
        return cards.take(rows * number, formats[-1]).reshape(number, rows).T
    if not header.upper().startswith(b"M") or number < 1:
        raise truncated("line 5 does not describe right-hand sides")
    starts, i = cards.pattern(number, count, formats)
    j = np.repeat(np.arange(number), np.diff(starts))
    return listed_matrix(i, j, cards.take(count, formats[-1]), (rows, number), "general")
