/* The incomplete factorisation M = D (I + L)(I + U), row by row, on rows of quads, and the solves with it.
 * Every pass over a factor is one flat loop over its quads, with no branch that depends on a row's length. */
#pragma once

#include <float.h>
#include <math.h>

#include "parsolve/pc/flowmg/lanes.h"
#include "parsolve/pc/flowmg/quads.h"

enum { BATCH = 16 };

/* L or U: its quads in the order of the rows, and the row of each. A row may have none. */
typedef struct {
    Quad *quads;
    uint32_t *rows;
    uint32_t count;
} Triangle;

/* tuning.Factors explains these. */
typedef struct {
    float drop, compensation, relaxation, shift;
    int everywhere;
    float line;
} Rule;

typedef struct {
    uint32_t size, spare;
    const int *starts;
    const Quad *quads;
    const double *diagonal;
    const uint8_t *convective; /* by row */
    Triangle lower, upper;
    float *inverse;
    uint32_t *upper_starts;
    float *work;                       /* for each column, UNLISTED at first */
    uint32_t *updates;                 /* room for the quads of all the rows of U that one row uses, plus 8 */
    uint32_t *below, *above, *ordered; /* each with BATCH times `stride`, and then four times the room of `updates` */
    size_t stride;                     /* the length of the widest row, plus 4 */
} Factorisation;

/* A row on its way: the lists of its columns below and above the diagonal, and the sums of what it has dropped. */
typedef struct {
    uint32_t *below, *below_end, *above, *above_end;
    Reals positive, all;
} Row;

/* Subtract the listed rows of U from `work`. If `fills`, a product above `least` may add a column to row i. */
INLINE void eliminate(const Factorisation *f, const uint32_t *listed, const uint32_t *last, Row *row, int fills, float least, Ints i) {
    uint32_t *end = f->updates;
    for (; listed < last; listed++) {
        const uint32_t first = f->upper_starts[*listed], length = f->upper_starts[*listed + (size_t)1] - first;
        *(Ints *)end = all_of(first) + (Ints){0, 1, 2, 3};
        if (__builtin_expect(length > 4, 0))
            for (uint32_t q = 4; q < length; q += 4) *(Ints *)(end + q) = all_of(first + q) + (Ints){0, 1, 2, 3};
        end += length;
    }
    const Triangle upper = f->upper;
    float *const work = f->work;
    for (const uint32_t *q = f->updates; q < end; q++) {
        const Quad *quad = upper.quads + *q;
        const Places at = places_at(quad->column);
        const Reals terms = work[upper.rows[*q]] * *(const Reals *)quad->value, before = fetch(work, at);
        Ints outside = (Ints)before == all_of(INT32_MIN);
        if (fills) {
            const Ints kept = outside & (lanes_abs(terms) > least), columns = *(const Ints *)quad->column;
            row->below_end = append(row->below_end, columns, kept & (columns < i));
            row->above_end = append(row->above_end, columns, kept & (columns > i));
            outside ^= kept;
        }
        store(work, at, before - only(~outside, terms));
        row->all -= only(outside, terms);
        row->positive -= lanes_min(only(outside, terms), (Reals){0});
    }
}

/* Move the listed columns from `work` into row i of a factor. Its last quad is padded with the column `padding`. */
INLINE void emit(float *work, const uint32_t *columns, uint32_t *end, float factor, uint32_t padding, uint32_t i, Triangle *t) {
    *(Ints *)end = all_of(padding);
    Quad *quad = t->quads + t->count;
    uint32_t *row = t->rows + t->count;
    t->count += (end - columns + 3) >> 2;
    do {
        const Places at = places_at(columns);
        *(Reals *)quad->value = factor * take(work, at);
        *(Ints *)quad->column = *(const Ints *)columns;
        quad++, *row++ = i;
    } while ((columns += 4) < end);
}

/* Stands in for a pivot that has vanished or changed its sign. */
static float row_size(const int *starts, const Quad *quads, const double *diagonal, uint32_t i) {
    float size = fabs(diagonal[i]);
    for (int q = starts[i]; q < starts[i + 1]; q++)
        for (int a = 0; a < 4; a++) size += fabsf(quads[q].value[a]);
    return size > 0 ? size : 1;
}

/* Drop the listed entries that are not above `least`, and return the list's new end. */
INLINE uint32_t *trim(float *work, Row *row, uint32_t *list, const uint32_t *end, float least) {
    uint32_t *kept = list;
    for (; list < end; list++) {
        const uint32_t j = *kept = *list;
        const Reals value = {work[j]};
        const Ints large = lanes_abs(value) > least;
        row->all += only(~large, value);
        row->positive += lanes_max(only(~large, value), (Reals){0});
        work[j] = large[0] ? value[0] : UNLISTED;
        kept -= large[0];
    }
    return kept;
}

/* List the columns of row i on each side of the diagonal. */
INLINE void split(const Factorisation *f, uint32_t i, Row *row) {
    uint32_t *below = row->below, *above = row->above;
    for (const Quad *quad = f->quads + f->starts[i], *last = f->quads + f->starts[i + 1];;) {
        const Ints columns = *(const Ints *)quad->column;
        below = append(below, columns, columns < all_of(i));
        above = append(above, columns, (columns > all_of(i)) & (columns < all_of(f->size)));
        if (++quad == last) break;
    }
    *(Ints *)below = all_of(INT32_MAX);
    row->below_end = below, row->above_end = above;
}

