"""Solves and Schur complements on elements whose operator is a sum of one-dimensional ones."""

cimport cython
from libc.math cimport fabs
from libc.stdint cimport int64_t, uint8_t
from libc.string cimport memset

from parsolve.pc.substructuring._tensor cimport along

import numpy as np

cdef enum:
    MAX_LINE = 33


cdef inline double _ratio(double real, double imaginary, double a, double b) noexcept nogil:
    """The real part of (real - i imaginary) / (a + i b), and 0 for the null mode of a floating element."""
    cdef double size = a * a + b * b
    return (real * a - imaginary * b) / size if size else 0


cdef inline void _gauss(int size, double[8][9] rows) noexcept nogil:
    """Solve in place for the last column. The unknown of a zero pivot is 0."""
    cdef int i, j, k, best
    cdef double factor
    for k in range(size):
        best = k
        for i in range(k + 1, size):
            if fabs(rows[i][k]) > fabs(rows[best][k]):
                best = i
        if best != k:
            for j in range(k, size + 1):
                rows[k][j], rows[best][j] = rows[best][j], rows[k][j]
        rows[k][k] = 1 / rows[k][k] if rows[k][k] else 0
        for i in range(k + 1, size):
            factor = rows[i][k] * rows[k][k]
            for j in range(k + 1, size + 1):
                rows[i][j] -= factor * rows[k][j]
    for k in range(size - 1, -1, -1):
        for j in range(k + 1, size):
            rows[k][size] -= rows[k][j] * rows[j][size]
        rows[k][size] *= rows[k][k]


