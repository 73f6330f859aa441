from functools import reduce

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from meshing import unit_mesh_file
from petsc4py import PETSc
from support import assembled, box_case, dense, on_ranks, petsc_matrix, preconditioner, quiet_case

import parsolve
from parsolve.discretize.spectral.reference import lobatto_basis
from parsolve.pc.hints import hints_of
from parsolve.pc.parts import direct
from parsolve.pc.substructuring import forms, sweep
from parsolve.pc.substructuring.elements import Boxes, SpectralElements
from parsolve.pc.substructuring.tensor import ElementComplement

INTERFACES = ["none", "neumann", "robin", "sweep"]


def boxes_of(drift, diffusion=1.0, reaction=0.0):
    drift = np.array(drift, float)
    return Boxes(np.zeros_like(drift) + diffusion, drift, np.full(len(drift), reaction), np.zeros((*drift.shape, 2)))


def kronecker_sum(basis, boxes, e, kept=slice(1, -1)):
    mass, axes = np.diag(basis.line_weights[kept]), range(basis.dimension)
    lines = [(boxes.diffusion[e, a] * basis.stiffness + boxes.drift[e, a] * basis.convection)[kept, kept] for a in axes]
    terms = [reduce(np.kron, [lines[a] if a == b else mass for b in axes]) for a in axes]
    return sum(terms) + boxes.reaction[e] * reduce(np.kron, [mass for _ in axes])


def local_errors(dimension, degree, peclets, transpose=False):
    """Of an interior solve for a random solution, and how many of those took the Schur form."""
    basis, n = lobatto_basis(dimension, degree), degree - 1
    boxes = boxes_of(2 * np.outer(peclets, [1, -1, 1][:dimension]))
    u, root = np.random.default_rng(0).standard_normal((len(peclets), *(n,) * dimension)), basis.line_weights[1:-1]
    r = np.zeros_like(u)
    for a in range(dimension):
        lines = (basis.stiffness + boxes.drift[:, a, None, None] * basis.convection)[:, 1:-1, 1:-1]
        lines = (lines.swapaxes(1, 2) if transpose else lines) / root[:, None]
        r += np.moveaxis(np.einsum("eij,ej...->ei...", lines, np.moveaxis(u, a + 1, 1)), 1, a + 1)
    x = r.reshape(len(u), -1) * reduce(np.kron, [root] * dimension)
    solver, triangular = forms.tensor_solver(basis, boxes, transpose=transpose)
    solver.solve(x)
    return abs(x - u.reshape(x.shape)).max(axis=1) / abs(u).max(), triangular


@pytest.mark.parametrize("transpose", [False, True])
@pytest.mark.parametrize(("dimension", "degree"), [(2, 2), (2, 3), (2, 8), (2, 16), (2, 32), (3, 3), (3, 16), (3, 32)])
def test_the_local_solve_is_accurate_at_every_peclet_number(dimension, degree, transpose):
    defective = np.sqrt(5) * (1 + np.array([0, 1e-12, -1e-8, 1e-5]))  # at degree 3
    peclets = np.append(np.geomspace(0.01, 1000, 400 if dimension == 2 else 40), defective)
    errors, triangular = local_errors(dimension, degree, peclets, transpose)
    assert errors.max() < 1e-10
    assert triangular < len(peclets) / 2


def test_fast_diagonalisation_alone_fails_in_its_band(monkeypatch):
    monkeypatch.setattr(forms, "MAX_AMPLIFICATION", np.inf)
    monkeypatch.setattr(np.linalg, "eigvalsh", lambda a: np.ones(a.shape[:-1]) if a.ndim == 3 else np.linalg.eigh(a)[0])
    errors, triangular = local_errors(2, 32, [0.1, 40])
    assert triangular == 0 and errors[0] < 1e-10 and errors[1] > 1e-3


