from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from meshing import KIND_NAMES, unit_mesh_file
from support import assembled, box_case, dense, on_ranks, petsc_matrix, preconditioner, quiet_case

import parsolve
from parsolve.pc.hints import MeshLevels, hints_of

GMG = {"pc_type": "gmg", "ksp_rtol": 1e-8, "ksp_max_it": 60}


def steps(case):
    report = parsolve.solve(case).report
    assert report["converged"] and report["transport"]["preconditioner"] == "gmg", report["transport"]
    return report["transport"]["iterations"]


def builtin(name, *settings):
    return quiet_case(name, "solver.pc_type=gmg", "solver.ksp_max_it=100", *settings)


def counts_under_refinement():
    meshes = [(32, 0), (67, 0), (16, 3), (250, 0)]
    return [
        [steps(builtin(f"elman-{p}", f"mesh.box.cells=[{n},{n}]", f"mesh.refine={r}")) for n, r in meshes]
        for p in "1234"
    ]


@pytest.mark.parametrize(("ranks", "most"), [(1, 6), (4, 10)])
def test_counts_are_level_under_refinement(ranks, most):
    counts = np.array(on_ranks(ranks, counts_under_refinement))
    assert counts.max() <= most
    assert (counts[:, -1] <= counts[:, 0] + 2).all()


def test_a_cycle_matches_its_dense_formula():
    def system_at(n):
        with assembled(quiet_case("elman-4", "parameters.eps=0.02", f"mesh.box.cells=[{n},{n}]")) as system:
            free = np.flatnonzero(np.pad(np.ones((n - 1, n - 1)), 1))
            return dense(system.matrix.mult, system.matrix)[np.ix_(free, free)], free

    (F, free), (coarse, _) = system_at(8), system_at(4)
    hats = np.maximum(1 - abs(np.arange(1, 8)[:, None] - 2 * np.arange(1, 4)) / 2, 0)
    P, (y, x), B = np.kron(hats, hats), np.divmod(np.arange(49), 7), np.zeros((49, 49))
    up, right = (np.linalg.inv(F * (line[None, :] <= line[:, None])) for line in (y, x))
    for step in (up, right, P @ np.linalg.solve(coarse, P.T), right, up):
        B += step @ (np.eye(49) - F @ B)
    with (
        assembled(quiet_case("elman-4", "parameters.eps=0.02", "mesh.box.cells=[8,8]")) as system,
        preconditioner(system.matrix, "GMG", pc_gmg_levels=2, pc_linegs_directions="up,right") as pc,
    ):
        assert dense(pc.apply, system.matrix)[np.ix_(free, free)] == pytest.approx(B, abs=1e-10)


def linear_case(cells, cell=None, refine=0, **more):
    wind, exact = ["1 + y", "-x", 0.5][: len(cells)], "1 + 2*x - 3*y + z"
    source = f"2*(1 + y) + 3*x + {0.5 * (len(cells) == 3)}"
    return box_case(
        cells, cell, refine=refine, diffusivity=0.02, velocity=wind, source=source, exact=exact, solver=GMG, **more
    )


def awkward_boxes():
    boxes = [
        ([1, 1], None, 0),
        ([2, 2], None, 0),
        ([3, 1], "triangle", 1),
        ([200, 3], None, 0),
        ([5, 301], "triangle", 0),
    ]
    boxes += [([13, 21, 10], None, 0), ([40, 40, 2], None, 0), ([3, 5, 4], "tetra", 2)]
    cases = [linear_case(*box) for box in boxes] + [linear_case([61, 47], box={"grading": [300, 0.01]})]
    reports = [parsolve.solve(case).report["transport"] for case in cases]
    return [(report["preconditioner"], report["iterations"], report["error"]["max"]) for report in reports]


@pytest.mark.parametrize("ranks", [1, 3])
def test_any_box_needs_no_other_setting(ranks):
    for name, iterations, error in on_ranks(ranks, awkward_boxes):
        assert name == "gmg" and iterations <= 14 and error < 1e-4


