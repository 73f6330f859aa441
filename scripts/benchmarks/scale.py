"""How a whole run grows with the problem and with the ranks. Prints Markdown tables.

python scripts/benchmarks/scale.py [size] [ranks] [--only CASE] [--unknowns N] [--ranks 1,2,4]

`size` runs about a tenth of the unknowns and then all, on two ranks. `ranks` runs a tenth on 1 to 32 ranks, and its
counts hold on any number of cores. Needs Linux, Open MPI, 11 GB, and `pip install ".[meshing]"`.
"""

import argparse
import ctypes
import json
import os
import re
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from pkgutil import resolve_name
from typing import Any
from unittest.mock import patch

import numpy as np
import problems
from markdown import print_table

# Each case's problem, and the refinements of its Gmsh mesh, or the dimension of its box. In `convection` and
# `vortex` the cells' Péclet numbers stay above 100 at ten million unknowns. In the others diffusion rules a cell.
CASES = {
    "triangles": ("oblique 1e-02", {"refine": 3}),
    "convection": ("oblique 1e-06", {"refine": 3}),
    "box": ("glazing 5e-03", {"dimension": 2}),
    "vortex": ("glazing 1e-06", {"dimension": 2}),
    "tetrahedra": ("sphere 1e-01", {"refine": 2}),
}
PHASES = {
    "reading or building": ["mesh.load.read_mesh", "mesh.load.box_mesh"],
    "partition": ["mesh.load.distribute"],
    "refinement": ["driver.problem.refine"],
    "assembly": ["driver.problem.discretise"],
    "set-up": ["linear.krylov.Krylov.set_up"],
    "solve": ["linear.krylov.Krylov._iterate"],
    "output": ["driver.run.write_result", "driver.run.draw_field"],
}
WHOLE = "whole run"
MONITORING = {
    "OMPI_MCA_pml": "ob1,monitoring",
    "OMPI_MCA_pml_monitoring_enable": "1",
    "OMPI_MCA_pml_monitoring_enable_output": "3",
    "OMPI_MCA_pml_monitoring_filename": "sent",
}
SENT = re.compile(r"^E\t\d+\t\d+\t(\d+) bytes\t(\d+) msgs", re.MULTILINE)


def case_of(name: str, unknowns: int) -> dict[str, Any]:
    problem, how = CASES[name]
    if "refine" in how:
        problems.CACHE.mkdir(parents=True, exist_ok=True)
        dimension = 3 if name == "tetrahedra" else 2
        case = problems.case_of(problem, unknowns >> dimension * how["refine"])
        case["mesh"] |= how
    else:
        cells = [round(unknowns ** (1 / how["dimension"]))] * how["dimension"]
        case = {
            "mesh": {"box": {"cells": cells, "lower": [-1] * len(cells)}},
            "transport": problems.transport_section(problem),
        }
    return case | {"output": {"file": "result.vtu", "plot": "result.png"}}


def peak_megabytes() -> float:
    """The process's largest resident memory since the last call."""
    peak = int(Path("/proc/self/status").read_text().partition("VmHWM:")[2].split()[0])
    Path("/proc/self/clear_refs").write_text("5")
    return peak * 1024 / 1e6


def measure() -> None:
    """Solve case.json on this rank, with each phase's functions wrapped. Rank 0 writes every rank's figures."""
    from mpi4py import MPI
    from petsc4py import PETSc

    import parsolve.driver.run

    comm, found = MPI.COMM_WORLD, {phase: {"seconds": 0.0, "peak": 0.0} for phase in (*PHASES, WHOLE)}

    def wrapped(function: Any, phase: str) -> Any:
        def call(*arguments: Any, **keywords: Any) -> Any:
            own, whole = found[phase], found[WHOLE]
            whole["peak"], start = max(whole["peak"], peak_megabytes()), time.perf_counter()
            result = function(*arguments, **keywords)
            own["seconds"] += time.perf_counter() - start
            own["peak"] = max(own["peak"], peak_megabytes())
            whole["peak"] = max(whole["peak"], own["peak"])
            return result

        return call

    for phase, names in PHASES.items():
        for name in names:
            patch(f"parsolve.{name}", wrapped(resolve_name(f"parsolve.{name}"), phase)).start()
    report = wrapped(parsolve.solve, WHOLE)(json.loads(Path("case.json").read_text())).report
    # Open MPI does not count persistent sends, which are PETSc's way to the neighbours.
    petsc = ctypes.CDLL(PETSc.__file__)
    found["petsc"] = {key: ctypes.c_double.in_dll(petsc, f"petsc_isend_{key}").value for key in ("ct", "len")}
    if everyone := comm.gather(found):
        Path("found.json").write_text(json.dumps({**report["transport"], "ranks": everyone}))


