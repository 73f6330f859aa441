"""Telling a singular matrix from an ill-conditioned one."""

import numpy as np
import pytest
import scipy.sparse as sparse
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