@settings(max_examples=15)
@given(st.lists(st.integers(1, 14), min_size=2, max_size=3))
def test_interpolation_reproduces_a_linear_function(cells):
    case = box_case(cells, box={"grading": [5, 0.3, 1][: len(cells)]}, diffusivity=1, reaction=1, boundary={})
    with assembled(case) as system:
        levels = hints_of(system.matrix).make(MeshLevels, None)
        for fine, coarse in pairwise(levels):
            x, y = fine.interpolation.createVecs()
            x.array[:] = 1 + coarse.hints.coordinates @ [2, -3, 5][: len(cells)]
            fine.interpolation.mult(x, y)
            assert y.array == pytest.approx(1 + fine.hints.coordinates @ [2, -3, 5][: len(cells)])
        assert len(levels) > 1 or max(cells) <= 2
        for level in levels:
            level.destroy()


def refined_counts(files):
    counts = []
    for file, d in files:
        for refine in (2, 4) if d == 2 else (1, 2):
            counts.append(steps(linear_case([1] * d) | {"mesh": {"file": file, "refine": refine}}))
    return counts


@pytest.mark.parametrize("ranks", [1, 3])
def test_any_refined_mesh(tmp_path, ranks):
    files = [(unit_mesh_file(tmp_path, kind), 2 if kind in KIND_NAMES[:3] else 3) for kind in KIND_NAMES]
    assert max(on_ranks(ranks, refined_counts, files)) <= 12


def transposition_errors(file):
    errors = []
    for mesh, smoother in [({"file": file, "refine": 2}, name) for name in ("streamline", "linelet", "composed")] + [
        ({"box": {"cells": [9, 10]}}, "linegs")
    ]:
        with (
            assembled(linear_case([1, 1]) | {"mesh": mesh}) as system,
            preconditioner(system.matrix, "GMG", pc_gmg_smoother=smoother, pc_gmg_levels=3) as pc,
        ):
            B = dense(pc.apply, system.matrix)
            errors.append(abs(dense(pc.applyTranspose, system.matrix) - B.T).max() / abs(B).max())
    return errors


@pytest.mark.parametrize("ranks", [1, 2])
def test_the_transpose_is_exact(tmp_path, ranks):
    assert max(on_ranks(ranks, transposition_errors, unit_mesh_file(tmp_path, "triangle", 2))) < 1e-12


@pytest.mark.parametrize(
    "boundary",
    [
        {"left": {"robin": {"coefficient": 3, "ambient": 1}}},
        {"spot": {"where": "y == 0 and abs(x - 0.41) < 0.003", "value": 1}},
    ],
)
def test_boundaries_that_coarse_grids_do_not_resolve(boundary):
    assert steps(box_case([150, 150], diffusivity=1, source="x", boundary=boundary, solver=GMG)) <= 10


@pytest.mark.parametrize(
    ("name", "setting", "most"),
    [
        ("elman-4", "transport.method=galerkin", 30),
        ("elman-4", "parameters.eps=1e-4", 25),
        ("swirl", "mesh.refine=1", 30),
        ("plate", "mesh.refine=0", 8),
        ("naca0012", "mesh.refine=1", 40),
    ],
)
def test_hard_cases(name, setting, most):
    assert steps(builtin(name, setting)) <= most


def test_a_wind_that_is_computed_on_the_box():
    ends = {"left": {"type": "inlet"}, "top": {"type": "outlet"}}
    case = box_case([90, 70], diffusivity=2e-3, velocity="flow", boundary={"left": {"value": "y"}}, solver=GMG)
    assert on_ranks(2, steps, case | {"flow": {"model": "potential", "boundary": ends}}) <= 12


def test_what_it_cannot_take_is_refused_with_a_way_out(tmp_path):
    case = linear_case([8, 8])
    with pytest.raises(parsolve.InputError, match=r"set mesh\.refine.*flowmg"):
        parsolve.solve(case | {"mesh": {"file": unit_mesh_file(tmp_path, "triangle")}})
    with pytest.raises(parsolve.InputError, match="at most 3"):
        parsolve.solve(case | {"solver": GMG | {"pc_gmg_levels": 4}})
    with pytest.raises(parsolve.InputError, match="rectangular grid"):
        mesh = {"file": unit_mesh_file(tmp_path, "triangle"), "refine": 1}
        parsolve.solve(case | {"mesh": mesh, "solver": GMG | {"pc_gmg_smoother": "linegs"}})
    with pytest.raises(parsolve.InputError, match="flowmg"), preconditioner(petsc_matrix(np.eye(4)), "GMG"):
        pass
