"""Markdown tables, for the benchmarks and the pages that scripts write."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import chain
from statistics import geometric_mean


def _lines(header: Iterable[object], rows: Iterable[Iterable[object]]) -> Iterator[str]:
    header = list(header)
    for row in chain([header, ["---"] * len(header)], rows):
        yield "| " + " | ".join(str(cell).replace("|", r"\|") for cell in row) + " |\n"


def table(header: Iterable[object], rows: Iterable[Iterable[object]]) -> str:
    return "".join(_lines(header, rows))


def print_table(header: Iterable[object], rows: Iterable[Iterable[object]], *, silent: bool = False) -> None:
    """Print each row as soon as it is made. The ranks that help to make the rows, but do not print, are `silent`."""
    for line in chain(_lines(header, rows), ["\n"]):
        if not silent:
            print(line, end="", flush=True)


def summary_rows(rows: Iterable[Sequence[object]]) -> Iterator[list[object]]:
    """The rows, whose floats are ratios to a peer, and then each such column's geometric mean and its worst."""
    seen = []
    for row in rows:
        seen.append(row)
        yield [f"{cell:.2f}" if isinstance(cell, float) else cell for cell in row]
    columns = [[cell for cell in column if isinstance(cell, float)] for column in zip(*seen, strict=True)]
    for label, summary in (("geometric mean", geometric_mean), ("worst", min)):
        yield [label, *(f"**{summary(ratios):.2f}**" if ratios else "" for ratios in columns[1:])]
