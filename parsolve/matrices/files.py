"""Matrices and vectors in files, whose format is told by their content."""

import gzip
import io
import re
import tarfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path, PurePosixPath
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
from scipy.sparse import coo_matrix, csr_matrix

from parsolve.core.arrays import Floats
from parsolve.core.errors import InputError
from parsolve.core.files import plain_lines, read_bytes, replacing
from parsolve.core.text import plain_text
from parsolve.matrices import boeing, market, petsc_binary
from parsolve.matrices.arrays import read_matlab, read_npz
from parsolve.matrices.entries import complex_entries
from parsolve.mesh.formats.compressed import decompressed
from parsolve.mesh.formats.text import scan, truncated

SOLUTION_SUFFIXES = (".mtx", ".gz", ".npy", ".bin", ".petsc", ".dat")
_FORMATS = "Matrix Market, Harwell-Boeing, Rutherford-Boeing, PETSc binary, SciPy .npz, NumPy .npy and MATLAB"
_MATRIX_SUFFIX = re.compile(r"\.(mtx|rb|hb|[rpic][suhzr][ae])(\.gz)?$", re.IGNORECASE)


class System(NamedTuple):
    """What the files give. Without a `load`, the right-hand side is the matrix times ones."""

    matrix: csr_matrix
    load: Floats | None
    notes: list[str]  # what the user should know of how the files were read


def read_system(path: Path, rhs: Path | None) -> System:
    """The matrix, with the right-hand side in `rhs`, or else with its own if it is one of SuiteSparse's archives."""
    notes: list[str] = []
    with _blaming(path, notes):
        data = decompressed(_content(path))
        arrays = _arrays(data, "A", notes)
        A = _square(_sparse(_choose(arrays, "A")))
        if rhs is None and _is_archive(data) and "b" in arrays:
            return System(A, _column(_sparse(arrays["b"]), A.shape[0], notes, several=True), notes)
    return System(A, read_vector(rhs, A.shape[0], notes) if rhs else None, notes)


def read_matrix(path: Path) -> csr_matrix:
    """A square, finite matrix with no empty row or column."""
    return read_system(path, None).matrix


def read_vector(path: Path, size: int, notes: list[str] | None = None) -> Floats:
    """A finite right-hand side of that size."""
    notes = [] if notes is None else notes
    with _blaming(path, notes):
        data = decompressed(_content(path))
        several = _is_archive(data) or bool(boeing.START.match(data))
        return _column(_sparse(_choose(_arrays(data, "b", notes), "b")), size, notes, several=several)


def write_vector(path: Path, values: Floats) -> None:
    suffix = path.suffix.lower()
    with replacing(path) as scratch, scratch.open("wb") as file:
        if suffix == ".npy":
            np.save(file, values)
        elif suffix in (".mtx", ".gz"):
            text = market.format_vector(values)
            file.write(gzip.compress(text, 1) if suffix == ".gz" else text)
        else:
            file.write(petsc_binary.format_vector(values))


def _content(path: Path) -> bytes:
    try:
        return read_bytes(path)
    except InputError as error:
        raise InputError(str(error).removeprefix(f"{path}: ")) from None


@contextmanager
def _blaming(path: Path | str, notes: list[str]) -> Iterator[None]:
    """Name the file in what is raised or noted."""
    before = len(notes)
    try:
        with np.errstate(all="ignore"):  # what is not finite is refused later
            yield
    except InputError as error:
        raise InputError(plain_text(f"{path}: {error}")) from None
    except MemoryError:
        raise InputError(f"{path}: it announces more entries than the memory holds") from None
    except Exception as error:  # the libraries raise anything on a damaged file
        raise InputError(plain_text(f"{path}: {truncated(str(error) or type(error).__name__)}")) from None
    notes[before:] = [plain_text(f"{path}: {note}") for note in notes[before:]]


def _arrays(data: bytes, name: str, notes: list[str]) -> dict[str, Any]:
    """The file's arrays by their names. `name` is A or b, and is given to the array of a file that holds one."""
    if not data or data.isspace():
        raise InputError("the file is empty")
    if _is_archive(data):
        return _archive(data, notes)
    if re.match(rb"(?i)\s*%+\s*matrixmarket", data):
        return {name: market.read_market(data, notes)}
    if boeing.START.match(data):
        return boeing.read_boeing(data, notes)
    if data.startswith(b"\x93NUMPY"):
        return {name: np.load(io.BytesIO(data))}
    if data.startswith(b"PK"):
        return read_npz(data, name)
    if data.startswith(b"MATLAB"):
        return read_matlab(data)
    if index := petsc_binary.index_type(data):
        return petsc_binary.read_petsc(data, index)
    if name == "b" and b"\0" not in data:
        return {name: _plain_numbers(data)}
    if data.lstrip().startswith(b"%"):
        return {name: market.read_market(data, notes)}
    raise InputError(f"it is in none of the formats {_FORMATS}")


def _is_archive(data: bytes) -> bool:
    return data[257:262] == b"ustar" and b"\0" in data[:257]


