"""Córdoba's thesis: the linelet preconditioners on scalar transport, and then in the flow solvers.

Its meshes are not available, so gains over Jacobi are compared, and what it states in words.
"""

import itertools
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from mpi4py import MPI

from parsolve.linear.krylov import Krylov, Outcome
from parsolve.mesh.partition import partition
from parsolve.studies.papers import linelets_euler, linelets_momentum
from parsolve.studies.runs import PREFIX, count, in_serial, iterate, residuals, system_of, within_parts
from parsolve.studies.tables import Claim, Entry, Table

CITATION = "P. Córdoba Pañella, Local Preconditioning for Parallel Iterative Solvers (thesis)"
ERRATA = (
    "Algorithm 4.1 never stores a linelet's seed, never marks its last node, and resets the minimum cosine to 0.",
    "Section 4.5.4 calls the seeds the fastest nodes. They are the slowest, as in section 4.3.3 and its own example.",
    "The restricted multiplicative form (5.5) is the zero operator as printed. parsolve has its block Gauss-Seidel "
    "form.",
    "The convection matrices of section 2.3 are twice too large, and the stretched ones have misprinted rows.",
    "As the Péclet number goes to 0, the SUPG parameter tends to h^2 / (12 k), and not to 0 as (2.37) has it.",
    "Algorithms 3.1, 3.2 and 3.4 have misprints, and the deflated preconditioner of section 5.1.1 is singular.",
    "The text calls Gauss-Seidel the fastest on the swirl, but the bidiagonal takes less time in three of four runs.",
    "Section 5.3.2 calls the compositions faster on the aerofoil, but its table has streamline Gauss-Seidel fastest.",
    "Section 7.2 recalls the horizontal partition as the best, where section 4.5.4 finds it the worst.",
)
Rows = list[list[Entry | str]]
JACOBI, SWEEP = {"pc_type": "jacobi"}, {"pc_type": "streamline"}
# The swirl and the sphere come before the thesis improves on algorithm 4.1.
PRINTED = SWEEP | {"pc_streamline_growth": "downstream", "pc_streamline_min_cosine": 0}
SWEEPS: dict[str, Any] = {
    "Jacobi": JACOBI,
    "bidiagonal": PRINTED | {"pc_streamline_type": "bidiagonal"},
    "Gauss-Seidel": PRINTED,
}
COMPOSITIONS = {
    "Jacobi": JACOBI,
    "anisotropy linelet": {"pc_type": "linelet"},
    "streamline Gauss-Seidel": SWEEP,
    "multiplicative, streamline first": {"pc_type": "composed"},
    "multiplicative, anisotropy first": {"pc_type": "composed", "pc_composed_first": "linelet"},
    "additive": {"pc_type": "composed", "pc_composed_type": "additive"},
    "restricted additive": {"pc_type": "composed", "pc_composed_type": "restricted"},
}
CLOSED = "transport.quadrature=closed"


def _viscous(body: str, reynolds: float) -> tuple[str, ...]:
    """Settings that turn a case's potential flow into a viscous one."""
    return "flow.model=incompressible", f"flow.viscosity={1 / reynolds}", f"flow.boundary.{body}.type=wall", CLOSED


AEROFOIL = ("naca0012", "mesh.refine=0", "flow.angle=0", *_viscous("airfoil", 500))
_PLATE_BOX = "mesh.box={cells = [120, 80], lower = [-0.25, 0], upper = [1, 0.5], cell = 'quad', grading = [1, 100]}"
PLATE = ("blasius", "parameters.reynolds=500", "parameters.prandtl=1", _PLATE_BOX, CLOSED)
GMRES_10 = {"ksp_gmres_restart": 10, "ksp_rtol": 1e-12}
LIMIT = 5000  # iterations
MARGIN = 0.5  # a gain agrees if it is within this share of the published one
GAINS = f"A gain is Jacobi's count over the method's, and agrees if it is within {MARGIN:.0%} of the published one."
WIND = "The wind is a viscous flow at the thesis's Reynolds number, on parsolve's own mesh."
PARTS = 6


def tables(comm: MPI.Comm, *, quick: bool) -> Iterator[Table]:
    yield from in_serial(comm, (strip, conditioning, swirl, sphere, partitions, cosines, compositions), quick)
    yield from linelets_euler.tables(comm, quick=quick)
    yield from linelets_momentum.tables(comm, quick=quick)


