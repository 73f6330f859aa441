"""The fluxes across the dual's faces, and their exact linearisation.

The unknowns of a node are ln density, the velocity and ln pressure. Its slopes are their gradients [axis, unknown],
and then its roughness: the mean square of the jumps in ln pressure. Blocks are stored by columns.
"""

import numpy as np

cimport cython
from libc.math cimport sqrt

cdef extern from "parsolve/flow/euler/faces.h" nogil:
    enum: BATCH
    const double GAMMA
    ctypedef struct Faces:
        double side[2][5][BATCH]
        double normal[3][BATCH]
        double size[BATCH]
        double shock[BATCH]
        double flux[5][BATCH]
        double slope[11][5][BATCH]
        double jump[5][BATCH]
        double along[2][5][BATCH]
        double roughness[BATCH]
        double squared_aspect[BATCH]
        double by_jump[2][5][BATCH]
        double by_along[2][5][BATCH]
        double by_shock[2][5][BATCH]
        double shock_slope[BATCH]
    void reconstruct(int d, double order, double speed, Faces* faces)
    void roe(int d, Faces* faces)
    void roe_slopes(int d, double speed, Faces* faces)

cdef extern from "parsolve/flow/euler/product.h" nogil:
    void find_slopes(
        int d, long owned, const int* indptr, const int* indices, const double* stencil, const double* v, const double* w,
        double* slopes,
    )
    void add_linear_fluxes(
        int d, long edges, const int* ends, const int* spans, const double* points, const float* linear, const double* v,
        const double* slopes, double* balance,
    )


cdef inline void _set_face(int d, Faces* faces, int k, const double* area) noexcept nogil:
    cdef double size = 0
    cdef int a
    for a in range(d):
        size += area[a] * area[a]
    faces.size[k] = size = sqrt(size)
    size = 1 / size if size > 0 else 0
    for a in range(d):
        faces.normal[a][k] = area[a] * size


