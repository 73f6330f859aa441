"""The tables of docs/results/validation.md for flow in ducts.

python scripts/validation/ducts.py [PART ...]      PART: poiseuille womersley sphere nozzle
"""

import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
from common import ROOT
from markdown import print_table
from meshing import unit_mesh, write_su2
from scipy.optimize import brentq

import parsolve

sys.path.append(str(ROOT / "tests/flow"))
import test_ducts as cases


def orders(flows: list[dict[str, Any]]) -> tuple[str, str]:
    """The first error of the velocity, and the order from each mesh to the next."""
    errors = np.array([flow["error"]["velocity"]["l2"] for flow in flows])
    return f"{errors[0]:.2e}", ", ".join(f"{order:.2f}" for order in np.log2(errors[:-1] / errors[1:]))


def poiseuille() -> None:
    """Water in a pipe, driven by its pressure drop."""
    turned = [cases.flow_of(cases.pipe(f"mesh.box.cells=[{5 * n // 4}, {n}]")) for n in (16, 32, 64)]
    with tempfile.TemporaryDirectory() as folder:
        inlet = cases.OPEN | {"pressure": cases.DROP}
        quarter = [cases.flow_of(cases.round_pipe(Path(folder), n, inlet)) for n in (4, 8, 16, 32)]
    rows = []
    for name, flows, share in (("axisymmetric, from 20 x 16", turned, 1), ("a quarter, from 4 x 4 x 4", quarter, 0.25)):
        rates = ", ".join(f"{flow['rates']['right'] / (share * cases.RATE) - 1:+.3%}" for flow in flows)
        rows.append((name, orders(flows)[1], rates))
    print_table(("mesh", "orders of the velocity", "errors of the flow rate"), rows)


def womersley() -> None:
    """A pulsing pressure drop in a channel. The step is halved with the cells."""
    flows = [cases.flow_of(cases.womersley((n // 2, n), 0.8 / n)) for n in (8, 16, 32, 64)]
    print_table(("L2 error on 4 x 8", "orders up to 32 x 64"), [orders(flows)])


def mapped(folder: str, cells: int, place: Any) -> str:
    """A file with the unit square's quadrilaterals at `place(s, t)`."""
    points, blocks = unit_mesh("quad", cells, jiggle=0)
    return write_su2(Path(folder) / "mapped.su2", np.column_stack(place(*points.T)), blocks)


def sphere() -> None:
    """On half a plane, out to 10 diameters."""

    def place(s: Any, t: Any) -> Any:
        radius = 0.5 * 20**t
        return -radius * np.cos(np.pi * s), radius * np.sin(np.pi * s)

    rows = []
    boundary = {"far": {"type": "farfield", "where": "all"}, "body": {"type": "wall", "where": "x^2 + y^2 < 0.25"}}
    for cells in (40, 80, 160):
        with tempfile.TemporaryDirectory() as folder:
            mesh = {"file": mapped(folder, cells, place), "axisymmetric": True}
            flow = {"boundary": boundary, "reference": {"area": "pi / 4"}}
            viscous = cases.flow_of({"mesh": mesh, "flow": flow | {"model": "incompressible", "viscosity": 0.01}})
            ideal = parsolve.solve({"mesh": mesh, "flow": flow | {"model": "potential"}}).fields["velocity"]
        rows.append((f"{cells} x {cells}", f"{viscous['coefficients']['body']['drag']:.4f}", f"{ideal.max():.4f}"))
    print_table(("cells", "Cd at Re 100", "largest speed of the potential flow"), rows)


def nozzle() -> None:
    """Air from a reservoir at 1 bar and 300 K, through a slender nozzle whose ends are 1.5 times its throat."""

    def flux(mach: float) -> float:
        return 1e5 * np.sqrt(1.4 / (287 * 300)) * mach * (1 + 0.2 * mach**2) ** -3

    def place(s: Any, t: Any) -> Any:
        return 20 * s, t * (1.25 + 0.25 * np.cos(2 * np.pi * s))

    rows = []
    for back, regime in ((0.95, "subsonic"), (0.75, "choked, with a shock"), (0.1, "supersonic at the exit")):
        boundary = {"wall": {"type": "wall", "where": "all"}}
        boundary["in"] = {"type": "inlet", "where": "x == 0", "total_pressure": 1e5, "total_temperature": 287 * 300}
        boundary["out"] = {"type": "outlet", "where": "x == 20", "pressure": back * 1e5}
        with tempfile.TemporaryDirectory() as folder:
            flow = {"model": "euler", "mach": 0.5, "boundary": boundary}
            found = cases.flow_of({"mesh": {"file": mapped(folder, 48, place)}, "flow": flow})
        mach = brentq(lambda mach, back=back: (1 + 0.2 * mach**2) ** -3.5 - back, 0, 5)
        theory = 1.5 * flux(mach) if regime == "subsonic" else flux(1)
        rows.append(
            (f"{back:g} bar", regime, f"{found['mass_rates']['out']:.2f}", f"{theory:.2f}", found["iterations"])
        )
    print_table(("back pressure", "flow", "mass rate", "in one dimension", "steps"), rows)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (poiseuille, womersley, sphere, nozzle)}
    for chosen in sys.argv[1:] or parts:
        print(f"## {chosen}\n", flush=True)
        parts[chosen]()
