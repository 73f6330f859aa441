"""parsolve inside another program: failed set-ups, untidy matrices, and messages of the host's own."""

import warnings
from contextlib import contextmanager

import numpy as np
import pytest
import scipy.sparse as sparse
from mpi4py import MPI
from petsc4py import PETSc
from support import assembled, box_case, convection_diffusion, on_ranks, petsc_matrix, preconditioner

import parsolve
from parsolve.core.baij import create_block_matrix
from parsolve.core.petsc import local_rows, stored_rows, with_ascending_ghosts
from parsolve.linear.options import overridden

BARE = ["FlowMG", "Streamline", "Linelet", "Composed", "Schwarz", "Deflated"]
FROM_A_CASE = {"GMG": "supg", "LineGS": "supg", "Substructuring": "supg", "RedBlack": "nonconforming"}


def applied(pc, A):
    x, y = A.createVecs()
    x.array[:] = np.cos(np.arange(*A.getOwnershipRange()))
    pc.apply(x, y)
    return y.array_r.copy()


@contextmanager
def solver(A, name):
    ksp = PETSc.KSP().create(A.comm)
    ksp.setOperators(A)
    ksp.setType("fgmres")
    ksp.setTolerances(rtol=1e-9, max_it=500)
    ksp.pc.setType("python")
    ksp.pc.setPythonType(f"parsolve.pc.{name}")
    yield ksp
    ksp.destroy()


