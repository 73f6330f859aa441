"""From the entries that a text file lists to its matrix, as the file's header says to read them."""

import numpy as np
from scipy.sparse import coo_matrix

from parsolve.core.arrays import Floats, Longs
from parsolve.core.errors import InputError

MAX_SIZE = 2**31 - 1
NO_VALUES = "it gives only the places of its entries, so each is taken as 1"


def complex_entries() -> InputError:
    return InputError("its entries are complex, and parsolve solves real systems")


def check_shape(shape: tuple[int, int], symmetry: str) -> None:
    rows, columns = shape
    if not (0 < rows <= MAX_SIZE and 0 < columns <= MAX_SIZE) or (symmetry != "general" and rows != columns):
        raise InputError(f"a {symmetry} matrix cannot be {rows} by {columns}")


def listed_matrix(i: Longs, j: Longs, entries: Floats, shape: tuple[int, int], symmetry: str) -> coo_matrix:
    """The whole matrix, from rows and columns that count from 0. Entries at the same place add up.

    Unless `symmetry` is "general", the file lists one triangle. It may list both if they agree.
    """
    if len(bad := np.flatnonzero((i < 0) | (i >= shape[0]) | (j < 0) | (j >= shape[1]))):
        raise InputError(f"the entry {_place(i, j, bad[0])} is outside the matrix; indices start at 1")
    if symmetry == "general":
        return coo_matrix((entries, (i, j)), shape)
    sign = -1 if symmetry == "skew-symmetric" else 1
    nonzero = entries != 0
    if sign < 0 and len(bad := np.flatnonzero(nonzero & (i == j))):
        raise _contradiction(symmetry, f"the diagonal entry {_place(i, j, bad[0])} is not zero")
    if (nonzero & (i < j)).any() and (nonzero & (i > j)).any():
        _check_mirrored(i, j, entries, sign, symmetry)
        return coo_matrix((entries, (i, j)), shape)
    off = i != j
    places = np.concatenate([i, j[off]]), np.concatenate([j, i[off]])
    return coo_matrix((np.concatenate([entries, sign * entries[off]]), places), shape)


def _check_mirrored(i: Longs, j: Longs, entries: Floats, sign: int, symmetry: str) -> None:
    """Only the rows in use get a number, since a header may claim any size."""
    used, numbers = np.unique(np.concatenate([i, j]), return_inverse=True)
    listed = coo_matrix((np.nan_to_num(entries), numbers.reshape(2, -1)), (len(used), len(used))).tocsr()
    rows, columns = (used[places] for places in (listed != sign * listed.T).nonzero())
    if len(rows):
        pair = f"{_place(rows, columns, 0)} and {_place(columns, rows, 0)}"
        raise _contradiction(symmetry, f"it lists both triangles, and the entries {pair} do not agree")


def _contradiction(symmetry: str, fact: str) -> InputError:
    return InputError(f"its header says {symmetry}, but {fact}; if it lists the whole matrix, declare it general")


def _place(i: Longs, j: Longs, entry: int) -> str:
    return f"({i[entry] + 1}, {j[entry] + 1})"
