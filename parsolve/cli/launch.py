"""Starting MPI and PETSc, running a command, and ending every rank together."""

import contextlib
import io
import os
import sys
import time
import traceback
from collections.abc import Sequence
from importlib import import_module
from pathlib import Path
from typing import Any

from parsolve.cli.arguments import parse, split
from parsolve.cli.console import Console, ignore_closed_pipes
from parsolve.core.errors import PETSC_OUT_OF_MEMORY, InputError
from parsolve.core.files import read_bytes
from parsolve.core.library_warnings import as_one_warning

BAD_INPUT, FAULT, INTERRUPTED = 2, 3, 130
ABORT_DELAY = 5.0  # seconds that a failed rank waits for the others to fail too
MPIEXEC_COUNTS = ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE")  # where Open MPI and MPICH say how many they started


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command and return its exit status."""
    ours, petsc = split(sys.argv[1:] if argv is None else argv)
    try:
        from mpi4py import MPI
    except (ImportError, RuntimeError) as error:
        return _without_mpi(ours, error)
    comm = MPI.COMM_WORLD
    meeting = comm.Dup()  # kept apart, since a failure can leave messages pending on `comm`
    try:
        with contextlib.redirect_stdout(printed := io.StringIO()):
            arguments = parse(ours)
        if arguments.command not in ("cases", "info"):
            if warning := _launch_warning(comm, arguments.command):
                print(f"parsolve: warning: {warning}", file=sys.stderr)
            _start_petsc(petsc)
        with as_one_warning(comm, Console(comm)):
            status = import_module(f"parsolve.cli.{arguments.command}").run(arguments, comm)
    except SystemExit:  # help, or the version
        Console(comm).say(printed.getvalue(), end="")
        status = 0
    except (Exception, KeyboardInterrupt) as error:
        status = _end(meeting, *_verdict(error, comm.rank))
    meeting.Free()
    return status


def _verdict(error: BaseException, rank: int) -> tuple[str, int]:
    """The message and the exit status."""
    if hasattr(error, "ierr") and error.__cause__:  # newer petsc4py wraps what a Python callback raises
        error = error.__cause__
    if isinstance(error, InputError):
        return f"error: {error}", BAD_INPUT
    if isinstance(error, MemoryError) or getattr(error, "ierr", None) == PETSC_OUT_OF_MEMORY:
        return "error: out of memory; use a smaller mesh or more machines", BAD_INPUT
    if isinstance(error, KeyboardInterrupt):
        return "interrupted", INTERRUPTED
    if os.environ.get("PARSOLVE_TRACEBACK"):
        traceback.print_exc()
    what = " ".join(f"{type(error).__name__}: {error}".split())
    return f"internal error on rank {rank}: {what} (PARSOLVE_TRACEBACK=1 shows where)", FAULT


def launcher_mismatch(comm: Any) -> str | None:
    """Why each of several processes runs alone, as they do under a launcher that this MPI does not understand."""
    if comm.size > 1:
        return None
    if (launched := _count(*MPIEXEC_COUNTS)) > 1:
        return f"mpiexec started {launched} processes and MPI sees 1: they are from different MPIs"
    if not launched and (tasks := _srun_tasks()) > 1:
        return f"srun started {tasks} processes and MPI sees 1: srun needs --mpi=pmix, or another of --mpi=list"
    return None


def _count(*variables: str) -> int:
    """The largest number in these environment variables, or 0."""
    values = (os.environ.get(name, "") for name in variables)
    return max(int(value) if value.isdecimal() else 0 for value in values)


def _srun_tasks() -> int:
    """How many processes srun started with this one, or 0 in a batch script or an interactive shell."""
    if "SLURM_PTY_PORT" in os.environ:
        return 0
    if _count("SLURM_PROCID"):  # a batch script is always task 0
        return _count("SLURM_STEP_NUM_TASKS") or _count("SLURM_NTASKS")
    return _count("SLURM_STEP_NUM_TASKS")


def _launch_warning(comm: Any, command: str) -> str | None:
    if mismatch := launcher_mismatch(comm):
        return f"{mismatch}. Each solves the whole case"
    unlaunched = comm.size == 1 and not _count(*MPIEXEC_COUNTS) and _srun_tasks() == 0
    if command in ("solve", "sweep") and unlaunched and (tasks := _count("SLURM_NTASKS")) > 1:
        return f"the SLURM job has {tasks} tasks and this run uses 1; start it with srun or mpiexec"
    return None


def _without_mpi(words: list[str], error: Exception) -> int:
    if words[:1] == ["info"]:
        return import_module("parsolve.cli.info").run(None, None)
    print(f"parsolve: error: cannot import mpi4py ({error}); `parsolve info` says what to install", file=sys.stderr)
    return BAD_INPUT


def _start_petsc(words: list[str]) -> None:
    for option, value in zip(words, [*words[1:], ""], strict=False):
        if option in ("-options_file", "-options_file_yaml"):
            if not value or value.startswith("-"):
                raise InputError(f"{option} needs the name of a file")
            read_bytes(Path(value))
    try:
        import petsc4py

        petsc4py.init([sys.argv[0], "-options_left", "0", *words])  # parsolve warns of unread options itself
        import_module("parsolve.core.petsc").hold_world()
    except (ImportError, RuntimeError) as error:
        raise InputError(f"cannot start PETSc ({error}); `parsolve info` checks the install") from None
    ignore_closed_pipes()


def _end(meeting: Any, message: str, status: int) -> int:
    """Print one message. If the other ranks do not come with an error of their own, abort them."""
    arrival = meeting.Ibarrier()
    deadline = time.monotonic() + ABORT_DELAY + min(0.5 * meeting.rank, 10)  # the lowest failed rank speaks first
    while not (together := arrival.Test()) and time.monotonic() < deadline:
        time.sleep(0.002)
    if meeting.rank == 0 or not together:
        print(f"parsolve: {message}", file=sys.stderr, flush=True)
    if not together:
        meeting.Abort(status)
    return status
