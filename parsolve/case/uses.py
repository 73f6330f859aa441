"""Which scalars a case's expressions use, and which may not use any."""

import re
import types
import typing
from collections.abc import Iterator
from functools import cache
from typing import Any

import msgspec

from parsolve.case.expression import Scalars, Scope
from parsolve.case.schema import Case, Section, Value, key_of
from parsolve.core.errors import InputError

fields_of = cache(msgspec.structs.fields)  # each call evaluates the annotations anew
NODAL_METHODS = ("supg", "galerkin")  # whose solution has a value at each node of the mesh
# The keys that may use scalars. Every other key of a scalar's section is a coefficient or a boundary's datum.
_FLOW_MAY = re.compile(r"flow\.force\[\d\]$")
_SCALAR_MAY_NOT = re.compile(r".*\.(exact|initial|where|penalty|boundary_penalty|delta|point_sources\[.*)$", re.DOTALL)


def options_of(kind: Any) -> tuple[Any, ...]:
    """The members of a union of types, or else the type alone."""
    return typing.get_args(kind) if typing.get_origin(kind) in (typing.Union, types.UnionType) else (kind,)


def expressions_of(section: Section | None, key: str) -> Iterator[tuple[str, Value]]:
    """Each number or expression in a section, with its key."""
    for field in fields_of(type(section)) if section else ():
        value, name = getattr(section, field.name), f"{key}.{field.name}"
        if isinstance(value, Section | dict | list) and field.name != "regions":
            yield from _expressions_in(value, name)
        elif value is not None and (float in options_of(field.type) or (field.name == "where" and value != "all")):
            yield name, value


def _expressions_in(value: Any, key: str) -> Iterator[tuple[str, Value]]:
    if isinstance(value, Section):
        yield from expressions_of(value, key)
    elif isinstance(value, dict):
        for label, entry in value.items():
            yield from _expressions_in(entry, f"{key}.{label}")
    elif isinstance(value, list):
        for place, item in enumerate(value):
            yield from _expressions_in(item, f"{key}[{place}]")
    else:
        yield key, value


def scope_of(case: Case, table: Scalars | None = None) -> Scope:
    """The names that the case's expressions may use."""
    scalars = [name for name in case.scalars if name != "u" or not _u_is_a_parameter(case)]
    return Scope(case.parameters, case.origin, scalars=scalars, table=table)


def _u_is_a_parameter(case: Case) -> bool:
    """A parameter may be written in either letter case. So u stands for a parameter U that is used in no other way."""
    if "U" not in case.parameters or case.scalar:
        return False
    sections = (case.transport, case.flow, case.time)
    texts = [*case.parameters.values(), *(text for section in sections for _, text in expressions_of(section, ""))]
    return not any(re.search(r"\bU\b", str(text)) for text in texts)


def scalars_used(section: Section | None, key: str, scope: Scope) -> dict[str, list[str]]:
    """For each expression of a section that uses scalars, its key and their names."""
    found = {place: scope.parse(text, place).scalars for place, text in expressions_of(section, key)}
    return {place: names for place, names in found.items() if names}


def used_scalars(case: Case, scope: Scope) -> set[str]:
    """The names of the scalars that any expression uses."""
    sections = [(case.flow, "flow"), *((section, key_of(name)) for name, section in case.scalars.items())]
    return {name for section, key in sections for names in scalars_used(section, key, scope).values() for name in names}


def check_expressions(case: Case) -> None:
    """Refuse an expression that cannot be parsed, or that uses a scalar where none can be used."""
    scope = scope_of(case)
    for name, section in case.scalars.items():
        for key, names in scalars_used(section, key_of(name), scope).items():
            if section.bounded or section.method not in NODAL_METHODS:
                given = "bounded = true" if section.bounded else f'method = "{section.method}"'
                advice = 'use method = "supg"' + " without it" * section.bounded
                raise _refusal(case, f"{key} uses the scalar {names[0]}, which {given} cannot take; {advice}")
            _check_use(case, key, names, allowed=not _SCALAR_MAY_NOT.match(key))
    for key, names in scalars_used(case.flow, "flow", scope).items():
        _check_use(case, key, names, allowed=bool(_FLOW_MAY.match(key)))
        if case.flow and case.flow.steady and case.time:
            raise _refusal(case, f"{key} uses the scalar {names[0]}, which changes in time; remove flow.steady")
    spaces = {(s.method, s.degree or 0): key_of(n) for n, s in case.scalars.items() if s.method not in NODAL_METHODS}
    if len(spaces) > 1:
        first, second, *_ = spaces.values()
        advice = 'give them the same, or use method = "supg" for one'
        raise _refusal(case, f"{first} and {second} differ in method or degree, and cannot share a result; {advice}")


def _check_use(case: Case, key: str, names: list[str], *, allowed: bool) -> None:
    if not allowed:
        raise _refusal(case, f"{key} must not depend on the scalar {names[0]}")
    for name in names:
        if (method := case.scalars[name].method) not in NODAL_METHODS:
            advice = f'give {key_of(name)} method = "supg"'
            raise _refusal(case, f'{key} uses the scalar {name}, which method = "{method}" cannot offer; {advice}')


def _refusal(case: Case, text: str) -> InputError:
    return InputError(f"{case.origin}: {text}" if case.origin else text)
