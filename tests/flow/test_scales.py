"""A converged flow is right in any units, from any guess and beside any other flow, and says how right it is."""

import numpy as np
import pytest
from commands import assert_refused, run
from meshing import unit_mesh, write_su2
from mpi4py import MPI
from support import on_ranks

import parsolve
from parsolve.flow.convergence import have_settled

GOAL = 1e-5
DIRECT = {"solver": {"flow_pc_type": "lu", "flow_pc_factor_mat_solver_type": "mumps"}}
WALL, GRAVITY = {"type": "wall"}, 9.81


def viscous(boundary, speed, length=1, reynolds=100, corner=0, aspect=1, **keys):
    box = {"cells": [12, 12], "lower": [corner] * 2, "upper": [corner + aspect * length, corner + length]}
    flow = {"model": "incompressible", "viscosity": speed * length / reynolds, "boundary": boundary}
    return {"mesh": {"box": box}, "flow": flow | keys}


def cavity(speed=1, **keys):
    boundary = {"top": WALL | {"velocity": [speed, 0]}, "left": WALL, "right": WALL, "bottom": WALL}
    return viscous(boundary, speed, **keys)


def channel(speed=1, **keys):
    ends = {"left": {"type": "inlet", "velocity": [speed, 0]}, "right": {"type": "outlet"}}
    return viscous(ends | {"top": WALL, "bottom": WALL}, speed, **keys)


def duct(mach, speed, **keys):
    """A gas that enters at a slant."""
    ends = {"left": {"type": "inlet", "velocity": [speed, -0.2 * speed]}, "right": {"type": "outlet"}}
    flow = {"model": "euler", "mach": mach, "boundary": ends | {"top": WALL, "bottom": WALL}}
    return {"mesh": {"box": {"cells": [8, 8]}}, "flow": flow | keys}


def solved(case):
    """The report, and rows of a point, its velocity and its pressure, in an order that no partition changes."""
    result = parsolve.solve(case)
    rows = np.column_stack([result.points, result.fields["velocity"], result.fields["pressure"]])
    rows = np.vstack(MPI.COMM_WORLD.allgather(rows))
    return result.report, rows[np.lexsort(rows[:, 1::-1].T)]


def solved_all(cases):
    return {name: solved(case) for name, case in cases.items()}


def error(rows, truth, speed=1, level=0):
    """Relative to each field's range. The truth has a speed of 1, and no `level` in its pressure."""
    velocity, pressure = rows[:, 2:4] / speed, (rows[:, 4] - level) / speed**2
    pairs = (velocity, truth[:, 2:4]), (pressure, truth[:, 4])
    return max(abs(found - right).max() / np.ptp(right) for found, right in pairs)


def in_time(case, speed):
    return case | {"time": {"end": 0.3 / speed, "step": 0.1 / speed}}


@pytest.mark.parametrize("ranks", [1, 3])
def test_a_viscous_flow_is_the_same_in_any_units_and_from_any_guess(ranks):
    """Each case, the similar flow of speed 1, the case's speed, and its pressure at rest."""
    heavy, level = {"force": [0, -GRAVITY]}, {"initial": {"pressure": 1e5}}
    hydrostatic = -GRAVITY * (np.tile(np.linspace(0, 1, 13), 13) - 0.5)
    cases = {
        "micrometres": (cavity(1e-3, length=1e-6), "cavity", 1e-3, 0),
        "huge": (channel(1e20, length=1e10), "channel", 1e20, 0),
        "far from the origin": (channel(length=1e-3, corner=1e5), "channel", 1, 0),
        "mean pressure": (cavity(3e-3, **level), "cavity", 3e-3, 1e5),
        "a pressure that the outlet removes": (channel(1e-3, **level), "channel", 1e-3, 0),
        "a guess far too fast": (cavity(1e-6, reynolds=1e-6, initial={"velocity": [1e3, 0]}), "creeping", 1e-6, 0),
        "gravity": (cavity(1e-4, **heavy), "cavity", 1e-4, hydrostatic),
        "gravity, by asm": (cavity(1e-3, **heavy) | {"solver": {"flow_pc_type": "asm"}}, "cavity", 1e-3, hydrostatic),
        "mean pressure in time": (in_time(cavity(3e-3, **level), 3e-3), "started", 3e-3, 1e5),
        "gravity in time": (in_time(cavity(1e-4, **heavy), 1e-4), "started", 1e-4, hydrostatic),
    }
    tight = {"tolerance": 1e-12}
    similar = {"cavity": cavity(**tight), "channel": channel(**tight), "creeping": cavity(reynolds=1e-6, **tight)}
    similar["started"] = in_time(cavity(**tight), 1)
    truths = solved_all({name: case | DIRECT for name, case in similar.items()})
    for name, (report, rows) in on_ranks(ranks, solved_all, {name: row[0] for name, row in cases.items()}).items():
        _, kind, speed, at_rest = cases[name]
        assert report["converged"] and report["flow"]["error_estimate"] <= GOAL, name
        assert ["lets in 8% less" in text for text in report["warnings"]] == [True] * (kind == "channel"), name
        assert error(rows, truths[kind][1], speed, at_rest) < 2 * GOAL, name


