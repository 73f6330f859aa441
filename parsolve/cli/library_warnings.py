"""The warnings that libraries raise during a command, told as one plain sentence."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from parsolve.cli.console import Console
from parsolve.core.text import plain_text

# Words that mark a library's warning, and what it means to a user.
_MEANINGS = {
    "missing from": "the font lacks some characters of the picture's text, which show as boxes; change the title",
    "encountered in": "some numbers left the range of double precision; check the results, and rescale the problem",
}
MAX_TOLD = 3


def _plain(message: str) -> str:
    for words, meaning in _MEANINGS.items():
        if words in message:
            return meaning
    return plain_text(" ".join(message.split()))


@contextmanager
def as_one_warning(comm: Any) -> Iterator[None]:
    """Print what any rank's libraries warn of when the block ends, unless an error ends it. Collective."""
    told: dict[str, None] = {}

    def keep(message: Warning | str, *where: Any, **more: Any) -> None:
        told[_plain(str(message))] = None

    with warnings.catch_warnings():
        for category in (UserWarning, RuntimeWarning):
            warnings.simplefilter("default", category)
        warnings.showwarning = keep
        yield
    texts = list(dict.fromkeys(text for share in comm.allgather(list(told)) for text in share))
    if texts:
        Console(comm).warn("; also, ".join(texts[:MAX_TOLD]))
