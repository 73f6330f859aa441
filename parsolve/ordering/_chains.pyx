"""Growing chains of neighbours."""

import numpy as np

from libc.math cimport INFINITY, fabs
from libc.stdint cimport uint8_t, uint32_t

from parsolve.core.branchless cimport bits_of, larger, pick_float, smaller

cdef enum:
    INFLOW = 0
    OUTFLOW = 2

# A chain does not take a coupling weaker than this share of its row's strongest. The diagonal
# neighbours of a stretched bilinear cell have a quarter.
cdef double WEAKEST_LINK = 0.3


cdef inline void _reverse(int* items, int first, int last) noexcept nogil:
    last -= 1
    while first < last:
        items[first], items[last] = items[last], items[first]
        first += 1
        last -= 1


def seed_keys(const double[:, ::1] velocity, const uint8_t[::1] side):
    """Keys that sort by side and then by speed."""
    cdef Py_ssize_t n = velocity.shape[0], i, a
    result = np.empty(n, np.uint32)
    cdef uint32_t[::1] keys = result
    cdef double total
    with nogil:
        for i in range(n):
            total = 0
            for a in range(velocity.shape[1]):
                total += velocity[i, a] * velocity[i, a]
            keys[i] = (<uint32_t>side[i] << 30) | (bits_of(total) >> 1)
    return result


cdef inline int _next_along_wind(
    int d, const int* indptr, const int* indices, const double* x, const double* wind, const uint8_t* taken,
    Py_ssize_t i, double sign, double best,
) noexcept nogil:
    """The free neighbour whose cosine times its absolute value is largest and above `best`."""
    cdef int choice = -1, k, a
    cdef Py_ssize_t j
    cdef double vw, vv, ww, v, w, score
    for k in range(indptr[i], indptr[i + 1]):
        j = indices[k]
        if taken[j]:
            continue
        vw = vv = ww = 0
        for a in range(d):
            v = x[j * d + a] - x[i * d + a]
            w = wind[j * d + a] + wind[i * d + a]
            vw += v * w
            vv += v * v
            ww += w * w
        score = sign * vw * fabs(vw)
        if score > best * vv * ww:
            best, choice = score / (vv * ww), j
    return choice


def follow_wind(
    const int[::1] indptr, const int[::1] indices, const double[:, ::1] x, const double[:, ::1] wind,
    const uint8_t[::1] side, const int[::1] seeds, uint8_t[::1] taken, double min_cosine, int ways,
):
    cdef int n = seeds.shape[0], d = x.shape[1], size = 0, count = 0, s, i, way
    order_array, starts_array = np.empty(n, np.int32), np.zeros(n + 1, np.int32)
    cdef int[::1] order = order_array, starts = starts_array
    cdef double floor = min_cosine * fabs(min_cosine), sign
    with nogil:
        for s in range(n):
            if taken[seeds[s]]:
                continue
            taken[seeds[s]] = 1
            order[size] = seeds[s]
            size += 1
            for way in range(ways):
                i, sign = seeds[s], 1 - 2 * way
                while True:
                    if d == 2:
                        i = _next_along_wind(2, &indptr[0], &indices[0], &x[0, 0], &wind[0, 0], &taken[0], i, sign, floor)
                    else:
                        i = _next_along_wind(d, &indptr[0], &indices[0], &x[0, 0], &wind[0, 0], &taken[0], i, sign, floor)
                    if i < 0:
                        break
                    taken[i] = 1
                    order[size] = i
                    size += 1
                    if side[i] == (INFLOW if way else OUTFLOW):
                        break
                if ways == 2:
                    _reverse(&order[0], starts[count], size)
            count += 1
            starts[count] = size
    return order_array[:size], starts_array[: count + 1].copy()


cdef inline double _squared_distance(int d, const double* p, const double* q) noexcept nogil:
    cdef double total = (p[0] - q[0]) * (p[0] - q[0])
    if d > 1:
        total += (p[1] - q[1]) * (p[1] - q[1])
    if d > 2:
        total += (p[2] - q[2]) * (p[2] - q[2])
    return total


