"""Whether a case is written for two dimensions or three, where its mesh file could serve as either."""

import re
from collections.abc import Collection, Iterator
from typing import Any

import msgspec

from parsolve.case.schema import Case

_VECTORS = ("velocity", "probes", "force", "at", "from", "to")
_NOT_EXPRESSIONS = ("mesh", "solver", "title", "_origin", "file", "plot", "field")


def stated_dimension(case: Case, sides: Collection[str] = ()) -> int | None:
    """As its vectors and points say. Without any, 3 if it uses z or names one of the `sides`, and else nothing."""
    entries = list(_entries("", msgspec.to_builtins(case)))
    lengths = {len(value) for key, value in entries if key in _VECTORS and _is_vector(value)} & {2, 3}
    uses_z = any(isinstance(value, str) and re.search(r"(?i)\bz\b", value) for _, value in entries)
    names_side = {key.casefold() for key, _ in entries} & {side.casefold() for side in sides}
    return min(lengths, default=3 if uses_z or names_side else None)


def _is_vector(value: Any) -> bool:
    return isinstance(value, list | tuple) and not any(isinstance(item, list | tuple) for item in value)


def _entries(key: str, value: Any) -> Iterator[tuple[str, Any]]:
    """Each value at any depth, with the key that it stands under."""
    yield key, value
    if isinstance(value, dict):
        for name in value.keys() - _NOT_EXPRESSIONS:
            yield from _entries(name, value[name])
    elif isinstance(value, list | tuple):
        for item in value:
            yield from _entries(key, item)
