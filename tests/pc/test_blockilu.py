"""Block ILU(k) against PETSc's, and against dense algebra."""

import numpy as np
import pytest
import scipy.sparse
from petsc4py import PETSc
from support import convection_diffusion, dense, on_ranks, petsc_matrix, preconditioner

from parsolve.core.arrays import unknowns_of
from parsolve.core.errors import BreakdownError, InputError
from parsolve.core.petsc import stored_rows
from parsolve.pc.parts.ilu import BlockPatch, IncompleteLU


def block_matrix(width, n=5):
    """Its diagonal blocks need pivoting."""
    rng, scalar = np.random.default_rng(width), convection_diffusion(n)
    blocks = scalar.data[:, None, None] * (np.eye(width) + 0.1 * rng.standard_normal((scalar.nnz, width, width)))
    return scipy.sparse.bsr_matrix((np.roll(blocks, 1, axis=2), scalar.indices, scalar.indptr)).toarray()


def incomplete_lu(A, order, fill=0, **arguments):
    """The dense matrix that the factors apply, and that of their transpose."""
    factors = IncompleteLU(BlockPatch(A.comm.tompi4py(), stored_rows(A)), np.array(order, np.int32), fill)
    factors.factor(**arguments)
    return [dense(lambda x, y, flag=flag: factors.solve(x.array_r, y.array_w, flag), A) for flag in (False, True)]


@pytest.mark.parametrize("width", [1, 2, 3, 4, 5, 6, 7, 10])
@pytest.mark.parametrize("levels", [0, 2])
def test_the_factors_are_those_of_petsc_in_any_order_and_either_precision(width, levels):
    matrix, order = block_matrix(width, 4), np.random.default_rng(levels).permutation(16)
    unknowns = np.ix_(*[unknowns_of(order, width)] * 2)
    A, pc = petsc_matrix(matrix[unknowns], block_size=width, kind="baij"), PETSc.PC().create()
    pc.setOperators(A)
    pc.setType("ilu")
    pc.setFactorLevels(levels)
    wanted = dense(pc.apply, A)
    for single, tolerance in ((True, 1e-6), (False, 1e-14)):
        B, transposed = incomplete_lu(petsc_matrix(matrix, block_size=width, kind="baij"), order, levels, single=single)
        assert abs(B[unknowns] - wanted).max() < tolerance
        assert abs(transposed - B.T).max() < 1e-14


@pytest.mark.parametrize("width", [1, 3, 7])
def test_compensation_and_shift_go_on_the_diagonal(width):
    arrow = np.array([[4.0, -1, -2], [-3, 5, 0], [-1, 0, 6]])
    A = petsc_matrix(np.kron(arrow, np.eye(width)), block_size=width, kind="baij")
    dropped = np.array([[0, 0, 0], [0, 0, 1.5], [0, 0.25, 0]])
    B, _ = incomplete_lu(A, range(3), single=False, compensation=0.5 * np.eye(width))
    assert np.linalg.inv(B) == pytest.approx(np.kron(arrow + dropped + np.diag(dropped.sum(axis=1) / 2), np.eye(width)))
    B, _ = incomplete_lu(A, range(3), single=False, shift=np.full(width, 0.25))
    assert np.linalg.inv(B)[0, 0] == pytest.approx(5)


def check_protocol():
    for width in (4, 5):
        matrix = block_matrix(width)
        A = petsc_matrix(matrix, block_size=width, kind="baij")
        with preconditioner(A, "BlockILU", pc_blockilu_levels=20) as pc:
            B = dense(pc.apply, A)
            assert abs(dense(pc.applyTranspose, A) - B.T).max() < 1e-6
            error = np.eye(len(B)) - B @ matrix
            assert abs(np.linalg.eigvals(error)).max() < (1e-5 if A.comm.size == 1 else 0.3)
            A.scale(2)
            assert abs(2 * dense(pc.apply, A) - B).max() < 1e-6
        tiny = petsc_matrix(np.diag(np.arange(1.0, width + 1)), block_size=width, kind="baij")  # some ranks own nothing
        with preconditioner(tiny, "BlockILU") as pc:
            assert dense(pc.apply, tiny) == pytest.approx(np.diag(1 / np.arange(1, width + 1)))
        matrix[7 * width] = 0
        singular = petsc_matrix(matrix, block_size=width, kind="baij")
        with pytest.raises(BreakdownError, match=f"row {7 * width} "), preconditioner(singular, "BlockILU"):
            pass
    with pytest.raises(InputError, match="blocks of 4 or 5"), preconditioner(petsc_matrix(matrix), "BlockILU"):
        pass


@pytest.mark.parametrize("ranks", [1, 2, 3])
def test_exactness_transpose_updates_empty_ranks_and_refusals(ranks):
    on_ranks(ranks, check_protocol)


@pytest.mark.parametrize("width", [3, 4, 5])
@pytest.mark.parametrize("name", ["Streamline", "Composed"])
def test_the_linelets_read_baij_storage_as_they_read_aij(width, name):
    matrix = np.roll(block_matrix(width).reshape(-1, width), -1, axis=1).reshape(25 * width, -1)
    found = []
    for kind in ("aij", "baij"):
        A = petsc_matrix(matrix, block_size=width, kind=kind)
        with preconditioner(A, name, pc_streamline_type="symmetric", pc_linelet_aspect=1) as pc:
            found.append(dense(pc.apply, A))
    assert abs(found[0] - found[1]).max() < 1e-13
