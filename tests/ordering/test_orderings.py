"""Properties of the orderings on random graphs and meshes."""

import numpy as np
import scipy.sparse as sparse
from hypothesis import given
from hypothesis import strategies as st
from scipy.sparse.csgraph import connected_components

from parsolve.case.schema import Box
from parsolve.core.arrays import Graph, as_ints
from parsolve.mesh.box import box_mesh
from parsolve.ordering.anisotropy import algebraic_linelets, anisotropy_linelets
from parsolve.ordering.couplings import couplings
from parsolve.ordering.downwind import downwind_order
from parsolve.ordering.streamline import streamline_linelets
from parsolve.ordering.traverse import breadth_first

SEEDS, SIZES = st.integers(0, 10**6), st.integers(1, 60)


def graph_of(A):
    A.sort_indices()
    return Graph(as_ints(A.indptr), as_ints(A.indices))


def random_matrix(seed, size):
    return (sparse.random(size, size, min(2 / size, 1), random_state=seed) + sparse.eye(size)).tocsr()


def links(chains, graph):
    """The pairs of successive nodes, which must be neighbours. No node may be in two chains."""
    assert len(set(chains.order)) == len(chains.order)
    before = chains.predecessors(graph.size)
    second = np.flatnonzero(before >= 0)
    assert set(zip(before[second], second, strict=True)) <= set(zip(graph.rows(), graph.indices, strict=True))
    return before[second], second


@given(SEEDS, SIZES)
def test_the_downwind_order_holds_each_node_that_is_not_skipped(seed, size):
    A, skip = random_matrix(seed, size), np.random.default_rng(seed).random(size) < 0.3
    network = couplings(graph_of(A), A.data)
    assert sorted(downwind_order(network)) == list(range(size))
    assert sorted(downwind_order(network, skip=skip)) == np.flatnonzero(~skip).tolist()
    links(algebraic_linelets(network, aspect=2), network.graph)


@given(SEEDS, SIZES)
def test_the_downwind_order_makes_a_flow_without_loops_triangular(seed, size):
    shuffle = np.random.default_rng(seed).permutation(size)
    A = (9 * sparse.eye(size) - sparse.tril(random_matrix(seed, size), -1).sign()).tocsr()[shuffle][:, shuffle]
    order = downwind_order(couplings(graph_of(A), A.data))
    assert sparse.triu(A[order][:, order], 1).nnz == 0


@given(SEEDS, SIZES)
def test_breadth_first_finds_the_pieces(seed, size):
    A = random_matrix(seed, size)
    (order, piece), (count, labels) = breadth_first(graph_of((A + A.T).tocsr())), connected_components(A)
    assert sorted(order) == list(range(size))
    assert len(set(piece)) == len(set(zip(piece, labels, strict=True))) == count


@given(SEEDS, st.sampled_from(["triangle", "quad"]), st.floats(0.1, 0.9))
def test_streamline_linelets_cover_the_mesh_and_follow_the_wind(seed, cell, cosine):
    mesh, angle = box_mesh(Box(cells=[7, 5], cell=cell)), np.random.default_rng(seed).uniform(0, 2 * np.pi)
    wind = np.array([np.cos(angle), np.sin(angle)])
    chains = streamline_linelets(mesh.graph(), mesh.points, np.tile(wind, (mesh.owned, 1)), min_cosine=cosine)
    first, second = links(chains, mesh.graph())
    steps = mesh.points[second] - mesh.points[first]
    assert len(chains.order) == mesh.owned and (steps @ wind > (cosine - 1e-6) * np.hypot(*steps.T)).all()


@given(st.integers(2, 8), st.integers(2, 8), st.floats(0, 6.3), st.sampled_from(["triangle", "quad"]))
def test_anisotropy_linelets_cross_a_thin_layer_at_any_angle(columns, rows, angle, cell):
    mesh = box_mesh(Box(cells=[columns, rows], upper=[columns, rows / 50], cell=cell))
    points = mesh.points @ [[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]]
    chains = anisotropy_linelets(mesh.graph(), points)
    first, second = links(chains, mesh.graph())
    assert np.diff(chains.starts).tolist() == [rows + 1] * (columns + 1)
    assert (mesh.points[first, 0] == mesh.points[second, 0]).all()
