"""The linear systems of the solver benchmark: meshed by Gmsh, assembled by parsolve, in the mesher's node order.

Meshes and systems are kept in build/benchmarks, since the large ones take minutes to make.
"""

import os
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse

CACHE = Path(__file__).parents[2] / "build" / "benchmarks"
SPHERE = Path(__file__).parents[2] / "meshes" / "sphere.geo"
RADIUS = "(x*x + y*y + z*z)"
COLD = {"rim": {"where": "all", "value": 0}}
# For each family its mesh, diffusivities, wind and boundary table.
FAMILIES: dict[str, tuple[str, tuple[float, ...], Any, dict[str, Any]]] = {
    "oblique": (
        "square",
        (1e-2, 1e-4, 1e-6),
        ["cos(0.6)", "sin(0.6)"],
        {"inflow": {"where": "x < 1e-9 or y < 1e-9", "value": "y > 0.25"}},
    ),
    "glazing": (
        "cavity",
        (5e-3, 1e-4, 1e-6),
        ["2*y*(1 - x**2)", "-2*x*(1 - y**2)"],
        COLD | {"hot": {"where": "x > 1 - 1e-9", "value": 1}},
    ),
    "meander": (
        "triangles",
        (3e-4,),
        [1, "0.7*cos(5*x) + 0.2"],
        {"left": {"value": "y > 0.25"}, "bottom": {"value": 0}},
    ),
    "two-vortices": (
        "cavity",
        (1e-3, 3e-6),
        ["-2*y*sin(pi*x) / pi", "-(1 - y**2)*cos(pi*x)"],
        COLD | {"hot": {"where": "x > 1 - 1e-9", "value": 1}},
    ),
    "four-vortices": (
        "cavity",
        (3e-5,),
        ["sin(pi*x)*cos(pi*y)", "-cos(pi*x)*sin(pi*y)"],
        COLD | {"hot": {"where": "x > 1 - 1e-9", "value": 1}},
    ),
    "bilinear-open": (
        "quads",
        (1e-5,),
        ["-1", "0.5*sin(4*x) - 0.3"],
        {"right": {"value": "y > 0.25"}, "top": {"value": 0}},
    ),
    "bilinear-closed": (
        "quads",
        (1e-3, 1e-5),
        ["(2*y - 1)*4*x*(1 - x)", "(1 - 2*x)*4*y*(1 - y)"],
        COLD | {"hot": {"where": "x > 1 - 1e-9", "value": 1}},
    ),
    "plate": (
        "layer",
        (1e-2, 1e-5),
        ["tanh(y / 0.02)", 0],
        {"left": {"value": 0}, "wall": {"where": "y == 0 and x > 0.2", "value": 1}},
    ),
    "sphere": (
        "sphere",
        (1e-1, 1e-3, 1e-6),
        [
            f"{a} - 0.1875 * x * {b} / {RADIUS}**2.5"
            for a, b in ((f"1 + 0.0625 / {RADIUS}**1.5", "x"), (0, "y"), (0, "z"))
        ],
        {"sphere": {"value": 1}, "inlet": {"value": 0}},
    ),
    "vortex": (
        "cube",
        (1e-2, 1e-4),
        ["2*y*(1 - x**2)*(1 - z**2)", "-2*x*(1 - y**2)*(1 - z**2)", 0],
        COLD | {"hot": {"where": "x > 1 - 1e-9", "value": 1}},
    ),
}
CASES = [f"{family} {diffusivity:.0e}" for family, (_, values, _, _) in FAMILIES.items() for diffusivity in values]
BOXES: dict[str, dict[str, Any]] = {
    "layer": {"upper": [2, 0.5], "grading": [1, 1e4]},
    "triangles": {"cell": "triangle"},
    "quads": {},
}
AEROFOILS = {"naca0012_lam_hybrid": 2, "naca0012_inv": 2}  # refinements, for about 100,000 unknowns


