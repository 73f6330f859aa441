"""A parallel solver for convection-dominated transport, on PETSc.

Importing it starts neither MPI nor PETSc; the first use of a solver does.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"
__all__ = ["InputError", "Result", "attach", "load_case", "preconditioner", "solve"]
_HOMES = {
    "InputError": "core.errors",
    "Result": "driver.run",
    "attach": "pc.hints",
    "load_case": "case.load",
    "preconditioner": "pc.standalone",
    "solve": "driver.run",
}

if TYPE_CHECKING:
    from parsolve.case.load import load_case
    from parsolve.core.errors import InputError
    from parsolve.driver.run import Result, solve
    from parsolve.pc.hints import attach
    from parsolve.pc.standalone import preconditioner


def __getattr__(name: str) -> Any:
    if name == "pc":
        return import_module("parsolve.pc")
    if name not in _HOMES:
        raise AttributeError(f"module 'parsolve' has no attribute '{name}'")
    return getattr(import_module(f"parsolve.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "pc"]
