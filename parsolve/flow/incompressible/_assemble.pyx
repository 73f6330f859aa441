"""The residual and the Jacobian of stabilised Navier-Stokes on linear cells, whose integrals are in cells.h.

A node holds u and p, or in a turbulent flow u, chi and p. The integrals that chi adds are in turbulence/eddies.h.
"""

cimport cython
from libc.string cimport memset

from parsolve.core.branchless cimport PREFETCH
from parsolve.fem._mapping cimport find_entry

cdef extern from "parsolve/flow/incompressible/cells.h" nogil:
    enum:
        LANES
        NODES
    ctypedef struct Terms:
        double viscosity, rate, newton
        bint jacobian, axisymmetric
        int points
        const double* weights
        const double* basis
        const double* reference
        const double* centre
    ctypedef struct Batch:
        double x[NODES][3][LANES]
        double state[NODES][4][LANES]
        double source[NODES][3][LANES]
        double radius[LANES]
        double vector[NODES][4][LANES]
        double volumes[NODES][LANES]
        double root[LANES]
        double tau[LANES]
        double matrix[NODES * NODES * 16][LANES]
        bint folded[LANES]
    void integrate(int d, int size, const Terms* terms, const void* given, Batch* batch)

cdef extern from "parsolve/flow/turbulence/eddies.h" nogil:
    ctypedef struct Eddies:
        double chi[NODES][LANES]
        double source[NODES][LANES]
        double distance[NODES][LANES]
        double vector[NODES][LANES]
        double column[NODES * NODES][4][LANES]
        double row[NODES * NODES][4][LANES]
    void integrate_eddies(int d, int size, const Terms* terms, Batch* batch, Eddies* eddies)


