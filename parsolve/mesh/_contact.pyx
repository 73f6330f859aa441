"""Searches among a mesh's facets: what lies just outside each, and how far the nearest is from a point.

Nothing lies just outside a sound mesh.
A ray leaves each facet along the axis nearest to its normal, and a tree of boxes finds the facets that it crosses.
If it first leaves the mesh again, it started inside a cell. Quadrilaterals are taken as the curved faces that they are.
"""

import numpy as np

from libc.math cimport INFINITY, copysign, fabs, sqrt
from libc.stdint cimport int8_t

cdef enum:
    LEAF = 6  # facets in a box that is not divided
    FREE = 0
    TOUCHING = 1
    SUNK = 2
    BURIED = 3

cdef double CONTACT_SHARE = 0.01  # of a facet's width and of its cell's depth: a wider gap is meant


cdef struct Surface:
    int count
    const double* points  # three coordinates each
    const int* facets  # four nodes each, padded with -1
    const int* cells  # of each facet
    double* gaps  # two for each facet: what rounding may open, and what its size lets pass for no gap
    double* boxes  # lower and upper corners; box k is divided into 2k + 1 and 2k + 2
    int* order  # of the facets, in which each box has a range


cdef struct Ray:
    int facet, axis
    double origin[3]
    double sense  # along the axis, times the normal's share of it: so distances are from the facet's plane
    double start, end, margin, depth
    bint whole  # whether to count every crossing, or to stop at the nearest
    double nearest
    int leaving, before, ahead, total  # crossings count 1 out of the mesh and -1 into it
    int opposite, alike, behind  # facets, or -1


cdef void _patch(const Surface* surface, int facet, double[4][3] terms) noexcept nogil:
    """The facet as terms[0] + s terms[1] + r terms[2] + s r terms[3]. An edge is drawn out along z."""
    cdef const int* nodes = surface.facets + 4 * <Py_ssize_t>facet
    cdef const double* x
    cdef int a
    for a in range(3):
        x = surface.points + a
        terms[0][a] = x[3 * <Py_ssize_t>nodes[0]]
        terms[1][a] = x[3 * <Py_ssize_t>nodes[1]] - terms[0][a]
        terms[3][a] = 0
        if nodes[2] < 0:
            terms[2][a] = a == 2
        elif nodes[3] < 0:
            terms[2][a] = x[3 * <Py_ssize_t>nodes[2]] - terms[0][a]
        else:
            terms[2][a] = x[3 * <Py_ssize_t>nodes[3]] - terms[0][a]
            terms[3][a] = x[3 * <Py_ssize_t>nodes[2]] - x[3 * <Py_ssize_t>nodes[3]] - terms[1][a]


cdef double _normal(double[4][3] terms, double s, double r, double* normal) noexcept nogil:
    """Returns its length before it was scaled to 1."""
    cdef int a, u, v
    for a in range(3):
        u, v = (a + 1) % 3, (a + 2) % 3
        normal[a] = (terms[1][u] + r * terms[3][u]) * (terms[2][v] + s * terms[3][v])
        normal[a] -= (terms[1][v] + r * terms[3][v]) * (terms[2][u] + s * terms[3][u])
    cdef double length = sqrt(normal[0] * normal[0] + normal[1] * normal[1] + normal[2] * normal[2])
    for a in range(3):
        normal[a] /= length
    return length


