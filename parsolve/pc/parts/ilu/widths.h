/* Dense blocks of any width w, packed by columns, and their products with vectors in double precision.
 *
 * A column is read four entries at a time. The lanes beyond w then hold a part of the next column, and are never
 * used, so an array of blocks ends with SLACK spare numbers. Kernels are inlined with a constant w for common widths. */
#pragma once

#include <math.h>
#include <stddef.h>
#include <stdint.h>
#include <string.h>

#include "parsolve/core/clones.h"
#include "parsolve/core/quartet.h"

enum { SLACK = 8 };
enum { DOUBLE, SINGLE, PLAIN_SINGLE }; /* kinds of kernel: the blocks' precision, and whether it is not TUNED */

typedef float Four __attribute__((vector_size(16), aligned(4), may_alias));
typedef int64_t Bits __attribute__((vector_size(32)));

/* TUNED functions need wide vectors. A processor without them runs one plain version for all widths. */
#if defined(__x86_64__)
#include <xmmintrin.h>
#define TUNED __attribute__((target("avx2,fma"), noinline)) static
#define CAN_TUNE (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma"))
/* A sweep decays to numbers so small that some processors take a hundred times as long over them. */
#define FLUSHING(statement) \
    const unsigned int mode = _mm_getcsr(); \
    _mm_setcsr(mode | _MM_FLUSH_ZERO_ON); \
    statement; \
    _mm_setcsr(mode)
#else
#define TUNED __attribute__((noinline)) static
#define CAN_TUNE 1
#define FLUSHING(statement) statement
#endif

/* The kernels are written in vectors already. More of the same only slows the compiler down. */
#if !defined(__clang__)
#pragma GCC optimize("no-tree-vectorize", "no-unswitch-loops", "no-split-loops", "no-loop-unroll-and-jam")
#endif

#define QUARTETS(w) (((w) + 3) / 4)
#define FOR(index, count) for (ptrdiff_t index = 0; index < (count); index++)
/* Room for `count` items, which stays in registers where the count is a small constant. */
#define LOCAL(type, name, count) \
    type name##_few[12], *const name = __builtin_constant_p(count) && (count) <= 12 ? name##_few : (type *)spare; \
    spare += (count) * sizeof(type)

/* Blocks in double precision. `source` gives each entry's block among `own` and then `others`; NULL stands for
 * `own` in its order. */
typedef struct {
    ptrdiff_t size, owned;
    const int *indptr, *indices, *source;
    const double *own, *others;
} Source;

INLINE const double *block_of(const Source *A, ptrdiff_t k, ptrdiff_t w) {
    const ptrdiff_t entry = A->source ? A->source[k] : k;
    return entry < A->owned ? A->own + entry * w * w : A->others + (entry - A->owned) * w * w;
}

/* Entries `at` to `at` + 3 of blocks in single or double precision. GCC widens four floats in many steps. */
#if defined(__x86_64__) && !defined(__clang__)
#define WIDENED(tuned, four) \
    ({ \
        Quartet wide; \
        if (tuned) __asm__("vcvtps2pd %1, %0" : "=x"(wide) : "m"(four)); \
        else wide = __builtin_convertvector(four, Quartet); \
        wide; \
    })
#else
#define WIDENED(tuned, four) __builtin_convertvector(four, Quartet)
#endif
#define QUARTET(kind, blocks, at) \
    ((kind) ? WIDENED(kind == SINGLE, *(const Four *)((const float *)(blocks) + (at))) \
            : *(const Quartet *)((const double *)(blocks) + (at)))
#define ENTRY(single, blocks, at) ((single) ? ((const float *)(blocks))[at] : ((const double *)(blocks))[at])

/* Quartet q of w doubles, which reads no further than those; and the way back. */
#define PART(w, x, q) \
    (4 * (q) + 4 <= (w) ? *(const Quartet *)((x) + 4 * (q)) \
                        : (Quartet){(x)[4 * (q)], (w) % 4 > 1 ? (x)[4 * (q) + 1] : 0, (w) % 4 > 2 ? (x)[4 * (q) + 2] : 0, 0})

INLINE void give(ptrdiff_t w, const Quartet *from, double *x) {
    FOR(q, w / 4) *(Quartet *)(x + 4 * q) = from[q];
    if (w % 4 > 0) x[w / 4 * 4] = from[w / 4][0];
    if (w % 4 > 1) x[w / 4 * 4 + 1] = from[w / 4][1];
    if (w % 4 > 2) x[w / 4 * 4 + 2] = from[w / 4][2];
}

/* sum -= block k times x */
INLINE void subtract(ptrdiff_t w, int kind, const void *blocks, ptrdiff_t k, const double *x, Quartet *restrict sum) {
#define TERM(c) QUARTET(kind, blocks, (k * w + (c)) * w + 4 * q) * x[c]
    ptrdiff_t c = 0;
    for (; c + 4 <= w; c += 4) FOR(q, QUARTETS(w)) sum[q] -= (TERM(c) + TERM(c + 1)) + (TERM(c + 2) + TERM(c + 3));
    if (w % 4 == 1) FOR(q, QUARTETS(w)) sum[q] -= TERM(c);
    if (w % 4 == 2) FOR(q, QUARTETS(w)) sum[q] -= TERM(c) + TERM(c + 1);
    if (w % 4 == 3) FOR(q, QUARTETS(w)) sum[q] -= TERM(c) + TERM(c + 1) + TERM(c + 2);
#undef TERM
}

/* The same for the blocks from `first` to `last`, each times its node's part of x. */
INLINE void subtract_row(
    ptrdiff_t w, int kind, const void *blocks, const int *nodes, ptrdiff_t first, ptrdiff_t last, const double *x, Quartet *restrict sum
) {
    if (__builtin_constant_p(w) && w == 1) {
        double even = 0, odd = 0;
        for (; first + 1 < last; first += 2)
            even += ENTRY(kind, blocks, first) * x[nodes[first]], odd += ENTRY(kind, blocks, first + 1) * x[nodes[first + 1]];
        if (first < last) even += ENTRY(kind, blocks, first) * x[nodes[first]];
        sum[0] -= even + odd;
    } else
        for (ptrdiff_t k = first; k < last; k++) subtract(w, kind, blocks, k, x + nodes[k] * w, sum);
}

/* y -= the transpose of block k times x */
static inline void subtract_transposed(ptrdiff_t w, int single, const void *blocks, ptrdiff_t k, const double *x, double *y) {
    FOR(c, w) {
        double sum = 0;
        FOR(e, w) sum += ENTRY(single, blocks, (k * w + c) * w + e) * x[e];
        y[c] -= sum;
    }
}
