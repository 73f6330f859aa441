from libc.stdint cimport uint32_t


cdef extern from "parsolve/pc/flowmg/quads.h" nogil:
    ctypedef struct Quad:
        uint32_t column[4]
        float value[4]

    ctypedef struct Parents:
        uint32_t entry[4]

    const double WEIGHTS[256]
    double row_times(const Quad* first, const Quad* end, const double* x)


cdef inline Quad* quads_of(const int[:, ::1] storage) noexcept nogil:
    return <Quad*>&storage[0, 0]


cdef inline Parents* parents_of(const uint32_t[:, ::1] storage) noexcept nogil:
    return <Parents*>&storage[0, 0]


cdef inline void put(Quad* row, Py_ssize_t place, uint32_t column, float value) noexcept nogil:
    row[place >> 2].column[place & 3] = column
    row[place >> 2].value[place & 3] = value


cdef inline Py_ssize_t close(Quad* row, Py_ssize_t size, uint32_t spare) noexcept nogil:
    """Pad a row to whole quads, and return how many it has. May write into the quad after them."""
    cdef Py_ssize_t k
    for k in range(4):
        put(row, size + k, spare, 0)
    return max((size + 3) >> 2, 1)
