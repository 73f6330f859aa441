/* Four columns or four values at a time. A function that uses these is CLONED, which gives it the shuffles it needs.
 *
 * A mispredicted branch costs as much as thirty entries, so lists are filled by writing always and advancing
 * sometimes. A list therefore needs room for four more than it holds. */
#pragma once

#include <stdint.h>

#include "parsolve/core/clones.h"

typedef int32_t Ints __attribute__((vector_size(16), aligned(4), may_alias));
typedef float Reals __attribute__((vector_size(16), aligned(4), may_alias));

/* Sparse rows are summed in an array that holds this for the columns not yet met. No sum gives it unless both its
 * terms are this, and adding +0 to a term makes sure that it is not. */
#define UNLISTED -0.0f

#if defined(__SSE2__)
#include <emmintrin.h>
INLINE int bits_of_lanes(Ints mask) { return _mm_movemask_ps((__m128)mask); }
INLINE Reals lanes_max(Reals a, Reals b) { return _mm_max_ps(a, b); }
INLINE Reals lanes_min(Reals a, Reals b) { return _mm_min_ps(a, b); }
#else
INLINE int bits_of_lanes(Ints mask) { return (mask[0] & 1) | (mask[1] & 2) | (mask[2] & 4) | (mask[3] & 8); }
INLINE Reals lanes_max(Reals a, Reals b) { return (Reals)(((Ints)a & (a > b)) | ((Ints)b & ~(a > b))); }
INLINE Reals lanes_min(Reals a, Reals b) { return -lanes_max(-a, -b); }
#endif

#if defined(__clang__)
#define TURNED(v, by) __builtin_shufflevector(v, v, by, (by + 1) & 3, (by + 2) & 3, (by + 3) & 3)
#else
#define TURNED(v, by) __builtin_shuffle(v, (Ints){by, (by + 1) & 3, (by + 2) & 3, (by + 3) & 3})
#endif

INLINE Ints all_of(int32_t value) { return (Ints){value, value, value, value}; }
INLINE Reals only(Ints mask, Reals v) { return (Reals)((Ints)v & mask); }
INLINE Reals lanes_abs(Reals v) { return only(all_of(INT32_MAX), v); }

INLINE float sum_of(Reals v) {
    v += TURNED(v, 2);
    return v[0] + v[1];
}

INLINE float least_of(Reals v) {
    v = lanes_min(v, TURNED(v, 2));
    return lanes_min(v, TURNED(v, 1))[0];
}

/* For each set of lanes, the bytes of those lanes first; and how many lanes they are. */
#define L(k) 0x03020100 + 0x04040404 * k
static const Ints CHOSEN[16] = {
    {0},    {L(0)},       {L(1)},       {L(0), L(1)},       {L(2)},       {L(0), L(2)},       {L(1), L(2)},       {L(0), L(1), L(2)},
    {L(3)}, {L(0), L(3)}, {L(1), L(3)}, {L(0), L(1), L(3)}, {L(2), L(3)}, {L(0), L(2), L(3)}, {L(1), L(2), L(3)}, {L(0), L(1), L(2), L(3)},
};
#undef L
static const uint8_t CHOSEN_COUNT[16] = {0, 1, 1, 2, 1, 2, 2, 3, 1, 2, 2, 3, 2, 3, 3, 4};

/* Write the wanted columns at the end of a list, and return its new end. */
INLINE uint32_t *append(uint32_t *end, Ints columns, Ints wanted) {
#if defined(__clang__) || __BYTE_ORDER__ != __ORDER_LITTLE_ENDIAN__
    for (int a = 0; a < 4; a++) *end = columns[a], end -= wanted[a];
    return end;
#else
    typedef uint8_t Bytes __attribute__((vector_size(16)));
    const unsigned int bits = bits_of_lanes(wanted);
    *(Ints *)end = (Ints)__builtin_shuffle((Bytes)columns, (Bytes)CHOSEN[bits]);
    return end + CHOSEN_COUNT[bits];
#endif
}

/* Four indices, each in a register of its own. */
typedef struct {
    uint64_t a, b, c, d;
} Places;

INLINE Places places_at(const uint32_t *index) { return (Places){index[0], index[1], index[2], index[3]}; }
INLINE Reals fetch(const float *array, Places at) { return (Reals){array[at.a], array[at.b], array[at.c], array[at.d]}; }

INLINE void store(float *array, Places at, Reals v) {
    array[at.a] = v[0], array[at.b] = v[1], array[at.c] = v[2], array[at.d] = v[3];
}

/* Fetch, and leave UNLISTED behind. */
INLINE Reals take(float *array, Places at) {
    const Reals v = fetch(array, at);
    array[at.a] = array[at.b] = array[at.c] = array[at.d] = UNLISTED;
    return v;
}

/* Sort distinct columns by counting the smaller ones. Four of INT32_MAX must follow them. */
INLINE void sort_columns(uint32_t *columns, int count, uint32_t *ordered) {
    int block = 0;
    do {
        const Ints own = *(Ints *)(columns + block);
        Ints place = {0};
        int k = 0;
        do {
            const Ints other = *(Ints *)(columns + k);
            place -= (own > other) + (own > TURNED(other, 1)) + (own > TURNED(other, 2)) + (own > TURNED(other, 3));
        } while ((k += 4) < count);
        for (int a = 0; a < 4; a++) ordered[place[a]] = own[a];
    } while ((block += 4) < count);
}