def _archive(data: bytes, notes: list[str]) -> dict[str, Any]:
    """SuiteSparse packs the matrix NAME.mtx or NAME.rb, its right-hand sides NAME_b.mtx, and others NAME_*.mtx."""
    with tarfile.open(fileobj=io.BytesIO(data), mode="r:") as archive:
        files = {PurePosixPath(item.name).name: item for item in archive if item.isreg() and not item.issparse()}
        stems = {_MATRIX_SUFFIX.sub("", file): file for file in files if _MATRIX_SUFFIX.search(file) and file[0] != "."}
        if len(data) < archive.offset + tarfile.BLOCKSIZE or any(data[archive.offset :][: tarfile.BLOCKSIZE]):
            raise truncated("the archive has no end mark")
        main = min(stems, key=len, default="")
        if not stems or not all(stem == main or stem.startswith(f"{main}_") for stem in stems):
            found = ", ".join(stems.values()) or "none"
            raise InputError(f"the archive holds no single matrix (found: {found}); unpack it, and name one")
        arrays: dict[str, Any] = {}
        for name, stem in (("A", main), ("b", f"{main}_b")):
            if stem in stems:
                item = files[stems[stem]]
                with _blaming(stems[stem], notes):
                    if _is_archive(content := decompressed(data[item.offset_data : item.offset_data + item.size])):
                        raise InputError("it is an archive too; unpack it")
                    arrays |= _arrays(content, name, notes)
    return arrays


def _plain_numbers(data: bytes) -> Floats:
    """Numbers in a column or a row, with comments after # or %. Commas may part those of a single row."""
    text = re.sub(rb"[#%].*", b"", plain_lines(data))
    if b"\n" not in text.strip():
        text = text.replace(b",", b" ")
    values, starts = scan(text, 0, len(text))
    widths = np.diff(starts)
    is_table = len(widths) > 1 and (widths == widths[0]).all()
    return values.reshape(len(widths), -1) if is_table else values


def _choose(arrays: dict[str, Any], name: str) -> Any:
    """The array of that name, or else the only one that could be it."""
    if name in arrays:
        return arrays[name]
    numeric = {key: array for key, array in arrays.items() if array.dtype.kind in "biufc" and array.ndim in (1, 2)}
    fitting = [key for key, array in numeric.items() if (min(array.shape) > 1 and array.ndim == 2) == (name == "A")]
    if name == "A":
        fitting = [key for key in fitting if scipy.sparse.issparse(arrays[key])] or fitting
    else:
        fitting = [key for key in fitting if max(arrays[key].shape) > 1 and key not in ("A", "x")] or fitting
    if len(fitting) != 1 or fitting == ["x"] != list(arrays):  # beside a matrix, x is its solution
        what = "matrix" if name == "A" else "vector"
        raise InputError(
            f"it holds no single {what}; name the one to use {name} (found: {', '.join(arrays) or 'nothing'})"
        )
    return arrays[fitting[0]]


def _sparse(array: Any) -> coo_matrix:
    """With finite entries in double precision. A vector becomes a column."""
    if array.dtype.kind == "c":
        raise complex_entries()
    if array.dtype.kind not in "biuf" or array.ndim > 2:
        raise InputError(f"its array has {array.ndim} axes and the type {array.dtype}, and is no matrix or vector")
    if hasattr(array, "indptr"):
        array.check_format(full_check=True)  # SciPy's conversions trust the indices
    if array.ndim < 2:
        array = array.reshape(-1, 1)
    matrix = coo_matrix(array if array.dtype == float else array.astype(float))
    if len(bad := np.flatnonzero(~np.isfinite(matrix.data))):
        place = f"({matrix.row[bad[0]] + 1}, {matrix.col[bad[0]] + 1})"
        raise InputError(f"the entry {place} (counting from 1) is not finite: {matrix.data[bad[0]]}")
    return matrix


def _square(A: coo_matrix) -> csr_matrix:
    size = A.shape[0]
    if size != A.shape[1] or not size:
        raise InputError(f"the matrix is {size} by {A.shape[1]}, and only a square one can be solved")
    nonzero = A.data != 0
    for what, used in (("row", A.row[nonzero]), ("column", A.col[nonzero])):
        filled = np.zeros(len(used) + 2, bool)  # a header may claim any size, and so few entries leave a gap early
        filled[used.clip(max=len(used) + 1)] = True
        if (empty := filled.argmin()) < size:
            raise InputError(f"the matrix is singular: {what} {empty + 1} (counting from 1) is zero")
    return A.tocsr()


def _column(b: coo_matrix, size: int, notes: list[str], *, several: bool) -> Floats:
    """The vector, or the first column where the format is made for `several` right-hand sides."""
    if several and b.shape[0] == size and b.shape[1] > 1:
        notes.append(f"it has {b.shape[1]} right-hand sides, and the first is used")
        return np.bincount(b.row[b.col == 0], b.data[b.col == 0], size).astype(float)
    if sorted(b.shape) != sorted((size, 1)):
        raise InputError(f"the right-hand side is {b.shape[0]} by {b.shape[1]}, and must be {size} by 1")
    return b.toarray().ravel()
