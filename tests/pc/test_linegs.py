import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from meshing import unit_mesh_file
from support import assembled, box_case, dense, on_ranks, petsc_matrix, preconditioner, quiet_case

import parsolve
from parsolve.pc.hints import hints_of

NAMES = {"right": (0, 1), "left": (0, -1), "up": (1, 1), "down": (1, -1), "back": (2, 1), "front": (2, -1)}


def model(cells, cell=None, refine=0):
    d = len(cells)
    wind = ["1 + y", "x - 0.4", 0.3][:d]
    return box_case(
        cells, cell, box={"grading": [3, 0.5, 1][:d]}, refine=refine, diffusivity=0.2, velocity=wind, exact="x"
    )


def textbook(F, points, ranks, directions, kind, order):
    """The product of the sweeps, each the part of F on a rank that couples a line to itself and to earlier ones."""
    index = np.column_stack([np.unique(axis.round(12), return_inverse=True)[1] for axis in points.T])
    B, d = np.zeros_like(F), points.shape[1]
    for name in directions.split(","):
        axis, sign = NAMES[name]
        steps = (index if sign > 0 else index.max(axis=0) - index)[:, np.roll(np.arange(d), -axis)]
        keys = [*((steps[:, :-1].T + 1) % 2 if order == "red_black" else ()), *steps[:, : d - (kind == "line")].T]
        turn = np.ravel_multi_index(keys, [key.max() + 1 for key in keys])
        Q = F * (turn[None, :] <= turn[:, None]) * (ranks[None, :] == ranks[:, None])
        B += np.linalg.solve(Q, np.eye(len(F)) - F @ B)
    return B


def mismatch(cells, cell, refine, directions, kind, order):
    with assembled(model(cells, cell, refine)) as system:
        A, options = (
            system.matrix,
            {"pc_linegs_directions": directions, "pc_linegs_type": kind, "pc_linegs_order": order},
        )
        points = A.comm.tompi4py().allgather(hints_of(A).coordinates)
        ranks = np.repeat(np.arange(len(points)), [len(part) for part in points])
        B = textbook(dense(A.mult, A), np.vstack(points), ranks, directions, kind, order)
        with preconditioner(A, "LineGS", **options) as pc:
            return max(abs(dense(pc.apply, A) - B).max(), abs(dense(pc.applyTranspose, A) - B.T).max()) / abs(B).max()


def mismatches():
    plans = ["up", "left", "up,down", "up,right,down,left"]
    runs = [([5, 6], None, 0, plan, kind, "natural") for plan in plans for kind in ("line", "point")]
    runs += [
        ([6, 5], "triangle", 0, "down,right", "line", "red_black"),
        ([2, 3], None, 1, "up,left", "line", "natural"),
    ]
    runs += [([3, 4, 3], None, 0, "up,front,right,back", "line", order) for order in ("natural", "red_black")]
    runs += [([2, 2, 2], "tetra", 1, "left,back", "line", "natural"), ([1, 1], None, 0, "up,left", "line", "natural")]
    return [mismatch(*run) for run in runs]


@pytest.mark.parametrize("ranks", [1, 2, 5])
def test_each_splitting_and_its_transpose_match_the_dense_formula(ranks):
    assert max(on_ranks(ranks, mismatches)) < 1e-12


@settings(max_examples=15)
@given(
    st.lists(st.integers(2, 4), min_size=2, max_size=3),
    st.lists(st.sampled_from(["up", "down", "left", "right"]), min_size=1, max_size=4),
    st.sampled_from(["line", "point"]),
    st.sampled_from(["natural", "red_black"]),
)
def test_any_sequence_of_sweeps_matches_the_dense_formula(cells, names, kind, order):
    assert mismatch(cells, None, 0, ",".join(names), kind, order) < 1e-12


