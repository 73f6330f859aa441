from functools import cache

import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg
import skfem
from hypothesis import given
from hypothesis import strategies as st
from petsc4py import PETSc
from scipy.spatial import Delaunay
from skfem.helpers import dot, grad
from support import about_the_solver, box_case, convection_diffusion, on_ranks, petsc_matrix, preconditioner, quiet_case

import parsolve

WINDS = {
    "open": lambda x: np.array([0.8 + 0 * x[0], 0.6 + 0.3 * x[0]]),
    "closed": lambda x: np.array([2 * x[1] * (1 - x[0] ** 2), -2 * x[0] * (1 - x[1] ** 2)]),
    "cells": lambda x: np.array(
        [np.sin(np.pi * x[0]) * np.cos(np.pi * x[1]), -np.cos(np.pi * x[0]) * np.sin(np.pi * x[1])]
    ),
}


@cache
def foreign_system(wind, diffusivity, n=100):
    """Streamline diffusion by scikit-fem on a Delaunay mesh, with unit value rows whose columns stay."""
    rng = np.random.default_rng(n)
    points = np.stack(np.meshgrid(*[np.linspace(-1, 1, n)] * 2), axis=-1).reshape(-1, 2)
    points += 0.6 / n * rng.uniform(-1, 1, points.shape) * (abs(points) < 1)
    mesh = skfem.MeshTri(points.T.copy(), Delaunay(points).simplices.T.copy())

    def form(u, v, w):
        a = WINDS[wind](w.x)
        speed = np.sqrt(dot(a, a)) + 1e-12
        tau = (1 / (n * speed) * (1 - diffusivity * n / speed)).clip(min=0)
        return diffusivity * dot(grad(u), grad(v)) + dot(a, grad(u)) * (v + tau * dot(a, grad(v)))

    A = skfem.BilinearForm(form).assemble(skfem.Basis(mesh, skfem.ElementTriP1()))
    fixed = (points == -1).any(axis=1) if wind == "open" else (abs(points) == 1).any(axis=1)
    return (scipy.sparse.diags(1.0 * ~fixed) @ A + scipy.sparse.diags(1.0 * fixed)).tocsr()


def count(matrix, method="gmres"):
    """Iterations to 1e-8 for a smooth solution, checked by the true residual; and the hierarchy's levels."""
    A = petsc_matrix(matrix)
    x, b = A.createVecs()
    b.array[:] = (abs(matrix) @ np.ones(matrix.shape[0]))[slice(*A.getOwnershipRange())] * (matrix.getnnz(axis=1) > 1)[
        slice(*A.getOwnershipRange())
    ]
    with preconditioner(A, "FlowMG") as pc:
        ksp = PETSc.KSP().create(A.comm)
        ksp.setPC(pc)
        ksp.setType(method)
        ksp.setPCSide(PETSc.PC.Side.LEFT if method == "cg" else PETSc.PC.Side.RIGHT)
        ksp.setNormType(PETSc.KSP.NormType.UNPRECONDITIONED)
        ksp.setTolerances(rtol=1e-8, max_it=100)
        ksp.solve(b, x)
        assert (A * x - b).norm() < 1.5e-8 * b.norm()
        return ksp.getIterationNumber(), pc.getPythonContext().operator.form.summaries()


def described(matrix):
    with preconditioner(petsc_matrix(matrix), "FlowMG") as pc:
        return "\n".join(pc.getPythonContext().operator.describe())


@pytest.mark.parametrize(
    ("wind", "diffusivity", "most"),
    [
        ("open", 1e-1, 12),
        ("open", 1e-3, 20),
        ("open", 1e-7, 20),
        ("closed", 5e-3, 15),
        ("closed", 1e-5, 30),
        ("cells", 1e-4, 30),
    ],
)
def test_matrices_from_other_code_in_any_numbering_and_scaling(wind, diffusivity, most):
    matrix, rng = foreign_system(wind, diffusivity), np.random.default_rng(0)
    plain, order = count(matrix)[0], rng.permutation(matrix.shape[0])
    assert plain <= most
    assert count(-1e-25 * matrix)[0] == pytest.approx(plain, abs=1)
    assert count(matrix[order][:, order])[0] == pytest.approx(plain, rel=1 / 3)
    assert count(scipy.sparse.diags(10 ** rng.uniform(-2, 2, len(order))) @ matrix)[0] <= 4 / 3 * plain


@pytest.mark.parametrize(("dimension", "sizes"), [(2, (40, 250)), (3, (16, 40))])
def test_pure_diffusion_is_ordinary_multigrid_even_under_conjugate_gradients(dimension, sizes):
    (small, _), (large, levels) = (count(convection_diffusion(n, (0, 0), dimension), "cg") for n in sizes)
    assert large <= min(1.5 * small, 14)
    assert len(levels) >= 3
    assert sum(level.entries for level in levels) < 1.7 * levels[0].entries


def test_coarse_spaces_are_built_only_where_they_pay():
    assert len(count(foreign_system("open", 1e-7))[1]) == 1
    assert "bands" not in described(foreign_system("closed", 1e-1))
    assert "bands" in described(foreign_system("closed", 1e-5))
    assert "nearly triangular" in described(convection_diffusion(40, (-1e5, -4e4)))
    assert "in any order" in described(convection_diffusion(40, (9, 4)) + 1e5 * scipy.sparse.eye(1600))


