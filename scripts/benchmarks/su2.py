"""Whole runs against SU2 on the same meshes, start-up included. Prints a Markdown table.

python scripts/benchmarks/su2.py [CASE ...] [--ranks 2] [--wall] [--repeats 3] [--su2 FOLDER/bin/SU2_CFD]

conda-forge has `su2`. The meshes need `pip install ".[meshing]"`, and SU2's own are read from
$PARSOLVE_TEST_DATA/meshes, or for a turbulent flow NASA's from $PARSOLVE_TEST_DATA/turbulence.
Each program is timed to two goals:

- a residual that has fallen by eight orders;
- a drag that stays within 0.01% of that program's own converged drag, or 0.1% in a turbulent flow. The run to the
  first goal shows which step that is, and the timed run ends there.
"""

import argparse
import csv
import os
import resource
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import meshio
import numpy as np
from markdown import print_table, summary_rows

sys.path.append(str(Path(__file__).parents[1]))
import make_meshes

COMMON = {
    "MESH_FORMAT": "SU2",
    "MESH_FILENAME": "mesh.su2",
    "OUTPUT_FILES": "(SURFACE_CSV)",
    "OUTPUT_WRT_FREQ": 100000,
    "HISTORY_OUTPUT": "(ITER, RMS_RES, AERO_COEFF)",
    "SCREEN_WRT_FREQ_INNER": 20,
    "REF_AREA": 1,
    "MARKER_FAR": "(farfield)",
    "TIME_DISCRE_FLOW": "EULER_IMPLICIT",
    "MUSCL_FLOW": "YES",
    "CFL_NUMBER": 1e3,
    "LINEAR_SOLVER": "FGMRES",
    "LINEAR_SOLVER_PREC": "ILU",
    "LINEAR_SOLVER_ERROR": 0.1,
    "LINEAR_SOLVER_ITER": 10,
    "MGCYCLE": "V_CYCLE",
    "CONV_STARTITER": 10,
    "CONV_RESIDUAL_MINVAL": -8,
}


def multigrid(levels: int, damping: float) -> dict[str, Any]:
    ones, zeros = (f"({','.join(digit * (levels + 1))})" for digit in "10")
    smoothing = {"MG_PRE_SMOOTH": ones, "MG_POST_SMOOTH": zeros, "MG_CORRECTION_SMOOTH": zeros}
    return {"MGLEVEL": levels, "MG_DAMP_RESTRICTION": damping, "MG_DAMP_PROLONGATION": damping} | smoothing


@dataclass
class Flow:
    """One flow, as each program states it."""

    case: str
    settings: list[str]
    options: dict[str, Any]
    body: str
    mesh: str  # one of SU2's, or a Gmsh source of ours
    constants: dict[str, float] = field(default_factory=dict)  # of that source
    folder: str = "meshes"  # of the test data
    share: float = 1e-4  # of the drag, within which it has settled
    most_iterations: int = 600  # of SU2, after which it has not converged


def aerofoil(mach: float, angle: float, mesh: str = "naca0012_inv.su2") -> Flow:
    options = {
        "SOLVER": "EULER",
        "MACH_NUMBER": mach,
        "AOA": angle,
        "FREESTREAM_PRESSURE": 101325,
        "FREESTREAM_TEMPERATURE": 273.15,
        "MARKER_EULER": "(airfoil)",
        "NUM_METHOD_GRAD": "WEIGHTED_LEAST_SQUARES",
        "CONV_NUM_METHOD_FLOW": "ROE",
        "SLOPE_LIMITER_FLOW": "VENKATAKRISHNAN_WANG",
        "VENKAT_LIMITER_COEFF": 0.1,
        "CONV_FIELD": "REL_RMS_DENSITY",
    }
    settings = [f"flow.mach={mach}", f"flow.angle={angle}"]
    return Flow("euler-naca0012", settings, options | multigrid(2, 1.0), "airfoil", mesh)


