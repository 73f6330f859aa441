"""The errors that parsolve raises on purpose."""

import difflib
import unicodedata
from collections.abc import Iterable

from parsolve.core.text import plain_text

PETSC_OUT_OF_MEMORY = 55  # the code of its error


class InputError(ValueError):
    """Something that the user gave is wrong. The message names it and the fix; commands exit with 2."""


class IndexLimitError(InputError):
    """A rank would hold more than its indices can count. Unlike other bad input, it may come on that rank alone."""


class BreakdownError(ArithmeticError):
    """A preconditioner cannot be built for this matrix. The message names the row."""


def spelling(name: str, known: Iterable[str]) -> str | None:
    """The known name that `name` is, or else the only one that differs just in letter case or in coding accents."""
    if name in (names := list(known)):
        return name
    wanted = _folded(name)
    matches = [candidate for candidate in names if _folded(candidate) == wanted]
    return matches[0] if len(matches) == 1 else None


def _folded(name: str) -> str:
    return unicodedata.normalize("NFD", name).casefold()


def nearest(name: str, known: Iterable[str]) -> str | None:
    """The known name that `name` most likely misspells."""
    by_lower = {candidate.lower(): candidate for candidate in known}
    matches = difflib.get_close_matches(name.lower(), by_lower, n=1)
    return by_lower[matches[0]] if matches else None


def unknown(what: str, name: object, known: Iterable[str]) -> str:
    """The message for a name that is not among the known ones."""
    names = list(known)
    guess = nearest(str(name), names)
    hint = f" (did you mean '{guess}'?)" if guess else ""
    if len(alike := [f"'{candidate}'" for candidate in names if _folded(candidate) == _folded(str(name))]) > 1:
        hint = f" (it could be {' or '.join(alike)}, which differ only in letter case)"
    return plain_text(f"unknown {what} '{name}'{hint}; valid: {', '.join(names) or 'none'}")
