import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from mpi4py import MPI

from parsolve.ordering.agglomerate import graph_parts
from parsolve.ordering.bisection import bisect


@given(st.integers(1, 60), st.integers(0, 200), st.integers(1, 3), st.sampled_from([1, 3, 10**6]))
def test_parts_are_even_and_apart_however_many_points_coincide(parts, more, dimension, places):
    points = np.random.default_rng(more).integers(places, size=(parts + more, dimension)).astype(float)
    part = bisect(MPI.COMM_SELF, points, np.zeros(len(points), np.int32), np.array([parts]))
    sizes = np.bincount(part)
    assert len(sizes) == parts
    assert np.ptp(sizes) <= 1
    low, high = (np.array([end(points[part == k], axis=0) for k in range(parts)]) for end in (np.min, np.max))
    before = (high[:, None] <= low).any(axis=2)
    assert (before | before.T | np.eye(parts, dtype=bool)).all()


@given(st.integers(1, 20), st.integers(0, 300), st.integers(0, 3))
def test_no_part_of_a_graph_is_empty(parts, more, density):
    size = parts + more
    edges = np.random.default_rng(more).integers(size, size=(density * size, 2))
    assert set(graph_parts(MPI.COMM_SELF, np.array([0, size]), edges, parts)) == set(range(parts))
