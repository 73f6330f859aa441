/* The block factors M = (D + L)(I + U) of a matrix whose rows are scaled to about 1: their pattern and their sweeps.
 * Rows are stored by turn, which is a node's place in the order. Columns and vectors go by node. */
#pragma once

#include <float.h>

#include "parsolve/pc/parts/ilu/widths.h"

typedef struct {
    ptrdiff_t size, width;
    int single;
    const int *order, *turn;        /* the node of each turn, and the turn of each node */
    int *lower, *upper;             /* where each turn's blocks start */
    int *lower_nodes, *upper_nodes; /* their columns; those of L go by turn */
    void *L, *U;                    /* the last of a turn's blocks in L is minus the inverse of its D */
    double *scales;                 /* of each row, by turn */
    char *spare;                    /* scratch, for 2 w + 8 columns in double precision */
} Factors;

/* What a row adds to the size of its diagonal entry a: shift[a] times that entry, and compensation[b, a] times the
 * sizes of the fill that it drops in the blocks' column b. Either may be NULL. */
typedef struct {
    const double *shift, *compensation;
} Safety;

/* The pattern with fill up to `levels`. `level` is -1 for each node, and `kept` holds the levels of U. Returns the
 * most blocks in a row, or -1 if a triangle needs more than `room`. */
static ptrdiff_t ilu_pattern(const Factors *f, const Source *A, int levels, ptrdiff_t room, int *level, uint8_t *kept) {
    const int *turn = f->turn;
    int *left = f->lower_nodes, *right = f->upper_nodes;
    ptrdiff_t below = 0, above = 0, longest = 0;
#define ADMIT(j, found, first) /* columns of L wait as turns, sorted from `first` on */ \
    do { \
        level[j] = found; \
        if (turn[j] > t) right[above++] = j; \
        else { \
            ptrdiff_t at = below++; \
            for (; at > (first) && left[at - 1] > turn[j]; at--) left[at] = left[at - 1]; \
            left[at] = turn[j]; \
        } \
    } while (0)
    FOR(t, f->size) {
        const int i = f->order[t];
        if ((below > above ? below : above) + f->size > room) return -1;
        level[i] = 0;
        for (int k = A->indptr[i]; k < A->indptr[i + 1]; k++) {
            const int j = A->indices[k];
            if (j < f->size && j != i) ADMIT(j, 0, f->lower[t]);
        }
        for (ptrdiff_t k = f->lower[t]; k < below; k++) {
            const int earlier = left[k], node = left[k] = f->order[earlier], own = level[node];
            for (ptrdiff_t m = f->upper[earlier]; own < levels && m < f->upper[earlier + 1]; m++) {
                const int j = right[m], through = own + kept[m] + 1;
                if (through > levels && own == levels - 1) break; /* the matrix's own entries come first */
                if (through > levels) continue;
                if (level[j] > through) level[j] = through;
                if (level[j] < 0) ADMIT(j, through, k + 1);
            }
        }
        left[below++] = i;
        for (ptrdiff_t k = f->lower[t]; k < below; k++) level[left[k]] = -1;
        for (ptrdiff_t k = f->upper[t]; k < above; k++) kept[k] = level[right[k]], level[right[k]] = -1;
        f->lower[t + 1] = below, f->upper[t + 1] = above;
        const ptrdiff_t length = below - f->lower[t] + above - f->upper[t];
        longest = length > longest ? length : longest;
    }
    return longest;
#undef ADMIT
}

/* Gauss and Jordan's method on the columns, so that the rows' scaling has no effect. Columns are exchanged only for a
 * much larger pivot, which is rare and so costs nothing. Destroys `a`, and returns 0 if it is singular. */
