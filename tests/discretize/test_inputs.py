"""Coefficients from fields and by region, against the same coefficients as expressions."""

import meshio
import numpy as np
import pytest
from commands import assert_refused, run
from mesh_files import Sample, write_abaqus
from meshing import unit_mesh
from mpi4py import MPI
from support import about_the_solver, on_ranks

import parsolve
from parsolve.core.progress import Progress
from parsolve.discretize.inputs import coefficient_of
from parsolve.discretize.protocol import TransportProblem
from parsolve.driver.problem import Problem
from parsolve.fem.coefficients import sample_nodes

METHODS = [
    ("supg", "mixed2d"),
    ("supg", "mixed3d"),
    ("galerkin", "triangle"),
    ("dg", "mixed2d"),
    ("dg", "wedge"),
    ("spectral", "quad"),
    ("spectral", "hexahedron"),
    ("nonconforming", "triangle"),
]
NAMES = ("diffusivity", "reaction", "source", "velocity")
LINEAR = {"diffusivity": "0.1 + x", "reaction": "1 + y", "source": "x - y", "velocity": ["y", "1 - x", 0]}
LEFT = {"diffusivity": 0.1, "reaction": 0, "source": 1, "velocity": [1, 0.5, 0]}
RIGHT = {"diffusivity": 2, "reaction": 3, "source": -1, "velocity": [1, -1, 0]}


def write(path, kinds, n=2, *, scale=1, shift=0, shuffle=False):
    """Sides 1 to 4, regions 1 and 2, LINEAR as point fields, and LEFT and RIGHT as cell fields."""
    points, blocks = unit_mesh(kinds, n)
    points[abs(points[:, 0] - 0.5) < 0.3 / n, 0] = 0.5
    found, (x, y) = Sample(points, blocks).meshio(), points.T[:2]
    found.points = scale * found.points + shift
    found.point_data = dict(zip(NAMES, (0.1 + x, 1 + y, x - y, np.column_stack([y, 1 - x, 0 * x])), strict=True))
    found.point_data["holes"] = np.where(x > 0.5, np.nan, 1)
    for name in NAMES:
        table = np.array([LEFT[name], RIGHT[name]], float)
        found.cell_data[f"cell {name}"] = [table[(tags == 2).astype(int)] for tags in found.cell_data["tags"]]
    if shuffle:
        found.points, found.point_data = (
            found.points[::-1].astype("f4"),
            {k: v[::-1] for k, v in found.point_data.items()},
        )
        for block in found.cells:
            block.data = len(points) - 1 - block.data
    found.write(path)
    return str(path)


