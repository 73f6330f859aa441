"""parsolve matrix, against SciPy."""

import gzip

import numpy as np
import pytest
import scipy.io
import scipy.linalg
import scipy.sparse as sparse
from commands import assert_refused, run, run_all
from petsc4py import PETSc
from scipy.sparse.linalg import spsolve
from support import convection_diffusion, data_file, on_ranks, petsc_matrix

from parsolve.core.errors import InputError
from parsolve.matrices.files import read_matrix, read_vector

RNG = np.random.default_rng(0)
ORDER = RNG.permutation(144)
A = convection_diffusion(12)[ORDER][:, ORDER]
B = RNG.standard_normal(144)
# The matrix's file, the right-hand side's, and the matrix.
FORMATS = {
    "market": ("A.mtx", "b.mtx", A),
    "gzip": ("A.mtx.gz", "sparse_b.mtx", A),
    "symmetric": ("symmetric.mtx", "b.npy", A + A.T),
    "dense": ("dense.mtx", "b.mtx", A),
    "dense symmetric": ("dense_symmetric.mtx", "b.mtx", A + A.T),
    "petsc": ("A.petsc", "A.petsc", A),
    "csr": ("csr.npz", "b.npy", A),
    "csc": ("csc.npz", "b.npy", A),
    "coo": ("coo.npz", "b.npy", A),
    "matlab": ("A.mat", "A.mat", A),
}


def solve_all(folder, files):
    words = {name: [matrix, *(["--rhs", rhs] if rhs else [])] for name, (matrix, rhs) in files.items()}
    outputs = ["--report", "r.json", "--solution"]
    return run_all(folder, {name: (["matrix", *words[name], *outputs, f"x {name}.mtx"], {}) for name in files})


def solution(folder, name):
    return scipy.io.mmread(folder / f"x {name}.mtx").ravel()


def solved(folder, ranks, matrices, rhs=None):
    for name, matrix in matrices.items():
        sparse.save_npz(folder / f"{name}.npz", sparse.csr_matrix(matrix), compressed=False)
    return on_ranks(ranks, solve_all, folder, {name: (f"{name}.npz", (rhs or {}).get(name)) for name in matrices})


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("formats")
    market = {"A": A, "b": B[:, None], "sparse_b": sparse.coo_matrix(B[:, None]), "dense": A.toarray()}
    for name, array in (market | {"symmetric": A + A.T, "dense_symmetric": (A + A.T).toarray()}).items():
        scipy.io.mmwrite(folder / f"{name}.mtx", array, symmetry="symmetric" if "symmetric" in name else "general")
    (folder / "A.mtx.gz").write_bytes(gzip.compress((folder / "A.mtx").read_bytes()))
    np.save(folder / "b.npy", B)
    for layout in ("csr", "csc", "coo"):
        sparse.save_npz(folder / f"{layout}.npz", A.asformat(layout))
    problem = {"title": "flow", "A": A.tocsc(), "b": B[:, None], "id": 7, "aux": {"coord": np.ones((144, 2))}}
    scipy.io.savemat(folder / "A.mat", {"Problem": problem}, do_compression=True)
    viewer = PETSc.Viewer().createBinary(str(folder / "A.petsc"), "w")
    for item in (petsc_matrix(A), PETSc.Vec().createWithArray(B)):
        item.view(viewer)
        item.destroy()
    viewer.destroy()
    return folder


@pytest.mark.parametrize("ranks", [1, 3])
def test_every_format_gives_the_solution_in_the_order_of_the_file(folder, ranks):
    for name, ended in on_ranks(ranks, solve_all, folder, {name: f[:2] for name, f in FORMATS.items()}).items():
        assert (ended.status, ended.err) == (0, ""), name
        matrix, x = FORMATS[name][2], solution(folder, name)
        assert x == pytest.approx(spsolve(matrix.tocsc(), B), abs=1e-6)
        residual = np.linalg.norm(B - matrix @ x) / np.linalg.norm(B)
        assert ended.report["system"]["residual"] == pytest.approx(residual, rel=1e-3, abs=1e-14)


@pytest.mark.parametrize("name", ["x.mtx.gz", "x.npy", "x.bin"])
def test_solution_formats(folder, name):
    assert run(folder, "matrix", "A.mtx", "--solution", name).status == 0
    assert read_vector(folder / name, 144) == pytest.approx(1, abs=1e-6)