def squared_edge_range(const int[::1] indptr, const int[::1] indices, const double[:, ::1] x, const double[:, ::1] ends):
    """The shortest and the longest edge from each point of `x` to its neighbours in `ends`, squared."""
    cdef int n = indptr.shape[0] - 1, d = x.shape[1], i, k
    shortest_array, longest_array = np.empty(n), np.empty(n)
    cdef double[::1] shortest = shortest_array, longest = longest_array
    cdef double low, high, length
    with nogil:
        for i in range(n):
            low, high = INFINITY, 0
            for k in range(indptr[i], indptr[i + 1]):
                length = _squared_distance(d, &x[i, 0], &ends[indices[k], 0])
                high = max(high, length)
                if length > 0:
                    low = min(low, length)
            shortest[i], longest[i] = low, high
    return shortest_array, longest_array


def follow_short_edges(
    const int[::1] indptr, const int[::1] indices, const double[:, ::1] x, const double[::1] limit, const int[::1] seeds
):
    cdef int n = indptr.shape[0] - 1, d = x.shape[1], size = 0, count = 0, s, i, j, k, way
    order_array, starts_array = np.empty(n, np.int32), np.zeros(n // 2 + 1, np.int32)
    cdef int[::1] order = order_array, starts = starts_array
    cdef uint8_t[::1] taken = np.zeros(n, np.uint8)
    cdef double best, length
    with nogil:
        for s in range(seeds.shape[0]):
            if taken[seeds[s]]:
                continue
            taken[seeds[s]] = 1
            order[size] = seeds[s]
            size += 1
            for way in range(2):
                i = seeds[s]
                while True:
                    best, j = limit[i], -1
                    for k in range(indptr[i], indptr[i + 1]):
                        if not taken[indices[k]]:
                            length = _squared_distance(d, &x[i, 0], &x[indices[k], 0])
                            if length < best:
                                best, j = length, indices[k]
                    if j < 0:
                        break
                    i = j
                    taken[i] = 1
                    order[size] = i
                    size += 1
                _reverse(&order[0], starts[count], size)
            if size - starts[count] == 1:
                size -= 1
                taken[seeds[s]] = 0
            else:
                count += 1
                starts[count] = size
    return order_array[:size], starts_array[: count + 1].copy()


def strongest_pairs(
    const int[::1] indptr, const int[::1] indices, const float[::1] values, const float[::1] mirror, float ratio
):
    """For each row that lies on a line, its one or two neighbours along it; -1 elsewhere."""
    cdef int n = indptr.shape[0] - 1, i, k, j1, j2
    result = np.empty((n, 2), np.int32)
    cdef int[:, ::1] partners = result
    cdef float total, w, w1, w2
    with nogil:
        for i in range(n):
            total = w1 = w2 = 0
            j1 = j2 = -1
            for k in range(indptr[i], indptr[i + 1]):
                w = pick_float(indices[k] != i, -values[k] - mirror[k], 0)
                total += w
                w2 = larger(w2, smaller(w1, w))
                w1 = larger(w1, w)
            if w1 > 0 and w1 + w2 > ratio * (total - w1 - w2):
                for k in range(indptr[i], indptr[i + 1]):
                    w = pick_float(indices[k] != i, -values[k] - mirror[k], 0)
                    if w == w1 and j1 < 0:
                        j1 = indices[k]
                    elif w == w2 and w2 >= WEAKEST_LINK * w1:
                        j2 = indices[k]
            partners[i, 0], partners[i, 1] = j1, j2
    return result


cdef inline int _next_partner(const int* partners, const uint8_t* taken, Py_ssize_t i) noexcept nogil:
    cdef Py_ssize_t j, which
    for which in range(2):
        j = partners[2 * i + which]
        if j >= 0 and not taken[j] and (partners[2 * j] == i or partners[2 * j + 1] == i):
            return j
    return -1


def join_partners(const int[:, ::1] partners):
    """Chains of the nodes that name each other as partners."""
    cdef int n = partners.shape[0], size = 0, count = 0, seed, i, way
    order_array, starts_array = np.empty(n, np.int32), np.zeros(n // 2 + 1, np.int32)
    cdef int[::1] order = order_array, starts = starts_array
    cdef uint8_t[::1] taken = np.zeros(n, np.uint8)
    with nogil:
        for seed in range(n):
            if taken[seed] or _next_partner(&partners[0, 0], &taken[0], seed) < 0:
                continue
            taken[seed] = 1
            order[size] = seed
            size += 1
            for way in range(2):
                i = _next_partner(&partners[0, 0], &taken[0], seed)
                while i >= 0:
                    taken[i] = 1
                    order[size] = i
                    size += 1
                    i = _next_partner(&partners[0, 0], &taken[0], i)
                _reverse(&order[0], starts[count], size)
            count += 1
            starts[count] = size
    return order_array[:size], starts_array[: count + 1].copy()