cdef int _crossings(const Surface* surface, int facet, const Ray* ray, double* distances, int* signs) noexcept nogil:
    """How often the ray's line crosses the facet, which is at most twice."""
    cdef double p[4][3]
    cdef double roots[2]
    cdef int w = ray.axis, u = (w + 1) % 3, v = (w + 2) % 3, k, found = 0
    cdef double s, r, across_u, across_v, turn
    cdef const int* nodes = surface.facets + 4 * <Py_ssize_t>facet
    _patch(surface, facet, p)
    for k in range(3):
        p[0][k] -= ray.origin[k]
    cdef double second = p[1][u] * p[3][v] - p[1][v] * p[3][u]
    cdef double first = p[0][u] * p[3][v] - p[0][v] * p[3][u] + p[1][u] * p[2][v] - p[1][v] * p[2][u]
    cdef double constant = p[0][u] * p[2][v] - p[0][v] * p[2][u]
    cdef double q = first * first - 4 * second * constant
    if not q > 0:
        return 0
    q = -(first + copysign(sqrt(q), first)) / 2
    roots[0], roots[1] = constant / q, q / second if second else -1
    for k in range(2):
        s = roots[k]
        if not 0 <= s <= 1:
            continue
        across_u, across_v = p[2][u] + s * p[3][u], p[2][v] + s * p[3][v]
        if fabs(across_u) > fabs(across_v):
            r = -(p[0][u] + s * p[1][u]) / across_u
        else:
            r = -(p[0][v] + s * p[1][v]) / across_v
        if 0 <= r <= (1 - s if nodes[2] >= 0 > nodes[3] else 1):
            turn = (p[1][u] + r * p[3][u]) * across_v - (p[1][v] + r * p[3][v]) * across_u
            distances[found] = ray.sense * (p[0][w] + s * p[1][w] + r * (p[2][w] + s * p[3][w]))
            signs[found] = 1 if turn * ray.sense > 0 else -1
            found += 1
    return found


cdef inline double _reach(const Surface* surface, int facet, const Ray* ray) noexcept nogil:
    """The distance within which another facet touches this one."""
    cdef const double* gaps = surface.gaps + 2 * <Py_ssize_t>facet
    return min(gaps[0], ray.margin * gaps[1])


cdef void _meet(const Surface* surface, int facet, Ray* ray) noexcept nogil:
    cdef double distances[2]
    cdef int signs[2]
    cdef int k, count = _crossings(surface, facet, ray, distances, signs)
    if not count:
        return
    cdef double reach = min(_reach(surface, facet, ray), _reach(surface, ray.facet, ray))
    cdef bint foreign = count == 1 and surface.cells[facet] != surface.cells[ray.facet]
    for k in range(count):
        ray.total += signs[k]
        if distances[k] < -_reach(surface, ray.facet, ray):
            ray.before += signs[k]
        if foreign and fabs(distances[k]) <= reach:
            if signs[k] < 0:
                ray.opposite = facet
            else:
                ray.alike = facet
        elif distances[k] > 0:
            ray.ahead += signs[k]
            if distances[k] < ray.nearest:
                ray.nearest, ray.leaving = distances[k], signs[k]
        elif foreign and signs[k] < 0 and distances[k] > -ray.depth / 2:
            ray.behind = facet
    if not ray.whole and ray.opposite >= 0:
        ray.end = -ray.start
    elif not ray.whole:
        ray.end = min(ray.end, max(ray.nearest, -ray.start))


cdef inline bint _beside(const Surface* surface, int facet, const Ray* ray) noexcept nogil:
    """Whether the ray's line passes through the facet's own box."""
    cdef const int* nodes = surface.facets + 4 * <Py_ssize_t>facet
    cdef int u = (ray.axis + 1) % 3, v = (ray.axis + 2) % 3, m, sides = 0
    cdef const double* x
    for m in range(4):
        x = surface.points + 3 * <Py_ssize_t>nodes[m if nodes[m] >= 0 else 0]
        sides |= (x[u] <= ray.origin[u]) | (x[u] >= ray.origin[u]) << 1
        sides |= (x[v] <= ray.origin[v]) << 2 | (x[v] >= ray.origin[v]) << 3
    return sides == 15