def _race(system: Any, methods: Mapping[str, Mapping[str, Any]], **options: Any) -> dict[str, Outcome]:
    return {name: iterate(system, **{"ksp_max_it": LIMIT, **options, **method}) for name, method in methods.items()}


def _gains(label: str, outcomes: Mapping[str, Outcome], published: tuple[int | None, ...]) -> Rows:
    """A row for each method, of which the first is Jacobi."""
    rows: Rows = []
    jacobi = count(outcomes["Jacobi"])
    for (name, outcome), theirs in zip(outcomes.items(), published, strict=True):
        gain = published[0] / theirs if published[0] and theirs else None
        ours = jacobi / outcome.iterations if jacobi and outcome.converged else None
        verdict = "" if name == "Jacobi" else Entry(ours, gain, MARGIN * (gain or 0), style=".1f")
        rows.append([label if not rows else "", name, str(theirs or "NC"), Entry(count(outcome)), verdict])
    return rows


def _gain_table(title: str, first: str, rows: Rows, note: str, outcomes: Mapping[str, Outcome]) -> Table:
    columns = [first, "preconditioner", "published iterations", "computed", "gain"]
    return Table(title, columns, rows, f"{note} {GAINS}", _histories(outcomes))


def _histories(outcomes: Mapping[str, Outcome]) -> dict[str, Any]:
    return {name: residuals(outcome) for name, outcome in outcomes.items()}


def _box(cells: list[int], upper: list[float], held: str, **transport: Any) -> tuple[str, ...]:
    """Settings for quadrilaterals with a value on one side, and no flux through the others."""
    box = f"mesh.box={{cells = {cells}, upper = {upper}}}"
    terms = (f"transport.{key}={value}" for key, value in transport.items())
    return "swirl", box, f'transport.boundary={{{held} = {{value = "1 + x + y"}}}}', *terms


def strip(quick: bool) -> Iterator[Table]:
    rows: Rows = []
    for label, method, published in (
        ("against the wind", {"pc_type": "sor", "pc_sor_forward": True}, 3),
        ("streamline linelets", SWEEP, 1),
    ):
        with system_of(*_box([3, 1], [3, 1], "right", diffusivity=0, velocity=[-1, 0])) as system:
            rows.append([label, Entry(count(iterate(system, ksp_type="richardson", **method)), published)])
    note = "Pure convection along three quadrilaterals, closed rule. The thesis's arbitrary order is only in a figure."
    yield Table("Table 4.1: Gauss-Seidel as a solver", ["numbering", "sweeps"], rows, note)


def _preconditioned(system: Any, options: Mapping[str, Any]) -> Any:
    """The dense matrix M⁻¹ A on the free nodes."""
    free = np.setdiff1d(np.arange(system.rhs.getSize()), system.nodal.dirichlet.nodes)
    krylov, (column, result) = Krylov(system.matrix, PREFIX, options), system.matrix.createVecs()
    product = np.empty((len(free), len(free)))
    krylov.ksp.setUp()
    for place, node in enumerate(free):
        system.matrix.getColumnVector(node, column)
        krylov.ksp.pc.apply(column, result)
        product[:, place] = result.array_r[free]
    for item in (krylov, column, result):
        item.destroy()
    return product


def _eigenvalue_ratio(system: Any, options: Mapping[str, Any]) -> float:
    sizes = abs(np.linalg.eigvals(_preconditioned(system, options)))
    return sizes.max() / sizes.min()


