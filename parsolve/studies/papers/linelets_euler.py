"""Córdoba's thesis, section 6.2: the streamline preconditioners on the Euler equations.

The thesis gives its counts only in figures, so gains over Jacobi are compared, and what it states in words.
"""

from collections.abc import Iterator, Mapping
from types import SimpleNamespace
from typing import Any

import numpy as np
from mpi4py import MPI

from parsolve.case.load import load_case
from parsolve.flow.euler import EulerFlow
from parsolve.flow.euler.ramp import Ramp
from parsolve.mesh.partition import partition
from parsolve.pc.hints import attach_lazily
from parsolve.studies.runs import flow_model, in_serial, iterate, within_parts
from parsolve.studies.tables import Claim, Entry, Table

METHODS: dict[str, dict[str, Any]] = {
    "block Jacobi": {"pc_type": "pbjacobi"},
    "bidiagonal": {"pc_type": "streamline", "pc_streamline_type": "bidiagonal"},
    "Gauss-Seidel": {"pc_type": "streamline"},
}
JACOBI, BIDIAGONAL, SWEEP = METHODS
SOLVERS: dict[str, dict[str, Any]] = {"GMRES(30)": {"ksp_gmres_restart": 30}, "BiCGSTAB": {"ksp_type": "bcgs"}}
GAIN = 1.4  # of Gauss-Seidel, on both meshes
COURANT = 10.0
COLUMNS = ["preconditioner", "iterations", "gain", "gain in time"]
NOTE = (
    "The thesis has finite elements, and states neither its time step nor its Mach number. Here the systems are those "
    f"of first-order finite volumes at a local Courant number of {COURANT:g}, solved to 1e-6 at each of the first "
    "{steps} states on the way to the steady flow. A gain is block Jacobi's total over the method's, and times "
    "include the set-up."
)
Totals = dict[str, Any]  # by method: the iterations and the seconds


def tables(comm: MPI.Comm, *, quick: bool) -> Iterator[Table]:
    return in_serial(comm, (aerofoil, wing), quick)


def _systems(flow: EulerFlow, steps: int) -> Iterator[Any]:
    newton, flow.ramp = flow.newton, Ramp()  # short steps in pseudo-time, as the thesis takes
    for _ in range(steps):
        flow.iterate()
        newton.jacobian.update(flow.state, 0.0, flow.outflow() / COURANT)
        newton.load.array[:] = -flow.equations.residual(flow.state, 0.0).ravel()
        attach_lazily(newton.jacobian.matrix, lambda: newton.hints(flow.state))
        yield SimpleNamespace(matrix=newton.jacobian.matrix, rhs=newton.load)
        attach_lazily(newton.jacobian.matrix, None)


def _cost(system: Any, **options: Any) -> Any:
    outcome = iterate(system, ksp_rtol=1e-6, ksp_max_it=2000, **options)
    return np.array([outcome.iterations if outcome.converged else np.inf, sum(outcome.seconds.values())])


def _add_costs(totals: Totals, system: Any, krylov: Mapping[str, Any]) -> None:
    for name, method in METHODS.items():
        totals[name] = totals.get(name, 0) + _cost(system, **krylov, **method)


def _row(name: str, cost: Any, jacobi: Any) -> list[Entry | str]:
    if not np.isfinite(cost[0]):
        return [name, Entry(None), "", ""]
    gains = ["" if name == JACOBI else Entry(gain, style=".1f") for gain in (jacobi / cost).tolist()]
    return [name, Entry(int(cost[0]), style="d"), *gains]


def _gains(totals: Totals) -> list[Entry | str]:
    holds = totals[JACOBI][0] >= GAIN * totals[SWEEP][0]
    return [f"with GMRES, Gauss-Seidel's gain in iterations is at least the published {GAIN}", Claim(bool(holds))]


def _ranked(totals: Totals) -> Claim:
    return Claim(bool(totals[SWEEP][0] < totals[BIDIAGONAL][0] < totals[JACOBI][0]))


def aerofoil(quick: bool) -> Iterator[Table]:
    steps = 2 if quick else 20
    totals: dict[str, Totals] = {solver: {} for solver in SOLVERS}
    with flow_model("euler-naca0012") as flow:
        for system in _systems(flow, steps):
            for solver, krylov in SOLVERS.items():
                _add_costs(totals[solver], system, krylov)
    gmres, bcgs = totals.values()
    rows = [
        [solver * (name == JACOBI), *_row(name, cost, found[JACOBI])]
        for solver, found in totals.items()
        for name, cost in found.items()
    ]
    yield Table("Section 6.2.1: Euler flow past the NACA 0012", ["solver", *COLUMNS], rows, NOTE.format(steps=steps))
    claims: list[list[Entry | str]] = [
        ["with GMRES, Gauss-Seidel needs the fewest iterations and Jacobi the most", _ranked(gmres)],
        ["with BiCGSTAB too", _ranked(bcgs)],
        _gains(gmres),
        ["BiCGSTAB needs fewer iterations than GMRES", Claim(all(bcgs[name][0] < gmres[name][0] for name in METHODS))],
    ]
    yield Table("Section 6.2.1: conclusions", ["claim", "aerofoil"], claims)


def wing(quick: bool) -> Iterator[Table]:
    steps, krylov = 1 if quick else 12, {"ksp_gmres_restart": 100}
    totals: Totals = {}
    with flow_model(load_case("euler-wing", settings=["mesh.refine=0"])) as flow:
        parts = {count: partition(flow.mesh.graph(), flow.mesh.points, count) for count in (10, 50)}
        divided = dict.fromkeys(parts, np.zeros(2))
        for system in _systems(flow, steps):
            _add_costs(totals, system, krylov)
            for count, part in parts.items():
                with within_parts(system.matrix, part) as cut:
                    divided[count] = divided[count] + _cost(system, built_from=cut, **krylov, **METHODS[SWEEP])
    rows = [_row(name, cost, totals[JACOBI]) for name, cost in totals.items()]
    rows += [_row(f"{SWEEP}, {count} subdomains", cost, totals[JACOBI]) for count, cost in divided.items()]
    note = f"GMRES(100), on {flow.mesh.owned:,} nodes. {NOTE.format(steps=steps)}"
    yield Table("Section 6.2.2: Euler flow past the swept wing", COLUMNS, rows, note)
    shrinks = totals[SWEEP][0] <= divided[10][0] <= divided[50][0] < totals[JACOBI][0]
    claims: list[list[Entry | str]] = [
        ["Gauss-Seidel needs the fewest iterations, then the bidiagonal, then Jacobi", _ranked(totals)],
        _gains(totals),
        ["the gain shrinks with more subdomains, but Gauss-Seidel still beats Jacobi", Claim(bool(shrinks))],
    ]
    yield Table("Sections 6.2.2 and 6.4: conclusions", ["claim", "wing"], claims)
