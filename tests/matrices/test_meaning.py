"""Whatever changes the meaning of a matrix file is honoured or refused."""

import bz2
import io
import tarfile

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse as sparse
from commands import assert_refused, run_all
from mutation import assert_survives_damage
from petsc4py import PETSc
from support import data_file, on_ranks

from parsolve.core.errors import InputError
from parsolve.matrices import petsc_binary
from parsolve.matrices.files import read_matrix, read_system, read_vector, write_vector

A = sparse.diags([-1.5, 4, -0.5], [-1, 0, 1], (4, 4)).tocsr()
S = A + A.T
X = np.arange(1.0, 5)


def petsc(*items, index=">i4", scalar=">f8"):
    parts = []
    for item in items:
        if sparse.issparse(item):
            integers, values = [1211216, *item.shape, item.nnz, *np.diff(item.indptr), *item.indices], item.data
        else:
            integers, values = [1211216, *item.shape, -1] if item.ndim == 2 else [1211214, len(item)], item
        parts += [np.array(integers, index).tobytes(), values.astype(scalar).tobytes()]
    return b"".join(parts)


def market(matrix, banner="coordinate real general"):
    entries = sparse.coo_matrix(matrix)
    lines = [f"{i + 1} {j + 1} {value}" for i, j, value in zip(entries.row, entries.col, entries.data, strict=True)]
    return "\n".join([f"%%MatrixMarket matrix {banner}", "{} {} {}".format(*matrix.shape, len(lines)), *lines]).encode()


def archive(files):
    with tarfile.open(fileobj=(stream := io.BytesIO()), mode="w:gz") as packed:
        for name, content in files.items():
            member = tarfile.TarInfo(f"demo/{name}")
            member.size = len(content)
            packed.addfile(member, io.BytesIO(content))
    return stream.getvalue()


def boeing(kind, sizes, formats, *cards, loads=""):
    header = ["A title".ljust(80), "".join(f"{n:14}" for n in (len(cards), 1, 1, 1, *[1] * bool(loads)))]
    header += [kind.ljust(14) + "".join(f"{n:14}" for n in sizes), formats, *[loads] * bool(loads)]
    return "\n".join([*header, *cards, ""]).encode()


def saved(save, *arrays, **named):
    save(stream := io.BytesIO(), *arrays, **named)
    return stream.getvalue()


def run_commands(folder, commands):
    return run_all(folder, commands)


def written(folder, data, name="file"):
    (folder / name).write_bytes(data)
    return folder / name


BOEING = boeing(
    "RUA",
    (4, 4, 10, 0),
    "(5I2)           (10I1)          (1P,5D8.1)          (4F5.1)",
    " 1 3 6 911",
    "1212323434",
    " 4.0D+00-1.5D+00-5.0D-01    40.0  -1.5+0",
    "-5.0E-01 0.4E 01    -150 -.5D+00  4.0D+0",
    "  3.0  5.0   70 11.5",
    loads="F                          1",
)


@pytest.mark.parametrize("index", [">i4", ">i8"])
@pytest.mark.parametrize("items", [(A,), (A, X), (X, A, S), (A.toarray(), X)])
def test_petsc_files_of_every_build(tmp_path, index, items):
    for scalar in (">f4", ">f8"):
        path = written(tmp_path, petsc(*items, index=index, scalar=scalar))
        assert (read_matrix(path) != A).nnz == 0
        assert len(items) == 1 or (read_vector(path, 4) == X).all()
    for scalar, factor in ((">c16", 1), (">c16", 1 + 0.3j), (">c8", 1 + 1j)):
        with pytest.raises(InputError, match="complex"):
            read_matrix(written(tmp_path, petsc(*(item * factor for item in items), index=index, scalar=scalar)))


def test_real_values_are_never_taken_for_complex_ones_or_for_a_cut_file(tmp_path):
    rng = np.random.default_rng(0)
    for turn in range(200):
        values = rng.standard_normal(size := rng.integers(1, 30)) * 10.0 ** rng.integers(-8, 9)
        values = (values, values.astype("f4").astype(float), values.round(2), 1 / rng.integers(1, 99, size))[turn % 4]
        for scalar in (">f4", ">f8"):
            assert (read_vector(written(tmp_path, petsc(values, scalar=scalar)), size) == values.astype(scalar)).all()
    with pytest.raises(InputError, match="complex"):
        read_vector(written(tmp_path, petsc(np.exp(1j * np.arange(20)), scalar=">c8")), 20)


