"""Names from users' files, made safe to write as text."""

import re

# What a terminal acts on, and what XML 1.0 or UTF-8 cannot hold.
_CONTROL = re.compile("[\x00-\x1f\x7f-\x9f\u2028\u2029\ud800-\udfff\ufffe\uffff]")
_ENTITIES = str.maketrans({"&": "&amp;", "<": "&lt;", ">": "&gt;", '"': "&quot;", "'": "&apos;"})


def plain_text(name: str) -> str:
    """The name on one line, with each control character spelt out as in ``\\x1b``."""
    return _CONTROL.sub(lambda match: match[0].encode("unicode_escape").decode(), name)


def xml_text(name: str) -> str:
    """The name as the content of an element or a quoted attribute. ElementTree escapes, so give it `plain_text`."""
    return plain_text(name).translate(_ENTITIES)


def csv_text(name: str) -> str:
    """The name as a cell for `csv.writer`, which does the quoting. An apostrophe keeps it from being a formula."""
    text = plain_text(name)
    return f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) else text


def listed(names: list[str], most: int = 6) -> str:
    """The first few names, and how many more there are."""
    rest = f" and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(names[:most]) + rest
