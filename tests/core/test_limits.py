"""The limits of 32-bit counts, and of memory."""

import numpy as np
import pytest
from mpi4py import MPI
from support import on_ranks

from parsolve.core import parallel
from parsolve.core.arrays import as_ints, offsets
from parsolve.core.errors import InputError
from parsolve.core.memory import cgroup_limits, machine_memory
from parsolve.output.pieces import Shares


def test_indices_never_wrap_round():
    halves = np.array([2**30, 2**30 - 1], np.int32)
    assert offsets(halves)[-1] == as_ints([2**31 - 1])[0] == 2**31 - 1
    assert offsets(halves + 1, np.int64)[-1] == 2**31 + 1
    for attempt in (lambda: offsets(halves + 1), lambda: as_ints(np.array([0, 2**31 + 1]))):
        with pytest.raises(InputError, match=r"2,147,483,649 entries.*use more ranks"):
            attempt()


def long_messages():
    comm = MPI.COMM_WORLD
    parallel.LONGEST_MESSAGE = 7
    rows = np.arange(60.0).reshape(20, 3)
    post = parallel.Post(comm, np.full(20, 1 - comm.rank, np.int32))
    assert np.array_equal(post.send(rows + comm.rank), rows + 1 - comm.rank)

    assert parallel.gather(comm, comm.rank) == (None if comm.rank else [0, 1])
    huge, parts = np.zeros(comm.rank * 2**31 + 1, np.uint8), []
    huge[-1] = 7
    Shares(comm, {"cells": huge}).write(lambda shares: parts.extend(shares.stream("cells")))
    return parts and (len(parts[1]), parts[1][-1])


@pytest.mark.skipif(machine_memory() < 8e9, reason="the message needs more memory")
def test_a_message_of_over_2_gb_arrives():
    assert on_ranks(2, long_messages) == (2**31 + 1, 7)


@pytest.mark.parametrize(
    ("membership", "files", "least"),
    [
        ("0::/job/step/task", {"job/memory.max": 5, "job/step/memory.max": "max", "other/memory.max": 1}, 5),
        ("0::/job/step", {"memory.max": 9, "job/step/memory.max": 4}, 4),
        ("3:cpu:/x\n2:blkio,memory:/slurm/job", {"memory/slurm/job/memory.limit_in_bytes": 6}, 6),
        ("2:memory:/docker/host-side-name", {"memory/memory.limit_in_bytes": 8}, 8),
        (None, {"memory.max": 3}, 3),
        ("0::/", {"memory.max": "max"}, None),
    ],
)
def test_the_tightest_control_group_binds(tmp_path, membership, files, least):
    for name, text in (files | ({"groups": membership} if membership else {})).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}\n")
    assert min(cgroup_limits(tmp_path / "groups", tmp_path), default=None) == least
