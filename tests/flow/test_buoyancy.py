"""Flows that are driven by the scalars which they carry."""

import math

import pytest
from support import quiet_case

import parsolve
from parsolve.core.errors import InputError


def cavity(rayleigh, cells, *settings):
    return quiet_case("heated-cavity", f"parameters.Ra={rayleigh}", f"mesh.box.cells=[{cells}, {cells}]", *settings)


def solved(case, **options):
    report = parsolve.solve(case, **options).report
    assert report["converged"] and report["flow"]["preconditioner"] == "flowmg", report
    return report


def nusselt(report, rayleigh):
    return report["scalars"]["T"]["fluxes"]["left"] * math.sqrt(0.71 * rayleigh)


def test_the_heated_cavity_converges_at_second_order():
    coarse, fine = (nusselt(solved(cavity(1e4, cells)), 1e4) - 2.2448 for cells in (12, 24))
    assert abs(fine) < 0.01 * 2.2448 and math.log2(coarse / fine) > 1.7


def test_a_strong_convection_is_reached_from_rest():
    report = solved(cavity(1e6, 40))
    assert report["flow"]["iterations"] <= 15 and nusselt(report, 1e6) == pytest.approx(8.825, rel=0.015)


def test_units_and_offsets_change_nothing():
    """A box of 2 cm in kelvin, with the air's heat capacity and its whole weight in the force."""
    size, rise, viscosity, capacity = 0.02, 12, 1.5e-5, 1200
    lift = 1e4 * viscosity**2 / 0.71 / size**3 / rise
    settings = [f"mesh.box.upper=[{size}, {size}]", f"flow.viscosity={viscosity}", "output.probes=[]"]
    settings += [f'flow.force=[0, "-9.81 + {lift}*(T - 299)"]', f"scalar.T.capacity={capacity}"]
    settings += [f"scalar.T.diffusivity={capacity * viscosity / 0.71}", "scalar.T.conservative=true"]
    settings += ["scalar.T.boundary.left.value=305", "scalar.T.boundary.right.value=293"]
    flux = solved(cavity(1e4, 12, *settings))["scalars"]["T"]["fluxes"]["left"]
    plain = solved(cavity(1e4, 12, "scalar.T.conservative=true"))
    assert flux / (capacity * viscosity / 0.71 * rise) == pytest.approx(nusselt(plain, 1e4), rel=1e-5)


def layer(rayleigh, cells=12):
    """Half a wave of the rolls that set in first, between rigid plates."""
    sides = {"left": "slip", "right": "slip", "bottom": "wall", "top": "wall"}
    flow = {"model": "incompressible", "viscosity": rayleigh**-0.5, "force": [0, "T"]}
    flow["boundary"] = {name: {"type": kind} for name, kind in sides.items()}
    heat = {"diffusivity": rayleigh**-0.5, "velocity": "flow", "initial": "1 - y + 0.01*sin(pi*y)*cos(pi*x/1.008)"}
    heat["boundary"] = {"bottom": {"value": 1}, "top": {"value": 0}}
    report = solved(
        {"mesh": {"box": {"cells": [cells, cells], "upper": [1.008, 1]}}, "flow": flow, "scalar": {"T": heat}}
    )
    return report["scalars"]["T"]["fluxes"]["bottom"] * math.sqrt(rayleigh) / 1.008


def test_a_layer_turns_over_only_above_the_onset():
    """The onset is at 1708."""
    assert layer(1650) == pytest.approx(1, abs=1e-6) and layer(2000) > 1.1


def test_the_start_of_convection_is_second_order_in_time():
    start = 'scalar.T.initial="1 - x"', "time.end=2"
    speeds = [
        solved(cavity(1e4, 6, *start, f"time.step={step}"))["flow"]["probes"][0]["velocity"][0]
        for step in (0.5, 0.25, 0.125)
    ]
    assert math.log2((speeds[0] - speeds[1]) / (speeds[1] - speeds[2])) > 1.7


def test_a_steady_solve_that_was_cut_short_goes_on(tmp_path):
    file = f"output.checkpoint={tmp_path}/cavity.checkpoint"
    short = parsolve.solve(cavity(1e4, 8, file, "solver.snes_max_it=3")).report
    assert not short["converged"] and "the residual is largest at" in short["flow"]["failure"]
    resumed, whole = solved(cavity(1e4, 8, file), restart=True), solved(cavity(1e4, 8))
    assert resumed["flow"]["iterations"] <= whole["flow"]["iterations"] + 1
    assert nusselt(resumed, 1e4) == pytest.approx(nusselt(whole, 1e4), rel=1e-6)


def test_the_split_scheme_is_refused():
    with pytest.raises(InputError, match='which scheme = "split" cannot take'):
        parsolve.solve(cavity(1e3, 4, "flow.scheme=split"))
