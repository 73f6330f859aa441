"""Values and gradients at the same reference points of many cells."""

import numpy as np

from libc.math cimport INFINITY

from parsolve.fem._mapping cimport MAX_NODES, load_corners, real_gradients


cdef inline void _interpolate(
    int size, int count, const double[:, ::1] nodal, const int[:, ::1] cells, const double* basis, double* out
) noexcept nogil:
    cdef Py_ssize_t a, c, q, m
    cdef double corner[MAX_NODES]
    cdef double total
    for a in range(nodal.shape[1]):
        for c in range(cells.shape[0]):
            for m in range(size):
                corner[m] = nodal[cells[c, m], a]
            for q in range(count):
                total = 0
                for m in range(size):
                    total += basis[q * size + m] * corner[m]
                out[q] = total
            out += count


def interpolate(const double[:, ::1] nodal, const int[:, ::1] cells, const double[:, ::1] basis):
    """[component, cell, point] from values [node, component]."""
    cdef int size = cells.shape[1], count = basis.shape[0]
    result = np.empty((nodal.shape[1], cells.shape[0], count))
    cdef double[:, :, ::1] out = result
    with nogil:
        if size == 3 and count == 3:
            _interpolate(3, 3, nodal, cells, &basis[0, 0], &out[0, 0, 0])
        elif size == 4 and count == 4:
            _interpolate(4, 4, nodal, cells, &basis[0, 0], &out[0, 0, 0])
        else:
            _interpolate(size, count, nodal, cells, &basis[0, 0], &out[0, 0, 0])
    return result


cdef inline void _differentiate(
    int d, int size, const double[:, ::1] points, const int[:, ::1] cells, const double[:, :, ::1] reference,
    const double[:, :] corner_values, double[:, ::1] det, double[:, :, ::1] slope,
) noexcept nogil:
    cdef Py_ssize_t c, q, a, m
    cdef double x[3 * MAX_NODES]
    cdef double real[3 * MAX_NODES]
    cdef double total, volume = 0
    for c in range(cells.shape[0]):
        load_corners(d, size, &points[0, 0], &cells[c, 0], x)
        for q in range(reference.shape[0]):
            if q == 0 or size > d + 1:
                volume = real_gradients(d, size, x, &reference[q, 0, 0], real)
            det[c, q] = volume
            for a in range(d):
                total = 0
                for m in range(1, size):
                    total += real[a * MAX_NODES + m] * (corner_values[c, m] - corner_values[c, 0])
                slope[a, c, q] = total


def differentiate(
    const double[:, ::1] points, const int[:, ::1] cells, const double[:, :, ::1] reference,
    const double[:, :] corner_values,
):
    """det J [cell, point], and the gradient [axis, cell, point] of the function with values [cell, node]."""
    cdef int d = points.shape[1], size = cells.shape[1]
    arrays = np.empty((cells.shape[0], reference.shape[0])), np.empty((d, cells.shape[0], reference.shape[0]))
    cdef double[:, ::1] det = arrays[0]
    cdef double[:, :, ::1] slope = arrays[1]
    with nogil:
        if d == 2 and size == 3:
            _differentiate(2, 3, points, cells, reference, corner_values, det, slope)
        elif d == 2:
            _differentiate(2, 4, points, cells, reference, corner_values, det, slope)
        else:
            _differentiate(3, size, points, cells, reference, corner_values, det, slope)
    return arrays


def accumulate(const int[:, ::1] cells, const double[:, ::1] shares, double[::1] nodal):
    """Add shares [cell, node] to the nodes."""
    cdef Py_ssize_t c, m
    with nogil:
        for c in range(cells.shape[0]):
            for m in range(cells.shape[1]):
                nodal[cells[c, m]] += shares[c, m]


def cells_near(const double[:, ::1] points, const int[:, ::1] cells, const double[:, ::1] probes, double margin):
    """Pairs of a probe and a cell whose bounding box, grown by `margin` times its size, holds it.

    The probes are sorted by x.
    """
    cdef Py_ssize_t d = points.shape[1], c, a, m, p, last
    cdef double low[3]
    cdef double high[3]
    cdef double size
    cdef bint inside
    pairs = []
    for c in range(cells.shape[0]):
        size = 0
        for a in range(d):
            low[a], high[a] = INFINITY, -INFINITY
            for m in range(cells.shape[1]):
                low[a], high[a] = min(low[a], points[cells[c, m], a]), max(high[a], points[cells[c, m], a])
            size = max(size, margin * (high[a] - low[a]))
        p, last = 0, probes.shape[0]
        while p < last:
            if probes[(p + last) // 2, 0] < low[0] - size:
                p = (p + last) // 2 + 1
            else:
                last = (p + last) // 2
        while p < probes.shape[0] and probes[p, 0] <= high[0] + size:
            inside = True
            for a in range(1, d):
                inside &= low[a] - size <= probes[p, a] <= high[a] + size
            if inside:
                pairs.append((p, c))
            p += 1
    return np.array(pairs, np.int64).reshape(-1, 2).T
