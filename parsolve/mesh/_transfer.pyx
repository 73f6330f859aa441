"""Multilinear interpolation between two tensor-product grids."""

import numpy as np


def interpolation(const int[:, :, ::1] fine, int size, const int[:, :, ::1] coarse, lows, weights):
    """CSR rows for the `size` nodes in the table `fine`, whose columns are entries of the table `coarse`.

    For each index of the tables, `lows` has the coarse line at or below each fine one, and `weights` the share
    of the line after that. Places marked -1 in `fine` are skipped.
    """
    cdef const int[::1] low_z = lows[0], low_y = lows[1], low_x = lows[2]
    cdef const double[::1] weight_z = weights[0], weight_y = weights[1], weight_x = weights[2]
    indptr_array = np.zeros(size + 1, np.int32)
    cdef int[::1] indptr = indptr_array
    cdef Py_ssize_t i, j, k, a, b, c, place
    cdef double share
    with nogil:
        for k in range(fine.shape[0]):
            for j in range(fine.shape[1]):
                for i in range(fine.shape[2]):
                    if fine[k, j, i] >= 0:
                        indptr[fine[k, j, i] + 1] = 1 << ((weight_z[k] > 0) + (weight_y[j] > 0) + (weight_x[i] > 0))
        for i in range(size):
            indptr[i + 1] += indptr[i]
    columns_array, values_array = np.empty(indptr[size], np.int32), np.empty(indptr[size])
    cdef int[::1] columns = columns_array
    cdef double[::1] values = values_array
    with nogil:
        for k in range(fine.shape[0]):
            for j in range(fine.shape[1]):
                for i in range(fine.shape[2]):
                    if fine[k, j, i] < 0:
                        continue
                    place = indptr[fine[k, j, i]]
                    for c in range(1 + (weight_z[k] > 0)):
                        for b in range(1 + (weight_y[j] > 0)):
                            share = (weight_z[k] if c else 1 - weight_z[k]) * (weight_y[j] if b else 1 - weight_y[j])
                            for a in range(1 + (weight_x[i] > 0)):
                                columns[place] = coarse[low_z[k] + c, low_y[j] + b, low_x[i] + a]
                                values[place] = share * (weight_x[i] if a else 1 - weight_x[i])
                                place += 1
    return indptr_array, columns_array, values_array
