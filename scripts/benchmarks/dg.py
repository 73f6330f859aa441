"""DG against its peers: python scripts/benchmarks/dg.py [assembly] [solvers] [scaling] [order] [--cells N]

Prints Markdown tables. The problem is the case `layers` with the default penalty, at half a million unknowns.
"""

import argparse
import time
import timeit
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np
from markdown import print_table
from mpi4py import MPI
from msgspec import structs

from parsolve.case.load import load_case
from parsolve.core.progress import Progress
from parsolve.discretize.protocol import Discretisation
from parsolve.driver.problem import Problem
from parsolve.linear.krylov import Krylov
from parsolve.linear.options import solver_options

COMM = MPI.COMM_WORLD
PATIENCE = 3  # a peer is stopped once it has taken this many times as long as ours, and a second at least
ORDERS = ("natural", "colour", "downwind")
PEERS = {
    "block ILU, GMRES": {"pc_type": "bjacobi"},
    "block ILU, BiCGSTAB": {"pc_type": "bjacobi", "ksp_type": "bcgs"},
    "ASM, GMRES": {"pc_type": "asm"},
    "BoomerAMG, GMRES": {"pc_type": "hypre"},
}


def problem(cells: int, diffusivity: float, name: str = "layers", cell: str = "quad", degree: int = 1) -> Problem:
    settings = [f"mesh.box.cells=[{cells}, {cells}]", f'mesh.box.cell="{cell}"', f"transport.degree={degree}"]
    case = load_case(name, settings=[*settings, f"parameters.eps={diffusivity}"])
    transport = structs.replace(case.transport, penalty=None, boundary_penalty=None)
    return Problem(structs.replace(case, transport=transport), COMM, Progress())


def scikit_fem_matrix(mesh: Any, element: Any, order: int, k: float) -> Any:
    """The same form with the penalty 10, at the lowest exact quadrature. It leaves out the right-hand side."""
    import skfem
    from skfem.helpers import dot, grad

    @skfem.BilinearForm
    def cells(u: Any, v: Any, w: Any) -> Any:
        return k * dot(grad(u), grad(v)) + (u.grad[0] + u.grad[1]) * v

    @skfem.BilinearForm
    def inner(u: Any, v: Any, w: Any) -> Any:
        ju, jv, through = (-1) ** w.idx[0] * u, (-1) ** w.idx[1] * v, w.n[0] + w.n[1]
        inflow = np.maximum(through if w.idx[1] else -through, 0)
        return (10 * k / w.h + inflow) * ju * jv - k / 2 * (dot(grad(u), w.n) * jv + dot(grad(v), w.n) * ju)

    @skfem.BilinearForm
    def outer(u: Any, v: Any, w: Any) -> Any:
        inflow = np.maximum(-w.n[0] - w.n[1], 0)
        return (10 * k / w.h + inflow) * u * v - k * (dot(grad(u), w.n) * v + dot(grad(v), w.n) * u)

    sides = [skfem.InteriorFacetBasis(mesh, element, side=side, intorder=order) for side in (0, 1)]
    matrix = cells.assemble(skfem.Basis(mesh, element, intorder=order)) + skfem.asm(inner, sides, sides)
    return matrix + outer.assemble(skfem.FacetBasis(mesh, element, intorder=order))


def assembly(cells: int) -> Iterator[Sequence[object]]:
    import skfem

    for cell, degree, share, mesh_type, element in (
        ("quad", 1, 1, skfem.MeshQuad, skfem.ElementQuad1()),
        ("triangle", 1, 1.5, skfem.MeshTri, skfem.ElementTriP1()),
        ("triangle", 2, 3, skfem.MeshTri, skfem.ElementTriP2()),
    ):
        side = round(cells / share**0.5)
        ours, lines = problem(side, 0.1, cell=cell, degree=degree), np.linspace(0, 1, side + 1)

        def assemble(ours: Problem = ours) -> int:
            with ours.transport_system() as system:
                return system.rhs.getSize()

        unknowns, seconds, mesh = (
            assemble(),
            min(timeit.repeat(assemble, number=1, repeat=2)),
            mesh_type.init_tensor(lines, lines),
        )
        start = time.perf_counter()
        scikit_fem_matrix(mesh, skfem.ElementDG(element), 2 * degree, 0.1)
        peer = time.perf_counter() - start
        yield cell, degree, f"{unknowns:,}", f"{seconds:.2f}", f"{peer:.2f}", f"{peer / seconds:.1f}"


