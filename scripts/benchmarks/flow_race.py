"""A flow's default linear solver against its peers, all in the same nonlinear loop. Times are CPU seconds."""

import math
import time
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any
from unittest.mock import patch

from markdown import print_table, summary_rows
from mpi4py import MPI

import parsolve
from parsolve.flow.incompressible.monolithic import Monolithic
from parsolve.flow.model import Work

Case = Sequence[str]  # a built-in case's name, and then settings
REPEATS, LONG = 3, 1.0  # the best of so many runs counts, but runs stop being repeated after so many seconds
FIRST_LIMIT, MOST_ROUNDS = 8, 3  # times our time, after which a peer is given up; and how often all may be
LEVELS = (2, 1, 0)  # of fill, in the order in which they run


@dataclass
class Solver:
    options: Mapping[str, Any] = field(default_factory=dict)  # without the prefix flow_
    kept: bool = False  # whether a set-up is kept from step to step, by the rule that FlowMG's is


def incomplete_factors(restart: int, most_iterations: int) -> dict[str, Solver]:
    """PETSc's block ILU in additive Schwarz, under GMRES with that restart length and under BiCGSTAB."""
    factors = {f"ILU({k}) RCM": {"sub_pc_factor_levels": k, "sub_pc_factor_mat_ordering_type": "rcm"} for k in LEVELS}
    factors["ILU(0)"] = {}
    methods = {"": {"ksp_gmres_restart": restart}, " BiCGSTAB": {"ksp_type": "bcgs"}}
    return {
        name + label: Solver({"pc_type": "asm", "ksp_max_it": most_iterations} | options | method)
        for name, options in factors.items()
        for label, method in methods.items()
    }


def linear_seconds(seconds: Mapping[str, float]) -> float:
    return seconds["setup"] + seconds["solve"]


def run(case: Case, solver: Solver, limit: float = math.inf) -> dict[str, Any]:
    """The flow's report, with more keys. A run whose linear solves take over `limit` seconds is stopped."""
    name, *settings = case
    settings += [f"solver.flow_{option}={value}" for option, value in solver.options.items()]
    loaded, add = parsolve.load_case(name, settings=[*settings, "output={}"]), Work.add

    def add_within_limit(work: Work, outcome: Any) -> None:
        add(work, outcome)
        if linear_seconds(work.seconds) > limit:  # which every rank finds at once
            raise TimeoutError

    with (
        patch("time.perf_counter", time.process_time),
        patch.object(Work, "add", add_within_limit),
        patch.object(Monolithic, "keeps_set_up", solver.kept or Monolithic.keeps_set_up),
    ):
        try:
            report = parsolve.solve(loaded).report
        except TimeoutError:
            return {"linear": math.inf, "whole": math.inf}
    seconds = report["flow"]["seconds"]
    linear = linear_seconds(seconds) if report["converged"] else math.inf
    return report["flow"] | {"linear": linear, "whole": linear + seconds["assemble"], "mesh": report["mesh"]}


def fastest(case: Case, solver: Solver) -> dict[str, Any]:
    runs = [run(case, solver)]
    while len(runs) < REPEATS and sum(flow["whole"] for flow in runs) < LONG:
        runs.append(run(case, solver))
    return min(runs, key=lambda flow: flow["linear"])


def best_peer(case: Case, peers: Mapping[str, Solver], limit: float) -> str:
    """Each runs once, and only while it can still win. If none finishes within `limit` seconds, that is raised."""
    for _ in range(MOST_ROUNDS):
        seconds = {}
        for name, peer in peers.items():
            seconds[name] = run(case, peer, limit)["linear"]
            limit = min(limit, seconds[name])
        if math.isfinite(min(seconds.values())):
            return min(seconds, key=seconds.__getitem__)
        limit *= FIRST_LIMIT
    raise SystemExit(f"no peer solves {case}")


def against_best(cases: Mapping[str, Case], peers: Mapping[str, Solver]) -> None:
    """Print each case's ratio to its fastest peer, in the linear solves and with the assembly too.

    MUMPS runs only in 2D. In 3D one factorisation takes longer than a whole run with ILU.
    """

    def rows() -> Iterator[list[Any]]:
        for label, case in cases.items():
            ours = fastest(case, Solver())
            if not ours["converged"]:
                raise SystemExit(f"{label}: {ours['failure']}")
            planar = ours["mesh"]["dimension"] == 2
            rivals = {name: peer for name, peer in peers.items() if planar or peer.options["pc_type"] != "lu"}
            winner = best_peer(case, rivals, FIRST_LIMIT * ours["linear"])
            best = fastest(case, peers[winner])
            counts = (f"{ours[key]}, {best[key]}" for key in ("iterations", "linear_iterations"))
            ratios = (best[key] / ours[key] for key in ("linear", "whole"))
            yield [label, f"{ours['mesh']['points']:,}", winner, *counts, f"{ours['linear']:.2f}", *ratios]

    header = "case", "nodes", "fastest peer", "steps: ours, peer's", "iterations", "our solves, s", "ratio"
    print_table((*header, "with assembly"), summary_rows(rows()), silent=MPI.COMM_WORLD.rank > 0)
