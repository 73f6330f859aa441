"""Potential flow against conformal maps."""

import numpy as np
import pytest
from meshing import write_su2
from support import on_ranks

import parsolve

BODY = {"body": {"type": "slip"}, "far": {"type": "farfield"}}


def mapped_mesh(path, mapping, centre=0j, n=128):
    """The image of rings around the circle about `centre` through 1, out to 40 radii."""
    radii = np.geomspace(1, 40, n * 5 // 8)
    z = mapping(centre + (1 - centre) * np.outer(radii, np.exp(2j * np.pi * np.arange(n) / n))).ravel()
    nodes = np.arange(z.size).reshape(-1, n)
    after = np.roll(nodes, -1, axis=1)
    quads = np.stack([nodes[:-1], nodes[1:], after[1:], after[:-1]], axis=-1).reshape(-1, 4)
    rims = {name: {"line": np.column_stack([nodes[k], after[k]])} for name, k in (("body", 0), ("far", -1))}
    return write_su2(path, np.column_stack([z.real, z.imag]), {"quad": quads}, rims)


def flow_case(mesh, boundary=BODY, angle=0, probes=()):
    flow = {"model": "potential", "angle": angle, "boundary": boundary}
    return {"mesh": mesh, "flow": flow, "output": {"probes": probes}}


def flows(cases):
    return [parsolve.solve(case).report["flow"] for case in cases]


def drag_and_lift(force, angle):
    turned = complex(*force) * np.exp(-1j * np.radians(angle))
    return turned.real, turned.imag


def test_cylinder(tmp_path):
    """A node's velocity is the mean of its cells', so of second order inside and of first on the wall."""
    errors, stream = [], np.exp(1j * np.radians(30))
    for n in (48, 96):
        result = parsolve.solve(flow_case({"file": mapped_mesh(tmp_path / "m.su2", lambda z: z, n=n)}, angle=30))
        z = result.points @ (1, 1j)
        exact = np.conj(1 / stream - stream / z**2)
        error, inside = abs(result.fields["velocity"] @ (1, 1j) - exact), (abs(z) > 1.001) & (abs(z) < 3)
        errors.append([error[inside].max(), error[abs(z) < 3].max()])
        assert (abs(result.fields["pressure"] - (1 - abs(exact) ** 2) / 2) <= 2.1 * error).all()  # speeds reach 2
        assert result.report["flow"]["circulation"] == []
        assert result.report["flow"]["forces"]["body"] == pytest.approx([0, 0], abs=1e-3)
    assert (np.log2(np.divide(*errors)) > (1.5, 0.8)).all() and errors[1][0] < 0.005, errors


@pytest.mark.parametrize(("centre", "wedge", "angle"), [(-0.1, 15, 6), (-0.1 + 0.1j, 15, -2), (-0.12 + 0.05j, 0, 4)])
def test_karman_trefftz_lift(tmp_path, centre, wedge, angle):
    """Without a wedge at its trailing edge, the aerofoil is Joukowski's."""
    power = 2 - wedge / 180

    def mapping(z):
        w = ((z - 1) / (z + 1)) ** power
        return power * (1 + w) / (1 - w)

    (flow,) = flows([flow_case({"file": mapped_mesh(tmp_path / "m.su2", mapping, centre)}, angle=angle)])
    exact = 4 * np.pi * abs(1 - centre) * np.sin(np.radians(angle) - np.angle(1 - centre))
    drag, lift = drag_and_lift(flow["forces"]["body"], angle)
    assert flow["circulation"] == pytest.approx([-exact], rel=0.01)
    assert lift == pytest.approx(exact, rel=0.02) and abs(drag) < 0.02 * exact


def naca_flows():
    mesh, boundary = {"file": "builtin:naca0012.msh", "refine": 1}, {"airfoil": BODY["body"], "farfield": BODY["far"]}
    return flows([flow_case(mesh, boundary, angle) for angle in (5, 0)])


def test_naca0012_on_any_ranks():
    (lifting, level), parallel = naca_flows(), on_ranks(3, naca_flows)
    assert 2 * np.array(drag_and_lift(lifting["forces"]["airfoil"], 5)) == pytest.approx([0, 0.60], abs=0.01)
    assert 2 * np.array(level["forces"]["airfoil"]) == pytest.approx([0, 0], abs=0.005)
    for one, three in zip((lifting, level), parallel, strict=True):
        assert three["forces"]["airfoil"] == pytest.approx(one["forces"]["airfoil"], abs=1e-5)


@pytest.mark.parametrize("cells", [[8, 4], [4, 3, 3]])
def test_channel(cells):
    velocity = [2, 0, 0][: len(cells)]
    ends = {"left": {"type": "inlet", "velocity": velocity}, "right": {"type": "outlet"}}
    boundary = {"walls": {"type": "slip", "where": "all"}, **ends}
    result = parsolve.solve(flow_case({"box": {"cells": cells}}, boundary, probes=[[0.3] * len(cells)]))
    assert abs(result.fields["velocity"] - velocity).max() < 1e-6 and not result.report["warnings"]
    assert result.report["flow"]["probes"][0]["velocity"] == pytest.approx(velocity, abs=1e-6)


def test_a_flow_needs_a_way_out():
    with pytest.raises(parsolve.InputError, match="no way out"):
        parsolve.solve(flow_case({"box": {"cells": [4, 4]}}, {"left": {"type": "inlet"}}))
