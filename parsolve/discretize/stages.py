"""The equation of one step of the theta scheme, and which of its terms change from step to step.

A step solves the steady equation with the term inertia (w - past) added, where the inertia is 1 / (theta step), for
w = theta new + (1 - theta) past. The coefficients are those at the same share of the step.
"""

import re
import unicodedata
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import msgspec
import numpy as np
from mpi4py import MPI

from parsolve.case.expression import Expression, Scope, Tree
from parsolve.case.schema import Flow, Transport, key_of
from parsolve.case.uses import expressions_of, scalars_used
from parsolve.core.arrays import Floats
from parsolve.core.errors import InputError, spelling
from parsolve.core.parallel import agreed
from parsolve.fem.coefficients import Wind
from parsolve.fem.quadrature import gauss_rule
from parsolve.fem.samples import Samples, own_samples
from parsolve.mesh.mesh import Mesh

_SECTION = r"(transport|scalar\.\w+)"
_VALUES = re.compile(_SECTION + r"\.boundary\..*\.value$")
_DATA = re.compile(_SECTION + r"\.((region\..*\.)?source|boundary\..*\.(value|flux|robin\.ambient)|point_.*\.rate)$")
_WIND = re.compile(r".*\.velocity\[\d\]$")


class Timeline:
    """The expressions of a section that use t, each with its key: in the `wind`, in the rest of the `matrix`, and in
    the `data`, which reach the right-hand side alone. Those that use scalars change in time too, and are `coupled`."""

    def __init__(self, section: Transport, scope: Scope, name: str = "u") -> None:
        used = scalars_used(section, key_of(name), scope)
        self.coupled = {key: text for key, text in expressions_of(section, key_of(name)) if key in used}
        self.wind: dict[str, str] = {}
        self.matrix: dict[str, str] = {}
        self.data: dict[str, str] = {}
        for key, text in (timed_texts(section, key_of(name), scope) | self.coupled).items():
            if key.endswith((".exact", ".initial")):
                continue
            if key.endswith(".where"):
                raise InputError(f"{scope.origin}{key} must not depend on t; let the condition's data change instead")
            part = self.data if _DATA.match(key) else self.wind if _WIND.match(key) else self.matrix
            part[key] = str(text)

    def marks(self, texts: dict[str, str], scope: Scope) -> list[Tree]:
        """Equal at two times only if the expressions are the same functions of position at both."""
        return [object() if key in self.coupled else scope.parse(text, key).tree for key, text in texts.items()]


def timed_texts(section: Flow | Transport, key: str, scope: Scope) -> dict[str, str]:
    """A section's expressions that use t, themselves or through a parameter, by key."""
    timed = {"t"}

    def is_timed(value: float | str) -> bool:
        words = re.findall(r"\w+", unicodedata.normalize("NFKC", str(value)))
        return any((word if word in scope.names else spelling(word, timed)) in timed for word in words)

    for name, value in scope.parameters.items():
        timed |= {name} if is_timed(value) else set()
    return {place: text for place, text in _texts(msgspec.to_builtins(section), key) if is_timed(text)}


def _texts(value: Any, key: str) -> Iterator[tuple[str, str]]:
    if isinstance(value, str):
        yield key, value
    elif isinstance(value, list):
        for place, item in enumerate(value):
            yield from _texts(item, f"{key}[{place}]")
    elif isinstance(value, dict):
        for name, item in value.items():
            if not (name in ("field", "file") and isinstance(item, str)):
                yield from _texts(item, f"{key}.{name}")


class StageScope(Scope):
    """The names at the share `theta` of the way from `start` to `end`.

    Boundary values are weighted means of those at the two ends instead, so that the new state meets them. So are all
    the data if the operator `stands`, which makes the step the classical one.
    """

    def __init__(self, scope: Scope, start: float, end: float, theta: float, *, stands: bool) -> None:
        vars(self).update(vars(scope.at(end if theta == 1 else start + theta * (end - start))))
        self._ends = () if theta == 1 else (scope.at(start), scope.at(end))
        self._theta, self._weighted = np.float64(theta), _DATA if stands else _VALUES

    def parse(self, source: float | str, key: str) -> Expression:
        if not self._ends or not self._weighted.match(key):
            return super().parse(source, key)
        (old, new), theta = (scope.parse(source, key) for scope in self._ends), self._theta
        if old.tree == new.tree:
            return new
        if old.constant is not None and new.constant is not None:
            return Expression((1 - theta) * old.tree + theta * new.tree, new.key)
        return Expression(("Add", ("Mult", 1 - theta, old.tree), ("Mult", theta, new.tree)), new.key, new.table)


@dataclass(eq=False)
class StageWind:
    """Between a flow's winds before and after a step."""

    old: Wind
    new: Wind
    theta: float

    def at(self, samples: Samples) -> Floats:
        return (1 - self.theta) * self.old.at(samples) + self.theta * self.new.at(samples)

    def at_nodes(self, mesh: Mesh) -> Floats:
        return (1 - self.theta) * self.old.at_nodes(mesh) + self.theta * self.new.at_nodes(mesh)


def crossing_time(mesh: Mesh, wind: Wind | None) -> float:
    """The least time that the wind at a cell's centre takes to cross the cell. Collective."""
    rate = 0.0
    with agreed(mesh.comm):
        for samples in own_samples(mesh, lambda kind: gauss_rule(kind, 1)) if wind else ():
            assert wind
            velocity, corners = wind.at(samples), np.eye(samples.cells.shape[1])
            slopes = (samples.gradient(np.broadcast_to(corner, samples.cells.shape)) for corner in corners)
            rate = max(rate, float(np.max(sum(abs((slope * velocity).sum(axis=0)) for slope in slopes))) / 2)
    rate = mesh.comm.allreduce(rate, MPI.MAX)
    return 1 / rate if rate else np.inf
