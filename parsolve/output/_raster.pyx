"""Painting linear fields on a grid of pixels."""

from libc.math cimport INFINITY, ceil, floor

from parsolve.fem._mapping cimport MAX_NODES, load_corners, real_gradients


def paint(
    const double[:, ::1] points, const int[:, ::1] simplices, const double[:, ::1] reference,
    const double[:, ::1] fields, double[:, :, ::1] image,
):
    """Fill image[row, column, field] inside each simplex. Points are in pixels; in 3D the image is the plane z = 0."""
    cdef int d = points.shape[1], size = d + 1, m, a, f, row, column
    cdef Py_ssize_t c
    cdef double x[3 * MAX_NODES]
    cdef double grad[3 * MAX_NODES]
    cdef double low[3]
    cdef double high[3]
    cdef double weights[4]
    cdef const double* first
    cdef double least
    with nogil:
        for c in range(simplices.shape[0]):
            low[2] = high[2] = 0
            for a in range(d):
                low[a], high[a] = INFINITY, -INFINITY
                for m in range(size):
                    low[a], high[a] = min(low[a], points[simplices[c, m], a]), max(high[a], points[simplices[c, m], a])
            for a in range(2):
                low[a], high[a] = max(ceil(low[a]), 0), min(floor(high[a]), image.shape[1 - a] - 1)
            if low[0] > high[0] or low[1] > high[1] or low[2] > 0 or high[2] < 0:
                continue
            load_corners(d, size, &points[0, 0], &simplices[c, 0], x)
            if real_gradients(d, size, x, &reference[0, 0], grad) == 0:
                continue
            first = &points[simplices[c, 0], 0]
            for row in range(<int>low[1], <int>high[1] + 1):
                for column in range(<int>low[0], <int>high[0] + 1):
                    least = 1
                    for m in range(size):
                        weights[m] = (m == 0) + grad[m] * (column - first[0]) + grad[MAX_NODES + m] * (row - first[1])
                        if d == 3:
                            weights[m] -= grad[2 * MAX_NODES + m] * first[2]
                        least = min(least, weights[m])
                    if least > -1e-9:
                        for f in range(fields.shape[1]):
                            image[row, column, f] = 0
                            for m in range(size):
                                image[row, column, f] += weights[m] * fields[simplices[c, m], f]