@contextmanager
def krylov(system: Discretisation, options: Mapping[str, Any]) -> Iterator[Krylov]:
    with solver_options(options):
        method = Krylov(system.matrix, defaults=system.solver_defaults)
        try:
            yield method
        finally:
            method.destroy()


def solve(system: Discretisation, options: Mapping[str, Any], limit: float = np.inf) -> tuple[int | None, float]:
    """The iterations, or None if it failed or ran out of time, and the seconds of set-up and solve."""
    x, start = system.rhs.duplicate(), time.perf_counter()
    with krylov(system, options) as method:
        outcome = method.solve(
            system.rhs, x, lambda *_: "slow" if COMM.bcast(time.perf_counter() - start > limit) else None
        )
    x.destroy()
    return outcome.iterations if outcome.converged else None, sum(outcome.seconds.values())


def solvers(cells: int) -> Iterator[Sequence[object]]:
    for diffusivity in (1e-1, 1e-4):
        with problem(cells, diffusivity).transport_system() as system:
            count, ours = min(solve(system, {}) for _ in range(3))
            yield diffusivity, "flowmg", count, f"{ours:.3f}", 1
            for name, options in PEERS.items():
                count, seconds = solve(system, options, max(PATIENCE * ours, 1))
                if count and seconds < PATIENCE * ours:
                    seconds = min(seconds, *(solve(system, options)[1] for _ in range(2)))
                more = "" if count else "over "
                yield diffusivity, name, count or "stopped", f"{more}{seconds:.3f}", f"{more}{seconds / ours:.2f}"


def schwarz(kind: str, side: int, **more: object) -> dict[str, object]:
    options = {"type": kind, "subdomains": side**2, "coarsening": 4, **more}
    return {"pc_type": "schwarz", "ksp_gmres_restart": 200} | {f"pc_schwarz_{k}": v for k, v in options.items()}


def scaling() -> Iterator[Sequence[object]]:
    """Subdomains of 8 by 8 cells, and H/h = 4."""
    for diffusivity in (1e-1, 1e-4):
        counts: dict[str, list[int | None]] = {"additive": [], "multiplicative": [], "hybrid": []}
        for side in (2, 4, 8, 16, 32):
            with problem(8 * side, diffusivity).transport_system() as system:
                for kind, row in counts.items():
                    row.append(solve(system, schwarz(kind, side))[0])
        yield from ((diffusivity, kind, *row) for kind, row in counts.items())


def order() -> Iterator[Sequence[object]]:
    """64 subdomains on 64 by 64 cells. The natural order runs against the wind of layers-mirrored."""
    for diffusivity in (1e-1, 1e-3, 1e-4):
        with problem(64, diffusivity, "layers-mirrored").transport_system() as system:
            for degree in (1, "none"):
                options = [schwarz("multiplicative", 8, order=name, coarse_degree=degree) for name in ORDERS]
                yield diffusivity, degree, *(solve(system, one)[0] for one in options)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["assembly", "solvers", "scaling", "order"])
    parser.add_argument("--cells", type=int, default=354, help="a side of the square")
    arguments, table = parser.parse_args(), partial(print_table, silent=COMM.rank > 0)
    if "assembly" in arguments.parts:
        table(("cell", "degree", "unknowns", "parsolve, s", "scikit-fem, s", "ratio"), assembly(arguments.cells))
    if "solvers" in arguments.parts:
        table(("diffusivity", "solver", "iterations", "seconds", "ratio"), solvers(arguments.cells))
    if "scaling" in arguments.parts:
        table(("diffusivity", "type", "4 subdomains", "16", "64", "256", "1024"), scaling())
    if "order" in arguments.parts:
        table(("diffusivity", "coarse degree", *ORDERS), order())