@pytest.mark.parametrize("ranks", [1, 3])
def test_a_slow_cavity_beside_a_fast_channel(tmp_path, ranks):
    points, blocks = unit_mesh("quad", 6, jiggle=0)
    cells = np.vstack([blocks["quad"], blocks["quad"] + len(points)])
    both = write_su2(tmp_path / "both.su2", np.vstack([points, points + np.array([2, 0])]), {"quad": cells})
    boundary = {
        "lid": WALL | {"where": "all", "velocity": [1e-6, 0]},
        "walls": WALL | {"where": "y < 1 or x > 1.5"},
        "in": {"type": "inlet", "where": "x == 2"},
        "out": {"type": "outlet", "where": "x == 3"},
    }
    case = {"mesh": {"file": both}, "flow": {"model": "incompressible", "viscosity": 0.01, "boundary": boundary}}
    schemes = ("monolithic", "split") if ranks == 1 else ("monolithic",)
    cases = {scheme: case | {"flow": case["flow"] | {"scheme": scheme}} for scheme in schemes}
    _, truth = solved(cavity(reynolds=1e-4, tolerance=1e-12) | DIRECT | {"mesh": {"box": {"cells": [6, 6]}}})
    for name, (report, rows) in on_ranks(ranks, solved_all, cases).items():
        assert report["converged"] and error(rows[rows[:, 0] < 1.5], truth, 1e-6) < 2 * GOAL, name


@pytest.mark.parametrize("ranks", [1, 3])
def test_a_slow_gas_converges_and_its_guess_leaves_no_trace(ranks):
    """At these Mach numbers the pressure varies by parts in a million, or in 1e10."""
    cases = {"slow inlet": duct(0.5, 1e-4), "low Mach number": duct(1e-3, 1)}
    cases["guess"] = duct(0.5, 1, initial={"pressure": 6})
    cases["millimetres"] = duct(0.5, 1) | {"mesh": {"box": {"cells": [8, 8], "upper": [1e-3, 1e-3]}}}
    truths = {"slow inlet": duct(0.5, 1e-4, tolerance=2e-11), "low Mach number": duct(1e-3, 1, tolerance=2e-12)}
    truths = solved_all(truths | {"guess": duct(0.5, 1, tolerance=1e-12)})
    truths["millimetres"] = truths["guess"]
    for name, (report, rows) in on_ranks(ranks, solved_all, cases).items():
        assert report["converged"] and truths[name][0]["converged"] and not report["warnings"], name
        assert error(rows, truths[name][1]) < 2 * GOAL and report["flow"]["error_estimate"] <= GOAL, name


def test_a_faint_sound_in_air_is_a_louder_one_scaled_down():
    """In pascals and metres. The faintest is the threshold of hearing, of which doubles hold six digits."""

    def pulse(amplitude, length=1):
        start = {"density": 1.2, "velocity": [0, 0]}
        start["pressure"] = f"1e5 + {amplitude} * exp(-100 * (x / {length} - 0.5)**2)"
        flow = {"model": "euler", "mach": 1, "initial": start, "boundary": {"tube": WALL | {"where": "all"}}}
        mesh = {"box": {"cells": [20, 1], "upper": [length, length / 20]}}
        report, rows = solved({"mesh": mesh, "flow": flow, "time": {"end": 6e-4 * length, "step": 1e-4 * length}})
        assert report["converged"] and not report["warnings"]
        return (rows[:, -1] - 1e5) / amplitude

    loud = pulse(0.1)
    assert pulse(1e-3, length=1e-3) == pytest.approx(loud, abs=GOAL)
    assert pulse(2e-5) == pytest.approx(loud, abs=10 * GOAL)


