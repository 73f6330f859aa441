"""The cell and inner-face terms of the DG matrix, added to PETSc's blocks in place.

Each term is a product of a table of test functions with one of trial functions, [point and term, function].
"""

import numpy as np

from libc.math cimport sqrt

from parsolve.core._dense cimport Gemm, add_product, find_gemm
from parsolve.fem._mapping cimport find_entry

cdef double LEAST_SHARE = 1e-3  # of a face's diffusivity, below which its cell's no longer raises the penalty


cdef inline double _cofactors(int d, int size, const double* x, const double* reference, double* C) noexcept nogil:
    """C such that a real gradient is C times the reference one, over det J. Returns det J."""
    cdef double J[9]
    cdef double total
    cdef int m, a, b
    for a in range(d):
        for b in range(d):
            total = 0
            for m in range(1, size):
                total += (x[m * d + a] - x[a]) * reference[m * d + b]
            J[a * 3 + b] = total
    if d == 2:
        C[0], C[1], C[3], C[4] = J[4], -J[3], -J[1], J[0]
        return J[0] * C[0] + J[1] * C[1]
    for a in range(3):
        for b in range(3):
            C[a * 3 + b] = (
                J[(a + 1) % 3 * 3 + (b + 1) % 3] * J[(a + 2) % 3 * 3 + (b + 2) % 3]
                - J[(a + 1) % 3 * 3 + (b + 2) % 3] * J[(a + 2) % 3 * 3 + (b + 1) % 3]
            )
    return J[0] * C[0] + J[1] * C[1] + J[2] * C[2]


cdef inline void _derivative(
    int d, int n, const double* C, double scale, const double* direction, const double* basis, double* out
) noexcept nogil:
    """The derivative of each basis function along a real direction. `scale` is 1 / det J."""
    cdef double along[3]
    cdef double total
    cdef int a, b, i
    for b in range(d):
        total = 0
        for a in range(d):
            total += direction[a] * C[a * 3 + b]
        along[b] = total * scale
    for i in range(n):
        total = 0
        for b in range(d):
            total += along[b] * basis[(1 + b) * n + i]
        out[i] = total


cdef inline double _stiffness(double face, double cell, double depth) noexcept nogil:
    return face / (max(cell, LEAST_SHARE * face) * depth) if face > 0 else 0


def stiffness(const double[:, :] face, const double[:, ::1] bounds):
    """The penalty that a cell needs for each unit of a face's area and diffusivity [cell, point], to hold it alone."""
    result = np.empty((face.shape[0], face.shape[1]))
    cdef double[:, ::1] out = result
    cdef Py_ssize_t c, q
    for c in range(face.shape[0]):
        for q in range(face.shape[1]):
            out[c, q] = _stiffness(face[c, q], bounds[c, 0], bounds[c, 1])
    return result


