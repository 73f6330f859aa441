"""Every preconditioner that works from a bare matrix, through all of PETSc's protocol."""

import numpy as np
import pytest
import scipy.sparse
from petsc4py import PETSc
from support import ROOT, convection_diffusion, launch, on_ranks, petsc_matrix, preconditioner

import parsolve
from parsolve.core.errors import BreakdownError
from parsolve.linear.options import overridden

NAMES = ["Streamline", "Linelet", "Composed", "FlowMG", "Deflated"]


def applied(pc, A, seed=0, transpose=False):
    x, y = A.createVecs()
    x.array[:] = np.random.default_rng(seed).standard_normal(A.getSize()[0])[slice(*A.getOwnershipRange())]
    (pc.applyTranspose if transpose else pc.apply)(x, y)
    return x, y


def check_protocol():
    first, second = convection_diffusion(24, wind=(30, 10)), convection_diffusion(24, wind=(-200, 50))
    wider = second + 1e-3 * scipy.sparse.eye(24 * 24, k=5)
    for name in NAMES:
        A = petsc_matrix(first)
        A.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, False)
        A.setOption(PETSc.Mat.Option.NEW_NONZERO_LOCATION_ERR, False)
        with preconditioner(A, name) as pc:
            (x, Bx), (y, By) = applied(pc, A), applied(pc, A, 1, transpose=True)
            assert Bx.dot(y) == pytest.approx(x.dot(By), rel=1e-10), name
            for changed in (second, wider):  # new values, then a new pattern
                mine = changed.tocsr()[slice(*A.getOwnershipRange())]
                A.setValuesCSR(mine.indptr, mine.indices, mine.data)
                A.assemble()
                B = petsc_matrix(changed)
                with preconditioner(B, name) as fresh:
                    assert applied(pc, A)[1].array == pytest.approx(applied(fresh, B)[1].array, rel=1e-12), name
            before = applied(pc, A)[1]
            pc.setFromOptions()  # replaces the context, and PETSc does not set the new one up
            assert applied(pc, A)[1].equal(before), name
        tiny = petsc_matrix(np.diag([2.0, 4.0]))  # some ranks own nothing
        with preconditioner(tiny, name) as pc:
            x, y = applied(pc, tiny)
            assert y.array == pytest.approx(x.array / np.array([2, 4])[slice(*tiny.getOwnershipRange())])

        singular = first.tolil()
        singular[300, 300] = 0
        if name == "FlowMG":  # which takes a zero on the diagonal
            singular[300] = 0
        with pytest.raises((BreakdownError, PETSc.Error)) as caught, preconditioner(petsc_matrix(singular), name):
            pass
        assert "row 300" in str(caught.value.__cause__ or caught.value)


@pytest.mark.parametrize("ranks", [1, 2, 3])
def test_transpose_updates_empty_ranks_and_zero_diagonals(ranks):
    on_ranks(ranks, check_protocol)


def test_options_are_read_under_the_prefix_without_set_from_options(tmp_path):
    A, pc = petsc_matrix(convection_diffusion(8)), PETSc.PC().create()
    pc.setOptionsPrefix("inner_")
    pc.setOperators(A)
    pc.setType("python")
    pc.setPythonContext(parsolve.pc.Composed())
    with overridden({"inner_pc_streamline_sweeps": 2, "pc_streamline_sweeps": 5}):
        pc.setUp()
    viewer = PETSc.Viewer().createASCII(str(tmp_path / "view"))
    pc.view(viewer)
    viewer.destroy()
    assert "-pc_streamline_sweeps 2" in (tmp_path / "view").read_text()
    assert "anisotropy linelets, from the matrix" in (tmp_path / "view").read_text()


def test_the_angle_order_says_what_it_is_missing():
    A = petsc_matrix(convection_diffusion(4))
    parsolve.attach(A, coordinates=np.zeros((16, 2)))
    with (
        pytest.raises((ValueError, PETSc.Error)) as caught,
        preconditioner(A, "Streamline", pc_streamline_order="angle"),
    ):
        pass
    assert "needs the nodes' velocity" in str(caught.value.__cause__ or caught.value)
    with pytest.raises(parsolve.InputError, match=r"needs \(16, dimension\)"):
        parsolve.attach(A, velocity=np.zeros((5, 2)))


@pytest.mark.parametrize("ranks", [1, 3])
def test_the_petsc4py_example(ranks):
    done = launch([ROOT / "examples" / "petsc4py_flowmg.py", "-ksp_view", "-log_view"], ranks)
    assert done.returncode == 0, done.stderr
    words = next(line for line in done.stdout.splitlines() if "iterations, error" in line).split()
    assert int(words[0]) <= 20
    assert float(words[-1]) < 1e-5
    assert "operator complexity 1." in done.stdout
    assert "FlowMGApply" in done.stdout


FORGETFUL = """
from petsc4py import PETSc
from support import convection_diffusion, petsc_matrix

def solved(prefix, **options):
    for name, value in options.items():
        PETSc.Options(prefix)[name] = value
    A = petsc_matrix(convection_diffusion(12))
    ksp = PETSc.KSP().create()
    ksp.setOptionsPrefix(prefix)
    ksp.setOperators(A)
    ksp.setFromOptions()
    ksp.setFromOptions()
    x, b = A.createVecs()
    b.set(1)
    ksp.solve(b, x)
    assert ksp.getConvergedReason() > 0
    return ksp

solved("dropped_", pc_type="python", pc_python_type="parsolve.pc.FlowMG")
solved("destroyed_", pc_type="python", pc_python_type="parsolve.pc.Linelet").destroy()
kept = solved("kept_", pc_type="python", pc_python_type="parsolve.pc.Composed")
nested = solved("nested_", pc_type="asm", sub_pc_type="python", sub_pc_python_type="parsolve.pc.Streamline")
"""


@pytest.mark.parametrize("ranks", [1, 2])
def test_a_program_that_does_not_destroy_its_solvers_ends_cleanly(ranks):
    done = launch(["-c", FORGETFUL], ranks)
    assert (done.returncode, done.stderr) == (0, "")
