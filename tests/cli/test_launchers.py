"""Warnings about a launcher whose processes do not join up."""

import pytest
from commands import run

VARIABLES = ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "SLURM_NTASKS", "SLURM_STEP_NUM_TASKS", "SLURM_PROCID")
CASE = """
mesh.box.cells = [2, 2]
[transport]
diffusivity = 1
boundary.rim = { where = "all", value = "x" }
"""


@pytest.mark.parametrize(
    "environment, warning",
    [
        ({"PMI_SIZE": "4"}, "mpiexec started 4"),
        ({"SLURM_NTASKS": "8", "SLURM_STEP_NUM_TASKS": "4", "SLURM_PROCID": "0"}, "srun started 4"),
        ({"SLURM_NTASKS": "4", "SLURM_PROCID": "3"}, "srun started 4"),
        ({"SLURM_NTASKS": "4", "SLURM_PROCID": "0"}, "has 4 tasks and this run uses 1"),
        ({"SLURM_NTASKS": "4", "SLURM_STEP_NUM_TASKS": "1"}, None),  # srun -n 1
        ({"SLURM_NTASKS": "4", "SLURM_STEP_NUM_TASKS": "2", "OMPI_COMM_WORLD_SIZE": "1"}, None),  # mpiexec -n 1
        ({"SLURM_NTASKS": "", "PMI_SIZE": "many"}, None),
    ],
)
def test_a_process_that_runs_alone_says_why(tmp_path, monkeypatch, environment, warning):
    for name in VARIABLES:
        monkeypatch.delenv(name, raising=False)
    for name, value in environment.items():
        monkeypatch.setenv(name, value)
    (tmp_path / "case.toml").write_text(CASE)
    ended = run(tmp_path, "case.toml")
    assert ended.status == 0
    assert warning in ended.err if warning else not ended.err