def face_fluxes(const double[:, ::1] behind, const double[:, ::1] ahead, const double[:, ::1] areas):
    """Roe's flux between states of density, velocity and pressure."""
    cdef int d = areas.shape[1], count = areas.shape[0], batch, first, k, e, m
    cdef Faces faces
    result = np.empty((count, d + 2))
    cdef double[:, ::1] fluxes = result
    for batch in range((count + BATCH - 1) // BATCH):
        first = batch * BATCH
        for k in range(BATCH):
            e, faces.shock[k] = min(first + k, count - 1), 0
            _set_face(d, &faces, k, &areas[e, 0])
            for m in range(d + 2):
                faces.side[0][m][k], faces.side[1][m][k] = behind[e, m], ahead[e, m]
        roe(d, &faces)
        for k in range(min(BATCH, count - first)):
            for m in range(d + 2):
                fluxes[first + k, m] = faces.flux[m][k]
    return result


def storage_blocks(const double[:, ::1] state, const double[::1] factors, double[:, :, ::1] blocks):
    """Each factor times the derivative of that node's conserved quantities by its unknowns. The zeros are not written."""
    cdef Py_ssize_t last = state.shape[1] - 1, i, a
    cdef double rho
    for i in range(factors.shape[0]):
        blocks[i, 0, 0] = rho = factors[i] * state[i, 0]
        blocks[i, 0, last], blocks[i, last, last] = 0, factors[i] * state[i, last] / (GAMMA - 1)
        for a in range(1, last):
            blocks[i, 0, a] = blocks[i, a, last] = rho * state[i, a]
            blocks[i, a, a] = rho
            blocks[i, 0, last] += rho * state[i, a] * state[i, a] / 2


cdef inline void _keep_slopes(Py_ssize_t n, const Faces* faces, Py_ssize_t k, float* linear) noexcept nogil:
    cdef Py_ssize_t side, m, row
    cdef double[5] by_shock
    for row in range(n):
        by_shock[row] = faces.slope[2 * n][row][k]
    for side in range(2):
        for m in range(n):
            for row in range(n):
                linear[(side * n + m) * n + row] = <float>faces.slope[side * n + m][row][k]
                by_shock[row] += faces.slope[side * n + m][row][k] * faces.by_shock[side][m][k]
            linear[(2 * n + side) * n + m] = <float>faces.by_along[side][m][k]
            linear[(2 * n + 2 + side) * n + m] = <float>faces.by_jump[side][m][k]
    for row in range(n):  # the roughness is a square, of whose derivative `slopes` gives half
        linear[(2 * n + 4) * n + row] = <float>(2 * by_shock[row] * faces.shock_slope[k])


@cython.final
cdef class Edges:
    """`speed` is the scale of the velocities. `order` is 1 for reconstructed states, and 0 for the nodes' own.
    With `mixing`, the scheme is first order across very thin cells."""

    cdef const int[:, ::1] ends, spans  # as nodes, and as rows of `points`
    cdef const int[::1] indptr, indices
    cdef const double[:, ::1] areas, points, stencil
    cdef float[:, ::1] linear  # by edge: a block for each side, both sides' by_along and by_jump, and by roughness
    cdef int d
    cdef bint mixing
    cdef public double speed, order

    def __init__(self, ends, areas, points, spans, graph, stencil, bint mixing):
        self.spans = spans
        self.ends, self.areas, self.points, self.stencil = ends, areas, points, stencil
        self.indptr, self.indices = graph
        self.d, self.speed, self.order, self.mixing = points.shape[1], 1, 1, mixing
        self.linear = np.empty((len(ends), (self.d + 2) * (2 * self.d + 9)), np.float32)

    def slopes(self, const double[:, ::1] v, const double[:, ::1] w, double[:, ::1] out):
        """At the owned nodes. The roughness is the mean product of the jumps of v and w."""
        with nogil:
            find_slopes(
                self.d, self.indptr.shape[0] - 1, &self.indptr[0], &self.indices[0], &self.stencil[0, 0], &v[0, 0], &w[0, 0],
                &out[0, 0],
            )

    cdef inline void _gather(
        self, int d, Py_ssize_t first, const double* state, const double* w, const double* slopes, Faces* faces
    ) noexcept nogil:
        """The batch of faces from edge `first` on, reconstructed. The last edge fills what is left of the batch."""
        cdef Py_ssize_t n = d + 2, size = d * n + 1, k, e, i, j, m, a
        cdef double[3] step
        cdef double length, behind, ahead
        for k in range(BATCH):
            e, length = min(first + k, self.ends.shape[0] - 1), 0
            i, j = self.ends[e, 0], self.ends[e, 1]
            _set_face(d, faces, k, &self.areas[e, 0])
            for a in range(d):
                step[a] = self.points[self.spans[e, 1], a] - self.points[self.spans[e, 0], a]
                length += step[a] * step[a]
            faces.squared_aspect[k] = self.mixing * faces.size[k] * (faces.size[k] if d == 2 else 1) / length
            faces.roughness[k] = slopes[i * size + d * n] + slopes[j * size + d * n]
            for m in range(n):
                behind = ahead = 0
                for a in range(d):
                    behind += step[a] * slopes[i * size + a * n + m]
                    ahead += step[a] * slopes[j * size + a * n + m]
                faces.along[0][m][k], faces.along[1][m][k] = behind, ahead
                faces.side[0][m][k], faces.side[1][m][k] = state[i * n + m], state[j * n + m]
                faces.jump[m][k] = w[j * n + m] - w[i * n + m]
        reconstruct(d, self.order, self.speed, faces)

    cdef inline void _visit(self, int d, const double* state, const double* w, const double* slopes, double* balance) noexcept nogil:
        """Add the fluxes to `balance` or, if that is NULL, linearise them."""
        cdef Py_ssize_t n = d + 2, count = self.ends.shape[0], batch, first, k, m
        cdef Faces faces
        for batch in range((count + BATCH - 1) // BATCH):
            first = batch * BATCH
            self._gather(d, first, state, w, slopes, &faces)
            if balance == NULL:
                roe_slopes(d, self.speed, &faces)
                for k in range(min(BATCH, count - first)):
                    _keep_slopes(n, &faces, k, &self.linear[first + k, 0])
                continue
            roe(d, &faces)
            for k in range(min(BATCH, count - first)):
                for m in range(n):
                    balance[self.ends[first + k, 0] * n + m] += faces.flux[m][k]
                    balance[self.ends[first + k, 1] * n + m] -= faces.flux[m][k]

    cdef void _visit_all(self, const double* state, const double* w, const double* slopes, double* balance) noexcept nogil:
        if self.d == 2:
            self._visit(2, state, w, slopes, balance)
        else:
            self._visit(3, state, w, slopes, balance)

    def add_fluxes(self, const double[:, ::1] state, const double[:, ::1] w, const double[:, ::1] slopes, double[:, ::1] balance):
        """Add what leaves each local node through its faces. `w` holds the unknowns of the state."""
        with nogil:
            self._visit_all(&state[0, 0], &w[0, 0], &slopes[0, 0], &balance[0, 0])

    def linearise(self, const double[:, ::1] state, const double[:, ::1] w, const double[:, ::1] slopes):
        with nogil:
            self._visit_all(&state[0, 0], &w[0, 0], &slopes[0, 0], NULL)

    def add_product(self, const double[:, ::1] v, const double[:, ::1] slopes, double[:, ::1] balance):
        """The derivative of `add_fluxes` in the direction v, at the state of the last `linearise`."""
        with nogil:
            add_linear_fluxes(
                self.d, self.ends.shape[0], &self.ends[0, 0], &self.spans[0, 0], &self.points[0, 0], &self.linear[0, 0], &v[0, 0],
                &slopes[0, 0], &balance[0, 0],
            )

    def assemble(
        self, const int[:, ::1] places, const int[::1] diagonal, const double[:, ::1] scale, double[:, :, ::1] own,
        double[:, :, ::1] others,
    ):
        """The linearisation as if each face had its two nodes' states, with its rows times `scale`.

        `places` [edge, end] is where the row of that end has the other: in `own` for an owned node, else in `others`.
        Those blocks are overwritten, and the ones at `diagonal` are added to.
        """
        with nogil:
            if self.d == 2:
                self._assemble(4, &places[0, 0], &diagonal[0], &scale[0, 0], &own[0, 0, 0], &others[0, 0, 0])
            else:
                self._assemble(5, &places[0, 0], &diagonal[0], &scale[0, 0], &own[0, 0, 0], &others[0, 0, 0])

    cdef inline void _assemble(
        self, Py_ssize_t n, const int* places, const int* diagonal, const double* scale, double* own, double* others
    ) noexcept nogil:
        cdef Py_ssize_t area = n * n, owned = self.indptr.shape[0] - 1, e, i, j
        cdef const float* behind
        for e in range(self.ends.shape[0]):
            i, j, behind = self.ends[e, 0], self.ends[e, 1], &self.linear[e, 0]
            _put(n, 1, scale + i * n, behind, own + diagonal[i] * area, True)
            _put(n, 1, scale + i * n, behind + area, (own if j < owned else others) + places[2 * e] * area, False)
            if j < owned:
                _put(n, -1, scale + j * n, behind + area, own + diagonal[j] * area, True)
                _put(n, -1, scale + j * n, behind, own + places[2 * e + 1] * area, False)


cdef inline void _put(Py_ssize_t n, double sign, const double* scale, const float* block, double* target, bint add) noexcept nogil:
    cdef Py_ssize_t m, row
    cdef double[5] factors
    for row in range(n):
        factors[row] = sign * scale[row]
    for m in range(n):
        for row in range(n):
            target[m * n + row] = factors[row] * block[m * n + row] + (target[m * n + row] if add else 0)


def add_blocks(
    const int[::1] rows, const int[::1] columns, const int[::1] places, const double[:, :, ::1] blocks,
    const double[:, ::1] scale, double[:, :, ::1] own, double[:, :, ::1] others,
):
    """Add blocks to a matrix as `Edges.assemble` has it."""
    cdef Py_ssize_t n = scale.shape[1], k, m, row
    cdef double* target
    for k in range(rows.shape[0]):
        target = &own[places[k], 0, 0] if columns[k] < scale.shape[0] else &others[places[k], 0, 0]
        for m in range(n):
            for row in range(n):
                target[m * n + row] += scale[rows[k], row] * blocks[k, m, row]


def add_block_products(
    const int[::1] rows, const int[::1] columns, const double[:, :, ::1] blocks, const double[:, ::1] v, double[:, ::1] balance
):
    with nogil:
        if v.shape[1] == 4:
            _add_block_products(4, rows.shape[0], &rows[0], &columns[0], &blocks[0, 0, 0], &v[0, 0], &balance[0, 0])
        else:
            _add_block_products(5, rows.shape[0], &rows[0], &columns[0], &blocks[0, 0, 0], &v[0, 0], &balance[0, 0])


cdef inline void _add_block_products(
    Py_ssize_t n, Py_ssize_t count, const int* rows, const int* columns, const double* blocks, const double* v, double* balance
) noexcept nogil:
    cdef Py_ssize_t k, m, row
    cdef double[5] total
    for k in range(count):
        for row in range(n):
            total[row] = balance[rows[k] * n + row]
        for m in range(n):
            for row in range(n):
                total[row] += blocks[(k * n + m) * n + row] * v[columns[k] * n + m]
        for row in range(n):
            balance[rows[k] * n + row] = total[row]


def add_rows(const int[::1] places, const double[:, ::1] rows, double[:, ::1] totals):
    """As numpy.add.at, which is slow before NumPy 1.25."""
    cdef Py_ssize_t k, m
    for k in range(places.shape[0]):
        for m in range(rows.shape[1]):
            totals[places[k], m] += rows[k, m]