cdef void _follow(const Surface* surface, Ray* ray, Py_ssize_t box, int low, int high) noexcept nogil:
    cdef const double* corners = surface.boxes + 6 * box
    cdef int w = ray.axis, k, middle = low + (high - low) // 2
    for k in range(3):
        if k != w and not corners[k] <= ray.origin[k] <= corners[3 + k]:
            return
    cdef double one = ray.sense * (corners[w] - ray.origin[w]), other = ray.sense * (corners[3 + w] - ray.origin[w])
    if max(one, other) < ray.start or min(one, other) > ray.end:
        return
    if high - low <= LEAF:
        for k in range(low, high):
            if surface.order[k] != ray.facet and _beside(surface, surface.order[k], ray):
                _meet(surface, surface.order[k], ray)
    elif ray.sense > 0:
        _follow(surface, ray, 2 * box + 1, low, middle)
        _follow(surface, ray, 2 * box + 2, middle, high)
    else:
        _follow(surface, ray, 2 * box + 2, middle, high)
        _follow(surface, ray, 2 * box + 1, low, middle)


cdef void _cast(const Surface* surface, Ray* ray, bint whole) noexcept nogil:
    ray.whole, ray.nearest, ray.end = whole, INFINITY, INFINITY
    ray.start = -INFINITY if whole else -_reach(surface, ray.facet, ray)
    ray.leaving = ray.before = ray.ahead = ray.total = 0
    ray.opposite = ray.alike = ray.behind = -1
    _follow(surface, ray, 0, 0, surface.count)


cdef int _judge(const Surface* surface, Ray* ray, double s, double r, int* partner) noexcept nogil:
    """What lies outside the ray's facet at the place (s, r)."""
    cdef double p[4][3]
    cdef double normal[3]
    cdef int signs[2]
    cdef const int* nodes = surface.facets + 4 * <Py_ssize_t>ray.facet
    cdef int a
    if nodes[3] < 0:
        s, r = (s, 0.0) if nodes[2] < 0 else (s * (1 - r), r)
    _patch(surface, ray.facet, p)
    _normal(p, s, r, normal)
    ray.axis = 0
    for a in range(3):
        ray.origin[a] = p[0][a] + s * p[1][a] + r * (p[2][a] + s * p[3][a])
        if fabs(normal[a]) > fabs(normal[ray.axis]):
            ray.axis = a
    ray.sense = normal[ray.axis]
    if nodes[3] >= 0 and _crossings(surface, ray.facet, ray, normal, signs) != 1:
        return FREE  # where a face with a blunt corner folds over itself
    _cast(surface, ray, False)
    if ray.alike >= 0 or (ray.leaving > 0 > ray.opposite):
        _cast(surface, ray, True)
        if ray.total != -1:  # rounding lost a crossing
            return FREE
        if ray.alike >= 0 and ray.before < -1:  # the line has entered two cells, and left neither
            return BURIED
        if ray.alike < 0 and ray.opposite < 0 and ray.ahead > 0:
            partner[0] = ray.behind
            return SUNK if ray.behind >= 0 else BURIED
    partner[0] = ray.opposite
    return TOUCHING if ray.opposite >= 0 else FREE


cdef void _halve(int* order, double* centres, int low, int high, int middle) noexcept nogil:
    """Bring the half of a range with the lower centres, along its longest axis, to the front. Hoare's selection."""
    cdef Py_ssize_t i, j, k
    cdef int a, axis = 0
    cdef double least, most, longest = 0, pivot
    cdef unsigned long long random = low
    for a in range(3):
        least, most, k = INFINITY, -INFINITY, low
        while k < high:
            least, most = min(least, centres[3 * k + a]), max(most, centres[3 * k + a])
            k += 1 + (high - low) // 64  # a sample is enough
        if most - least > longest:
            longest, axis = most - least, a
    high -= 1
    while low < high:
        random = random * 6364136223846793005ULL + 1442695040888963407ULL
        pivot, i, j = centres[3 * (low + <Py_ssize_t>(random >> 33) % (high - low + 1)) + axis], low, high
        while i <= j:
            while centres[3 * i + axis] < pivot:
                i += 1
            while centres[3 * j + axis] > pivot:
                j -= 1
            if i <= j:
                order[i], order[j] = order[j], order[i]
                for a in range(3):
                    centres[3 * i + a], centres[3 * j + a] = centres[3 * j + a], centres[3 * i + a]
                i, j = i + 1, j - 1
        if j < middle:
            low = i
        if middle < i:
            high = j