cdef class Assembler:
    """Cells are numbered as in Neighbours. `corners`, `blocks`, `bounds` and `diffusivity` cover the ghosts too."""

    cdef int n, d, owned
    cdef Gemm gemm
    cdef const int[::1] indptr, indices, ghost_indptr, ghost_indices, blocks, sizes
    cdef double[:, :, ::1] values, ghost_values
    cdef const double[:, :, ::1] corners
    cdef const int[:, ::1] across, across_face, twist
    cdef const double[:, :, :, :, ::1] face_basis, face_map  # [block, face, point, ...]
    cdef const double[:, ::1] bounds  # [cell]: the least diffusivity, and the volume over the trace constant
    cdef const double[:, :, :] diffusivity  # [cell, face, point]
    cdef double[:, ::1] work

    def __init__(self, rows, corners, blocks, sizes, across, across_face, twist, face_basis, face_map, bounds, diffusivity):
        self.indptr, self.indices = rows.graph
        self.ghost_indptr, self.ghost_indices = rows.ghost_graph
        self.values, self.ghost_values, self.owned = rows.values, rows.ghost_values, rows.graph.size
        self.corners, self.blocks, self.sizes = corners, blocks, sizes
        self.across, self.across_face, self.twist = across, across_face, twist
        self.face_basis, self.face_map, self.bounds, self.diffusivity = face_basis, face_map, bounds, diffusivity
        self.n, self.d = self.values.shape[1], self.corners.shape[2]
        self.gemm = find_gemm(self.n)
        self.work = np.empty((3, (2 * self.n + 4) * self.face_basis.shape[2]))

    cdef inline double* _block(self, int cell, int other) noexcept nogil:
        if other < self.owned:
            return &self.values[find_entry(&self.indices[0], self.indptr[cell], self.indptr[cell + 1], other), 0, 0]
        other = find_entry(&self.ghost_indices[0], self.ghost_indptr[cell], self.ghost_indptr[cell + 1], other - self.owned)
        return &self.ghost_values[other, 0, 0]

    def add_cells(self, int first, table, const double[:, :] k, const double[:, :, :] wind, const double[:, :] reaction):
        """k grad u . grad v + (wind . grad u + reaction u) v, on the cells from `first` on."""
        cdef const double[::1] w = table.weights
        cdef const double[:, :, ::1] basis = table.basis, mapping = table.map_gradients
        cdef double[::1] trial = np.empty(table.basis.size)
        cdef int n = self.n, size = mapping.shape[1]
        with nogil:
            if self.d == 2 and n == 3:
                _cells(self, 2, 3, 3, first, w, basis, mapping, k, wind, reaction, &trial[0])
            elif self.d == 2 and n == 4:
                _cells(self, 2, 4, size, first, w, basis, mapping, k, wind, reaction, &trial[0])
            elif self.d == 2:
                _cells(self, 2, n, size, first, w, basis, mapping, k, wind, reaction, &trial[0])
            elif n == 4:
                _cells(self, 3, 4, 4, first, w, basis, mapping, k, wind, reaction, &trial[0])
            elif n == 8:
                _cells(self, 3, 8, size, first, w, basis, mapping, k, wind, reaction, &trial[0])
            else:
                _cells(self, 3, n, size, first, w, basis, mapping, k, wind, reaction, &trial[0])

    def add_faces(
        self, int first, int face, const double[::1] w, const double[::1] normal, const int[:, ::1] points,
        const double[:, :, :] wind, const double[:, :] penalty, bint safe,
    ):
        """One face of each cell from `first` on, in that cell's rows.

        The jump costs `penalty` times the diffusivity over the face's width, or, if `safe`, times what
        coercivity needs.
        """
        cdef int n = self.n
        with nogil:
            if self.d == 2 and n == 3:
                _faces(self, 2, 3, first, face, w, &normal[0], points, wind, penalty, safe)
            elif self.d == 2 and n == 4:
                _faces(self, 2, 4, first, face, w, &normal[0], points, wind, penalty, safe)
            elif self.d == 2 and n == 6:
                _faces(self, 2, 6, first, face, w, &normal[0], points, wind, penalty, safe)
            elif self.d == 2:
                _faces(self, 2, n, first, face, w, &normal[0], points, wind, penalty, safe)
            elif n == 4:
                _faces(self, 3, 4, first, face, w, &normal[0], points, wind, penalty, safe)
            elif n == 8:
                _faces(self, 3, 8, first, face, w, &normal[0], points, wind, penalty, safe)
            elif n == 10:
                _faces(self, 3, 10, first, face, w, &normal[0], points, wind, penalty, safe)
            else:
                _faces(self, 3, n, first, face, w, &normal[0], points, wind, penalty, safe)


cdef inline void _cells(
    Assembler self, int d, int n, int size, int first, const double[::1] weights, const double[:, :, ::1] basis,
    const double[:, :, ::1] mapping, const double[:, :] k, const double[:, :, :] wind, const double[:, :] reaction,
    double* trial,
) noexcept nogil:
    cdef int count = weights.shape[0], c, q, a, b, i
    cdef double C[9]
    cdef double direction[3]
    cdef double det = 0, mass
    cdef double* row
    for c in range(k.shape[0]):
        for q in range(count):
            if q == 0 or size > d + 1:
                det = _cofactors(d, size, &self.corners[first + c, 0, 0], &mapping[q, 0, 0], C)
            row = trial + q * (d + 1) * n
            for a in range(d):
                direction[a] = wind[a, c, q]
            _derivative(d, n, C, weights[q], direction, &basis[q, 0, 0], row)
            mass = reaction[c, q] * weights[q] * det
            for i in range(n):
                row[i] += mass * basis[q, 0, i]
            for b in range(d):
                for a in range(d):
                    direction[a] = C[a * 3 + b]
                _derivative(d, n, C, k[c, q] * weights[q] / det, direction, &basis[q, 0, 0], row + (1 + b) * n)
        add_product(self.gemm, n, count * (d + 1), 1, &basis[0, 0, 0], trial, True, self._block(first + c, first + c))


