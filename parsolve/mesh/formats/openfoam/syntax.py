"""The dictionaries and lists of one OpenFOAM file, in text or binary."""

import re
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from parsolve.core.arrays import offsets, ranges
from parsolve.core.errors import InputError
from parsolve.core.files import decode, read_bytes
from parsolve.mesh.formats import _scan
from parsolve.mesh.formats.compressed import decompressed
from parsolve.mesh.formats.text import Lines, check_claim, integers, line_number, truncated
from parsolve.mesh.polygons import Rings

Dictionary = dict[str, Any]  # each value is a Dictionary, or the list of items before a semicolon

COMPONENTS = {"label": 1, "bool": 1, "scalar": 1, "sphericalTensor": 1, "vector": 3, "symmTensor": 6, "tensor": 9}
MAX_INCLUDES = 100  # in one file and those that it includes
MAX_DEPTH = 50  # of nested brackets
MAX_OLD_CORNERS = 99  # of a face in the old binary form
_GAP = rb"(?:\s+|//[^\n\r]*|/\*.*?\*/)*+"
_QUOTED = rb"""\#\{.*?\#\}|"(?:[^"\\]|\\.)*+"|\$\{[^{}]*\}"""  # code, a string or a variable
_NAME = rb"""[A-Za-z_](?:[^\s(){}\[\];"/]|\([^\s();]*\)|\[[^\s\[\];]*\])*+"""  # such as grad(p)
_WORD = _QUOTED + b"|" + _NAME + rb"""|[^\s(){}\[\];"]+"""
_TOKEN = re.compile(_GAP + rb"(" + _WORD + rb"|[(){}\[\];]|)", re.DOTALL)
_AFTER_BINARY = re.compile(rb"\)\s*(?:[;/]|\d+\s*\(|\Z)")
_RECORDS = bytes.maketrans(b"()\n\r", b" \n  ")  # so that each item in brackets ends a line


class NeedsOpenFoamError(InputError):
    """The file is sound, but only OpenFOAM can work out what it means."""


def stored(path: Path) -> Path | None:
    """The file, or its compressed form."""
    return next((found for found in (path, path.with_name(f"{path.name}.gz")) if found.is_file()), None)


