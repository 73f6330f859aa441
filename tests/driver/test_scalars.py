"""Several scalars, and coefficients that use them."""

import math
import re

import meshio
import numpy as np
import pytest
from support import ROOT, on_ranks, quiet_case

import parsolve
from parsolve.core.errors import InputError
from parsolve.driver import coupling, equations

ALL = {"where": "all"}


def case_of(cells, scalars, **sections):
    mesh = {"box": {"cells": list(cells), **sections.pop("box", {})}}
    return {"mesh": mesh, "scalar": scalars, **sections}


def reports(case, **options):
    report = parsolve.solve(case, **options).report
    assert report["converged"], report
    return report["scalars"]


def test_groups_follow_what_they_need():
    needs = {"C": {"A", "B"}, "A": {"B", "flow"}, "B": {"A"}, "flow": set(), "D": {"D"}}
    assert coupling.groups(needs) == [("flow",), ("A", "B"), ("C",), ("D",)]


def test_the_manuals_new_equation_takes_one_file(tmp_path, monkeypatch):
    page = (ROOT / "docs/reference/architecture.md").read_text(encoding="utf-8")
    (tmp_path / "speed.py").write_text(re.search(r"(?s)```python\n(import numpy.*?EQUATION = Speed\n)", page)[1])
    monkeypatch.setattr(equations, "__path__", [*equations.__path__, str(tmp_path)])
    monkeypatch.setattr(coupling, "kinds", coupling.kinds.__wrapped__)
    fields = parsolve.solve(heated((3, 3))).fields
    assert fields["speed"] == pytest.approx(np.hypot(*fields["velocity"].T))


def test_the_decay_chain_needs_no_newton_step():
    found = reports(quiet_case("decay-chain", "mesh.box.cells=[240, 1]"))
    assert [found[name]["probes"][0] for name in "ABC"] == pytest.approx([0.160068, 0.449912, 0.323961], abs=1e-4)
    assert not any("nonlinear_iterations" in section for section in found.values())


@pytest.mark.parametrize("is_reversible", [False, True])
def test_a_closed_vessel_is_second_order_in_time(is_reversible):
    """A decays into B. Alone they are solved in turn, and with a way back, together."""
    back = 0.5 * is_reversible
    left = (back + math.exp(-(1 + back))) / (1 + back)
    scalars = {
        "B": {"diffusivity": 1, "source": "A", "reaction": back},
        "A": {"diffusivity": 1, "reaction": 1, "initial": 1, "source": "0.5*B" if is_reversible else 0},
    }
    found = [reports(case_of((1, 1), scalars, time={"end": 1, "step": step})) for step in (0.25, 0.125)]
    coarse, fine = (abs(report["B"]["max"] - (1 - left)) for report in found)
    assert coarse / fine == pytest.approx(4, rel=0.05) and ("solved_together" in found[0]["A"]) == is_reversible


def test_a_conductivity_that_varies_converges_at_second_order():
    """(1 + T) T' is constant."""
    exact = "sqrt(1 + 8*(x + y)) - 1"
    scalars = {"T": {"diffusivity": "1 + T", "exact": exact, "boundary": {"rim": ALL | {"value": exact}}}}
    coarse, fine = (reports(case_of((n, n), scalars))["T"] for n in (8, 16))
    assert math.log2(coarse["error"]["l2"] / fine["error"]["l2"]) > 1.85 and fine["nonlinear_iterations"] <= 6


def test_radiation_alone_sets_the_level_in_kelvin():
    boundary = {"left": {"flux": 5000}, "right": {"flux": "5.67e-8*(300**4 - T**4)"}}
    found = reports(case_of((4, 1), {"T": {"diffusivity": 20, "boundary": boundary}}))["T"]
    surface = (300**4 + 5000 / 5.67e-8) ** 0.25
    assert (found["min"], found["max"]) == pytest.approx((surface, surface + 250), rel=1e-7)
    assert found["fluxes"]["right"] == pytest.approx(-5000)


