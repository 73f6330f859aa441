"""The tables of docs/results/validation.md for heat and species.

python scripts/validation/heat.py [PART ...]      PART: terms graetz solids rod
The last part needs Gmsh.
"""

import os
import subprocess
import sys
import tempfile
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
from common import ROOT
from markdown import print_table
from pages import BLOCK

import parsolve

sys.path += [str(ROOT / "tests/discretize"), str(ROOT / "tests/driver")]
import test_readings as readings
import test_terms as cases

NUSSELT = {
    ("pipe", "value"): 3.65679,
    ("pipe", "flux"): 48 / 11,
    ("channel", "value"): 7.54070,
    ("channel", "flux"): 140 / 17,
}


def transport_of(case: Any) -> dict[str, Any]:
    return parsolve.solve(case).report["transport"]


def convergence(sections: Iterable[dict[str, Any]]) -> tuple[str, str]:
    """The first error, and the order from each mesh to the next."""
    errors = np.array([section["error"]["l2"] for section in sections])
    return f"{errors[0]:.2e}", ", ".join(f"{order:.2f}" for order in np.log2(errors[:-1] / errors[1:]))


def terms() -> None:
    """Solutions that were chosen first, with the sources that make them exact."""
    rows = []
    for name in cases.MANUFACTURED:
        sizes = (4, 8, 16) if name == "solid" else (8, 16, 32, 64)
        sections = [transport_of(cases.manufactured(name, cells)) for cells in sizes]
        rows.append((name, *convergence(sections), f"{max(map(cases.left_over, sections)):.0e}"))
    print_table(("case", "first L2 error", "orders", "largest imbalance"), rows)


def graetz() -> None:
    """The Nusselt number of a developed flow."""
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        for (shape, heating), exact in NUSSELT.items():
            found = (readings.nusselt(Path(folder), shape, heating, cells) for cells in (8, 16, 32))
            rows.append((shape, heating, *(f"{number:.4f}" for number in (*found, exact))))
    print_table(("duct", "wall", "8 cells across", "16", "32", "reference"), rows)


def solids() -> None:
    """A channel under a heated wall, and two bodies in contact."""
    with tempfile.TemporaryDirectory() as folder:
        channel = convergence(readings.conjugate(folder, [8 * n, 6 * n]) for n in (1, 2, 4, 8))
    contact = convergence(transport_of(cases.contact(50 * n, 4 * n)) for n in (1, 2, 4, 8))
    rows = [("`conjugate`, from 8 x 6", *channel), ("steel against air, from 50 cells and 4 steps", *contact)]
    print_table(("case", "first L2 error", "orders"), rows)


def rod() -> None:
    """The tutorial's hot rod: the heat that it gives, and the heat that leaves."""
    files = BLOCK.findall((ROOT / "docs/guide/tutorial.md").read_text(encoding="utf-8"))
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        for name, _, text in (file for file in files if file[0]):
            (Path(folder) / name).write_text(text)
        subprocess.run(["gmsh", "-2", "rod.geo", "-v", "2"], cwd=folder, env=dict(os.environ), check=True)
        for prandtl in (7, 1000):
            for form in ("false", "true"):
                settings = [
                    f"parameters.prandtl={prandtl}",
                    f"transport.conservative={form}",
                    "output.file=",
                    "output.plot=",
                ]
                totals = transport_of(parsolve.load_case(Path(folder) / "rod.toml", settings=settings))["totals"]
                rows.append((prandtl, form, f"{totals['rod'] + totals['inlet']:.7g}", f"{-totals['outlet']:.7g}"))
    print_table(("Prandtl number", "`conservative`", "enters", "leaves"), rows)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (terms, graetz, solids, rod)}
    for chosen in sys.argv[1:] or parts:
        print(f"## {chosen}\n", flush=True)
        parts[chosen]()
