"""One case at several values of a key, each solved from the answer before."""

import math
from collections.abc import Iterator, Mapping, Sequence
from decimal import Decimal, InvalidOperation
from typing import Any, NamedTuple

from mpi4py import MPI
from msgspec import structs

from parsolve.case.load import load_case
from parsolve.case.schema import Case, Output
from parsolve.core.errors import InputError, unknown
from parsolve.core.progress import Progress
from parsolve.driver.guesses import Guesses
from parsolve.driver.run import run, scalar_sections
from parsolve.linear.options import solver_options
from parsolve.output.sweep import Figures

MOST_VALUES = 1000  # more is taken for a slip in the step
FORMS = "write KEY=FIRST:LAST:STEP or KEY=A,B,C, such as flow.angle=0:10:2"


class Range(NamedTuple):
    """A key of a case, and its values in the order in which they are solved."""

    key: str
    values: list[int | float]

    @classmethod
    def parse(cls, text: str) -> "Range":
        """From KEY=FIRST:LAST:STEP or KEY=A,B,C. Steps are added in decimal, so that 0.1 three times is 0.3."""
        key, _, given = text.partition("=")
        try:
            numbers = [Decimal(word) for word in given.split(":" if ":" in given else ",")]
        except InvalidOperation:
            raise InputError(f"{text}: {FORMS}") from None
        if not all(number.is_finite() and math.isfinite(number) for number in numbers):
            raise InputError(f"{text}: the values must be finite")
        if ":" in given:
            numbers = _stepped(text, numbers)
        return cls(key.strip(), [int(n) if n == int(n) and abs(n) < 1e6 else float(n) for n in numbers])


def _stepped(text: str, numbers: list[Decimal]) -> list[Decimal]:
    if len(numbers) != 3:
        raise InputError(f"{text}: {FORMS}")
    first, last, step = numbers
    if not float(step) or (last - first) / step < 0:
        raise InputError(f"{text}: steps of {step} do not lead from {first} to {last}; {FORMS}")
    if (last - first) / step >= MOST_VALUES:
        raise InputError(f"{text}: a sweep takes at most {MOST_VALUES:,} values; lengthen the step")
    return [first + k * step for k in range(int((last - first) / step) + 1)]


def cases_of(source: str, settings: Sequence[str], swept: Range) -> list[Case]:
    """The case at each value, without the files that each would write over the last one's."""
    cases = [load_case(source, settings=[*settings, f"{swept.key}={value!r}"]) for value in swept.values]
    if swept.key.lower().startswith("parameters."):
        known = load_case(source, settings=settings).parameters
        if new := cases[0].parameters.keys() - known.keys():
            raise InputError(f"{source}: {unknown('parameter', new.pop(), known)}")
    return [structs.replace(case, output=Output(probes=case.output.probes, checkpoint="")) for case in cases]


def sweep(swept: Range, cases: Sequence[Case], comm: MPI.Comm, progress: Progress) -> Iterator[dict[str, Any]]:
    """The report of each run. One that fails from a guess is tried again without, and is no guess itself."""
    last: Guesses | None = None
    warned: set[str] = set()
    for value, case in zip(swept.values, cases, strict=True):
        label = f"{swept.key} = {value}"
        progress.phase(f"solving at {label}")
        report = _solve(case, comm, guesses := Guesses(last))
        if guesses.were_used and not report["converged"]:
            progress.phase(f"solving at {label} again, from the case's own start")
            report = _solve(case, comm, guesses := Guesses())
        for text in report["warnings"]:
            if text not in warned:
                progress.warn(f"at {label}: {text}")
        warned.update(report["warnings"])
        last = guesses if report["converged"] else last
        yield report


def _solve(case: Case, comm: MPI.Comm, guesses: Guesses) -> dict[str, Any]:
    with solver_options(case.solver):
        return run(case, comm, Progress(), routine=False, guesses=guesses).report


def figures_of(case: Case, report: Mapping[str, Any]) -> Figures:
    """The numbers of a report that describe the answer, by quantity and then by where they were taken."""
    found: Figures = {}

    def add(quantity: str, place: Any, value: float) -> None:
        found.setdefault(quantity, {})[str(place)] = value

    if case.flow and (flow := report.get("flow")):
        slips = {name for name, entry in case.flow.boundary.items() if entry.type == "slip"}
        for name in [name for name in flow["forces"] if name not in slips] or flow["forces"]:
            for part in ("lift", "drag"):
                add(part, name, flow["coefficients"][name][part])
            for part in ("pressure", "friction") if flow["model"] == "incompressible" else ():
                add(f"{part}_drag", name, flow[f"{part}_coefficients"][name]["drag"])
        for name, entry in case.flow.boundary.items():
            if entry.type in ("outlet", "pressure"):
                add("rate", name, flow["rates"][name])
        if "pressure_drop" in flow:
            add("pressure_drop", "", flow["pressure_drop"])
        for number, probe in enumerate(flow["probes"], start=1):
            add("pressure", number, probe["pressure"])
            for axis, value in zip("xyz", probe["velocity"], strict=False):
                add("velocity", f"{number}_{axis}", value)
        for name, norms in flow.get("error", {}).items():
            add("error", name, norms["l2"])
    for name, section in scalar_sections(report).items():
        for boundary, flux in section["fluxes"].items():
            if boundary in case.scalars[name].boundary:
                add(f"flux_{name}", boundary, flux)
        for place, value in (("min", section["min"]), ("max", section["max"]), *enumerate(section["probes"], start=1)):
            add(name, place, value)
        if "error" in section:
            add("error", name, section["error"]["l2"])
    return found
