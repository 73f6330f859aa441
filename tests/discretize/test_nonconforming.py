import numpy as np
import pytest
import skfem
from meshing import unit_mesh, unit_mesh_file
from skfem.helpers import dot, grad
from support import assembled, box_case, dense, on_ranks, quiet_case

import parsolve
from parsolve.studies.runs import iterate

U = "sin(pi*x) * sin(pi*y) + x*y"
SLOPES = "(pi * cos(pi*x) * sin(pi*y) + y)", "(pi * sin(pi*x) * cos(pi*y) + x)"


def on_file(file, refine=0, **transport):
    return box_case([1, 1], method="nonconforming", **transport) | {"mesh": {"file": file, "refine": refine}}


def manufactured(file, diffusivity, reaction, **more):
    source = f"2 * pi**2 * {diffusivity} * sin(pi*x) * sin(pi*y) + {reaction} * ({U})"
    source += f" + (1 + y) * {SLOPES[0]} - x * {SLOPES[1]}"
    terms = {
        "diffusivity": diffusivity,
        "velocity": ["1 + y", "-x"],
        "reaction": reaction,
        "source": source,
        "exact": U,
    }
    return on_file(file, **terms, **more)


def orders(tmp_path, *arguments, **more):
    files = (unit_mesh_file(tmp_path, "triangle", n) for n in (16, 32))  # each is disordered afresh
    coarse, fine = (
        parsolve.solve(manufactured(file, *arguments, **more)).report["transport"]["error"] for file in files
    )
    return {norm: np.log2(coarse[norm] / fine[norm]) for norm in coarse}


@pytest.mark.parametrize("reaction", [0, 2])
@pytest.mark.parametrize("diffusivity", [1, 1e-3, 1e-8, 0])
def test_second_order_at_any_diffusivity(tmp_path, diffusivity, reaction):
    observed = orders(tmp_path, diffusivity, reaction)
    assert observed["l2"] > 1.85 and observed["h1"] > 0.9


def test_the_skew_form_converges_only_with_diffusion(tmp_path):
    assert orders(tmp_path, 1, 2, form="skew")["l2"] > 1.85
    assert orders(tmp_path, 1e-8, 2, form="skew")["l2"] < 0.5


@pytest.mark.parametrize(("delta", "norms"), [(0, (2.806896, 5.647411)), (1, (2.828664, 5.717986))])
def test_the_pulse_has_the_reference_norm(delta, norms):
    for n, norm in zip((8, 16), norms, strict=True):
        settings = [f"mesh.box.cells=[{n},{n}]", f"parameters.inner={0.1 / n**2}", f"transport.delta={delta / n}"]
        with assembled(quiet_case("pulse", "transport.form=skew", *settings)) as system:
            iterate(system, x=(x := system.rhs.duplicate()), pc_type="lu")
            assert x.norm() == pytest.approx(norm, rel=1e-6)


def test_the_plain_form_has_the_spectrum_of_scikit_fem(tmp_path):
    def form(u, v, _):
        along_u, along_v = (grad(w)[0] + 0.5 * grad(w)[1] for w in (u, v))
        return 0.1 * dot(grad(u), grad(v)) + (along_u + 2 * u) * (v + 0.05 * along_v)

    points, blocks = unit_mesh("triangle")
    basis = skfem.Basis(skfem.MeshTri(points.T.copy(), blocks["triangle"].T.copy()), skfem.ElementTriCR())
    terms = {"diffusivity": 0.1, "velocity": [1, 0.5], "reaction": 2, "delta": 0.05, "form": "plain", "boundary": {}}
    with assembled(on_file(unit_mesh_file(tmp_path, "triangle"), **terms)) as system:
        matrices = dense(system.matrix.mult, system.matrix), skfem.BilinearForm(form).assemble(basis).toarray()
    ours, theirs = (np.linalg.svd(matrix, compute_uv=False) for matrix in matrices)
    assert ours == pytest.approx(theirs, abs=1e-13)


def reports(file):
    linear = "1 + 2*x - 3*y"
    boundary = {
        "rim": {"where": "all", "value": linear},
        "east": {"where": "x == 1", "flux": 0.04},
        "north": {"where": "y == 1", "robin": {"coefficient": 2, "ambient": f"{linear} - 0.03"}},
    }
    terms = {"diffusivity": 0.02, "velocity": ["1 + y", "x"], "reaction": 1, "exact": linear, "boundary": boundary}
    cases = [on_file(file, 1, source=f"2*(1 + y) - 3*x + {linear}", form=form, **terms) for form in ("upwind", "plain")]
    cases += [manufactured(file, 1e-3, 1, refine=1, form=form) for form in ("upwind", "skew")]
    cases.append(
        box_case([1, 1], "triangle", method="nonconforming", diffusivity=1, velocity=[1, 1], source=-1, exact=linear)
    )
    return [parsolve.solve(case | {"output": {"probes": [[0.31, 0.77]]}}).report["transport"] for case in cases]


@pytest.mark.parametrize("ranks", [2, 5])
def test_linear_solutions_are_exact_and_no_answer_depends_on_the_ranks(tmp_path, ranks):
    file = unit_mesh_file(tmp_path, "triangle", 5)
    serial, parallel = reports(file), on_ranks(ranks, reports, file)
    for report in (*serial[:2], serial[-1]):
        assert max(report["error"].values()) < 1e-9 and report["probes"] == pytest.approx([-0.69])
    assert serial[0]["fluxes"] == pytest.approx({"rim": 0.02, "east": 0.04, "north": -0.06})
    for one, many in zip(serial, parallel, strict=True):
        for key in ("error", "fluxes", "probes", "max"):
            assert many[key] == pytest.approx(one[key], abs=1e-8)


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ("mesh.box.cell=quad", "only for triangles.*supg"),
        ("transport.method=supg", "form and delta belong to"),
        ("transport.delta=-1", "delta is negative"),
        ("transport.diffusivity=x", "diffusivity is negative"),
    ],
)
def test_bad_input_is_refused(setting, message):
    with pytest.raises(parsolve.InputError, match=message):
        parsolve.solve(quiet_case("pulse", "mesh.box.cells=[4,4]", "transport.form=plain", setting))