def conditioning(quick: bool) -> Iterator[Table]:
    rows: Rows = []
    for aspect in (20.29, 127.5, 6771.04):
        rows.append([f"{aspect:g}"])
        for rule, limit in (("open", 3), ("closed", 1)):
            settings = _box([10, 10], [aspect, 1], "bottom", diffusivity=1, velocity=[0, 0], quadrature=rule)
            with system_of(*settings) as system:
                ratio = _eigenvalue_ratio(system, {"pc_type": "linelet"})
            rows[-1].append(Entry(ratio, limit if aspect > 100 else None, 0.02 * limit, style=".3g"))
    yield Table(
        "Table 4.6: condition number with anisotropy linelets",
        ["aspect ratio", "open rule", "closed rule"],
        rows,
        "Diffusion on 10 by 10 uniform cells, as the ratio of the extreme eigenvalues on the free nodes. The published "
        "figures are the limits for large aspect ratios.",
    )
    rows = []
    for n in (4, 8, 16, 24)[: 2 if quick else None]:
        rows.append([f"{2 * n} x {n}"])
        for rule, published in (("open", 2.5), ("closed", 1)):
            with system_of(
                *_box([2 * n, n], [2, 1], "left", diffusivity=0, velocity=[1, 0], quadrature=rule)
            ) as system:
                rows[-1].append(Entry(np.linalg.cond(_preconditioned(system, SWEEP), 1), published, 0.05, style=".3g"))
    yield Table(
        "Table 4.7: condition number with streamline Gauss-Seidel",
        ["cells", "open rule", "closed rule"],
        rows,
        "Pure convection along a rectangle, on the free nodes. The thesis names no norm; its figure is the 1-norm's.",
    )
    rows, methods = [], {"none": {"pc_type": "none"}, **SWEEPS}
    for n, rule in itertools.product((10, 20, 40)[: 1 if quick else None], ("open", "closed")):
        with system_of("swirl", f"mesh.box.cells=[{n}, {n}]", f"transport.quadrature={rule}") as system:
            numbers = [_eigenvalue_ratio(system, method) for method in methods.values()]
        lowered = Claim(max(numbers[2:]) < min(numbers[:2]))
        rows.append([str(2 * n * n), rule, *(Entry(number, style=".0f") for number in numbers), lowered])
    yield Table(
        "Figure 4.12: condition number on the swirl",
        ["triangles", "rule", *methods, "both sweeps lower it"],
        rows,
        "The ratio of the extreme eigenvalues' moduli. The thesis has only a plot, in which the sweeps gain a "
        "factor of about 10.",
    )


def swirl(quick: bool) -> Iterator[Table]:
    note = (
        "The built-in case swirl, to 1e-12, with algorithm 4.1 as printed. Jacobi's counts are close to the thesis's, "
        "and the gains differ by being larger. How well a linelet can follow a circle depends on the mesh's edges and "
        "on the order of tied seeds, and the thesis gives neither. NC is above 100,000 iterations of GMRES."
    )
    for title, options, published in (
        (
            "Table 4.2: swirl, GMRES(10)",
            GMRES_10 | {"ksp_max_it": 100_000},
            {40: (68397, 18766, 11202), 80: (None, 48713, 36307)},
        ),
        (
            "Table 4.3: swirl, BiCGSTAB",
            {"ksp_type": "bcgs", "ksp_rtol": 1e-12},
            {40: (791, 280, 231), 80: (2073, 677, 538)},
        ),
    ):
        rows: Rows = []
        for n in list(published)[: 1 if quick else None]:
            with system_of("swirl", f"mesh.box.cells=[{n}, {n}]") as system:
                outcomes = _race(system, SWEEPS, **options)
            rows += _gains(str(2 * n * n), outcomes, published[n])
        yield _gain_table(title, "triangles", rows, note, outcomes)


def sphere(quick: bool) -> Iterator[Table]:
    rows: Rows = []
    for refine, published in enumerate([(84, 59, 45), (201, 134, 89), (None, 464, 304)][: 1 if quick else None]):
        with system_of(
            "sphere", f"mesh.refine={refine}", "transport.diffusivity=1e-3", *_viscous("sphere", 100)
        ) as system:
            outcomes = _race(system, SWEEPS, ksp_gmres_restart=100, ksp_rtol=1e-12)
            rows += _gains(str(len(system.mesh.blocks[0].cells)), outcomes, published)
    note = f"Péclet number 1000, GMRES(100) to 1e-12. {WIND} The thesis has 8670, 69360 and 554880 tetrahedra."
    yield _gain_table("Table 4.4: sphere", "tetrahedra", rows, note, outcomes)


def partitions(quick: bool) -> Iterator[Table]:
    with system_of(*AEROFOIL, "parameters.peclet=500") as system:
        outcomes = _race(system, {"Jacobi": JACOBI, "serial": SWEEP}, **GMRES_10)
        for name, method, growth in (
            ("METIS", "metis", "both"),
            ("vertical strips", "vertical", "both"),
            ("horizontal strips", "horizontal", "both"),
            ("vertical strips, downstream growth", "vertical", "downstream"),
        ):
            part = partition(system.mesh.graph(), system.mesh.points, PARTS, method=method)
            with within_parts(system.matrix, part) as cut:
                outcomes |= _race(system, {name: SWEEP}, built_from=cut, pc_streamline_growth=growth, **GMRES_10)
    jacobi, serial, metis, vertical, horizontal, downstream = (outcome.iterations for outcome in outcomes.values())
    claims: Rows = [
        ["", ""],
        ["beats Jacobi", Claim(serial < jacobi)],
        ["beats Jacobi", Claim(metis < jacobi)],
        ["is within 20% of METIS", Claim(abs(vertical - metis) <= 0.2 * metis)],
        ["is the worst partition", Claim(horizontal > max(metis, vertical))],
        ["is worse than growth both ways", Claim(downstream > vertical)],
    ]
    yield Table(
        f"Figures 4.29 to 4.34: aerofoil in {PARTS} subdomains",
        ["run", "iterations", "the thesis finds that it", "here"],
        [
            [name, Entry(count(outcome)), *claim]
            for (name, outcome), claim in zip(outcomes.items(), claims, strict=True)
        ],
        f"Streamline Gauss-Seidel within each subdomain; Péclet number 500, GMRES(10) to 1e-12. {WIND}",
        _histories(outcomes),
    )