@given(st.integers(2, 3), st.integers(2, 9), st.integers(0, 2**32))
def test_the_local_solve_inverts_any_box(dimension, degree, seed):
    rng, basis = np.random.default_rng(seed), lobatto_basis(dimension, degree)
    diffusion = 10 ** rng.uniform(-3, 3, (1, dimension))
    boxes = boxes_of(diffusion * rng.uniform(-4, 4, dimension) * degree, diffusion, rng.choice([0, 10.0]))
    u = rng.standard_normal(len(basis.inner))
    forms.tensor_solver(basis, boxes)[0].solve(x := (kronecker_sum(basis, boxes, 0) @ u)[None])
    np.testing.assert_allclose(x[0], u, rtol=0, atol=1e-9)


@pytest.mark.parametrize("drift", [0, 1, 44])  # the last is in the band of the Schur form
def test_a_floating_element_gets_the_pseudo_inverse(drift):
    basis, boxes = lobatto_basis(2, 16), boxes_of([[drift, -drift]])
    F, mass = kronecker_sum(basis, boxes, 0, slice(None)), basis.weights
    left = np.linalg.svd(F)[0][:, -1]
    left /= left @ mass
    r = np.random.default_rng(1).standard_normal(len(F))
    expected = np.linalg.solve(F + np.outer(mass, mass * left), r) - left @ r
    solver, triangular = forms.tensor_solver(basis, boxes, removed=np.zeros((1, 2, 2), bool))
    solver.solve(x := r[None].copy())
    assert triangular == (drift == 44)
    np.testing.assert_allclose(x[0], expected, rtol=0, atol=1e-8 * abs(expected).max())


def graded_case(dimension, **more):
    boundary = {"left": {"value": 1}, "top": {"robin": {"coefficient": 3}}}
    terms = {"diffusivity": 0.05, "velocity": [1, -0.5, 0.2][:dimension], "reaction": 0.3, "boundary": boundary} | more
    cells, box = [4, 3] if dimension == 2 else [2, 2, 2], {"grading": [3, 0.5, 2][:dimension]}
    return box_case(cells, box=box, method="spectral", degree=6 - dimension, **terms)


def complement_errors():
    errors = []
    for dimension in (2, 3):
        with assembled(graded_case(dimension)) as system:
            A, comm = dense(system.matrix.mult, system.matrix), system.matrix.comm.tompi4py()
            S = ElementComplement(hints_of(system.matrix).make(SpectralElements))
            rim = np.concatenate(comm.allgather(np.arange(system.rhs.getLocalSize()) < S.size))
            exact = A[rim][:, rim] - A[rim][:, ~rim] @ np.linalg.solve(A[~rim][:, ~rim], A[~rim][:, rim])
            mine = slice(*S.nodes.starts[comm.rank : comm.rank + 2])
            for transpose, matrix in ((False, exact), (True, exact.T)):
                columns = np.array([S.multiply(unit[mine].copy(), transpose) for unit in np.eye(len(exact))]).T
                errors.append(abs(np.vstack(comm.allgather(columns)) - matrix).max())
    return errors


@pytest.mark.parametrize("ranks", [1, 3])
def test_the_schur_complement_is_the_dense_one(ranks):
    assert max(on_ranks(ranks, complement_errors)) < 1e-13


def linear_case(file, **solver):
    boundary = {"in": {"where": "x == 0", "value": "y"}, "top": {"where": "y == 1", "robin": {"coefficient": 3}}}
    case = box_case([1, 1], diffusivity=0.02, velocity=["1 + y", "x", 0], source=1, boundary=boundary, solver=solver)
    return case | {"mesh": {"file": file}}


def transpose_errors(file):
    """With one application of the interface preconditioner the whole is linear. With a full solve it is the inverse."""
    errors = []
    variable = graded_case(2, velocity=["y - 0.5", "0.5 - x"])
    for case, names in ((graded_case(2), INTERFACES), (variable, ["sweep"]), (linear_case(file), INTERFACES[:3])):
        with assembled(case) as system:
            A, (x, y), (u, v) = system.matrix, system.matrix.createVecs(), system.matrix.createVecs()
            x.array[:], y.array[:] = np.random.default_rng(A.comm.rank).standard_normal((2, x.getLocalSize()))
            for name in names:
                options = {"pc_substructuring_interface": name, "pc_substructuring_subdomains": 4}
                with preconditioner(A, "Substructuring", interface_ksp_type="preonly", **options) as pc:
                    pc.apply(x, u)
                    pc.applyTranspose(y, v)
                    errors.append(abs(u.dot(y) - v.dot(x)) / (u.norm() * y.norm()))
                if case is not variable:
                    with preconditioner(A, "Substructuring", **options) as pc:
                        for solve, multiply in ((pc.apply, A.mult), (pc.applyTranspose, A.multTranspose)):
                            solve(x, u)
                            multiply(u, v)
                            errors.append((v - x).norm() / x.norm())
    return errors


