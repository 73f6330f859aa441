"""What `info` finds wrong with an install, and the settings that the scripts make."""

import os
import re
import subprocess

import pytest
from commands import run
from mpi4py import MPI
from support import ROOT


def test_info_shows_the_threads(tmp_path, monkeypatch):
    monkeypatch.setenv("OPENBLAS_NUM_THREADS", "7")
    assert re.search(r"BLAS threads +7", run(tmp_path, "info").out)
    for name in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS"):
        monkeypatch.delenv(name, raising=False)
    assert "export OMP_NUM_THREADS=1" in run(tmp_path, "info").out


@pytest.mark.parametrize("words", [["info"], ["swirl", "--set", "output={}"]])
def test_ranks_that_another_mpi_started_are_named(tmp_path, monkeypatch, words):
    """Each takes itself for the only one, and solves the whole case."""
    monkeypatch.setenv("PMI_SIZE", "4")
    ended = run(tmp_path, *words)
    assert ended.status == (words == ["info"]) and "started 4 processes and MPI sees 1" in ended.out + ended.err


def test_info_names_an_mpiexec_from_another_mpi(tmp_path, monkeypatch):
    banner = "HYDRA build details" if "Open MPI" in MPI.Get_library_version() else "mpiexec (Open MPI)"
    (tmp_path / "mpiexec").write_text(f"#!/bin/sh\necho '{banner}'\n")
    (tmp_path / "mpiexec").chmod(0o755)
    monkeypatch.setenv("PATH", str(tmp_path), prepend=os.pathsep)
    ended = run(tmp_path, "info")
    assert ended.status == 1 and "from another MPI" in " ".join(ended.out.split())


def test_info_names_a_petsc_from_another_mpi(tmp_path, monkeypatch):
    maps = "7f r-xp /usr/lib/libmpi.so.40.30.4\n7f r--p /usr/lib/libmpi.so.40.30.4\n7f r-xp /opt/lib/libmpich.so.12\n"
    (tmp_path / "maps").write_text(maps)
    monkeypatch.setattr("parsolve.cli.info.MAPS", tmp_path / "maps")
    ended = run(tmp_path, "info")
    assert ended.status == 1 and "libmpich.so.12" in ended.out


def test_the_scripts_set_one_thread_and_allow_more_ranks_than_cores():
    shown = subprocess.run(
        ["sh", "-c", ". scripts/environment; env"], cwd=ROOT, env={"PATH": os.defpath}, capture_output=True, text=True
    )
    assert {"OMP_NUM_THREADS=1", "OPENBLAS_NUM_THREADS=1", "OMPI_MCA_rmaps_base_oversubscribe=1"} <= {
        *shown.stdout.split()
    }


def test_the_scripts_leave_the_network_open_in_a_slurm_job():
    environment = {"PATH": os.defpath, "SLURM_JOB_ID": "7"}
    shown = subprocess.check_output(["sh", "-c", ". scripts/environment; env"], cwd=ROOT, env=environment, text=True)
    assert "OMP_NUM_THREADS=1" in shown and "OMPI_MCA_btl=" not in shown and "OMPI_MCA_pml=" not in shown


def test_no_kernel_is_tied_to_a_version_of_numpy_or_petsc():
    sources = [path for pattern in ("*.pyx", "*.pxd", "*.h") for path in (ROOT / "parsolve").rglob(pattern)]
    tied = re.compile(r"cimport (numpy|petsc4py)|from (numpy|petsc4py)\S* cimport|#include .(numpy|petsc)")
    assert sources and not [path for path in sources if tied.search(path.read_text())]