@cython.final
cdef class Assembler:
    """Adds to the rows of owned nodes. Blocks are [column, row], as PETSc stores them."""

    cdef const int[::1] indptr, indices, ghost_indptr, ghost_indices
    cdef double[:, :, ::1] values, ghost_values
    cdef int owned
    cdef const double[:, ::1] points, state, nodal_source
    cdef double[:, ::1] residual, sizes
    cdef Terms terms
    cdef double* blocks[LANES][NODES][NODES]  # of the batch in hand
    cdef const double[::1] distance
    cdef bint has_source, turbulent

    def __init__(self, rows, bint axisymmetric=False, distance=None):
        """With each local node's `distance` from the walls, the flow is turbulent."""
        self.turbulent = distance is not None
        if self.turbulent:
            self.distance = distance
        self.terms.axisymmetric = axisymmetric
        self.indptr, self.indices = rows.graph
        self.ghost_indptr, self.ghost_indices = rows.ghost_graph
        self.values, self.ghost_values, self.owned = rows.values, rows.ghost_values, self.indptr.shape[0] - 1

    cdef inline double* _block(self, int row, int column) noexcept nogil:
        if column < self.owned:
            return &self.values[find_entry(&self.indices[0], self.indptr[row], self.indptr[row + 1], column), 0, 0]
        column -= self.owned
        return &self.ghost_values[
            find_entry(&self.ghost_indices[0], self.ghost_indptr[row], self.ghost_indptr[row + 1], column), 0, 0
        ]

    cdef inline void _gather(self, int d, int size, const int* cell, Batch* batch, int k) noexcept nogil:
        """Also finds the cell's blocks, which the memory then delivers while the batch is integrated."""
        cdef int i, j, a
        batch.radius[k] = self.points[cell[0], 1]
        for i in range(size):
            for a in range(d):
                batch.x[i][a][k] = self.points[cell[i], a] - self.points[cell[0], a]
                if self.has_source:
                    batch.source[i][a][k] = self.nodal_source[cell[i], a]
            for a in range(d + 1):
                batch.state[i][a][k] = self.state[cell[i], a]
            if self.terms.jacobian and cell[i] < self.owned:
                for j in range(size):
                    self.blocks[k][i][j] = self._block(cell[i], cell[j])
                    PREFETCH(self.blocks[k][i][j])
                    PREFETCH(self.blocks[k][i][j] + 8)

    cdef inline void _gather_eddies(self, int d, int size, const int* cell, Batch* batch, Eddies* eddies, int k) noexcept nogil:
        """After `_gather`, which took chi for the pressure."""
        cdef int i
        for i in range(size):
            eddies.chi[i][k], eddies.distance[i][k] = self.state[cell[i], d], self.distance[cell[i]]
            eddies.source[i][k] = self.nodal_source[cell[i], d] if self.has_source and self.nodal_source.shape[1] > d else 0
            batch.state[i][d][k] = self.state[cell[i], d + 1]

    cdef inline void _add_sizes(self, int node, const Batch* batch, int i, int k, double frequency) noexcept nogil:
        self.sizes[node, 0] += batch.volumes[i][k]
        self.sizes[node, 1] += batch.volumes[i][k] * batch.root[k]
        self.sizes[node, 2] += batch.volumes[i][k] * frequency

    cdef inline void _scatter_eddies(
        self, int d, int size, const int* cell, const Batch* batch, const Eddies* eddies, int k
    ) noexcept nogil:
        """In place of `_scatter`. The pressure moves up by one, to make room for chi."""
        cdef double frequency = 1 / batch.tau[k]
        cdef double* block
        cdef int i, j, a, b, pair, w = d + 2
        for i in range(size):
            if cell[i] >= self.owned:
                continue
            for a in range(d + 1):
                self.residual[cell[i], a + (a == d)] += batch.vector[i][a][k]
            self.residual[cell[i], d] += eddies.vector[i][k]
            self._add_sizes(cell[i], batch, i, k, frequency)
            for j in range(size if self.terms.jacobian else 0):
                block, pair = self.blocks[k][i][j], i * size + j
                for b in range(d + 1):
                    for a in range(d + 1):
                        block[(b + (b == d)) * w + a + (a == d)] += batch.matrix[(pair * (d + 1) + b) * (d + 1) + a][k]
                    block[d * w + b + (b == d)] += eddies.column[pair][b][k]
                    block[b * w + d] += eddies.row[pair][b][k]

    cdef inline int _turbulent_cells(self, int d, int size, Py_ssize_t count, const int* cells) noexcept nogil:
        """As `_cells`."""
        cdef Batch batch
        cdef Eddies eddies
        cdef Py_ssize_t first = 0
        cdef const int* cell
        cdef int k
        memset(&batch, 0, sizeof(Batch))
        while first < count:
            for k in range(LANES):
                cell = cells + min(first + k, count - 1) * size
                self._gather(d, size, cell, &batch, k)
                self._gather_eddies(d, size, cell, &batch, &eddies, k)
            integrate_eddies(d, size, &self.terms, &batch, &eddies)
            for k in range(min(<Py_ssize_t>LANES, count - first)):
                if batch.folded[k]:
                    return first + k
                self._scatter_eddies(d, size, cells + (first + k) * size, &batch, &eddies, k)
            first += LANES
        return -1

    cdef inline void _scatter(self, int w, int size, const int* cell, const Batch* batch, int k) noexcept nogil:
        cdef double frequency = 1 / batch.tau[k]
        cdef double* block
        cdef int i, j, a
        for i in range(size):
            if cell[i] >= self.owned:
                continue
            for a in range(w):
                self.residual[cell[i], a] += batch.vector[i][a][k]
            self._add_sizes(cell[i], batch, i, k, frequency)
            if self.terms.jacobian:
                for j in range(size):
                    block = self.blocks[k][i][j]
                    for a in range(w * w):
                        block[a] += batch.matrix[(i * size + j) * w * w + a][k]

    cdef inline int _cells(self, int d, int size, Py_ssize_t count, const int* cells) noexcept nogil:
        """The last cell fills what is left of the last batch."""
        cdef Batch batch
        cdef Py_ssize_t first = 0
        cdef int k
        memset(&batch, 0, sizeof(Batch))
        while first < count:
            for k in range(LANES):
                self._gather(d, size, cells + min(first + k, count - 1) * size, &batch, k)
            integrate(d, size, &self.terms, NULL, &batch)
            for k in range(min(<Py_ssize_t>LANES, count - first)):
                if batch.folded[k]:
                    return first + k
                self._scatter(d + 1, size, cells + (first + k) * size, &batch, k)
            first += LANES
        return -1

    def start(self, state, source, double viscosity, double rate, newton, residual, sizes):
        """The momentum equation is rate u + u.grad u - viscosity div grad u + grad p = source, given at the nodes.

        `newton` is None for no Jacobian, 0 for Picard's and 1 for the exact one. `sizes` gets each node's volume,
        and that times the mean of 2 / h and of 1 / tau.
        """
        self.state, self.residual, self.sizes = state, residual, sizes
        self.terms.viscosity, self.terms.rate, self.has_source = viscosity, rate, source is not None
        self.terms.jacobian, self.terms.newton = newton is not None, newton or 0
        if self.has_source:
            self.nodal_source = source

    def add_cells(
        self, points, const int[:, ::1] cells, const double[:, ::1] basis, const double[:, :, ::1] reference,
        const double[::1] weights, const double[:, ::1] centre,
    ):
        """Returns -1, or the first cell whose Jacobian is not positive at some point."""
        cdef int bad
        self.points = points
        self.terms.points, self.terms.weights, self.terms.basis = weights.shape[0], &weights[0], &basis[0, 0]
        self.terms.reference, self.terms.centre = &reference[0, 0, 0], &centre[0, 0]
        with nogil:
            if self.turbulent and self.points.shape[1] == 2:
                bad = self._turbulent_cells(2, cells.shape[1], cells.shape[0], &cells[0, 0])
            elif self.turbulent:
                bad = self._turbulent_cells(3, cells.shape[1], cells.shape[0], &cells[0, 0])
            elif self.points.shape[1] == 2:
                bad = self._cells(2, cells.shape[1], cells.shape[0], &cells[0, 0])
            else:
                bad = self._cells(3, cells.shape[1], cells.shape[0], &cells[0, 0])
        return bad

    def add_linear(self, const int[:, ::1] cells, const double[:, :, :, :, ::1] blocks):
        """Add each cell's blocks [cell, row node, column node, column, row], and their residual."""
        cdef Py_ssize_t c
        with nogil:
            for c in range(cells.shape[0]):
                if self.state.shape[1] == 3:
                    self._linear(3, cells.shape[1], &cells[c, 0], &blocks[c, 0, 0, 0, 0])
                elif self.state.shape[1] == 4:
                    self._linear(4, cells.shape[1], &cells[c, 0], &blocks[c, 0, 0, 0, 0])
                else:
                    self._linear(5, cells.shape[1], &cells[c, 0], &blocks[c, 0, 0, 0, 0])

    cdef inline void _linear(self, int w, int size, const int* cell, const double* blocks) noexcept nogil:
        cdef double[5] total
        cdef const double* given
        cdef double* block
        cdef int i, j, a, b
        for i in range(size):
            if cell[i] >= self.owned:
                continue
            for a in range(w):
                total[a] = self.residual[cell[i], a]
            for j in range(size):
                given = blocks + (i * size + j) * w * w
                for b in range(w):
                    for a in range(w):
                        total[a] += given[b * w + a] * self.state[cell[j], b]
                if self.terms.jacobian:
                    block = self._block(cell[i], cell[j])
                    for a in range(w * w):
                        block[a] += given[a]
            for a in range(w):
                self.residual[cell[i], a] = total[a]

    def finish(self, const int[::1] slots, const double[:, :, ::1] projectors, const double[:, ::1] weights, const double[::1] held):
        """Confine rows and columns to the free directions, and multiply each row by its weight.

        A node with a slot of 0 or more has that projector on its velocity, and `held` on the rest of its diagonal.
        """
        cdef int i, k, a, b, d = projectors.shape[1], w = weights.shape[1]
        cdef double* block
        with nogil:
            for i in range(self.owned):
                for k in range(self.indptr[i], self.indptr[i + 1]):
                    block = &self.values[k, 0, 0]
                    _confine(d, w, block, slots[i], slots[self.indices[k]], &projectors[0, 0, 0], &weights[i, 0])
                    if slots[i] >= 0 and self.indices[k] == i:
                        for b in range(d):
                            for a in range(d):
                                block[b * w + a] += held[i] * weights[i, a] * ((a == b) - projectors[slots[i], a, b])
                for k in range(self.ghost_indptr[i], self.ghost_indptr[i + 1]):
                    block = &self.ghost_values[k, 0, 0]
                    _confine(d, w, block, slots[i], slots[self.owned + self.ghost_indices[k]], &projectors[0, 0, 0], &weights[i, 0])


cdef inline void _confine(int d, int w, double* block, int row, int column, const double* projectors, const double* weights) noexcept nogil:
    cdef int a, b
    if row >= 0:
        for b in range(w):
            _project(d, projectors + row * d * d, block + b * w, 1)
    if column >= 0:
        for a in range(w):
            _project(d, projectors + column * d * d, block + a, w)
    if w == 3:
        _scale_rows(3, block, weights)
    elif w == 4:
        _scale_rows(4, block, weights)
    else:
        _scale_rows(5, block, weights)


cdef inline void _scale_rows(int w, double* block, const double* weights) noexcept nogil:
    cdef double[5] factors
    cdef int a, b
    for a in range(w):
        factors[a] = weights[a]
    for b in range(w):
        for a in range(w):
            block[b * w + a] *= factors[a]


cdef void _project(int d, const double* projector, double* vector, int stride) noexcept nogil:
    cdef double old[3]
    cdef int a, b
    for a in range(d):
        old[a], vector[a * stride] = vector[a * stride], 0
    for a in range(d):
        for b in range(d):
            vector[a * stride] += projector[a * d + b] * old[b]
