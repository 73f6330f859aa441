"""Array types. Indices local to a rank are 32-bit; global ones are 64-bit."""

from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from parsolve.core.errors import IndexLimitError

Floats: TypeAlias = NDArray[Any]  # float64
Ints: TypeAlias = NDArray[Any]  # int32
Longs: TypeAlias = NDArray[Any]  # int64
Mask: TypeAlias = NDArray[Any]  # bool


class Graph(NamedTuple):
    """A sparsity pattern in CSR form, sorted within each row."""

    indptr: Ints
    indices: Ints

    @property
    def size(self) -> int:
        return len(self.indptr) - 1

    def rows(self) -> Ints:
        """The row of each entry."""
        return np.repeat(np.arange(self.size, dtype=np.int32), np.diff(self.indptr))

    def ascends(self) -> bool:
        """Whether each row is sorted and without repeats, which only a pattern from elsewhere can fail to be."""
        rises = np.ones(len(self.indices) + 1, bool)
        np.greater(self.indices[1:], self.indices[:-1], out=rises[1:-1])
        rises[self.indptr] = True
        return bool(rises.all())


def as_ints(values: Any) -> Ints:
    """As contiguous 32-bit indices. One that is too large is refused, and never wraps round."""
    array = np.asarray(values)
    if array.size and not np.can_cast(array.dtype, np.int32):
        _check_limit(array.max(), np.int32)
    return np.ascontiguousarray(array, dtype=np.int32)


def _check_limit(count: Any, dtype: Any) -> None:
    if count > (limit := np.iinfo(dtype).max):
        raise IndexLimitError(
            f"one rank would hold {int(count):,} entries, and can count only to {limit:,}; "
            "use more ranks, or a smaller mesh or matrix"
        )


def offsets(counts: Any, dtype: Any = np.int32) -> Ints:
    """The running sum of `counts`, from 0. A total that `dtype` cannot hold is refused."""
    if np.dtype(dtype) == np.int32:
        _check_limit(np.sum(counts, dtype=np.int64), dtype)
    result = np.zeros(len(counts) + 1, dtype)
    np.cumsum(counts, out=result[1:])
    return result


def ranges(starts: Any, counts: Any) -> Longs:
    """The concatenation of range(start, start + count) for each pair."""
    ends = offsets(counts, np.int64)
    return np.repeat(starts - ends[:-1], counts) + np.arange(ends[-1])


def inverse_permutation(order: Ints, size: int | None = None) -> Ints:
    """The place of each index in `order`, or -1 for an index below `size` that is not in it."""
    place = np.full(len(order) if size is None else size, -1, np.int32)
    place[order] = np.arange(len(order), dtype=np.int32)
    return place


def places_in(ascending: Longs, values: Longs) -> Longs:
    """The place of each value in an ascending array, or -1."""
    places = np.searchsorted(ascending, values)
    return np.where(np.append(ascending, -1)[places] == values, places, -1)


def unknowns_of(nodes: Longs, width: int) -> Longs:
    """The numbers of the nodes' unknowns, when each node has `width` in a row."""
    return (nodes.astype(np.int64)[:, None] * width + np.arange(width)).ravel()


def format_point(point: Any) -> str:
    return "(" + ", ".join(f"{x:.6g}" for x in point) + ")"
