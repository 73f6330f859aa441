"""The measurements of flowmg.py. Each takes the name of a case, and is collective."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import problems
import sequence
from contest import COMM, OURS, contest, described, distributed, in_slices, memory_of, timed
from families import FAMILIES, System
from scipy import sparse

from parsolve.matrices.files import read_matrix

SMALL, LARGE, CORPUS_SIZE = 100_000, 1_000_000, 60_000
# The families take these variants in turn. FlowMG's constants were chosen on variants up to 15.
VARIANTS = [int(word) for word in os.environ.get("VARIANTS", "16,17,18,19,20").split(",")]
DATA = os.environ.get("PARSOLVE_TEST_DATA")
CASES = [*problems.CASES, *(problems.AEROFOILS if DATA else ())]
MATRICES = sorted(p.name for p in Path(DATA or "", "matrices").glob("*") if p.suffix != ".md" and "rhs" not in p.name)
# Open and closed flow, in 2D and 3D, each with the peers that have a chance on it at a million unknowns.
_ILU = ["ILU(0) RCM BiCGSTAB", "ILU(1) RCM", "ILU(1) RCM BiCGSTAB"]
_AMG = ["BoomerAMG HMIS aggressive", "BoomerAMG AIR"]
LARGE_CASES = {
    "oblique 1e-04": _ILU + _AMG,
    "oblique 1e-06": _ILU + _AMG,
    "meander 3e-04": _ILU + _AMG,
    "bilinear-open 1e-05": ["ILU(1)", *_ILU],
    "glazing 1e-04": _AMG,
    "glazing 1e-06": ["MUMPS"],
    "two-vortices 3e-06": ["MUMPS"],
    "sphere 1e-03": ["ILU(0) RCM", "ILU(0) RCM BiCGSTAB"],
    "vortex 1e-02": _AMG[:1],
}
Rows = dict[str, Any]


def race(name: str) -> Rows:
    with distributed(lambda: problems.system(name, SMALL)) as system:
        return contest(system)


def _family(name: str) -> System:
    variant = VARIANTS[list(FAMILIES).index(name) % len(VARIANTS)]
    path = problems.CACHE / f"{name}-{variant}.npz"
    if COMM.rank == 0 and not path.exists():
        A, b, width = FAMILIES[name](CORPUS_SIZE, variant)
        np.savez(path, data=A.data, indices=A.indices, indptr=A.indptr, b=b, width=width)
    COMM.Barrier()
    with np.load(path) as file:
        return System(sparse.csr_matrix((file["data"], file["indices"], file["indptr"])), file["b"], int(file["width"]))


def corpus(name: str) -> Rows:
    from parsolve.studies.peers import peers

    with in_slices(*_family(name)) as system:
        return contest(system, [peer for peer in peers(1) if not ("3d" in name and peer == "MUMPS")])


def corpus_counts(name: str) -> Rows:
    with in_slices(*_family(name)) as system:
        return described(system)[0]._asdict()


def matrices(name: str) -> Rows:
    A = read_matrix(Path(DATA or "", "matrices", name))
    with distributed(lambda: (A, A @ np.ones(A.shape[0]))) as system:
        return contest(system, repeats=5)


def size(name: str) -> Rows:
    from parsolve.studies.peers import peers

    with distributed(lambda: problems.system(name, SMALL)) as system:
        small = {"unknowns": system.rhs.getSize(), **min(timed(system, OURS) for _ in range(3))._asdict()}
    with distributed(lambda: problems.system(name, LARGE)) as system:
        large = contest(system, [peer for peer in LARGE_CASES[name] if peer in peers(1)], repeats=1)
        large["seconds"] = min(large["seconds"], timed(system, OURS).seconds)
    return {"small": small, "large": large}


def counts(name: str) -> Rows:
    with distributed(lambda: problems.system(name, SMALL)) as system:
        return described(system)[0]._asdict()


def variations(name: str) -> Rows:
    (A, b), rng = problems.system(name, SMALL), np.random.default_rng(0)
    order, random = rng.permutation(len(b)), 10 ** rng.uniform(-2, 2, len(b))
    rows: Rows = {}
    for label, whole in (
        ("renumbered", (A[order][:, order], b[order])),
        ("scaled rows", (sparse.diags(random) @ A, random * b)),
        ("plain", (A, b)),
    ):
        with distributed(lambda whole=whole: whole) as system:
            run, lines = described(system)
            rows[label] = run.iterations if run.seconds < np.inf else "fails"
    return rows | {"memory": memory_of(lines)}


MEASURES: dict[str, tuple[Callable[[str], Rows], list[str]]] = {
    "race": (race, CASES),
    "corpus": (corpus, list(FAMILIES)),
    "corpus_counts": (corpus_counts, list(FAMILIES)),
    "matrices": (matrices, MATRICES),
    "size": (size, list(LARGE_CASES)),
    "counts": (counts, CASES),
    "variations": (variations, CASES),
    "sequence": (lambda name: sequence.sequence(name, SMALL), sequence.CASES),
}