cdef inline void _faces(
    Assembler self, int d, int n, int first, int face, const double[::1] weights, const double* reference_normal,
    const int[:, ::1] points, const double[:, :, :] wind, const double[:, :] penalty, bint safe,
) noexcept nogil:
    cdef int count = weights.shape[0], c, cell, other, kind, other_kind, other_face, size, other_size, q, p, a, b, i
    cdef double C[9]
    cdef double normal[3]
    cdef double det = 1, length = 1, area, whole = 0, near, far, k, cost, half
    # Each has two rows a point, and then room for what is known at each point.
    cdef double* test = &self.work[0, 0]
    cdef double* own = &self.work[1, 0]
    cdef double* theirs = &self.work[2, 0]
    cdef double* measure = test + 2 * count * n
    cdef double* through = own + 2 * count * n
    cdef double* normals = theirs + 2 * count * n
    cdef const double* basis
    for q in range(count):
        whole += weights[q]
    for c in range(wind.shape[1]):
        cell = first + c
        other, other_face = self.across[cell, face], self.across_face[cell, face]
        if other < 0:
            continue
        kind, other_kind, area = self.blocks[cell], self.blocks[other], 0
        size, other_size = self.sizes[kind], self.sizes[other_kind]
        for q in range(count):
            if q == 0 or size > d + 1:
                det = _cofactors(d, size, &self.corners[cell, 0, 0], &self.face_map[kind, face, q, 0, 0], C)
                length = 0
                for a in range(d):
                    normal[a] = 0
                    for b in range(d):
                        normal[a] += C[a * 3 + b] * reference_normal[b]
                    length += normal[a] * normal[a]
                length = sqrt(length)
                for a in range(d):
                    normal[a] /= length
            measure[q], through[q] = length * weights[q], 0
            area += measure[q]
            for a in range(d):
                through[q] += wind[a, c, q] * normal[a]
                normals[q * d + a] = normal[a]
            basis = &self.face_basis[kind, face, q, 0, 0]
            _derivative(d, n, C, 1 / det if det > 0 else 0, normal, basis, test + (2 * q + 1) * n)
            for i in range(n):
                test[2 * q * n + i] = basis[i]
        for q in range(count):
            p = points[self.twist[cell, face], q]
            if q == 0 or other_size > d + 1:
                det = _cofactors(
                    d, other_size, &self.corners[other, 0, 0], &self.face_map[other_kind, other_face, p, 0, 0], C
                )
            basis = &self.face_basis[other_kind, other_face, p, 0, 0]
            _derivative(d, n, C, 1 / det if det > 0 else 0, normals + q * d, basis, theirs + 2 * q * n)
            near, far = self.diffusivity[cell, face, q], self.diffusivity[other, other_face, p]
            k = near if near == far else 2 * near * (far / (near + far))
            if safe:
                cost = _stiffness(k, self.bounds[cell, 0], self.bounds[cell, 1])
                cost = (cost + _stiffness(k, self.bounds[other, 0], self.bounds[other, 1])) * area / 4
            else:
                cost = 1 / area if d == 2 else sqrt(whole / area)
            cost = (penalty[c, q] * k * cost + max(-through[q], 0)) * measure[q]
            half = k * measure[q] / 2
            for i in range(n):
                own[2 * q * n + i] = cost * test[2 * q * n + i] - half * test[(2 * q + 1) * n + i]
                own[(2 * q + 1) * n + i] = -half * test[2 * q * n + i]
                theirs[2 * q * n + i] = -cost * basis[i] - half * theirs[2 * q * n + i]
                theirs[(2 * q + 1) * n + i] = half * basis[i]
        add_product(self.gemm, n, 2 * count, 1, test, own, True, self._block(cell, cell))
        add_product(self.gemm, n, 2 * count, 1, test, theirs, True, self._block(cell, other))