@pytest.mark.parametrize("ranks", [1, 3])
def test_the_transpose_is_exact(tmp_path, ranks):
    assert max(on_ranks(ranks, transpose_errors, unit_mesh_file(tmp_path, "mixed2d", 8))) < 1e-10


def test_block_jacobi_drops_the_coupling():
    with assembled(graded_case(2)) as system:
        A, size = dense(system.matrix.mult, system.matrix), system.interface.owned
        A[:size, size:] = A[size:, :size] = 0
        with preconditioner(
            system.matrix, "Substructuring", pc_substructuring_type="jacobi", interface_ksp_rtol=1e-13
        ) as pc:
            np.testing.assert_allclose(dense(pc.apply, system.matrix) @ A, np.eye(len(A)), rtol=0, atol=1e-10)


def solved(name, *settings):
    report = parsolve.solve(quiet_case(name, *settings)).report
    assert report["converged"] and "fallback" not in report["transport"]
    return report["transport"]


@pytest.mark.parametrize("wind", ["[-0.5, 0.8]", "[1, -1]", "[0, -1]", "[0, 0]"])
def test_the_sweep_stays_level_as_elements_are_added(wind):
    settings = "parameters.peclet=40", "transport.degree=2", f"transport.velocity={wind}"
    counts = [
        solved("spectral-oblique", *settings, f"mesh.box.cells=[{n}, {n}]")["inner_iterations"] for n in (8, 32, 128)
    ]
    assert max(counts) <= 12  # Robin-Robin needs hundreds on the finest


@pytest.mark.parametrize("shape", ["upper=[1000, 1]", "grading=[1, 1e-4]", "grading=[1e4, 1e-4]"])
def test_the_sweep_stays_quick_on_stretched_elements(shape):
    settings = "parameters.peclet=10", "transport.degree=4", "mesh.box.cells=[48, 48]", f"mesh.box.{shape}"
    assert solved("spectral-oblique", *settings)["inner_iterations"] <= 15


@pytest.mark.parametrize("interface", ["robin", "sweep"])
@pytest.mark.parametrize("degree", [3, 16, 32])
def test_the_answer_is_right_at_every_peclet_number(degree, interface):
    for peclet in (1e-7, 0.01, 1, np.sqrt(5), 22, 40, 120, 1000):
        k, u = 1 / (6 * peclet), "x**2 * y + y**2"
        terms = {"diffusivity": k, "velocity": [1, 1], "source": f"-{k} * (2*y + 2) + 2*x*y + x**2 + 2*y", "exact": u}
        solver = {"pc_substructuring_interface": interface}
        report = parsolve.solve(box_case([3, 3], method="spectral", degree=degree, solver=solver, **terms)).report
        assert report["transport"]["error"]["max"] < 1e-8 and not report["warnings"], peclet


def steps_with_a_shared_coarse_solve():
    copied = solved("spectral-oblique")["inner_iterations"]
    direct.MUMPS_ENTRIES = 0
    return copied, solved("spectral-oblique")["inner_iterations"]


def test_the_ranks_may_share_the_coarse_solve():
    copied, shared = on_ranks(3, steps_with_a_shared_coarse_solve)
    assert copied == shared


def test_the_sweep_converges_on_unresolved_elements():
    assert solved("spectral-oblique", "parameters.peclet=1e4")["inner_iterations"] < 100


def test_a_stalled_interface_gives_way_at_once():
    report = parsolve.solve(quiet_case("spectral-oblique", "parameters.peclet=1e6", "transport.degree=2")).report
    assert report["converged"] and report["transport"]["inner_iterations"] <= 800
    assert "interface solve stalled" in report["warnings"][0]


