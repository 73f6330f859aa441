"""FlowMG against the fastest of PETSc's solvers on each case. Writes Markdown tables and a plot.

    python scripts/benchmarks/flowmg.py [--output FOLDER] [PART ...]

The parts are race (on 1 and 2 ranks), size, robustness, matrices and bandwidth; by default all. Each measurement is
kept in the folder as JSON, and the tables are made from all that are there. Needs `pip install ".[meshing]"`.
PARSOLVE_TEST_DATA adds the aerofoil meshes and the matrices of that folder.
"""

import argparse
import json
import os
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import problems
import scipy.sparse
from transport import best

SMALL, LARGE = 100_000, 1_000_000
OURS = {"pc_type": "flowmg"}
DATA = os.environ.get("PARSOLVE_TEST_DATA")
CASES = [*problems.CASES, *(problems.AEROFOILS if DATA else ())]
# Each measurement, and the ranks that it runs on.
PARTS = {
    "race": [("race", 1), ("race", 2)],
    "size": [("size", 1)],
    "robustness": [("variations", 1), ("counts", 8)],
    "matrices": [("matrices", 1)] if DATA else [],
    "bandwidth": [("bandwidth", 1)],
}
Rows = dict[str, Any]


@contextmanager
def distributed(load: Any) -> Iterator[Any]:
    from mpi4py import MPI

    from parsolve.matrices.system import DistributedSystem

    system = DistributedSystem(MPI.COMM_WORLD, load() if MPI.COMM_WORLD.rank == 0 else None)
    yield system
    system.destroy()


def timed(system: Any, options: dict[str, Any], limit: float = 60, repeats: int = 1) -> tuple[float, int]:
    """The best time and its iterations. The time is infinite for a failure."""
    from parsolve.studies.race import race

    outcomes = [race(system.matrix, system.rhs, options, seconds=limit) for _ in range(repeats)]
    return min((sum(o.seconds.values()) if o.converged else np.inf, o.iterations) for o in outcomes)


def hopeless(system: Any, options: dict[str, Any], limit: float) -> bool:
    """Whether a short run's latest rate, tripled, would still miss a long limit."""
    from parsolve.studies.race import race

    if limit < 1 or options["pc_type"] not in ("ilu", "asm"):
        return False
    outcome = race(system.matrix, system.rhs, options, seconds=0.3)
    if not outcome.stopped:
        return not outcome.converged
    times, residuals = np.array(outcome.history).T
    least, half = np.log(np.minimum.accumulate(residuals)), len(times) // 2
    reached = least[-1] + 3 * limit * (least[-1] - least[half]) / max(times[-1] - times[half], 1e-9)
    return system.comm.bcast(reached > np.log(1e-8))


def contest(system: Any) -> Rows:
    """Each peer runs once, until it is out of the running. Ours and the finalists then get the best of three.

    A first run also pays for fresh memory, so the finalists are the fastest two and the fastest multigrid.
    """
    from parsolve.studies.peers import peers

    contenders, first = peers(system.comm.size), {}
    limit = 5 * timed(system, OURS, repeats=2)[0]
    for name in sorted(contenders, key=lambda name: (name == "MUMPS", "aggressive" not in name, "RCM" not in name)):
        fastest = min(first.values(), default=np.inf)
        allowed = min(limit, (2 if "AMG" in name else 1.3) * fastest)
        # A factorisation cannot be stopped, and at this size it takes over a second.
        if (name != "MUMPS" or fastest > 0.7) and not hopeless(system, contenders[name], allowed):
            first[name] = timed(system, contenders[name], allowed)[0]
    ranking = [name for name in sorted(first, key=first.__getitem__) if first[name] < 2 * min(first.values())]
    finalists = dict.fromkeys(ranking[:2] + [name for name in ranking if "AMG" in name][:1])
    times = {
        name: min(first[name], timed(system, contenders[name], repeats=2)[0]) if first[name] < 5 else first[name]
        for name in finalists
    }
    seconds, iterations = timed(system, OURS, repeats=3)
    peer = min(times, key=times.__getitem__)
    mine = {"unknowns": system.rhs.getSize(), "seconds": seconds, "iterations": iterations}
    return mine | {"peer": peer, "peer_seconds": times[peer]}


def race(name: str) -> Rows:
    with distributed(lambda: problems.system(name, SMALL)) as system:
        return contest(system)