INLINE int invert(ptrdiff_t w, Quartet *restrict a, Quartet *restrict inverse) {
    static const double UNIT[7] = {[3] = 1};
    const ptrdiff_t n = QUARTETS(w);
    int regular = 1;
#define AT(c, e) a[(c) * n + (e) / 4][(e) % 4]
#define EXCHANGE(x, y) do { const Quartet kept = x; x = y, y = kept; } while (0)
#define STEP(k) \
    for (ptrdiff_t c = k + 1; c < w; c++) \
        if (__builtin_expect(fabs(AT(c, k)) > 16 * fabs(AT(k, k)), 0)) FOR(q, n) { \
            EXCHANGE(a[c * n + q], a[k * n + q]); \
            EXCHANGE(inverse[c * n + q], inverse[k * n + q]); \
        } \
    const double factor = 1 / AT(k, k); \
    regular &= (fabs(factor) > 0) & (fabs(factor) < INFINITY); \
    FOR(q, n) a[k * n + q] *= factor, inverse[k * n + q] *= factor; \
    FOR(c, w) if (c != k) { \
        const double times = AT(c, k); \
        FOR(q, n) inverse[c * n + q] -= inverse[k * n + q] * times; \
        for (ptrdiff_t q = k / 4; q < n; q++) a[c * n + q] -= a[k * n + q] * times; \
    }
    FOR(c, w) FOR(q, n) inverse[c * n + q] = q == c / 4 ? *(const Quartet *)(UNIT + 3 - c % 4) : (Quartet){0};
    if (__builtin_constant_p(w)) _Pragma("GCC unroll 6") FOR(k, w) { STEP(k) }
    else FOR(k, w) { STEP(k) }
    return regular;
#undef STEP
#undef EXCHANGE
#undef AT
}

/* One over the sum of the sizes in each of a node's rows: in its diagonal block, or if that gives 0, in all. */
INLINE void scale_rows(ptrdiff_t w, const Source *A, ptrdiff_t i, Quartet *restrict scales) {
    ptrdiff_t own = -1;
    for (ptrdiff_t k = A->indptr[i]; k < A->indptr[i + 1]; k++) own = A->indices[k] == i ? k : own;
    FOR(q, QUARTETS(w)) {
        Quartet sum = {0};
        if (own >= 0) FOR(c, w) sum += (Quartet)((Bits)PART(w, block_of(A, own, w) + c * w, q) & INT64_MAX);
        const Bits empty = (sum == 0) & ((Bits){0, 1, 2, 3} + 4 * q < w);
        if (__builtin_expect(empty[0] | empty[1] | empty[2] | empty[3], 0))
            for (ptrdiff_t k = A->indptr[i]; k < A->indptr[i + 1]; k++)
                FOR(c, w) sum += (Quartet)((Bits)PART(w, block_of(A, k, w) + c * w, q) & INT64_MAX & empty);
        scales[q] = 1 / (sum + DBL_MIN);
    }
}

#define REAL float
#define LANES 4
#define NAMED(name) name##_narrow
#include "parsolve/pc/parts/ilu/factor.h"
#define REAL float
#define LANES 8
#define NAMED(name) name##_wide
#include "parsolve/pc/parts/ilu/factor.h"
#define REAL double
#define LANES 4
#define NAMED(name) name##_double
#include "parsolve/pc/parts/ilu/factor.h"

/* z = M⁻¹ r, where z may be r. */
INLINE void sweep(ptrdiff_t w, int kind, const Factors *factors, const double *r, double *z) {
    const Factors f = *factors; /* a copy stays in registers */
    char *spare = f.spare;
    LOCAL(Quartet, rest, QUARTETS(w));
    LOCAL(Quartet, found, QUARTETS(w));
    FOR(t, f.size) {
        const ptrdiff_t pivot = f.lower[t + 1] - 1, i = f.order[t];
        FOR(q, QUARTETS(w)) rest[q] = PART(w, r + i * w, q) * QUARTET(DOUBLE, f.scales, t * w + 4 * q), found[q] = (Quartet){0};
        subtract_row(w, kind, f.L, f.lower_nodes, f.lower[t], pivot, z, rest);
        subtract(w, kind, f.L, pivot, (const double *)rest, found);
        give(w, found, z + i * w);
    }
    for (ptrdiff_t t = f.size - 1; t >= 0; t--) {
        const ptrdiff_t i = f.order[t];
        FOR(q, QUARTETS(w)) found[q] = PART(w, z + i * w, q);
        subtract_row(w, kind, f.U, f.upper_nodes, f.upper[t], f.upper[t + 1], z, found);
        give(w, found, z + i * w);
    }
}