def check_linear_and_transposed():
    closed = foreign_system("closed", 1e-5, 130)
    scaled = scipy.sparse.diags(np.random.default_rng(0).uniform(1, 100, closed.shape[0])) @ closed
    for matrix in (closed, scaled, foreign_system("open", 1e-7, 40), convection_diffusion(14, (50, 9), 3)):
        A, rng = petsc_matrix(matrix), np.random.default_rng(PETSc.COMM_WORLD.rank)
        x, y, Bx, By, both = (A.createVecLeft() for _ in range(5))
        x.array[:], y.array[:] = rng.standard_normal((2, x.getLocalSize()))
        with preconditioner(A, "FlowMG") as pc:
            pc.apply(x, Bx)
            pc.apply(y, By)
            pc.apply(x + 3 * y, both)
            assert (both - Bx - 3 * By).norm() < 1e-11 * both.norm()
            pc.applyTranspose(y, By)
            assert abs(Bx.dot(y) - x.dot(By)) < 1e-12 * Bx.norm() * y.norm()


@pytest.mark.parametrize("ranks", [1, 2, 5])
def test_a_cycle_is_linear_and_has_an_exact_transpose(ranks):
    on_ranks(ranks, check_linear_and_transposed)


def test_the_coarse_matrix_is_the_galerkin_product():
    from mpi4py import MPI

    from parsolve.core.petsc import local_rows
    from parsolve.pc.flowmg.aggregation import Aggregation
    from parsolve.pc.flowmg.coarse import FIRST
    from parsolve.pc.flowmg.domain import Domain

    matrix = foreign_system("closed", 1e-2, 30)
    A = petsc_matrix(matrix)
    domain = Domain(MPI.COMM_SELF, local_rows(A), 1.0, finest=True)
    space = Aggregation(domain)
    coarse, table = space.galerkin(), space.P[domain.own]
    P = scipy.sparse.csr_matrix(((table & 255).ravel() / 255, (table >> 8).ravel(), 4 * np.arange(901)))[:, FIRST:]
    product = scipy.sparse.csr_matrix((coarse.values, *coarse.graph[::-1]))
    assert product.toarray() == pytest.approx((P.T @ matrix @ P).toarray(), abs=1e-7)
    assert np.median(P.sum(axis=1).A) == pytest.approx(1)

    A = petsc_matrix(convection_diffusion(16, (30, 10), 3))
    space = Aggregation(Domain(MPI.COMM_SELF, local_rows(A), 1.0, finest=True))
    whole, thin = (scipy.sparse.csr_matrix((c.values, *c.graph[::-1])) for c in map(space.galerkin, (0, 0.04)))
    assert thin.nnz < 0.7 * whole.nnz
    assert pytest.approx(whole.sum(axis=1).A, abs=1e-12) == thin.sum(axis=1).A


def case_counts(cases):
    reports = [parsolve.solve(case).report for case in cases]
    assert all(report["converged"] and not about_the_solver(report["warnings"]) for report in reports)
    return np.array([report["transport"]["iterations"] for report in reports])


def hard_cases(refine):
    glazing = ["mesh.box.cells=[64, 64]", "mesh.box.cell=triangle", f"mesh.refine={refine}"]
    cases = [quiet_case("glazing", *glazing, f"transport.diffusivity={k}") for k in (5e-3, 1e-4)]
    cases.append(quiet_case("plate", "mesh.box.cells=[60, 40]", f"mesh.refine={refine}"))
    return [*cases, quiet_case("naca0012", f"mesh.refine={refine - 1}")]


def test_counts_stay_level_with_size_and_ranks():
    small = case_counts(hard_cases(1))
    assert (case_counts(hard_cases(2)) <= 1.5 * small).all()
    assert (on_ranks(8, case_counts, hard_cases(1)) <= 1.5 * small).all()


def test_a_closed_vortex_in_three_dimensions():
    wind, boundary = ["0.5 - y", "x - 0.5", 0], {"rim": {"where": "all", "value": "x > 0.99"}}
    case = box_case([16] * 3, "tetra", diffusivity=1e-4, velocity=wind, boundary=boundary, solver={"ksp_rtol": 1e-8})
    assert case_counts([case]) <= 30


@given(st.integers(0, 2**31), st.integers(121, 400), st.floats(0.002, 0.2), st.sampled_from([0.1, 1.5, 50]))
def test_any_pattern_gives_a_finite_operator(seed, size, density, dominance):
    rng = np.random.default_rng(seed)
    matrix = scipy.sparse.random(size, size, density, random_state=seed, data_rvs=rng.standard_normal).tocsr()
    matrix = matrix + scipy.sparse.diags((dominance * abs(matrix).sum(axis=1).A1 + 1) * rng.choice([-1, 1], size))
    A = petsc_matrix(matrix)
    x, y = A.createVecs()
    x.array[:] = matrix @ np.ones(size)
    with preconditioner(A, "FlowMG") as pc:
        pc.apply(x, y)
    assert np.isfinite(y.array).all()
    assert dominance < 50 or abs(y.array - 1).max() < 0.01
