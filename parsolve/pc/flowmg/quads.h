/* Sparse rows in groups of four entries. Most rows of a factor fill one group and most rows of a matrix two or four,
 * so the loops over them are short and predictable. Padding has the value 0 and points at a spare zero. */
#pragma once

#include <stdint.h>

typedef struct {
    uint32_t column[4];
    float value[4];
} Quad;

/* A row of the prolongator: four coarse nodes, each above a weight in 255ths. */
typedef struct {
    uint32_t entry[4];
} Parents;

#define WEIGHTS_4(k) (k) / 255.0, (k + 1) / 255.0, (k + 2) / 255.0, (k + 3) / 255.0
#define WEIGHTS_16(k) WEIGHTS_4(k), WEIGHTS_4(k + 4), WEIGHTS_4(k + 8), WEIGHTS_4(k + 12)
#define WEIGHTS_64(k) WEIGHTS_16(k), WEIGHTS_16(k + 16), WEIGHTS_16(k + 32), WEIGHTS_16(k + 48)
static const double WEIGHTS[256] = {WEIGHTS_64(0), WEIGHTS_64(64), WEIGHTS_64(128), WEIGHTS_64(192)};

/* Two lanes are what every 64-bit processor has, and the loads of x leave wider ones nothing to gain. */
typedef double Pair __attribute__((vector_size(16)));

#if defined(__SSE2__)
#include <emmintrin.h>
static inline Pair widen(const float *two) { return _mm_cvtps_pd(_mm_castsi128_ps(_mm_loadl_epi64((const void *)two))); }
#else
static inline Pair widen(const float *two) { return (Pair){two[0], two[1]}; }
#endif

static inline Pair quad_times(const Quad *quad, const double *x) {
    const Pair low = {x[quad->column[0]], x[quad->column[1]]}, high = {x[quad->column[2]], x[quad->column[3]]};
    return widen(quad->value) * low + widen(quad->value + 2) * high;
}

/* A row has at least one group. */
static inline double row_times(const Quad *quad, const Quad *end, const double *x) {
    Pair sum = quad_times(quad, x);
    while (++quad < end) sum += quad_times(quad, x);
    return sum[0] + sum[1];
}
