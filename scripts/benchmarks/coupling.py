"""The cost of equations that are solved together, and of those that are not. Prints Markdown tables.

python scripts/benchmarks/coupling.py [PART ...]      PART: cavity scalars
"""

import sys
import time
from typing import Any

from markdown import print_table

import parsolve

MUMPS = ["solver.flow_ksp_type=preonly", "solver.flow_pc_type=lu", "solver.flow_pc_factor_mat_solver_type=mumps"]


def timed(case: Any) -> tuple[dict[str, Any], float]:
    """The report of a run that must converge without a fallback, and its CPU seconds."""
    start = time.process_time()
    report = parsolve.solve(case).report
    assert report["converged"] and not any("falling back" in warning for warning in report["warnings"]), report
    return report, time.process_time() - start


def cavity() -> None:
    """The heated cavity at a Rayleigh number of 1e6 on 256 x 256 cells, from rest."""
    rows, ours = [], 0.0
    for name, options in (("FlowMG", []), ("MUMPS", MUMPS)):
        settings = ["parameters.Ra=1e6", "mesh.box.cells=[256, 256]", *options]
        report, seconds = timed(parsolve.load_case("heated-cavity", settings=settings))
        flow, nusselt, ours = report["flow"], report["scalars"]["T"]["fluxes"]["left"] * 0.71e6**0.5, ours or seconds
        counts = flow["iterations"], flow["linear_iterations"]
        rows.append((name, *counts, f"{nusselt:.4f}", f"{seconds:.1f}", f"{seconds / ours:.1f}"))
    print_table(("Solver", "Newton steps", "Linear iterations", "Nusselt number", "CPU seconds", "Ratio"), rows)


def scalars() -> None:
    """A chain on 128 x 128 cells, in which each scalar is made from the one before."""
    rows = []
    for count in (1, 1, 4, 16, 64):  # the first run pays for the imports
        common = {"diffusivity": 1e-3, "velocity": [1, 0.3], "reaction": 1, "boundary": {"left": {"value": "y"}}}
        chain = {f"c{k}": common | {"source": f"c{k - 1}" if k else "x"} for k in range(count)}
        _, seconds = timed({"mesh": {"box": {"cells": [128, 128]}}, "scalar": chain})
        rows.append((count, f"{seconds:.2f}", f"{1e3 * seconds / count:.0f}"))
    print_table(("Scalars", "CPU seconds", "Milliseconds for each"), rows[1:])


if __name__ == "__main__":
    parts = {part.__name__: part for part in (cavity, scalars)}
    for chosen in sys.argv[1:] or parts:
        print(f"## {chosen}\n", flush=True)
        parts[chosen]()