@pytest.mark.parametrize("order", ["natural", "red_black"])
@pytest.mark.parametrize("directions", ["flow", "against"])
def test_every_ordering_has_the_same_spectral_radius(directions, order):
    with assembled(quiet_case("elman-1", "parameters.eps=0.25", "mesh.box.cells=[8,8]")) as system:
        A = system.matrix
        with preconditioner(A, "LineGS", pc_linegs_directions=directions, pc_linegs_order=order) as pc:
            iteration = np.eye(81) - dense(pc.apply, A) @ dense(A.mult, A)
    assert abs(np.linalg.eigvals(iteration)).max() == pytest.approx(0.538738, abs=1e-6)


@pytest.mark.parametrize("wind", [[1, 0], [-1, 0], [0, 1], [0, -1], [0, 0, -1], [-1, 0, 0]])
def test_a_sweep_with_the_flow_solves_pure_convection(wind):
    inflow = {"in": {"where": f"{'xyz'[np.argmax(np.abs(wind))]} == {int(sum(wind) < 0)}", "value": "x + y"}}
    counts = {}
    for scheme in ("auto", "flow", "symmetric", "two", "against"):
        solver = {"pc_type": "linegs", "pc_linegs_directions": scheme, "ksp_type": "richardson"}
        case = box_case([6] * len(wind), diffusivity=0, velocity=wind, source=1, boundary=inflow, solver=solver)
        case["transport"]["quadrature"] = "closed"
        counts[scheme] = parsolve.solve(case).report["transport"]["iterations"]
    assert counts == {"auto": 1, "flow": 1, "symmetric": 1, "two": 1, "against": 6}


@pytest.mark.parametrize("cell", ["quad", "triangle"])
def test_the_default_is_damped_where_plain_sweeps_blow_up(cell):
    settings = ["parameters.eps=1e-7", "mesh.box.cells=[120,120]", f"mesh.box.cell={cell}", "solver.pc_type=linegs"]
    report = parsolve.solve(quiet_case("elman-3", *settings, "solver.ksp_max_it=40")).report
    assert report["converged"] and report["transport"]["preconditioner"] == "linegs"


def test_a_grid_is_found_from_coordinates_and_follows_the_matrix():
    with assembled(model([5, 4])) as system:
        F, points = dense(system.matrix.mult, system.matrix), hints_of(system.matrix).coordinates
    shuffle = np.random.default_rng(0).permutation(len(F))
    F, points = F[np.ix_(shuffle, shuffle)], points[shuffle]
    A = petsc_matrix(F)
    parsolve.attach(A, coordinates=np.pad(points, ((0, 0), (0, 1))))
    with preconditioner(A, "LineGS", pc_linegs_directions="down,right") as pc:
        for shift in (0, 1):
            A.shift(shift)
            pc.setUp()
            B = textbook(F + shift * np.eye(len(F)), points, np.zeros(len(F)), "down,right", "line", "natural")
            assert dense(pc.apply, A) == pytest.approx(B, abs=1e-12)


def test_what_it_cannot_take_is_refused_with_a_way_out(tmp_path):
    case = model([3, 3]) | {"solver": {"pc_type": "linegs"}}
    with pytest.raises(parsolve.InputError, match=r"rectangular grid.*form none; flowmg"):
        parsolve.solve(case | {"mesh": {"file": unit_mesh_file(tmp_path, "triangle")}})
    for directions, message in (("up,back", "a 2D grid has only"), ("up,rihgt", "did you mean 'right'")):
        with pytest.raises(parsolve.InputError, match=message):
            parsolve.solve(case | {"solver": {"pc_type": "linegs", "pc_linegs_directions": directions}})
    with pytest.raises(parsolve.InputError, match="no coordinates"), preconditioner(petsc_matrix(np.eye(4)), "LineGS"):
        pass
    A = petsc_matrix(np.eye(6) + 0.1)
    parsolve.attach(A, coordinates=np.indices((3, 2)).reshape(2, -1).T)
    with pytest.raises(parsolve.InputError, match="reaches further"), preconditioner(A, "LineGS"):
        pass
