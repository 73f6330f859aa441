/* Selections that compile without a branch. On unstructured meshes a mispredicted branch costs more than a row. */
#pragma once

#include <stdint.h>
#include <string.h>

#define PREFETCH(address) __builtin_prefetch(address)

/* The start of a row in each of three arrays. A macro, since GCC drops calls to a function that only prefetches. */
#define prefetch_row(a, b, c) (PREFETCH(a), PREFETCH(b), PREFETCH(c), PREFETCH((a) + 12), PREFETCH((b) + 12), PREFETCH((c) + 12))

#if defined(__SSE2__)
#include <emmintrin.h>
static inline float larger(float a, float b) { return _mm_cvtss_f32(_mm_max_ps(_mm_set1_ps(a), _mm_set1_ps(b))); }
static inline float smaller(float a, float b) { return _mm_cvtss_f32(_mm_min_ps(_mm_set1_ps(a), _mm_set1_ps(b))); }
#else
static inline float larger(float a, float b) { return __builtin_fmaxf(a, b); }
static inline float smaller(float a, float b) { return __builtin_fminf(a, b); }
#endif

/* `test` is 0 or 1. */
static inline int pick(int test, int yes, int no) { return no ^ ((yes ^ no) & -test); }

static inline int bits_of(float value) {
    int bits;
    memcpy(&bits, &value, sizeof bits);
    return bits;
}

static inline float float_of(int bits) {
    float value;
    memcpy(&value, &bits, sizeof value);
    return value;
}

static inline float pick_float(int test, float yes, float no) { return float_of(pick(test, bits_of(yes), bits_of(no))); }