/* Row i of L and U. Returns its number of entries. */
INLINE int factor_row(Factorisation *f, const Rule *rule, uint32_t i, Row row) {
    float *const work = f->work;
    Reals strongest = {0};
    for (const Quad *quad = f->quads + f->starts[i], *last = f->quads + f->starts[i + 1];;) {
        store(work, places_at(quad->column), *(const Reals *)quad->value + 0.0f);
        strongest = lanes_min(strongest, *(const Reals *)quad->value);
        if (++quad == last) break;
    }
    const int special = f->convective[i] | rule->everywhere;
    const float diagonal = work[i] = (float)f->diagonal[i] * (1 + rule->shift * special);
    uint32_t *const given = row.below_end;
    row.positive = row.all = (Reals){0};
    if (rule->drop < INFINITY && (special || bits_of_lanes(strongest < -rule->line * diagonal))) {
        uint32_t *const given_above = row.above_end;
        const int room = (given - row.below) + (given_above - row.above);
        float least = rule->drop * fabsf(diagonal);
        eliminate(f, row.below, given, &row, 1, least, all_of(i));
        while ((row.below_end - given) + (row.above_end - given_above) > room) { /* a row at most doubles */
            least = 2 * least + FLT_MIN;
            row.below_end = trim(work, &row, given, row.below_end, least);
            row.above_end = trim(work, &row, given_above, row.above_end, least);
        }
        if (row.below_end > given) eliminate(f, given, row.below_end, &row, 0, 0, all_of(i));
    } else {
        eliminate(f, row.below, given, &row, 0, 0, all_of(i));
    }
    const float positive = sum_of(row.positive), all = sum_of(row.all);
    const float added = rule->compensation * positive + rule->relaxation * (all - positive);
    float pivot = work[i] + (added > all ? added : all);
    if (__builtin_expect(!(pivot > 1e-7f * fabsf(diagonal)), 0)) pivot = row_size(f->starts, f->quads, f->diagonal, i);
    const float inverse = f->inverse[i] = 1 / pivot;
    work[i] = 0;
    emit(work, row.below, row.below_end, inverse, f->spare, i, &f->lower);
    emit(work, row.above, row.above_end, inverse, i, i, &f->upper); /* one column for all padding would serialise eliminate */
    work[i] = UNLISTED;
    f->upper_starts[i + 1] = f->upper.count;
    return (row.below_end - row.below) + (row.above_end - row.above) + 1;
}

/* Each row is eliminated with its own lower entries, as in ILU(0), keeps the fill that is large, and is eliminated
 * with that too. Returns the number of entries.
 *
 * A row is one long chain of steps that wait for each other, so the first steps are done for a batch of rows at a time.
 * Their lists lie in reverse order, and so a list that grows overwrites only those of finished rows. */
CLONED static int64_t factorise(Factorisation *original, const Rule rule) {
    Factorisation f = *original; /* a copy that no store can alias */
    Row rows[BATCH];
    int64_t entries = 0;
    for (uint32_t first = 0; first < f.size; first += BATCH) {
        const int count = f.size - first < BATCH ? f.size - first : BATCH;
        for (int r = 0; r < count; r++) {
            const size_t place = (BATCH - 1 - r) * f.stride;
            rows[r].below = f.below + place, rows[r].above = f.above + place;
            split(&f, first + r, rows + r);
        }
        for (int r = 0; r < count; r++) {
            const int length = rows[r].below_end - rows[r].below;
            uint32_t *ordered = f.ordered + (rows[r].below - f.below);
            sort_columns(rows[r].below, length, ordered);
            rows[r].below = ordered, rows[r].below_end = ordered + length;
        }
        for (int r = 0; r < count; r++) entries += factor_row(&f, &rule, first + r, rows[r]);
    }
    *original = f;
    return entries;
}

static inline void subtract_quad(const Triangle *t, size_t q, double *x) {
    const Pair sum = quad_times(t->quads + q, x);
    x[t->rows[q]] -= sum[0] + sum[1];
}

/* x = (I + U)⁻¹ (I + L)⁻¹ x */
static void substitute(const Triangle lower, const Triangle upper, double *x) {
    for (size_t q = 0; q < lower.count; q++) subtract_quad(&lower, q, x);
    for (size_t q = upper.count; q--;) subtract_quad(&upper, q, x);
}

static inline void subtract_quad_transposed(const Triangle *t, size_t q, double *x) {
    const double value = x[t->rows[q]];
    for (int a = 0; a < 4; a++) x[t->quads[q].column[a]] -= t->quads[q].value[a] * value;
}

/* x = (I + L)⁻ᵀ (I + U)⁻ᵀ x */
static void substitute_transposed(const Triangle lower, const Triangle upper, double *x) {
    for (size_t q = 0; q < upper.count; q++) subtract_quad_transposed(&upper, q, x);
    for (size_t q = lower.count; q--;) subtract_quad_transposed(&lower, q, x);
}
