"""The tables of docs/results/turbulence.md. NASA's grids are looked for in PARSOLVE_TEST_DATA/turbulence.

python scripts/validation/turbulence.py [PART ...]      PART: manufactured ducts cells plate bump aerofoil space
"""

import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from common import DATA
from markdown import print_table
from scipy.integrate import solve_bvp

# isort: split
import turbulent_cases as cases

import parsolve

WORK = ("Newton steps", "FlowMG cycles")
Rows = Iterator[tuple[object, ...]]


def solved(case: dict[str, Any]) -> tuple[dict[str, Any], tuple[object, object]]:
    """The report, and the columns of WORK."""
    report = parsolve.solve(case).report
    flow = report["flow"]
    cycles = flow["linear_iterations"] if flow["preconditioner"] == "flowmg" else "fell back"
    return report, (flow["iterations"] if flow["converged"] else "failed", cycles)


def manufactured(folder: Path) -> None:
    """Orders from 16 to 32 and from 32 to 64 cells along a side."""
    rows = []
    for cell in ("quad", "triangle"):
        errors = np.array([cases.manufactured_errors(cells, cell) for cells in (16, 32, 64)])
        rows.append((cell, *(f"{a:.2f}, {b:.2f}" for a, b in np.log2(errors[:-1] / errors[1:]).T)))
    print_table(("cells", "u", "v", "χ"), rows)


def collocated(reynolds: float, *, pipe: bool) -> tuple[float, float, float]:
    """The bulk and the centre's U+ and the centre's T+, from the ordinary differential equations in y+."""
    nu = cases.VISCOSITY  # which makes a wall unit that long

    def slopes(y: Any, values: Any) -> Any:
        chi, flux, speed = values[:3]
        radius, eddy, slope = 1 - y / reynolds, chi**4 / (abs(chi) ** 3 + 7.1**3), flux / (1 + chi)
        shear = radius / (1 + eddy)
        growth = cases.production_less_destruction(chi, shear / nu, y * nu)
        bend = pipe * flux / (radius * reynolds) - 0.622 * slope**2 - growth / 1.5
        return np.array([slope, bend, shear, radius / (1 / 0.71 + eddy / 0.9), speed * (2 * radius) ** pipe / reynolds])

    def ends(wall: Any, middle: Any) -> Any:
        return np.array([wall[0] - y[0] * wall[1], middle[1], wall[2] - y[0], wall[3] - 0.71 * y[0], wall[4]])

    y = np.geomspace(1, reynolds * (1 - 1e-4) + 1, 300) - 1 + 1e-3
    chi = 0.1 * reynolds * np.tanh(4.1 * y / reynolds)
    guess = np.array([chi, (1 + chi) * np.gradient(chi, y), 0 * y, 0 * y, 0 * y])
    found = solve_bvp(slopes, ends, y, guess, tol=1e-4, max_nodes=3000)
    assert found.success, found.message
    return found.y[4, -1], found.y[2, -1], found.y[3, -1]


def ducts(folder: Path) -> None:
    """The reference and our error, with 80 cells from the middle to the wall."""
    rows = []
    for name in ("channel", "pipe"):
        for reynolds in cases.CHANNEL:
            reference = collocated(reynolds, pipe=name == "pipe")
            report, work = solved(cases.duct(reynolds, pipe=name == "pipe"))
            found = cases.duct_values(report, pipe=name == "pipe")
            errors = [f"{exact:.3f} ({value / exact - 1:+.2%})" for value, exact in zip(found, reference, strict=True)]
            rows.append((name, reynolds, *errors, *work))
    print_table(("duct", "Reτ", "bulk U⁺", "centre U⁺", "centre T⁺", *WORK), rows)


def cells(folder: Path) -> None:
    """The plate on 35 x 25 points, and 3 across in 3D."""

    def rows() -> Rows:
        for kind in ("quad", "triangle", "hexahedron", "wedge", "tetra"):
            report, work = solved(cases.plate(folder, kind))
            yield kind, f"{report['flow']['coefficients']['wall']['drag']:.6f}", *work

    print_table(("cells", "Cd", *WORK), rows())


def on_grids(folder: Path, name: str, wall: str, grids: tuple[str, ...], x: float, **flow: float) -> Rows:
    for grid in grids if DATA else ():
        case = cases.nasa(name, f"{DATA}/turbulence/{name}_turb_{grid}.su2", folder, **flow)
        report, work = solved(case)
        found = report["flow"]["coefficients"][wall]
        yield grid, f"{found['lift']:.5f}", f"{found['drag']:.6f}", f"{cases.friction(case, x):.6f}", *work


def plate(folder: Path) -> None:
    rows = on_grids(folder, "flatplate", "wall", ("35x25", "69x49", "137x97"), 0.970084)
    print_table(("grid", "Cd", "Cf(0.97)", *WORK), ((grid, *rest) for grid, _, *rest in rows))


def bump(folder: Path) -> None:
    print_table(("grid", "Cl", "Cd", "Cf(0.75)", *WORK), on_grids(folder, "bump", "bump", ("89x41", "177x81"), 0.75))


def aerofoil(folder: Path) -> None:
    rows = (
        (angle, grid, lift, drag, *work)
        for angle in (0, 10)
        for grid, lift, drag, _, *work in on_grids(folder, "naca0012", "airfoil", ("113x33", "225x65"), 0, angle=angle)
    )
    print_table(("angle", "grid", "Cl", "Cd", *WORK), rows)


def space(folder: Path) -> None:
    """Flows that vary in all three directions."""

    def rows() -> Rows:
        bump = (
            {"bump, 9 x 89 x 41": cases.bump_in_space(f"{DATA}/turbulence/bump_turb_89x41.su2", folder, 9)}
            if DATA
            else {}
        )
        for title, case in (bump | {"swept wing at 4°": cases.wing(folder, 3, angle=4)}).items():
            report, work = solved(case)
            found = list(report["flow"]["coefficients"].values())[-1]
            yield title, f"{found['lift']:.5f}", f"{found['drag']:.6f}", *work

    print_table(("flow", "Cl", "Cd", *WORK), rows())


if __name__ == "__main__":
    parts = {part.__name__: part for part in (manufactured, ducts, cells, plate, bump, aerofoil, space)}
    with tempfile.TemporaryDirectory() as scratch:
        for chosen in sys.argv[1:] or parts:
            parts[chosen](Path(scratch))
