"""The keyword lines of an Abaqus input file, each with its data lines."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from parsolve.core.errors import InputError
from parsolve.core.files import decode, locate, plain_lines, read_bytes
from parsolve.mesh.formats.text import Lines, scan

MAX_INCLUDES = 1000
_KEYWORD = re.compile(rb"\n[ \t]*\*([A-Za-z](?:[^\n]*,[ \t\r]*\n(?=[ \t]*[A-Za-z][^\n]*=))*[^\n]*)")
_INCLUDE = re.compile(rb'(?i)\n[ \t]*\*include[ \t]*,[ \t]*input[ \t]*=[ \t]*"?([^"\r\n]*)[^\n]*')
_GENERATORS = {"ngen", "nfill", "ncopy", "nmap", "elgen", "elcopy", "import", "imperfection"}
_GENERATORS |= {"symmetric model generation", "parameter shape variation"}


class Card(NamedTuple):
    keyword: str  # in lower case, as are the names of the options
    options: dict[str, str]
    text: bytes  # the data lines
    line: int

    def option(self, name: str) -> str:
        if not self.options.get(name):
            raise self.error(f"it needs {name}=")
        return self.options[name]

    def error(self, what: str) -> InputError:
        return InputError(f"line {self.line}: *{self.keyword}: {what}")

    def numbers(self) -> Lines:
        """An empty place between commas is 0."""
        text = re.sub(rb",[ \t]*(?=,[ \t,]*[^\s,])", b",0", self.text).replace(b",", b" ")
        return scan(text, 0, len(text), first_line=self.line)

    def has_names(self) -> bool:
        return bool(self.text.translate(None, b"0123456789, \t\r\n"))

    def rows(self) -> Iterator[list[str]]:
        rows = ([word.strip().strip('"') for word in line.split(",")] for line in decode(self.text).splitlines())
        return (words for row in rows if (words := [word for word in row if word]))


def cards(data: bytes, path: Path, included: list[Path] | None = None) -> list[Card]:
    """Lines count with the included files written out. `included` collects the paths of those."""
    included = [] if included is None else included

    def content(name: str) -> bytes:
        if len(included) >= MAX_INCLUDES or included.count(file := locate(path.parent / name.strip())) > 20:
            raise InputError(f"it includes over {MAX_INCLUDES} files, or {name.strip()} again and again")
        included.append(file)
        return expanded(read_bytes(file))

    def expanded(text: bytes) -> bytes:
        text = re.sub(rb"\n[ \t]*\*\*[^\n]*", b"\n", b"\n" + plain_lines(text))
        return _INCLUDE.sub(lambda match: content(decode(match[1])), text)

    data, deck, line, counted = expanded(data), [], 0, 0
    heads = list(_KEYWORD.finditer(data))
    for head, end in zip(heads, [*(head.start() for head in heads[1:]), len(data)], strict=False):
        keyword, *words = re.findall(r'(?:"[^"]*"|[^,])+', decode(head[1]))
        pairs = (word.partition("=") for word in words)
        options = {name.strip().lower(): value.strip().strip('"') for name, _, value in pairs}
        line, counted = line + data.count(b"\n", counted, head.end()), head.end()
        card = Card(" ".join(keyword.lower().split()), options, data[head.end() : end], line)
        if card.keyword in _GENERATORS:
            raise card.error("this keyword is not supported; write out every node and element")
        if card.keyword == "element" and {"offset", "solid element numbering"} & set(options):
            raise card.error("an offset is not supported; write out every node of each element")
        if card.keyword in ("node", "element") and options.get("input"):
            card = card._replace(text=content(options["input"]))
        deck.append(card)
    if not deck:
        raise InputError("not an Abaqus file: it has no line that starts with a keyword, such as *Node")
    return deck
