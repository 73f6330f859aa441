"""Turbulent flows with known answers, for the tests and for scripts/validation/turbulence.py."""

import csv

import numpy as np
from meshing import write_su2
from mpi4py import MPI
from scipy.sparse import csr_matrix, diags
from scipy.sparse.linalg import spsolve

import parsolve
from parsolve.case.schema import Box
from parsolve.core.progress import Progress
from parsolve.driver.problem import Problem
from parsolve.fem.quadrature import open_rule
from parsolve.fem.samples import local_samples
from parsolve.flow.boundaries import FlowBoundaries
from parsolve.flow.incompressible.equations import Forcing
from parsolve.flow.incompressible.nonlinear import Strategy
from parsolve.flow.model import create_model
from parsolve.flow.turbulence.march import March
from parsolve.mesh.box import box_mesh

TURBULENT = {"model": "incompressible", "turbulence": "spalart-allmaras"}
# By the friction Reynolds number: the bulk and the centre's U+, and the centre's T+. From collocation.
CHANNEL = {395: (17.650, 19.997, 16.032), 550: (18.422, 20.730, 16.705), 2000: (21.524, 23.777, 19.472)}
PIPE = {395: (16.479, 20.339, 16.322), 550: (17.271, 21.047, 16.979), 2000: (20.400, 24.056, 19.719)}
ENDS = {"inlet": "inlet", "outlet": "outlet", "symmetry": "slip"}
NASA = {  # the viscosity, the reference area and the boundaries
    "flatplate": (2e-7, 2, ENDS | {"farfield": "outlet", "wall": "wall"}),
    "bump": (1 / 3e6, 1.5, ENDS | {"top": "slip", "bump": "wall"}),
    "naca0012": (1 / 6e6, 1, {"farfield": "farfield", "airfoil": "wall"}),
}
SPLITS = {
    "triangle": [0, 1, 2, 0, 2, 3],
    "wedge": [0, 4, 1, 3, 7, 2, 1, 4, 5, 2, 7, 6],  # whose triangles lie on the wall
}


def types(**boundaries):
    return {name: {"type": kind} for name, kind in boundaries.items()}


def duct(reynolds, cells=80, *, pipe=False):
    """Half a channel or a pipe, in wall units and heated uniformly. Its middle is at y = 0 and its wall at y = 1."""
    box = {"cells": [3, cells], "upper": [0.3, 1], "grading": [1, 2 / reynolds]}
    flow = TURBULENT | {"viscosity": 1 / reynolds, "force": [1 + pipe, 0]}
    flow["boundary"] = types(top="wall") if pipe else types(top="wall", bottom="slip")
    heat = {"velocity": "flow", "diffusivity": 1 / (0.71 * reynolds), "source": 1 + pipe}
    return {
        "mesh": {"box": box, "periodic": [["left", "right"]], "axisymmetric": pipe},
        "flow": flow,
        "transport": heat | {"boundary": {"top": {"value": 0}}},
        "output": {"probes": [[0.1, 0]]},
    }


def duct_values(report, *, pipe=False):
    """As in CHANNEL."""
    flow = report["flow"]
    bulk = flow["rates"]["right"] / (np.pi if pipe else 1)
    return bulk, flow["probes"][0]["velocity"][0], report["transport"]["probes"][0]


def plate(folder, kind="quad", along=35, up=25, across=2):
    """NASA's flat plate, from x = 0 to 2, on a grid like theirs with that many points."""
    counts = [along - 1, up - 1] + [across] * (kind not in ("quad", "triangle"))
    mesh = box_mesh(Box(cells=counts, cell="tetra" if kind == "tetra" else None))
    points, cells = mesh.points.copy(), mesh.blocks[0].cells
    ahead = np.round(points[:, 0] * (along - 1) - 6 * (along - 1) / 34) / (along - 1) * 34
    points[:, 0] = np.where(
        ahead < 0, np.sinh(0.35 * ahead) / np.sinh(2.1) / 3, 2 * np.expm1(0.09 * ahead) / np.expm1(2.52)
    )
    points[:, 1] = np.expm1(11.5 * points[:, 1]) / np.expm1(11.5)
    if kind in SPLITS:
        cells = cells[:, SPLITS[kind]].reshape(2 * len(cells), -1)
    places = {"sides": ("slip", "all"), "inlet": ("inlet", "x < -0.333333"), "wall": ("wall", "y == 0 and x > 0")}
    places["outlet"] = "outlet", "x > 1.999999 or y > 0.999999"
    flow = TURBULENT | {"viscosity": 2e-7, "reference": {"area": 2}}
    flow["boundary"] = placed(**places)
    return {"mesh": {"file": write_su2(folder / f"{kind}{along}.su2", points, {kind: cells})}, "flow": flow}