def cylinder(reynolds: float, size: float = 0.0173) -> Flow:
    options = {
        "SOLVER": "INC_NAVIER_STOKES",
        "INC_DENSITY_INIT": 1,
        "INC_VELOCITY_INIT": "(1, 0, 0)",
        "VISCOSITY_MODEL": "CONSTANT_VISCOSITY",
        "MU_CONSTANT": 1 / reynolds,
        "MARKER_HEATFLUX": "(cylinder, 0)",
        "NUM_METHOD_GRAD": "GREEN_GAUSS",
        "CONV_NUM_METHOD_FLOW": "FDS",
        "SLOPE_LIMITER_FLOW": "NONE",
        "CONV_FIELD": "REL_RMS_PRESSURE",
    }
    settings = [f"parameters.reynolds={reynolds}"]
    return Flow("cylinder", settings, options | multigrid(3, 0.9), "cylinder", "cylinder.geo", {"size": size})


def turbulent(mesh: str, reynolds: float, area: float, angle: float = 0, **types: str) -> Flow:
    """On one of NASA's grids. `types` has the type of each boundary."""

    def marker(kind: str, values: str = "") -> str:
        return ", ".join(name + values for name in types if types[name] == kind)

    markers = {
        "MARKER_HEATFLUX": marker("wall", ", 0"),
        "MARKER_INLET": marker("inlet", ", 300, 1, 1, 0, 0"),
        "INC_INLET_TYPE": ", ".join("VELOCITY_INLET" for kind in types.values() if kind == "inlet"),
        "MARKER_OUTLET": marker("outlet", ", 0"),
        "INC_OUTLET_TYPE": ", ".join("PRESSURE_OUTLET" for kind in types.values() if kind == "outlet"),
        "MARKER_SYM": marker("slip"),
    }
    options = cylinder(reynolds).options | {name: f"({text})" for name, text in markers.items() if text}
    options |= {
        "SOLVER": "INC_RANS",
        "KIND_TURB_MODEL": "SA",
        "FREESTREAM_NU_FACTOR": 3,
        "CONV_NUM_METHOD_TURB": "SCALAR_UPWIND",
        "MUSCL_TURB": "NO",
        "MARKER_FAR": f"({marker('farfield') or 'NONE'})",
        "INC_VELOCITY_INIT": f"({np.cos(np.radians(angle))}, {np.sin(np.radians(angle))}, 0)",
        "AOA": angle,
        "REF_AREA": area,
        "MGLEVEL": 0,
        "CFL_NUMBER": 100,
        "CFL_ADAPT": "YES",
        "CFL_ADAPT_PARAM": "(0.1, 2.0, 100, 1e3)",
        "LINEAR_SOLVER_ERROR": 0.05,
        "NUM_METHOD_GRAD_RECON": "LEAST_SQUARES",  # without which the bump and the aerofoil diverge
    }
    entries = ", ".join(f"{name}.type = '{kind}'" for name, kind in types.items())
    settings = [f"parameters.reynolds={reynolds}", f"flow.angle={angle}", f"flow.reference.area={area}"]
    settings.append(f"flow.boundary={{{entries}}}")
    return Flow("turbulent-plate", settings, options, marker("wall"), mesh, {}, "turbulence", 1e-3, 3000)


def plate(grid: str) -> tuple[str, Flow]:
    types = {"inlet": "inlet", "outlet": "outlet", "farfield": "outlet", "symmetry": "slip", "wall": "wall"}
    flow = turbulent(f"flatplate_turb_{grid}.su2", 5e6, 2, 0, **types)
    del flow.options["NUM_METHOD_GRAD_RECON"]  # the plate is faster without
    return f"turbulent plate, {grid}", flow


def bump(grid: str) -> tuple[str, Flow]:
    types = {"inlet": "inlet", "outlet": "outlet", "top": "slip", "symmetry": "slip", "bump": "wall"}
    return f"turbulent bump, {grid}", turbulent(f"bump_turb_{grid}.su2", 3e6, 1.5, 0, **types)


def wing_section(grid: str) -> tuple[str, Flow]:
    flow = turbulent(f"naca0012_turb_{grid}.su2", 6e6, 1, 10, airfoil="wall", farfield="farfield")
    return f"turbulent aerofoil at 10°, {grid}", flow


