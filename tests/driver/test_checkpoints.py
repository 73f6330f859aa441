"""Restarts on other ranks, files that do not fit, signals and full disks."""

import json
import os
import resource
import shutil
import signal
import subprocess
import sys
import zipfile
from contextlib import chdir, contextmanager
from pathlib import Path

import meshio
import numpy as np
import pytest
from commands import assert_refused, run
from hypothesis import given
from hypothesis import strategies as st
from meshing import unit_mesh_file
from mpi4py import MPI
from support import ROOT, TIMEOUT, on_ranks

import parsolve
from parsolve.core.progress import Progress
from parsolve.driver import checkpoints
from parsolve.driver import run as driver
from parsolve.output.checkpoint import read_header, read_rows

SMALL = ("hill", "--set", "mesh.box.cells=[6, 6]", "--set", "time.step=0.5", "--set", "output.plot=")
SMALL += ("--report", "r.json")
VARIANTS = {
    "supg": ("mixed2d", 2, {}),
    "supg3d": ("mixed3d", 1, {}),
    "dg": ("mixed2d", 1, {"method": "dg", "degree": 2}),
    "dg3d": ("hexahedron", 1, {"method": "dg"}),
    "spectral": ("quad", 1, {"method": "spectral", "degree": 3}),
    "spectral3d": ("hexahedron", 0, {"method": "spectral", "degree": 3}),
    "nonconforming": ("triangle", 1, {"method": "nonconforming"}),
    "tiny": (None, 0, {"method": "dg"}),  # some ranks own nothing
}


def case_of(folder, name, end, label):
    kind, refine, method = VARIANTS[name]
    mesh = {"file": str(folder / f"{kind}2.su2")} if kind else {"box": {"cells": [1, 1]}}
    transport = {"diffusivity": 0.01, "velocity": ["1 + y", "x*t", 0], "source": "t*y", "initial": "sin(3*x + y*y + z)"}
    transport["boundary"] = {"inflow": {"where": "x < 1e-9", "value": "sin(y*y + z + t)"}}
    files = {"checkpoint": str(folder / f"{name}-{label}"), "series": str(folder / f"{name}-{label}.xdmf"), "every": 1}
    return {
        "mesh": mesh | {"refine": refine},
        "transport": transport | method,
        "time": {"end": end, "step": 0.1},
        "solver": {"ksp_rtol": 1e-11},
        "output": files | {"probes": [[0.31, 0.62, 0], [0.83, 0.17, 0]]},
    }


def run_variants(folder, end, label, restart):
    return {name: parsolve.solve(case_of(folder, name, end, label), restart=restart).report for name in VARIANTS}


def frames(path):
    with meshio.xdmf.TimeSeriesReader(path) as reader:
        points, _ = reader.read_points_cells()
        steps = [reader.read_data(k) for k in range(reader.num_steps)]
    return points, [step[0] for step in steps], np.array([step[1]["u"] for step in steps])


def test_a_run_goes_on_with_any_number_of_ranks(tmp_path):
    for kind in {kind for kind, _, _ in VARIANTS.values() if kind}:
        unit_mesh_file(tmp_path, kind, 2)
    whole = run_variants(tmp_path, 0.5, "whole", False)
    on_ranks(2, run_variants, tmp_path, 0.2, "parts", False)
    on_ranks(3, run_variants, tmp_path, 0.4, "parts", True)
    for name, report in run_variants(tmp_path, 0.5, "parts", True).items():
        assert report["time"]["steps"] == 5 and not report["warnings"], name
        for key in ("probes", "fluxes", "min", "max"):
            assert report["transport"][key] == pytest.approx(whole[name]["transport"][key], abs=1e-8), (name, key)
        assert report["time"]["history"]["u_2"] == pytest.approx(whole[name]["time"]["history"]["u_2"], abs=1e-8)
        (points, times, u), expected = (frames(tmp_path / f"{name}-{label}.xdmf") for label in ("parts", "whole"))
        assert times == expected[1] == [0, 0.1, 0.2, 0.3, 0.4, 0.5]
        assert abs(points - expected[0]).max() < 1e-14 and abs(u - expected[2]).max() < 1e-8, name


def released_case(method, end):
    transport = {"diffusivity": 0.1, "velocity": [1, 2], "method": method}
    transport |= {"exact": "x + y + 4*t - t*t", "initial": "x + y", "source": "7 - 2*t"}
    transport["boundary"] = {"rim": {"where": "all", "value": transport["exact"]}}
    mesh = {"box": {"cells": [2, 1], "cell": "quad" if method == "spectral" else "triangle"}, "refine": 1}
    return {"mesh": mesh, "transport": transport, "time": {"end": end, "step": 0.125}}


@pytest.mark.parametrize("method", ["supg", "dg", "spectral", "nonconforming"])
def test_format_1_still_opens(method):
    """These files are never to be written again."""
    case = released_case(method, 0.5)
    case["transport"]["initial"] = 0  # so that only the file can give the answer
    report = parsolve.solve(case, restart=Path(__file__).parent / "format1" / f"{method}.checkpoint").report
    assert report["time"]["steps"] == 4 and report["transport"]["error"]["max"] < 1e-6