def test_a_fast_reaction_leaves_no_place_with_both_species():
    """A - B diffuses as if there were no reaction."""
    scalars = {
        name: {"diffusivity": 1, "source": "-1e7*A*B", "boundary": {"left": {"value": a}, "right": {"value": 1 - a}}}
        for name, a in (("A", 1), ("B", 0))
    }
    found = reports(case_of((200, 1), scalars, output={"probes": [[0.25, 0.5]]}))
    assert [found[name]["probes"][0] for name in "AB"] == pytest.approx([0.5, 0], abs=1e-6)
    assert found["A"]["nonlinear_iterations"] <= 20


def tangled(cell="triangle", cells=(6, 5), **sections):
    """Every kind of coefficient and of boundary uses a scalar."""
    across = [0.3] * (len(cells) - 1)
    first = {"diffusivity": "0.05*(1 + A + B**2)", "velocity": ["1 + 0.2*B", *across], "reaction": "1 + B"}
    first |= {"capacity": "1 + 0.3*A", "source": "sin(B)", "initial": "x"}
    first["boundary"] = {"left": {"value": "1 + 0.1*B"}, "top": {"robin": {"coefficient": "1 + A", "ambient": "B/2"}}}
    second = {"diffusivity": 0.1, "velocity": ["1 + 0.1*A", *across], "source": "A**2 - B", "conservative": True}
    second["boundary"] = {"left": {"value": "y"}, "bottom": {"flux": "-0.1*A*B"}}
    probes = {"probes": [[0.7, 0.4, 0.6][: len(cells)]], **sections.pop("output", {})}
    return case_of(cells, {"A": first, "B": second}, box={"cell": cell}, output=probes, **sections)


@pytest.mark.parametrize(
    "case", [tangled(), tangled("hexahedron", (3, 3, 2)), tangled("quad", time={"end": 0.2, "step": 0.2})]
)
def test_every_derivative_is_in_the_jacobian(case):
    """A missing one would leave a slow linear convergence."""
    found = reports(case)["A"]
    assert found["nonlinear_iterations"] <= 6 and found["error_estimate"] < 1e-6


def heated(cells=(8, 8), **sections):
    flow = {"model": "incompressible", "viscosity": 0.02, "force": [0, "T", 0][: len(cells)]}
    flow["boundary"] = {"rim": ALL | {"type": "wall"}, "top": {"type": "slip"}}
    scalar = {"diffusivity": 0.02, "velocity": "flow", "boundary": {"left": {"value": 1}, "right": {"value": 0}}}
    dye = {"diffusivity": 0.05, "velocity": "flow", "source": "T", "boundary": {"top": {"value": 0}}}
    probes = {"probes": [[0.3, 0.7, 0.4][: len(cells)]], **sections.pop("output", {})}
    return case_of(cells, {"A": dye, "T": scalar}, flow=flow, output=probes, **sections)


def probed(cases, restart=False):
    return [[section["probes"][0] for section in reports(case, restart=restart).values()] for case in cases]


def timed(folder, end):
    """Cases that keep their checkpoints in the folder."""
    time = {"end": end, "step": 0.2}
    return [
        make(time=time, output={"checkpoint": f"{folder}/{k}.checkpoint"}) for k, make in enumerate((tangled, heated))
    ]


def steady_and_resumed(folder):
    return probed([tangled(), heated(), heated((4, 4, 3))]) + probed(timed(folder, 0.4), restart=True)


def test_three_ranks_agree_with_one_and_go_on_from_its_checkpoints(tmp_path):
    whole = probed([tangled(), heated(), heated((4, 4, 3))]) + probed(timed(tmp_path, 0.4))
    probed(timed(tmp_path, 0.2))
    assert np.array(on_ranks(3, steady_and_resumed, tmp_path)) == pytest.approx(np.array(whole), rel=1e-6)


def test_every_scalar_reaches_the_files_whatever_its_method(tmp_path):
    plain = {"diffusivity": 1, "boundary": {"rim": ALL | {"value": "x"}}}
    scalars = {
        "A": plain | {"method": "dg", "boundary": {"rim": ALL | {"value": "y"}}},
        "B": plain | {"source": "u - x"},
    }
    output = {"file": str(tmp_path / "r.vtu"), "plot": str(tmp_path / "r.png")}
    reports(case_of((2, 2), scalars, transport=plain, output=output))
    mesh = meshio.read(tmp_path / "r.vtu")
    for name, axis in (("u", 0), ("A", 1), ("B", 0)):
        assert mesh.point_data[name] == pytest.approx(mesh.points[:, axis], abs=1e-6)
    assert {path.name for path in tmp_path.glob("*.png")} == {"r.png", "r_A.png", "r_B.png"}


