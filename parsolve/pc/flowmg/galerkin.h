/* The coarse matrix Pᵀ A P. Each row of Pᵀ A is summed whole and then multiplied by P, so A P is never stored. */
#pragma once

#include "parsolve/pc/flowmg/lanes.h"
#include "parsolve/pc/flowmg/quads.h"

typedef struct {
    const int *starts;
    const Quad *quads;
    const double *diagonal;
    const uint32_t *parents; /* `width` for each fine node */
    int width;               /* 2 or 4 */
    float *fine, *coarse;    /* sums by column, UNLISTED at first */
    uint32_t *reached;       /* room for all the entries of A, plus 8 */
    uint32_t *columns;       /* four times as much */
} Product;

/* sums[columns] += terms, for columns that differ unless they are padding. Returns the columns, with -1 for those that
 * were listed before. The caller compacts them later, since a store to a place that depends on a load would stall
 * the next loads. */
INLINE Ints add(float *sums, Ints columns, Places at, Reals terms) {
    const Reals before = fetch(sums, at);
    store(sums, at, before + (terms + 0.0f));
    return columns | ((Ints)before != all_of(INT32_MIN));
}

/* Keep the entries of a list that are at least `least`, and return its new end. */
INLINE uint32_t *compact(uint32_t *list, const uint32_t *end, int least) {
    uint32_t *kept = list;
    for (; list < end; list += 4) kept = append(kept, *(Ints *)list, *(Ints *)list >= all_of(least));
    return kept;
}

/* One row, given the places in `parents` that name its coarse node. Writes it in the order of its columns, counted
 * from `first`, with a diagonal that gives it the sum `sum`. Returns its length. */
CLONED static int coarse_row(const Product p, uint32_t row, const uint32_t *child, const uint32_t *last, int first, double sum, int *indices, double *values) {
    uint32_t *end = p.reached;
    for (; child < last; child++) {
        const uint32_t i = *child >> (p.width >> 1);
        const float weight = p.parents[*child] & 255, before = p.fine[i];
        p.fine[i] = before + (weight * (float)p.diagonal[i] + 0.0f);
        *(Ints *)end = (Ints){i, -1, -1, -1} | ((Ints)(Reals){before} != all_of(INT32_MIN));
        end += 4;
        for (const Quad *quad = p.quads + p.starts[i], *stop = p.quads + p.starts[i + 1];;) {
            *(Ints *)end = add(p.fine, *(const Ints *)quad->column, places_at(quad->column), weight * *(const Reals *)quad->value);
            end += 4;
            if (++quad == stop) break;
        }
    }
    const uint32_t *reached_end = compact(p.reached, end, 0);
    *(Ints *)p.columns = (Ints){row, -1, -1, -1};
    p.coarse[row] = 0, end = p.columns + 4;
    for (const uint32_t *j = p.reached; j < reached_end; j++, end += 4) {
        const uint32_t *parents = p.parents + (size_t)p.width * *j;
        const Ints entries = p.width == 4 ? *(const Ints *)parents : (Ints){parents[0], parents[1], *j % 8 << 8, (*j % 8 + 8) << 8};
        const Ints columns = entries >> 8;
        const Reals terms = p.fine[*j] * __builtin_convertvector(entries & 255, Reals);
        p.fine[*j] = UNLISTED;
        *(Ints *)end = add(p.coarse, columns, (Places){(uint32_t)columns[0], (uint32_t)columns[1], (uint32_t)columns[2], (uint32_t)columns[3]}, terms);
    }
    end = compact(p.columns, end, first);
    const int length = end - p.columns;
    *(Ints *)end = all_of(INT32_MAX);
    sort_columns(p.columns, length, (uint32_t *)indices);
    int middle = 0;
    p.coarse[row] = 0;
    for (int k = 0; k < length; k++) {
        const uint32_t j = indices[k];
        sum -= values[k] = p.coarse[j] * (1 / (255.0 * 255.0));
        p.coarse[j] = UNLISTED;
        indices[k] = j - first;
        middle += j < row;
    }
    values[middle] = sum;
    return length;
}