@pytest.mark.parametrize("name", ["A.mtx", "A.mtx.gz", "A.petsc", "csr.npz", "A.mat"])
def test_truncated_files(folder, tmp_path, name):
    data = (folder / name).read_bytes()
    for size in (*range(0, 140, 7), *range(140, len(data) - 40, len(data) // 20)):
        (tmp_path / name).write_bytes(data[:size])
        with pytest.raises(InputError, match=name):
            read_matrix(tmp_path / name)
            read_vector(tmp_path / name, 144)


@pytest.mark.parametrize("ranks", [1, 3])
def test_matrices_of_other_projects(tmp_path, ranks):
    names = ("recirc_flow.mat", "pde900.mtx", "e05r0200.mtx.gz", "DK01R.mtx", "watt_2.mtx")
    files = {name: (data_file(f"matrices/{name}"), None) for name in names}
    files["cavity"] = (files["e05r0200.mtx.gz"][0], data_file("matrices/e05r0200_rhs1.mtx.gz"))
    for name, ended in on_ranks(ranks, solve_all, tmp_path, files).items():
        assert ended.status == 0, ended.err
        file, rhs = files[name]
        matrix = scipy.io.loadmat(file)["A"] if file.suffix == ".mat" else scipy.io.mmread(file)
        b = scipy.io.mmread(rhs).ravel() if rhs else matrix @ np.ones(matrix.shape[0])
        assert np.linalg.norm(b - matrix @ solution(tmp_path, name)) <= 1.01e-8 * np.linalg.norm(b)


def with_row(matrix, row, values):
    return sparse.vstack([matrix[:row], values, matrix[row + 1 :]]).tocsr()


@pytest.mark.parametrize("ranks", [1, 3])
def test_refusals(tmp_path, ranks):
    bad = {
        "wide": (A[:100], "square"),
        "nan": (with_row(A, 3, A[3] * np.nan), "not finite"),
        "complex": (A * 1j, "complex"),
        "short rhs": (A, "144 by 1"),
        "infinite rhs": (A, "not finite"),
        "zero row": (with_row(A, 3, A[3] * 0), "row 4"),
        "inconsistent": (with_row(A, 7, 0.3 * A[8] - A[90]), "no solution"),
        "large inconsistent": (large_dependent(), "no solution"),
    }
    rhs = {"short rhs": B[:9], "infinite rhs": B * np.inf, "inconsistent": B}
    rhs["large inconsistent"] = RNG.standard_normal(104**2)
    for name, values in rhs.items():
        np.save(tmp_path / f"{name}.npy", values)
    outcomes = solved(tmp_path, ranks, {name: entry[0] for name, entry in bad.items()}, {n: f"{n}.npy" for n in rhs})
    assert [name for name, ended in outcomes.items() if ended.status != 2] == []
    for name, ended in outcomes.items():
        assert_refused(ended, bad[name][1])
    assert not list(tmp_path.glob("x *"))


def large_dependent():
    large = convection_diffusion(104)
    return with_row(large, 5000, 0.3 * large[4999] + 0.7 * large[5001])


@pytest.mark.parametrize("ranks", [1, 3])
def test_a_singular_matrix_with_a_load_in_its_range_is_solved_with_a_warning(tmp_path, ranks):
    path = sparse.diags([-1, [1, *[2] * 102, 1], -1], [-1, 0, 1], (104, 104), dtype=float)
    floating = sparse.kronsum(path, path) @ sparse.diags(RNG.uniform(0.99, 1.01, 104**2))
    small = with_row(A, 7, 0.3 * A[8] - A[90])
    matrices = {
        "tiny": np.array([[1.0, 2], [2, 4]]),
        "dependent": small,
        "dependent small rows": sparse.diags(np.where(np.isin(range(144), (7, 8, 90)), 1e-9, 1)) @ small,
        "large": large_dependent(),
        "large transposed": large_dependent().T,
        "large floating": sparse.diags(RNG.uniform(1, 2, 104**2)) @ floating,
    }
    for name, ended in solved(tmp_path, ranks, matrices).items():
        assert ended.status == 0 and "is singular" in ended.err, (name, ended.err)
        matrix, x = matrices[name], solution(tmp_path, name)
        assert (abs(matrix @ (x - 1)) < 1e-6 * (abs(matrix) @ np.ones(len(x)))).all(), name


@pytest.mark.parametrize("ranks", [1, 3])
def test_any_nonsingular_matrix_solves(tmp_path, ranks):
    rng = np.random.default_rng(1)
    scales, large = sparse.diags(10 ** rng.uniform(-10, 10, 144)), convection_diffusion(104)
    left, right = (np.linalg.qr(rng.standard_normal((40, 40)))[0] for _ in range(2))
    matrices = {
        "one": [[3.0]],
        "two": [[2.0, 1], [0, 1]],
        "swap": [[0, 1.0], [1, 0]],
        "diagonal": sparse.diags(np.arange(1.0, 50)),
        "shift": sparse.eye(500).tocsr()[np.roll(np.arange(500), 1)],
        "skew": sparse.diags([-1.0, 1], [-1, 1], (200, 200)),
        "hilbert": scipy.linalg.hilbert(10),
        "condition 1e14": left * np.geomspace(1, 1e-14, 40) @ right,
        "scaled rows": scales @ A,
        "scaled columns": A @ scales,
        "scaled both": scales @ A @ scales,
        "huge": A * 1e100,
        "minute": A * 1e-100,
        "fourth order": sparse.diags([1.0, -4, 6, -4, 1], range(-2, 3), (3000, 3000)),
        "large scaled": large @ sparse.diags(10 ** rng.uniform(-6, 6, 104**2)),
        "large indefinite": large - sparse.eye(104**2),
    }
    outcomes = solved(tmp_path, ranks, matrices)
    assert {name: ended.err for name, ended in outcomes.items() if ended.status} == {}
    for name, matrix in matrices.items():
        matrix = sparse.csr_matrix(matrix)
        b = matrix @ np.ones(matrix.shape[0])
        assert np.linalg.norm(b - matrix @ solution(tmp_path, name)) <= 1.1e-8 * np.linalg.norm(b), name