def nasa(name, mesh, folder, **flow):
    """A case of NASA's Turbulence Modeling Resource, on one of its grids."""
    viscosity, area, boundary = NASA[name]
    flow |= TURBULENT | {"viscosity": viscosity, "reference": {"area": area}, "boundary": types(**boundary)}
    return {"mesh": {"file": str(mesh)}, "flow": flow, "output": {"surface": str(folder / "surface.csv")}}


def swept(mesh, path, spans, shift):
    """A plane mesh, repeated at each z of `spans` and moved along x by `shift` of that. Returns its file."""
    plane = Problem(parsolve.load_case({"mesh": mesh, "flow": {"model": "potential"}}), MPI.COMM_SELF, Progress()).mesh
    count = len(plane.points)
    points = np.vstack([np.column_stack([np.add(plane.points, [shift(z), 0]), np.full(count, z)]) for z in spans])
    layers = count * np.arange(len(spans) - 1)[:, None, None]
    solids = {"quad": "hexahedron", "triangle": "wedge"}
    blocks = {solids[kind.name]: np.vstack(np.hstack([cells, cells + count]) + layers) for kind, cells in plane.blocks}
    return write_su2(path, points, blocks)


def placed(**places):
    """Boundaries by their type and their place. Later ones take the facets of earlier ones."""
    return {name: {"type": kind, "where": where} for name, (kind, where) in places.items()}


def bump_in_space(mesh, folder, planes):
    """NASA's bump in a channel in 3D, made as theirs is from a grid of the plane one, with z across."""
    file = swept(
        {"file": str(mesh)}, folder / "bump.su2", np.linspace(0, 1, planes), lambda z: 0.3 * np.sin(np.pi * z) ** 4
    )
    x = "x - 0.3*sin(pi*z)^4"
    bump = f"y < 0.1 and {x} > 0 and {x} < 1.5 and z > 0 and z < 1"
    boundary = placed(sides=("slip", "all"), inlet=("inlet", f"{x} < -24.9"), outlet=("outlet", f"{x} > 26.4"))
    flow = TURBULENT | {"viscosity": 1 / 3e6, "reference": {"area": 1.5}}
    return {"mesh": {"file": file}, "flow": flow | {"boundary": boundary | placed(bump=("wall", bump))}}


def aerofoil(**flow):
    """On our own grid, of quadrilaterals in the layer and triangles outside."""
    flow = TURBULENT | {"viscosity": 1 / 6e6, "boundary": types(airfoil="wall", farfield="farfield")} | flow
    return {"mesh": {"file": "builtin:naca0012_turbulent.msh"}, "flow": flow}


def wing(folder, planes, **flow):
    """That aerofoil between two mirrors, swept by up to 25 degrees: hexahedra in the layer, and prisms outside."""
    case = aerofoil(**flow)
    file = swept(case["mesh"], folder / "wing.su2", np.linspace(0, 1, planes), lambda z: 0.15 * np.cos(np.pi * z))
    inside = "z > 0 and z < 1"
    boundary = placed(sides=("slip", "all"), far=("farfield", inside), wing=("wall", f"{inside} and x^2 + y^2 < 9"))
    return {"mesh": {"file": file}, "flow": case["flow"] | {"boundary": boundary}}


def friction(case, x):
    """The skin friction coefficient there, from the surface file that the case wrote."""
    with open(case["output"]["surface"], encoding="utf-8") as file:
        points = sorted((float(row["x"]), float(row["cf"])) for row in csv.DictReader(file) if float(row["cf"]))
    return float(np.interp(x, *np.transpose(points)))


def model_of(case):
    case = parsolve.load_case(case)
    problem = Problem(case, MPI.COMM_WORLD, Progress())
    return create_model(FlowBoundaries(problem.mesh, case.flow, problem.scope), Progress())


VISCOSITY = 0.05  # of the manufactured flow


def manufactured(x, y):
    """u, v, chi and p above a wall at y = 0. The vorticity is nowhere 0, and chi is negative in one corner."""
    u, v = y + 0.3 * y**2 * np.sin(2 * x), -0.2 * y**3 * np.cos(2 * x)
    return np.array([u, v, 20 * y * (1 - 1.03 * x * y), 0.2 * np.cos(2 * x) * y])


