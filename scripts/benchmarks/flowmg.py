"""FlowMG against the fastest of PETSc's solvers on each case. Writes Markdown tables and a plot.

    python scripts/benchmarks/flowmg.py [--output FOLDER] [--only WORD] [PART ...]

The parts are race (on 1 and 2 ranks), corpus, matrices, size, robustness and sequence; by default all. Each
measurement is kept in the folder as JSON, and the tables are made from all that are there. Needs
`pip install ".[dev,meshing]"`. PARSOLVE_TEST_DATA adds the aerofoil meshes and the matrices of that folder.
"""

import argparse
import json
import os
import subprocess
import sys
from pathlib import Path

import problems

# Each part's measurements, and the ranks that they run on. flowmg_measures.py has a function for each.
PARTS = {
    "race": [("race", 1), ("race", 2)],
    "corpus": [("corpus", 1), ("corpus_counts", 3)],
    "matrices": [("matrices", 1)] if "PARSOLVE_TEST_DATA" in os.environ else [],
    "size": [("size", 1)],
    "robustness": [("variations", 1), ("counts", 8)],
    "sequence": [("sequence", 1)],
}


def measure(part: str, folder: Path, only: list[str]) -> None:
    from contest import COMM, warm_up
    from flowmg_measures import MEASURES

    function, names = MEASURES[part]
    path = folder / f"{part}-{COMM.size}.json"
    results = json.loads(path.read_text()) if path.exists() else {}
    warm_up()
    for name in names:
        if not only or any(word in name for word in only):
            results[name] = function(name)
            if COMM.rank == 0:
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
    words = ["--output", str(arguments.output), *(f"--only={word}" for word in arguments.only)]
    for part in arguments.parts:
        for measurement, ranks in PARTS.get(part, ()):
            command = ["mpiexec", "-n", str(ranks), sys.executable, __file__, "--measure", measurement]
            subprocess.run([*command, *words], check=True)
    from flowmg_tables import publish

    return publish(arguments.output)


if __name__ == "__main__":
    main()