cdef void _build(Surface* surface, double* centres, Py_ssize_t box, int low, int high) noexcept nogil:
    cdef double* corners = surface.boxes + 6 * box
    cdef const double* halves = surface.boxes + 6 * (2 * box + 1)
    cdef int a, k, m, middle = low + (high - low) // 2
    cdef Py_ssize_t node
    if high - low > LEAF:
        _halve(surface.order, centres, low, high, middle)
        _build(surface, centres, 2 * box + 1, low, middle)
        _build(surface, centres, 2 * box + 2, middle, high)
        for a in range(3):
            corners[a], corners[3 + a] = min(halves[a], halves[6 + a]), max(halves[3 + a], halves[9 + a])
        return
    for a in range(3):
        corners[a], corners[3 + a] = INFINITY, -INFINITY
        for k in range(low, high):
            for m in range(4):
                node = surface.facets[4 * <Py_ssize_t>surface.order[k] + m]
                if node >= 0:
                    corners[a] = min(corners[a], surface.points[3 * node + a])
                    corners[3 + a] = max(corners[3 + a], surface.points[3 * node + a])


def outside(
    const double[:, ::1] points,
    const double[::1] rounding,
    const int[:, ::1] facets,
    const int[::1] cells,
    const double[:, ::1] inner,
    const double[:, ::1] places,
):
    """For each facet what lies outside it, and the facet that it touches or has sunk behind, or -1.

    `inner` is the centre of each facet's cell. `places` has rows of (s, r) on a facet and a factor on the gap allowed.
    """
    cdef int count = facets.shape[0], f, k, a, m, size, verdict, partner = -1
    cdef Py_ssize_t leaves = 1
    while leaves * LEAF < count:
        leaves *= 2
    verdict_array, partner_array = np.zeros(count, np.int8), np.full(count, -1, np.int32)
    cdef int8_t[::1] verdicts = verdict_array
    cdef int[::1] partners = partner_array, order = np.arange(count, dtype=np.int32)
    cdef double[::1] gaps = np.empty(2 * <Py_ssize_t>count), depths = np.empty(count), boxes = np.empty(12 * leaves)
    cdef double[:, ::1] centres = np.zeros((count, 3))
    cdef Surface surface = Surface(count, &points[0, 0], &facets[0, 0], &cells[0], &gaps[0], &boxes[0], &order[0])
    cdef Ray ray
    cdef double p[4][3]
    cdef double normal[3]
    cdef double longest, width, square, step, slack, depth
    with nogil:
        for f in range(count):
            size, longest, slack, depth = 4 - (facets[f, 3] < 0) - (facets[f, 2] < 0), 0, 0, 0
            for m in range(size):
                square, slack = 0, max(slack, rounding[facets[f, m]])
                for a in range(3):
                    step = points[facets[f, m], a] - points[facets[f, (m + 1) % size], a]
                    square += step * step
                    centres[f, a] += points[facets[f, m], a] / size
                longest = max(longest, square)
            _patch(&surface, f, p)
            width = _normal(p, 0.5, 0.5, normal) / (sqrt(longest) if size > 2 else 1)
            for a in range(3):
                depth += (centres[f, a] - inner[f, a]) * normal[a]
            depths[f] = fabs(depth)
            gaps[2 * <Py_ssize_t>f] = slack
            gaps[2 * <Py_ssize_t>f + 1] = CONTACT_SHARE * min(width, depths[f])
        _build(&surface, &centres[0, 0], 0, 0, count)
        for k in range(count):
            ray.facet = f = order[k]
            ray.depth = depths[f]
            for m in range(places.shape[0]):
                ray.margin = places[m, 2]
                verdict = _judge(&surface, &ray, places[m, 0], places[m, 1], &partner)
                if verdict == BURIED or (verdict != FREE and verdicts[f] == FREE):
                    verdicts[f], partners[f] = verdict, partner
    return verdict_array, partner_array


