"""The errors that parsolve raises on purpose."""

import difflib
from collections.abc import Iterable


class InputError(ValueError):
    """Something that the user gave is wrong. The message names it and the fix; commands exit with 2."""


class BreakdownError(ArithmeticError):
    """A preconditioner cannot be built for this matrix. The message names the row."""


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
    return f"unknown {what} '{name}'{hint}; valid: {', '.join(names) or 'none'}"
