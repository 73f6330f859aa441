"""Timing one solver on one system, without the fallback."""

import time
from collections.abc import Mapping
from typing import Any

from mpi4py import MPI
from petsc4py import PETSc

from parsolve.core.errors import InputError
from parsolve.linear.krylov import Krylov, Outcome
from parsolve.linear.options import overridden, solver_options
from parsolve.linear.vectors import scratch

CLOCK_EVERY = 5  # iterations between looks at the clock, which the ranks must agree on


def race(
    A: PETSc.Mat, b: PETSc.Vec, options: Mapping[str, Any], *, seconds: float, x: PETSc.Vec | None = None
) -> Outcome:
    """Set up and solve from zero. A solver that PETSc refuses, or that runs out of time, gives a failed outcome.

    The database's other options, such as a tolerance, hold for every solver. A set-up cannot be interrupted.
    The solution is left in `x`, if that is given. Collective.
    """
    comm = A.comm.tompi4py()

    def watch(count: int, residual: float) -> str | None:
        late = count % CLOCK_EVERY == 0 and comm.allreduce(time.perf_counter() - start > seconds, MPI.LOR)
        return f"out of time after {seconds:.3g} s" if late else None

    with (
        overridden(dict.fromkeys(["pc_type", "pc_python_type", *options])),
        solver_options(options),
        scratch(b, 1) as (own,),
    ):
        try:
            krylov = Krylov(A)
            try:
                comm.Barrier()
                start = time.perf_counter()
                return krylov.solve(b, own if x is None else x, watch)
            finally:
                krylov.destroy()
        except InputError as error:
            return Outcome(str(options.get("pc_type")), failure=str(error))
