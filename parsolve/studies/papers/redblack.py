"""Layton, Maubach and Rabier: the two-colour element splitting on the rotating pulse."""

from collections.abc import Iterator
from contextlib import AbstractContextManager
from typing import Any

import numpy as np
from mpi4py import MPI

from parsolve.case.expression import Scope
from parsolve.studies.runs import count, in_serial, iterate, residuals, solution_of, system_of
from parsolve.studies.tables import Entry, Table

CITATION = "W. Layton, J. Maubach and P. Rabier, Robust Methods for Highly Nonsymmetric Problems"
ERRATA = (
    "The skew form is inconsistent as diffusion vanishes. It drops integrals over each triangle's rim that cancel "
    "only between continuous elements, so its error stops falling. parsolve's default form keeps them.",
    "The mesh, the meaning of h, the quadrature, the first iterate and the stopping test are not stated. Those under "
    "Table 1 give the published counts.",
    "Section 4 has the bounds of the critical range of the diffusivity the wrong way round.",
)
SIZES = (8, 16, 32, 64)
PASSES = ((30, 60, 104, 167), (23, 46, 72, 111))  # for delta = 0, and for delta = h
# The rest is not in the paper. These figures are those of an independent implementation.
TWO_SIDED = ((11, 20, 39, 75), (8, 15, 28, 55))
ON_THE_RIGHT = ((16, 31, 60, 108), (13, 25, 43, 63))
ERRORS = {
    ("skew", 2): (0.4273, 0.4165, 0.4133, 0.4119),
    ("plain", 2): (1.019e-1, 2.612e-2, 6.716e-3, 1.792e-3),
    ("upwind", 2): (None,) * 4,
    ("plain", 0): (None,) * 4,
    ("upwind", 0): (None,) * 4,
}
TOLERANCE = 1e-4


def tables(comm: MPI.Comm, *, quick: bool) -> Iterator[Table]:
    return in_serial(comm, (iterations, errors), quick)


def _system(n: int, form: str, delta: float, *settings: str) -> AbstractContextManager[Any]:
    scheme = f"transport.form={form}", f"transport.delta={delta}"
    return system_of("pulse", f"mesh.box.cells=[{n}, {n}]", f"parameters.inner={0.1 / n**2}", *scheme, *settings)


def iterations(quick: bool) -> Iterator[Table]:
    passes: list[list[Entry | str]] = []
    krylov: list[list[Entry | str]] = []
    histories = {}
    for row, n in enumerate(SIZES[: 2 if quick else None]):
        passes.append([str(n)])
        krylov.append([str(n)])
        for stabilised in (0, 1):
            options = {"pc_type": "redblack", "pc_redblack_rho": 1 / n, "ksp_rtol": TOLERANCE}
            with _system(n, "skew", stabilised / n) as system:
                outcome = iterate(system, ksp_type="richardson", **options)
                right = iterate(system, ksp_gmres_restart=300, **options)
                both = residuals(iterate(system, ksp_gmres_restart=300, ksp_pc_side="symmetric", **options))
            passes[-1].append(Entry(count(outcome), PASSES[stabilised][row], 3))
            histories[f"n = {n}, delta = {'0h'[stabilised]}"] = residuals(outcome)
            reached = np.flatnonzero(np.array(both) <= TOLERANCE * both[0]).tolist()
            for steps, expected in ((next(iter(reached), None), TWO_SIDED), (count(right), ON_THE_RIGHT)):
                krylov[-1].append(
                    Entry(steps, None, max(2, 0.05 * expected[stabilised][row]), expected[stabilised][row])
                )
    yield Table(
        "Table 1: passes of the red-black iteration",
        ["n", "delta = 0", "delta = h"],
        passes,
        "The rotating pulse on n by n squares cut in two, with h = rho = 1/n and an inner diffusivity of h^2/10. Skew "
        "form, edge-midpoint rule, to a residual of 1e-4. Agreement is to 3 passes, since the paper leaves these "
        "settings open.",
        histories,
    )
    yield Table(
        "GMRES steps with the splitting as preconditioner",
        ["n", *(f"{side}, delta = {delta}" for delta in "0h" for side in ("both sides", "right"))],
        krylov,
        "As Table 1, with no restart; each run is measured by the residual of the system that it iterates on. The "
        "paper proves growth like 1/h and gives no counts; the brackets come from an independent implementation.",
    )


def errors(quick: bool) -> Iterator[Table]:
    rows: list[list[Entry | str]] = []
    u = "sin(pi*x) * sin(pi*y)"
    for row, n in enumerate(SIZES[: 2 if quick else None]):
        entries = []
        for (form, reaction), expected in ERRORS.items():
            source = f"(2e-8*pi**2 + {reaction}) * {u} + pi * (cos(pi*x) * sin(pi*y) + sin(pi*x) * cos(pi*y) / 2)"
            terms = {"diffusivity": 1e-8, "velocity": [1, 0.5], "reaction": reaction, "source": source}
            with _system(n, form, 1 / n, *(f"transport.{key}={value}" for key, value in terms.items())) as system:
                error = solution_of(system).errors(Scope({}).parse(u, "exact"))["l2"]
            entries.append(Entry(error, None, 0.01 * (expected[row] or 0), expected[row], ".3g"))
        rows.append([str(n), *entries])
    yield Table(
        "L2 error of each form as diffusion vanishes",
        ["n", *(f"{form}, reaction {reaction}" for form, reaction in ERRORS)],
        rows,
        "Not in the paper: u = sin(pi x) sin(pi y), wind (1, 1/2), diffusivity 1e-8, delta = h. The paper's skew form "
        "does not converge, and the plain one needs a reaction. The default is upwind. The brackets come from an "
        "independent implementation.",
    )
