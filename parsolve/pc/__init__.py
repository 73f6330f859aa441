"""Preconditioners for any petsc4py program: ``-pc_type python -pc_python_type parsolve.pc.FlowMG``.

Their interface is PETSc's. They know a matrix and its hints, never a case or a mesh. Each is in the module named
by its short name, and is imported on first use. Each wraps an `Operator`, which does the work on NumPy arrays.
"""

from importlib import import_module
from typing import Any

__all__ = [
    "GMG",
    "BlockILU",
    "Composed",
    "Deflated",
    "FlowMG",
    "LineGS",
    "Linelet",
    "RedBlack",
    "Schwarz",
    "Streamline",
    "Substructuring",
]


def __getattr__(name: str) -> Any:
    if name == "Operator":  # not in __all__, which lists what -pc_type can name
        return import_module("parsolve.pc.parts.operator").Operator
    if name not in __all__:
        raise AttributeError(f"module 'parsolve.pc' has no attribute '{name}'")
    return getattr(import_module(f"parsolve.pc.{name.lower()}"), name)
