"""The tables of docs/results/validation.md for buoyancy.

python scripts/validation/coupling.py [PART ...]      PART: cavity onset
"""

import sys

import numpy as np
from common import ROOT
from markdown import print_table

sys.path.append(str(ROOT / "tests/flow"))
import test_buoyancy as cases

NUSSELT = {1e3: 1.1178, 1e4: 2.2448, 1e5: 4.5216, 1e6: 8.825, 1e7: 16.523}


def cavity() -> None:
    """Each run starts from rest. The two meshes give a limit, by Richardson's rule for the second order."""
    rows = []
    for rayleigh, published in NUSSELT.items():
        sizes = (64, 128) if rayleigh > 1e5 else (32, 64)
        reports = [cases.solved(cases.cavity(rayleigh, cells)) for cells in sizes]
        coarse, fine = (cases.nusselt(report, rayleigh) for report in reports)
        found = (f"{value:.4f}" for value in (coarse, fine, fine + (fine - coarse) / 3))
        rows.append(
            (f"{rayleigh:.0e}", f"{sizes[0]}², {sizes[1]}²", *found, published, reports[1]["flow"]["iterations"])
        )
    print_table(("Ra", "cells", "coarse", "fine", "limit", "reference", "steps"), rows)


def onset() -> None:
    """Just above the onset, Ra (Nu - 1) grows in proportion to Ra less its critical value."""
    rows, rayleighs = [], np.array([1800, 1850])
    for cells in (16, 32):
        slope, offset = np.polyfit(rayleighs, [ra * (cases.layer(ra, cells) - 1) for ra in rayleighs], 1)
        rows.append((f"{cells}²", f"{-offset / slope:.1f}"))
    print_table(("cells", "critical Ra"), rows)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (cavity, onset)}
    for chosen in sys.argv[1:] or parts:
        print(f"## {chosen}\n", flush=True)
        parts[chosen]()
