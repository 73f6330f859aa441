"""What FlowMG's scalar form measures and mends, and how it follows a changing matrix. Truth is a direct solve."""

import numpy as np
import pytest
from petsc4py import PETSc
from scipy import sparse
from scipy.sparse.linalg import spsolve
from solving import family, gmres, solved
from support import convection_diffusion, on_ranks, petsc_matrix, preconditioner

from parsolve.core.arrays import Graph
from parsolve.ordering.clusters import basins, dimension

# The most iterations, on up to three ranks.
FAMILIES = {
    "fv_upwind2_open": 10,
    "fv_central_closed": 25,
    "porous_pressure": 12,
    "rotated_diffusion": 18,
    "q1_supg_closed": 45,
    "p2_supg_open": 25,
    "step_cfl1": 11,
    "dirichlet_penalty": 16,
}


def assert_solves(matrix, load, most, truth=None):
    truth = spsolve(matrix.tocsc(), load) if truth is None else truth
    with gmres(petsc_matrix(matrix)) as ksp:
        x, view = solved(ksp, load)
        assert ksp.its <= most and "given up" not in view, (ksp.its, view)
    assert abs(x - truth).max() < 1e-5 * abs(truth).max()
    return view


def check_families():
    for name, most in FAMILIES.items():
        assert_solves(*family(name)[:2], most)


def check_scaled_rows():
    """Contrasts of a million hide behind a unit diagonal, and constraints are far larger than the other rows."""
    matrix, load, _ = family("porous_pressure")
    unit = sparse.diags(1 / matrix.diagonal())
    assert "weighted" in assert_solves(
        (sparse.diags(np.resize([1, 9, 0.2], len(load))) @ unit @ matrix).tocsr(), load, 16
    )

    matrix = (1e-7 * convection_diffusion(50, (5, 2))).tolil()
    for row in range(1, 50):
        matrix[row] = 0
        matrix[row, row], matrix[row, 0] = 1, -1
    assert_solves(matrix.tocsr(), np.where(np.arange(2500) < 50, 0, 1e-7), 25)


def check_a_null_space():
    line = sparse.diags([-1.0, -1.0], [-1, 1], (50, 50))
    matrix = sparse.kronsum(line, line, "csr")
    matrix -= sparse.diags(matrix @ np.ones(2500))
    truth = np.cos(np.arange(2500) / 400)
    A = petsc_matrix(matrix)
    A.setNullSpace(PETSc.NullSpace().create(constant=True))
    with gmres(A) as ksp:
        assert solved(ksp, matrix @ truth)[0] == pytest.approx(truth - truth.mean(), abs=1e-6)
        assert ksp.its <= 14


def check_renewals():
    """Slow changes renew little, and no change makes a solve long or wrong."""
    rng, kinds = np.random.default_rng(0), []
    for speed in (20, 1e4):
        angles = [*np.linspace(0.5, 0.8, 16), 0.8, 3.5, *rng.uniform(0, 6, 2)]
        matrices = [convection_diffusion(40, (speed * np.cos(angle), speed * np.sin(angle))) for angle in angles]
        A = petsc_matrix(matrices[0])
        with gmres(A) as ksp:
            for matrix in matrices:
                mine = matrix[slice(*A.getOwnershipRange())]
                A.setValuesCSR(mine.indptr, mine.indices, mine.data)
                A.assemble()
                truth = rng.random(1600)
                x, view = solved(ksp, matrix @ truth)
                assert abs(x - truth).max() < 1e-6 and ksp.its <= 18, view
                kinds.append(next(line for line in view.splitlines() if "latest set-up" in line))
    assert sum("everything" in kind for kind in kinds[1:17] + kinds[21:37]) <= 2
    assert "nothing" in kinds[1] and any("finest" in kind for kind in kinds) and "everything" in kinds[37]


CHECKS = [check_families, check_scaled_rows, check_a_null_space, check_renewals]


def check_everything():
    for check in CHECKS:
        check()


@pytest.mark.parametrize("check", CHECKS)
def test_on_one_rank(check):
    check()


def test_on_three_ranks():
    on_ranks(3, check_everything)


def test_new_values_on_closed_streamlines_keep_the_bands_sharp():
    matrix, load, _ = family("q1_supg_closed")
    diffusion = (matrix + matrix.T) / 2
    with gmres(A := petsc_matrix(matrix)) as ksp:
        views, counts = [], []
        for step in range(8):
            changed = (matrix + 0.02 * step * diffusion).tocsr()
            A.setValuesCSR(changed.indptr, changed.indices, changed.data)
            A.assemble()
            x, view = solved(ksp, load)
            assert x == pytest.approx(spsolve(changed.tocsc(), load), abs=1e-5 * abs(x).max())
            views.append(view)
            counts.append(ksp.its)
    assert max(counts) <= 1.5 * counts[0]
    assert any("bands" in view and "only the finest" in view for view in views)


def test_a_smoother_that_diverges_is_factored_again():
    matrix = convection_diffusion(50, (1, 0)) - 0.1 * sparse.eye(2500)
    assert "since it diverged" in assert_solves(matrix.tocsr(), np.ones(2500), 40)


def test_an_error_does_not_grow_along_a_long_channel():
    """SUPG's dropped fill is positive. Left out of the pivots, it multiplies an error at every node downstream."""
    from mpi4py import MPI
    from support import box_case

    import parsolve
    from parsolve.core.progress import Progress
    from parsolve.driver.problem import Problem

    wind, boundary = [1, "0.7*cos(5*x) + 0.2"], {"left": {"value": 0}, "bottom": {"value": 0}}
    box = {"upper": [4, 0.05]}
    case = box_case([1200, 15], "triangle", box=box, diffusivity=3e-4, velocity=wind, boundary=boundary)
    with Problem(parsolve.load_case(case), MPI.COMM_SELF, Progress()).transport_system() as system:
        ones, error = system.matrix.createVecs()
        ones.set(1)
        with preconditioner(system.matrix, "FlowMG") as pc:
            pc.apply(system.matrix * ones, error)
        assert abs(1 - error.array).max() <= 1


@pytest.mark.parametrize(("points", "expected"), [(70, 2), (20, 3)])
def test_a_graph_shows_its_dimension(points, expected):
    matrix = convection_diffusion(points, dimension=expected)
    assert dimension(Graph(matrix.indptr, matrix.indices)) == pytest.approx(expected, abs=0.45)


def test_two_hills_are_told_apart_in_spite_of_noise():
    matrix, x = convection_diffusion(60), np.linspace(-1, 1, 60)
    height = np.outer(1 - x**2, np.sin(np.pi * x) ** 2) + 0.02 * np.random.default_rng(0).random((60, 60))
    label = basins(Graph(matrix.indptr, matrix.indices), height.ravel() / 1.1, 100).reshape(60, 60)
    left, right = np.unique(label[10:50, 5:25]), np.unique(label[10:50, 35:55])
    assert len(left) == len(right) == 1 and left != right
