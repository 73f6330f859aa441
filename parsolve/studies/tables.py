"""A paper's table, with the published figures beside the computed ones."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from importlib import import_module
from typing import Protocol, cast

from mpi4py import MPI

PAPERS = ("linelets", "schwarz", "spectral", "multigrid", "redblack")  # modules of parsolve.studies.papers


@dataclass(frozen=True)
class Entry:
    """`expected` stands in for a published figure that is missing or wrong, and the table's note says why."""

    computed: float | None  # None: did not converge
    published: float | None = None
    tolerance: float = 0.0  # absolute
    expected: float | None = None
    style: str = "g"  # a format specification

    @property
    def agrees(self) -> bool | None:
        """None where there is nothing to compare with."""
        target = self.published if self.expected is None else self.expected
        if target is None:
            return None
        return self.computed is not None and abs(self.computed - target) <= self.tolerance

    def __str__(self) -> str:
        computed = "NC" if self.computed is None else format(self.computed, self.style)
        if self.agrees is None:
            return computed
        published = "-" if self.published is None else format(self.published, self.style)
        corrected = "" if self.expected is None else f" ({format(self.expected, self.style)})"
        return f"{published}{corrected} / {computed} {'ok' if self.agrees else 'DIFFERS'}"


@dataclass(frozen=True)
class Table:
    title: str
    columns: Sequence[str]
    rows: Sequence[Sequence[Entry | str]]
    note: str = ""  # settings, errata, and the cause of any difference
    histories: dict[str, Sequence[float]] = field(default_factory=dict)  # residual by iteration, for a plot

    def entries(self) -> list[Entry]:
        return [cell for row in self.rows for cell in row if isinstance(cell, Entry)]


class Paper(Protocol):
    CITATION: str
    ERRATA: Sequence[str]

    def tables(self, comm: MPI.Comm, *, quick: bool) -> Iterator[Table]:
        """Collective. `quick` keeps to the smallest meshes."""


def paper(name: str) -> Paper:
    return cast(Paper, import_module(f"parsolve.studies.papers.{name}"))