def released_flow(name, **keys):
    """A channel whose inflow points at a wall."""
    model, timed = name.split("-")[0], name.endswith("-time")
    boundary = {"walls": {"where": "all", "type": "wall"}, "right": {"type": "outlet"}}
    boundary["left"] = {"type": "inlet", "velocity": ["1 + t", -0.1]}
    flow = {"model": model, "boundary": boundary, "tolerance": 1e-10}
    flow |= {"mach": 0.5} if model == "euler" else {"viscosity": 0.05}
    case = {"mesh": {"box": {"cells": [2, 1]}, "refine": 1}, "flow": flow | keys}
    return case | ({"time": {"end": 0.5, "step": 0.125}} if timed else {})


@pytest.mark.parametrize("name", ["incompressible", "incompressible-time", "euler", "euler-time"])
def test_format_1_of_a_flow_still_opens(name):
    """Nor are these. A steady flow was stopped after two steps, and one in time at t = 0.25."""
    whole, path = parsolve.solve(released_flow(name)), Path(__file__).parent / "format1" / f"{name}.checkpoint"
    with zipfile.ZipFile(path) as archive:
        history = json.loads(archive.read("checkpoint.json"))["parts"]["flow"]["history"]
    case = released_flow(name, initial={"velocity": [0.3, 0.2]})  # so that only the file can give the answer
    resumed = parsolve.solve(case, restart=path)
    assert resumed.report["converged"] and resumed.report["warnings"] == []
    # The last of those residuals is computed again, from the state in the file.
    assert resumed.report["flow"]["history"][:3] == pytest.approx(history, rel=1e-2)
    for field, values in whole.fields.items():
        assert resumed.fields[field] == pytest.approx(values, abs=1e-7), field


@pytest.fixture(scope="module")
def halfway(tmp_path_factory):
    folder = tmp_path_factory.mktemp("halfway")
    assert run(folder, *SMALL, "--set", "time.end=2").status == 0
    return folder


@pytest.fixture
def folder(halfway, tmp_path):
    return Path(shutil.copytree(halfway, tmp_path / "run"))


@pytest.mark.parametrize(
    "words, cause",
    [
        (["--set", "mesh.refine=1"], "it has 36 cells and 49 points, and the case's has 144"),
        (["--set", "mesh.box.upper=[1, 1.0001]"], "its points lie elsewhere"),
        (["--set", "transport.method=dg"], "has transport by supg of degree 1, and the case asks for transport by dg"),
        (["--set", "time.end=1"], "at t = 2, past time.end = 1"),
        (["--set", "output.checkpoint=other"], "other: there is no such checkpoint"),
        (["--set", "output.checkpoint="], "--restart FILE"),
        (["hill.vtu"], "hill.vtu: it is damaged, or no checkpoint"),
        (["hill_frames"], "cannot read the checkpoint"),
    ],
)
def test_a_checkpoint_that_does_not_fit_is_refused(folder, words, cause):
    before = contents(folder)
    assert_refused(run(folder, *SMALL, "--restart", *words), cause)
    assert contents(folder) == before


def test_a_newer_format_is_refused(folder):
    with zipfile.ZipFile(folder / "hill.checkpoint", "w") as archive:
        archive.writestr("checkpoint.json", '{"format": 2}')
    assert_refused(run(folder, *SMALL, "--restart"), "format 2", "upgrade")


@given(st.floats(0, 1, exclude_max=True), st.integers(0, 255))
def test_a_changed_byte_or_a_cut_never_gives_other_values(halfway, share, flip):
    good, bad = halfway / "hill.checkpoint", halfway.parent / "bad"
    data, table = bytearray(good.read_bytes()), np.load(good)["transport"]
    data[int(share * len(data))] ^= flip
    bad.write_bytes(data if flip else data[: int(share * len(data))])
    try:
        header, rows = read_header(MPI.COMM_SELF, bad), read_rows(MPI.COMM_SELF, bad, "transport", table["label"])
    except parsolve.InputError as error:
        assert "damaged" in str(error)
    else:
        assert header == read_header(MPI.COMM_SELF, good) and (rows == table["values"]).all()


def test_a_restart_at_the_end_gives_the_same_results_and_other_data_a_warning(folder):
    before, first = contents(folder), json.loads((folder / "r.json").read_text())["transport"]
    u = meshio.read(folder / "hill.vtu").point_data["u"]
    ended = run(folder, *SMALL, "--set", "time.end=2", "--restart")
    assert ended.status == 0 and not ended.err
    assert all(ended.report["transport"][key] == first[key] for key in ("fluxes", "error", "iterations", "residual"))
    assert contents(folder)["hill.pvd"] == before["hill.pvd"]
    assert meshio.read(folder / "hill.vtu").point_data["u"] == pytest.approx(u, abs=1e-15)
    assert "other values of parameters.kappa" in run(folder, *SMALL, "--restart", "--set", "parameters.kappa=1").err


