"""How the cost of a turbulent flow grows with its grid. NASA's grids are read from $PARSOLVE_TEST_DATA/turbulence.

python scripts/benchmarks/turbulence.py growth            four times the points, in the plane
mpiexec -n 2 python scripts/benchmarks/turbulence.py large [PLANES]     the bump in 3D: 33 planes are 473,121 points
"""

import os
import resource
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from markdown import print_table
from mpi4py import MPI

sys.path.append(str(Path(__file__).parents[2] / "tests"))
import turbulent_cases as cases

import parsolve

COMM = MPI.COMM_WORLD
PAIRS = (
    ("flatplate", 0, "35x25", "69x49"),
    ("flatplate", 0, "69x49", "137x97"),
    ("bump", 0, "89x41", "177x81"),
    ("naca0012", 0, "113x33", "225x65"),
    ("naca0012", 10, "113x33", "225x65"),
)


def grid_file(name: str, grid: str) -> Path:
    path = Path(os.environ.get("PARSOLVE_TEST_DATA", ""), "turbulence", f"{name}_turb_{grid}.su2")
    if not path.is_file():
        raise SystemExit(f"{path.name} is not in $PARSOLVE_TEST_DATA/turbulence")
    return path


def timed(case: dict[str, Any]) -> tuple[dict[str, Any], float]:
    """The flow's report, and the seconds from reading the mesh to the end, without output."""
    start = time.perf_counter()
    flow = parsolve.solve(case | {"output": {}}).report["flow"]
    if not flow["converged"] or flow["preconditioner"] != "flowmg":
        raise SystemExit(f"the flow ended with {flow['preconditioner']}: {flow.get('failure', 'converged')}")
    return flow, time.perf_counter() - start


def growth(folder: Path) -> None:
    """Each time is the least of three."""

    def rows() -> Iterator[tuple[object, ...]]:
        for name, angle, *grids in PAIRS:
            runs = [
                [timed(cases.nasa(name, grid_file(name, grid), folder, angle=angle)) for _ in range(3)]
                for grid in grids
            ]
            (few, short), (many, long) = ((run[0][0]["iterations"], min(seconds for _, seconds in run)) for run in runs)
            title = name + f" at {angle}°" * (name == "naca0012")
            yield (
                title,
                ", ".join(grids),
                f"{few}, {many}",
                f"{many / few:.2f}",
                f"{short:.2f}, {long:.2f}",
                f"{long / short:.1f}",
            )

    table = list(rows())
    if COMM.rank == 0:
        print_table(("flow", "grids", "Newton steps", "growth", "seconds", "growth"), table)


def large(folder: Path, planes: str = "33") -> None:
    """Memory is the sum of the ranks' peaks."""
    case = COMM.bcast(None if COMM.rank else cases.bump_in_space(grid_file("bump", "177x81"), folder, int(planes)))
    flow, seconds = timed(case)
    gigabytes = COMM.allreduce(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss) * 1024 / 1e9
    found, work = flow["coefficients"]["bump"], (flow["iterations"], flow["linear_iterations"])
    row = (f"{177 * 81 * int(planes):,}", COMM.size, f"{found['lift']:.5f}", f"{found['drag']:.6f}", *work)
    if COMM.rank == 0:
        columns = "points", "ranks", "Cl", "Cd", "Newton steps", "FlowMG cycles", "seconds", "GB"
        print_table(columns, [(*row, f"{seconds:.0f}", f"{gigabytes:.1f}")])


if __name__ == "__main__":
    part, *arguments = sys.argv[1:] or ["growth"]
    with tempfile.TemporaryDirectory() as scratch:
        {"growth": growth, "large": large}[part](Path(scratch), *arguments)
