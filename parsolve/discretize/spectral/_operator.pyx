"""The spectral element operator, applied by tensor products."""

cimport cython

from parsolve.pc.substructuring._tensor cimport along

import numpy as np


cdef inline void _add(int size, const double* factor, bint varies, const double* x, double* y) noexcept nogil:
    """y += factor x, with a factor for each node or one for all."""
    cdef int k
    cdef double constant = factor[0]
    if varies:
        for k in range(size):
            y[k] += factor[k] * x[k]
    elif constant:
        for k in range(size):
            y[k] += constant * x[k]


@cython.final
cdef class ElementOperator:
    cdef int d, n, size
    cdef const int[::1] rim, inner
    cdef const double[::1] weights
    cdef const double[:, ::1] derivative, transposed
    cdef const double[:, :, ::1] diffusion, skew, drift, reaction
    cdef double[:, ::1] work

    def __init__(self, basis, terms):
        self.d, self.n, self.size = basis.dimension, basis.degree + 1, len(basis.weights)
        self.rim, self.inner, self.weights = basis.rim, basis.inner, basis.weights
        self.derivative, self.transposed = basis.derivative, basis.derivative.T.copy()
        self.diffusion, self.skew, self.drift, self.reaction = terms[:4]
        self.work = np.empty((4 + self.d, self.size))

    cdef void _apply(self, Py_ssize_t e, const double* u, double* v, bint transpose) noexcept nogil:
        cdef int d = self.d, size = self.size, a, b, k
        cdef double* flux = &self.work[2, 0]
        cdef double* term = &self.work[3, 0]
        cdef double* slopes = &self.work[4, 0]
        cdef const double* weights = &self.weights[0]
        for k in range(size):
            v[k] = 0
        _add(size, &self.reaction[e, 0, 0], self.reaction.shape[2] > 1, u, v)
        for a in range(d):
            along(d, self.n, a, &self.transposed[0, 0], u, slopes + a * size)
            if not transpose:
                _add(size, &self.drift[e, a, 0], self.drift.shape[2] > 1, slopes + a * size, v)
        for k in range(size):
            v[k] *= weights[k]
        for a in range(d):
            for k in range(size):
                flux[k] = 0
            for b in range(d):
                if a == b:
                    _add(size, &self.diffusion[e, a, 0], self.diffusion.shape[2] > 1, slopes + a * size, flux)
                else:
                    _add(size, &self.skew[e, a + b - 1, 0], self.skew.shape[2] > 1, slopes + b * size, flux)
            if transpose:
                _add(size, &self.drift[e, a, 0], self.drift.shape[2] > 1, u, flux)
            for k in range(size):
                flux[k] *= weights[k]
            along(d, self.n, a, &self.derivative[0, 0], flux, term)
            for k in range(size):
                v[k] += term[k]

    def apply(self, const int[:, ::1] index, const double[::1] x, const double[:, ::1] x_inner, double[::1] y,
              double[:, ::1] y_inner, bint transpose):
        """The rims' values are at `index` in x, and their results are added to y."""
        cdef double* u = &self.work[0, 0]
        cdef double* v = &self.work[1, 0]
        cdef Py_ssize_t e, k
        with nogil:
            for e in range(index.shape[0]):
                for k in range(self.rim.shape[0]):
                    u[self.rim[k]] = x[index[e, k]]
                for k in range(self.inner.shape[0]):
                    u[self.inner[k]] = x_inner[e, k]
                self._apply(e, u, v, transpose)
                for k in range(self.rim.shape[0]):
                    y[index[e, k]] += v[self.rim[k]]
                for k in range(self.inner.shape[0]):
                    y_inner[e, k] = v[self.inner[k]]
