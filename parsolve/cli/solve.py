"""parsolve solve"""

import json
from argparse import Namespace
from pathlib import Path

from mpi4py import MPI

from parsolve.case.load import DEFAULT_CASE, builtin_names, load_case
from parsolve.cli.console import Console
from parsolve.cli.summary import finish
from parsolve.core.parallel import from_root
from parsolve.driver import run as driver
from parsolve.driver.files import name_files, pictures
from parsolve.linear.options import solver_options
from parsolve.output.files import PICTURES


def run(arguments: Namespace, comm: MPI.Comm) -> int:
    console, settings = Console(comm, quiet=arguments.quiet), list(arguments.set)
    picture = Path(arguments.output or "").suffix.lower() in PICTURES
    for key, path in (("plot" if picture else "file", arguments.output), ("plot", arguments.plot)):
        if path is not None:
            settings.append(f"output.{key}={json.dumps(path, ensure_ascii=False)}")
    name, restart = arguments.case, arguments.restart
    if name is None and isinstance(restart, str) and (restart.lower().endswith(".toml") or restart in builtin_names()):
        name, restart = restart, True  # as in: --restart case.toml
    case = from_root(comm, lambda: name_files(load_case(name or DEFAULT_CASE, settings=settings), arguments.report))
    console.say(case.title or case.origin)
    with solver_options(case.solver):
        report, output = driver.run(case, comm, console, restart=restart).report, case.output
        solved = [name for name in case.scalars if name in driver.scalar_sections(report)]
        files = [
            output.file,
            *pictures(output.plot, solved).values(),
            *(line.file for line in output.lines),
            output.surface,
            output.surface_plot,
            *((output.series, output.history) if "time" in report else ()),
        ]
        files = files if report["converged"] or not report.get("stopped") else []
        return finish(console, comm, report, arguments.report, [*files, report.get("checkpoint")])
