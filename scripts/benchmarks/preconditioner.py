"""parsolve.preconditioner against PyAMG and SciPy's spilu, as a SciPy user would call each.

python scripts/benchmarks/preconditioner.py [UNKNOWNS]

A time is the processor time from a CSR matrix to a true relative residual of 1e-8. Every setting of every family
is tried under BiCGSTAB and under flexible GMRES. Each family's best is then timed again, and the least time counts.
"""

import sys
import time
import warnings
from collections.abc import Callable
from functools import partial
from statistics import geometric_mean
from typing import Any, NamedTuple

import numpy as np
import pyamg
from markdown import print_table
from problems import system
from pyamg.krylov import bicgstab, fgmres
from scipy.sparse.linalg import LinearOperator, spilu

import parsolve

CASES_2D = ("oblique 1e-04", "glazing 5e-03", "glazing 1e-06", "plate 1e-05")
CASES_3D = ("sphere 1e-03", "vortex 1e-04")  # at a third of the size, since spilu's set-up cannot be cut short
TOLERANCE = 1e-8
GIVE_UP = 20  # a peer is stopped at this multiple of parsolve's time
METHODS = {"BiCGSTAB": partial(bicgstab, maxiter=5000), "FGMRES": partial(fgmres, restart=30, maxiter=200)}
SMOOTHING = {side: ("gauss_seidel", {"sweep": "symmetric"}) for side in ("presmoother", "postsmoother")}
Build = Callable[[Any], LinearOperator]


def amg(solver: Callable[..., Any], **settings: Any) -> Build:
    return lambda A: solver(A, max_coarse=300, coarse_solver="splu", **settings).aspreconditioner()


def ilu(drop: float, **settings: Any) -> Build:
    def build(A: Any) -> LinearOperator:
        factors = spilu(A.tocsc(), drop_tol=drop, fill_factor=20, **settings)
        return LinearOperator(A.shape, factors.solve, dtype=float)

    return build


# These matrices have a symmetric pattern, for which SuperLU's defaults are far from its best.
SYMMETRIC = {"permc_spec": "MMD_AT_PLUS_A", "diag_pivot_thresh": 0, "options": {"SymmetricMode": True}}
FAMILIES: dict[str, dict[str, Build]] = {
    "parsolve": {"FlowMG": lambda A: parsolve.preconditioner(A)},
    "PyAMG": {
        "AIR, distance 1": amg(pyamg.air_solver, restrict=("air", {"theta": 0.05, "degree": 1})),
        "AIR, filtered": amg(pyamg.air_solver, filter_operator=(True, 1e-3)),
        "classical": amg(pyamg.ruge_stuben_solver, strength=("classical", {"theta": 0.25, "norm": "min"})),
        "plain aggregation": amg(pyamg.smoothed_aggregation_solver, smooth=None, improve_candidates=None, **SMOOTHING),
        "smoothed aggregation": amg(
            pyamg.smoothed_aggregation_solver,
            symmetry="nonsymmetric",
            strength=("symmetric", {"theta": 0.1}),
            smooth=("jacobi", {"weighting": "local"}),
            improve_candidates=None,
            **SMOOTHING,
        ),
    },
    "spilu": {
        **{f"drop {drop:g}": ilu(drop, **SYMMETRIC) for drop in (1e-2, 1e-3, 1e-5)},
        "drop 0.01, COLAMD": ilu(1e-2),
    },
}


class Run(NamedTuple):
    seconds: float
    setting: str = ""
    method: str = ""


def race(A: Any, b: np.ndarray, settings: dict[str, Build], methods: list[str], best: Run) -> Run:
    """The fastest of these that converges, or `best` if none is faster."""
    for setting, build in settings.items():
        copy, start = A.copy(), time.process_time()
        try:
            M = build(copy)
        except (RuntimeError, ValueError, np.linalg.LinAlgError):  # it broke down
            continue
        set_up = time.process_time() - start
        for method in methods:
            best = min(best, Run(set_up + solve_time(A, b, M, method, best.seconds - set_up), setting, method))
    return best


def solve_time(A: Any, b: np.ndarray, M: LinearOperator, method: str, limit: float) -> float:
    """Infinite if the true residual misses the tolerance, or the time passes the limit."""
    start = time.process_time()

    def watched(r: np.ndarray) -> np.ndarray:
        if time.process_time() - start > limit:
            raise TimeoutError
        return M @ r

    try:
        x, _ = METHODS[method](A, b, tol=TOLERANCE, M=LinearOperator(A.shape, watched, dtype=float))
    except (TimeoutError, ValueError, np.linalg.LinAlgError):
        return np.inf
    seconds = time.process_time() - start
    return seconds if np.linalg.norm(b - A @ x) <= 2 * TOLERANCE * np.linalg.norm(b) else np.inf


def fastest(A: Any, b: np.ndarray, family: str, limit: float) -> Run:
    best = race(A, b, FAMILIES[family], list(METHODS), Run(limit))
    for _ in range(2 * bool(best.setting)):
        best = race(A, b, {best.setting: FAMILIES[family][best.setting]}, [best.method], best)
    return best


def row(name: str, unknowns: int, ratios: dict[str, list[float]]) -> list[str]:
    A, b = system(name, unknowns if name in CASES_2D else unknowns // 3)
    ours = fastest(A, b, "parsolve", 10.0)
    if not ours.setting:
        sys.exit(f"parsolve did not solve {name}")
    cells = [name, f"{A.shape[0]:,}", f"{ours.seconds:.3f}"]
    for family, found in ratios.items():
        best = fastest(A, b, family, GIVE_UP * ours.seconds)
        found.append(best.seconds / ours.seconds)
        cells += [f"{best.setting}, {best.method}", f"{found[-1]:.1f}"] if best.setting else ["none", f"over {GIVE_UP}"]
    return cells


def main(unknowns: int = 30_000) -> None:
    warnings.simplefilter("ignore")  # of the peers that diverge
    ratios: dict[str, list[float]] = {"PyAMG": [], "spilu": []}
    header = ["problem", "unknowns", "parsolve, s", "best of PyAMG", "ratio", "best of spilu", "ratio"]
    print_table(header, (row(name, unknowns, ratios) for name in CASES_2D + CASES_3D))
    ratios["the better of the two"] = np.minimum(*ratios.values()).tolist()
    for family, found in ratios.items():
        print(f"- Against {family}: geometric mean {geometric_mean(found):.1f}, worst {min(found):.1f}.")
    print(f"\nPyAMG {pyamg.__version__}. A peer that was stopped counts as {GIVE_UP}.")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
