"""The steps of a cycle between its smoothings: residuals, and moves between numberings and levels."""

from libc.stdint cimport uint32_t

from parsolve.pc.flowmg.quads cimport WEIGHTS, Quad, quads_of, row_times


def gather(const double[::1] source, const int[::1] index, double[::1] target):
    """target[i] = source[index[i]], for as many as `target` has."""
    cdef Py_ssize_t i
    with nogil:
        for i in range(target.shape[0]):
            target[i] = source[index[i]]


def scatter(const double[::1] source, const double[::1] weights, double factor, const int[::1] index, double[::1] target):
    """target[index[i]] = weights[i] source[i], for as many as `source` has. Without `weights`, each is `factor`."""
    cdef Py_ssize_t i
    cdef bint weighted = weights is not None
    with nogil:
        for i in range(source.shape[0]):
            target[index[i]] = (weights[i] if weighted else factor) * source[i]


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


cdef inline void _spread(const uint32_t* parents, Py_ssize_t width, double value, double* coarse) noexcept nogil:
    coarse[parents[0] >> 8] += WEIGHTS[parents[0] & 255] * value
    coarse[parents[1] >> 8] += WEIGHTS[parents[1] & 255] * value
    if width > 2:
        coarse[parents[2] >> 8] += WEIGHTS[parents[2] & 255] * value
        coarse[parents[3] >> 8] += WEIGHTS[parents[3] & 255] * value


cdef inline double _from_two(const uint32_t* parents, const double* coarse) noexcept nogil:
    return WEIGHTS[parents[0] & 255] * coarse[parents[0] >> 8] + WEIGHTS[parents[1] & 255] * coarse[parents[1] >> 8]


def restrict(const uint32_t[:, ::1] P, const double[::1] fine, double[::1] coarse):
    """coarse = Pᵀ fine."""
    cdef Py_ssize_t i
    coarse[:] = 0
    with nogil:
        for i in range(P.shape[0]):
            _spread(&P[i, 0], P.shape[1], fine[i], &coarse[0])


def restrict_residual(matrix, const uint32_t[:, ::1] P, const double[::1] b, const double[::1] x, double[::1] coarse):
    """coarse = Pᵀ (b - A x)."""
    cdef const int[::1] starts = matrix.starts
    cdef const double[::1] diagonal = matrix.diagonal
    cdef const Quad* quads = quads_of(matrix.quads)
    cdef Py_ssize_t i
    cdef double residual
    coarse[:] = 0
    with nogil:
        for i in range(diagonal.shape[0]):
            residual = b[i] - diagonal[i] * x[i] - row_times(quads + starts[i], quads + starts[i + 1], &x[0])
            _spread(&P[i, 0], P.shape[1], residual, &coarse[0])


def prolong(const uint32_t[:, ::1] P, const double[::1] coarse, double[::1] fine, bint add):
    """fine = P coarse, or fine += P coarse."""
    cdef Py_ssize_t i
    cdef double total
    with nogil:
        for i in range(P.shape[0]):
            total = _from_two(&P[i, 0], &coarse[0])
            if P.shape[1] > 2:
                total += _from_two(&P[i, 2], &coarse[0])
            fine[i] = fine[i] + total if add else total