def test_a_petsc_file_that_is_cut_anywhere_is_refused(tmp_path):
    for data in (petsc(A), petsc(A / 7)):
        for size in range(len(data)):
            with pytest.raises(InputError):
                read_matrix(written(tmp_path, data[:size]))


def test_petsc_loads_the_solution_with_any_index_width(tmp_path, monkeypatch):
    write_vector(tmp_path / "x.bin", X)
    viewer = PETSc.Viewer().createBinary(str(tmp_path / "x.bin"))
    loaded = PETSc.Vec().load(viewer)
    assert (loaded.array == X).all()
    loaded.destroy()
    viewer.destroy()
    monkeypatch.setattr(petsc_binary, "PETSc", type("Build", (), {"IntType": np.int64, "ScalarType": np.float64}))
    assert petsc_binary.format_vector(X) == petsc(X, index=">i8")


READ = {
    "both triangles": (market(S, "coordinate real symmetric"), S),
    "upper triangle": (market(sparse.triu(S), "coordinate real hermitian"), S),
    "both triangles, skew": (market(A - A.T, "coordinate real skew-symmetric"), A - A.T),
    "fractions as integers": (market(A, "coordinate integer general"), A),
    "bzip2": (bz2.compress(market(A)), A),
    "by Fortran's rules": (BOEING, A),
    "by SciPy": (lambda path: scipy.io.hb_write(str(path), (A / 3).tocsc()), A / 3),
    "Rutherford-Boeing": (
        boeing("isa", (4, 4, 7, 0), "(40I2) (40I2) (20I3)", " 1 3 5 7 8", " 1 2 2 3 3 4 4", "  8 -2  8 -2  8 -2  8"),
        S,
    ),
    "skew": (boeing("RZA", (2, 2, 1, 0), "(3I2) (1I2) (1F4.1)", " 1 2 2", " 2", " 2.5"), [[0, -2.5], [2.5, 0]]),
    "elements": (
        boeing("RUE", (3, 2, 4, 8), "(3I2) (4I2) (8F3.0)", " 1 3 5", " 1 2 3 2", " 1. 2. 3. 4. 5. 6. 7. 8."),
        [[1, 3, 0], [2, 12, 6], [0, 7, 5]],
    ),
    "symmetric elements": (
        boeing("RSE", (3, 2, 4, 6), "(3I2) (4I2) (8F3.0)", " 1 3 5", " 1 2 3 2", " 1. 2. 3. 4. 5. 6."),
        [[1, 2, 0], [2, 9, 5], [0, 5, 4]],
    ),
    "archive": (archive({"demo_coord.mtx": market(S), "demo.rb": BOEING}), A),
}
REFUSED = {
    "unequal triangles": (market(A, "coordinate real symmetric"), "(1, 2) and (2, 1) do not agree"),
    "skew diagonal": (market(sparse.tril(A), "coordinate real skew-symmetric"), "diagonal entry (1, 1)"),
    "values in a pattern": (market(A, "coordinate pattern general"), "2 numbers in each entry"),
    "unknown field": (market(A, "coordinate quaternion general"), "unknown field"),
    "unknown symmetry": (market(A, "coordinate real generalised"), "unknown symmetry"),
    "further word": (market(A, "coordinate real general base-0"), "four words"),
    "array by rows": (b"%%MatrixMarket matrix array real general\n2 2\n1 2\n3 4\n", "by columns"),
    "whole symmetric array": (b"%%MatrixMarket matrix array real symmetric\n2 2\n1\n2\n2\n4\n", "has 3 entries"),
    "three axes": (saved(np.save, A.toarray().reshape(4, 2, 2)), "3 axes"),
    "dates": (saved(np.save, np.eye(2, dtype=int).astype("datetime64[D]")), "datetime"),
    "complex Boeing": (BOEING.replace(b"RUA", b"CUA"), "complex"),
    "unsymmetric Boeing": (BOEING.replace(b"RUA", b"RSA"), "do not agree"),
    "cut Boeing": (BOEING[:-3], "truncated"),
    "two in an archive": (archive({"one.mtx": market(A), "other.mtx": market(S)}), "no single matrix"),
}


@pytest.mark.parametrize("name", READ)
def test_forms_that_are_read(tmp_path, name):
    data, expected = READ[name]
    data(tmp_path / "file") if callable(data) else written(tmp_path, data)
    assert read_matrix(tmp_path / "file").toarray() == pytest.approx(sparse.csr_matrix(expected).toarray(), rel=1e-15)


