"""parsolve reproduce"""

from argparse import Namespace

from mpi4py import MPI

from parsolve.cli.console import Console
from parsolve.core.errors import InputError, unknown
from parsolve.studies.tables import PAPERS, paper


def run(arguments: Namespace, comm: MPI.Comm) -> int:
    console = Console(comm, quiet=arguments.quiet)
    if arguments.paper and arguments.paper not in PAPERS:
        raise InputError(unknown("paper", arguments.paper, PAPERS))
    for name in [arguments.paper] if arguments.paper else PAPERS:
        console.say(paper(name).CITATION)
        for table in paper(name).tables(comm, quick=arguments.quick):
            console.say(f"\n{table.title} (published / computed)")
            console.table(([str(cell) for cell in row] for row in table.rows), header=table.columns)
            console.say(table.note)
    return 0