def check_recovery(A, name):
    """One bad value on the last rank fails the solve on all, and the next good matrix is solved."""
    good, (x, b) = A.copy(), A.createVecs()
    x.set(1)
    A.mult(x, b)
    last = A.getSize()[0] - 1
    with solver(A, name) as ksp:

        def solve():
            ksp.setOperators(A)  # as SNES does; without it PETSc 3.18 never forgets a failure
            ksp.solve(b, x)

        for bad in (np.nan, np.inf):
            if A.comm.rank == A.comm.size - 1:
                A.setValue(last, last, bad)
            A.assemble()
            solve()
            assert ksp.getConvergedReason() == PETSc.KSP.ConvergedReason.DIVERGED_PCSETUP_FAILED, name
            assert f"row {last} " in ksp.pc.getPythonContext().failure
        ksp.setTolerances(max_it=2)
        for scale in (0, 1e300, 1e-310):  # these may fail too, but raise nothing
            good.copy(A, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
            A.scale(scale)
            with np.errstate(all="raise"):
                solve()
        good.copy(A, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
        ksp.setTolerances(max_it=500)
        solve()
        assert ksp.getConvergedReason() > 0 and x.array == pytest.approx(1, abs=1e-5), name


def check_failed_set_ups():
    matrix = convection_diffusion(12)
    for name in BARE:
        check_recovery(petsc_matrix(matrix), name)
    for name in ("FlowMG", "BlockILU"):
        blocks = sparse.kron(convection_diffusion(7), np.eye(4) + 0.1)
        check_recovery(petsc_matrix(blocks, block_size=4, kind="baij"), name)
    for name, method in FROM_A_CASE.items():
        cell = "triangle" if method == "nonconforming" else "quad"
        with assembled(box_case([8, 8], cell, method=method, diffusivity=0.1, velocity=[1, 0.5], exact=1)) as system:
            check_recovery(system.matrix, name)


def steps_of_a_time_stepper(options):
    """The first step is so long that Newton's method leaves the domain of the square root."""
    A = petsc_matrix(sparse.diags([-0.02, 0.03, -0.01], [-1, 0, 1], (200, 200)))
    u, f = A.createVecs()
    u.set(1)

    def residual(ts, t, u, rate, f):
        A.mult(u, f)
        f.array[:] += rate.array_r + 5 * np.sqrt(u.array_r.clip(min=0)) - 0.5

    def jacobian(ts, t, u, rate, shift, J, P):
        diagonal = u.duplicate()
        with np.errstate(all="ignore"):
            diagonal.array[:] = shift + 2.5 / np.sqrt(u.array_r)
        A.copy(P)
        P.setDiagonal(diagonal, PETSc.InsertMode.ADD_VALUES)
        P.assemble()

    ts = PETSc.TS().create()
    ts.setIFunction(residual, f)
    ts.setIJacobian(jacobian, A.copy())
    ts.setTimeStep(2)
    ts.setMaxTime(2)
    ts.setMaxSNESFailures(100)
    ts.setExactFinalTime(PETSc.TS.ExactFinalTime.STEPOVER)
    stepping = {"ts_type": "beuler", "ts_adapt_type": "basic", "ts_rtol": 0.1, "ts_atol": 0.1}
    with overridden(stepping | {"snes_linesearch_type": "basic"} | options):
        ts.setFromOptions()
        ts.solve(u)
    found = ts.getSNESFailures(), u.max()[1]
    ts.destroy()
    return found


def check_time_stepper():
    shortened, largest = steps_of_a_time_stepper({"pc_type": "python", "pc_python_type": "parsolve.pc.FlowMG"})
    assert shortened > 0
    assert largest == pytest.approx(0.01, rel=0.05)  # the steady state has 5 sqrt(u) = 0.5


def untidy(matrix, block_size, repeat):
    """The matrix with each row backwards and each entry in `repeat` parts."""
    layout = petsc_matrix(matrix, block_size=block_size)
    rows = local_rows(layout)

    def arrays(graph, columns, values):
        order = np.lexsort((-columns, graph.rows())).repeat(repeat)
        indptr = (repeat * graph.indptr).astype(PETSc.IntType)
        return indptr, columns[order].astype(PETSc.IntType), values[order] / repeat

    own = arrays(rows.graph, rows.graph.indices, rows.values)
    other = rows.ghost_graph.indptr, rows.ghosts[rows.ghost_graph.indices], rows.ghost_values.copy()
    other = (*(part.astype(PETSc.IntType) for part in other[:2]), other[2])
    storage = own if layout.comm.size == 1 else (own, other)
    A = PETSc.Mat().createAIJWithArrays(layout.getSizes(), storage)
    A.setBlockSize(block_size)
    return A


def check_untidy_rows():
    scalar = convection_diffusion(12)
    for matrix, width in ((scalar, 1), (sparse.kron(scalar, [[2, 1], [0.5, 2]]), 2)):
        for name in BARE:
            tidy = petsc_matrix(matrix, block_size=width)
            with preconditioner(tidy, name) as pc:
                expected = applied(pc, tidy)
            for repeat in (1, 2):
                A = untidy(matrix, width, repeat)
                with preconditioner(A, name) as pc:
                    assert applied(pc, A) == pytest.approx(expected, rel=1e-9), name
                    A.scale(2)
                    assert applied(pc, A) == pytest.approx(expected / 2, rel=1e-4, abs=1e-6), name


def check_descending_fields():
    """The ghost columns of such a field's matrix descend too."""
    A = petsc_matrix(sparse.kron(convection_diffusion(12), np.eye(2)))
    rows, (x, b) = np.arange(*A.getOwnershipRange(), dtype=PETSc.IntType), A.createVecs()
    b.set(1)
    for name in BARE:
        ksp = PETSc.KSP().create()
        ksp.setOperators(A)
        ksp.setTolerances(rtol=1e-10, max_it=15 if name == "FlowMG" else 300)
        ksp.pc.setType("fieldsplit")
        ksp.pc.setFieldSplitIS(*((str(k), PETSc.IS().createGeneral(rows[k::2][::-1].copy())) for k in (0, 1)))
        ksp.setUp()
        for field in ksp.pc.getFieldSplitSubKSP():
            field.pc.setType("python")
            field.pc.setPythonType(f"parsolve.pc.{name}")
        ksp.solve(b, x)
        assert (A * x - b).norm() < 1e-6 * b.norm(), name
        ksp.destroy()


def check_pending_messages():
    """The host has messages in flight, and an open receive, on its communicator and on its matrix's."""
    A = petsc_matrix(convection_diffusion(12))
    world, inner = MPI.COMM_WORLD, A.comm.tompi4py()
    right, left = (world.rank + 1) % world.size, (world.rank - 1) % world.size
    letters = [(comm, tag) for comm in (world, inner) for tag in (0, 71, 72)]
    requests = [comm.isend("mine", right, tag) for comm, tag in letters]
    case = box_case([6, 6], "triangle", diffusivity=1, exact="x")
    assert parsolve.solve(case).report["transport"]["error"]["max"] < 1e-8
    with preconditioner(A, "Schwarz") as pc:
        applied(pc, A)
    assert [comm.recv(source=left, tag=tag) for comm, tag in letters] == ["mine"] * len(letters)
    MPI.Request.waitall(requests)

    world.Barrier()
    waiting = world.irecv()
    part = world.Split(world.rank % 2)
    assert parsolve.solve(case).report["converged"] and parsolve.solve(case, comm=part).report["converged"]
    part.Free()
    world.send("late", right)
    assert waiting.wait() == "late"


def check_all():
    with warnings.catch_warnings():
        warnings.simplefilter("error", RuntimeWarning)
        check_failed_set_ups()
        check_time_stepper()
        check_untidy_rows()
        if PETSc.Sys.getVersion() >= (3, 23):  # earlier versions refuse such fields
            check_descending_fields()
        check_pending_messages()


@pytest.mark.parametrize("ranks", [1, 3])
def test_failed_set_ups_untidy_matrices_and_pending_messages(ranks):
    on_ranks(ranks, check_all)


def test_ghosts_in_any_order_give_the_same_matrix():
    from parsolve.core.petsc import split_rows

    matrix = sparse.random(6, 20, 0.5, "csr", random_state=0)
    rows = split_rows(matrix.indptr, matrix.indices, matrix.data, 7, 13)
    order = np.random.default_rng(0).permutation(len(rows.ghosts))
    block = sparse.csr_matrix((rows.ghost_values, *rows.ghost_graph[::-1]))[:, order].sorted_indices()
    graph = rows.ghost_graph._replace(indices=block.indices)
    found = with_ascending_ghosts(type(rows)(rows.graph, rows.values, graph, block.data, rows.ghosts[order]))
    assert np.array_equal(found.ghosts, rows.ghosts)
    assert np.array_equal(found.ghost_graph.indices, rows.ghost_graph.indices)
    assert np.array_equal(found.ghost_values, rows.ghost_values)


@pytest.mark.parametrize("scalar", [np.complex128, np.float32])
def test_a_petsc_with_other_numbers_is_refused_for_blocks_too(monkeypatch, scalar):
    A = petsc_matrix(np.eye(8), block_size=4, kind="baij")
    graph = stored_rows(A).graph
    monkeypatch.setattr(PETSc, "ScalarType", scalar)
    for attempt in (lambda: stored_rows(A), lambda: create_block_matrix(MPI.COMM_SELF, graph, 4)):
        with pytest.raises(parsolve.InputError, match="real numbers in double precision"):
            attempt()
    for name in parsolve.pc.__all__:
        with pytest.raises(parsolve.InputError, match="real numbers"), preconditioner(A, name):
            pass
