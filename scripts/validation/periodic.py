"""The tables of docs/results/validation.md for periodic boundaries.

python scripts/validation/periodic.py [PART ...]      PART: orders pins
"""

import sys

import numpy as np
from common import DATA, ROOT
from markdown import print_table

import parsolve

sys.path.append(str(ROOT / "tests/mesh"))
import test_periodic as cases


def orders() -> None:
    """Each mesh has cells half as large as the one before, and half its time step."""
    families = {
        "a wave on triangles, from 10 x 10": [cases.waves([10, 10], "triangle", k) for k in range(4)],
        "a wave on tetrahedra, from 6 x 6 x 6": [cases.waves([6, 6, 6], "tetra", k) for k in range(3)],
        "a channel whose Gmsh file is periodic": [cases.sample(k) for k in range(4)],
        "Taylor and Green's vortices, from 12 x 12": [cases.taylor_green(n, n // 4) for n in (12, 24, 48, 96)],
        "Kolmogorov's steady flow, from 8 x 8": [cases.shear(n) for n in (8, 16, 32, 64)],
        "a wave of density in Euler flow, from 9 x 9": [cases.gas_wave(n) for n in (9, 18, 36, 72)],
    }
    rows = []
    for name, family in families.items():
        errors = np.array([cases.error_of(parsolve.solve(case).report) for case in family])
        rows.append((name, f"{errors[0]:.2e}", ", ".join(f"{order:.2f}" for order in -np.diff(np.log2(errors)))))
    print_table(("problem", "first L2 error", "orders"), rows)


def pins() -> None:
    """The force on the pins against that which drives the flow."""
    rows = []
    for refine in range(3) if DATA else ():
        report, borne = cases.pin_array(4e-5, refine)
        flow, points = report["flow"], f"{report['mesh']['points']:,}"
        rows.append((points, f"{flow['driving_force'][0]:.5f}", f"{borne[0] - 1:+.1e}", flow["iterations"]))
    print_table(("points", "driving force", "imbalance", "steps"), rows)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (orders, pins)}
    for chosen in sys.argv[1:] or parts:
        print(f"## {chosen}\n", flush=True)
        parts[chosen]()