cdef inline void _in_frame(const double* frame, const double* point, double* local) noexcept nogil:
    """A frame is an origin and three orthonormal axes."""
    cdef double x = point[0] - frame[0], y = point[1] - frame[1], z = point[2] - frame[2]
    cdef int a
    for a in range(3):
        local[a] = frame[3 + 3 * a] * x + frame[4 + 3 * a] * y + frame[5 + 3 * a] * z


cdef double _to_box(const double* box, const double* point) noexcept nogil:
    """The square of the distance, as in the next two. A box is a frame at its centre, and three half-widths."""
    cdef double local[3]
    cdef double square = 0, gap
    cdef int a
    _in_frame(box, point, local)
    for a in range(3):
        gap = max(fabs(local[a]) - box[12 + a], 0.0)
        square += gap * gap
    return square


cdef double _to_edge(double x, double y, double end_x, double end_y) noexcept nogil:
    """In a plane, to an edge that starts at the origin."""
    cdef double along = x * end_x + y * end_y, length = end_x * end_x + end_y * end_y
    cdef double share = 0 if along <= 0 else 1 if along >= length else along / length
    x, y = x - share * end_x, y - share * end_y
    return x * x + y * y


cdef double _to_triangle(const double* triangle, const double* point) noexcept nogil:
    """A triangle is a frame, and the numbers for which its corners are (0, 0), (base, 0) and (apex, height) there."""
    cdef double local[3]
    _in_frame(triangle, point, local)
    cdef double x = local[0], y = local[1], base = triangle[12], apex = triangle[13], height = triangle[14]
    cdef double first = base * y, second = (apex - base) * y - height * (x - base), third = height * x - apex * y
    if min(first, second, third) > 0 or max(first, second, third) < 0:
        return local[2] * local[2]
    first, second = _to_edge(x, y, base, 0), _to_edge(x - base, y, apex - base, height)
    return local[2] * local[2] + min(first, second, _to_edge(x, y, apex, height))


def lower_to_nearest(
    const double[:, ::1] boxes, const double[:, :, ::1] leaves, const double[:, ::1] points, double[::1] squares
):
    """Lower each of `squares` to the squared distance from its point to the nearest triangle of a tree.

    Box k is divided into 2k + 1 and 2k + 2, and each of the last boxes holds a row of `leaves`.
    Returns how many boxes were opened.
    """
    cdef Py_ssize_t waiting[64]
    cdef double bounds[64]
    cdef Py_ssize_t first_leaf = boxes.shape[0] - leaves.shape[0], opened = 0, p, box, k, top
    cdef double one, other
    with nogil:
        for p in range(points.shape[0]):
            waiting[0], bounds[0], top = 0, _to_box(&boxes[0, 0], &points[p, 0]), 1
            while top:
                top -= 1
                box = waiting[top]
                if bounds[top] >= squares[p]:
                    continue
                opened += 1
                if box >= first_leaf:
                    for k in range(leaves.shape[1]):
                        squares[p] = min(squares[p], _to_triangle(&leaves[box - first_leaf, k, 0], &points[p, 0]))
                    continue
                one = _to_box(&boxes[2 * box + 1, 0], &points[p, 0])
                other = _to_box(&boxes[2 * box + 2, 0], &points[p, 0])
                waiting[top], bounds[top] = 2 * box + 1 + (other >= one), max(one, other)
                waiting[top + 1], bounds[top + 1] = 2 * box + 1 + (other < one), min(one, other)
                top += 2
    return opened
