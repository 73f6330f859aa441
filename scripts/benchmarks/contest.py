"""Racing FlowMG against PETSc's solvers, each used as a host program would: through options alone.

A time runs from an assembled matrix to a true relative residual of 1e-8, set-up included, from a zero guess. One rank
counts processor time, and several count wall time.
"""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc
from scipy import sparse

from parsolve.linear.options import overridden
from parsolve.matrices.system import DistributedSystem
from parsolve.studies.peers import peers

COMM = MPI.COMM_WORLD
OURS = {"pc_type": "python", "pc_python_type": "parsolve.pc.FlowMG"}
TOLERANCE = 1e-8
Options = dict[str, Any]
Whole = tuple[sparse.csr_matrix, np.ndarray]
clock = time.process_time if COMM.size == 1 else time.perf_counter


class System(NamedTuple):
    matrix: PETSc.Mat
    rhs: PETSc.Vec
    blocks: PETSc.Mat | None = None  # the same as BAIJ, for the peers that gain from it


class Run(NamedTuple):
    seconds: float  # infinite for a failure
    iterations: int


@contextmanager
def distributed(load: Callable[[], Whole]) -> Iterator[System]:
    """METIS parts of a system that rank 0 loads."""
    system = DistributedSystem(COMM, load() if COMM.rank == 0 else None)
    yield System(system.matrix, system.rhs)
    system.destroy()


@contextmanager
def in_slices(A: sparse.csr_matrix, b: np.ndarray, width: int) -> Iterator[System]:
    """Consecutive rows for each rank, as PETSc cuts a matrix that it loads."""
    first, last = (len(b) // width * rank // COMM.size * width for rank in (COMM.rank, COMM.rank + 1))
    mine, size = A[first:last], (last - first, len(b))
    matrix = PETSc.Mat().createAIJ((size, size), width, csr=(mine.indptr, mine.indices, mine.data))
    system = System(matrix, matrix.createVecLeft(), matrix.convert("baij", PETSc.Mat()) if width > 1 else None)
    system.rhs.array[:] = b[first:last]
    yield system
    for item in system:
        if item:
            item.destroy()


@contextmanager
def krylov(A: PETSc.Mat, options: Options) -> Iterator[PETSc.KSP]:
    with overridden({"ksp_pc_side": "right", "ksp_max_it": 100_000, **options}):
        ksp = PETSc.KSP().create(A.comm)
        ksp.setOperators(A)
        ksp.setFromOptions()
        yield ksp
        ksp.destroy()


def solve(ksp: PETSc.KSP, b: PETSc.Vec, limit: float = np.inf) -> Run:
    """It gives up after `limit` seconds, or sooner if its latest rate, tripled, would miss that."""
    x, goal, history = b.duplicate(), TOLERANCE * b.norm(), []

    def stop(_ksp: PETSc.KSP, count: int, norm: float) -> int | None:
        if norm <= goal:
            return PETSc.KSP.ConvergedReason.CONVERGED_RTOL
        if count % 10 == 9:
            history.append((clock() - start, np.log(min(norm, 1e300) / goal)))
            if COMM.bcast(_hopeless(history, limit)):
                return PETSc.KSP.ConvergedReason.DIVERGED_DTOL
        return None if np.isfinite(norm) else PETSc.KSP.ConvergedReason.DIVERGED_NANORINF

    ksp.setConvergenceTest(stop)
    COMM.Barrier()
    start = clock()
    try:
        ksp.solve(b, x)
    except PETSc.Error:  # a solver that raises has lost
        x.set(0)
    seconds, r = COMM.allreduce(clock() - start, MPI.MAX), b.duplicate()
    ksp.getOperators()[0].mult(x, r)
    r.axpy(-1, b)
    solved = r.norm() <= 2 * goal
    for vector in (x, r):
        vector.destroy()
    return Run(seconds if solved else np.inf, ksp.getIterationNumber())


def _hopeless(history: list[tuple[float, float]], limit: float) -> bool:
    times, left = np.array(history).T
    least, half = np.minimum.accumulate(left), len(times) // 2
    if times[-1] < limit / 3 or len(times) < 6:
        return bool(times[-1] > limit)
    rate = (least[half] - least[-1]) / (times[-1] - times[half])
    return bool(times[-1] > limit or least[-1] > 3 * rate * (limit - times[-1]))


def timed(system: System, options: Options, limit: float = np.inf) -> Run:
    blocked = system.blocks and "ilu" in options.values()
    with krylov(system.blocks if blocked else system.matrix, options) as ksp:
        return solve(ksp, system.rhs, limit)


def described(system: System) -> tuple[Run, list[str]]:
    """FlowMG's run, and what it says of itself."""
    with krylov(system.matrix, OURS | {"ksp_max_it": 1000}) as ksp:
        return solve(ksp, system.rhs), ksp.pc.getPythonContext().operator.describe()


def contest(system: System, only: list[str] | None = None, repeats: int = 3) -> dict[str, Any]:
    """Each peer runs once, until it is out of the running. The finalists and FlowMG then take turns.

    A first run also pays for fresh memory, so the finalists are the fastest two. A set-up cannot be stopped, so MUMPS
    runs only if no other peer is quick, and BoomerAMG only on a matrix without zeros on its diagonal.
    """
    ours, lines = described(system)
    contenders, first = peers(COMM.size), {}
    diagonal = system.matrix.getDiagonal()
    zeros = COMM.allreduce(np.count_nonzero(diagonal.array_r == 0))
    diagonal.destroy()
    product = min(_product_seconds(system) for _ in range(5))
    for name in sorted(only or contenders, key=lambda name: (name == "MUMPS", "aggr" not in name, "RCM" not in name)):
        fastest = min([*first.values(), 12 * ours.seconds, 20_000 * product])
        quick = fastest < 300 * product and system.rhs.getSize() > 10_000
        if not ((name == "MUMPS" and quick) or ("AMG" in name and zeros)):
            first[name] = timed(system, contenders[name], 1.3 * fastest).seconds
    finalists = [name for name in sorted(first, key=first.__getitem__)[:2] if first[name] < 1.3 * min(first.values())]
    best = {name: first[name] for name in finalists}
    for _ in range(repeats - 1):
        ours = min(ours, timed(system, OURS | {"ksp_max_it": 1000}))
        for name in finalists:
            best[name] = min(best[name], timed(system, contenders[name], 2 * best[name]).seconds)
    peer = min(best, key=best.__getitem__, default="none")
    result = {"unknowns": system.rhs.getSize(), **ours._asdict(), "peer": peer, "peer_seconds": best.get(peer, np.inf)}
    return result | {"memory": memory_of(lines)}


def _product_seconds(system: System) -> float:
    x, start = system.rhs.duplicate(), clock()
    system.matrix.mult(system.rhs, x)
    seconds = COMM.allreduce(clock() - start, MPI.MAX)
    x.destroy()
    return seconds


def memory_of(lines: list[str]) -> float | None:
    """FlowMG's arrays over the matrix's, from its description."""
    shares = [float(line.split()[-4]) for line in lines if line.strip().startswith("memory")]
    return sum(shares) or None


def warm_up() -> None:
    """The first use of a solver loads its libraries."""
    A = sparse.diags([-1, 2.0, -0.9], [-1, 0, 1], (60, 60))
    with in_slices(sparse.kronsum(A, A, "csr"), np.ones(3600), 1) as system:
        for options in (OURS, *peers(COMM.size).values()):
            timed(system, options, 1)
