import numpy as np
import pytest
import scipy.linalg
import skfem
from meshing import KIND_NAMES, unit_mesh, unit_mesh_file, write_su2
from skfem.helpers import dot, grad
from support import assembled, box_case, command, data_file, dense, on_ranks, quiet_case

import parsolve
from parsolve.fem.integrals import volume
from parsolve.fem.quadrature import gauss_rule

FLAT = KIND_NAMES[:3]


def on_file(file, refine=0, **transport):
    return box_case([1, 1], method="dg", **transport) | {"mesh": {"file": str(file), "refine": refine}}


def solved(case):
    return parsolve.solve(case).report["transport"]


def polynomial_case(file, dimension, degree):
    """u = s**degree for a linear s. Every coefficient varies, and every kind of boundary is there."""
    s, k, third = "(1 + 0.4*x - 0.6*y + 0.2*z)", "(0.02 + 0.01*x)", dimension == 3
    u, slope = f"{s}**{degree}", f"{degree} * {s}**{degree - 1}"
    curvature = f"{degree * (degree - 1) * (0.52 + 0.04 * third)} * {s}**{max(degree - 2, 0)}"
    boundary = {
        "rim": {"where": "all", "value": u},
        "west": {"where": "x == 0", "flux": f"-0.4 * {k} * {slope}"},  # the flow enters here
        "north": {"where": "y == 1", "robin": {"coefficient": 2, "ambient": f"{u} - 0.3 * {k} * {slope}"}},
    }
    source = f"(0.4*(1 + y) - 0.6*x + {0.1 * third} - 0.004) * {slope} - {k} * {curvature} + (1 + x) * {u}"
    terms = {"diffusivity": k, "velocity": ["1 + y", "x", 0.5][:dimension], "reaction": "1 + x", "source": source}
    return on_file(file, degree=degree, boundary=boundary, exact=u, **terms)


@pytest.mark.parametrize("degree", [1, 2, 3, 4])
@pytest.mark.parametrize("kind", KIND_NAMES)
def test_a_polynomial_of_the_degree_is_exact(tmp_path, kind, degree):
    dimension = 2 if kind in FLAT else 3
    # The rule of the faces misses a varying diffusivity on warped ones.
    file = unit_mesh_file(tmp_path, kind, 3 if kind in FLAT else 2, jiggle=0.2 if kind in (*FLAT, "tetra") else 0)
    case = polynomial_case(file, dimension, degree)
    case["output"] = {"probes": [[0.31, 0.77, 0.52][:dimension]]}
    report = solved(case)
    assert max(report["error"].values()) < 1e-8
    assert report["probes"] == pytest.approx([(0.662 + 0.104 * (dimension == 3)) ** degree], abs=1e-9)
    assert "fallback" not in report


@pytest.mark.parametrize(
    ("kind", "degree", "cells"),
    [(kind, degree, 6) for kind in FLAT for degree in (1, 2, 3, 4)]
    + [(kind, degree, 3 if degree < 3 else 2) for kind in ("tetra", "hexahedron") for degree in (1, 2, 3, 4)]
    + [(kind, degree, 2) for kind in ("wedge", "mixed3d") for degree in (1, 2)],
)
def test_the_order_in_l2_is_one_above_the_degree(tmp_path, kind, degree, cells):
    u = "sin(2*x + y + z)"
    source = f"{5 if kind in FLAT else 6} * (1 + x) * {u} + y * cos(2*x + y + z) + {u}"
    terms = {"diffusivity": "1 + x", "velocity": [1, "y", 0], "reaction": 1, "source": source, "exact": u}
    files = [unit_mesh_file(tmp_path, kind, n, jiggle=0) for n in (cells, 2 * cells)]
    coarse, fine = (solved(on_file(file, degree=degree, **terms))["error"] for file in files)
    assert np.log2(coarse["l2"] / fine["l2"]) == pytest.approx(degree + 1, abs=0.25)
    assert np.log2(coarse["h1"] / fine["h1"]) == pytest.approx(degree, abs=0.25)


