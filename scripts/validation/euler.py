"""The Euler solver against exact and published answers. Prints Markdown tables, and draws into docs/figures.

python scripts/validation/euler.py [uniform] [order] [tube] [wedge] [aerofoil] [wing]

With PARSOLVE_TEST_DATA set, it also runs on SU2's meshes/wedge_inv.su2 and meshes/naca0012_inv.su2 in that folder.
The finer meshes are made with Gmsh.
"""

import sys
import tempfile
from pathlib import Path
from typing import Any

import euler_cases as known
import numpy as np
from common import DATA, picture
from make_meshes import MESHES, make
from markdown import print_table
from matplotlib.tri import LinearTriInterpolator, Triangulation
from meshing import KIND_NAMES, unit_mesh_file

from parsolve.studies.runs import flow_model


def su2_meshes(name: str) -> dict[str, Path]:
    return {f"SU2's `{name}`": Path(DATA) / "meshes" / name} if DATA else {}


def remade(folder: Path, name: str, **constants: float) -> Path:
    target = folder / f"{name}-{'-'.join(map(str, constants.values()))}.msh"
    make(MESHES / f"{name}.geo", target, **constants)
    return target


def contours(axes: Any, grid: Triangulation, values: Any, levels: Any, label: str) -> None:
    filled = axes.tricontourf(grid, values, levels, cmap="viridis", extend="both")
    axes.tricontour(grid, values, filled.levels, colors="black", linewidths=0.2)
    axes.set_aspect("equal")
    axes.figure.colorbar(filled, label=label, shrink=0.85, ticks=levels[:: len(levels) // 4])


def steady(flow: Any) -> None:
    for _ in range(flow.max_iterations):
        if flow.residual() <= flow.tolerance:
            return
        flow.iterate()
    raise SystemExit("the flow did not converge")


def uniform(folder: Path) -> None:
    rows = []
    for name in KIND_NAMES:
        with flow_model(known.case(unit_mesh_file(folder, name, 6), known.OPEN, 0.8, 20)) as flow:
            before = flow.state.copy()
            residual = abs(flow.equations.residual(before)).max()
            for _ in range(10):
                flow.iterate()
            rows.append((name, f"{residual:.0e}", f"{abs(flow.state - before).max():.0e}"))
    print_table(("cells", "largest residual", "largest change in 10 steps"), rows)


def order(folder: Path) -> None:
    def rate(errors: list[float]) -> str:
        return f"{errors[1]:.1e}, order {np.log2(errors[0] / errors[1]):.2f}"

    rows = []
    for name in KIND_NAMES:
        plane = name in KIND_NAMES[:3]
        mesh, levels = unit_mesh_file(folder, name, 4 if plane else 2), (4, 5) if plane else (2, 3)
        shear = [rate([known.shear_error(mesh, 3 - plane, mach, level) for level in levels]) for mach in (0.5, 2)]
        vortex = [known.vortex_error(mesh, 1 << level, level) for level in levels if plane]
        rows.append((name, *shear, rate(vortex) if plane else ""))
    print_table(("cells", "shear, Mach 0.5", "shear, Mach 2", "vortex"), rows)


def tube(folder: Path) -> None:
    runs = {cells: known.run_sod(cells) for cells in (101, 201, 401)}
    print_table(("cells", *runs), [("mean error in density", *(f"{error:.4f}" for *_, error in runs.values()))])
    with picture("euler-tube", 5.5, height=3.0) as axes:
        axes.plot(x := np.linspace(0, 1, 2000), known.sod_density(x, 0.2), "k", linewidth=0.8, label="exact")
        axes.plot(*runs[201][:2], ".", markersize=3, label="201 cells")
        axes.set(xlabel="x", ylabel="density")
        axes.legend()


def wedge(folder: Path) -> None:
    def row(label: str, values: dict[str, float]) -> tuple[str, ...]:
        return label, f"{values['angle']:.2f}°", *(f"{values[name]:.5f}" for name in ("pressure", "density", "mach"))

    meshes = {"`builtin:wedge.msh`": "builtin:wedge.msh", **su2_meshes("wedge_inv.su2")}
    runs = {label: known.wedge(mesh, 2) for label, mesh in meshes.items()}
    rows = [row("exact", known.oblique_shock(2, 10)), *(row(label, found) for label, (found, _) in runs.items())]
    print_table(("", "shock angle", "p₂/p₁", "ρ₂/ρ₁", "M₂"), rows)
    result, exact = [*runs.values()][-1][1], known.oblique_shock(2, 10)
    grid, ratio = Triangulation(*result.points.T), result.fields["pressure"] * known.GAMMA * 4
    x, y = result.points[grid.triangles].mean(axis=1).T
    grid.set_mask(y < (x - 0.5) * np.tan(np.radians(10)) + 1e-6)
    with picture("euler-wedge", 5.6, 3.6, height=3.1) as (field, line):
        contours(field, grid, ratio, np.arange(0.95, 1.8, 0.1), "p / p₁")
        x, at = np.linspace(0, 1.5, 76), 0.5 + 0.3 / np.tan(np.radians(exact["angle"]))
        line.plot([0, at, at, 1.5], [1, 1, exact["pressure"], exact["pressure"]], "k", linewidth=0.8, label="exact")
        line.plot(x, LinearTriInterpolator(grid, ratio)(x, 0 * x + 0.3), ".", markersize=4, label="computed")
        line.set(xlabel="x, on y = 0.3", ylabel="p / p₁")
        line.legend()


def aerofoil(folder: Path) -> None:
    meshes = {**su2_meshes("naca0012_inv.su2"), "`builtin:naca0012_inviscid.msh`": "builtin:naca0012_inviscid.msh"}
    meshes["the same source, cells halved"] = remade(folder, "naca0012_inviscid", size=0.005)
    rows = []
    with picture("euler-naca0012", 5.2, 4.2) as (field, line):
        for mach in (0.5, 0.8):
            for number, (label, mesh) in enumerate(meshes.items()):
                with flow_model(known.case(mesh, known.AEROFOIL, mach, 1.25)) as flow:
                    steady(flow)
                    lift, drag = known.lift_and_drag(flow.forces()["airfoil"], 1.25)
                    rows.append((mach, label, f"{flow.mesh.owned:,}", f"{lift:.4f}", f"{drag:.5f}"))
                if number == 0:
                    wall, points = np.unique(known.on_wall(flow, "airfoil")), flow.mesh.points
                    line.plot(points[wall, 0], 2 * flow.surface()[0][wall], ".", markersize=3, label=f"Mach {mach}")
                if number == 0 and mach == 0.8:
                    grid = Triangulation(*points.T, flow.mesh.blocks[0].cells)
                    contours(field, grid, flow.fields()["mach"], np.arange(0.4, 1.41, 0.05), "Mach number")
        field.axis((-0.3, 1.3, -0.5, 0.8))
        line.set(xlabel="x", ylabel="Cp", ylim=(1.3, -1.3))
        line.legend()
    print_table(("Mach", "mesh", "nodes", "Cl", "Cd"), rows)


def wing(folder: Path) -> None:
    rows = []
    for label, mesh, refine in (
        ("`builtin:wing.msh`", "builtin:wing.msh", 0),
        ("the same, `mesh.refine = 1`", "builtin:wing.msh", 1),
        ("the same source, `fineness = 2.5`", remade(folder, "wing", fineness=2.5), 0),
    ):
        with flow_model(known.case(mesh, known.WING, 0.8395, 3.06, refine=refine)) as flow:
            steady(flow)
            lift, drag = known.lift_and_drag(flow.forces()["wing"], 3.06, 0.753)
        shocks = [", ".join(f"{at:.2f}" for at in known.wing_shocks(flow, station)) for station in (0.65, 0.9)]
        rows.append((label, f"{flow.mesh.owned:,}", f"{lift:.4f}", f"{drag:.4f}", *shocks))
    print_table(("mesh", "nodes", "Cl", "Cd", "shocks at 65% of the span", "at 90%"), rows)
    with picture("euler-wing", 4.8, 4.6, height=4.0) as (field, line):
        levels = np.arange(-1.2, 0.41, 0.05)
        contours(field, known.wing_side(flow, 1), 2 * flow.surface()[0], levels, "Cp on the upper surface")
        field.axis((0, 1.2, 0, 1.2))
        chord = (1 - np.cos(np.linspace(0.03, np.pi - 0.03, 150))) / 2
        for station, colour in ((0.2, "C0"), (0.65, "C1"), (0.9, "C2")):
            line.plot(chord, known.wing_section(flow, 1, station, chord), colour, label=f"{station:.0%} of the span")
            line.plot(chord, known.wing_section(flow, -1, station, chord), colour, linewidth=0.6)
        line.set(xlabel="x / chord", ylabel="Cp", ylim=(0.8, -1.4))
        line.legend()


if __name__ == "__main__":
    parts = {part.__name__: part for part in (uniform, order, tube, wedge, aerofoil, wing)}
    with tempfile.TemporaryDirectory() as scratch:
        for chosen in sys.argv[1:] or parts:
            print(f"## {chosen}\n", flush=True)
            parts[chosen](Path(scratch))