def matrices(name: str) -> Rows:
    """With the fallback, as `parsolve matrix` runs."""
    from parsolve.core.progress import Progress
    from parsolve.linear.solver import LinearSolver
    from parsolve.matrices.files import read_matrix

    A = read_matrix(Path(DATA or "", "matrices", name))
    with distributed(lambda: (A, A @ np.ones(A.shape[0]))) as system:
        solver = LinearSolver(system.matrix, Progress())
        return {"unknowns": A.shape[0], **solver.solve(system.rhs, system.rhs.duplicate()).report()}


def size(name: str) -> Rows:
    rows = {}
    for label, unknowns in (("small", SMALL), ("large", LARGE)):
        with distributed(lambda n=unknowns: problems.system(name, n)) as system:
            seconds, iterations = timed(system, OURS, repeats=3 if unknowns == SMALL else 2)
            x = system.rhs.duplicate()
            product = best(lambda A=system.matrix, b=system.rhs, x=x: A.mult(b, x), 10)
            rows[label] = {"unknowns": x.getSize(), "seconds": seconds, "iterations": iterations, "product": product}
    return rows


def counts(name: str) -> Rows:
    with distributed(lambda: problems.system(name, SMALL)) as system:
        return {"iterations": timed(system, OURS)[1]}


def variations(name: str) -> Rows:
    (A, b), rng = problems.system(name, SMALL), np.random.default_rng(0)
    order, random = rng.permutation(len(b)), 10 ** rng.uniform(-2, 2, len(b))
    values = np.where((A != 0).getnnz(axis=1) == 1, 1 / A.diagonal(), 1)
    rows: Rows = {}
    for label, whole in (
        ("renumbered", (A[order][:, order], b[order])),
        ("value rows", (scipy.sparse.diags(values) @ A, values * b)),
        ("random rows", (scipy.sparse.diags(random) @ A, random * b)),
        ("plain", (A, b)),
    ):
        with distributed(lambda whole=whole: whole) as system:
            rows[label] = timed(system, OURS)[1]
            if label == "plain":
                levels = hierarchy(system).summaries()
                rows |= {
                    "levels": len(levels),
                    "memory": sum(level.nbytes for level in levels) / (12 * A.nnz + 4 * len(b)),
                }
    return rows


def hierarchy(system: Any) -> Any:
    from parsolve.pc.flowmg import FlowMGOperator

    operator = FlowMGOperator()
    operator.analyse(system.matrix)
    operator.factor(system.matrix)
    return operator.form.solver


def bandwidth(name: str) -> Rows:
    """Bytes a second in a sweep, and in a streaming update of vectors of the same total size."""
    with distributed(lambda: problems.system(name, LARGE)) as system:
        level = hierarchy(system)
        smoother = level.domain.smoother
        moved = smoother.nbytes + 4 * level.b.nbytes
        x, y = np.ones((2, moved // 24))
        level.b[:-1] = 1
        return {
            "sweep": moved / best(lambda: smoother.solve(level.b, level.x), 10),
            "stream": moved / best(lambda: np.add(x, y, out=y), 10),
        }


def measure(part: str, folder: Path, only: list[str]) -> None:
    from mpi4py import MPI

    names = {"size": problems.CASES, "bandwidth": [problems.CASES[0], problems.CASES[8]]}.get(part, CASES)
    if part == "matrices":
        names = sorted(
            p.name for p in Path(DATA or "", "matrices").iterdir() if p.suffix != ".md" and "rhs" not in p.name
        )
    path = folder / f"{part}-{MPI.COMM_WORLD.size}.json"
    results = json.loads(path.read_text()) if path.exists() else {}
    for name in names:
        if not only or any(word in name for word in only):
            results[name] = globals()[part](name)
            if MPI.COMM_WORLD.rank == 0:
                print(part, name, results[name], file=sys.stderr, flush=True)
                path.write_text(json.dumps({known: results[known] for known in names if known in results}))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(PARTS))
    parser.add_argument("--output", type=Path, default=problems.CACHE)
    parser.add_argument("--only", action="append", default=[], help="cases whose name contains this")
    parser.add_argument("--measure", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    arguments.output.mkdir(parents=True, exist_ok=True)
    if arguments.measure:
        return measure(arguments.measure, arguments.output, arguments.only)
    for part in arguments.parts:
        for measurement, ranks in PARTS.get(part, ()):
            words = [
                "--measure",
                measurement,
                "--output",
                str(arguments.output),
                *(f"--only={w}" for w in arguments.only),
            ]
            subprocess.run(["mpiexec", "-n", str(ranks), sys.executable, __file__, *words], check=True)
    from flowmg_tables import publish

    return publish(arguments.output)


if __name__ == "__main__":
    main()