def contents(folder):
    files = (path for path in folder.rglob("*") if path.is_file() and path.name != "r.json")
    return {str(path.relative_to(folder)): path.read_bytes() for path in files}


@contextmanager
def size_limit(size):
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)


@pytest.mark.parametrize("result", ["a.vtu", "a.xdmf"])
@pytest.mark.parametrize("size", [100, 3000])
@pytest.mark.parametrize("off", [("series",), ("checkpoint",), ("series", "checkpoint")], ids="+".join)
def test_a_full_disk_damages_nothing(tmp_path, capfd, result, size, off):
    words = (*SMALL, "--set", "mesh.box.cells=[16, 16]", "--output", result)
    assert run(tmp_path, *words, "--set", "time.end=1").status == 0
    before = contents(tmp_path)
    with size_limit(size):
        ended = run(tmp_path, *words, "--restart", "hill.checkpoint", *(f"--set=output.{key}=" for key in off))
    assert_refused(ended, "cannot write it: File too large")
    assert contents(tmp_path) == before and not capfd.readouterr().err


class Signalling(Progress):
    def step(self, count, *times):
        if count == 3 and MPI.COMM_WORLD.rank == MPI.COMM_WORLD.size - 1:
            signal.raise_signal(signal.SIGTERM)


def signalled_on_one_rank(folder):
    case = parsolve.load_case("hill", settings=SMALL[2:7:2])
    with chdir(folder):
        return driver.run(case, MPI.COMM_WORLD, Signalling()).report


def test_sigterm_on_one_rank_stops_all_and_keeps_the_earlier_result(tmp_path):
    whole, result = run(tmp_path, *SMALL).report, (tmp_path / "hill.vtu").read_bytes()
    series = (tmp_path / "hill.pvd").read_text()
    report = on_ranks(3, signalled_on_one_rank, tmp_path)
    assert report["stopped"] and not report["converged"] and report["time"]["steps"] == 3
    assert (tmp_path / "hill.vtu").read_bytes() == result
    ended = run(tmp_path, *SMALL, "--restart")
    assert ended.report["transport"]["error"] == pytest.approx(whole["transport"]["error"], rel=1e-6)
    assert (tmp_path / "hill.pvd").read_text() == series


def test_python_passes_the_signal_on_and_gives_the_handler_back(tmp_path, monkeypatch):
    monkeypatch.setattr(driver, "Progress", Signalling)
    monkeypatch.chdir(tmp_path)
    case, caught = released_case("supg", 1), []
    earlier = signal.signal(signal.SIGTERM, handler := lambda *_: caught.append(os.listdir()))
    try:
        assert parsolve.solve(case).report["stopped"]
        assert caught == [["parsolve.checkpoint"]] and signal.getsignal(signal.SIGTERM) is handler
    finally:
        signal.signal(signal.SIGTERM, earlier)
    assert parsolve.solve(case, restart=True).report["transport"]["error"]["max"] < 1e-6


def test_long_steps_are_saved_ahead_of_any_signal(tmp_path, monkeypatch):
    class Killed(Progress):
        def step(self, count, *times):
            if count == 2:
                raise SystemExit

    monkeypatch.setattr(checkpoints, "LONG_STEP", 0)
    monkeypatch.chdir(tmp_path)
    with pytest.raises(SystemExit):
        driver.run(parsolve.load_case(released_case("supg", 1)), MPI.COMM_WORLD, Killed())
    assert read_header(MPI.COMM_WORLD, tmp_path / "parsolve.checkpoint")["parts"]["time"]["steps"] == 1


def test_sigterm_to_mpiexec_leaves_a_checkpoint(tmp_path):
    words = [*SMALL, "--set", "time.step=1e-3"]
    command = ["mpiexec", "-n", "2", sys.executable, "-m", "parsolve", *words, "--set", "time.end=1e4"]
    environment = os.environ | {"PYTHONPATH": str(ROOT), "OMPI_MCA_mpi_yield_when_idle": "1", "TMPDIR": str(tmp_path)}
    pipes = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
    with subprocess.Popen(command, cwd=tmp_path, env=environment, text=True, **pipes) as process:
        next(line for line in process.stdout if " left" in line)
        process.terminate()
        process.communicate(timeout=TIMEOUT)
    saved = read_header(MPI.COMM_WORLD, tmp_path / "hill.checkpoint")["parts"]["time"]
    words += ["--set", f"time.end={saved['time'] + 0.005}"]
    resumed, whole = (run(tmp_path, *words, *more).report for more in (["--restart"], []))
    assert process.returncode != 0 and resumed["time"]["steps"] == saved["steps"] + 5
    assert resumed["transport"]["error"] == pytest.approx(whole["transport"]["error"], rel=1e-6)
