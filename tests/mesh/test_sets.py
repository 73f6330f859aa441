"""Thousands of named boundaries, each of which costs only as much as it has facets."""

import tracemalloc

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from meshing import write_su2
from support import on_ranks

import parsolve
from parsolve.mesh.sets import Membership

ITEMS = st.lists(st.integers(0, 9))


@given(st.lists(ITEMS.map(set), max_size=4), ITEMS)
def test_an_item_inherits_the_sets_of_its_source(sets, sources):
    named = {str(k): np.array(sorted(members), int) for k, members in enumerate(sets)}
    found = Membership(named, 10).inherited(np.array(sources, int))
    expected = [[k for k, source in enumerate(sources) if source in members] for members in sets]
    assert [members.tolist() for members in found.values()] == expected


def couette(folder, n):
    """Shear flow and heat across a channel whose floor has `n` names."""
    points = np.array([(i / n, j / 2) for j in range(3) for i in range(n + 1)])
    first = np.array([j * (n + 1) + i for j in range(2) for i in range(n)])
    floor = {f"b{i}": {"line": [[i, i + 1]]} for i in range(n)}
    path = write_su2(folder / f"{n}.su2", points, {"quad": first[:, None] + [0, 1, n + 2, n + 1]}, floor)
    walls = {"rim": {"where": "y > 0", "type": "inlet", "velocity": ["y", 0]}} | {b: {"type": "wall"} for b in floor}
    values = {"top": {"where": "y == 1", "value": 1}} | {name: {"value": 0} for name in floor}
    flow = {"model": "incompressible", "viscosity": 1, "boundary": walls}
    return {"mesh": {"file": path}, "flow": flow, "transport": {"diffusivity": 1, "boundary": values}}


def measured(case):
    tracemalloc.start()
    try:
        return parsolve.solve(case).report, tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def reports(cases):
    parsolve.solve(cases[0])  # the imports
    return [measured(case) for case in cases[1:]]


@pytest.mark.parametrize(("ranks", "sizes"), [(1, (4, 100, 400)), (3, (4, 30))])
def test_many_boundaries(tmp_path, ranks, sizes):
    found = on_ranks(ranks, reports, [couette(tmp_path, n) for n in sizes])
    for n, (report, _) in zip(sizes[1:], found, strict=True):
        inner = [f"b{i}" for i in range(1, n - 1)]
        assert [n * report["transport"]["fluxes"][name] for name in inner] == pytest.approx([-1] * (n - 2), rel=1e-2)
        assert [n * report["flow"]["forces"][name][0] for name in inner] == pytest.approx([1] * (n - 2), rel=1e-2)
    assert found[-1][1] < 5 * found[0][1]
