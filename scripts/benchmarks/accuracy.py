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
WAVES = [((150, 150), 0.02), ((300, 300), 0.01), ((300, 300), 0.1), ((24, 24, 24), 0.3), ((40, 40, 40), 0.3)]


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
    start = time.process_time()
    solver = LinearSolver(A, Progress())
    report = solver.approximate(b, x).report()
    whole = time.process_time() - start
    solver.destroy()
    start = time.process_time()
    solver = LinearSolver(A, Progress(), defaults=direct_options())
    solver.approximate(b, x)
    direct = time.process_time() - start
    solver.destroy()
    abandoned = " + ".join(str(attempt["iterations"]) for attempt in report.get("fallback", []))
    figures = whole - direct, direct, direct / (whole - direct)
    return " × ".join(map(str, sides)), shift, abandoned, *(f"{figure:.2f}" for figure in figures)


def main(parts: list[str]) -> None:
    if "estimate" in parts:
        header = "Case", "Unknowns", "Iterations to 1e-8", "Iterations by default", "Error estimate", "Extra time"
        print_table(header, map(estimate_row, CASES))
    if "fallback" in parts:
        header = "Grid", "Shift", "Iterations abandoned", "Lost, s", "MUMPS alone, s", "Ratio"
        print_table(header, (fallback_row(*waves) for waves in WAVES))


if __name__ == "__main__":
    main(sys.argv[1:] or ["estimate", "fallback"])
