"""Products of small dense matrices, too small for BLAS to repay its call. Axis 0 of an array is the slowest."""

cdef extern from *:
    """
    #if defined(__x86_64__) && defined(__GLIBC__)
    #define TENSOR_KERNEL __attribute__((target_clones("fma", "default"), unused)) static
    #else
    #define TENSOR_KERNEL __attribute__((unused)) static
    #endif
    typedef double tensor_lanes __attribute__((vector_size(32), aligned(8), may_alias));

    /* C = A B in tiles of 4 by 4. The last tile in each direction overlaps the one before it. */
    TENSOR_KERNEL void tensor_product(int m, int n, int depth, const double *A, int row, int column,
                                      const double *restrict B, double *restrict C) {
        if (m < 4 || n < 4) {
            for (int i = 0; i < m; i++)
                for (int j = 0; j < n; j++) {
                    double sum = 0;
                    for (int k = 0; k < depth; k++) sum += A[i * row + k * column] * B[k * n + j];
                    C[i * n + j] = sum;
                }
            return;
        }
        for (int top = 0; top < m; top += 4)
            for (int left = 0; left < n; left += 4) {
                int i = top + 4 > m ? m - 4 : top, j = left + 4 > n ? n - 4 : left;
                tensor_lanes c0 = {0}, c1 = {0}, c2 = {0}, c3 = {0};
                const double *a = A + i * row;
                for (int k = 0; k < depth; k++, a += column) {
                    tensor_lanes b = *(const tensor_lanes *)(B + k * n + j);
                    c0 += a[0] * b, c1 += a[row] * b, c2 += a[2 * row] * b, c3 += a[3 * row] * b;
                }
                double *c = C + i * n + j;
                *(tensor_lanes *)c = c0, *(tensor_lanes *)(c + n) = c1;
                *(tensor_lanes *)(c + 2 * n) = c2, *(tensor_lanes *)(c + 3 * n) = c3;
            }
    }

    TENSOR_KERNEL double tensor_dot(int n, const double *x, const double *y) {
        tensor_lanes lanes = {0};
        int k = 0;
        for (; k + 4 <= n; k += 4) lanes += *(const tensor_lanes *)(x + k) * *(const tensor_lanes *)(y + k);
        double sum = (lanes[0] + lanes[1]) + (lanes[2] + lanes[3]);
        for (; k < n; k++) sum += x[k] * y[k];
        return sum;
    }
    """
    void product "tensor_product"(int m, int n, int depth, const double* A, int row, int column, const double* B,
                                  double* C) noexcept nogil
    double dot "tensor_dot"(int n, const double* x, const double* y) noexcept nogil


cdef inline void along(int d, int n, int axis, const double* transposed, const double* x, double* y) noexcept nogil:
    """Multiply x, which has n entries along each of d axes, by a matrix along one of them."""
    cdef int plane = n * n if d == 3 else n, i
    if axis == d - 1:
        product(plane, n, n, x, n, 1, transposed, y)
    elif axis == 0:
        product(n, plane, n, transposed, 1, n, x, y)
    else:
        for i in range(n):
            product(n, n, n, transposed, 1, n, x + i * plane, y + i * plane)
