"""parsolve.preconditioner, as a SciPy program uses it."""

import gc
import runpy

import numpy as np
import pytest
import scipy.sparse as sparse
from mpi4py import MPI
from petsc4py import PETSc
from scipy.sparse.linalg import LinearOperator, aslinearoperator, bicg, lgmres
from support import ROOT, convection_diffusion, launch, on_ranks

import parsolve
from parsolve.linear.options import overridden
from parsolve.pc import base

WHOLE = (10 * convection_diffusion(20, wind=(60, -20))).rint()  # whole numbers, which every type holds
LOAD = np.cos(np.arange(400))


def test_every_format_and_real_type_gives_the_same_operator():
    expected = parsolve.preconditioner(WHOLE) @ LOAD
    raw = sparse.csr_matrix((np.float32(WHOLE.data.repeat(2) / 2), WHOLE.indices.repeat(2), 2 * WHOLE.indptr))
    wide = WHOLE.copy()
    wide.indices, wide.indptr = wide.indices.astype(np.int64), wide.indptr.astype(np.int64)
    forms = [WHOLE.asformat(name) for name in ("csc", "coo", "lil", "dok", "dia")]
    forms += [WHOLE.astype(kind) for kind in (np.float32, np.int16, np.int64, np.longdouble)]
    forms += [sparse.csr_array(WHOLE), WHOLE.tobsr((1, 1)), WHOLE.toarray().astype(np.float16), raw, wide]
    for A in forms:
        assert parsolve.preconditioner(A) @ LOAD == pytest.approx(expected, rel=1e-12), repr(A)
    assert raw.nnz == 2 * WHOLE.nnz  # the caller's matrix is as it was


def test_it_is_a_linear_operator_with_a_transpose_that_outlives_its_matrix():
    A = WHOLE.copy()
    M = parsolve.preconditioner(A)
    first, other = M @ LOAD, np.arange(400)
    A.data[:] = np.nan
    assert isinstance(M, LinearOperator) and M.shape == A.shape and M.dtype == float
    assert M.rmatvec(other) @ LOAD == pytest.approx(other @ first, rel=1e-5)
    assert M @ np.outer(LOAD, [1, 2j]) == pytest.approx(np.outer(first, [1, 2j]), rel=1e-5)
    for method in (lgmres, bicg):
        x, info = method(WHOLE, WHOLE @ LOAD, M=M, atol=0, maxiter=10)
        assert info == 0 and x == pytest.approx(LOAD, abs=1e-3)


def test_blocks_keep_a_nodes_unknowns_together():
    A = sparse.kron(WHOLE, [[0, 1], [-2, 0.3]], "csr")
    for M in (parsolve.preconditioner(A, block_size=2), parsolve.preconditioner(A.tobsr((2, 2)))):
        x, info = lgmres(A, A @ np.ones(800), M=M, atol=0, maxiter=2, inner_m=10)
        assert x == pytest.approx(1, abs=1e-3), info


@pytest.mark.parametrize(
    ("A", "block_size", "message"),
    [
        (WHOLE[:5], None, r"square matrix.*\(5, 400\)"),
        (sparse.csr_matrix((0, 0)), None, "at least one row"),
        (1j * WHOLE, None, "real matrix"),
        (aslinearoperator(WHOLE), None, "entries of a SciPy sparse matrix"),
        (sparse.diags([1, np.nan, 1]), None, "row 1 .* not finite"),
        (sparse.csr_matrix(([1, 1], [0, 7], [0, 1, 2]), (2, 2)), None, "damaged"),
        *((WHOLE, size, "divides the 400 rows") for size in (3, 0, -2, 2.5)),
    ],
)
def test_bad_input_gets_one_clear_error(A, block_size, message):
    with pytest.raises(parsolve.InputError, match=message):
        parsolve.preconditioner(A, block_size=block_size)


def test_it_leaves_the_options_alone_and_frees_what_it_built():
    expected = parsolve.preconditioner(WHOLE) @ LOAD
    gc.collect()
    alive = len(base._live)
    with overridden({"pc_type": "none", "mat_type": "dense"}):
        before = PETSc.Options().getAll()
        assert np.array_equal(parsolve.preconditioner(WHOLE) @ LOAD, expected)
        assert PETSc.Options().getAll() == before
    assert len(base._live) == alive


def solved_by_the_last_rank():
    comm, error = MPI.COMM_WORLD, 0.0
    if comm.rank == comm.size - 1:
        x, _ = lgmres(WHOLE, WHOLE @ LOAD, M=parsolve.preconditioner(WHOLE), atol=0)
        error = abs(x - LOAD).max()
    return comm.allreduce(error)


def test_one_rank_of_several_may_use_it_alone():
    assert 0 < on_ranks(2, solved_by_the_last_rank) < 1e-3


def check_output(printed, iterations, error):
    words = printed.split()
    assert int(words[0]) <= iterations and float(words[-1]) < error


def test_the_scipy_example(capsys):
    runpy.run_path(ROOT / "examples" / "scipy_flowmg.py")
    check_output(capsys.readouterr().out, 12, 1e-3)


def test_scikit_fem_assembles_and_options_alone_bring_in_flowmg():
    example = ROOT / "examples" / "skfem_options.py"
    assert "parsolve" not in example.read_text().split('"""', 2)[2]
    done = launch([example, "-pc_type", "python", "-pc_python_type", "parsolve.pc.FlowMG"], ranks=2)
    assert done.returncode == 0, done.stderr
    check_output(done.stdout, 25, 1e-3)