@pytest.mark.parametrize(
    ("eps", "trace", "frobenius", "load"),
    [(1, 1696, 133.661835, 2.353830), (0.1, 179.2, 14.158606, 1.331702), (0.001, 12.352, 1.228808, 0.291481)],
)
def test_the_papers_system_has_the_reference_norms(eps, trace, frobenius, load):
    with assembled(quiet_case("layers", f"parameters.eps={eps}", "mesh.box.cells=[8, 8]")) as system:
        A = system.matrix
        assert (A.getType(), A.getBlockSize()) == ("seqbaij", 4)
        assert [A.getDiagonal().sum(), A.norm(), system.rhs.norm()] == pytest.approx([trace, frobenius, load], abs=1e-6)


@pytest.mark.parametrize("name", ["layers", "layers-mirrored"])
@pytest.mark.parametrize(
    ("eps", "cells", "l2", "nodal"), [(1, 16, 1.5274e-4, 4.8282e-4), (0.1, 32, 8.553e-4, 6.411e-3)]
)
def test_the_papers_cases_have_the_reference_errors(name, eps, cells, l2, nodal):
    settings = f"parameters.eps={eps}", f"mesh.box.cells=[{cells}, {cells}]", "transport.penalty=10"
    error = solved(quiet_case(name, *settings))["error"]
    assert [error["l2"], error["max"]] == pytest.approx([l2, nodal], rel=1e-3)


@pytest.mark.parametrize(
    ("kind", "degree", "mesh_type", "element"),
    [("triangle", 2, skfem.MeshTri, skfem.ElementTriP2), ("quad", 1, skfem.MeshQuad, skfem.ElementQuad1)],
)
def test_the_matrix_agrees_with_scikit_fem_in_conservative_form(tmp_path, kind, degree, mesh_type, element):
    points, blocks = unit_mesh(kind)
    points = (
        points if kind == "triangle" else unit_mesh(kind, jiggle=0)[0] ** 2 @ [[1, 0.2], [0.4, 1]]
    )  # both are exact
    mesh, element, k = mesh_type(points.T.copy(), blocks[kind].T.copy()), skfem.ElementDG(element()), 0.03
    order = 2 * degree + (kind == "quad")

    def through(w):
        return w.n[0] + 2 * w.n[1]

    def inner(u, v, w):
        ju, jv, upwind = (-1) ** w.idx[0] * u, (-1) ** w.idx[1] * v, (through(w) > 0) != w.idx[0]
        mean = dot(grad(u), w.n) * jv + dot(grad(v), w.n) * ju
        return 12 * k / w.h * ju * jv - k / 2 * mean + through(w) * upwind * u * jv

    def outer(u, v, w):
        return (12 * k / w.h + np.maximum(through(w), 0)) * u * v - k * (dot(grad(u), w.n) * v + dot(grad(v), w.n) * u)

    cells = skfem.BilinearForm(lambda u, v, w: k * dot(grad(u), grad(v)) - u * (v.grad[0] + 2 * v.grad[1]))
    sides = [skfem.InteriorFacetBasis(mesh, element, side=side, intorder=order) for side in (0, 1)]
    B = cells.assemble(skfem.Basis(mesh, element, intorder=order)) + skfem.asm(skfem.BilinearForm(inner), sides, sides)
    B += skfem.BilinearForm(outer).assemble(skfem.FacetBasis(mesh, element, intorder=12))
    file = write_su2(tmp_path / "mesh.su2", points, blocks)
    with assembled(on_file(file, degree=degree, diffusivity=k, velocity=[1, 2], penalty=12, exact=0)) as system:
        ours = dense(system.matrix.mult, system.matrix)
    assert scipy.linalg.svdvals(ours) == pytest.approx(scipy.linalg.svdvals(B.toarray()), rel=1e-10)