@pytest.mark.parametrize("make", [cavity, channel, lambda **keys: duct(0.3, 1, **keys)])
@pytest.mark.parametrize("solver", [{}, {"flow_pc_type": "asm"}])
def test_the_estimate_is_near_the_true_error(make, solver):
    report, rows = solved(make(tolerance=1e-3) | {"solver": solver})
    true = error(rows, solved(make(tolerance=1e-12))[1])
    assert true / 3 < report["flow"]["error_estimate"] < 10 * true


def test_an_error_that_rounding_leaves_is_told():
    heavy = {"force": [0, -GRAVITY]}
    rough, lost = (solved(cavity(speed, **heavy))[0] for speed in (3e-6, 1e-7))
    assert rough["converged"] and rough["flow"]["error_estimate"] > GOAL and "rounding" in rough["warnings"][0]
    assert not lost["converged"] and "rounding" in lost["flow"]["failure"] and lost["flow"]["iterations"] < 50


@pytest.mark.parametrize("keys", [{}, {"force": [0, -GRAVITY]}, {"initial": {"velocity": ["y", 0]}}])
def test_a_fluid_that_nothing_drives_comes_to_rest(keys):
    report, rows = solved(viscous({"all": WALL | {"where": "all"}}, 1e-2, **keys))
    assert report["converged"] and not report["warnings"] and abs(rows[:, 2:4]).max() < 1e-7


def test_cells_too_long_for_flowmg_end_in_the_direct_solution():
    long = channel(aspect=1e6) | {"mesh": {"box": {"cells": [24, 12], "upper": [1e6, 1]}}}
    (report, rows), (_, truth) = solved(long), solved(long | DIRECT)
    assert report["converged"] and error(rows, truth) < GOAL


@pytest.mark.parametrize("case", [channel(tolerance=1e-13), channel(scheme="split"), duct(0.3, 1, tolerance=1e-12)])
def test_a_run_stops_once_its_forces_have_settled(case):
    whole, early = (solved(case | {"flow": case["flow"] | keys})[0]["flow"] for keys in ({}, {"force_tolerance": 1e-2}))
    assert early["converged"] and early["settled"] and "settled" not in whole
    assert early["iterations"] < whole["iterations"]
    assert early["forces"]["bottom"] == pytest.approx(whole["forces"]["bottom"], rel=1e-2)


def test_forces_that_pause_before_a_shock_moves_have_not_settled():
    """After steps 7 and 8 this drag is 0.022667."""
    case = parsolve.load_case("euler-naca0012", settings=["output={}", "flow.force_tolerance=1e-4"])
    drag = parsolve.solve(case).report["flow"]["coefficients"]["airfoil"]["drag"]
    assert drag == pytest.approx(0.022676, rel=1e-4)


def test_forces_that_creep_or_turn_have_not_settled():
    creeping = [np.array([[1 + 0.99**step, 0]]) for step in range(300)]
    assert not have_settled(creeping, [0.99**step for step in range(300)], 1e-2)
    turning = [np.array([[drag, 0.0]]) for drag in (1, 2, 2)]
    assert not have_settled(turning, [1, 0.02, 0.01], 1e-2) and have_settled(turning, [1, 0.2, 0.01], 1e-2)


def test_each_step_shows_the_forces(tmp_path):
    ended = run(tmp_path, "euler-wedge", "--set", "output={}", "--report", "r.json")
    drag, lift = ended.report["flow"]["coefficients"]["lower"].values()
    assert f"drag {drag:#.6g}, lift {lift:#.6g}" in ended.out
    far = "flow.boundary={far = {type = 'farfield', where = 'all'}}"
    assert_refused(run(tmp_path, "euler-wedge", "--set", far, "--set", "flow.force_tolerance=1e-3"), "wall or slip")
