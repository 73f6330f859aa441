"""parsolve reproduce"""

from argparse import Namespace
from dataclasses import asdict
from pathlib import Path
from textwrap import fill
from typing import Any

from mpi4py import MPI

from parsolve.cli.console import Console
from parsolve.core.errors import InputError, unknown
from parsolve.core.files import check_writable
from parsolve.core.parallel import on_root
from parsolve.driver.run import REPORT_FORMAT
from parsolve.output.files import check_outputs, write_report
from parsolve.output.picture import save_figure
from parsolve.studies.tables import BASES, LEGEND, PAPERS, Entry, Table, agreement, counts, paper

WIDTH = 110


def run(arguments: Namespace, comm: MPI.Comm) -> int:
    console, folder = Console(comm, quiet=arguments.quiet), Path(arguments.output or "")
    if arguments.paper and arguments.paper not in PAPERS:
        raise InputError(unknown("paper", arguments.paper, PAPERS))
    names = [arguments.paper] if arguments.paper else PAPERS
    on_root(comm, lambda: _prepare(folder, arguments.report))
    console.say(fill(LEGEND, WIDTH))
    papers, rows = {}, []
    for name in names:
        tables, plots = _reproduce(console, comm, name, folder, arguments.quick)
        papers[name] = _section(name, tables, plots)
        rows.append((name, *counts(tables)))
    console.say()
    console.table(rows, header=("paper", *BASES.values()))
    console.say(f"\nThe plots are in {folder.resolve()}")
    if arguments.report:
        report = {"format": REPORT_FORMAT, "ranks": comm.size, "papers": papers}
        on_root(comm, lambda: write_report(Path(arguments.report), report))
    return 0


def _prepare(folder: Path, report: str | None) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"{folder}: cannot make this folder for the plots: {error.strerror}") from None
    check_writable(folder / "plot.png")
    check_outputs([], others=(report,))


def _reproduce(
    console: Console, comm: MPI.Comm, name: str, folder: Path, quick: bool
) -> tuple[list[Table], list[Path]]:
    """Print and draw one paper's tables. Returns them, and the plots' files."""
    source, tables, plots = paper(name), [], []
    console.say("\n" + fill(f"== {name}: {source.CITATION}", WIDTH))
    for table in source.tables(comm, quick=quick):
        tables.append(table)
        console.say(f"\n{table.title}\n")
        console.table(([str(cell) for cell in row] for row in table.rows), header=table.columns)
        console.say("\n" + fill(table.note, WIDTH) if table.note else "")
        if table.histories:
            plots.append(folder / f"{name}-{len(tables)}.png")
            on_root(comm, lambda: _draw(tables[-1], plots[-1]))
    console.say("\nErrata\n" if source.ERRATA else "")
    for erratum in source.ERRATA:
        console.say(fill(erratum, WIDTH, initial_indent="- ", subsequent_indent="  "))
    return tables, plots


def _section(name: str, tables: list[Table], plots: list[Path]) -> dict[str, Any]:
    """A paper's part of the report."""

    def tally(basis: str | None) -> dict[str, int]:
        return dict(zip(("agree", "compared"), agreement(tables, basis), strict=True))

    source = paper(name)
    return {
        "citation": source.CITATION,
        **tally(None),
        **{basis: tally(basis) for basis in BASES},
        "tables": [_as_json(table) for table in tables],
        "errata": list(source.ERRATA),
        "plots": list(map(str, plots)),
    }


def _as_json(table: Table) -> dict[str, Any]:
    def cell(entry: Entry | str) -> Any:
        if isinstance(entry, str):
            return entry
        figures = {key: value for key, value in asdict(entry).items() if key != "style"}
        agrees = None if entry.agrees is None else bool(entry.agrees)
        return {key: None if value is None else float(value) for key, value in figures.items()} | {"agrees": agrees}

    rows = [[cell(entry) for entry in row] for row in table.rows]
    return {"title": table.title, "columns": list(table.columns), "rows": rows, "note": table.note}


def _draw(table: Table, path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9, 5), dpi=110, layout="constrained")
    axes = figure.subplots()
    for number, (label, history) in enumerate(table.histories.items()):
        axes.semilogy(history, ("-", "--", ":")[number // 10 % 3], label=label, marker="." if len(history) < 40 else "")
    axes.set(xlabel="iteration", ylabel="relative residual")
    axes.xaxis.get_major_locator().set_params(integer=True)
    axes.set_title(table.title, parse_math=False)
    axes.grid(alpha=0.3)
    axes.legend(loc="upper left", bbox_to_anchor=(1.01, 1), fontsize="small")
    save_figure(figure, path)
