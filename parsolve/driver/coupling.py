"""A case as a list of equations, in which each comes after those whose fields it uses."""

from functools import cache
from importlib import import_module
from pkgutil import iter_modules

from parsolve.core.errors import InputError
from parsolve.driver import equations
from parsolve.driver.checkpoints import Checkpoints
from parsolve.driver.equation import Equation
from parsolve.driver.problem import Problem

Needs = dict[str, set[str]]  # for each equation's name, those of the equations whose fields it uses


@cache
def kinds() -> list[type[Equation]]:
    """The class that each module in `driver/equations` names as its EQUATION."""
    return [import_module(f"{equations.__name__}.{found.name}").EQUATION for found in iter_modules(equations.__path__)]


def equations_of(problem: Problem, checkpoints: Checkpoints) -> list[Equation]:
    """Those that need each other are one item, and are solved together."""
    needs = {name: used for kind in kinds() for name, used in kind.declared(problem).items()}
    found = []
    for names in groups(needs):
        group = {name: needs[name] & set(names) for name in names}
        if not (kind := next((kind for kind in kinds() if kind.takes(problem, group)), None)):
            raise InputError(f"{problem.scope.origin}{' and '.join(names)} use each other, and cannot be solved so")
        found.append(kind(problem, names, checkpoints))
    return found


def groups(needs: Needs) -> list[tuple[str, ...]]:
    """The sets of equations that need each other, however indirectly. A set follows all that it needs."""
    reach = {name: _reach(name, needs) for name in needs}
    found, placed = [], set[str]()
    for name in needs:
        waiting = [other for other in needs if other in reach[name] and other not in placed]
        for other in sorted(waiting, key=lambda other: len(reach[other])):
            if other not in placed:
                found.append(tuple(member for member in waiting if member in reach[other] and other in reach[member]))
                placed.update(found[-1])
    return found


def _reach(name: str, needs: Needs) -> set[str]:
    """The equation itself, and all that must be known before it or with it."""
    found, fresh = {name}, {name}
    while fresh := set().union(*(needs[other] for other in fresh)) - found:
        found |= fresh
    return found
