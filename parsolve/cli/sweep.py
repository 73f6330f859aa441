"""parsolve sweep"""

from argparse import Namespace
from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

from mpi4py import MPI

from parsolve.cli.console import Console
from parsolve.cli.summary import complain_of_failures
from parsolve.core.errors import InputError
from parsolve.core.parallel import from_root, on_root
from parsolve.core.text import plain_text
from parsolve.discretize.inputs import input_files
from parsolve.driver.run import REPORT_FORMAT, scalar_sections
from parsolve.linear.options import unread_options
from parsolve.output.files import check_outputs, write_report
from parsolve.output.sweep import SweepRow, draw_sweep, sweep_table, write_sweep
from parsolve.studies.sweep import Range, cases_of, figures_of, sweep

MOST_COLUMNS = 9  # on the screen; the file has them all


def run(arguments: Namespace, comm: MPI.Comm) -> int:
    console, swept = Console(comm, quiet=arguments.quiet), Range.parse(arguments.range)
    cases = from_root(comm, lambda: cases_of(arguments.case, arguments.set, swept))
    stem = Path(cases[0].origin).stem
    table = arguments.output or f"{stem}-sweep.csv"
    if Path(table).suffix.lower() != ".csv":
        raise InputError(f"{table}: a sweep writes its table to a .csv file, and its picture to --plot")
    plot = arguments.plot or str(Path(table).with_suffix(".png"))
    on_root(comm, lambda: check_outputs(input_files(cases[0]), picture=plot, others=(table, arguments.report)))
    console.say(title := cases[0].title or plain_text(stem))
    rows, reports = [], []
    for value, case, report in zip(swept.values, cases, sweep(swept, cases, comm, console), strict=True):
        complain_of_failures(console, report, f"at {swept.key} = {value} ")
        reports.append(report)
        rows.append(SweepRow(value, report["converged"], _steps(report), figures_of(case, report)))
        on_root(comm, partial(write_sweep, Path(table), swept.key, rows))  # so that a job which is cut off keeps it
    on_root(comm, lambda: draw_sweep(Path(plot), swept.key, rows, title))
    for warning in unread_options():
        console.warn(warning)
    converged = all(row.converged for row in rows)
    if arguments.report:
        whole = {"format": REPORT_FORMAT, "converged": converged, "ranks": comm.size, "warnings": console.warnings}
        whole |= {"key": swept.key, "values": swept.values, "runs": reports}
        on_root(comm, lambda: write_report(Path(arguments.report), whole))
    _print(console, swept.key, rows)
    console.say(f"\nwritten  {', '.join(filter(None, (table, plot, arguments.report)))}")
    return 0 if converged else 1


def _steps(report: Mapping[str, Any]) -> int:
    sections = [report["flow"]] if "flow" in report else scalar_sections(report).values()
    return sum(section["iterations"] for section in sections)


def _print(console: Console, key: str, rows: Sequence[SweepRow]) -> None:
    columns = dict(list(sweep_table(key, rows).items())[:MOST_COLUMNS])
    cells = {name: ["" if value is None else f"{value:.6g}" for value in values] for name, values in columns.items()}
    cells["converged"] = ["yes" if row.converged else "no" for row in rows]
    console.say()
    console.table(zip(*cells.values(), strict=True), header=list(map(plain_text, cells)), numeric=range(len(cells)))
