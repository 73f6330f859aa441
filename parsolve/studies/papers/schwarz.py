"""Antonietti and Süli's tables: two-level Schwarz methods for DG on the cases layers and layers-mirrored.

The systems are small, so each rank computes some of the columns by itself.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc
from scipy.sparse import csr_matrix
from scipy.sparse.linalg import LinearOperator, eigsh

from parsolve.case.load import load_case
from parsolve.core.arrays import Floats
from parsolve.core.progress import Progress
from parsolve.discretize.protocol import Discretisation
from parsolve.driver.problem import Problem
from parsolve.linear.krylov import Krylov
from parsolve.linear.options import overridden
from parsolve.linear.vectors import relative_residual
from parsolve.studies.papers.schwarz_figures import BOUNDS, COUNTS, MESHES, PAIRS, Counts, SpectralBounds
from parsolve.studies.tables import Entry, Table

CITATION = (
    "P. F. Antonietti and E. Süli, Domain Decomposition Preconditioning for Discontinuous Galerkin Approximations "
    "of Convection-Diffusion Problems"
)
ERRATA = (
    "The right-hand side has two wrong signs, in its boundary terms with the normal derivative and with the inflow.",
    "The hybrid counts are those of I - (I - T_N)...(I - T_2)(I - T_0 - T_1), not of the method as it is defined.",
    "Tables 1 and 6 need the penalty 20 on inner faces, and the others 10. The paper gives neither.",
    "Table 1(a) has 0.101 at H = 1/8 and h = 1/16, where the value is 0.109.",
    "The definition of the coarse space has the fine degree where the coarse one is meant.",
)
RTOL = 1e-6
QUICK_MESHES = 2
_PREFIX = "paper_"
_LABELS = {"hybrid_tabulated": "hybrid, as tabulated", "hybrid": "hybrid, as defined", "none": "no preconditioner"}

Column = Mapping[tuple[str, int], float | None]  # by method and coarse mesh


@contextmanager
def system_of(case: str, diffusivity: float, penalty: float, cells: int, comm: MPI.Comm) -> Iterator[Discretisation]:
    settings = [f"parameters.eps={diffusivity}", f"mesh.box.cells=[{cells}, {cells}]", f"transport.penalty={penalty}"]
    loaded = load_case(case, settings=[*settings, "transport.boundary_penalty=10"])
    with Problem(loaded, comm, Progress()).transport_system() as system:
        yield system


@contextmanager
def _gmres(A: PETSc.Mat, method: str, coarsening: int) -> Iterator[PETSc.KSP]:
    """Preconditioned on the left, and never restarted."""
    limit = 600 if method == "none" else 100
    options = {"pc_type": "none", "ksp_pc_side": "left", "ksp_gmres_restart": limit, "ksp_max_it": limit}
    if method != "none":
        options |= {"pc_type": "python", "pc_python_type": "parsolve.pc.Schwarz", "pc_schwarz_type": method}
        options |= {"pc_schwarz_subdomains": 16, "pc_schwarz_coarsening": coarsening, "pc_schwarz_coarse_degree": 1}
    with overridden({_PREFIX + name: value for name, value in options.items()}):
        krylov = Krylov(A, _PREFIX)
        try:
            krylov.ksp.setUp()
            yield krylov.ksp
        finally:
            krylov.destroy()


def iterations(system: Discretisation, method: str, coarsening: int) -> int | None:
    """The first step at which the true relative residual is below the paper's tolerance. Collective."""
    x, iterate = system.matrix.createVecs()

    def converged(ksp: PETSc.KSP, count: int, norm: float) -> bool:
        return count > 0 and relative_residual(system.matrix, system.rhs, ksp.buildSolution(iterate)) <= RTOL

    with _gmres(system.matrix, method, coarsening) as ksp:
        ksp.setTolerances(rtol=RTOL)
        if method != "none":
            ksp.setConvergenceTest(converged)
        ksp.solve(system.rhs, x)
        count = ksp.getIterationNumber() if ksp.getConvergedReason() > 0 else None
    x.destroy()
    iterate.destroy()
    return count


def lower_bound(system: Discretisation, method: str, coarsening: int) -> float:
    """The least S(v, T v) / S(v, v), for the preconditioned operator T and the matrix's symmetric part S. One rank."""
    A = csr_matrix(system.matrix.getValuesCSR()[::-1])
    S, (x, y) = (A + A.T).tocsc() / 2, system.matrix.createVecs()
    with _gmres(system.matrix, method, coarsening) as ksp:

        def precondition(apply: Callable[..., None], values: Floats) -> Floats:
            x.array[:] = values
            apply(x, y)
            return y.array_r.copy()

        def form(v: Floats) -> Floats:
            return (S @ precondition(ksp.pc.apply, A @ v) + A.T @ precondition(ksp.pc.applyTranspose, S @ v)) / 2

        start = np.random.default_rng(0).standard_normal(A.shape[0])
        operator = LinearOperator(A.shape, form, dtype=float)
        least = eigsh(operator, 1, S, which="SA", v0=start, ncv=40, tol=1e-4, return_eigenvectors=False)[0]
    x.destroy()
    y.destroy()
    return float(least)


def _column(table: SpectralBounds | Counts, cells: int, measure: Callable[[Discretisation, str, int], Any]) -> Column:
    rows = [(method, coarse) for method in table.methods for coarse in _coarse_meshes(method) if coarse < cells]
    with system_of(table.case, table.diffusivity, table.penalty, cells, MPI.COMM_SELF) as system:
        return {(method, coarse): measure(system, method, cells // coarse) for method, coarse in rows}


def _coarse_meshes(method: str) -> list[int]:
    return [1] if method == "none" else [cells // 2 for cells in MESHES]


def _table(table: SpectralBounds | Counts, columns: Mapping[int, Column]) -> Table:
    rows: list[list[Entry | str]] = []
    for method in table.methods:
        for coarse in (coarse for coarse in _coarse_meshes(method) if coarse < max(columns)):
            rows.append([_LABELS.get(method, method), "" if method == "none" else f"1/{coarse}"])
            for cells, column in columns.items():
                if coarse >= cells:
                    rows[-1].append("")
                    continue
                place = MESHES.index(cells) if method == "none" else PAIRS.index((coarse, cells))
                rows[-1].append(table.entry(method, place, column[method, coarse]))
    return Table(table.title, ["method", "H", *(f"h = 1/{cells}" for cells in columns)], rows, table.note)


def tables(comm: MPI.Comm, *, quick: bool) -> Iterator[Table]:
    meshes = MESHES[:QUICK_MESHES] if quick else MESHES
    groups: list[tuple[Sequence[SpectralBounds | Counts], Callable[..., Any]]] = [
        (BOUNDS, lower_bound),
        (COUNTS, iterations),
    ]
    for group, measure in groups:
        jobs = [(number, cells) for cells in meshes for number in range(len(group))][comm.rank :: comm.size]
        done = dict(
            comm.allreduce([((number, cells), _column(group[number], cells, measure)) for number, cells in jobs])
        )
        for number, table in enumerate(group):
            yield _table(table, {cells: done[number, cells] for cells in meshes})
