"""Element matrices of Galerkin and SUPG transport, added into a rank's rows."""

cimport cython
from libc.math cimport exp, fabs

from parsolve.fem._mapping cimport MAX_NODES, add_multiple, find_entry, find_four, load_corners, real_gradients


cdef inline double _upwinding(double peclet) noexcept nogil:
    """coth(Pe) - 1/Pe, to twelve digits."""
    cdef double square
    if peclet > 15:
        return 1 - 1 / peclet
    if peclet > 0.2:
        square = exp(2 * peclet)
        return ((square + 1) * peclet - (square - 1)) / ((square - 1) * peclet)
    square = peclet * peclet
    return peclet * (1.0 / 3 + square * (-1.0 / 45 + square * (2.0 / 945 + square * (-1.0 / 4725 + square * (2.0 / 93555)))))


@cython.final
cdef class Assembler:
    """Adds to the rows of owned nodes, and drops what falls on a ghost's.

    Without `rows` it fills the load alone. Another assembler, `mass`, takes the mass matrix of `add_transport`,
    which has the source as a factor if it is `weighted`, and else the storage.
    """

    cdef const int[::1] indptr, indices, ghost_indptr, ghost_indices
    cdef double[::1] values, ghost_values, load
    cdef int owned
    cdef const double[:, ::1] points, basis
    cdef const int[:, ::1] cells
    cdef const double[:, :, ::1] reference
    cdef const double[::1] weights
    cdef const double[:, :] diffusivity, reaction, source, storage, divergence
    cdef const double[:, :, :, :] tensor
    cdef const double[:, :, :] wind, diffusivity_slope
    cdef const double[:, :] centre_wind
    cdef const double[:, ::1] centre_reference
    cdef bint stabilised, critical, has_rows, weighted, has_storage, has_tensor, conservative
    cdef Assembler mass

    def __init__(self, rows, load, mass=None, weighted=False):
        self.weighted = weighted
        self.load, self.owned, self.has_rows, self.mass = load, len(load), rows is not None, mass
        if self.has_rows:
            self.indptr, self.indices = rows.graph
            self.ghost_indptr, self.ghost_indices = rows.ghost_graph
            self.values, self.ghost_values = rows.values, rows.ghost_values

    cdef inline void _add(
        self, int size, int stride, const int* nodes, const double* matrix, const double* vector
    ) noexcept nogil:
        cdef int i, j, row, place
        cdef int columns[MAX_NODES]
        cdef int places[MAX_NODES]
        for j in range(MAX_NODES):
            columns[j] = nodes[j] if j < size else 0
        for i in range(size):
            row = nodes[i]
            if row >= self.owned:
                continue
            self.load[row] += vector[i]
            if not self.has_rows:
                continue
            for j in range(0, size, 4):
                find_four(&self.indices[0], self.indptr[row], self.indptr[row + 1], columns + j, places + j)
            for j in range(size):
                if nodes[j] < self.owned:
                    self.values[places[j]] += matrix[i * stride + j]
                else:
                    place = find_entry(
                        &self.ghost_indices[0], self.ghost_indptr[row], self.ghost_indptr[row + 1], nodes[j] - self.owned
                    )
                    self.ghost_values[place] += matrix[i * stride + j]

    def add_matrices(self, const int[:, ::1] nodes, const double[:, :, ::1] matrices, const double[:, ::1] vectors):
        cdef Py_ssize_t c
        with nogil:
            for c in range(nodes.shape[0]):
                self._add(nodes.shape[1], nodes.shape[1], &nodes[c, 0], &matrices[c, 0, 0], &vectors[c, 0])

    cdef inline double _critical_tau(self, int d, int size, Py_ssize_t c, const double* x) noexcept nogil:
        """h / (2 |a|) (1 - 1 / Pe) where Pe > 1, with the wind and the length along it at the cell's centre."""
        cdef double grad[3 * MAX_NODES]
        cdef double speed2 = 0, spread = 0, k = 0, drift
        cdef Py_ssize_t q, j, a
        real_gradients(d, size, x, &self.centre_reference[0, 0], grad)
        for q in range(self.weights.shape[0]):
            k += self.diffusivity[c, q] / self.weights.shape[0]
        for a in range(d):
            speed2 += self.centre_wind[a, c] * self.centre_wind[a, c]
        for j in range(size):
            drift = 0
            for a in range(d):
                drift += self.centre_wind[a, c] * grad[a * MAX_NODES + j]
            spread += fabs(drift)
        return 1 / spread - k / speed2 if speed2 > spread * k and spread > 0 else 0

    cdef void _further_terms(
        self, int d, int size, Py_ssize_t c, Py_ssize_t q, double dx, double tau, const double* grad, const double* drift,
        double* matrix,
    ) noexcept nogil:
        """At one point: a tensor's diffusion, and what turns the convection into its conservative form."""
        cdef const double* N = &self.basis[q, 0]
        cdef double flux, factor
        cdef Py_ssize_t i, j, a, b
        for i in range(size):
            for b in range(d if self.has_tensor else 0):
                flux = 0
                for a in range(d):
                    flux += grad[a * MAX_NODES + i] * self.tensor[a, b, c, q]
                add_multiple(size, dx * flux, grad + b * MAX_NODES, matrix + i * MAX_NODES)
            if self.conservative:
                factor = drift[i] * (tau * self.divergence[c, q] - 1)
                for j in range(size):
                    matrix[i * MAX_NODES + j] += dx * (factor * N[j] - N[i] * drift[j])

    cdef inline int _transport(self, int d, int size) noexcept nogil:
        cdef double x[3 * MAX_NODES]
        cdef double grad[3 * MAX_NODES]
        cdef double matrix[MAX_NODES * MAX_NODES]
        cdef double mass[MAX_NODES * MAX_NODES]
        cdef double shape[MAX_NODES]
        cdef double vector[MAX_NODES]
        cdef double drift[MAX_NODES]
        cdef double transport[MAX_NODES]
        cdef double residual[MAX_NODES]
        cdef double det = 0, dx, k, kdx, speed2, spread, tau, cell_tau, total, own, upwind, weight
        cdef const double* N
        cdef Py_ssize_t c, q, i, j, a, count = self.weights.shape[0]
        cdef bint affine = size == d + 1, has_mass = self.mass is not None
        cdef bint has_tensor = self.has_tensor, further = self.has_tensor or self.conservative
        if size % 2:  # the lane beyond the last node
            shape[size] = transport[size] = residual[size] = grad[size] = grad[MAX_NODES + size] = grad[2 * MAX_NODES + size] = 0
        for c in range(self.cells.shape[0]):
            load_corners(d, size, &self.points[0, 0], &self.cells[c, 0], x)
            for i in range(size):
                vector[i] = 0
                for j in range(size + size % 2):
                    matrix[i * MAX_NODES + j] = 0
            for i in range(size * MAX_NODES if has_mass else 0):
                mass[i] = 0
            kdx = 0
            cell_tau = self._critical_tau(d, size, c, x) if self.critical else 0
            for q in range(count):
                if q == 0 or not affine:
                    det = real_gradients(d, size, x, &self.reference[q, 0, 0], grad)
                    if not det > 0:
                        return c
                N, dx, k = &self.basis[q, 0], det * self.weights[q], self.diffusivity[c, q]
                speed2, spread, tau = 0, 0, cell_tau
                for a in range(d):
                    speed2 += self.wind[a, c, q] * self.wind[a, c, q]
                for j in range(size):
                    drift[j] = total = 0
                    for a in range(d):
                        drift[j] += self.wind[a, c, q] * grad[a * MAX_NODES + j]
                        total += self.diffusivity_slope[a, c, q] * grad[a * MAX_NODES + j]
                    transport[j] = drift[j] + self.reaction[c, q] * N[j]
                    residual[j] = transport[j] - total
                    spread += fabs(drift[j])
                if self.stabilised and spread > 0:  # h = 2 |a| / spread
                    tau = (_upwinding(speed2 / (spread * k)) if k > 0 else 1) / spread
                for i in range(size):
                    own, upwind = dx * N[i], dx * tau * drift[i]
                    vector[i] += (own + upwind) * self.source[c, q]
                    add_multiple(size, own, transport, matrix + i * MAX_NODES)
                    add_multiple(size, upwind, residual, matrix + i * MAX_NODES)
                if further:
                    self._further_terms(d, size, c, q, dx, tau, grad, drift, matrix)
                if has_mass:
                    weight = self.source[c, q] if self.weighted else self.storage[c, q] if self.has_storage else 1
                    for j in range(size):
                        shape[j] = N[j] * weight
                    for i in range(size):
                        add_multiple(size, dx * (N[i] + tau * drift[i]), shape, mass + i * MAX_NODES)
                if has_tensor:
                    continue
                kdx += k * dx
                if q == count - 1 or not affine:
                    for i in range(size):
                        for a in range(d):
                            add_multiple(size, kdx * grad[a * MAX_NODES + i], grad + a * MAX_NODES, matrix + i * MAX_NODES)
                    kdx = 0
            self._add(size, MAX_NODES, &self.cells[c, 0], matrix, vector)
            if has_mass:
                self.mass._add(size, MAX_NODES, &self.cells[c, 0], mass, vector)
        return -1

    def add_transport(
        self, samples, diffusivity, diffusivity_slope, wind, reaction, source, bint stabilised, centre=None, storage=None,
        tensor=None, divergence=None,
    ):
        """Add a batch of cells. Returns -1, or the first cell whose Jacobian is not positive at some point.

        `centre` asks for the critical parameter: it holds the wind [axis, cell] and the reference gradients there.
        A `tensor` [axis, axis, cell, point] diffuses in place of `diffusivity`, which then sets only that parameter.
        The wind's `divergence` asks for the conservative form.
        """
        self.storage, self.tensor, self.divergence = storage, tensor, divergence
        self.has_storage, self.has_tensor, self.conservative = storage is not None, tensor is not None, divergence is not None
        self.points, self.cells, self.weights = samples.points, samples.cells, samples.weights
        self.basis, self.reference = samples.basis, samples.reference_gradients
        self.diffusivity, self.diffusivity_slope, self.wind = diffusivity, diffusivity_slope, wind
        self.reaction, self.source, self.stabilised = reaction, source, stabilised and centre is None
        self.critical = centre is not None
        if self.critical:
            self.centre_wind, self.centre_reference = centre
        cdef int size = self.cells.shape[1], bad
        with nogil:
            if self.points.shape[1] == 2:
                bad = self._transport(2, 3) if size == 3 else self._transport(2, 4)
            elif size == 4:
                bad = self._transport(3, 4)
            elif size == 8:
                bad = self._transport(3, 8)
            else:
                bad = self._transport(3, 6) if size == 6 else self._transport(3, 5)
        return bad
