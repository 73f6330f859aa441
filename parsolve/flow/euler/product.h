/* The loops of each Krylov iteration: the nodes' slopes, and the linearised fluxes. _edges.pyx has the layouts. */
#pragma once

#include "parsolve/core/clones.h"
#include "parsolve/core/quartet.h"

#define UNROLLED _Pragma("GCC unroll 5")

/* A node's n unknowns. With n = 4 the compiler drops the last. */
typedef struct {
    Quartet first;
    double last;
} Row;

#define ROW(p) ((Row){{(p)[0], (p)[1], (p)[2], (p)[3]}, n == 5 ? (p)[4] : 0})
#define ADD(sum, factor, row) ((sum).first += (factor) * (row).first, (sum).last += (factor) * (row).last)
#define ADD_EACH(sum, a, b) ((sum).first += (a).first * (b).first, (sum).last += (a).last * (b).last)
#define STORE(p, row) (*(Quartet *)(p) = (row).first, n == 5 ? (p)[4] = (row).last : 0)

INLINE void slopes_in(
    const int d, long owned, const int *indptr, const int *indices, const double *stencil, const double *v,
    const double *w, double *slopes
) {
    const long n = d + 2;
    for (long i = 0; i < owned; i++) {
        const Row own = ROW(v + i * n);
        Row gradient[3] = {0};
        double roughness = 0;
        for (long k = indptr[i]; k < indptr[i + 1]; k++) {
            const long j = indices[k];
            Row jump = ROW(v + j * n);
            ADD(jump, -1, own);
            UNROLLED for (int a = 0; a < d; a++) ADD(gradient[a], stencil[k * (d + 1) + a], jump);
            const double rise = v[j * n + n - 1] - v[i * n + n - 1];
            roughness += stencil[k * (d + 1) + d] * rise * (w[j * n + n - 1] - w[i * n + n - 1]);
        }
        UNROLLED for (int a = 0; a < d; a++) STORE(slopes + i * (d * n + 1) + a * n, gradient[a]);
        slopes[i * (d * n + 1) + d * n] = roughness;
    }
}

CLONED static void find_slopes(
    int d, long owned, const int *indptr, const int *indices, const double *stencil, const double *v, const double *w,
    double *slopes
) {
    if (d == 2) slopes_in(2, owned, indptr, indices, stencil, v, w, slopes);
    else slopes_in(3, owned, indptr, indices, stencil, v, w, slopes);
}

INLINE void product_in(
    const int d, long edges, const int *ends, const int *spans, const double *points, const float *linear,
    const double *v, const double *slopes, double *balance
) {
    const long n = d + 2, size = d * n + 1;
    for (long e = 0; e < edges; e++, linear += (2 * n + 5) * n) {
        const long i = ends[2 * e], j = ends[2 * e + 1];
        const double *from = points + (long)spans[2 * e] * d, *to = points + (long)spans[2 * e + 1] * d;
        Row flux = {0}, jump = ROW(v + j * n);
        ADD(jump, -1, ROW(v + i * n));
        ADD(flux, slopes[i * size + d * n] + slopes[j * size + d * n], ROW(linear + (2 * n + 4) * n));
        UNROLLED for (int side = 0; side < 2; side++) {
            const long node = side ? j : i;
            Row along = {0}, face = ROW(v + node * n), part = {0};
            UNROLLED for (int a = 0; a < d; a++)
                ADD(along, to[a] - from[a], ROW(slopes + node * size + a * n));
            ADD_EACH(face, along, ROW(linear + (2 * n + side) * n));
            ADD_EACH(face, jump, ROW(linear + (2 * n + 2 + side) * n));
            UNROLLED for (int m = 0; m < n; m++) ADD(part, m < 4 ? face.first[m & 3] : face.last, ROW(linear + (side * n + m) * n));
            ADD(flux, 1, part);
        }
        Row behind = ROW(balance + i * n), ahead = ROW(balance + j * n);
        ADD(behind, 1, flux), ADD(ahead, -1, flux);
        STORE(balance + i * n, behind), STORE(balance + j * n, ahead);
    }
}

CLONED static void add_linear_fluxes(
    int d, long edges, const int *ends, const int *spans, const double *points, const float *linear,
    const double *v, const double *slopes, double *balance
) {
    if (d == 2) product_in(2, edges, ends, spans, points, linear, v, slopes, balance);
    else product_in(3, edges, ends, spans, points, linear, v, slopes, balance);
}
