"""Repeated solves leave nothing behind. `python tests/leaks.py` does a thousand of each."""

import gc
import json

import pytest
from leaks import CASES
from support import ROOT, launch

import parsolve
from parsolve.mesh.mesh import Mesh

SOLVES = 6


@pytest.mark.parametrize(("ranks", "names"), [(1, list(CASES)), (2, ["flowmg", "bounded", "refused"])])
def test_no_objects_or_communicators_pile_up(tmp_path, ranks, names):
    done = launch([ROOT / "tests" / "leaks.py", SOLVES, *names], ranks, cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    # At exit PETSc lists what is left. That may only be the world's communicator, which each of several ranks holds.
    lines = [line for line in done.stdout.splitlines() if "bytes PetscCommDuplicate()" not in line]
    assert len(done.stdout.splitlines()) - len(lines) <= 2 * ranks * (ranks > 1)  # it has two parts
    found = {name: growth for line in lines for name, growth in json.loads(line).items()}
    assert list(found) == names
    for name, (objects, petsc_bytes, communicators, _) in found.items():
        assert objects < SOLVES and petsc_bytes <= 0 and communicators <= 0, (name, found[name])


@pytest.mark.parametrize("name", ["flowmg", "dg", "spectral", "neumann", "time", "incompressible"])
def test_a_run_frees_its_mesh_without_the_cycle_collector(name):
    """Arrays do not bring a collection on, so a cycle could keep many large runs in memory."""
    gc.collect()
    gc.disable()
    try:
        before = sum(type(item) is Mesh for item in gc.get_objects())
        parsolve.solve(CASES[name])
        assert sum(type(item) is Mesh for item in gc.get_objects()) == before
    finally:
        gc.enable()