/* z = M⁻ᵀ z */
static void ilu_solve_transpose(const Factors *f, double *z) {
    const ptrdiff_t w = f->width;
    double *rest = (double *)f->spare;
    FOR(t, f->size)
        for (ptrdiff_t k = f->upper[t]; k < f->upper[t + 1]; k++)
            subtract_transposed(w, f->single, f->U, k, z + f->order[t] * w, z + f->upper_nodes[k] * w);
    for (ptrdiff_t t = f->size - 1; t >= 0; t--) {
        double *own = z + f->order[t] * w;
        FOR(e, w) rest[e] = own[e], own[e] = 0;
        subtract_transposed(w, f->single, f->L, f->lower[t + 1] - 1, rest, own);
        for (ptrdiff_t k = f->lower[t]; k < f->lower[t + 1] - 1; k++)
            subtract_transposed(w, f->single, f->L, k, own, z + f->lower_nodes[k] * w);
        FOR(e, w) own[e] *= f->scales[t * w + e];
    }
}

/* The versions that are compiled: a name, the width or 0 for any, whether in single precision, and the vectors. */
#define VERSIONS(X) \
    X(s1, 1, 1, narrow) X(s2, 2, 1, narrow) X(s3, 3, 1, narrow) X(s4, 4, 1, narrow) X(s5, 5, 1, wide) X(s6, 6, 1, wide) \
    X(s, 0, 1, wide) X(d1, 1, 0, double) X(d3, 3, 0, double) X(d4, 4, 0, double) X(d, 0, 0, double)
#define FACTOR_ARGUMENTS const Factors *f, const Source *A, Safety safety, void *work, int *slot, double *condition
#define SWEEP_ARGUMENTS const Factors *f, const double *r, double *z
#define DEFINE(kind, name, w, single, vectors) \
    kind ptrdiff_t factor_##name(FACTOR_ARGUMENTS) { return factor_##vectors(w ? w : f->width, single, f, A, safety, work, slot, condition); } \
    kind void sweep_##name(SWEEP_ARGUMENTS) { sweep(w ? w : f->width, single, f, r, z); }
#define DEFINE_TUNED(...) DEFINE(TUNED, __VA_ARGS__)
VERSIONS(DEFINE_TUNED)
DEFINE(__attribute__((cold)) static, plain_s, 0, PLAIN_SINGLE, narrow)
DEFINE(__attribute__((cold)) static, plain_d, 0, 0, double)

#define SERVES(w, is_single) CAN_TUNE && f->single == is_single && (!w || f->width == w)
#define FACTOR_CHOICE(name, w, single, vectors) SERVES(w, single) ? factor_##name :
#define SWEEP_CHOICE(name, w, single, vectors) SERVES(w, single) ? sweep_##name :

/* Returns the node of a singular pivot, or -1. */
static ptrdiff_t ilu_factor(FACTOR_ARGUMENTS) {
    FLUSHING(const ptrdiff_t bad = (VERSIONS(FACTOR_CHOICE) f->single ? factor_plain_s : factor_plain_d)(f, A, safety, work, slot, condition));
    return bad;
}

static void ilu_solve(SWEEP_ARGUMENTS) {
    FLUSHING((VERSIONS(SWEEP_CHOICE) f->single ? sweep_plain_s : sweep_plain_d)(f, r, z));
}