@cython.final
cdef class TensorSolver:
    """Along axis a, element e has the operator scale[e, a] times the form `which[e, a]`, and it adds shift[e]."""

    cdef int d, n, size
    cdef int strides[3]
    cdef const double[:, :, ::1] forward, backward, forms
    cdef const uint8_t[::1] triangular
    cdef const int[:, ::1] which
    cdef const double[:, ::1] scale
    cdef const double[::1] shift
    cdef double[:, ::1] work

    def __init__(self, forms, which, scale, shift):
        self.forward, self.backward, self.forms = forms.forward, forms.backward, forms.forms
        self.triangular, self.which, self.scale, self.shift = forms.triangular.view(np.uint8), which, scale, shift
        self.d, self.n = which.shape[1], self.forms.shape[1]
        self.size = forms.forms.shape[1] ** which.shape[1]
        self.work = np.empty((2, self.size))
        for axis in range(self.d):
            self.strides[axis] = forms.forms.shape[1] ** (self.d - 1 - axis)

    cdef void _divide(self, Py_ssize_t e, const double* r, double* x) noexcept nogil:
        """Fast diagonalisation. A complex pair of eigenvalues is a block [[a, b], [-b, a]] on two partners."""
        cdef double a[3][MAX_LINE]
        cdef double b[3][MAX_LINE]
        cdef int partner[3][MAX_LINE]
        cdef int n = self.n, axis, i, j, k, p
        cdef const double *T
        cdef const double *r00
        cdef const double *r01
        cdef const double *r10
        cdef const double *r11
        cdef double real, even, odd, both, across, turn
        for axis in range(self.d):
            T = &self.forms[self.which[e, axis], 0, 0]
            for i in range(n):
                p = i + 1 if i + 1 < n and T[i * n + i + 1] else i - 1 if i and T[i * n + i - 1] else i
                a[axis][i], partner[axis][i] = self.scale[e, axis] * T[i * n + i], p
                b[axis][i] = self.scale[e, axis] * T[i * n + p] if p != i else 0
        if self.d == 2:
            for i in range(n):
                r00, r10 = r + i * n, r + partner[0][i] * n
                for j in range(n):
                    p, real = partner[1][j], a[0][i] + a[1][j] + self.shift[e]
                    x[i * n + j] = 0.5 * (_ratio(r00[j] - r10[p], r10[j] + r00[p], real, b[0][i] + b[1][j])
                                          + _ratio(r00[j] + r10[p], r10[j] - r00[p], real, b[0][i] - b[1][j]))
            return
        for i in range(n):
            for j in range(n):
                r00, r01 = r + (i * n + j) * n, r + (i * n + partner[1][j]) * n
                r10, r11 = r + (partner[0][i] * n + j) * n, r + (partner[0][i] * n + partner[1][j]) * n
                for k in range(n):
                    p, real = partner[2][k], a[0][i] + a[1][j] + a[2][k] + self.shift[e]
                    even, odd, turn = r00[k] - r11[k], r10[k] + r01[k], b[0][i] + b[1][j]
                    both = (_ratio(even - r10[p] - r01[p], odd + r00[p] - r11[p], real, turn + b[2][k])
                            + _ratio(even + r10[p] + r01[p], odd - r00[p] + r11[p], real, turn - b[2][k]))
                    even, odd, turn = r00[k] + r11[k], r10[k] - r01[k], b[0][i] - b[1][j]
                    across = (_ratio(even - r10[p] + r01[p], odd + r00[p] + r11[p], real, turn + b[2][k])
                              + _ratio(even + r10[p] - r01[p], odd - r00[p] - r11[p], real, turn - b[2][k]))
                    x[(i * n + j) * n + k] = 0.25 * (both + across)

    cdef void _substitute(self, Py_ssize_t e, int axis, int* first, int* width, const double* r,
                          double* x) noexcept nogil:
        """Bartels and Stewart's back substitution, over the diagonal blocks of this axis and of the later ones."""
        cdef const double* T = &self.forms[self.which[e, axis], 0, 0]
        cdef int n = self.n, end = n
        while end:
            width[axis] = 2 if end > 1 and T[(end - 1) * n + end - 2] else 1
            first[axis] = end = end - width[axis]
            if axis + 1 < self.d:
                self._substitute(e, axis + 1, first, width, r, x)
            else:
                self._solve_block(e, first, width, r, x)

    cdef inline void _solve_block(self, Py_ssize_t e, const int* first, const int* width, const double* r,
                                  double* x) noexcept nogil:
        cdef double rows[8][9]
        cdef int places[8]
        cdef int n = self.n, size = 1, axis, m, k, i, bit, stride
        cdef const double* T
        cdef double known
        memset(places, 0, sizeof(places))
        for axis in range(self.d):
            stride = self.strides[axis]
            for m in range(size):
                places[m] += first[axis] * stride
                if width[axis] == 2:
                    places[size + m] = places[m] + stride
            size *= width[axis]
        for m in range(size):
            memset(rows[m], 0, sizeof(rows[m]))
            rows[m][m], rows[m][size], bit = self.shift[e], r[places[m]], 1
            for axis in range(self.d):
                stride = self.strides[axis]
                i = first[axis] + (width[axis] == 2 and m & bit != 0)
                T, known = &self.forms[self.which[e, axis], i, 0], 0
                for k in range(first[axis] + width[axis], n):
                    known += T[k] * x[places[m] + (k - i) * stride]
                rows[m][size] -= self.scale[e, axis] * known
                rows[m][m] += self.scale[e, axis] * T[i]
                if width[axis] == 2:
                    rows[m][m ^ bit] = self.scale[e, axis] * T[2 * first[axis] + 1 - i]
                    bit *= 2
        if size == 8:  # constant sizes let the compiler unroll
            _gauss(8, rows)
        elif size == 4:
            _gauss(4, rows)
        else:
            _gauss(size, rows)
        for m in range(size):
            x[places[m]] = rows[m][size]

    cdef void _solve(self, Py_ssize_t e, double* x) noexcept nogil:
        cdef double* y = &self.work[0, 0]
        cdef int first[3]
        cdef int width[3]
        cdef int axis
        cdef bint triangular = False
        for axis in range(self.d):
            along(self.d, self.n, axis, &self.forward[self.which[e, axis], 0, 0], x, y)
            x, y = y, x
            triangular |= self.triangular[self.which[e, axis]]
        if triangular:
            self._substitute(e, 0, first, width, x, y)
        else:
            self._divide(e, x, y)
        for axis in range(self.d):
            along(self.d, self.n, axis, &self.backward[self.which[e, axis], 0, 0], y, x)
            x, y = y, x
        for axis in range(self.size):  # after 2 d + 1 steps the result is in the work array
            x[axis] = y[axis]

    def solve(self, double[:, ::1] x):
        """Solve in place, with a row for each element."""
        cdef Py_ssize_t e
        with nogil:
            for e in range(x.shape[0]):
                self._solve(e, &x[e, 0])

    def add_rim_solves(self, const int[::1] rim, const int[:, ::1] index, const double[::1] r, double[::1] z):
        """Solve with r on each element's rim and nothing inside, and add the rim of the result to z."""
        cdef double* x = &self.work[1, 0]
        cdef Py_ssize_t e, i
        with nogil:
            for e in range(index.shape[0]):
                memset(x, 0, self.size * sizeof(double))
                for i in range(rim.shape[0]):
                    x[rim[i]] = r[index[e, i]]
                self._solve(e, x)
                for i in range(rim.shape[0]):
                    z[index[e, i]] += x[rim[i]]


