"""PETSc's options database during a run: a case's [solver] table, short names, and options that nothing read."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from petsc4py import PETSc

import parsolve.pc
from parsolve.core.errors import InputError, nearest
from parsolve.core.petsc import option_was_read

CLASSES = {name.lower(): name for name in sorted(parsolve.pc.__all__, key=str.lower)}
# PETSc reads these only as it shuts down.
_READ_AT_EXIT = ("log_view", "options_left", "options_view", "memory_view", "malloc_", "objects_dump", "citations")
_PREFIXES = ("", "flow_", "flow_momentum_", "flow_pressure_", "interface_")
_COMMON = """
    ksp_type ksp_rtol ksp_atol ksp_divtol ksp_max_it ksp_pc_side ksp_norm_type ksp_view ksp_view_mat ksp_view_rhs
    ksp_monitor ksp_monitor_true_residual ksp_converged_reason ksp_gmres_restart ksp_bcgsl_ell
    pc_type pc_python_type pc_factor_levels pc_factor_mat_ordering_type pc_factor_mat_solver_type pc_asm_overlap
    pc_hypre_type pc_gamg_threshold sub_ksp_type sub_pc_type sub_pc_factor_levels log_view options_file
    snes_rtol snes_atol snes_max_it snes_monitor snes_converged_reason snes_linesearch_type
""".split()  # noqa: SIM905


def python_type(short_name: str) -> str:
    return f"parsolve.pc.{CLASSES[short_name]}"


@contextmanager
def overridden(values: Mapping[str, Any]) -> Iterator[None]:
    """Set options for the length of the block. None removes one, and the empty text sets a flag."""
    database = PETSc.Options()
    before = database.getAll()
    read = [name for name in values if name in before and option_was_read(name)]

    def assign(name: str, value: Any) -> None:
        if value is None:
            database.delValue(name)
        else:
            database.setValue(name, None if value == "" else value)

    try:
        for name, value in values.items():
            assign(name, value)
        yield
    finally:
        for name in values:
            assign(name, (before[name] or "") if name in before else None)
        for name in read:
            database.hasName(name)  # marks it as read again


@contextmanager
def solver_options(table: Mapping[str, Any]) -> Iterator[None]:
    """Put a [solver] table under what the database holds already, and spell out the short names."""
    given = PETSc.Options().getAll()
    added = {name.lstrip("-"): value for name, value in table.items() if name.lstrip("-") not in given}
    for name in added:
        if not name[:1].isalpha() or not name.replace("_", "").isalnum():
            raise InputError(f"solver: '{name}' is no PETSc option; write names such as ksp_type, without the dash")
    # PETSc takes any value of a viewer option for a file name.
    added = {name: "" if value is True else value for name, value in added.items() if not _switched_off(name, value)}
    for name, value in (given | added).items():
        if name.endswith("pc_type") and str(value).lower() in CLASSES:
            added |= {name: "python", f"{name.removesuffix('type')}python_type": python_type(value.lower())}
    with overridden(added):
        yield


def _switched_off(name: str, value: Any) -> bool:
    return value is False and any(word in name for word in ("monitor", "view", "converged_reason"))


def unread_options() -> list[str]:
    """A warning for each option that nothing on this rank has read."""
    names = [name for name in PETSc.Options().getAll() if not option_was_read(name)]
    return [_unread(name) for name in names if not name.startswith(_READ_AT_EXIT)]


def _unread(name: str) -> str:
    ours = [f"pc_{option}" for kind in CLASSES.values() for option in getattr(parsolve.pc, kind)().kind.OPTIONS]
    guess = nearest(name, [prefix + option for prefix in _PREFIXES for option in (*_COMMON, *ours)])
    advice = "it does not apply to this solver" if guess == name else f"did you mean -{guess}?"
    return f"the option -{name} was not used" + (f"; {advice}" if guess else "")
