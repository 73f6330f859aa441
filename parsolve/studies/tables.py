"""A paper's table, with the published figures beside the computed ones."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from importlib import import_module
from typing import Protocol, cast

from mpi4py import MPI

PAPERS = ("linelets", "schwarz", "spectral", "multigrid", "redblack")  # modules of parsolve.studies.papers
LEGEND = (
    "Entries read published / computed. A figure in brackets stands in for a published one that is wrong or "
    "missing, and NC means not converged."
)
# What an entry is compared with, and the heading of its count. Only the first shows that a paper is reproduced.
BASES = {
    "published": "agree with a published figure",
    "substitute": "agree with a substitute for it",
    "unpublished": "no published figure: agree with a reference",
}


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

    @property
    def basis(self) -> str | None:
        """Which of BASES it is compared with, if any."""
        if self.expected is None:
            return None if self.published is None else "published"
        return "unpublished" if self.published is None else "substitute"

    def __str__(self) -> str:
        computed = "NC" if self.computed is None else format(self.computed, self.style)
        if self.agrees is None:
            return computed
        published = "-" if self.published is None else format(self.published, self.style)
        corrected = "" if self.expected is None else f" ({format(self.expected, self.style)})"
        return f"{published}{corrected} / {computed} {'ok' if self.agrees else 'DIFFERS'}"


class Claim(Entry):
    """Whether something that the paper states in words comes out."""

    def __init__(self, holds: bool) -> None:
        super().__init__(float(holds), 1.0)

    def __str__(self) -> str:
        return "ok" if self.agrees else "DIFFERS"


@dataclass(frozen=True)
class Table:
    title: str
    columns: Sequence[str]
    rows: Sequence[Sequence[Entry | str]]
    note: str = ""  # settings, errata, and the cause of any difference
    histories: Mapping[str, Sequence[float]] = field(default_factory=dict)  # residual by iteration, for a plot

    def entries(self) -> list[Entry]:
        return [cell for row in self.rows for cell in row if isinstance(cell, Entry)]


class Paper(Protocol):
    CITATION: str
    ERRATA: Sequence[str]

    def tables(self, comm: MPI.Comm, *, quick: bool) -> Iterator[Table]:
        """Collective. `quick` keeps to the smallest meshes."""


def agreement(tables: Iterable[Table], basis: str | None = None) -> tuple[int, int]:
    """How many entries agree, and how many have something to be compared with: of that `basis`, or else of any."""
    wanted = [basis] if basis else list(BASES)
    verdicts = [bool(entry.agrees) for table in tables for entry in table.entries() if entry.basis in wanted]
    return sum(verdicts), len(verdicts)


def counts(tables: Sequence[Table]) -> list[str]:
    """The agreement on each of BASES, in words."""
    pairs = (agreement(tables, basis) for basis in BASES)
    return [f"{agree} of {compared}" if compared else "-" for agree, compared in pairs]


def paper(name: str) -> Paper:
    return cast(Paper, import_module(f"parsolve.studies.papers.{name}"))
