/* The inner steps of assembly on several nodes at once, in vectors that every 64-bit processor has. */
#pragma once

typedef int FourInts __attribute__((vector_size(16), aligned(4)));
typedef double TwoDoubles __attribute__((vector_size(16), aligned(8)));

/* Where a sorted row holds each of four columns. Counting has no branch to mispredict. */
static inline void find_four(const int *indices, int first, int last, const int *columns, int *places) {
    const FourInts wanted = *(const FourInts *)columns;
    FourInts found = {first, first, first, first};
    for (int k = first; k < last; k++) found -= wanted > indices[k];
    *(FourInts *)places = found;
}

/* row += factor * values, for `size` entries rounded up to an even number. */
static inline __attribute__((always_inline)) void add_multiple(int size, double factor, const double *values, double *row) {
    for (int j = 0; j < size; j += 2) *(TwoDoubles *)(row + j) += factor * *(const TwoDoubles *)(values + j);
}
