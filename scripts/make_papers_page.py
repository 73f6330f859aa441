"""Remake docs/results/papers.md by running every paper's experiments. Name some papers to have only those."""

import sys
from collections.abc import Iterator
from pathlib import Path

from benchmarks import markdown
from mpi4py import MPI

from parsolve.studies.tables import LEGEND, PAPERS, Table, agreement, paper

INTRODUCTION = f"""# The papers' tables

`parsolve reproduce [PAPER]` prints these tables and draws their convergence plots. Every computed figure comes from
the cases, discretisations and preconditioners that any run uses. `scripts/make_papers_page.py` writes this page.

| Option | Effect |
|---|---|
| `--quick` | Only the smallest meshes. |
| `--output FOLDER` | Where the plots go, as `PAPER-N.png` for the paper's Nth table. By default the current folder. |
| `--report FILE.json` | Under `papers`, each paper's `agree` and `compared` counts, `tables`, `errata` and `plots`. |

{LEGEND} Each difference has its cause under its table.
"""


def section(name: str, tables: list[Table]) -> Iterator[str]:
    yield f"## {name}\n\n{paper(name).CITATION}.\n"
    for table in tables:
        yield f"### {table.title}\n"
        yield markdown.table(table.columns, table.rows)
        if table.note:
            yield table.note + "\n"
    yield "### Errata\n\n" + "".join(f"- {erratum}\n" for erratum in paper(name).ERRATA)


if __name__ == "__main__":
    results = {name: list(paper(name).tables(MPI.COMM_WORLD, quick=False)) for name in sys.argv[1:] or PAPERS}
    totals = [[f"[{name}](#{name})", "{} of {}".format(*agreement(tables))] for name, tables in results.items()]
    parts = [INTRODUCTION, markdown.table(["Paper", "Entries that agree"], totals)]
    parts += [part for name, tables in results.items() for part in section(name, tables)]
    if MPI.COMM_WORLD.rank == 0:
        (Path(__file__).parents[1] / "docs" / "results" / "papers.md").write_text("\n".join(parts), encoding="utf-8")
