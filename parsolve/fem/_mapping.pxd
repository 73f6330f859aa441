"""The map from a reference cell. Callers pass constant sizes, and the compiler unrolls the loops."""

cdef extern from "parsolve/fem/lanes.h" nogil:
    void find_four(const int* indices, int first, int last, const int* columns, int* places)
    void add_multiple(int size, double factor, const double* values, double* row)


cdef enum:
    MAX_NODES = 8


cdef inline void load_corners(int d, int size, const double* points, const int* cell, double* x) noexcept nogil:
    """Corner coordinates [node, axis], relative to the first so that thin cells keep their digits."""
    cdef int m, a
    for m in range(size):
        for a in range(d):
            x[m * d + a] = points[<Py_ssize_t>cell[m] * d + a] - points[<Py_ssize_t>cell[0] * d + a]


cdef inline double real_gradients(int d, int size, const double* x, const double* reference, double* real) noexcept nogil:
    """Turn the basis gradients [node, axis] at one point into real ones, stored [axis, node]. Returns det J."""
    cdef double J[9]
    cdef double C[9]
    cdef double det, inverse, total
    cdef int m, a, b
    for a in range(d):
        for b in range(d):
            total = 0
            for m in range(1, size):
                total += x[m * d + a] * reference[m * d + b]
            J[a * 3 + b] = total
    if d == 2:
        C[0], C[1], C[3], C[4] = J[4], -J[3], -J[1], J[0]
        det = J[0] * C[0] + J[1] * C[1]
    else:
        C[0], C[1], C[2] = J[4] * J[8] - J[5] * J[7], J[5] * J[6] - J[3] * J[8], J[3] * J[7] - J[4] * J[6]
        C[3], C[4], C[5] = J[7] * J[2] - J[8] * J[1], J[8] * J[0] - J[6] * J[2], J[6] * J[1] - J[7] * J[0]
        C[6], C[7], C[8] = J[1] * J[5] - J[2] * J[4], J[2] * J[3] - J[0] * J[5], J[0] * J[4] - J[1] * J[3]
        det = J[0] * C[0] + J[1] * C[1] + J[2] * C[2]
    inverse = 1 / det if det != 0 else 0
    for a in range(d):
        for m in range(size):
            total = 0
            for b in range(d):
                total += C[a * 3 + b] * reference[m * d + b]
            real[a * MAX_NODES + m] = total * inverse
    return det


cdef inline int find_entry(const int* indices, int first, int last, int column) noexcept nogil:
    """Where a sorted row holds `column`. Counting has no branch to mispredict."""
    cdef int k, place = first
    for k in range(first, last):
        place += indices[k] < column
    return place
