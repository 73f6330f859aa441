"""The incompressible solver against its peers, in the same nonlinear loop. Prints Markdown tables.

python scripts/benchmarks/incompressible.py [small] [large] [split]
mpiexec -n 2 python scripts/benchmarks/incompressible.py small
"""

import sys
from collections.abc import Iterator

from flow_race import Solver, against_best, fastest, incomplete_factors
from markdown import print_table
from mpi4py import MPI

from parsolve.flow.incompressible.monolithic import CYCLES

SMALL = {
    "cavity, Re 1000": ("cavity",),
    "Schäfer-Turek": ("schaefer-turek",),
    "cylinder, Re 40": ("cylinder",),
    "aerofoil, Re 500": ("naca0012-viscous",),
    "plate, Re 1e5": ("blasius",),
    "sphere, Re 100": ("sphere-viscous",),
}
CUBE = (
    "mesh.box={cells = [30, 30, 30], cell = 'tetra'}",
    "flow.boundary.top.velocity=[1, 0, 0]",
    "parameters.reynolds=400",
)
LARGE = {
    "cavity, Re 1000": ("cavity", "mesh.box.cells=[316, 316]"),
    "cylinder, Re 40": ("cylinder", "mesh.refine=2"),
    "plate, Re 1e5": ("blasius", "mesh.refine=1"),
    "sphere, Re 100": ("sphere-viscous", "mesh.refine=1"),
    "3D cavity, Re 400": ("cavity", *CUBE),
}
MUMPS = {"pc_type": "lu", "pc_factor_mat_solver_type": "mumps", "ksp_gmres_restart": CYCLES}
PEERS = incomplete_factors(CYCLES, 5 * CYCLES) | {"MUMPS": Solver(MUMPS, kept=True)}


def split() -> None:
    def rows() -> Iterator[tuple[str, ...]]:
        for label in ("Schäfer-Turek", "cylinder, Re 40"):
            ours, peer = (fastest(case, Solver()) for case in (SMALL[label], (*SMALL[label], "flow.scheme=split")))
            yield label, f"{ours['iterations']}, {peer['iterations']}", f"{ours['whole']:.2f}, {peer['whole']:.1f}"

    header = "case", "steps: monolithic, split", "seconds: monolithic, split"
    print_table(header, rows(), silent=MPI.COMM_WORLD.rank > 0)


if __name__ == "__main__":
    parts = {"small": lambda: against_best(SMALL, PEERS), "large": lambda: against_best(LARGE, PEERS), "split": split}
    for name in sys.argv[1:] or parts:
        parts[name]()
