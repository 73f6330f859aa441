"""Telling a singular matrix from an ill-conditioned one."""

import numpy as np
import pytest
import scipy.sparse as sparse
from commands import run
from support import petsc_matrix

from parsolve.linear.singular import is_singular


def verdict(matrix):
    A = petsc_matrix(matrix)
    singular = is_singular(A)
    A.destroy()
    return singular


@pytest.mark.parametrize("size", [5, 40, 300])
def test_a_dependent_row_or_column_is_found_on_any_scale(size):
    rng, found = np.random.default_rng(size), []
    for _ in range(10):
        regular = (sparse.random(size, size, min(4 / size, 1), random_state=rng) + sparse.eye(size)).toarray()
        singular = np.vstack([regular[:-1], rng.standard_normal(3) @ regular[:3]])
        rows, columns = 10 ** rng.uniform(-4, 4, (2, size))
        found.append([verdict(rows[:, None] * matrix * columns) for matrix in (regular, singular, singular.T)])
    assert found == [[False, True, True]] * 10


@pytest.mark.parametrize("size", [3, 30, 120])
def test_dense_matrices(size):
    rng, found = np.random.default_rng(size), []
    for _ in range(10):
        left, right = np.linalg.qr(rng.standard_normal((2, size, size)))[0]
        found.append([verdict(left * np.append(np.ones(size - 1), least) @ right) for least in (1e-12, 0)])
    assert found == [[False, True]] * 10


def test_a_balanced_neumann_system_is_not_refused_for_its_rounding(tmp_path):
    """The ends of the rod conduct so well that no residual reaches 1e-8."""
    conductances = np.repeat([1e9, 1, 1e9], 100) * np.random.default_rng(0).uniform(1, 2, 300)
    differences = sparse.diags([-1.0, 1], [0, 1], (300, 301))
    sparse.save_npz(tmp_path / "a.npz", sparse.csr_matrix(differences.T @ sparse.diags(conductances) @ differences))
    np.save(tmp_path / "b.npy", differences.T @ np.ones(300))
    ended = run(tmp_path, "matrix", "a.npz", "--rhs", "b.npy", "--solution", "x.npy")
    assert ended.status == 0 and "singular" in ended.err and "rounding" in ended.err
    assert np.ptp(np.load(tmp_path / "x.npy")) == pytest.approx(sum(1 / conductances), rel=0.01)