class FoamFile:
    """A file that is read from its start, after the header. `case` is the folder that its includes may name."""

    def __init__(self, path: Path, case: Path, included: list[Path] | None = None) -> None:
        self.path, self.case, self.included = path, case, [] if included is None else included
        self.data, self.at, self.depth = decompressed(read_bytes(path)), 0, 0
        self.header: Dictionary = {}
        self.binary = False
        if self.peek() == "FoamFile":
            self.next()
            self.expect("{")
            self.header = self.dictionary("}")
        elif included is None:
            raise truncated("it has no FoamFile header")
        self.binary, self.kind = word(self.header, "format") == "binary", word(self.header, "class")
        if word(self.header, "format") not in ("ascii", "binary", "") or self.kind == "decomposedBlockData":
            raise InputError("it is collated, or is neither ascii nor binary; run reconstructPar or foamFormatConvert")

    def next(self) -> str:
        """The next word or bracket, or nothing at the end."""
        match = _TOKEN.match(self.data, self.at)
        assert match
        self.at = match.end()
        return decode(match[1])

    def peek(self) -> str:
        at, token = self.at, self.next()
        self.at = at
        return token

    def expect(self, wanted: str) -> None:
        if (token := self.next()) != wanted:
            raise self.unexpected(token, f"'{wanted}'")

    def unexpected(self, token: str, wanted: str) -> InputError:
        found = repr(token[:30]) if token else "the end"
        return truncated(f"line {line_number(self.data, self.at)}: expected {wanted}, found {found}")

    def dictionary(self, end: str = "", outer: tuple[Dictionary, ...] = ()) -> Dictionary:
        """The entries up to `end`, with includes read and $names replaced."""
        entries: Dictionary = {}
        scopes = (entries, *outer)
        while (key := self.next()) != end:
            if key in ("", "(", ")", "{", "}") or len(scopes) > MAX_DEPTH:
                raise self.unexpected(key, "a keyword")
            if key.startswith("#"):
                entries |= self._directive(key, scopes)
            elif self.peek() == "{":
                self.next()
                inner, earlier = self.dictionary("}", scopes), entries.pop(key, None)
                entries[key] = earlier | inner if isinstance(earlier, dict) else inner
            elif key.startswith("$"):
                entries |= found if isinstance(found := _look_up(key, scopes), dict) else {}
            elif key != ";":
                entries[key] = self._items(";", scopes)
        return entries

    def named_dictionaries(self) -> list[tuple[str, Dictionary]]:
        """A list such as that of the patches. Its count is not always right, so the brackets decide."""
        if self.peek().isdigit() and self.next() == "0" and not self.peek():
            return []
        self.expect("(")
        found = []
        while (name := self.next()) != ")":
            self.expect("{")
            found.append((name.strip('"'), self.dictionary("}")))
        return found

    def array(self, kind: str) -> NDArray[Any]:
        """A list of labels, scalars or vectors, with a row for each vector."""
        width, count = COMPONENTS[kind], self._count()
        if count == 0 and self.peek() not in ("(", "{"):
            values = np.empty(0)
        elif self.peek() == "{" and count is not None:
            check_claim("a list", 8 * width * count, len(self.data) * 1000)
            self.next()
            values = np.tile(np.array(self._items("}", ()), float).reshape(width), count)
        else:
            self.expect("(")
            values = self._binary(count * width, kind) if self.binary and count else self._text(kind).values
        if len(values) != width * (len(values) // width if count is None else count):
            raise truncated(f"a list announces {count} items, and {len(values) // width} follow")
        values = integers(values) if kind == "label" else values
        return values.reshape(-1, width) if width > 1 else values

    def faces(self) -> Rings:
        """The list of faces, in the compact form or as a list of lists."""
        if self.kind == "faceCompactList":
            starts = self.array("label")
            return Rings(self.array("label"), starts if len(starts) else np.zeros(1, np.int64))
        count = self._count()
        self.expect("(")
        if self.binary:
            faces = self._binary_faces(count or 0)
        else:
            values, starts = self._text("face")
            sizes = np.diff(starts) - 1
            if not np.array_equal(values[starts[:-1]], sizes):
                raise truncated("a face has not as many points as it announces")
            faces = Rings(integers(np.delete(values, starts[:-1])), offsets(sizes, np.int64))
        if count not in (None, len(faces.sizes)):
            raise truncated(f"it announces {count} faces, and {len(faces.sizes)} follow")
        return faces

    def _count(self) -> int | None:
        return int(self.next()) if self.peek().isdigit() else None

    def _items(self, end: str, scopes: tuple[Dictionary, ...]) -> list[Any]:
        """Words, arrays, and lists for what is in brackets."""
        items: list[Any] = []
        self.depth += 1
        while (token := self.next()) != end:
            if token in ("", ")", "]", "}") or self.depth > MAX_DEPTH:
                raise self.unexpected(token, f"'{end}'")
            if token in ("(", "[", "{"):
                items.append(self._items({"(": ")", "[": "]", "{": "}"}[token], scopes))
            elif token.startswith("List<") and token[5:-1] in COMPONENTS:
                items.append(self.array(token[5:-1]))
            elif token.startswith("$") and isinstance(found := _look_up(token, scopes, needed=False), list):
                items += found
                check_claim("an entry", 1000 * len(items), len(self.data))
            else:
                items.append(token)
        self.depth -= 1
        return items

    def _directive(self, name: str, scopes: tuple[Dictionary, ...]) -> Dictionary:
        argument = self.next().strip('"')
        if name == "#inputMode" or (name == "#includeEtc" and argument.endswith("setConstraintTypes")):
            return {}
        if name not in ("#include", "#includeIfPresent", "#sinclude"):
            raise NeedsOpenFoamError(f"it uses {name[:30]}")
        relative = re.sub(r"^<(constant|system)>", r"<case>/\1", argument)
        relative = re.sub(r"^(<case>|\$FOAM_CASE|\$\{FOAM_CASE\})", lambda _: str(self.case.absolute()), relative)
        if not (path := stored(self.path.parent / relative)):
            if name == "#include":
                raise NeedsOpenFoamError(f"it includes {argument}, which is missing")
            return {}
        self.included.append(path)
        if len(self.included) > MAX_INCLUDES:
            raise InputError(f"it includes more than {MAX_INCLUDES} files, or itself")
        return FoamFile(path, self.case, self.included).dictionary("", scopes)

    def _text(self, kind: str) -> Lines:
        """The numbers up to the bracket that closes the list, with a line for each item in brackets."""
        nested = COMPONENTS.get(kind) != 1 or kind == "sphericalTensor"
        closing = re.compile(rb"\)" + _GAP + rb"\)" if nested and self.peek() != ")" else rb"\)", re.DOTALL)
        if not (end := closing.search(self.data, self.at)):
            raise truncated(f"the list from line {line_number(self.data, self.at)} has no end")
        start, self.at = self.at, end.end()
        body = self.data[start : self.at]
        if b"/" in body:
            body = re.sub(rb"(?s)//[^\n\r]*|/\*.*?\*/", lambda comment: b" " * len(comment[0]), body)
        if kind == "bool":
            return Lines(np.array([item in b"1 true on yes" for item in body[:-1].split()], float), np.empty(0))
        values, starts, bad = _scan.numbers(body.translate(_RECORDS), 0, len(body), len(body) + 1)
        if bad < len(body):
            self.at = start + bad
            raise self.unexpected(self.next(), "a number")
        return Lines(values, starts)

    def _types(self, kind: str) -> list[np.dtype[Any]]:
        """What a binary number may be. Not every version declares the widths."""
        arch = word(self.header, "arch")
        name, letter, widths = ("label", "i", (4, 8)) if kind == "label" else ("scalar", "f", (8, 4))
        declared = re.search(rf"{name}=(\d+)", arch)
        if declared and declared[1] not in ("32", "64"):
            raise InputError(f"its {name}s have {declared[1]} bits; convert the case to ascii with foamFormatConvert")
        order = ">" if "MSB" in arch else "<"
        types = [np.dtype(f"{order}{letter}{width}") for width in ([int(declared[1]) // 8] if declared else widths)]
        return [np.dtype(np.uint8)] if kind == "bool" else types

    def _binary(self, count: int, kind: str) -> NDArray[Any]:
        for dtype in self._types(kind):
            end = self.at + count * dtype.itemsize
            if end < len(self.data) and (_AFTER_BINARY.match(self.data, end) or self.data[end : end + 2] == b")\n"):
                start, self.at = self.at, end + 1
                return np.frombuffer(self.data, dtype, count, start).astype(dtype.newbyteorder("="))
        raise truncated(f"a binary list of {count} numbers does not end where it should")

    def _binary_faces(self, count: int) -> Rings:
        """Old versions write each face as a count in text and a binary list."""
        for dtype in self._types("label"):
            forms = (rb"%d\s*\(.{%d}\)" % (size, size * dtype.itemsize) for size in range(3, MAX_OLD_CORNERS + 1))
            records = re.compile(b"|".join(forms), re.DOTALL).findall(self.data, self.at)
            if len(records) == count:
                text = np.frombuffer(b"".join(records), np.uint8)
                starts = offsets(np.fromiter(map(len, records), np.int64, count), np.int64)
                first, second = (text[starts[:-1] + place].astype(np.int64) - ord("0") for place in (0, 1))
                sizes = np.where(second < 0, first, 10 * first + second)
                lengths = sizes * dtype.itemsize
                nodes = text[ranges(starts[1:] - 1 - lengths, lengths)].view(dtype)
                return Rings(nodes.astype(np.int64), offsets(sizes, np.int64))
        raise truncated(f"it announces {count} faces, and they do not follow")


def word(entries: Dictionary, key: str) -> str:
    """The entry's first word, or nothing."""
    items = entries.get(key)
    return items[0].strip('"') if isinstance(items, list) and items and isinstance(items[0], str) else ""


def _look_up(name: str, scopes: tuple[Dictionary, ...], *, needed: bool = True) -> Any:
    """What $name stands for. It may be a path such as $:outer.inner or $!outer/inner."""
    path = name[1:].strip("{}")
    for scope in scopes[-1:] if path.startswith((":", "!", "/")) else scopes:
        found: Any = scope
        for key in [path] if path in scope else filter(None, re.split(r"[./:!]", path)):
            found = found.get(key) if isinstance(found, dict) else None
        if found is not None and not any(found is open_scope for open_scope in scopes):
            return found
    if needed:
        raise NeedsOpenFoamError(f"it uses {name[:30]}, which it does not define")
    return None
