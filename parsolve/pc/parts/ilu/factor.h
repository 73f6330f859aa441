/* The numeric factorisation, in vectors of LANES numbers of the type REAL. ilu.h includes this once for each kind. */

typedef REAL NAMED(Lanes) __attribute__((vector_size(LANES * sizeof(REAL)), aligned(sizeof(REAL)), may_alias));
#define Lanes NAMED(Lanes)

typedef REAL NAMED(Quarter) __attribute__((vector_size(4 * sizeof(REAL)), aligned(sizeof(REAL)), may_alias));
#define STORE(address, quartet) (*(NAMED(Quarter) *)(address) = __builtin_convertvector(quartet, NAMED(Quarter)))

/* The vector q of a block, whose columns take n vectors each, times a column. */
#define PRODUCT(result, block, column) \
    Lanes result = (block)[q] * (column)[0], result##_odd = -(Lanes){0}; \
    if (w > 1) result##_odd = (block)[n + q] * (column)[1]; \
    for (ptrdiff_t e = 2; e + 1 < w; e += 2) \
        result += (block)[e * n + q] * (column)[e], result##_odd += (block)[(e + 1) * n + q] * (column)[e + 1]; \
    if (w > 1 && w % 2) result += (block)[(w - 1) * n + q] * (column)[w - 1]; \
    result += result##_odd

/* `work` holds a row's blocks with padded columns, and two more. `slot` is 0 for each node. `condition` gets a
 * rough condition number of the worst pivot. */
INLINE ptrdiff_t NAMED(factor)(
    ptrdiff_t w, int kind, const Factors *factors, const Source *matrix, Safety safety, void *work, int *slot, double *condition
) {
    const Factors f = *factors;
    const Source A = *matrix;
    const ptrdiff_t n = (w + LANES - 1) / LANES, area = w * n, fours = QUARTETS(w);
    REAL *const L = f.L, *const U = f.U;
    Lanes *const lost = work, *const row = lost + area; /* the row's slot 0 takes the dropped fill */
    char *spare = f.spare;
    LOCAL(Quartet, block, w * fours);
    LOCAL(Quartet, inverse, w * fours);
    LOCAL(Quartet, scales, fours);
    LOCAL(double, before, w); /* the diagonal's sizes, which show what cancels in a pivot */
    double worst = 0;
    FOR(t, f.size) {
        const ptrdiff_t i = f.order[t], below = f.lower[t + 1] - f.lower[t], above = f.upper[t + 1] - f.upper[t];
        const int *left = f.lower_nodes + f.lower[t], *right = f.upper_nodes + f.upper[t];
        if (t + 2 < f.size && w > 1 && w < 8) /* the order jumps about in the matrix */
            for (ptrdiff_t k = A.indptr[f.order[t + 2]]; k < A.indptr[f.order[t + 2] + 1]; k++)
                for (ptrdiff_t e = 0; e < w * w; e += 8) __builtin_prefetch(block_of(&A, k, w) + e);
        FOR(k, below) slot[left[k]] = k + 1;
        FOR(k, above) slot[right[k]] = below + k + 1;
        memset(work, 0, (2 + below + above) * area * sizeof(Lanes));
        scale_rows(w, &A, i, scales);
        give(w, scales, f.scales + t * w);
        for (ptrdiff_t k = A.indptr[i]; k < A.indptr[i + 1]; k++) {
            const double *values = block_of(&A, k, w);
            Lanes *restrict target = row + (A.indices[k] < f.size ? slot[A.indices[k]] : 0) * area;
            FOR(c, w) FOR(q, fours) STORE((REAL *)(target + c * n) + 4 * q, PART(w, values + c * w, q) * scales[q]);
        }
        REAL *const pivot = (REAL *)(row + below * area);
        FOR(e, w) before[e] = fabs(pivot[e * n * LANES + e]);
        FOR(k, below - 1) {
            const ptrdiff_t earlier = f.turn[left[k]], first = f.upper[earlier], last = f.upper[earlier + 1];
            Lanes few[6];
            const int small = __builtin_constant_p(w) && area <= 6;
            const Lanes *own = small ? few : row + (k + 1) * area;
            if (small) FOR(e, area) few[e] = row[(k + 1) * area + e];
            if (safety.compensation)
                for (ptrdiff_t m = first; m < last; m++) {
                    const ptrdiff_t place = slot[f.upper_nodes[m]];
                    const REAL dropped = !place;
                    FOR(c, w) FOR(q, n) {
                        PRODUCT(fill, own, U + (m * w + c) * w);
                        row[place * area + c * n + q] -= fill;
                        const __typeof__(fill < 0) sign = (__typeof__(fill < 0))(-(Lanes){0});
                        lost[c * n + q] += dropped * (Lanes)((__typeof__(fill < 0))fill & ~sign);
                    }
                }
            else
                for (ptrdiff_t m = first; m < last; m++) {
                    const ptrdiff_t place = slot[f.upper_nodes[m]];
                    if (place || w <= 2) FOR(c, w) FOR(q, n) {
                        PRODUCT(fill, own, U + (m * w + c) * w);
                        row[place * area + c * n + q] -= fill;
                    }
                }
        }
        if (safety.shift || safety.compensation)
            FOR(e, w) {
                REAL *diagonal = pivot + e * n * LANES + e, added = safety.shift ? safety.shift[e] * fabs(*diagonal) : 0;
                if (safety.compensation) FOR(c, w) added += safety.compensation[c * w + e] * ((REAL *)lost)[c * n * LANES + e];
                *diagonal += copysign(added, *diagonal);
            }
        FOR(c, w) FOR(q, fours) block[c * fours + q] = QUARTET(kind, pivot, c * n * LANES + 4 * q);
        if (!invert(w, block, inverse)) return i;
        double product = 0;
        FOR(e, w) product += fabs(inverse[e * fours + e / 4][e % 4]) * before[e];
        worst = product > worst ? product : worst;
        FOR(c, w) FOR(q, fours) STORE(pivot + c * n * LANES + 4 * q, -inverse[c * fours + q]);
        FOR(k, below * w) FOR(q, n) *(Lanes *)(L + (f.lower[t] * w + k) * w + q * LANES) = row[area + k * n + q];
        FOR(k, above * w) FOR(q, n) {
            PRODUCT(sum, row + below * area, (REAL *)(row + (below + 1) * area + k * n));
            *(Lanes *)(U + (f.upper[t] * w + k) * w + q * LANES) = -sum;
        }
        FOR(k, below) slot[left[k]] = 0;
        FOR(k, above) slot[right[k]] = 0;
    }
    *condition = worst / w;
    return -1;
}

#undef PRODUCT
#undef STORE
#undef Lanes
#undef NAMED
#undef LANES
#undef REAL
