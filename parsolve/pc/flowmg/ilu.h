/* The incomplete factorisation M = (D + L)(I + U), row by row, on rows of quads.
 *
 * A mispredicted branch costs as much as thirty entries, so lists are filled by writing always and advancing
 * sometimes, and each pass over the earlier rows of U is one flat loop over a list of their quads. */
#pragma once

#include <math.h>

#include "parsolve/core/branchless.h"
#include "parsolve/pc/flowmg/quads.h"

#define LINE 0.35f /* a row with a coupling above this share of its diagonal lies in a stretched cell */

typedef struct {
    float value;
    uint32_t row; /* the last row whose pattern has this column, plus 1 */
} Slot;

typedef struct {
    uint32_t quad, column; /* a quad of U, and the column of L that multiplies it */
} Update;

typedef struct {
    uint32_t size, spare;
    const int *starts;
    const Quad *quads;
    const double *diagonal;
    const uint8_t *convective; /* by row */
    int *lower_starts, *upper_starts;
    Quad *lower, *upper;
    float *inverse;
    Slot *work;                                /* for each column, zero at first */
    uint32_t *below, *above, *fresh, *ordered; /* each with room for twice the widest row, plus 8 */
    Update *updates;                           /* room for the square of that */
} Factorisation;

typedef int32_t Four __attribute__((vector_size(16), aligned(4)));

/* Sort distinct columns by counting the smaller ones, four at a time. */
static inline void sort_columns(uint32_t *columns, int count, uint32_t *ordered) {
    *(Four *)(columns + count) = (Four){INT32_MAX, INT32_MAX, INT32_MAX, INT32_MAX};
    for (int block = 0; block < count; block += 4) {
        const Four own = {columns[block], columns[block + 1], columns[block + 2], columns[block + 3]};
        Four place = {0, 0, 0, 0};
        for (int k = 0; k < count; k += 4)
            for (int a = 0; a < 4; a++) place -= own > (int32_t)columns[k + a];
        for (int a = 0; a < 4; a++) ordered[place[a]] = own[a];
    }
}

/* List the quads of U in the rows `columns`. Reads up to three columns beyond `count`. */
static inline int list_updates(const Factorisation *f, const uint32_t *columns, int count) {
    int size = 0;
    for (int block = 0; block < count; block += 4)
        for (int a = 0; a < 4; a++) {
            const int live = block + a < count;
            const uint32_t j = pick(live, columns[block + a], 0), first = f->upper_starts[j];
            const int length = pick(live, f->upper_starts[j + 1] - first, 0);
            for (int q = 0; q < 3; q++) f->updates[size + q] = (Update){first + q, j};
            for (int q = 3; q < length; q++) f->updates[size + q] = (Update){first + q, j};
            size += length;
        }
    return size;
}

/* Write a row of the factor from `work`, and return its number of quads. */
static inline int emit(const Factorisation *f, uint32_t *columns, int count, float factor, Quad *row) {
    for (int a = 0; a < 4; a++) columns[count + a] = f->spare;
    int q = 0;
    do {
        for (int a = 0; a < 4; a++) {
            row[q].column[a] = columns[4 * q + a];
            row[q].value[a] = factor * f->work[columns[4 * q + a]].value;
        }
    } while (4 * ++q < count);
    return q;
}

/* Stands in for a pivot that has vanished or changed its sign. */
static float row_size(const Factorisation *f, uint32_t i) {
    float size = fabs(f->diagonal[i]);
    for (int q = f->starts[i]; q < f->starts[i + 1]; q++)
        for (int a = 0; a < 4; a++) size += fabsf(f->quads[q].value[a]);
    return size > 0 ? size : 1;
}

/* In convective and stretched rows, keeps the first-level fill above `drop` times the diagonal, up to the row's own length. Leaving
 * out a positive entry is what makes an incomplete factorisation unstable, so `compensation` times each such entry
 * goes to the diagonal. So does the share `shift` of a convective row's own, which stops an error from growing as it
 * goes round a closed streamline. Returns the number of entries. */
static int64_t factorise(const Factorisation *original, float drop, float compensation, float shift) {
    const Factorisation f = *original; /* a copy stays in registers */
    Slot *const work = f.work;
    int64_t entries = 0;
    for (uint32_t i = 0; i < f.size; i++) {
        int below = 0, above = 0;
        float strongest = 0;
        for (const Quad *quad = f.quads + f.starts[i]; quad < f.quads + f.starts[i + 1]; quad++) {
            for (int a = 0; a < 4; a++) {
                const uint32_t j = quad->column[a];
                work[j] = (Slot){quad->value[a], i + 1};
                f.below[below] = f.above[above] = j;
                below += j < i;
                above += (j > i) & (j < f.size);
            }
            strongest = smaller(strongest, smaller(smaller(quad->value[0], quad->value[1]), smaller(quad->value[2], quad->value[3])));
        }
        const float diagonal = f.diagonal[i] * (1 + shift * f.convective[i]);
        work[i] = (Slot){diagonal, i + 1};
        if (drop < INFINITY && (f.convective[i] | (strongest < -LINE * diagonal))) {
            const int count = list_updates(&f, f.below, below), room = below + above;
            const float least = drop * fabsf(diagonal);
            int fresh = 0;
            for (int u = 0; u < count; u++) {
                const Quad *quad = f.upper + f.updates[u].quad;
                const float multiplier = work[f.updates[u].column].value;
                for (int a = 0; a < 4; a++) {
                    const uint32_t j = quad->column[a];
                    const int wanted = (fabsf(multiplier * quad->value[a]) > least) & (work[j].row != i + 1);
                    work[j].row = pick(wanted, i + 1, work[j].row);
                    f.fresh[fresh] = j;
                    fresh += wanted;
                }
                fresh = fresh < room ? fresh : room;
            }
            int block = 0;
            do
                for (int a = 0; a < 4; a++) {
                    const uint32_t j = pick(block + a < fresh, f.fresh[block + a], f.spare);
                    work[j].value = 0;
                    f.below[below] = f.above[above] = j;
                    below += j < i;
                    above += (j > i) & (j < f.size);
                }
            while ((block += 4) < fresh);
        }
        float dropped[4] = {0};
        sort_columns(f.below, below, f.ordered);
        const int count = list_updates(&f, f.ordered, below);
        for (int u = 0; u < count; u++) { /* what falls outside the pattern is never read */
            const Quad *quad = f.upper + f.updates[u].quad;
            const float multiplier = work[f.updates[u].column].value;
            for (int a = 0; a < 4; a++) {
                Slot *slot = work + quad->column[a];
                const float change = multiplier * quad->value[a];
                slot->value -= change;
                dropped[a] += pick_float((slot->row != i + 1) & (change < 0), change, 0);
            }
        }
        float pivot = work[i].value - compensation * ((dropped[0] + dropped[1]) + (dropped[2] + dropped[3]));
        if (__builtin_expect(!(pivot > 1e-7f * fabsf(diagonal)), 0)) pivot = row_size(original, i);
        f.inverse[i] = 1 / pivot;
        work[f.spare].value = 0;
        f.lower_starts[i + 1] = f.lower_starts[i] + emit(&f, f.ordered, below, 1, f.lower + f.lower_starts[i]);
        f.upper_starts[i + 1] = f.upper_starts[i] + emit(&f, f.above, above, f.inverse[i], f.upper + f.upper_starts[i]);
        entries += below + above + 1;
    }
    return entries;
}