def cosines(quick: bool) -> Iterator[Table]:
    methods: dict[str, Any] = {"Jacobi": JACOBI, "mesh order": {"pc_type": "sor", "pc_sor_forward": True}}
    methods |= {f"cosine {cosine}": SWEEP | {"pc_streamline_min_cosine": cosine} for cosine in (0.2, 0.4, 0.6, 0.8)}
    rows: Rows = []
    for peclet in (500, 5000)[: 1 if quick else None]:
        with system_of(*AEROFOIL, f"parameters.peclet={peclet}") as system:
            outcomes = _race(system, methods, **GMRES_10)
        jacobi, _, *steps = (outcome.iterations if outcome.converged else np.inf for outcome in outcomes.values())
        gain = Entry(
            jacobi / float(np.mean(steps)) if max(jacobi, *steps) < np.inf else None, 2.75, MARGIN * 2.75, style=".2f"
        )
        rows.append(
            [str(peclet), *map(Entry, map(count, outcomes.values())), gain, Claim(sum(steps[:2]) < sum(steps[2:]))]
        )
    yield Table(
        "Figure 4.35: aerofoil, by minimum cosine",
        ["Péclet", *methods, "mean gain", "0.2 and 0.4 do best"],
        rows,
        f"Iterations of GMRES(10) to 1e-12. The thesis gives the gain as 2.5 to 3. {GAINS} {WIND} "
        f"The gains differ by being larger, since Jacobi is slower here. NC is above {LIMIT} iterations. "
        "The cosines' counts are so close that rounding decides their ranking.",
        _histories(outcomes),
    )


def compositions(quick: bool) -> Iterator[Table]:
    plate = (
        f"Steady, where the thesis steps in time. Péclet number 500, GMRES(70) to 1e-10. {WIND} Its cells grow "
        "100-fold from the wall. The thesis does not state its own stretching, and the gains depend on it: with "
        "2,000-fold growth the best is 30. Here the streamline sweep gains more than in the thesis, and so do the "
        "compositions that contain it."
    )
    claims: Rows = [
        ["every method beats Jacobi"],
        ["the multiplicative forms are best"],
        ["no composition is worse than its parts"],
    ]
    for title, settings, options, published, note in (
        (
            "Table 5.2: compositions on the flat plate",
            PLATE,
            {"ksp_gmres_restart": 70, "ksp_rtol": 1e-10},
            (1477, 993, 853, 465, 428, 769, 610),
            plate,
        ),
        (
            "Table 5.3: compositions on the aerofoil",
            (*AEROFOIL, "parameters.peclet=100"),
            GMRES_10,
            (937, 705, 307, 174, 255, 301, 305),
            f"Péclet number 100, GMRES(10) to 1e-12. {WIND}",
        ),
    ):
        with system_of(*settings) as system:
            outcomes = _race(system, COMPOSITIONS, **options)
            yield _gain_table(title, "nodes", _gains(str(system.rhs.getSize()), outcomes, published), note, outcomes)
        jacobi, *steps = (outcome.iterations for outcome in outcomes.values())
        verdicts = max(steps) < jacobi, max(steps[2:4]) < min(steps[:2] + steps[4:]), max(steps[2:]) <= min(steps[:2])
        for row, holds in zip(claims, verdicts, strict=True):
            row.append(Claim(holds))
    note = (
        "The last claim differs: on these meshes the anisotropy linelets alone gain little or nothing over Jacobi, so "
        "adding them to the sweep, or giving them its nodes, only dilutes it. "
        "On the aerofoil, rounding decides whether they beat Jacobi."
    )
    yield Table("Section 5.3: conclusions on the compositions", ["claim", "plate", "aerofoil"], claims, note)
