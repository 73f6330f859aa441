"""The steps of a cycle between its smoothings: residuals, and moves between numberings and levels."""

from libc.stdint cimport uint32_t

from parsolve.pc.flowmg.quads cimport WEIGHTS, Parents, Quad, parents_of, quads_of, row_times


def gather(const double[::1] source, const int[::1] index, double factor, double[::1] target):
    """target[i] = factor source[index[i]], for as many as `target` has."""
    cdef Py_ssize_t i
    with nogil:
        for i in range(target.shape[0]):
            target[i] = factor * source[index[i]]


def scatter(const double[::1] source, const int[::1] index, double[::1] target):
    """target[index[i]] = source[i], for as many as `source` has."""
    cdef Py_ssize_t i
    with nogil:
        for i in range(source.shape[0]):
            target[index[i]] = source[i]


def multiply(matrix, const double[::1] x, double[::1] y):
    cdef const int[::1] starts = matrix.starts
    cdef const double[::1] diagonal = matrix.diagonal
    cdef const Quad* quads = quads_of(matrix.quads)
    cdef Py_ssize_t i
    with nogil:
        for i in range(diagonal.shape[0]):
            y[i] = diagonal[i] * x[i] + row_times(quads + starts[i], quads + starts[i + 1], &x[0])


def subtract_transposed(matrix, const double[::1] x, double[::1] y):
    """y -= Aᵀ x."""
    cdef const int[::1] starts = matrix.starts
    cdef const double[::1] diagonal = matrix.diagonal
    cdef const Quad* quads = quads_of(matrix.quads)
    cdef Py_ssize_t i, q, a
    with nogil:
        for i in range(diagonal.shape[0]):
            y[i] -= diagonal[i] * x[i]
            for q in range(starts[i], starts[i + 1]):
                for a in range(4):
                    y[quads[q].column[a]] -= quads[q].value[a] * x[i]


cdef inline void _spread(const Parents* row, double value, double* coarse) noexcept nogil:
    cdef int a
    for a in range(4):
        coarse[row.entry[a] >> 8] += WEIGHTS[row.entry[a] & 255] * value


def restrict(const uint32_t[:, ::1] prolongator, const double[::1] fine, double[::1] coarse):
    """coarse = Pᵀ fine."""
    cdef const Parents* rows = parents_of(prolongator)
    cdef Py_ssize_t i
    coarse[:] = 0
    with nogil:
        for i in range(prolongator.shape[0]):
            _spread(rows + i, fine[i], &coarse[0])


def restrict_residual(matrix, const uint32_t[:, ::1] prolongator, const double[::1] b, const double[::1] x, double[::1] coarse):
    """coarse = Pᵀ (b - A x)."""
    cdef const int[::1] starts = matrix.starts
    cdef const double[::1] diagonal = matrix.diagonal
    cdef const Quad* quads = quads_of(matrix.quads)
    cdef const Parents* rows = parents_of(prolongator)
    cdef Py_ssize_t i
    coarse[:] = 0
    with nogil:
        for i in range(diagonal.shape[0]):
            _spread(rows + i, b[i] - diagonal[i] * x[i] - row_times(quads + starts[i], quads + starts[i + 1], &x[0]), &coarse[0])


def prolong(const uint32_t[:, ::1] prolongator, const double[::1] coarse, double[::1] fine):
    """fine += P coarse."""
    cdef const Parents* rows = parents_of(prolongator)
    cdef Py_ssize_t i, a
    cdef double total
    with nogil:
        for i in range(prolongator.shape[0]):
            total = fine[i]
            for a in range(4):
                total += WEIGHTS[rows[i].entry[a] & 255] * coarse[rows[i].entry[a] >> 8]
            fine[i] = total