@pytest.mark.parametrize(("cell", "degree"), [("quad", 1), ("triangle", 2), ("quad", 3)])
def test_each_cell_conserves(cell, degree):
    """The fluxes are worked out here, from the solution's traces."""
    from parsolve.fem.lagrange import lagrange
    from parsolve.mesh.cells import LINE

    k, alpha = 0.02, 30
    terms = {"diffusivity": k, "velocity": ["1 + y", "0.5 + x"], "source": "1 + x", "penalty": alpha, "exact": "x*y"}
    with assembled(box_case([4, 3], cell, method="dg", degree=degree, **terms)) as system:
        A, mesh = dense(system.matrix.mult, system.matrix), system.space.mesh
        kind, cells = mesh.blocks[0]
        u = np.linalg.solve(A, system.rhs.array).reshape(len(cells), -1)
    ticks, weights = gauss_rule(LINE, 6)

    def trace(number, x, normal):
        corners = mesh.points[cells[number]]
        inverse = np.linalg.inv(corners[[1, -1]] - corners[0])
        values, gradients = lagrange(kind, degree).shape((x - corners[0]) @ inverse)
        return values @ u[number], gradients @ (normal @ inverse) @ u[number]

    for number, nodes in enumerate(cells):
        out = 0
        for face in kind.faces:
            start, end = mesh.points[nodes[list(face)]]
            x, h = start + ticks * (end - start), np.linalg.norm(end - start)
            normal = np.array([end[1] - start[1], start[0] - end[0]]) / h
            across = [c for c, theirs in enumerate(cells) if c != number and set(nodes[list(face)]) <= set(theirs)]
            own, slope = trace(number, x, normal)
            other, other_slope = trace(across[0], x, normal) if across else (x.prod(axis=1), slope)
            wind = np.column_stack([1 + x[:, 1], 0.5 + x[:, 0]]) @ normal
            flux = wind * np.where(wind > 0, own, other) - k * (slope + other_slope) / 2 + alpha * k / h * (own - other)
            out += h * weights @ flux
        assert out == pytest.approx((1 + mesh.points[nodes, 0].mean()) / len(cells), abs=1e-11)


@pytest.mark.parametrize("degree", [1, 2, 4])
@pytest.mark.parametrize("kind", KIND_NAMES)
def test_the_default_penalty_is_coercive_on_stretched_and_sheared_cells(tmp_path, kind, degree):
    n = 3 if kind in FLAT else 1 if degree == 4 and kind != "hexahedron" else 2
    points, blocks = unit_mesh(kind, n, jiggle=0.3)
    points[:, 1] *= 1e-3
    points[:, 0] += 500 * points[:, 1]
    case = on_file(write_su2(tmp_path / "m.su2", points, blocks), degree=degree, diffusivity="exp(3*x)", exact=0)
    with assembled(case) as system:
        A = system.matrix.convert("dense", None).getDenseArray().copy()
    assert abs(A - A.T).max() < 1e-9 * abs(A).max()
    assert np.linalg.eigvalsh(A)[0] > 0


@pytest.mark.parametrize("cell", ["quad", "triangle"])
def test_materials_can_meet_at_a_face(cell):
    exact = "where(x < 0.5, 100*x, 49.5 + x)"
    boundary = {"left": {"value": 0}, "right": {"value": 50.5}}
    case = box_case([4, 3], cell, method="dg", diffusivity="where(x < 0.5, 1, 100)", exact=exact, boundary=boundary)
    report = solved(case)
    assert report["error"]["max"] < 1e-8
    assert report["fluxes"] == pytest.approx({"left": -100, "right": 100, "bottom": 0, "top": 0})


@pytest.mark.parametrize("diffusivity", [0.1, 1e-6])
def test_the_flux_through_an_outflow_layer_is_right_whether_or_not_it_is_resolved(diffusivity):
    boundary = {"left": {"value": 0}, "right": {"value": 1}}
    case = box_case([16, 2], method="dg", degree=2, diffusivity=diffusivity, velocity=[1, 0], boundary=boundary)
    fluxes, tail = solved(case)["fluxes"], np.exp(-1 / diffusivity)
    assert [fluxes["left"], fluxes["right"]] == pytest.approx([-tail / (1 - tail), 1 / (1 - tail)], abs=1e-6)


def test_without_diffusion_the_inflow_is_carried_along():
    terms = {"diffusivity": 0, "velocity": [2, 1], "exact": "(x - 2*y)**2"}
    report = solved(box_case([12, 12], "triangle", method="dg", degree=2, **terms))
    assert report["error"]["max"] < 1e-10
    assert report["iterations"] <= 2


@pytest.mark.parametrize(("cell", "degree"), [("quad", 1), ("triangle", 1), ("quad", 3), ("triangle", 3)])
def test_flow_that_enters_without_a_value_takes_the_value_along_the_boundary(cell, degree):
    terms = {"diffusivity": 1e-7, "velocity": [1, 0.3], "boundary": {"left": {"value": "cos(3*y)"}}}
    case = box_case([24, 24], cell, method="dg", degree=degree, **terms) | {"output": {"probes": [[0.95, 0.02]]}}
    assert solved(case)["probes"] == pytest.approx([1], abs=0.02)


