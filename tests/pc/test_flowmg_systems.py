"""FlowMG on bare matrices with blocks, fields or constraints, against direct solves."""

from functools import cache

import numpy as np
import pytest
from petsc4py import PETSc
from scipy import sparse
from scipy.io import mmread
from scipy.sparse.linalg import spsolve
from solving import SIZE, families, family, gmres, solved, spread
from support import convection_diffusion, data_file, on_ranks, petsc_matrix

import parsolve
from parsolve.flow.incompressible.inner import InnerSolver
from parsolve.pc.flowmg.systems import tuning
from parsolve.pc.flowmg.systems.structure import layout_of
from parsolve.pc.hints import Hints, RowWeights, attach_lazily

# The most iterations on up to three ranks, and words of the description.
EXPECTED = {
    "dg1_advection_bs1": (8, "no coarse level"),
    "dg2_closed": (25, "constant in each cell"),
    "reactions": (16, "separate fields"),
    "momentum_newton": (25, "sparse LU"),
    "euler_cfl50": (16, "no coarse level"),
    "euler_steady": (30, "separate fields"),
    "oseen_equal_order": (40, "sparse LU"),
    "oseen_taylor_hood": (40, "saddle point"),
}


def assert_linear_and_transposed(pc, tolerance=1e-10):
    A, rng = pc.getOperators()[0], np.random.default_rng(0)
    x, y, Bx, By, both = (spread(values, A) for values in rng.standard_normal((5, A.getSize()[0])))
    for given, found in ((x, Bx), (y, By), (x + 3 * y, both)):
        pc.apply(given, found)
    assert (both - Bx - 3 * By).norm() < tolerance * both.norm()
    pc.applyTranspose(y, By)
    assert abs(Bx.dot(y) - x.dot(By)) < tolerance * Bx.norm() * y.norm()


def assert_solves(matrix, b, most, words, block_size=1):
    wanted = spsolve(matrix.tocsc(), b)
    with gmres(petsc_matrix(matrix, block_size=block_size)) as ksp:
        x, view = solved(ksp, b)
        assert ksp.its <= most and words in view and ("given up" not in view or "since" in words), (ksp.its, view)
        assert abs(x - wanted).max() < 1e-5 * abs(wanted).max(), view
        assert_linear_and_transposed(ksp.pc)
    return view


def by_fields(width, size):
    return np.arange(size).reshape(-1, width).T.ravel()


def check_families():
    for name, (most, words) in EXPECTED.items():
        matrix, b, width = family(name)
        assert_solves(matrix, b, most, words, width)


def check_hidden_structure():
    matrix, b, width = family("oseen_equal_order")
    most, order = EXPECTED["oseen_equal_order"][0], by_fields(width, len(b))
    assert_solves(matrix, b, most, "groups of 3")
    assert_solves(matrix[order][:, order], b[order], most, "3 fields are numbered one after another")
    rows, columns = (sparse.diags(np.resize(units, len(b))) for units in ([1e6, 1e6, -1e-3], [1, 1, 1e5]))
    with gmres(petsc_matrix(rows @ matrix @ columns, block_size=width)) as ksp:
        assert "given up" not in solved(ksp, rows @ b)[1] and ksp.its <= most


def check_enclosed_flows():
    """Without its pinned pressure a flow is singular. The pin's row is the last value row."""
    for name, width in (("oseen_equal_order", 3), ("oseen_taylor_hood", 1)):
        matrix, b, constant = unpinned(name)
        A = petsc_matrix(matrix, block_size=width)
        for attached in (False, True):
            if attached:
                A.setNullSpace(PETSc.NullSpace().create(vectors=[spread(constant / np.linalg.norm(constant), A)]))
            with gmres(A) as ksp:
                x, view = solved(ksp, b)
                assert ksp.its <= EXPECTED[name][0] and "tied down" in view, view
                assert np.linalg.norm(b - matrix @ x) < 1e-8 * np.linalg.norm(b)
                assert not attached or abs(x @ constant) < 1e-8 * abs(x).sum()


