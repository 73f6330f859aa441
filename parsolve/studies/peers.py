"""The solvers that `compare` and the benchmarks race: ours, and PETSc's with the settings an expert would use."""

from typing import Any

from petsc4py import PETSc

Contenders = dict[str, dict[str, Any]]  # PETSc options by name

OURS: Contenders = {name: {"pc_type": name} for name in ("flowmg", "streamline", "linelet", "composed")}
_HMIS = {"coarsen_type": "HMIS", "interp_type": "ext+i", "P_max": 4, "strong_threshold": 0.25}
_AIR = {
    "restriction_type": 1,
    "grid_sweeps_down": 0,
    "grid_sweeps_up": 3,
    "postrelax": "F,F,C",
    "relax_type_all": "SOR/Jacobi",
    "strong_threshold": 0.25,
    "strongthresholdR": 0.05,
    "max_levels": 50,
}


def peers(ranks: int) -> Contenders:
    """Those that this PETSc has. On several ranks ILU runs inside additive Schwarz."""
    found: Contenders = {}
    for levels in (0, 1):
        for order, label in (("natural", ""), ("rcm", " RCM")):
            factor = {"pc_type": "ilu", "pc_factor_levels": levels, "pc_factor_mat_ordering_type": order}
            if ranks > 1:
                factor = {"pc_type": "asm"} | {f"sub_{name}": value for name, value in factor.items()}
            found[f"ILU({levels}){label}"] = factor
            found[f"ILU({levels}){label} BiCGSTAB"] = factor | {"ksp_type": "bcgs"}
    found["GAMG"] = {"pc_type": "gamg"}
    if PETSc.Sys.getVersion() < (3, 19):  # until then GAMG had to be told that the graph may be unsymmetric
        found["GAMG"]["pc_gamg_symmetrize_graph"] = "true"
    if PETSc.Sys.hasExternalPackage("hypre"):
        variants = {"HMIS": _HMIS, "HMIS aggressive": _HMIS | {"agg_nl": 1}}
        if PETSc.Sys.getVersion() >= (3, 20):  # AIR needs F/C relaxation
            variants["AIR"] = _AIR
        for name, options in variants.items():
            found[f"BoomerAMG {name}"] = {"pc_type": "hypre"} | {
                f"pc_hypre_boomeramg_{k}": v for k, v in options.items()
            }
    if PETSc.Sys.hasExternalPackage("mumps"):
        found["MUMPS"] = {"pc_type": "lu", "pc_factor_mat_solver_type": "mumps", "mat_mumps_icntl_14": 50}
    return found