@pytest.mark.parametrize("ranks", [1, 3])
def test_the_command_solves_what_the_files_mean_or_refuses(tmp_path, ranks):
    load = A @ X
    solved = {
        "single": (petsc(A, scalar=">f4"), petsc(load, index=">i8"), X),
        "both": (READ["both triangles"][0], market((S @ X)[:, None]), X),
        "ones": (BOEING, None, np.ones(4)),
        "own": (BOEING, BOEING, X),
        "packed": (archive({"demo.mtx": market(A), "demo_b.mtx": market(load[:, None])}), None, X),
        "column": (market(A), b"% a load\r\n3.0\r\n5\r\n7D0 # third\r\n11.5\r\n", X),
        "row": (market(A), b"3, 5, 7, 11.5\n", X),
        "vector": (market(A), b"%%MatrixMarket vector coordinate real general\n4 4\n4 11.5\n1 3\n2 5\n3 7\n", X),
    }
    refused = REFUSED | {"complex": (petsc(A, scalar=">c16"), "complex")}
    commands = {name: (["matrix", written(tmp_path, data, name)], {}) for name, (data, _) in refused.items()}
    for name, (matrix, rhs, _) in solved.items():
        words = ["--rhs", written(tmp_path, rhs, f"{name}.rhs")] if rhs else []
        words += ["--solution", f"{name}.npy", "--report", "r.json"]
        commands[name] = ["matrix", written(tmp_path, matrix, name), *words], {}
    ended = on_ranks(ranks, run_commands, tmp_path, commands)
    for name, (_, cause) in refused.items():
        assert_refused(ended[name], name, cause)
    for name, (*_, expected) in solved.items():
        assert (ended[name].status, ended[name].err) == (0, ""), name
        assert np.load(tmp_path / f"{name}.npy") == pytest.approx(expected)
        assert ("error" in ended[name].report["system"]) == (name == "ones")


def test_a_doubtful_reading_is_noted(tmp_path):
    pattern = b"%%MatrixMarket matrix coordinate pattern general\n2 2 3\n1 1\n2 2\n2 2\n"
    matrix, _, notes = read_system(written(tmp_path, pattern), None)
    assert matrix.diagonal().tolist() == [1, 2]
    assert "taken as 1" in notes[0] and "(2, 2), and they are added up" in notes[1]


def test_no_other_array_stands_in_for_the_right_hand_side(tmp_path):
    for b, cause in ((X.astype(np.int32), None), (np.array([(1, 2)] * 4, [("real", "f8"), ("imag", "f8")]), "complex")):
        with h5py.File(path := tmp_path / "b.mat", "w", userblock_size=512) as file:
            file["b"], file["weights"] = b[None], np.ones((1, 4))
        with path.open("r+b") as file:
            file.write(b"MATLAB 7.3 MAT-file")
        if cause:
            with pytest.raises(InputError, match=cause):
                read_vector(path, 4)
        else:
            assert (read_vector(path, 4) == X).all()
    with pytest.raises(InputError, match="no single vector"):
        read_vector(written(tmp_path, saved(np.savez, A=A.toarray(), x=X)), 4)
    with pytest.raises(InputError, match="decimals with a point"):
        read_vector(written(tmp_path, b"1,5\n2,5\n"), 4)


@pytest.mark.parametrize("data", [BOEING, READ["elements"][0], petsc(A, X), READ["archive"][0]], ids=range(4))
def test_damage(tmp_path, data):
    path = written(tmp_path, data)
    assert_survives_damage(path, lambda: read_matrix(path), 150)


@pytest.mark.parametrize(
    ("matrix", "rhs", "size"),
    [
        ("matrix-forms/demo.tar.gz", None, 4),
        ("matrix-forms/A.mtx", "b.txt", 4),
        ("matrix-forms/A.rua", "b.txt", 4),
        ("mm-both-triangles/A.mtx", "b.mtx", 4),
        ("petsc-scalar-type/single.bin", "b.mtx", 6),
    ],
)
def test_systems_whose_solution_counts_from_one(matrix, rhs, size):
    path = data_file(f"faults/{matrix}")
    system = read_system(path, rhs and path.with_name(rhs))
    assert np.linalg.solve(system.matrix.toarray(), system.load) == pytest.approx(np.arange(size) + 1)


def test_files_of_other_projects():
    single = read_matrix(data_file("files/ns-real-int32-float32"))
    assert (single.shape, single.nnz, sorted(single.data[:3])) == ((12, 12), 46, [-1, -1, 4])
    matrix, load, notes = read_system(path := data_file("files/mahindas.rua"), path)
    assert (matrix.shape, matrix.nnz) == ((1258, 1258), 7682)
    assert np.flatnonzero(load).tolist() == list(range(719, 827)) and "55 right-hand sides" in notes[0]
