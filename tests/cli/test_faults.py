"""A failure on one rank, in any phase, ends all ranks with one message."""

import pytest
from meshing import unit_mesh_file
from support import launch

CASE = """
[mesh]
file = "quad3.su2"
refine = 1
[flow]
model = "potential"
boundary.far = { where = "all", type = "farfield" }
[transport]
diffusivity = 1e-3
velocity = "flow"
bounded = true
boundary.inlet = { where = "x == 0", value = "y > 0.5" }
[output]
file = "result.vtu"
"""
# Raises as the chosen rank enters a function, named as "end of its file's path:name", for the so-manieth time.
SABOTEUR = """
import itertools, sys
from mpi4py import MPI
from parsolve.cli import launch

place, rank, fault, *words = sys.argv[1:]
file, name, occasion = place.split(":")
calls = itertools.count(1)

def trace(frame, event, _):
    if frame.f_code.co_name == name and frame.f_code.co_filename.endswith(file) and next(calls) == int(occasion):
        from petsc4py import PETSc
        raise {"bug": RuntimeError("injected"), "memory": MemoryError(), "petsc memory": PETSc.Error(55)}[fault]

launch.ABORT_DELAY = 0.1
if MPI.COMM_WORLD.rank == int(rank):
    sys.settrace(trace)
sys.exit(launch.main(words))
"""
DIRECT = "-pc_type", "lu", "-pc_factor_mat_solver_type", "mumps"  # whose destructor waits for every rank
TIMED = "--set", "time={end = 1, step = 0.25}"
FAULTS = {
    "reading": ("formats/__init__.py:read_mesh:1", 0, "bug"),
    "reading, out of memory": ("formats/__init__.py:read_mesh:1", 0, "memory"),
    "partitioning": ("mesh/partition.py:partition:1", 0, "bug"),
    "receiving a part": ("mesh/distribute.py:distribute:1", 1, "memory"),
    "refining": ("mesh/refine.py:refine:1", 2, "bug"),
    "flow": ("linear/solver.py:solve:1", 0, "bug"),
    "assembly": ("bounded/edges.py:assembler:1", 1, "memory"),
    "set-up callback": ("pc/base.py:setUp:1", 1, "petsc memory"),
    "apply callback": ("pc/base.py:apply:1", 2, "bug"),
    "solve": ("bounded/correction.py:relax:3", 0, "memory"),
    "direct solve": ("bounded/correction.py:relax:3", 1, "bug", *DIRECT),
    "time step": ("driver/stepper.py:advance:2", 0, "bug", *DIRECT, *TIMED),
    "output": ("output/vtu.py:write_vtu:1", 0, "bug"),
    "writing a share": ("output/together.py:_put:2", 1, "bug"),
}


@pytest.mark.parametrize("phase", FAULTS)
def test_all_ranks_end_with_one_message(tmp_path, phase):
    place, rank, fault, *words = FAULTS[phase]
    unit_mesh_file(tmp_path, "quad")
    (tmp_path / "case.toml").write_text(CASE)
    (tmp_path / "result.vtu").write_text("an earlier result")
    done = launch(["-c", SABOTEUR, place, rank, fault, "case.toml", *words], max(rank + 1, 2), cwd=tmp_path)
    status, cause = (3, f"on rank {rank}: RuntimeError: injected") if fault == "bug" else (2, "out of memory")
    assert done.returncode == status, done.stderr
    assert done.stderr.count("parsolve:") == 1 and cause in done.stderr, done.stderr
    assert "Traceback" not in done.stderr and "PETSC ERROR" not in done.stderr, done.stderr
    assert (tmp_path / "result.vtu").read_text() == "an earlier result"
