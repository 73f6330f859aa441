"""The words and arrays of a legacy VTK file, as text or binary, taken in turn."""

import re
from typing import Any

import numpy as np
from numpy.typing import NDArray

from parsolve.core.errors import InputError
from parsolve.core.files import decode
from parsolve.mesh.formats.text import integers, leading_numbers, line_number, truncated

_TYPES = {"char": "i1", "signed_char": "i1", "short": "i2", "int": "i4", "long": "i8", "long_long": "i8"}
_TYPES |= {f"unsigned_{name}": code.replace("i", "u") for name, code in _TYPES.items()}
_TYPES |= {f"vtktype{sign}int{8 * size}": f"{sign or 'i'}{size}" for sign in ("", "u") for size in (1, 2, 4, 8)}
_TYPES |= {"float": "f4", "double": "f8", "vtktypefloat32": "f4", "vtktypefloat64": "f8", "vtkidtype": "i4"}
_WORD = re.compile(rb"\s*(\S{0,256})")


class LegacyFile:
    def __init__(self, data: bytes) -> None:
        self.data, self.at, self.binary = data, 0, False

    def error(self, what: str) -> InputError:
        return truncated(what if self.binary else f"line {line_number(self.data, self.at)}: {what}")

    def word(self) -> str:
        """Empty at the end of the file."""
        found = _WORD.match(self.data, self.at)
        assert found
        self.at = found.end()
        return decode(found[1])

    def takes(self, keyword: str) -> bool:
        """Whether this word comes next. If so, it is passed."""
        start = self.at
        if self.word().upper() != keyword:
            self.at = start
        return self.at != start

    def line(self) -> str:
        """The rest of this line."""
        start = self.at
        self.at = self.data.find(b"\n", start) + 1 or len(self.data)
        return decode(self.data[start : self.at]).strip()

    def count(self) -> int:
        if not re.fullmatch(r"[0-9]{1,18}", word := self.word()):
            raise self.error(f"expected a count, found {word[:30]!r}")
        return int(word)

    def numbers(self, count: int) -> NDArray[Any]:
        """In text, whatever the form of the file."""
        values, self.at = leading_numbers(self.data, self.at, count)
        if len(values) < count:
            raise self.error(f"it announces {count} numbers, and {len(values)} follow")
        return values

    def array(self, type_name: str, rows: int, width: int = 1, *, line_ended: bool = False) -> NDArray[Any]:
        """The values that follow the present line. Those that are not numbers come back with no rows."""
        if not line_ended and (self.binary or type_name.lower() not in _TYPES):
            self.line()
        values = self._values(type_name.lower(), rows * width)
        if self.takes("METADATA"):
            self._pass_metadata(width)
        return values.reshape(-1, width) if width > 1 else values

    def _values(self, type_name: str, count: int) -> NDArray[Any]:
        if type_name in ("string", "utf8_string", "variant"):
            self._pass_strings(count, by_length=self.binary and type_name != "variant")
            return np.empty(0)
        if type_name == "bit":
            return (
                np.unpackbits(self._values("unsigned_char", -(-count // 8)))[:count]
                if self.binary
                else self._values("int", count)
            )
        if type_name not in _TYPES:
            raise self.error(f"{type_name[:30]!r} is no type of array")
        dtype = np.dtype(_TYPES[type_name])
        if not self.binary:
            values = self.numbers(count)
            return values if dtype.kind == "f" else integers(values.clip(-(2.0**62), 2.0**62))
        start, self.at = self.at, self.at + count * dtype.itemsize
        if self.at > len(self.data):
            raise self.error(f"it announces {count} numbers, and fewer follow")
        return np.frombuffer(self.data, dtype.newbyteorder(">"), count, start).astype(dtype)

    def _pass_strings(self, count: int, *, by_length: bool) -> None:
        """In binary, the top two bits of a string's length say how many bytes that takes."""
        for _ in range(count):
            if self.at >= len(self.data):
                raise self.error(f"it announces {count} strings, and fewer follow")
            if by_length:
                size = 8 >> (self.data[self.at] >> 6)
                self.at += size + int.from_bytes(self.data[self.at : self.at + size]) % (1 << (8 * size - 2))
            else:
                self.line()

    def _pass_metadata(self, width: int) -> None:
        """It ends at an empty line, but the name of a component may be empty too."""
        self.line()
        while line := self.line():
            if line.upper() == "COMPONENT_NAMES":
                self._pass_strings(width, by_length=False)
