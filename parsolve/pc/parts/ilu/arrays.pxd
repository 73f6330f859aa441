"""NumPy's arrays as C pointers. Typed memory views would take most of the time that a kernel needs to compile."""

from cpython.buffer cimport PyBUF_C_CONTIGUOUS, PyBuffer_Release, PyObject_GetBuffer

cdef extern from "parsolve/pc/parts/ilu/widths.h" nogil:
    enum: SLACK
    ctypedef struct Source:
        Py_ssize_t size, owned
        const int* indptr
        const int* indices
        const int* source
        const double* own
        const double* others


cdef inline void* address(array, Py_ssize_t itemsize, Py_ssize_t least) except? NULL:
    """Of a contiguous array with at least `least` items, which the caller keeps alive. NULL for None."""
    cdef Py_buffer view
    if array is None:
        return NULL
    PyObject_GetBuffer(array, &view, PyBUF_C_CONTIGUOUS)
    cdef void* start = view.buf
    cdef bint fits = view.itemsize == itemsize and view.len >= least * itemsize
    PyBuffer_Release(&view)
    if not fits:
        raise ValueError("an array has the wrong type, or is too short")
    return start


cdef inline int* ints(array) except? NULL:
    return <int*>address(array, sizeof(int), 0)


cdef inline double* doubles(array, Py_ssize_t least) except? NULL:
    return <double*>address(array, sizeof(double), least)


cdef inline Source source_of(graph, source, own, others) except *:
    cdef Source A
    A.size, A.indptr, A.indices, A.source = graph.size, ints(graph.indptr), ints(graph.indices), ints(source)
    A.owned, A.own, A.others = 0 if own is None else len(own), doubles(own, 0), doubles(others, 0)
    return A
