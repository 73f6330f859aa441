"""Finding blocks in a matrix that is stored entry by entry, and the loops over rows that a set-up needs."""

import numpy as np

from libc.math cimport copysign, fabs
from libc.stdint cimport int64_t
from libc.string cimport memcmp, memset

from parsolve.pc.parts.ilu.arrays cimport Source, address, doubles, ints, source_of

cdef extern from "parsolve/pc/parts/ilu/widths.h" nogil:
    const double* block_of(const Source* A, Py_ssize_t k, Py_ssize_t w)


cdef inline bint _whole(const Source* A, Py_ssize_t row, int w) noexcept nogil:
    """Whether the w rows from this one on have the same columns, which form whole blocks."""
    cdef const int* columns = A.indices + A.indptr[row]
    cdef Py_ssize_t length = A.indptr[row + 1] - A.indptr[row], e, k = 0
    for e in range(1, w):
        if A.indptr[row + e + 1] - A.indptr[row + e] != length:
            return False
    while k < length:
        if k + w > length or columns[k + w - 1] != columns[k] + w - 1 or <unsigned int>columns[k] % w:
            return False
        k += w
    return memcmp(columns, columns + length, (w - 1) * length * sizeof(int)) == 0


cdef inline Py_ssize_t _gather(const Source* A, int w, int* indptr, int* indices, double* blocks, int* place) noexcept nogil:
    cdef Py_ssize_t node, e, c, k, at, length, first = 0, count = 0
    cdef const double* values
    cdef unsigned int column
    for node in range(A.size // w):
        if _whole(A, node * w, w):
            values, length = A.own + A.indptr[node * w], A.indptr[node * w + 1] - A.indptr[node * w]
            for k in range(length // w):
                indices[first + k] = <unsigned int>A.indices[A.indptr[node * w] + k * w] // w
            for k in range(length):
                for e in range(w):
                    blocks[(first * w + k) * w + e] = values[e * length + k]
            count += length // w
        else:
            for k in range(A.indptr[node * w], A.indptr[node * w + w]):
                column = <unsigned int>A.indices[k] // w
                if place[column] < first:
                    place[column] = at = count
                    while at > first and indices[at - 1] > <int>column:
                        indices[at] = indices[at - 1]
                        at -= 1
                    indices[at] = column
                    count += 1
            for k in range(first, count):
                place[indices[k]] = k
            memset(blocks + first * w * w, 0, (count - first) * w * w * sizeof(double))
            for e in range(w):
                for k in range(A.indptr[node * w + e], A.indptr[node * w + e + 1]):
                    column = A.indices[k]
                    blocks[(<Py_ssize_t>place[column // w] * w + column % w) * w + e] = A.own[k]
        indptr[node + 1] = first = count
    return count


def gather_blocks(graph, values, int w, Py_ssize_t columns):
    """The CSR arrays of the same matrix in blocks [entry, column, row], whose columns are below `columns`."""
    cdef Source A = source_of(graph, None, values, None)
    cdef Py_ssize_t count, room = 0, node, e, longest
    for node in range(A.size // w):  # whole blocks need no more room than this, and scattered entries a block each
        longest = A.indptr[node * w + w] - A.indptr[node * w]
        room += longest // (w * w) if _whole(&A, node * w, w) else min(longest, columns)
    indptr, indices = np.zeros(A.size // w + 1, np.int32), np.empty(room, np.int32)
    blocks, place = np.empty((room, w, w)), np.full(columns, -1, np.int32)  # unwritten pages take no memory
    if w == 2:
        count = _gather(&A, 2, ints(indptr), ints(indices), doubles(blocks, 0), ints(place))
    elif w == 3:
        count = _gather(&A, 3, ints(indptr), ints(indices), doubles(blocks, 0), ints(place))
    elif w == 4:
        count = _gather(&A, 4, ints(indptr), ints(indices), doubles(blocks, 0), ints(place))
    else:
        count = _gather(&A, w, ints(indptr), ints(indices), doubles(blocks, 0), ints(place))
    return indptr, indices[:count], blocks[:count]


def relative_sizes(graph, source, own, others):
    """For each block the sum of its entries' sizes, each over the same sum in its row of the diagonal block."""
    cdef Source A = source_of(graph, source, own, others)
    cdef Py_ssize_t w = own.shape[1], i, k, c, e
    result, scratch = np.empty(len(graph.indices), np.float32), np.empty(w)
    cdef float* sizes = <float*>address(result, sizeof(float), 0)
    cdef double* scales = doubles(scratch, 0)
    cdef const double* block
    cdef double total
    for i in range(A.size):
        block = NULL
        for k in range(A.indptr[i], A.indptr[i + 1]):
            block = block_of(&A, k, w) if A.indices[k] == i else block
        for e in range(w):
            total = _row_size(block + e, w) if block else 0
            scales[e] = 1 / total if total else 0
        for k in range(A.indptr[i], A.indptr[i + 1]):
            block, total = block_of(&A, k, w), 0
            for e in range(w):
                total += _row_size(block + e, w) * scales[e]
            sizes[k] = min(total, 1e15)
    return result


cdef inline double _row_size(const double* row, Py_ssize_t w) noexcept nogil:
    cdef double total = 0
    cdef Py_ssize_t c
    for c in range(w):
        total += fabs(row[c * w])
    return total


def weighted_traces(graph, source, own, others, weights):
    """For each block the sum of its diagonal entries, each times its row's weight."""
    cdef Source A = source_of(graph, source, own, others)
    cdef Py_ssize_t w = own.shape[1], i, k, e
    result = np.zeros(len(graph.indices))
    cdef double* traces = doubles(result, 0)
    cdef const double* weight = doubles(weights, A.size * w)
    for i in range(A.size):
        for k in range(A.indptr[i], A.indptr[i + 1]):
            for e in range(w):
                traces[k] += block_of(&A, k, w)[e * w + e] * weight[i * w + e]
    return result


def measure_rows(graph, values):
    """[what, node, unknown]: the diagonal entry; the sum of the sizes of the row's other entries; and the same for
    the column, in the other nodes' rows of the same unknown."""
    cdef Source A = source_of(graph, None, values, None)
    cdef Py_ssize_t w = values.shape[1], size = A.size * w, i, k, c, e
    result = np.zeros((3, A.size, w))
    cdef double* sums = doubles(result, 0)
    cdef const double* block
    for i in range(A.size):
        for k in range(A.indptr[i], A.indptr[i + 1]):
            block = A.own + k * w * w
            for e in range(w):
                if A.indices[k] != i:
                    sums[size + i * w + e] += _row_size(block + e, w)
                    sums[2 * size + A.indices[k] * w + e] += fabs(block[e * w + e])
                    continue
                sums[i * w + e] = block[e * w + e]
                for c in range(w):
                    sums[size + i * w + e] += fabs(block[c * w + e]) if c != e else 0
    return result


cdef inline Py_ssize_t _find(const int* columns, Py_ssize_t first, Py_ssize_t last, int64_t wanted) noexcept nogil:
    """The first place from `first` to `last` whose column is at least the wanted one."""
    cdef Py_ssize_t middle
    while first < last:
        middle = (first + last) >> 1
        if columns[middle] < wanted:
            first = middle + 1
        else:
            last = middle
    return first


cdef inline double* _block_at(const Source* A, Py_ssize_t i, Py_ssize_t j, Py_ssize_t w) noexcept nogil:
    """NULL if it is not stored."""
    cdef Py_ssize_t k = _find(A.indices, A.indptr[i], A.indptr[i + 1], j)
    return <double*>block_of(A, k, w) if k < A.indptr[i + 1] and A.indices[k] == j else NULL


def upwind(graph, source, own, others, double share):
    """Add diffusion to each unknown's couplings with itself, in place, until it is `share` of what upwinding gives.

    Two nodes take part only if their diagonal entries have the same sign.
    """
    cdef Source A = source_of(graph, source, own, others)
    cdef Py_ssize_t w = own.shape[1], i, j, k, a, e
    cdef double* here
    cdef double* far
    cdef double* there
    cdef double* back
    cdef double sign, added
    for i in range(A.size):
        here = _block_at(&A, i, i, w)
        for k in range(A.indptr[i], A.indptr[i + 1] if here else 0):
            j = A.indices[k]
            if j <= i:
                continue
            there, back, far = <double*>block_of(&A, k, w), _block_at(&A, j, i, w), _block_at(&A, j, j, w)
            for a in range(w if back and far else 0):
                e = a * (w + 1)
                sign = copysign(1, here[e])
                added = sign * max(share * fabs(there[e] - back[e]) + min(sign * (there[e] + back[e]), 0), 0) / 2
                if here[e] * far[e] > 0:
                    there[e], back[e], here[e], far[e] = there[e] - added, back[e] - added, here[e] + added, far[e] + added


def chosen_entries(graph, source, own, others, Py_ssize_t size, rows, columns):
    """The CSR arrays of a scalar matrix's first `size` rows, with only the entries that both masks choose."""
    cdef Source A = source_of(graph, source, own, others)
    cdef const unsigned char* in_row = <unsigned char*>address(rows, 1, size)
    cdef const unsigned char* in_column = <unsigned char*>address(columns, 1, 0)
    cdef Py_ssize_t i, k, count = 0, room = A.indptr[size] + 1
    indptr, indices, values = np.zeros(size + 1, np.int32), np.empty(room, np.int32), np.empty(room)
    cdef int* starts = ints(indptr)
    cdef int* kept = ints(indices)
    cdef double* entries = doubles(values, 0)
    for i in range(size):
        for k in range(A.indptr[i], A.indptr[i + 1] if in_row[i] else 0):
            kept[count], entries[count] = A.indices[k], block_of(&A, k, 1)[0]
            count += in_column[A.indices[k]]
        starts[i + 1] = count
    return values[:count], indices[:count], indptr


cdef inline bint _dense(const Source* A, Py_ssize_t row, Py_ssize_t w) noexcept nogil:
    """Whether the diagonal block of w rows from this one on is stored whole."""
    cdef Py_ssize_t i, at
    for i in range(row, row + w):
        at = _find(A.indices, A.indptr[i], A.indptr[i + 1], row) + w - 1
        if at >= A.indptr[i + 1] or A.indices[at] != row + w - 1:
            return False
    return True


cdef inline bint _alike(const Source* A, Py_ssize_t row, Py_ssize_t w) noexcept nogil:
    cdef Py_ssize_t i, length = A.indptr[row + 1] - A.indptr[row]
    for i in range(row + 1, row + w):
        if A.indptr[i + 1] - A.indptr[i] != length:
            return False
    return memcmp(A.indices + A.indptr[row], A.indices + A.indptr[row + 1], (w - 1) * length * sizeof(int)) == 0


cdef inline bint _stored(const Source* A, const Source* far, const int64_t* ghosts, Py_ssize_t i, int64_t column, int64_t first) noexcept nogil:
    """Whether row i has an entry in this global column."""
    cdef Py_ssize_t k
    if 0 <= column - first < A.size:
        k = _find(A.indices, A.indptr[i], A.indptr[i + 1], column - first)
        return k < A.indptr[i + 1] and A.indices[k] == column - first
    for k in range(far.indptr[i], far.indptr[i + 1]):
        if ghosts[far.indices[k]] == column:
            return True
    return False


def survey(rows, int64_t first, int64_t total, int samples, int widest, int most_fields, double tiny):
    """Counts over sampled rows, [width, what]. At a width that divides `total`, they count the samples; those whose
    node's rows are alike; those whose diagonal block is whole; those where it is whole one row further on too;
    those that are coupled to their own place in the last of that many fields, or from there in the first. Width 1
    counts second the diagonals that are below the share `tiny` of their row.
    """
    cdef Source A = source_of(rows.graph, None, rows.values, None), far = source_of(rows.ghost_graph, None, None, None)
    cdef const int64_t* ghosts = <int64_t*>address(rows.ghosts, 8, 0)
    result = np.zeros((widest + 1, 5))
    cdef double* counts = doubles(result, 0)
    cdef Py_ssize_t s, i, w, row, k
    cdef int64_t field, partner
    cdef double diagonal, size
    for w in range(1, widest + 1):
        for s in range(0 if total % w else min(samples, A.size)):
            i = (s * A.size + s * 2654435761 % A.size) // min(samples, A.size)  # a scattered row of each stretch
            row = i - (first + i) % w
            if row < 0 or row + w >= A.size:
                continue
            counts[5 * w] += 1
            if w == 1:
                diagonal = size = 0
                for k in range(A.indptr[i], A.indptr[i + 1]):
                    size += fabs(A.own[k])
                    diagonal = fabs(A.own[k]) if A.indices[k] == i else diagonal
                counts[5 * w + 1] += diagonal <= tiny * size
                continue
            if A.indptr[row + 1] - A.indptr[row] >= w and _dense(&A, row, w):
                counts[5 * w + 1] += _alike(&A, row, w)
                counts[5 * w + 2] += 1
                counts[5 * w + 3] += _dense(&A, row + 1, w)
            if w <= most_fields:
                field = total // w
                partner = (first + i) % field + (0 if first + i >= total - field else total - field)
                counts[5 * w + 4] += _stored(&A, &far, ghosts, i, partner, first)
    return result