def slopes(function, x, y, h=1e-4):
    """[axis, ...], by central differences."""
    return np.array([function(x + h, y) - function(x - h, y), function(x, y + h) - function(x, y - h)]) / (2 * h)


def fluxes(x, y):
    """Of u, v and chi by diffusion, [axis, unknown, point]. The eddies' stress is the symmetric one."""
    chi, gradient = manufactured(x, y)[2], slopes(manufactured, x, y)
    eddy = np.where(chi > 0, chi**4 / (abs(chi) ** 3 + 7.1**3), 0)
    fn = np.where(chi > 0, 1, (16 + chi**3) / (16 + abs(chi) ** 3))
    stress = (1 + eddy) * (gradient[:, :2] + gradient[:, :2].swapaxes(0, 1))
    return VISCOSITY * np.concatenate([stress, 1.5 * (1 + chi * fn) * gradient[:, 2:3]], axis=1)


def production_less_destruction(chi, vorticity, distance):
    """Of nu tilde, written as the model's authors do."""
    tilde, cb1, kappa = VISCOSITY * chi, 0.1355, 0.41
    cw1, ft2 = cb1 / kappa**2 + 1.622 * 1.5, 1.2 * np.exp(-0.5 * chi**2)
    bar = tilde * (1 - chi / (1 + chi**4 / (abs(chi) ** 3 + 7.1**3))) / (kappa * distance) ** 2
    bent = vorticity * (0.49 * vorticity + 0.9 * bar) / (-0.5 * vorticity - bar)
    modified = vorticity + np.where(bar >= -0.7 * vorticity, bar, bent)
    r = np.clip(tilde / (modified * (kappa * distance) ** 2), 0, 10)
    g = r + 0.3 * (r**6 - r)
    fw = g * (65 / (g**6 + 64)) ** (1 / 6)
    positive = cb1 * (1 - ft2) * modified * tilde - (cw1 * fw - cb1 * ft2 / kappa**2) * (tilde / distance) ** 2
    return np.where(chi >= 0, positive, -0.2 * cb1 * vorticity * tilde + cw1 * (tilde / distance) ** 2)


def manufactured_source(x, y):
    values, gradient = manufactured(x, y), slopes(manufactured, x, y)
    source = values[0] * gradient[0, :3] + values[1] * gradient[1, :3] - np.trace(slopes(fluxes, x, y))
    source[:2] += gradient[:, 3]
    source[2] -= 0.622 * 1.5 * VISCOSITY * (gradient[:, 2] ** 2).sum(axis=0)
    source[2] -= production_less_destruction(values[2], abs(gradient[0, 1] - gradient[1, 0]), y) / VISCOSITY
    return source.T


def projected(function, mesh):
    """Nodal values with the function's own load. The model's terms have corners, which interpolation would miss."""
    mass, load = 0, 0
    for samples in local_samples(mesh, open_rule):
        cells, points, nodes = np.indices((*samples.measure.shape, samples.cells.shape[1])).reshape(3, -1)
        places = cells * samples.measure.shape[1] + points, samples.cells[cells, nodes]
        basis = csr_matrix((samples.basis[points, nodes], places), (samples.measure.size, mesh.owned))
        tested = basis.T @ diags(samples.measure.ravel())
        mass, load = mass + tested @ basis, load + tested @ function(*samples.x.reshape(2, -1))
    return np.ascontiguousarray(spsolve(mass, load))


def manufactured_errors(cells, cell="quad"):
    """The root mean squares at the nodes, for u, v and chi. No case can state chi's source, so this goes inside."""
    rim = {"type": "inlet", "where": "all", "velocity": ["y + 0.3*y^2*sin(2*x)", "-0.2*y^3*cos(2*x)"]}
    flow = TURBULENT | {"viscosity": VISCOSITY, "boundary": {"rim": rim} | types(bottom="wall")}
    model = model_of({"mesh": {"box": {"cells": [cells, cells], "cell": cell}}, "flow": flow})
    exact = np.ascontiguousarray(manufactured(*model.mesh.points.T).T)
    forcing = Forcing(0.0, projected(manufactured_source, model.mesh))
    march = March(model.equations, model.scheme, exact, forcing, Strategy(newton=1.0))
    while march.norm() > 1e-10:
        march.step(1e-10)
    model.destroy()
    return np.sqrt(((march.state - exact)[:, :3] ** 2).mean(axis=0))
