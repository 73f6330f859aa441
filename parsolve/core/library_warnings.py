"""The warnings that libraries raise during a run, told as one plain sentence."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from parsolve.core.progress import Progress
from parsolve.core.text import plain_text

# Words that mark a library's warning, and what it means to a user.
_MEANINGS = {
    "missing from": "the font lacks some characters of the picture's text, which show as boxes; change the title",
    "encountered in": "some numbers left the range of double precision; check the results, and rescale the problem",
}
MAX_TOLD = 3
_ABOUT_THE_INPUT = (UserWarning, RuntimeWarning)  # the other kinds are for programmers, and are left as they are


def _plain(message: str) -> str:
    for words, meaning in _MEANINGS.items():
        if words in message:
            return meaning
    return plain_text(" ".join(message.split()))


@contextmanager
def as_one_warning(comm: Any, progress: Progress) -> Iterator[None]:
    """Pass on what any rank's libraries warn of when the block ends, unless an error ends it. Collective."""
    told: dict[str, None] = {}
    show = warnings.showwarning

    def keep(message: Warning | str, category: type[Warning], *where: Any, **more: Any) -> None:
        if issubclass(category, _ABOUT_THE_INPUT):
            told[_plain(str(message))] = None
        else:
            show(message, category, *where, **more)

    with warnings.catch_warnings():
        for category in _ABOUT_THE_INPUT:
            warnings.simplefilter("default", category)
        warnings.showwarning = keep
        yield
    texts = list(dict.fromkeys(text for share in comm.allgather(list(told)) for text in share))
    if texts:
        progress.warn("; also, ".join(texts[:MAX_TOLD]))
