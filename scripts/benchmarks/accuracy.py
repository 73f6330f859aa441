"""What the error estimate adds to a solve, and what is lost before the fallback. For one rank; prints Markdown tables.

Usage: accuracy.py [estimate] [fallback]
"""

import sys
import time
from functools import reduce

import numpy as np
import scipy.sparse as sparse
from markdown import print_table
from mpi4py import MPI
from petsc4py import PETSc

import parsolve
from parsolve.core.progress import Progress
from parsolve.driver.problem import Problem
from parsolve.linear.direct import direct_options
from parsolve.linear.solver import LinearSolver

REPEATS = 7
CASES = {
    "naca0012": [],
    "hemker": ["transport.bounded=false"],
    "sphere": [],
    "glazing": ["mesh.refine=1"],
    "smith-hutton": ["mesh.refine=1"],
    "plate": ["mesh.refine=1"],
    "elman-1": ["mesh.refine=2"],
    "swirl": ["mesh.refine=2"],
    "layers": ["transport.method=dg", "transport.degree=1", "mesh.refine=2"],
    "spectral-glazing": [],
}
# The Laplacian, less so much of the identity that multigrid fails: the points along each side, and that shift.
WAVES = [((300, 300), 0.1), ((300, 300), 0.003), ((40, 40, 40), 0.3)]


class Timer(Progress):
    """Notes the CPU time of the last warning, which is that of the last fallback."""

    warned: float | None = None

    def warn(self, text: str) -> None:
        self.warned = time.process_time()


def estimate_row(name: str) -> tuple[object, ...]:
    problem = Problem(parsolve.load_case(name, settings=CASES[name]), MPI.COMM_WORLD, Progress())
    problem.solve_flow()
    seconds, reports = {False: np.inf, True: np.inf}, {}
    with problem.transport_system() as system:
        x = system.rhs.duplicate()
        for estimating in (False, True) * REPEATS:
            start = time.process_time()
            solver = system.solver(Progress(), problem.gauge(system))
            assert isinstance(solver, LinearSolver)
            reports[estimating] = (solver.solve if estimating else solver.approximate)(system.rhs, x).report()
            seconds[estimating] = min(seconds[estimating], time.process_time() - start)
            solver.destroy()
    counts = [report["iterations"] for report in reports.values()]
    extra = f"{seconds[True] / seconds[False] - 1:.0%}"
    return f"`{name}`", f"{x.getSize():,}", *counts, f"{reports[True]['error_estimate']:.0e}", extra


def fallback_row(sides: tuple[int, ...], shift: float) -> tuple[object, ...]:
    lines = [sparse.diags([-1.01, 2, -0.99], [-1, 0, 1], (side, side)) for side in sides]
    rows = sparse.csr_matrix(reduce(sparse.kronsum, lines) - shift * sparse.eye(np.prod(sides)))
    A = PETSc.Mat().createAIJ(rows.shape, csr=(rows.indptr, rows.indices, rows.data))
    x, b = A.createVecs()
    b.set(1)
    timer, start = Timer(), time.process_time()
    solver = LinearSolver(A, timer)
    report = solver.approximate(b, x).report()
    solver.destroy()
    grid = " × ".join(map(str, sides))
    if timer.warned is None:
        return grid, shift, "no fallback", "", "", ""
    lost, start = timer.warned - start, time.process_time()
    solver = LinearSolver(A, Progress(), defaults=direct_options())
    solver.approximate(b, x)
    direct = time.process_time() - start
    solver.destroy()
    abandoned = sum(attempt["iterations"] for attempt in report["fallback"])
    return grid, shift, abandoned, f"{lost:.2f}", f"{direct:.2f}", f"{direct / lost:.1f}"


def main(parts: list[str]) -> None:
    if "estimate" in parts:
        header = "Case", "Unknowns", "Iterations to 1e-8", "Iterations by default", "Error estimate", "Extra time"
        print_table(header, map(estimate_row, CASES))
    if "fallback" in parts:
        header = "Grid", "Shift", "Iterations abandoned", "Lost, s", "MUMPS alone, s", "Ratio"
        print_table(header, (fallback_row(*waves) for waves in WAVES))


if __name__ == "__main__":
    main(sys.argv[1:] or ["estimate", "fallback"])