@cython.final
cdef class Eliminator:
    """Extends values on an element's rim to its interior. Without an `interior` solver they are extended by zero."""

    cdef int d, n, size
    cdef TensorSolver interior
    cdef const int[::1] rim, inner
    cdef const double[::1] weights, line_weights, reaction
    cdef const double[:, ::1] stiffness, convection, diffusion, drift
    cdef const double[:, :, ::1] ends
    cdef double[:, ::1] work
    cdef double[:, :, ::1] lines

    def __init__(self, basis, boxes, TensorSolver interior, bint transpose):
        self.d, self.n, self.size, self.interior = basis.dimension, basis.degree + 1, len(basis.weights), interior
        self.rim, self.inner, self.weights, self.line_weights = basis.rim, basis.inner, basis.weights, basis.line_weights
        self.stiffness = np.ascontiguousarray(basis.stiffness / basis.line_weights)
        self.convection = np.ascontiguousarray((basis.convection if transpose else basis.convection.T) / basis.line_weights)
        self.diffusion, self.drift, self.reaction, self.ends = boxes
        self.work, self.lines = np.empty((4, self.size)), np.empty((self.d, self.n, self.n))

    cdef void _load(self, Py_ssize_t e) noexcept nogil:
        """The transposes of the element's one-dimensional operators, over the weights."""
        cdef int n = self.n, axis, k
        cdef const double* stiffness = &self.stiffness[0, 0]
        cdef const double* convection = &self.convection[0, 0]
        cdef double* line
        cdef double diffusion, drift
        for axis in range(self.d):
            line, diffusion, drift = &self.lines[axis, 0, 0], self.diffusion[e, axis], self.drift[e, axis]
            for k in range(n * n):
                line[k] = diffusion * stiffness[k] + drift * convection[k]
            line[0] += self.ends[e, axis, 0] / self.line_weights[0]
            line[n * n - 1] += self.ends[e, axis, 1] / self.line_weights[0]
        for k in range(n):
            self.lines[0, k, k] += self.reaction[e]

    cdef void _apply(self) noexcept nogil:
        """work[1] = the loaded operator times work[0], over the weights."""
        cdef double* v = &self.work[1, 0]
        cdef double* term = &self.work[2, 0]
        cdef int axis, k
        along(self.d, self.n, 0, &self.lines[0, 0, 0], &self.work[0, 0], v)
        for axis in range(1, self.d):
            along(self.d, self.n, axis, &self.lines[axis, 0, 0], &self.work[0, 0], term)
            for k in range(self.size):
                v[k] += term[k]

    cdef void _extend(self, Py_ssize_t e, const double* load) noexcept nogil:
        """Fill the interior of work[0], which is zero there, so that its equations hold. work[3] gets a copy."""
        cdef double* t = &self.work[3, 0]
        cdef int k
        if self.interior is None:
            return
        self._apply()
        for k in range(self.inner.shape[0]):
            t[k] = (load[k] if load else 0) - self.weights[self.inner[k]] * self.work[1, self.inner[k]]
        self.interior._solve(e, t)
        for k in range(self.inner.shape[0]):
            self.work[0, self.inner[k]] = t[k]

    def run(self, const int[:, ::1] index, const double[::1] x, const double[:, ::1] loads, double[::1] reactions,
            double[:, ::1] interiors):
        """Extend x under the `loads`. Add the rims' equations to `reactions`, and store `interiors`. Each of those
        three may be None."""
        cdef Py_ssize_t e, k
        cdef bint loaded = loads is not None, react = reactions is not None, keep = interiors is not None
        with nogil:
            for e in range(index.shape[0]):
                self._load(e)
                memset(&self.work[0, 0], 0, self.size * sizeof(double))
                for k in range(self.rim.shape[0]):
                    self.work[0, self.rim[k]] = x[index[e, k]]
                self._extend(e, &loads[e, 0] if loaded else NULL)
                if keep:
                    for k in range(self.inner.shape[0]):
                        interiors[e, k] = self.work[3, k]
                if react:
                    self._apply()
                    for k in range(self.rim.shape[0]):
                        reactions[index[e, k]] += self.weights[self.rim[k]] * self.work[1, self.rim[k]]

    def complements(self, const int64_t[::1] elements, double[:, :, ::1] out):
        """Form the Schur complements of some elements, column by column."""
        cdef Py_ssize_t e, m, k
        with nogil:
            for e in range(elements.shape[0]):
                self._load(elements[e])
                for m in range(self.rim.shape[0]):
                    memset(&self.work[0, 0], 0, self.size * sizeof(double))
                    self.work[0, self.rim[m]] = 1
                    self._extend(elements[e], NULL)
                    self._apply()
                    for k in range(self.rim.shape[0]):
                        out[e, k, m] = self.weights[self.rim[k]] * self.work[1, self.rim[k]]