@cache
def unpinned(name):
    """The matrix, a load in its range, and its null vector."""
    flow, fix, held = families()["flow"], families()["_fix"], {}

    def fix_velocities(A, b, fixed, how, block_size):
        held["pin"] = pin = fixed[(len(fixed) - 1) // 2]
        return fix(A, b, fixed[fixed != pin], how, block_size)

    with pytest.MonkeyPatch.context() as patch:
        patch.setitem(flow.__globals__, "_fix", fix_velocities)
        matrix, b, width = families()["FAMILIES"][name](SIZE, 1)
    constant = matrix.diagonal() == 0 if width == 1 else np.arange(len(b)) % width == width - 1
    assert abs(matrix @ constant).max() < 1e-12
    return matrix, matrix @ np.sin(np.arange(len(b)) / 500), 1.0 * constant


def check_last_stage():
    """Rows out of place, an indefinite matrix, and one zero on the diagonal of a scalar one."""
    transport, small = convection_diffusion(30), tuning.SMALL_ENTRIES
    b, lone = np.cos(np.arange(900)), transport.tolil()
    lone[300, 300] = 0
    assert_solves(lone.tocsr(), b, 45, "")
    assert_solves(transport[np.roll(np.arange(900), 7)], b, 2, "since the matrix is small")
    tuning.SMALL_ENTRIES = 0
    try:
        assert_solves(transport[np.arange(900).reshape(-1, 3)[:, [1, 2, 0]].ravel()], b, 45, "since a trial left")
    finally:
        tuning.SMALL_ENTRIES = small


def check_everything():
    check_thin_layer()
    check_families()
    check_hidden_structure()
    check_enclosed_flows()
    check_last_stage()


@pytest.mark.parametrize("check", [check_families, check_hidden_structure, check_enclosed_flows, check_last_stage])
def test_on_one_rank(check):
    check()


def test_the_coupled_cycle_converges_on_a_thin_layer_and_has_a_transpose():
    check_thin_layer()


def test_on_three_ranks():
    on_ranks(3, check_everything)


@pytest.mark.parametrize("name", ["dg1_advection", "dg2_closed", "euler_steady", "oseen_taylor_hood"])
def test_new_values_keep_the_patterns(name):
    matrix, b, width = family(name)
    with gmres(A := petsc_matrix(matrix, block_size=width)) as ksp:
        first, count = solved(ksp, b)[0], ksp.its
        smoother = ksp.pc.getPythonContext().operator.form.recipe.level.smoother
        A.scale(-4)
        assert solved(ksp, b)[0] == pytest.approx(first / -4, abs=1e-6 * abs(first).max())
        assert ksp.its <= count + 1 and ksp.pc.getPythonContext().operator.form.recipe.level.smoother is smoother


def check_coupled_flow(mesh, boundary):
    """Returns the report of the flow, after checking the cycle of each of its solves."""
    solve = InnerSolver.solve

    def checked(self, *arguments, **keywords):
        found = solve(self, *arguments, **keywords)
        assert_linear_and_transposed(self.krylov.ksp.pc, 1e-7)
        return found

    flow = {"model": "incompressible", "viscosity": 1e-3, "boundary": boundary}
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(InnerSolver, "solve", checked)
        report = parsolve.solve({"mesh": mesh, "flow": flow}).report["flow"]
    assert report["converged"] and report["preconditioner"] == "flowmg"
    assert report["linear_iterations"] <= 15 * report["iterations"]
    return report


def check_thin_layer():
    box = {"cells": [16, 48], "grading": [1, 1e7]}
    kinds = {"left": "farfield", "right": "outlet", "top": "outlet", "bottom": "wall"}
    check_coupled_flow({"box": box}, {name: {"type": kind} for name, kind in kinds.items()})


def test_the_coupled_cycle_converges_on_a_grid_for_turbulent_flow():
    mesh = {"file": str(data_file("turbulence/naca0012_turb_113x33.su2"))}
    report = check_coupled_flow(mesh, {"airfoil": {"type": "wall"}, "farfield": {"type": "farfield"}})
    assert report["forces"]["airfoil"][0] == pytest.approx(0.06, rel=0.05)  # a drag coefficient of 0.12


def test_a_pressure_with_a_tiny_penalty_is_a_constraint():
    matrix, b, _ = family("oseen_taylor_hood")
    penalty = sparse.diags(1e-12 * (matrix.diagonal() == 0))
    assert_solves((matrix + penalty).tocsr(), b, *EXPECTED["oseen_taylor_hood"])


def test_the_coupled_cycle_takes_a_scalar_after_the_pressure():
    flow, b, _ = family("oseen_equal_order")
    nodes = len(b) // 3
    buoyancy = sparse.kron(sparse.eye(nodes), [[0], [1e-6], [0]])
    order = np.insert(np.arange(3 * nodes).reshape(-1, 3), 3, 3 * nodes + np.arange(nodes), axis=1).ravel()
    matrix = sparse.bmat([[flow, buoyancy], [None, flow[::3, ::3]]], "csr")[order][:, order]
    A, b = petsc_matrix(matrix, block_size=4, kind="baij"), np.append(b, 300 * b[::3])[order]
    hints = Hints(extras={RowWeights: lambda: RowWeights(np.ones((nodes, 4)), pressure=2, scalars=(3,))})
    attach_lazily(A, lambda: hints)
    with gmres(A) as ksp:
        x, view = solved(ksp, b)
        assert ksp.its <= 40 and "velocity and pressure" in view
    assert x == pytest.approx(spsolve(matrix.tocsc(), b), abs=1e-5 * abs(x).max())


def test_rows_may_be_scaled_at_random():
    matrix, b, width = family("momentum_newton")
    scales = 10 ** np.random.default_rng(0).uniform(-2, 2, len(b))
    assert_solves((sparse.diags(scales) @ matrix).tocsr(), scales * b, 30, "unit diagonal", width)


def test_a_modal_basis_is_corrected_by_its_first_function():
    matrix, b, width = families()["discontinuous"](SIZE, 1, degree=1, closed=False, k=1.0)
    modes = sparse.kron(sparse.eye(len(b) // width), [[1, -1, -1], [1, 1, -1], [1, 0, 2]])
    assert_solves((modes.T @ matrix @ modes).tocsr(), modes.T @ b, 40, "constant in each cell", width)


@pytest.mark.parametrize("name", ["fv2d_open", "fv3d_closed", "fvtri_open", "q1_supg_closed", "p2_supg_open"])
def test_a_scalar_matrix_shows_no_structure(name):
    layout = layout_of(petsc_matrix(family(name).A))
    assert (layout.width, layout.zero_diagonals) == (1, False)


@pytest.mark.parametrize("file", ["e05r0200.mtx.gz", "lnsp3937.mtx", "DK01R.mtx"])
def test_public_matrices(file):
    matrix = mmread(data_file(f"matrices/{file}")).tocsr()
    with gmres(petsc_matrix(matrix)) as ksp:
        x, _ = solved(ksp, b := matrix @ np.ones(matrix.shape[0]))
        assert ksp.its <= 30 and np.linalg.norm(b - matrix @ x) < 1e-8 * np.linalg.norm(b)
