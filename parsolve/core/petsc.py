"""The parts of PETSc's C interface that petsc4py lacks, and matrices as NumPy arrays without copies."""

import ctypes
import re
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray
from petsc4py import PETSc

from parsolve.core.arrays import Floats, Graph, Longs, as_ints, offsets
from parsolve.core.errors import InputError

_library = ctypes.CDLL(PETSc.__file__)
_Int: Any = np.ctypeslib.as_ctypes_type(PETSc.IntType)
_FACTOR_NUMERIC_ZEROPIVOT = 2  # in PETSc's enumeration PCFailedReason

# The options for Gram-Schmidt, which PETSc 3.26 renames. It prints a warning for each use of an old name.
_RENAMED = PETSc.Sys.getVersion() >= (3, 26)
REFINEMENT = f"ksp_{'orthogonalization' if _RENAMED else 'gmres'}_cgs_refinement_type"
MODIFIED_GRAM_SCHMIDT = {"ksp_orthogonalization": "mgs"} if _RENAMED else {"ksp_gmres_modifiedgramschmidt": ""}


@dataclass(frozen=True)
class Rows:
    """A rank's rows of a matrix: a square block of its own columns, and a block of the ghosts' columns."""

    graph: Graph
    values: Floats
    ghost_graph: Graph
    ghost_values: Floats
    ghosts: Longs  # the global number of each ghost column, ascending


def _call(function: str, *arguments: Any) -> None:
    if code := getattr(_library, function)(*arguments):
        raise PETSc.Error(code)


def _view(pointer: ctypes.c_void_p, length: int, dtype: Any) -> NDArray[Any]:
    if not length or not pointer.value:
        return np.zeros(length, dtype)
    storage = (ctypes.c_char * (length * np.dtype(dtype).itemsize)).from_address(pointer.value)
    return np.frombuffer(memoryview(storage), dtype)


def _sequential_arrays(handle: ctypes.c_void_p, width: int | None) -> tuple[Graph, Floats]:
    """PETSc hands out its own arrays, which outlive the restore calls."""
    rows, done = _Int(), ctypes.c_int()
    indptr, indices, values = ctypes.c_void_p(), ctypes.c_void_p(), ctypes.c_void_p()
    pattern = (handle, _Int(0), 0, int(width is not None), *map(ctypes.byref, (rows, indptr, indices, done)))
    access = "MatSeqAIJ{}ArrayRead" if width is None else "MatSeqBAIJ{}Array"
    _call("MatGetRowIJ", *pattern)
    _call(access.format("Get"), handle, ctypes.byref(values))
    starts = _view(indptr, rows.value + 1, PETSc.IntType)
    graph = Graph(as_ints(starts), as_ints(_view(indices, int(starts[-1]), PETSc.IntType)))
    entries = _view(values, int(starts[-1]) * (width or 1) ** 2, np.float64)
    _call(access.format("Restore"), handle, ctypes.byref(values))
    _call("MatRestoreRowIJ", *pattern)
    return graph, entries if width is None else entries.reshape(-1, width, width)


def require_real() -> None:
    """Refuse a PETSc whose numbers are not those of our kernels."""
    if PETSc.ScalarType != np.float64:
        raise InputError("parsolve needs a PETSc built for real numbers in double precision")