def fine(title: str, flow: Flow) -> tuple[str, Flow]:
    """Longer steps and tighter solves give SU2 the drag sooner on the fine grids, and later on the coarse ones."""
    flow.options |= {"CFL_ADAPT_PARAM": "(0.1, 2.0, 100, 1e4)", "LINEAR_SOLVER_ITER": 20, "LINEAR_SOLVER_ERROR": 0.01}
    return title, flow


# Without turbulence, SU2's settings were chosen on the first two, as the best of four.
FLOWS = {
    "aerofoil": ("aerofoil, Mach 0.8 at 1.25°", aerofoil(0.8, 1.25)),
    "cylinder": ("cylinder, Re 40", cylinder(40)),
    "subsonic": ("aerofoil, Mach 0.5 at 3°", aerofoil(0.5, 3)),
    "shocks": ("aerofoil, Mach 0.85 at 1°", aerofoil(0.85, 1)),
    "supersonic": ("aerofoil, Mach 1.2 at 7°", aerofoil(1.2, 7)),
    "finer": ("aerofoil, Mach 0.75 at 2°, our mesh", aerofoil(0.75, 2, "naca0012_inviscid.geo")),
    "slow": ("cylinder, Re 20", cylinder(20, 0.025)),
    "plate": plate("69x49"),
    "bump": bump("89x41"),
    "lifting": wing_section("113x33"),
    "plate-fine": fine(*plate("137x97")),
    "bump-fine": fine(*bump("177x81")),
    "lifting-fine": fine(*wing_section("225x65")),
}


def write_mesh(flow: Flow, path: Path) -> None:
    """In SU2's format, which both programs then read."""
    if flow.mesh.endswith(".su2"):
        source = Path(os.environ.get("PARSOLVE_TEST_DATA", ""), flow.folder, flow.mesh)
        if not source.is_file():
            raise SystemExit(f"{flow.mesh} is not in $PARSOLVE_TEST_DATA/{flow.folder}")
        shutil.copyfile(source, path)
        return
    make_meshes.make(make_meshes.MESHES / flow.mesh, path.with_suffix(".msh"), **flow.constants)
    mesh = meshio.gmsh.read(path.with_suffix(".msh"))
    cells, lines = mesh.cells_dict["triangle"], mesh.cells_dict["line"]
    with path.open("w") as file:
        file.write(f"NDIME= 2\nNELEM= {len(cells)}\n")
        np.savetxt(file, cells, "5 %d %d %d")
        file.write(f"NPOIN= {len(mesh.points)}\n")
        np.savetxt(file, mesh.points[:, :2], "%.17g")
        file.write("NMARK= 2\n")
        for name in (flow.body, "farfield"):
            facets = lines[mesh.cell_sets_dict[name]["line"]]
            file.write(f"MARKER_TAG= {name}\nMARKER_ELEMS= {len(facets)}\n")
            np.savetxt(file, facets, "3 %d %d")


def steps_to_settle(drags: list[float], share: float) -> int:
    """How many of these come before the drag stays near its last, the first near one included."""
    far = np.flatnonzero(abs(np.array(drags) - drags[-1]) > share * abs(drags[-1]))
    return int(far.max(initial=-1)) + 2


