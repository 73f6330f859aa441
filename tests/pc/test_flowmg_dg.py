import numpy as np
import pytest
from meshing import unit_mesh_file
from support import assembled, box_case, dense, on_ranks, preconditioner, quiet_case

import parsolve


def dg(name, degree, cells=None, cell="quad", *settings):
    box = [f"mesh.box.cells=[{cells}, {cells}]", f'mesh.box.cell="{cell}"'] if cells else ["mesh.refine=0"]
    return quiet_case(name, 'transport.method="dg"', f"transport.degree={degree}", *box, *settings)


def iterations(cases):
    reports = [parsolve.solve(case).report["transport"] for case in cases]
    assert all(report["preconditioner"] == "flowmg" and "failure" not in report for report in reports)
    return np.array([report["iterations"] for report in reports])


def model_counts(degree):
    """Each count, with the most that it may be."""
    cells, cases = 48 // degree, [(dg("naca0012", degree), 20)] * (degree < 3)
    for cell in ("quad", "triangle"):
        cases += [
            (dg("glazing", degree, cells, cell, f"transport.diffusivity={k}"), n)
            for k, n in ((1, 12), (1e-4, 50), (1e-6, 150))
        ]
        cases += [(dg("smith-hutton", degree, cells, cell, "transport.diffusivity=1e-6"), 12)]
        cases += [(dg("plate", degree, cells, cell), 12)]
    return iterations(case for case, _ in cases), [most for _, most in cases]


@pytest.mark.parametrize(("degree", "ranks"), [(1, 1), (2, 1), (4, 1), (1, 2), (3, 3)])
def test_the_default_converges_on_open_closed_and_stretched_problems(degree, ranks):
    found, most = on_ranks(ranks, model_counts, degree)
    assert (found <= most).all(), found


def test_the_count_does_not_grow_with_the_mesh():
    coarse, fine = iterations(dg("layers", 1, cells) for cells in (24, 96))
    assert fine <= coarse + 2


@pytest.mark.parametrize("scale", [1e-25, 1e25])
def test_the_scale_of_the_matrix_does_not_matter(scale):
    cases = [box_case([12, 12], method="dg", diffusivity=s, velocity=[s, s], source=s, exact=0) for s in (1.0, scale)]
    assert np.ptp(iterations(cases)) == 0


def test_a_thin_insulated_channel_gets_double_precision():
    terms = {"diffusivity": 0.1, "source": 1, "boundary": {"left": {"value": 0}}, "solver": {"ksp_rtol": 1e-4}}
    assert iterations([box_case([8, 8], box={"upper": [1, 1e-3]}, method="dg", degree=2, **terms)]) <= 6


def transpose_errors(file):
    """With the continuous space, without it, and with bands too."""
    errors = []
    for diffusivity, wind in (
        (1, [1, 1]),
        (1e-6, [1, "0.2 + x"]),
        (1e-5, ["(1 - 2*y)*x*(1 - x)", "(2*x - 1)*y*(1 - y)"]),
    ):
        case = box_case([1, 1], method="dg", degree=2, diffusivity=diffusivity, velocity=wind, exact=0)
        with assembled(case | {"mesh": {"file": file}}) as system, preconditioner(A := system.matrix, "FlowMG") as pc:
            (x, Bx), (y, By), rng = A.createVecs(), A.createVecs(), np.random.default_rng(A.comm.rank)
            x.array[:], y.array[:] = rng.standard_normal((2, x.getLocalSize()))
            pc.apply(x, Bx)
            pc.applyTranspose(y, By)
            errors.append(abs(Bx.dot(y) - x.dot(By)) / Bx.norm())
    return errors


@pytest.mark.parametrize("ranks", [1, 3])
def test_the_transpose_is_exact(tmp_path, ranks):
    assert max(on_ranks(ranks, transpose_errors, unit_mesh_file(tmp_path, "mixed2d", 12))) < 1e-5


@pytest.mark.parametrize("degree", [1, 2, 3])
def test_on_a_row_of_cells_the_factorisation_is_exact_and_follows_the_matrix(degree):
    case = box_case([6, 1], method="dg", degree=degree, diffusivity=0.3, velocity=[-1, 0.2], exact=0)
    with assembled(case) as system, preconditioner(A := system.matrix, "FlowMG") as pc:
        for _ in range(2):
            assert dense(pc.apply, A) @ dense(A.mult, A) == pytest.approx(np.eye(A.getSize()[0]), abs=1e-5)
            A.shift(1)
