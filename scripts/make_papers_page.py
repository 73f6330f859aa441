"""Remake docs/results/papers.md by running every paper's experiments. Name some papers to renew only those."""

import re
import sys
from collections.abc import Iterator
from pathlib import Path

from benchmarks import markdown
from mpi4py import MPI

from parsolve.studies.tables import BASES, LEGEND, PAPERS, Table, counts, paper

PAGE = Path(__file__).parents[1] / "docs" / "results" / "papers.md"
INTRODUCTION = f"""# The papers' tables

`parsolve reproduce [PAPER]` prints these tables and draws their convergence plots. Every computed figure comes from
the cases, discretisations and preconditioners that any run uses. `scripts/make_papers_page.py` writes this page.

| Option | Effect |
|---|---|
| `--quick` | Only the smallest meshes. |
| `--output FOLDER` | Where the plots go, as `PAPER-N.png` for the paper's Nth table. By default the current folder. |
| `--report FILE.json` | Writes the counts, tables and errata as [a report](../reference/commands.md). |

{LEGEND} Each difference has its cause under its table.

The counts below keep three kinds of entry apart, and only the first shows that a paper's result is reproduced.

- A *published* entry is compared with a figure that the paper prints, or with a conclusion that it states in words.
- A *substitute* stands in for a printed figure that we take to be wrong. The table's note or the errata say why.
- Where the paper has *no figure*, the entry is compared with a reference value, which the table's note describes.
"""


def section(name: str, tables: list[Table]) -> Iterator[str]:
    yield f"## {name}\n\n{paper(name).CITATION}.\n"
    for table in tables:
        yield f"### {table.title}\n"
        yield markdown.table(table.columns, table.rows)
        if table.note:
            yield table.note + "\n"
    yield "### Errata\n\n" + "".join(f"- {erratum}\n" for erratum in paper(name).ERRATA)


def as_written(name: str) -> tuple[list[str], str]:
    """A paper's counts and its section, as the page has them."""
    page = PAGE.read_text(encoding="utf-8")
    row = re.findall(rf"^\| \[{name}\]\S* \| (.*) \|$", page, re.MULTILINE)[0]
    return row.split(" | "), re.findall(rf"^## {name}\n.*?(?=\n## |\Z)", page, re.MULTILINE | re.DOTALL)[0]


def renewed(name: str) -> tuple[list[str], str]:
    """The same, from running its experiments."""
    tables = list(paper(name).tables(MPI.COMM_WORLD, quick=False))
    return counts(tables), "\n".join(section(name, tables))


if __name__ == "__main__":
    results = {name: (renewed if name in (sys.argv[1:] or PAPERS) else as_written)(name) for name in PAPERS}
    totals = [[f"[{name}](#{name})", *figures] for name, (figures, _) in results.items()]
    parts = [INTRODUCTION, markdown.table(["paper", *BASES.values()], totals), *(text for _, text in results.values())]
    if MPI.COMM_WORLD.rank == 0:
        PAGE.write_text("\n".join(parts), encoding="utf-8")