@pytest.mark.parametrize(("source", "value"), [("u", 3), ("U*(4 - u)", 3)])
def test_u_is_a_parameter_only_where_that_has_no_other_use(source, value):
    case = {"mesh": {"box": {"cells": [1, 1]}}, "parameters": {"U": 3}}
    report = parsolve.solve(case | {"transport": {"diffusivity": 1, "reaction": 1, "source": source}}).report
    assert report["transport"]["max"] == pytest.approx(value) and ("solved_together" in report["transport"]) == (
        source != "u"
    )


@pytest.mark.parametrize(
    ("scalars", "message"),
    [
        ({"A": {"source": "a*Q"}}, "scalar.A.source: unknown name 'a'"),
        ({"x": {}}, "scalar.x: that name is reserved"),
        ({"A": {"initial": "A"}}, "scalar.A.initial must not depend on the scalar A"),
        ({"A": {"source": "A", "method": "dg"}}, 'which method = "dg" cannot take; use method = "supg"'),
        ({"A": {"source": "A", "bounded": True}}, "which bounded = true cannot take"),
        ({"A": {"method": "spectral"}, "B": {"source": "A"}}, 'which method = "spectral" cannot offer'),
        ({"A": {"method": "spectral"}, "B": {"method": "dg"}}, "scalar.A and scalar.B differ in method"),
        ({"A": {"boundary": {"lft": {"value": 0}}}}, "scalar.A.boundary: unknown boundary 'lft'"),
    ],
)
def test_bad_input_is_named(scalars, message):
    with pytest.raises(InputError, match=re.escape(message)):
        parsolve.solve(case_of((2, 2), {name: {"diffusivity": 1} | keys for name, keys in scalars.items()}))


def test_a_failure_names_its_equation_and_its_place():
    """Bratu's problem has no solution above a factor of 6.8."""
    rim = {"diffusivity": 1, "boundary": {"rim": ALL | {"value": 0}}}
    scalars = {"A": rim | {"source": "1 + 1e-9*T"}, "T": rim | {"source": "20*exp(T) + 1e-9*A"}}
    report = parsolve.solve(case_of((4, 4), scalars, solver={"snes_max_it": 8})).report
    assert not report["converged"]
    assert re.search(r"largest at \(0\.\d+, 0\.\d+\), in the equation of T$", report["scalars"]["T"]["failure"])


def test_snes_options_mean_what_they_do_in_petsc(capfd):
    found = reports(tangled(solver={"snes_rtol": 1e-3, "snes_monitor": True, "snes_converged_reason": True}))["A"]
    printed = capfd.readouterr().out
    norms = [float(norm) for norm in re.findall(r"SNES Function norm (\S+)", printed)]
    assert len(norms) == found["nonlinear_iterations"] + 1 and norms[-1] <= 1e-3 * norms[0] < norms[-2]
    assert "converged due to CONVERGED_FNORM_RELATIVE" in printed


def test_a_rate_that_saturates_finds_no_negative_root():
    """The substrate runs out before the far wall. Its flux follows from the equation's first integral."""
    uptake = {"diffusivity": 1, "source": "-20*S/(0.01 + S)", "boundary": {"left": {"value": 1}}}
    found = reports(case_of((100, 1), {"S": uptake}))["S"]
    assert found["min"] > -1e-6
    assert found["fluxes"]["left"] == pytest.approx(math.sqrt(40 * (1 - 0.01 * math.log(101))), rel=1e-3)


def test_a_conductivity_may_vary_a_thousandfold():
    scalars = {"T": {"diffusivity": "exp(7*T)", "boundary": {"left": {"value": 1}, "right": {"value": 0}}}}
    assert reports(case_of((100, 1), scalars))["T"]["fluxes"]["left"] == pytest.approx(math.expm1(7) / 7, rel=1e-3)
