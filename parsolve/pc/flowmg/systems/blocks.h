/* A level's matrix of blocks, with its rows scaled, in single or double precision: residuals, and moves to and from
 * a coarse level whose prolongator serves all of a node's unknowns. */
#pragma once

#include "parsolve/pc/parts/ilu/widths.h"

typedef struct {
    ptrdiff_t size, owned, width; /* the rows, and those of them that are the rank's own */
    int single;
    const int *indptr, *indices;
    void *values;
    const double *scales, *inverses; /* what each row is multiplied by, and one over that */
    char *spare;                     /* scratch, for two blocks in double precision */
} Blocks;

/* A sparse matrix of weights: the prolongator, or its transpose. */
typedef struct {
    ptrdiff_t size;
    const int *indptr, *indices;
    const uint8_t *weights; /* in 255ths */
} Weights;

static const double PART_WEIGHT = 1.0 / 255;

/* The rows of Pᵀ A P. `sums` has a padded block of zeros for each coarse node, and `seen` is -1 for each. */
typedef struct {
    ptrdiff_t room;
    int *indptr, *indices, *seen, *listed;
    double *values, *sums;
} Product;

INLINE void load(ptrdiff_t w, int kind, const Blocks *B, const Source *source) {
    const Blocks A = *B;
    const Source S = *source;
    FOR(i, A.size) for (ptrdiff_t k = A.indptr[i]; k < A.indptr[i + 1]; k++) FOR(c, w) FOR(q, QUARTETS(w)) {
        const Quartet column = PART(w, block_of(&S, k, w) + c * w, q) * PART(w, A.scales + i * w, q);
        if (kind) *(Four *)((float *)A.values + (k * w + c) * w + 4 * q) = __builtin_convertvector(column, Four);
        else *(Quartet *)((double *)A.values + (k * w + c) * w + 4 * q) = column;
    }
}

/* r = b - A x in the own rows, as they were before scaling. */
INLINE void residual(ptrdiff_t w, int kind, const Blocks *B, const double *b, const double *x, double *r) {
    const Blocks A = *B;
    char *spare = A.spare;
    LOCAL(Quartet, sum, QUARTETS(w));
    FOR(i, A.owned) {
        FOR(q, QUARTETS(w)) sum[q] = (Quartet){0};
        subtract_row(w, kind, A.values, A.indices, A.indptr[i], A.indptr[i + 1], x, sum);
        FOR(q, QUARTETS(w)) sum[q] = PART(w, b + i * w, q) + sum[q] * PART(w, A.inverses + i * w, q);
        give(w, sum, r + i * w);
    }
}

/* y -= Aᵀ x, for x in the own rows. */
static void blocks_subtract_transposed(const Blocks *A, const double *x, double *y) {
    const ptrdiff_t w = A->width;
    double *scaled = (double *)A->spare;
    FOR(i, A->owned) {
        FOR(e, w) scaled[e] = x[i * w + e] * A->inverses[i * w + e];
        for (ptrdiff_t k = A->indptr[i]; k < A->indptr[i + 1]; k++)
            subtract_transposed(w, A->single, A->values, k, scaled, y + A->indices[k] * w);
    }
}

/* y = W x, for each of a node's unknowns. */
INLINE void weigh(ptrdiff_t w, const Weights *weights, const double *x, double *y, char *spare) {
    const Weights W = *weights;
    LOCAL(Quartet, sum, QUARTETS(w));
    FOR(i, W.size) {
        FOR(q, QUARTETS(w)) sum[q] = (Quartet){0};
        for (ptrdiff_t k = W.indptr[i]; k < W.indptr[i + 1]; k++)
            FOR(q, QUARTETS(w)) sum[q] += (double)W.weights[k] * PART(w, x + W.indices[k] * w, q);
        FOR(q, QUARTETS(w)) sum[q] *= PART_WEIGHT;
        give(w, sum, y + i * w);
    }
}

