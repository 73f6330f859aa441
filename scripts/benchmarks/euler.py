"""The Euler solver's default linear solver against its peers, in the same nonlinear loop. Prints Markdown tables.

python scripts/benchmarks/euler.py [small] [large] [sweeps]
mpiexec -n 2 python scripts/benchmarks/euler.py small
"""

import sys

from flow_race import Solver, against_best, fastest, incomplete_factors
from markdown import print_table
from mpi4py import MPI

from parsolve.flow.euler.newton import KRYLOV

SMALL = {
    "aerofoil, Mach 0.8": ("euler-naca0012",),
    "aerofoil, Mach 0.3": ("euler-naca0012", "flow.mach=0.3"),
    "wedge, Mach 2": ("euler-wedge", "mesh.refine=1"),
    "wing, Mach 0.84": ("euler-wing", "mesh.refine=0"),
}
LARGE = {"aerofoil, Mach 0.8": ("euler-naca0012", "mesh.refine=1"), "wing, Mach 0.84": ("euler-wing",)}
PEERS = incomplete_factors(KRYLOV["ksp_gmres_restart"], KRYLOV["ksp_max_it"])
SWEEPS = {
    "block Jacobi": {"pc_type": "pbjacobi"},
    "streamline Gauss-Seidel": {"pc_type": "streamline"},
    "streamline, symmetric": {"pc_type": "streamline", "pc_streamline_type": "symmetric"},
    "ASM with ILU(0)": {"pc_type": "asm"},
    "`blockilu`, the default": {},
}


def sweeps() -> None:
    """Block Jacobi's iterations and time over each preconditioner's."""
    columns = []
    labels = ("aerofoil, Mach 0.8", "wing, Mach 0.84")
    for label in labels:
        runs = [fastest(SMALL[label], Solver(options)) for options in SWEEPS.values()]
        gains = ([runs[0][key] / run[key] for key in ("linear_iterations", "linear")] for run in runs)
        columns.append([f"{fewer:.1f}, {faster:.1f}" for fewer, faster in gains])
    rows = zip(SWEEPS, *columns, strict=True)
    print_table(("gain in iterations, and in time", *labels), rows, silent=MPI.COMM_WORLD.rank > 0)


if __name__ == "__main__":
    parts = {"small": lambda: against_best(SMALL, PEERS), "large": lambda: against_best(LARGE, PEERS), "sweeps": sweeps}
    for name in sys.argv[1:] or parts:
        parts[name]()