def stored_rows(A: PETSc.Mat) -> Rows:
    """Views of an AIJ or BAIJ matrix. For BAIJ, graphs and ghosts count blocks, and values are [block, column, row].

    A submatrix may list its ghosts in any order. Its ghost block is then a sorted copy.
    """
    require_real()
    handle, width = ctypes.c_void_p(A.handle), A.getBlockSize() if A.getType().endswith("baij") else None
    if A.getType().startswith("seq"):
        graph, values = _sequential_arrays(handle, width)
        empty = Graph(np.zeros(graph.size + 1, np.int32), np.empty(0, np.int32))
        return Rows(graph, values, empty, values[:0], np.empty(0, np.int64))
    own, other, columns, count = ctypes.c_void_p(), ctypes.c_void_p(), ctypes.c_void_p(), _Int()
    split = "MatMPIAIJGetSeqAIJ" if width is None else "MatMPIBAIJGetSeqBAIJ"
    _call(split, handle, *map(ctypes.byref, (own, other, columns)))
    _call("MatGetSize", other, None, ctypes.byref(count))
    ghosts = _view(columns, count.value // (width or 1), PETSc.IntType).astype(np.int64)
    rows = Rows(*_sequential_arrays(own, width), *_sequential_arrays(other, width), ghosts)
    return rows if (ghosts[1:] > ghosts[:-1]).all() else with_ascending_ghosts(rows)


def with_ascending_ghosts(rows: Rows) -> Rows:
    """The same matrix, from rows whose ghosts come in any order."""
    ghosts, place = np.unique(rows.ghosts, return_inverse=True)
    columns = place[rows.ghost_graph.indices]
    order = np.lexsort((columns, rows.ghost_graph.rows()))
    graph = Graph(rows.ghost_graph.indptr, as_ints(columns[order]))
    return replace(rows, ghost_graph=graph, ghost_values=rows.ghost_values[order], ghosts=ghosts)


def has_entries(A: PETSc.Mat) -> bool:
    """Whether `local_rows` can read a matrix of this type."""
    return any(kind in A.getType() for kind in ("aij", "dense")) and "sbaij" not in A.getType()


def local_rows(A: PETSc.Mat) -> Rows:
    """This rank's rows. For an AIJ matrix they are views, valid until its pattern changes or it is destroyed."""
    require_real()
    if A.getType() in ("seqaij", "mpiaij"):
        return stored_rows(A)
    if not has_entries(A):
        raise InputError(f"the preconditioner needs the entries of an AIJ or BAIJ matrix, not '{A.getType()}'")
    indptr, indices, values = A.getValuesCSR()
    return split_rows(indptr, indices, values, *A.getOwnershipRange())


def split_rows(indptr: NDArray[Any], columns: NDArray[Any], values: Floats, first: int, last: int) -> Rows:
    """Rows `first` to `last` of a square matrix, given with global columns."""
    own = (columns >= first) & (columns < last)
    others = np.flatnonzero(~own)
    ghosts, ghost_columns = np.unique(columns[others], return_inverse=True)
    counts = np.bincount(np.searchsorted(indptr, others, side="right") - 1, minlength=len(indptr) - 1)
    ghost_graph = Graph(offsets(counts), as_ints(ghost_columns))
    graph = Graph(as_ints(indptr - ghost_graph.indptr), as_ints(columns[own] - first))
    return Rows(graph, values[own], ghost_graph, values[others], ghosts.astype(np.int64))


def matrix_sizes(comm: Any, owned: int) -> tuple[int, int]:
    """The rank's rows and all rows of a new matrix, if this PETSc can hold it. Collective."""
    require_real()
    total = comm.allreduce(owned)
    if total > np.iinfo(PETSc.IntType).max:
        raise InputError(f"{total:,} unknowns need a PETSc built with 64-bit indices")
    return owned, total


def create_matrix(comm: Any, rows: Rows) -> PETSc.Mat:
    """A square AIJ matrix that keeps the arrays of `rows` as its storage."""

    def arrays(indptr: NDArray[Any], columns: NDArray[Any], values: Floats) -> tuple[NDArray[Any], ...]:
        return indptr.astype(PETSc.IntType, copy=False), columns.astype(PETSc.IntType, copy=False), values

    size = matrix_sizes(comm, rows.graph.size)
    own = arrays(*rows.graph, rows.values)
    other = arrays(rows.ghost_graph.indptr, rows.ghosts[rows.ghost_graph.indices], rows.ghost_values)
    return PETSc.Mat().createAIJWithArrays((size, size), own if comm.size == 1 else (own, other), comm=comm)


def pattern_state(A: PETSc.Mat) -> tuple[int, int]:
    """A value that changes when `A` is another matrix, or its pattern has changed."""
    identity, state = ctypes.c_int64(), ctypes.c_int64()
    _call("PetscObjectGetId", ctypes.c_void_p(A.handle), ctypes.byref(identity))
    _call("MatGetNonzeroState", ctypes.c_void_p(A.handle), ctypes.byref(state))
    return identity.value, state.value


def make_plain(pc_handle: int) -> None:
    """Turn a PC into PETSc's `none`, which destroys its Python context."""
    _call("PCSetType", ctypes.c_void_p(pc_handle), b"none")


def has_failed(pc: PETSc.PC) -> bool:
    """Whether the PC is marked as failed on this rank."""
    reason = ctypes.c_int()
    _call("PCGetFailedReason", ctypes.c_void_p(pc.handle), ctypes.byref(reason))
    return reason.value != 0


def mark_failed(pc: PETSc.PC, failed: bool) -> None:
    """Set or clear the mark from which a KSP learns that its PC could not be built."""
    _call("PCSetFailedReason", ctypes.c_void_p(pc.handle), _FACTOR_NUMERIC_ZEROPIVOT if failed else 0)


def largest_in_rows(A: PETSc.Mat) -> Floats:
    """The largest magnitude in each of the rank's rows."""
    sizes = A.createVecLeft()
    _call("MatGetRowMaxAbs", ctypes.c_void_p(A.handle), ctypes.c_void_p(sizes.handle), None)
    found = abs(sizes.array_r)
    sizes.destroy()
    return found


def factor_symbolically(factors: PETSc.Mat, A: PETSc.Mat) -> None:
    """Have a package that orders the matrix itself, such as MUMPS, plan an LU factorisation. Collective."""
    settings = (ctypes.c_double * 32)()  # a MatFactorInfo, with all at zero
    _call("MatLUFactorSymbolic", ctypes.c_void_p(factors.handle), ctypes.c_void_p(A.handle), None, None, settings)


@cache
def hold_world() -> None:
    """Keep PETSc's own copy of the world's communicator until the process ends. Collective.

    PETSc frees that copy with the last object on it, and makes it again at exit. If a failed solver has left an object
    behind on one rank only, the others would then wait for that rank for ever. They would also wait at exit if only
    some ranks had a list of objects that Python has let go of, so every rank gets its list now.
    PETSc's -malloc_dump lists a few bytes of this copy as never freed.
    """
    held = PETSc.COMM_WORLD.duplicate()
    ctypes.pythonapi.Py_IncRef(ctypes.py_object(held))  # Python would let go of it just before PETSc ends
    PETSc.garbage_cleanup(PETSc.COMM_WORLD)


def hold_world_from(comm: MPI.Comm) -> None:
    """As `hold_world`, in a host's program, if this communicator has all of its ranks. Collective."""
    if comm.size > 1 and MPI.Comm.Compare(comm, PETSc.COMM_WORLD.tompi4py()) != MPI.UNEQUAL:
        hold_world()


def collect_garbage(comm: Any) -> None:
    """Destroy the objects that Python was the last to let go of, which petsc4py only sets aside. Collective."""
    PETSc.garbage_cleanup(comm)
    PETSc.garbage_cleanup(PETSc.COMM_SELF)


def has_options(prefix: str) -> bool:
    """Whether the name of any option in the database starts with this."""
    return any(name.startswith(prefix) for name in PETSc.Options().getAll())


def option_was_read(name: str) -> bool:
    used = ctypes.c_int()
    _call("PetscOptionsUsed", None, name.encode(), ctypes.byref(used))
    return bool(used.value)


def error_text(error: PETSc.Error) -> str:
    """PETSc's own message, without the call stack around it."""
    lines = [line.split("] ", 1)[-1] for line in str(error).splitlines()[1:]]
    text = [line for line in lines if not re.match(r"\w+\(\) (at|line) ", line)]
    return " ".join(" ".join(text[1:] or text).split()) or str(error)