/* C = R A P, with sorted rows. Returns 0 if it needs more room. */
INLINE int galerkin(ptrdiff_t w, int kind, const Blocks *B, const Weights *R, const Weights *prolongator, const Product *C) {
    const Blocks A = *B;
    const Weights P = *prolongator;
    const ptrdiff_t n = QUARTETS(w * w);
    Quartet *const sums = (Quartet *)C->sums;
    int *const seen = C->seen, *const listed = C->listed;
    char *spare = A.spare;
    LOCAL(Quartet, block, n);
    FOR(row, R->size) {
        ptrdiff_t count = 0;
        for (ptrdiff_t m = R->indptr[row]; m < R->indptr[row + 1]; m++) {
            const double weight = R->weights[m] * (PART_WEIGHT * PART_WEIGHT);
            for (ptrdiff_t k = A.indptr[R->indices[m]], end = A.indptr[R->indices[m] + 1]; k < end; k++) {
                FOR(q, n) block[q] = weight * QUARTET(kind, A.values, k * w * w + 4 * q);
                for (ptrdiff_t p = P.indptr[A.indices[k]], last = P.indptr[A.indices[k] + 1]; p < last; p++) {
                    const ptrdiff_t node = listed[count] = P.indices[p];
                    const double other = P.weights[p];
                    count += seen[node] != row;
                    seen[node] = row;
                    FOR(q, n) sums[node * n + q] += other * block[q];
                }
            }
        }
        const ptrdiff_t first = C->indptr[row];
        if (first + count > C->room) return 0;
        FOR(k, count) {
            ptrdiff_t at = first + k;
            for (; at > first && C->indices[at - 1] > listed[k]; at--) C->indices[at] = C->indices[at - 1];
            C->indices[at] = listed[k];
        }
        for (ptrdiff_t k = first; k < first + count; k++) {
            give(w * w, sums + C->indices[k] * n, C->values + k * w * w);
            FOR(q, n) sums[C->indices[k] * n + q] = (Quartet){0};
        }
        C->indptr[row + 1] = first + count;
    }
    return 1;
}

/* The versions that are compiled: a name, the width or 0 for any, and the kind. */
#define VERSIONS(X) X(s1, 1, SINGLE) X(s2, 2, SINGLE) X(s3, 3, SINGLE) X(s4, 4, SINGLE) X(s, 0, SINGLE) X(d3, 3, DOUBLE) X(d, 0, DOUBLE)

typedef struct {
    void (*load)(const Blocks *A, const Source *source);
    void (*residual)(const Blocks *A, const double *b, const double *x, double *r);
    void (*weigh)(const Blocks *A, const Weights *W, const double *x, double *y);
    int (*galerkin)(const Blocks *A, const Weights *R, const Weights *P, const Product *C);
} Kernels;

#define DEFINE(how, name, w, kind) \
    how void load_##name(const Blocks *A, const Source *S) { load(w ? w : A->width, kind, A, S); } \
    how void residual_##name(const Blocks *A, const double *b, const double *x, double *r) { residual(w ? w : A->width, kind, A, b, x, r); } \
    how void weigh_##name(const Blocks *A, const Weights *W, const double *x, double *y) { weigh(w ? w : A->width, W, x, y, A->spare); } \
    how int galerkin_##name(const Blocks *A, const Weights *R, const Weights *P, const Product *C) { return galerkin(w ? w : A->width, kind, A, R, P, C); }
#define DEFINE_TUNED(...) DEFINE(TUNED, __VA_ARGS__)
VERSIONS(DEFINE_TUNED)
DEFINE(__attribute__((cold)) static, plain_s, 0, PLAIN_SINGLE)
DEFINE(__attribute__((cold)) static, plain_d, 0, DOUBLE)

#define KERNELS(name) (Kernels){load_##name, residual_##name, weigh_##name, galerkin_##name}
#define CHOICE(name, w, kind) CAN_TUNE && A->single == kind && (!w || A->width == w) ? KERNELS(name) :

static Kernels kernels_for(const Blocks *A) { return VERSIONS(CHOICE) A->single ? KERNELS(plain_s) : KERNELS(plain_d); }