def mesh_section(name: str, unknowns: int) -> dict[str, Any]:
    if name in BOXES:
        return {"box": {"cells": [round(unknowns**0.5)] * 2, **BOXES[name]}}
    path = CACHE / f"{name}-{unknowns}.msh"
    if not path.exists():
        _make_mesh(name, unknowns, path)
    return {"file": str(path)}


def _make_mesh(name: str, unknowns: int, path: Path) -> None:
    import gmsh

    gmsh.initialize()
    gmsh.option.setNumber("General.Verbosity", 1)
    if name == "sphere":
        gmsh.parser.setNumber("size", [0.09 * (1450 / unknowns) ** (1 / 3)])
        gmsh.merge(str(SPHERE))
    else:
        low, width = (0, 1) if name == "square" else (-1, 2)
        if name == "cube":
            gmsh.model.occ.addBox(low, low, low, width, width, width)
        else:
            gmsh.model.occ.addRectangle(low, low, 0, width, width)
        gmsh.model.occ.synchronize()
        size = width * ((0.8 / unknowns) ** (1 / 3) if name == "cube" else (1.155 / unknowns) ** 0.5)
        gmsh.option.setNumber("Mesh.MeshSizeMax", size)
        gmsh.option.setNumber("Mesh.MeshSizeMin", size)
    gmsh.option.setNumber("Mesh.Algorithm", 5)  # Delaunay, which is less regular than the frontal default
    gmsh.option.setNumber("Mesh.Algorithm3D", 10)
    gmsh.option.setNumber("Mesh.Binary", 1)
    gmsh.model.mesh.generate(3)
    gmsh.write(str(path))
    gmsh.finalize()


def case_of(name: str, unknowns: int) -> dict[str, Any]:
    if name in AEROFOILS:
        file = Path(os.environ["PARSOLVE_TEST_DATA"], "meshes", f"{name}.su2")
        flow = {
            "model": "potential",
            "angle": 3,
            "boundary": {"airfoil": {"type": "slip"}, "farfield": {"type": "farfield"}},
        }
        boundary = {"airfoil": {"value": 1}, "upstream": {"where": "x < -5", "value": 0}}
        transport = {"diffusivity": 1e-4, "velocity": "flow", "boundary": boundary}
        return {"mesh": {"file": str(file), "refine": AEROFOILS[name]}, "flow": flow, "transport": transport}
    return {"mesh": mesh_section(FAMILIES[name.split()[0]][0], unknowns), "transport": transport_section(name)}


def transport_section(name: str) -> dict[str, Any]:
    family, diffusivity = name.split()
    *_, wind, boundary = FAMILIES[family]
    return {"diffusivity": float(diffusivity), "velocity": wind, "boundary": boundary}


def system(name: str, unknowns: int) -> tuple[scipy.sparse.csr_matrix, np.ndarray]:
    """The whole system, on this process."""
    return cached(name, unknowns, case_of(name, unknowns))


def cached(name: str, unknowns: int, case: dict[str, Any]) -> tuple[scipy.sparse.csr_matrix, np.ndarray]:
    path = CACHE / f"{name.replace(' ', '-')}-{unknowns}.npz"
    if not path.exists():
        CACHE.mkdir(parents=True, exist_ok=True)
        A, b = assemble(case)
        np.savez(path, data=A.data, indices=A.indices, indptr=A.indptr, b=b)
    with np.load(path) as file:
        return scipy.sparse.csr_matrix((file["data"], file["indices"], file["indptr"])), file["b"]


def assemble(case: dict[str, Any]) -> tuple[scipy.sparse.csr_matrix, np.ndarray]:
    from mpi4py import MPI

    import parsolve
    from parsolve.core.progress import Progress
    from parsolve.driver.problem import Problem

    problem = Problem(parsolve.load_case(case), MPI.COMM_SELF, Progress())
    problem.solve_flow()
    with problem.transport_system() as discrete:
        order = np.argsort(problem.mesh.origin)
        A = scipy.sparse.csr_matrix(discrete.matrix.getValuesCSR()[::-1])[order][:, order]
        return A.sorted_indices(), discrete.rhs.array[order]