def case_of(mesh, method="supg", refine=1, solver=None, **transport):
    boundary = {"1": {"value": "y"}, "3": {"value": 0}, "2": {"robin": {"coefficient": 1}}}
    transport = {"method": method, "boundary": boundary, **transport}
    solver = solver or {"pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
    return {"mesh": {"file": mesh, "refine": refine}, "transport": transport, "solver": {"ksp_rtol": 1e-12, **solver}}


def answer(case):
    result = parsolve.solve(case)
    assert result.report["converged"] and not about_the_solver(result.report["warnings"])
    return [MPI.COMM_WORLD.allreduce((result.fields["u"] ** 2).sum()), *result.report["transport"]["fluxes"].values()]


def answers(groups):
    return {name: [answer(case) for case in cases] for name, cases in groups.items()}


def stepped(left, right):
    return [*map(stepped, left, right)] if isinstance(left, list) else f"where(x < 0.5, {left}, {right})"


@pytest.mark.parametrize("ranks", [1, 3])
def test_fields_and_regions_act_as_their_formulas(tmp_path, ranks):
    groups = {}
    for method, kinds in METHODS:
        mesh, other = write(tmp_path / f"{kinds}.vtu", kinds), write(tmp_path / f"{kinds}.xdmf", kinds, shuffle=True)
        options = {"method": method, "refine": int(kinds != "mixed3d" or ranks > 1)}
        options |= {"degree": 2} if method == "spectral" else {}
        groups[method, kinds, "points"] = [
            case_of(mesh, **options, **LINEAR),
            case_of(mesh, **options, **{name: {"field": name} for name in NAMES}),
            case_of(mesh, **options, **{name: {"field": name.upper(), "file": other} for name in NAMES}),
        ]
        steps = {name: stepped(LEFT[name], RIGHT[name]) for name in NAMES[:3]}
        groups[method, kinds, "cells"] = [
            case_of(mesh, **options, **LEFT, region={"2": RIGHT}),
            case_of(mesh, **options, **{name: {"field": f"cell {name}"} for name in NAMES}),
            case_of(mesh, **options, **{name: {"field": f"cell {name}", "file": other} for name in NAMES}),
        ]
        if method != "nonconforming":  # whose quadrature points lie on the jump
            steps["velocity"] = [1, stepped(0.5, -1), 0]
            groups[method, kinds, "cells"] += [case_of(mesh, **options, **steps)] * (method != "dg")
    for name, (first, *others) in on_ranks(ranks, answers, groups).items():
        for other in others:
            assert other == pytest.approx(first, rel=1e-6, abs=1e-8), name


@pytest.mark.parametrize(("method", "kinds"), METHODS)
def test_two_materials(tmp_path, method, kinds):
    """The flux through both is 1 / (0.5 / 1 + 0.5 / 100). The left one's field is NaN in the right one."""
    boundary = {"1": {"value": 0}, "2": {"value": 1}}
    transport = {"diffusivity": {"field": "holes"}, "region": {"2": {"diffusivity": "100 + 0*sqrt(x - 0.4)"}}}
    report = parsolve.solve(case_of(write(tmp_path / "m.vtu", kinds), method, boundary=boundary, **transport)).report
    assert report["transport"]["fluxes"]["2"] == pytest.approx(1 / 0.505, rel=1e-6)


@pytest.mark.parametrize("ranks", [1, 3])
def test_preconditioners_that_assemble_again_and_fields_of_other_meshes(tmp_path, ranks):
    mesh, other = write(tmp_path / "m.vtu", "quad", 4), write(tmp_path / "other.vtu", "triangle", 10)
    given = {"source": {"field": "source"}, "diffusivity": 1e-3, "reaction": {"field": "cell reaction"}}
    given |= {"velocity": {"field": "cell velocity"}, "region": {"2": {"diffusivity": {"field": "diffusivity"}}}}
    solvers = (None, {"pc_type": "gmg"}, {"pc_type": "substructuring"}, {"pc_type": "flowmg"})
    on_box = [
        case_of(None, solver=solver, boundary={"left": {"value": 1}}, **given) | {"mesh": {"box": {"cells": [12, 9]}}}
        for solver, given in ((None, LINEAR), (solvers[1], {name: {"field": name, "file": other} for name in NAMES}))
    ]
    groups = {"solvers": [case_of(mesh, refine=2, solver=solver, **given) for solver in solvers], "box": on_box}
    for name, (first, *others) in on_ranks(ranks, answers, groups).items():
        assert np.array(others) == pytest.approx(np.array([first] * len(others)), rel=1e-6), name


def initial_values(case):
    problem = Problem(case := parsolve.load_case(case), MPI.COMM_WORLD, Progress())
    mesh = problem.mesh
    initial = coefficient_of(TransportProblem(case, case.transport, problem.scope, mesh, None), "initial")
    return np.vstack(mesh.comm.allgather(np.column_stack([mesh.points, sample_nodes(initial, mesh)])[: mesh.owned]))


def test_an_earlier_result_keeps_its_detail_under_refinement(tmp_path):
    case = case_of(write(tmp_path / "m.vtu", "mixed2d"), refine=2, **LINEAR)
    result = parsolve.solve(case | {"output": {"file": tmp_path / "first.vtu"}})
    case["transport"]["initial"] = {"field": "u", "file": tmp_path / "first.vtu"}
    found, expected = on_ranks(3, initial_values, case), np.column_stack([result.points, result.fields["u"]])
    assert found[np.lexsort(found.T[:2])] == pytest.approx(expected[np.lexsort(expected.T[:2])], abs=1e-14)


def test_a_jump_is_averaged_at_nodes(tmp_path):
    case = case_of(write(tmp_path / "m.vtu", "quad"), diffusivity=1, region={"2": {"initial": "1 + y"}})
    x, y, u = initial_values(case).T
    assert (u[x < 0.5] == 0).all() and u[x > 0.5] == pytest.approx(1 + y[x > 0.5])
    assert u[x == 0.5] == pytest.approx((1 + y[x == 0.5]) / 2, rel=0.1)


@pytest.mark.parametrize(("method", "kinds"), METHODS)
def test_any_length_unit(tmp_path, method, kinds):
    found = []
    for scale, shift in ((1, 0), (1e-9, 0), (1e6, 0), (1, 1e6), (1e-9, 1e-4)):
        mesh = write(tmp_path / "m.vtu", kinds, scale=scale, shift=shift)
        given = {"diffusivity": 0.05 * scale, "velocity": {"field": "velocity", "file": mesh}, "source": 1 / scale}
        boundary = {"1": {"value": 0}, "2": {"robin": {"coefficient": 1}}, "3": {"value": 1}}
        case = case_of(mesh, method, solver={"ksp_rtol": 1e-11}, boundary=boundary, **given)
        d = 2 if kinds in ("mixed2d", "triangle", "quad") else 3
        result = parsolve.solve(case | {"output": {"probes": [[shift + 0.37 * scale] * d]}})
        report = result.report["transport"]
        assert result.report["converged"] and not about_the_solver(result.report["warnings"])
        found.append([*report["probes"], report["max"], report["fluxes"]["1"] / scale ** (d - 1)])
    assert np.array(found) == pytest.approx(np.array(found[:1] * len(found)), rel=1e-6)


def test_names_in_another_letter_case_and_node_sets(tmp_path):
    write_abaqus(path := tmp_path / "m.inp", Sample.of("quad"))
    boundary = {"WEST": {"value": 0}, "Side2": {"value": 1}}
    report = parsolve.solve(case_of(path, diffusivity=1, boundary=boundary, region={"ALL": {"diffusivity": 3}})).report
    assert report["transport"]["fluxes"] == pytest.approx({"WEST": -3, "Side2": 3, "side3": 0, "side4": 0})
    assert report["mesh"]["boundaries"]["West"] == 4


REFUSALS = {
    'transport.source={field="holes"}': ("transport.source: the field 'holes' is not finite at (1, ",),
    'transport.initial={field="holes", file="o.xdmf"}': ("transport.initial: the field 'holes' is not finite at (1, ",),
    'transport.source={field="sauce"}': ("did you mean 'source'",),
    'transport.source={field="velocity"}': ("a scalar is needed",),
    'transport.velocity={field="source"}': ("not a vector",),
    'transport.diffusivity={field="source"}': ("transport.diffusivity is negative at",),
    'transport.source={field="source", file="absent.vtu"}': ("absent.vtu: cannot read it",),
    'transport.source={field="source", file="small.vtu"}': ("small.vtu", "outside the mesh"),
    'transport.source={field="source", file="solid.vtu"}': ("its mesh is 3D",),
    "transport.region.steel.source=1": ("unknown region 'steel'", "valid: 1, 2"),
    "transport.region.1.source=1 +": ("transport.region.1.source",),
    "output.file=o.xdmf": ("also reads",),
    "output.file=o.XDMF": ("o.h5", "also reads"),
    "mesh.refine=20": ("this run holds at most",),
    "mesh.box.cells=[100000, 100000]": ("mesh.box has 10,000,000,000 cells",),
}


def refusals(folder):
    return {setting: run(folder, "case.toml", "--set", setting) for setting in REFUSALS}


@pytest.mark.parametrize("ranks", [1, 3])
def test_refusals(tmp_path, ranks):
    for name, kinds, scale in (("m.vtu", "quad", 1), ("o.xdmf", "quad", 1), ("small.vtu", "quad", 0.5)):
        write(tmp_path / name, kinds, scale=scale)
    write(tmp_path / "solid.vtu", "tetra")
    (tmp_path / "case.toml").write_text(
        'mesh.file = "m.vtu"\n[transport]\ndiffusivity = 1\nreaction = { field = "reaction", file = "o.xdmf" }\n'
    )
    for setting, ended in on_ranks(ranks, refusals, tmp_path).items():
        assert_refused(ended, *REFUSALS[setting])
    assert len(meshio.read(tmp_path / "o.xdmf").points) == 9
