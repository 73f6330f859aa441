"""Loops over triangles with an unknown on each edge."""

import numpy as np

from libc.math cimport INFINITY, fabs


def alternate(const int[:, ::1] neighbours):
    """Colours 0 and 1 that alternate along a breadth-first tree of each connected patch, and those patches."""
    cdef int count = neighbours.shape[0], head = 0, tail = 0, patches = 0, seed, cell, other, e
    colour_array, patch_array = np.zeros(count, np.int32), np.full(count, -1, np.int32)
    cdef int[::1] colour = colour_array, patch = patch_array, queue = np.empty(count, np.int32)
    with nogil:
        for seed in range(count):
            if patch[seed] >= 0:
                continue
            patch[seed], queue[tail] = patches, seed
            tail += 1
            while head < tail:
                cell = queue[head]
                head += 1
                for e in range(3):
                    other = neighbours[cell, e]
                    if other >= 0 and patch[other] < 0:
                        patch[other], colour[other], queue[tail] = patches, 1 - colour[cell], other
                        tail += 1
            patches += 1
    return colour_array, patch_array


def invert(graph, const double[::1] values, const int[:, ::1] rows, const double[:, ::1] diagonals):
    """The inverse of each cell's matrix, which has `diagonals`, and elsewhere the entries among its `rows`.

    Two edges share at most one cell, so those entries are the cell's alone. Raises ZeroDivisionError with the cell.
    """
    cdef const int[::1] indptr = graph.indptr, indices = graph.indices
    result = np.empty((rows.shape[0], 3, 3))
    cdef double[:, :, ::1] inverse = result
    cdef double a[5][5]  # continued periodically
    cdef double scale
    cdef Py_ssize_t c, i, j, k
    for c in range(rows.shape[0]):
        for i in range(3):
            for j in range(3):
                a[i][j] = 0
                for k in range(indptr[rows[c, i]], indptr[rows[c, i] + 1]):
                    if indices[k] == rows[c, j]:
                        a[i][j] = values[k]
            a[i][i] = diagonals[c, i]
        for i in range(5):
            for j in range(5):
                a[i][j] = a[i % 3][j % 3]
        for i in range(3):
            for j in range(3):
                inverse[c, j, i] = a[i + 1][j + 1] * a[i + 2][j + 2] - a[i + 1][j + 2] * a[i + 2][j + 1]
        scale = 1 / (a[0][0] * inverse[c, 0, 0] + a[0][1] * inverse[c, 1, 0] + a[0][2] * inverse[c, 2, 0])
        if not 0 < fabs(scale) < INFINITY:
            raise ZeroDivisionError(c)
        for i in range(3):
            for j in range(3):
                inverse[c, i, j] *= scale
    return result


def multiply(const int[:, ::1] unknowns, const double[:, :, ::1] blocks, double[::1] z, bint transpose):
    """Multiply each cell's entries of z by its block, in place. No two cells share an entry."""
    cdef Py_ssize_t c, i, row = 1 if transpose else 3, column = 3 if transpose else 1
    cdef const double* a
    cdef double u, v, w
    with nogil:
        for c in range(unknowns.shape[0]):
            u, v, w = z[unknowns[c, 0]], z[unknowns[c, 1]], z[unknowns[c, 2]]
            for i in range(3):
                a = &blocks[c, 0, 0] + i * row
                z[unknowns[c, i]] = a[0] * u + a[column] * v + a[2 * column] * w