def plate_inside(folder, condition):
    points, blocks = unit_mesh("mixed2d", 4, jiggle=0)
    line = np.flatnonzero(points[:, 0] == 0.5)
    file = write_su2(folder / "plate.su2", points, blocks, {"plate": {"line": np.column_stack([line[:-1], line[1:]])}})
    boundary = {"ends": {"where": "x == 0 or x == 1", "value": 0}, "plate": condition}
    return on_file(file, 1, diffusivity=1, exact="1 - abs(2*x - 1)", boundary=boundary)


@pytest.mark.parametrize("condition", [{"value": 1}, {"flux": 4}, {"robin": {"coefficient": 2, "ambient": 3}}])
def test_a_boundary_inside_the_domain(tmp_path, condition):
    report = solved(plate_inside(tmp_path, condition))
    assert report["error"]["max"] < 1e-9
    assert report["fluxes"] == pytest.approx({"ends": -4, "plate": 4})


def summaries(cases):
    reports = [solved(case) for case in cases]
    assert not any("fallback" in report for report in reports)
    return [[r["unknowns"], r["min"], r["max"], *r["error"].values(), *r["fluxes"].values()] for r in reports]


@pytest.mark.parametrize("ranks", [2, 3, 4])
def test_the_solution_does_not_depend_on_the_ranks(tmp_path, ranks):
    terms = {"diffusivity": "0.01 + 0.1*x*y", "velocity": ["0.4 - y", "sin(x)", 0], "source": "exp(x)", "exact": "y"}
    cases = [
        on_file(unit_mesh_file(tmp_path, kind, n), refine, degree=degree, **terms)
        for kind, n, refine, degree in (
            ("mixed2d", 4, 1, 3),
            ("tetra", 2, 0, 2),
            ("mixed3d", 2, 1, 1),
            ("wedge", 2, 0, 2),
        )
    ]
    cases += [box_case([1, 1], method="dg", **terms), plate_inside(tmp_path, {"value": "y"})]
    for many, one in zip(on_ranks(ranks, summaries, cases), summaries(cases), strict=True):
        assert many == pytest.approx(one, rel=1e-7, abs=1e-9)


@pytest.mark.parametrize("kind", KIND_NAMES)
def test_the_view_fills_each_cell_and_shows_the_jumps(tmp_path, kind):
    with assembled(on_file(unit_mesh_file(tmp_path, kind, 2, jiggle=0), degree=3, diffusivity=1, exact=0)) as system:
        x = system.rhs.duplicate()
        x.array[:] = np.arange(x.getSize()) // system.matrix.getBlockSize()
        shown, fields = system.field(x).view({})
    assert volume(shown) == pytest.approx(1)
    for block in shown.blocks:
        assert np.ptp(fields["u"][block.cells], axis=1).max() < 1e-9
    assert len(np.unique(fields["u"].round(6))) == system.space.owned


@pytest.mark.parametrize(("name", "dimension"), [("hex_prism_pyramid_3d.su2", 3), ("naca0012_lam_hybrid.su2", 2)])
def test_a_linear_solution_is_exact_on_other_projects_meshes(name, dimension):
    case = on_file(
        data_file(f"meshes/{name}"), diffusivity=0.1, velocity=[1, 2, 0][:dimension], source=3, exact="x + y"
    )
    report = solved(case)
    assert report["error"]["max"] < 1e-6 * (report["max"] - report["min"])
    assert "fallback" not in report


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ({"degree": 9}, "degrees 1 to 8"),
        ({"penalty": 0}, "transport.penalty must be above 0"),
        ({"boundary_penalty": "x - 0.5"}, "transport.boundary_penalty must be above 0 at"),
        ({"diffusivity": "x - 0.5"}, "negative at"),
        ({"diffusivity": 0}, "nothing sets u"),
        ({"diffusivity": 1e308}, "not finite"),
        ({"boundary": {}}, "any constant can be added"),
    ],
)
def test_bad_input(terms, message):
    with pytest.raises(parsolve.InputError, match=message):
        parsolve.solve(box_case([3, 3], **({"method": "dg", "diffusivity": 1, "exact": 0} | terms)))


def test_bad_input_on_some_ranks_ends_all(tmp_path):
    done = command("layers", "--set", 'transport.penalty="where(x + y < 0.2, -1, 10)"', ranks=3, cwd=tmp_path)
    assert done.returncode == 2
    assert done.stderr.count("must be above 0") == 1
