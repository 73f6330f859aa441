"""Files that all ranks write and read, on a shared disk and without one."""

import base64
import errno
import os
import zipfile
from concurrent.futures import ThreadPoolExecutor
from io import FileIO
from pathlib import Path
from unittest.mock import patch
from xml.etree import ElementTree

import h5py
import meshio
import numpy as np
import pytest
from mpi4py import MPI
from support import box_case, on_ranks

import parsolve
from parsolve import InputError
from parsolve.output import checkpoint, together
from parsolve.output.checkpoint import Part, read_rows, write_checkpoint
from parsolve.output.together import writing_together
from parsolve.output.vtu import write_base64
from parsolve.output.xdmf import Dataset, write_data

RANKS, ROWS = 3, 1000
LABELS = np.random.default_rng(0).integers(-(2**63), 2**63, ROWS)
VALUES = np.random.default_rng(1).random((ROWS, 3))
SHARES = slice(0, 701), slice(0, 0), slice(701, ROWS)  # the middle rank has nothing


def random_parts(seed):
    """[part][rank], many of them shorter than a group of base64."""
    random = np.random.default_rng(seed)
    return [[random.integers(0, 256, random.integers(5), np.uint8) for _ in range(RANKS)] for _ in range(3)]


def write_each_kind(folder):
    comm = MPI.COMM_WORLD
    own = SHARES[comm.rank]
    for seed in range(8):
        with writing_together(comm, folder / f"{seed}.txt") as file:
            write_base64(file, [part[comm.rank] for part in random_parts(seed)])
    write_data(comm, folder / "a.h5", [Dataset("u", VALUES.shape, [VALUES[own]], "Attribute", {})])
    write_checkpoint(comm, folder / "c", {}, {"u": Part({}, LABELS[own], VALUES[own])})
    wanted = slice(comm.rank, None, RANKS)
    assert (read_rows(comm, folder / "c", "u", LABELS[wanted]) == VALUES[wanted]).all()


def hidden_from_the_last_rank(path, mode):
    if MPI.COMM_WORLD.rank == RANKS - 1:
        raise FileNotFoundError(path)
    return FileIO(path, mode)


class FullOnTheLastRank(FileIO):
    def write(self, data):
        if MPI.COMM_WORLD.rank == RANKS - 1:
            raise OSError(errno.ENOSPC, "No space left")
        return super().write(data)


def write_pieces(folder):
    """A result replaces an earlier one, though the last rank has another disk, and then a third one fails."""
    comm, is_dir = MPI.COMM_WORLD, Path.is_dir
    case = box_case([6, 6], diffusivity=1, exact="x + y") | {"output": {"file": folder / "a.pvtu"}}
    parsolve.solve(case)
    with patch.object(Path, "is_dir", lambda path: comm.rank < RANKS - 1 and is_dir(path)):
        parsolve.solve(case)
    with patch.object(together, "FileIO", FullOnTheLastRank), pytest.raises(InputError, match="No space left"):
        parsolve.solve(case)


def write_everywhere(folder):
    write_pieces(folder / "pieces")
    comm, read = MPI.COMM_WORLD, checkpoint._Table.read
    with (
        patch.object(together.SharedFile, "_relay", side_effect=AssertionError("rank 0 writes for the others")),
        patch.object(checkpoint, "chunks_of", side_effect=AssertionError("rank 0 reads for the others")),
    ):
        write_each_kind(folder / "shared")

    def read_elsewhere(table, share):
        return read(table._replace(path=folder / "missing") if comm.rank else table, share)

    with (
        patch.object(together, "FileIO", hidden_from_the_last_rank),
        patch.object(together, "CHUNK", 1000),
        patch.object(checkpoint._Table, "read", read_elsewhere),
    ):
        write_each_kind(folder / "apart")

    with (
        patch.object(together, "FileIO", FullOnTheLastRank),
        pytest.raises(InputError, match="kept: cannot write it: No space left"),
        writing_together(comm, folder / "full" / "kept") as file,
    ):
        file.write(b"new")

    if comm.rank == 0:
        data = bytearray((folder / "shared" / "c").read_bytes())
        data[-1000] ^= 1  # in the last rank's share
        (folder / "damaged").write_bytes(data)
    with pytest.raises(InputError, match=r"damaged.*checksum"):
        read_rows(comm, folder / "damaged", "u", LABELS)

    with ThreadPoolExecutor(1) as reader:
        piped = reader.submit((folder / "pipe").read_bytes if comm.rank == 0 else bytes)
        with writing_together(comm, folder / "pipe") as file:
            file.write(b"%d" % comm.rank)
            file.write_once(b".")
        return piped.result()


def test_other_libraries_read_what_three_ranks_wrote(tmp_path):
    for name in ("shared", "apart", "full", "pieces"):
        (tmp_path / name).mkdir()
    (tmp_path / "full" / "kept").write_text("old")
    os.mkfifo(tmp_path / "pipe")
    assert on_ranks(RANKS, write_everywhere, tmp_path) == b"012."
    assert {path.name: path.read_text() for path in (tmp_path / "full").iterdir()} == {"kept": "old"}
    for folder in (tmp_path / "shared", tmp_path / "apart"):
        for seed in range(8):
            whole = b"".join(share.tobytes() for part in random_parts(seed) for share in part)
            assert (folder / f"{seed}.txt").read_bytes() == base64.b64encode(whole)
        with h5py.File(folder / "a.h5") as file:
            assert (file["u"][:] == VALUES).all()
        with zipfile.ZipFile(folder / "c") as archive:
            assert archive.testzip() is None
        with np.load(folder / "c") as tables:
            assert (tables["u"]["label"] == LABELS).all() and (tables["u"]["values"] == VALUES).all()
        assert not list(folder.glob(".*"))

    index = ElementTree.parse(tmp_path / "pieces" / "a.pvtu")
    pieces = [tmp_path / "pieces" / entry.get("Source") for entry in index.iter("Piece")]
    assert sorted((tmp_path / "pieces" / "a_pieces").rglob("*")) == [pieces[0].parent, *pieces]
    assert len(pieces) == RANKS and sum(len(meshio.read(piece).cells[0]) for piece in pieces) == 36