class Race:
    """Both programs on one flow, in a folder of their own."""

    def __init__(self, flow: Flow, folder: Path, arguments: argparse.Namespace) -> None:
        self.flow, self.folder, self.arguments = flow, folder, arguments
        self.printed = ""
        write_mesh(flow, folder / "mesh.su2")

    def _seconds(self, launcher: str, *command: str) -> float:
        """On the clock, or else the CPU time of all the processes over the number of ranks."""

        def now() -> float:
            return time.perf_counter() if self.arguments.wall else sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])

        ranks = self.arguments.ranks
        start, launch = now(), [launcher, "-n", str(ranks)] * (ranks > 1)
        done = subprocess.run([*launch, *command], cwd=self.folder, capture_output=True, text=True, check=False)
        if done.returncode:
            raise SystemExit(f"{' '.join(command)} failed:\n{done.stdout[-2000:]}{done.stderr[-2000:]}")
        self.printed = done.stdout
        return (now() - start) / (1 if self.arguments.wall else ranks)

    def ours(self, *settings: str, cut_short: bool = False) -> float:
        """It writes its report, as SU2 writes its history and its surface. Neither writes a field."""
        quiet = "mesh.file=mesh.su2", "output={checkpoint = ''}"
        words = [word for setting in (*self.flow.settings, *quiet, *settings) for word in ("--set", setting)]
        shell = ("sh", "-c", '"$@" || test $? = 1', "sh") * cut_short  # at a status of 1, mpiexec would kill the ranks
        command = sys.executable, "-m", "parsolve", self.flow.case, "--report", "r.json"
        return self._seconds("mpiexec", *shell, *command, *words)

    def su2(self, iterations: int | None = None) -> float:
        markers = dict.fromkeys(["MARKER_MONITORING", "MARKER_PLOTTING"], f"({self.flow.body})")
        options = COMMON | self.flow.options | markers | {"ITER": iterations or self.flow.most_iterations}
        (self.folder / "su2.cfg").write_text("".join(f"{name}= {value}\n" for name, value in options.items()))
        program = Path(self.arguments.su2)
        return self._seconds(shutil.which("mpiexec", path=program.parent) or "mpiexec", str(program), "su2.cfg")

    def our_drags(self) -> list[float]:
        steps = (line.partition("drag ")[2] for line in self.printed.splitlines() if "] " in line and "drag " in line)
        return [float(text.partition(",")[0]) for text in steps]

    def su2_drags(self) -> list[float]:
        with (self.folder / "history.csv").open() as file:
            header, *rows = csv.reader(file)
        column = [name.strip(' "') for name in header].index("CD")
        return [float(row[column]) for row in rows]

    def row(self) -> list[Any]:
        """The programs take turns, so that a change in the machine's speed hits both."""
        whole, drags = [self.su2(), self.ours()], self.su2_drags()
        steps, iterations = (steps_to_settle(found, self.flow.share) for found in (self.our_drags(), drags))
        results = f"{self.our_drags()[-1]:.4g}, {drags[-1]:.4g}"
        times = []
        for repeat in range(self.arguments.repeats):
            whole = [self.su2(), self.ours()] if repeat else whole
            early = self.ours(f"flow.max_iterations={steps}", cut_short=True), self.su2(iterations)
            times.append([*whole, *early])
        su2, ours, our_drag, su2_drag = np.min(times, axis=0)
        unfinished = " (NC)" * (len(drags) >= self.flow.most_iterations)
        return [
            results,
            f"{ours:.2f}, {su2:.2f}{unfinished}",
            su2 / ours,
            f"{our_drag:.2f}, {su2_drag:.2f}",
            su2_drag / our_drag,
        ]


def rows(arguments: argparse.Namespace) -> Iterator[list[Any]]:
    for name in arguments.cases:
        title, flow = FLOWS[name]
        with tempfile.TemporaryDirectory() as folder:
            yield [title, *Race(flow, Path(folder), arguments).row()]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("cases", nargs="*", default=["aerofoil", "cylinder"], help=f"of {', '.join(FLOWS)}")
    parser.add_argument("--ranks", type=int, default=1)
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--wall", action="store_true", help="time on the clock, in place of CPU seconds")
    parser.add_argument("--su2", default=shutil.which("SU2_CFD"), help="the program SU2_CFD")
    given = parser.parse_args()
    if not given.su2 or set(given.cases) - set(FLOWS):
        parser.error(f"the cases are {', '.join(FLOWS)}" if given.su2 else "SU2_CFD is not on the PATH; give --su2")
    goals = "eight orders, s: ours, SU2", "ratio", "drag, s: ours, SU2", "ratio"
    print_table((f"{given.ranks} rank{'s' * (given.ranks > 1)}", "drag: ours, SU2", *goals), summary_rows(rows(given)))
