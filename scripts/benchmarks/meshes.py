"""Reading a mesh of a million quadrilaterals in each format, beside meshio. Prints a Markdown table.

parsolve's time includes what meshio does not do: checking and orienting the cells, and finding the boundaries.
Growth is parsolve's time over its time for a quarter of the cells, so 4 is linear.
"""

import io
import math
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import redirect_stderr, redirect_stdout
from functools import partial
from pathlib import Path
from typing import Any

import meshio
import numpy as np
from markdown import print_table

from parsolve.mesh.formats import read_mesh
from parsolve.mesh.structured import grid_cells, grid_points

SIDE = 1000  # cells


def lines(layout: str, *columns: Any) -> str:
    table = np.column_stack(columns)
    return (layout * len(table)) % tuple(table.ravel().tolist())


def labels(rows: Any) -> Any:
    return np.arange(len(rows)) + 1


def write_su2(path: Path, mesh: meshio.Mesh) -> None:
    points, cells = mesh.points, mesh.cells[0].data
    quads, nodes = lines("9 %d %d %d %d\n", cells), lines("%.16e %.16e\n", points[:, :2])
    path.write_text(f"NDIME= 2\nNELEM= {len(cells)}\n{quads}NPOIN= {len(points)}\n{nodes}NMARK= 0\n")


def write_nastran(path: Path, mesh: meshio.Mesh) -> None:
    points, cells = mesh.points, mesh.cells[0].data
    grids = lines("GRID    %8d        %8.6f%8.6f%8.6f\n", labels(points), points)
    quads = lines("CQUAD4  %8d       1%8d%8d%8d%8d\n", labels(cells), cells + 1)
    path.write_text(f"BEGIN BULK\n{grids}{quads}ENDDATA\n")


def write_unv(path: Path, mesh: meshio.Mesh) -> None:
    points, cells = mesh.points, mesh.cells[0].data
    nodes = lines(f"%10d{1:10}{1:10}{11:10}\n%25.16E%25.16E%25.16E\n", labels(points), points)
    quads = lines(f"%10d{94:10}{1:10}{1:10}{7:10}{4:10}\n%10d%10d%10d%10d\n", labels(cells), cells + 1)
    path.write_text(f"    -1\n  2411\n{nodes}    -1\n    -1\n  2412\n{quads}    -1\n")


def write_plot3d(path: Path, mesh: meshio.Mesh) -> None:
    side = math.isqrt(len(mesh.points))
    path.write_text(f"1\n{side} {side}\n" + lines("%.16e\n", mesh.points[:, :2].ravel("F")))


FORMATS: dict[str, tuple[str, Callable[[Path, meshio.Mesh], None]]] = {
    "Gmsh 2.2, text": ("a.msh", partial(meshio.write, file_format="gmsh22", binary=False)),
    "Gmsh 4.1, binary": ("b.msh", partial(meshio.write, file_format="gmsh")),
    "SU2": ("a.su2", write_su2),
    "VTK XML, compressed": ("a.vtu", meshio.write),
    "VTK legacy, binary": ("a.vtk", partial(meshio.write, file_format="vtk42")),
    "XDMF": ("a.xdmf", meshio.write),
    "MED": ("a.med", meshio.write),
    "Medit": ("a.mesh", meshio.write),
    "Abaqus": ("a.inp", meshio.write),
    "Nastran": ("a.bdf", write_nastran),
    "UNV": ("a.unv", write_unv),
    "Plot3D, text": ("a.xyz", write_plot3d),
}


def square(side: int) -> meshio.Mesh:
    points = grid_points([np.linspace(0, 1, side + 1)] * 2 + [np.zeros(1)])
    points[:, :2] += np.random.default_rng(0).uniform(0, 0.1 / side, (len(points), 2))
    return meshio.Mesh(points, {"quad": grid_cells([side + 1] * 2).cells})


def seconds(read: Callable[[Path], Any], path: Path) -> float:
    start = time.process_time()
    read(path)
    return time.process_time() - start


def rows() -> Iterator[tuple[str, ...]]:
    meshes = [square(side) for side in (2, SIDE // 2, SIDE)]  # the first run pays for the imports
    chatter = io.StringIO()
    for title, (name, write) in FORMATS.items():
        with tempfile.TemporaryDirectory() as folder, redirect_stdout(chatter), redirect_stderr(chatter):
            path, times = Path(folder) / name, []
            for mesh in meshes:
                write(path, mesh)
                times.append(seconds(read_mesh, path))
            _, quarter, ours = times
            theirs = seconds(meshio.read, path) if path.suffix in meshio.extension_to_filetypes else None
        beside = (f"{theirs:.2f}", f"{theirs / ours:.2f}") if theirs else ("", "")
        yield title, f"{ours:.2f}", f"{ours / quarter:.1f}", *beside


if __name__ == "__main__":
    print_table(("Format", "parsolve, s", "Growth", "meshio, s", "meshio / parsolve"), rows())
