import numpy as np
import pytest
from meshing import write_su2
from mpi4py import MPI
from scipy.spatial import Delaunay
from support import assembled, box_case, dense, on_ranks, preconditioner, quiet_case

import parsolve
from parsolve.pc.hints import EdgeElements, hints_of
from parsolve.pc.redblack.elements import Sharing, colour_cells

RHO = 0.3


def scattered_mesh(folder, n=5):
    """Delaunay triangles, with vertices of every degree."""
    points = np.indices((n + 1, n + 1)).reshape(2, -1).T / n
    points += np.random.default_rng(1).uniform(-0.35, 0.35, points.shape) / n * ((points > 0) & (points < 1))
    return {"file": write_su2(folder / f"scattered{n}.su2", points, {"triangle": Delaunay(points).simplices})}


def model(mesh, form="plain", **solver):
    boundary = {"rim": {"where": "x < 1", "value": 0}}
    terms = {"diffusivity": 0.05, "velocity": ["1 + y", 0.5], "reaction": 1, "source": "1 + x", "boundary": boundary}
    return box_case([1, 1], method="nonconforming", form=form, solver=solver, **terms) | {"mesh": mesh}


def split(system):
    """The dense matrix, its two parts and their loads, the free rows, and the cells' colours."""
    A, comm = system.matrix, MPI.COMM_WORLD
    elements = hints_of(A).make(EdgeElements)
    sharing = Sharing(comm, A.getLocalSize()[0], elements)
    colours = colour_cells(sharing)[0]
    sharing.halo.destroy()
    cells = np.append(np.arange(*A.getOwnershipRange()), elements.ghosts)[elements.unknowns]
    arrays = cells, colours, elements.diagonals, elements.loads, elements.fixed
    cells, colours, diagonals, loads, fixed = (np.concatenate(comm.allgather(array)) for array in arrays)
    F = dense(A.mult, A)
    parts, sources = np.zeros((2, *F.shape)), np.zeros((2, len(F)))
    for edges, colour, diagonal, load in zip(cells, colours, diagonals, loads, strict=True):
        parts[colour % 2][np.ix_(edges, edges)] += F[np.ix_(edges, edges)] * (1 - np.eye(3)) + np.diag(diagonal)
        sources[colour % 2][edges] += load
    for colour in set(colours):
        assert np.bincount(cells[colours == colour].ravel()).max() == 1
    free = np.flatnonzero(~fixed)
    assert parts.sum(axis=0)[np.ix_(free, free)] == pytest.approx(F[np.ix_(free, free)], abs=1e-14)
    return parts[:, free][:, :, free], sources[:, free], free, colours


def check_formulas(meshes):
    counts = []
    for mesh in meshes:
        with assembled(model(mesh)) as system, preconditioner(system.matrix, "RedBlack", pc_redblack_rho=RHO) as pc:
            A, (parts, _, free, colours) = system.matrix, split(system)
            for scale in (1, 3):
                A.scale(scale)
                pc.setUp()
                first, second = (np.linalg.inv(RHO * np.eye(len(free)) + scale * part) for part in parts)
                B = dense(pc.apply, A)
                assert B[np.ix_(free, free)] == pytest.approx(2 * RHO * second @ first, abs=1e-11)
                assert dense(pc.applyTranspose, A) == pytest.approx(B.T, abs=1e-11)
                assert dense(pc.applySymmetricRight, A) @ dense(pc.applySymmetricLeft, A) == pytest.approx(B, abs=1e-11)
        counts.append(len(set(colours)))
    return counts


@pytest.mark.parametrize("ranks", [1, 2, 5])
def test_the_splitting_matches_its_dense_formula_with_two_colours_or_more(tmp_path, ranks):
    boxes = [{"box": {"cells": cells, "cell": "triangle"}} for cells in ([7, 6], [1, 1])]
    counts = on_ranks(ranks, check_formulas, [*boxes, scattered_mesh(tmp_path)])
    assert counts[:2] == [2, 2] and counts[2] in (3, 4)


@pytest.mark.parametrize("passes", [1, 4])
def test_richardson_is_the_papers_iteration(tmp_path, passes):
    from parsolve.studies.runs import iterate

    with assembled(model(scattered_mesh(tmp_path), "skew")) as system:
        (black, red), (f_black, f_red), free, _ = split(system)
        x, shift = system.rhs.duplicate(), RHO * np.eye(len(free))
        iterate(system, x=x, pc_type="redblack", pc_redblack_rho=RHO, ksp_type="richardson", ksp_max_it=passes)
        c_black = np.zeros(len(free))
        for _ in range(passes):
            c_red = np.linalg.solve(shift + black, f_black - (black - shift) @ c_black)
            c_black = np.linalg.solve(shift + red, f_red - (red - shift) @ c_red)
        assert x.array[free] == pytest.approx(c_red + c_black, abs=1e-13)


def published_counts():
    counts = []
    for n, delta in ((8, 0), (16, 0), (8, 1 / 8), (16, 1 / 16)):
        settings = [f"mesh.box.cells=[{n},{n}]", f"parameters.inner={0.1 / n**2}", f"transport.delta={delta}"]
        solver = f'solver={{pc_type="redblack", pc_redblack_rho={1 / n}, ksp_type="richardson", ksp_rtol=1e-4}}'
        counts.append(parsolve.solve(quiet_case("pulse", *settings, "transport.form=skew", solver)).report["transport"])
    return [report["iterations"] for report in counts]


def test_the_published_counts_hold_on_several_ranks():
    assert on_ranks(3, published_counts) == pytest.approx([30, 60, 23, 46], abs=1)


@pytest.mark.parametrize("method", ["gmres", "richardson"])
@pytest.mark.parametrize("form", ["upwind", "skew"])
def test_the_default_shift_gives_counts_that_grow_like_the_inverse_mesh_size(tmp_path, form, method):
    cases = (model(scattered_mesh(tmp_path, n), form, pc_type="redblack", ksp_type=method) for n in (10, 20))
    coarse, fine = (parsolve.solve(case).report for case in cases)
    assert coarse["converged"] and fine["converged"]
    assert fine["transport"]["iterations"] < 2.5 * coarse["transport"]["iterations"]


def test_the_default_solver_converges_where_the_splitting_does_not():
    settings = ["mesh.box.cells=[16,16]", "transport.diffusivity=1e-8", "transport.velocity=[1, 0.5]"]
    settings += ["transport.form=plain", "transport.delta=0"]
    splitting = 'solver={pc_type="redblack", pc_redblack_rho=0.0625, ksp_type="richardson", ksp_max_it=500}'
    assert not parsolve.solve(quiet_case("pulse", *settings, splitting)).report["converged"]
    assert parsolve.solve(quiet_case("pulse", *settings)).report["converged"]


def test_another_method_is_refused_with_a_way_out():
    with pytest.raises(parsolve.InputError, match=r"nonconforming.*flowmg"):
        parsolve.solve(quiet_case("swirl", "solver.pc_type=redblack"))
