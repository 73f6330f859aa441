"""The entries of Nastran's bulk data, in small, large or free fields."""

import re
from pathlib import Path

import numpy as np

from parsolve.core.arrays import Floats, Longs
from parsolve.core.errors import InputError
from parsolve.core.files import decode, locate, plain_lines, read_bytes
from parsolve.mesh.formats import _scan
from parsolve.mesh.formats.text import line_number, truncated

MAX_INCLUDES = 1000
_INCLUDE = re.compile(rb"""(?i)\n[ \t]*INCLUDE\b[ \t]*(?:'([^']*)'|"([^"]*)"|(\S+))[^\n]*""")
_BEGIN = re.compile(rb"(?i)\n[ \t]*BEGIN\b([^\n$]*)")
_END = re.compile(rb"(?i)\n[ \t]*ENDDATA")


def with_includes(data: bytes, path: Path, included: list[Path]) -> bytes:
    """The text, after a line end, with the included files written out. `included` collects their paths."""

    def expanded(text: bytes, folder: Path) -> bytes:
        return _INCLUDE.sub(lambda match: content(match, folder), b"\n" + plain_lines(text))

    def content(match: re.Match[bytes], folder: Path) -> bytes:
        name = re.sub(r"\s*\n\s*", "", decode(match[1] or match[2] or match[3] or b"")).strip()
        file = locate(folder / name)
        file = file if file.exists() else locate(path.parent / name)
        if len(included) >= MAX_INCLUDES or included.count(file) > 20:
            raise InputError(f"it includes over {MAX_INCLUDES} files, or {name} again and again")
        included.append(file)
        return expanded(read_bytes(file), file.parent)

    return expanded(data, path.parent)


class Entries:
    """An entry is known by its place. Its fields count from 0, after its name and without continuation marks."""

    def __init__(self, data: bytes, path: Path) -> None:
        text = with_includes(data, path, [])
        end = _END.search(text)
        begins = list(_BEGIN.finditer(text, 0, end.start() if end else len(text)))
        if other := [begin for begin in begins if begin[1].strip().upper() != b"BULK"]:
            raise InputError(
                f"'BEGIN {decode(other[0][1]).strip()[:40]}' is not supported; export the model as one part"
            )
        if not end and (begins or not text.endswith(b"\n")):
            raise truncated("it stops before ENDDATA")
        start = begins[0].end() if begins else 0
        self._first_line = line_number(text, start) - 1
        self._text = text[start : end.start() if end else len(text)].expandtabs(8)
        self._values, rows, stray = _scan.nastran_entries(self._text)
        if stray >= 0:
            raise self._error_at(stray, "it does not continue the line before it; put continuations in order")
        codes, self._offsets = rows[:, 0], rows[:, 2]
        self._starts = np.append(rows[:, 1], len(self._values))
        order = np.argsort(codes, kind="stable")
        runs = np.split(order, np.flatnonzero(np.diff(codes[order])) + 1) if len(order) else []
        self.named = {int(codes[run[0]]).to_bytes(8, "little").rstrip(b"\0").decode(): run for run in runs}

    def error(self, entry: int, what: str) -> InputError:
        return self._error_at(int(self._offsets[entry]), what)

    def _error_at(self, offset: int, what: str) -> InputError:
        return InputError(f"line {line_number(self._text, offset) + self._first_line - 1}: {what}")

    def reals(self, entries: Longs, fields: range | list[int], blank: float | None = None) -> Floats:
        """A row for each entry. A field that is blank has the value `blank`, or is refused without one."""
        places = self._starts[entries, None] + np.array(fields)
        given = places < self._starts[entries + 1, None]
        values = np.full(places.shape, np.nan)
        values[given] = self._values[places[given]]
        if blank is not None:
            values[np.isnan(values)] = blank
        self._refuse(entries, fields, ~np.isfinite(values), "a number")
        return values

    def integers(self, entries: Longs, fields: range | list[int], blank: int | None = None) -> Longs:
        values = self.reals(entries, fields, blank)
        self._refuse(entries, fields, (values != np.rint(values)) | (abs(values) > 2**53), "a whole number")
        return values.astype(np.int64)

    def _refuse(self, entries: Longs, fields: range | list[int], wrong: Longs, wanted: str) -> None:
        if wrong.any():
            row, column = np.argwhere(wrong)[0]
            line, field = divmod(fields[column], 8)
            where = f"field {field + 2}{' of its continuation' * (line > 0)}"
            raise self.error(entries[row], f"the entry needs {wanted} in {where}")
