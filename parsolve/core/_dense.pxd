"""Products of small dense matrices, stored by columns. Callers pass constant sizes, and the compiler unrolls."""

ctypedef void (*Gemm)(
    char*, char*, int*, int*, int*, double*, double*, int*, double*, int*, double*, double*, int*
) noexcept nogil

cdef enum:
    SMALL = 10  # the largest size that is not left to BLAS


cdef inline Gemm find_gemm(int n) except? NULL:
    """SciPy's dgemm, looked up as the program runs so that the build needs no BLAS. NULL for a small size."""
    if n <= SMALL:
        return NULL
    from ctypes import c_char_p, c_void_p, py_object, pythonapi, PYFUNCTYPE
    from scipy.linalg import cython_blas
    capsule = cython_blas.__pyx_capi__["dgemm"]
    name = PYFUNCTYPE(c_char_p, py_object)(("PyCapsule_GetName", pythonapi))(capsule)
    return <Gemm><size_t>PYFUNCTYPE(c_void_p, py_object, c_char_p)(("PyCapsule_GetPointer", pythonapi))(capsule, name)


cdef inline void add_product(
    Gemm gemm, int n, int inner, double weight, const double* a, const double* b, bint transposed, double* out
) noexcept nogil:
    """out += weight a b, or weight a bᵀ. `out` is n by n, and `a` is n by `inner`."""
    cdef double column[SMALL]
    cdef double one = 1, factor
    cdef int i, j, m, size, depth, stride
    if n > SMALL:
        size, depth, stride = n, inner, n if transposed else inner
        gemm("N", "T" if transposed else "N", &size, &size, &depth, &weight, <double*>a, &size, <double*>b, &stride, &one, out, &size)
        return
    for j in range(n):
        for i in range(n):
            column[i] = 0
        for m in range(inner):
            factor = b[m * n + j] if transposed else b[j * inner + m]
            for i in range(n):
                column[i] += a[m * n + i] * factor
        for i in range(n):
            out[j * n + i] += weight * column[i]