def test_the_default_gives_up_a_sweep_that_does_not_fit(monkeypatch):
    robin = solved("spectral-oblique", "solver.pc_substructuring_interface=robin")
    monkeypatch.setattr(sweep, "_memory_budget", lambda comm: 1000)
    assert solved("spectral-oblique")["inner_iterations"] == robin["inner_iterations"]
    with pytest.raises(parsolve.InputError, match="interface robin"):
        solved("spectral-oblique", "solver.pc_substructuring_interface=sweep")


def test_robin_robin_takes_a_step_for_every_two_strips_of_linear_elements():
    """The rate of Achdou, Le Tallec, Nataf and Vidrascu. Neumann-Neumann has no such bound."""
    boundary, counts = {"left": {"value": "sin(9*y)"}}, {}
    for name in ("neumann", "robin"):
        solver = {"pc_type": "substructuring", "pc_substructuring_interface": name, "pc_substructuring_subdomains": 2}
        case = box_case([64, 16], "triangle", diffusivity=1e-3, velocity=[1, 0], boundary=boundary, solver=solver)
        case["solver"]["ksp_rtol"] = 1e-6
        counts[name] = parsolve.solve(case).report["transport"]["inner_iterations"]
    assert counts["robin"] <= 8 and counts["neumann"] > counts["robin"]


def linear_reports(files):
    ours = {"pc_type": "substructuring", "pc_substructuring_subdomains": 6}
    cases = [linear_case(file, **solver) for file in files for solver in (ours, {})]
    cases += [
        quiet_case("naca0012", "mesh.refine=0", "solver.ksp_rtol=1e-11", f"solver.pc_type={name}")
        for name in ("substructuring", "flowmg")
    ]
    return [parsolve.solve(case).report["transport"] for case in cases]


@pytest.mark.parametrize("ranks", [1, 2, 5])
def test_robin_robin_solves_supg_on_unstructured_meshes(tmp_path, ranks):
    files = [unit_mesh_file(tmp_path, kind, n) for kind, n in (("mixed2d", 20), ("mixed3d", 4), ("triangle", 1))]
    reports = on_ranks(ranks, linear_reports, files)
    for ours, other in zip(reports[::2], reports[1::2], strict=True):
        assert ours["preconditioner"] == "substructuring" and ours["iterations"] == 1 and ours["inner_iterations"] < 70
        assert ours["fluxes"] == pytest.approx(other["fluxes"], abs=1e-8)


def test_it_follows_a_change_of_the_matrix(tmp_path):
    with assembled(linear_case(unit_mesh_file(tmp_path, "triangle", 6))) as system:
        A = system.matrix
        with preconditioner(A, "Substructuring") as pc:
            A.shift(0.5)
            pc.setUp()
            np.testing.assert_allclose(dense(pc.apply, A) @ dense(A.mult, A), np.eye(A.getSize()[0]), atol=1e-10)


def test_the_interface_solver_extends_the_prefix_and_is_viewed(tmp_path):
    from parsolve.linear.krylov import Krylov
    from parsolve.linear.options import overridden

    with assembled(graded_case(2)) as system, overridden({"a_interface_ksp_type": "bcgs"}):
        krylov = Krylov(system.matrix, "a_", system.solver_defaults)
        assert krylov.solve(system.rhs, system.rhs.duplicate()).converged
        krylov.ksp.view(viewer := PETSc.Viewer().createASCII(str(tmp_path / "view.txt")))
        viewer.destroy()
        krylov.destroy()
    text = (tmp_path / "view.txt").read_text()
    assert "12 elements of degree 4, with exact coefficients" in text and "(a_interface_) bcgs with sweep" in text


def test_it_says_what_is_missing(tmp_path):
    with (
        pytest.raises(parsolve.InputError, match="unassembled"),
        preconditioner(petsc_matrix(np.eye(3)), "Substructuring"),
    ):
        pass
    file = unit_mesh_file(tmp_path, "triangle")
    with pytest.raises(parsolve.InputError, match="sweep needs transport"):
        parsolve.solve(linear_case(file, pc_type="substructuring", pc_substructuring_interface="sweep"))
