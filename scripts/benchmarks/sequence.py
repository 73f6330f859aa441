"""Twenty slowly changing systems: one FlowMG that is kept, against a new one for each and against the peers.

Over the sequence the wind turns by 6°, or the vortex leans to one side, and the diffusivity grows by 30%.
"""

from typing import Any

import numpy as np
import problems
from contest import OURS, Options, System, Whole, in_slices, krylov, solve, timed
from scipy import sparse

from parsolve.studies.peers import peers

LENGTH = 20
CASES = ["oblique 1e-02", "oblique 1e-04", "glazing 5e-03", "glazing 1e-04", "plate 1e-02", "sphere 1e-01"]
RIVALS = ["ILU(0) BiCGSTAB", "ILU(1)", "ILU(1) RCM", "BoomerAMG HMIS aggressive", "BoomerAMG AIR", "MUMPS"]


def at(name: str, unknowns: int, share: float) -> Whole:
    """The system at this share of the way."""
    case = problems.case_of(name, unknowns)
    transport = case["transport"] = dict(case["transport"])
    transport["diffusivity"] *= 1 + 0.3 * share
    u, v, *w = transport["velocity"]
    if name.startswith("glazing"):
        lean = f"(1 + {0.1 * share}*x)"
        transport["velocity"] = [f"({u})*{lean}", f"({v})*{lean} + {0.1 * share}*(1 - x**2)*(1 - y**2)"]
    else:
        cos, sin = np.cos(np.radians(6 * share)), np.sin(np.radians(6 * share))
        transport["velocity"] = [f"{cos}*({u}) - {sin}*({v})", f"{sin}*({u}) + {cos}*({v})", *w]
    return problems.cached(f"{name} {share}", unknowns, case)


def values(name: str, unknowns: int) -> list[tuple[np.ndarray, np.ndarray]]:
    """The entries and the load of each system, from a parabola through three that are assembled."""
    known = [at(name, unknowns, share) for share in (0, 0.5, 1)]
    t = np.linspace(0, 1, LENGTH)
    weights = np.array([(2 * t - 1) * (t - 1), 4 * t * (1 - t), t * (2 * t - 1)]).T
    return list(zip(weights @ [A.data for A, _ in known], weights @ [b for _, b in known], strict=True))


def run(system: System, pattern: sparse.csr_matrix, steps: list[Any], options: Options, how: str, limit: float) -> Any:
    """Seconds and iterations in all. The solver is made "anew" for each, is "kept" and set up, or is "frozen"."""
    seconds = iterations = 0
    with krylov(system.matrix, options) as ksp:
        for entries, load in steps:
            system.matrix.setValuesCSR(pattern.indptr, pattern.indices, entries)
            system.matrix.assemble()
            system.rhs.array[:] = load
            result = timed(system, options) if how == "anew" else solve(ksp, system.rhs, limit - seconds)
            ksp.pc.setReusePreconditioner(how == "frozen")
            seconds, iterations = seconds + result.seconds, iterations + result.iterations
            if seconds > limit:
                return np.inf, iterations
    return seconds, iterations


def sequence(name: str, unknowns: int) -> dict[str, Any]:
    """On one rank."""
    (pattern, b), steps, rivals = at(name, unknowns, 0), values(name, unknowns), peers(1)
    with in_slices(pattern, b, 1) as system:
        anew, _ = run(system, pattern, steps, OURS, "anew", np.inf)
        kept, iterations = run(system, pattern, steps, OURS, "kept", np.inf)
        solid = name.startswith("sphere")  # where MUMPS takes a hundred times as long
        names = [rival for rival in RIVALS if rival in rivals and not (solid and rival == "MUMPS")]
        once = {rival: timed(system, rivals[rival], anew / 2).seconds for rival in names}
        best = np.inf, "none"
        for rival in sorted(once, key=once.__getitem__):
            for how in ("frozen", "kept"):
                if once[rival] < 1.3 * min(once.values()) or (rival, how) == ("MUMPS", "frozen"):
                    seconds, _ = run(system, pattern, steps, rivals[rival], how, min(best[0], 15 * kept))
                    best = min(best, (seconds, f"{rival}, {'kept' if how == 'frozen' else 'rebuilt'}"))
    return {"seconds": kept, "iterations": iterations, "anew": anew, "peer": best[1], "peer_seconds": best[0]}
