"""Seeded problems whose rows, units, offsets and materials span many orders, and their solutions by SciPy."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sparse
from mpi4py import MPI
from scipy.sparse.linalg import splu
from support import convection_diffusion, petsc_matrix

import parsolve
from parsolve.core.progress import Progress
from parsolve.driver.problem import Problem
from parsolve.linear.options import overridden
from parsolve.linear.shell import with_entries
from parsolve.linear.solver import LinearSolver

METHODS = ("supg", "galerkin", "dg", "nonconforming", "spectral")
# The user's options, and what stands in for the default. One application of ILU shows little of a smooth error.
SOLVERS = {
    "default": ({}, {}),
    "weak default": ({}, {"pc_type": "bjacobi"}),
    "chosen": ({"pc_type": "bjacobi", "ksp_max_it": 300}, {}),
}


class Trial(NamedTuple):
    error: float  # against SciPy, relative to the range
    report: dict
    warnings: list

    @property
    def is_warned(self):
        return any("error estimate" in warning for warning in self.warnings)


def random_case(seed, cells=24):
    """Two materials, a wind in one of them, a stiff Robin condition and a graded mesh, each in some of the cases."""
    rng, method = np.random.default_rng(seed), METHODS[seed % len(METHODS)]

    def power(low, high, chance=1.0):
        return float(10 ** rng.uniform(low, high)) if rng.random() < chance else 1.0

    length, diffusivity, unit, contrast = power(-6, 4), power(-12, 6), power(-30, 30), power(-7, 7, 0.7)
    offset = unit * (power(0, 4, 0.4) - 1)
    first = rng.choice(["y < 0.5*L", "x < 0.5*L", "sin(5*pi*x/L) > 0"])
    transport = {"method": method, "diffusivity": f"where({first}, {diffusivity}, {diffusivity * contrast})"}
    if rng.random() < 0.5:
        speed = diffusivity / length * power(0, 1.5 if method in ("galerkin", "spectral") else 7)
        transport["velocity"] = [f"where({first}, {speed}, 0)" if first[0] == "y" else speed * min(contrast, 1), 0]
    if rng.random() < 0.3:
        transport["source"] = unit * diffusivity * min(contrast, 1) / length**2
    robin = {"coefficient": diffusivity / length * power(0, 9), "ambient": offset + unit}
    inlet = {"robin": robin} if rng.random() < 0.4 else {"value": offset + unit}
    transport["boundary"] = {"left": inlet, str(rng.choice(["top", "right"])): {"value": offset}}
    count = cells // 6 * 2 if method == "spectral" else cells
    box = {"cells": [count, count], "upper": [length, length], "grading": [1, power(0, 5, 0.3)]}
    box["cell"] = "triangle" if method == "nonconforming" else "quad"
    return {"parameters": {"L": length}, "mesh": {"box": box}, "transport": transport}


def random_matrix(seed, side=30):
    """With rows scaled one by one, in zones or by a penalty, or with unknowns in two units; and a load."""
    rng, size = np.random.default_rng(seed), side * side
    A = convection_diffusion(side, wind=10 ** rng.uniform(-1, 4, 2))
    x = np.sin(np.arange(size) / rng.uniform(1, size)) + rng.choice([0, 10 ** rng.uniform(0, 5)])
    orders = rng.uniform(0, 15)
    if seed % 4 == 0:
        A = sparse.diags(10 ** rng.uniform(-orders, orders, size)) @ A
    elif seed % 4 == 1:
        A = sparse.diags(10 ** rng.uniform(-orders, orders, 4).repeat(size // 4)) @ A
    elif seed % 4 == 2:
        units = 10 ** (min(orders, 10) * (np.arange(size) < size // 3))
        A, x = A @ sparse.diags(units), x / units
    else:
        A = A + sparse.diags(10 ** (2 * orders) * (np.arange(size) < side))
    A = sparse.csr_matrix(A * 10 ** rng.uniform(-20, 20))
    return A, A @ x * 10 ** rng.uniform(-150, 150)


def direct_solution(A, b):
    """By LU of the equilibrated matrix, refined in extended precision."""
    weights = 2.0 ** -np.frexp(abs(A).max(axis=1).toarray().ravel())[1]
    A, b = sparse.csr_matrix(sparse.diags(weights) @ A), weights * b
    factors, x = splu(A.tocsc()), np.zeros(len(b), np.longdouble)
    for _ in range(4):
        x += factors.solve((b - A.astype(np.longdouble) @ x).astype(float))
    return x.astype(float)


def _whole(vector):
    return np.concatenate(MPI.COMM_WORLD.allgather(vector.array_r.copy()))


def _trial(solver, progress, A, b):
    x = b.duplicate()
    solution = solver.solve(b, x)
    solution.warn(progress)
    starts, columns, values = with_entries(A).getValuesCSR()
    rows = sparse.csr_matrix((values, columns, starts), (len(starts) - 1, b.getSize()))
    exact = direct_solution(sparse.vstack(MPI.COMM_WORLD.allgather(rows)).tocsr(), _whole(b))
    error = abs(_whole(x) - exact).max() / np.ptp(exact)
    solver.destroy()
    x.destroy()
    return Trial(error, solution.report(), progress.warnings)


def solve_case(case, options=None, defaults=None):
    """`options` are the user's. `defaults` stand in for the method's own."""
    progress = Progress()
    problem = Problem(parsolve.load_case(case), MPI.COMM_WORLD, Progress())
    with problem.transport_system() as system, overridden(options or {}):
        system.solver_defaults = defaults or system.solver_defaults
        return _trial(system.solver(progress, problem.gauge(system)), progress, system.matrix, system.rhs)


def solve_matrix(matrix, load, options=None, defaults=None):
    A, progress = petsc_matrix(matrix), Progress()
    b = A.createVecLeft()
    b.array[:] = load[slice(*A.getOwnershipRange())]
    with overridden(options or {}):
        trial = _trial(LinearSolver(A, progress, defaults=defaults), progress, A, b)
    A.destroy()
    b.destroy()
    return trial


def trials(seeds, solver):
    cases = [solve_case(random_case(seed), *solver) for seed in seeds]
    return cases + [solve_matrix(*random_matrix(seed), *solver) for seed in seeds]


def print_closeness(seeds):
    """A row of a Markdown table for the default options, a weak default, and a preconditioner that the user chose."""
    for name, solver in SOLVERS.items():
        found = [trial for trial in trials(seeds, solver) if "failure" not in trial.report]
        errors = np.array([min(trial.error, 1) for trial in found])
        ratios = np.array([trial.report["error_estimate"] for trial in found])[errors > 1e-8] / errors[errors > 1e-8]
        silent = max(trial.error for trial in found if not trial.is_warned)
        figures = [f"{ratio:.2g}" for ratio in np.percentile(ratios, [0, 10, 50, 90, 100])]
        print("|", " | ".join([name, str(len(found)), *figures, f"{silent:.0e}"]), "|")


if __name__ == "__main__":
    print_closeness(range(1000, 1100))
