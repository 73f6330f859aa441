"""Flux correction against SUPG and reference values. Prints Markdown, and draws docs/figures/bounded.png.

python scripts/validation/bounded.py
"""

import time
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from common import ROOT
from markdown import print_table
from matplotlib.figure import Figure
from mpi4py import MPI

import parsolve

FIGURE = ROOT / "docs" / "figures" / "bounded.png"
OUTLET = {  # u at x = 0.1 to 0.9, by diffusivity: Smith and Hutton's table, but the converged solution at 1e-3
    0.1: [1.402, 1.146, 0.946, 0.775, 0.621, 0.480, 0.349, 0.227, 0.111],
    1e-3: [2, 2, 1.992, 1.827, 0.967, 0.147, 0.006, 0, 0],
    1e-6: [2, 2, 1.999, 1.964, 1, 0.036, 0.001, 0, 0],
}
HEMKER_WIDTH, HILL_PEAK = 0.0723, 0.44314
RIDGE = "where(abs(hypot - 0.55) < 0.3, cos(pi * (hypot - 0.55) / 0.6)**4, 0)"


def both(case: Any, *settings: str, repeats: int = 1) -> list[dict[str, Any]]:
    """The transport reports without and with flux correction, each with the least processor time of the runs."""
    reports = []
    for bounded in ("false", "true"):
        quiet = ['output.file=""', 'output.plot=""', f"transport.bounded={bounded}"]
        loaded, times = parsolve.load_case(case, settings=[*quiet, *settings]), []
        for _ in range(repeats):
            start, report = time.process_time(), parsolve.solve(loaded).report
            times.append(time.process_time() - start)
        assert report["converged"]
        reports.append(report["transport"] | {"cpu": min(times)})
    return reports


def table(title: str, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    print(f"### {title}\n")
    print_table(header, rows)


def outside(report: dict[str, Any], low: float, high: float) -> str:
    return f"{max(low - report['min'], report['max'] - high, 0):.1g}"


def smith_hutton() -> None:
    rows = []
    for diffusivity, outlet in OUTLET.items():
        pair = both("smith-hutton", f"transport.diffusivity={diffusivity}")
        errors = [f"{abs(np.subtract(report['probes'], outlet)).max():.4f}" for report in pair]
        rows.append([f"{diffusivity:g}", *errors, outside(pair[1], 0, 2)])
    table("Smith-Hutton, 160 x 80", ["Diffusivity", "Outlet error, SUPG", "Bounded", "Outside [0, 2], bounded"], rows)


def hemker(figure: Figure) -> None:
    y, gap, rows = np.linspace(0.85, 1.15, 601), np.linspace(1e-4, 0.03, 300), []
    ray = np.outer(1 + gap, [-np.cos(np.radians(72)), np.sin(np.radians(72))])
    probes = [[4, each] for each in y.tolist()] + ray.tolist()
    ahead, across = figure.subplots(1, 2)
    for refine in range(3):
        pair = both("hemker", f"mesh.refine={refine}", f"output.probes={probes}")
        row = [f"{0.02 / 2**refine:g}", f"{pair[0]['unknowns']:,}"]
        for report, label in zip(pair, ("SUPG", "bounded"), strict=True):
            u = np.array(report["probes"])
            width = np.ptp(np.interp([0.1, 0.9], u[: len(y)][::-1], y[::-1]))
            row += [f"{width:.4f} ({width / HEMKER_WIDTH - 1:+.1%})", outside(report, 0, 1)]
            if refine == 1:
                ahead.plot(gap, u[len(y) :], label=label)
                across.plot(y, u[: len(y)], "--" if label == "bounded" else "-")
        rows.append(row)
    across.plot([0.967, 1.04], [0.9, 0.1], "ko", label="reference")
    ahead.set(xlabel="distance from the wall", ylabel="u", title="Off the cylinder, 72° from its front")
    across.set(xlabel="y", title="Across the wake's edge, x = 4")
    for axes in (ahead, across):
        axes.legend(frameon=False)
    header = ["Cells in the layer", "Unknowns", "Width, SUPG", "Outside [0, 1]", "Width, bounded", "Outside [0, 1]"]
    table("Hemker", header, rows)


def hill() -> None:
    rows = []
    for cells in (64, 128):
        pair = both("hill", f"mesh.box.cells=[{cells}, {cells}]", f'time.step="2*pi / {400 * cells // 64}"')
        row = [f"{cells} x {cells}"]
        for report in pair:
            row += [
                f"{report['probes'][0] / HILL_PEAK - 1:+.2%}",
                f"{report['error']['l2']:.2e}",
                outside(report, 0, 1),
            ]
        rows.append(row)
    columns = ["L2 error", "Outside [0, 1]"]
    table("Rotating hill", ["Cells", "Peak, SUPG", *columns, "Peak, bounded", *columns], rows)


def order() -> None:
    terms = {"diffusivity": 0, "velocity": ["y", "-x"], "exact": RIDGE}
    terms["boundary"] = {"inflow": {"where": "x == 0 or y == 1", "value": RIDGE}}
    rows = []
    for cell in ("triangle", "quad"):
        case = {"mesh": {"box": {"cells": [8, 8], "cell": cell}}, "parameters": {"hypot": "sqrt(x*x + y*y)"}}
        pairs = [both(case | {"transport": terms}, f"mesh.refine={refine}") for refine in (3, 4, 5)]
        for errors, label in zip(zip(*pairs, strict=True), ("SUPG", "bounded"), strict=True):
            l2 = [report["error"]["l2"] for report in errors]
            rows.append([f"{cell}, {label}", *(f"{each:.2e}" for each in l2), f"{np.log2(l2[1] / l2[2]):.2f}"])
    table("A smooth ridge", ["L2 error", "64 x 64", "128 x 128", "256 x 256", "Order"], rows)


def cost() -> None:
    cases = [("hemker", f"mesh.refine={refine}") for refine in range(3)]
    cases += [("naca0012",), ("sphere", "transport.diffusivity=1e-5"), ("glazing", "transport.diffusivity=1e-5")]
    cases += [("smith-hutton", "transport.diffusivity=1e-6", "mesh.refine=3"), ("hill",)]
    rows = []
    for name, *settings in cases:
        plain, bounded = both(name, *settings, repeats=2)
        counts = (f"{bounded[key]:,}" for key in ("unknowns", "nonlinear_iterations", "iterations"))
        label = " ".join(f"`{word}`" for word in (name, *settings))
        rows.append([label, *counts, f"{plain['cpu'] / bounded['cpu']:.2f}"])
    table("Cost", ["Case", "Unknowns", "Newton steps", "Linear iterations", "Ratio"], rows)


if __name__ == "__main__":
    picture = Figure(figsize=(8, 3), layout="constrained")
    smith_hutton()
    hemker(picture)
    if MPI.COMM_WORLD.rank == 0:
        picture.savefig(FIGURE, dpi=100)
    hill()
    order()
    cost()