def run(case: dict[str, Any], ranks: int, *, count: bool = False) -> dict[str, Any]:
    """With `count`, "sent" has each rank's messages and bytes by PETSc's count, and then by Open MPI's."""
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)} | (MONITORING if count else {})
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "case.json").write_text(json.dumps(case))
        command = ["mpiexec", "-n", str(ranks), sys.executable, "-m", "mpi4py", __file__, "--measure"]
        subprocess.run(command, cwd=folder, env=environment, check=True)
        found = json.loads(Path(folder, "found.json").read_text())
        found["sent"] = np.array([[*rank["petsc"].values(), 0, 0] for rank in found["ranks"]])
        for rank in range(ranks * count):
            for size, number in SENT.findall(Path(folder, f"sent.{rank}.prof").read_text()):
                found["sent"][rank, 2:] += int(number), int(size)
    if "solver" not in case and ("failure" in found or "fallback" in found):
        raise SystemExit(f"FlowMG did not solve it: {found}")
    return found


def column(found: dict[str, Any], phase: str, key: str) -> np.ndarray:
    """A figure of each rank."""
    return np.array([rank[phase][key] for rank in found["ranks"]])


def by_size(name: str, unknowns: int) -> None:
    """Seconds are the slowest rank's, and memory is the sum of the ranks' peaks."""
    small, large = runs = [run(case_of(name, size), 2) for size in (unknowns // 10, unknowns)]

    def rows() -> Iterator[tuple[str, ...]]:
        for key in ("unknowns", "iterations"):
            yield key, f"{small[key]:,}", f"{large[key]:,}", f"{large[key] / small[key]:.1f}", "", ""
        for phase in (*PHASES, WHOLE):
            before, after = (column(found, phase, "seconds").max() for found in runs)
            if before:
                memory = (f"{column(found, phase, 'peak').sum():,.0f}" for found in runs)
                yield phase, f"{before:.2f}", f"{after:.2f}", f"{after / before:.1f}", *memory

    print_table((name, "small, s", "large, s", "ratio", "small, MB", "large, MB"), rows())


def by_ranks(name: str, unknowns: int, counts: list[int]) -> None:
    """Messages are the busiest rank's. An iteration's are those that a run saves by stopping after the first."""
    case = case_of(name, unknowns) | {"output": {"file": "result.vtu"}}

    def row(ranks: int) -> tuple[Any, ...]:
        found = run(case, ranks, count=ranks > 1)
        steps, peaks = found["iterations"], column(found, WHOLE, "peak")
        if ranks == 1:
            return ranks, steps, *[""] * 4, f"{peaks[0]:,.0f}", ""
        each = (found["sent"] - run(case | {"solver": {"ksp_max_it": 1}}, ranks, count=True)["sent"]) / (steps - 1)
        rest, size = (found["sent"] - steps * each)[:, ::2].sum(axis=1), each[:, 1::2].sum(axis=1).max()
        figures = *each[:, ::2].max(axis=0), size / 1e3, rest.max(), peaks[0], peaks[1:].max()
        return ranks, steps, *(f"{figure:,.0f}" for figure in figures)

    header = "iterations", "to neighbours", "in collectives", "kB", "outside the iterations"
    print_table((f"{name}: ranks", *header, "rank 0, MB", "others, MB"), map(row, counts))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["size", "ranks"])
    parser.add_argument("--only", action="append", choices=CASES)
    parser.add_argument("--unknowns", type=int, default=10_000_000)
    parser.add_argument("--ranks", default="1,2,4,8,16,32")
    parser.add_argument("--measure", action="store_true", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.measure:
        measure()
    else:
        for name in (arguments.only or CASES) if "size" in arguments.parts else ():
            by_size(name, arguments.unknowns)
        for name in (arguments.only or ("box", "tetrahedra")) if "ranks" in arguments.parts else ():
            by_ranks(name, arguments.unknowns // 10, list(map(int, arguments.ranks.split(","))))
