"""parsolve matrix"""

from argparse import Namespace
from pathlib import Path

from mpi4py import MPI

from parsolve.cli.console import Console
from parsolve.cli.summary import finish
from parsolve.core.errors import InputError, unknown
from parsolve.core.parallel import on_root
from parsolve.driver import matrix
from parsolve.linear.options import solver_options
from parsolve.matrices.files import SOLUTION_SUFFIXES
from parsolve.output.files import check_outputs


def run(arguments: Namespace, comm: MPI.Comm) -> int:
    console, file = Console(comm, quiet=arguments.quiet), Path(arguments.file)
    rhs, solution = (Path(name) if name else None for name in (arguments.rhs, arguments.solution))
    if solution and solution.suffix.lower() not in SOLUTION_SUFFIXES:
        raise InputError(f"{solution}: {unknown('output format', solution.suffix, SOLUTION_SUFFIXES)}")
    on_root(comm, lambda: check_outputs([file, rhs or file], others=(arguments.solution, arguments.report)))
    with solver_options({}):
        report = matrix.run(comm, file, rhs, solution, console)
        return finish(console, comm, report, arguments.report, [arguments.solution])
