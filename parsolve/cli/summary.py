"""The end of a solving command: unread options, the report, a summary, and the exit status."""

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from parsolve.cli.console import Console
from parsolve.core.arrays import format_point
from parsolve.core.parallel import on_root
from parsolve.core.text import plain_text
from parsolve.driver.run import scalar_sections
from parsolve.linear.options import unread_options
from parsolve.output.files import write_report

Rows = Iterator[tuple[str, str]]
MAX_LISTED = 12  # probes or boundaries; the report has them all
CLOSED = 1e-9  # of the largest flow rate: one below this is rounding, and is not listed
STOPPED = 143  # as a shell reports SIGTERM


def finish(console: Console, comm: Any, report: Mapping[str, Any], path: str | None, files: list[str | None]) -> int:
    """Collective."""
    for warning in unread_options():
        console.warn(warning)
    if path:
        on_root(comm, lambda: write_report(Path(path), report))
    console.say()
    written = ", ".join(name for name in (*files, path) if name)
    console.table([*_summary(report), *([("written", written)] if written else [])])
    if report.get("stopped") and not report["converged"] and "checkpoint" in report:
        console.complain(f"stopped by SIGTERM; the same command with --restart goes on from {report['checkpoint']}")
        return STOPPED
    complain_of_failures(console, report)
    return 0 if report["converged"] else 1


def complain_of_failures(console: Console, report: Mapping[str, Any], where: str = "") -> None:
    """A line for each solve that did not converge, which starts with `where`."""
    told = set()  # equations that were solved together fail together
    sections = {f"{name} solve": report.get(name, {}) for name in ("flow", "transport", "system")}
    for what, section in (sections | {f"solve for {name}": s for name, s in report.get("scalars", {}).items()}).items():
        if (failure := section.get("failure")) and failure not in told:
            told.add(failure)
            steps = section.get("linear_iterations", section["iterations"])
            console.complain(
                f"{where}the {what} did not converge: {failure} "
                f"(residual {section['residual']:.1e} after {steps:,} iterations with {section['preconditioner']})"
            )


def _summary(report: Mapping[str, Any]) -> Rows:
    if mesh := report.get("mesh"):
        yield "mesh", f"{mesh['cells']:,} cells in {mesh['dimension']}D"
    if time := report.get("time"):
        yield "time", f"t = {time['time']:g} after {time['steps']:,} step{'s' * (time['steps'] != 1)}"
    if flow := report.get("flow"):
        steps = f"{flow['iterations']:,} steps, " * (flow["model"] != "potential")
        cost = f"{flow['linear_iterations']:,} linear iterations, {sum(flow['seconds'].values()):.3g} s"
        yield "flow", f"{flow['model']}, {steps}{cost}"
        if "error_estimate" in flow:
            yield "flow's error estimate", f"{flow['error_estimate']:.1e} of the range"
        for name, force in list(flow["forces"].items())[:MAX_LISTED]:
            drag, lift = flow["coefficients"][name].values()
            yield f"force on {plain_text(name)}", f"{format_point(force)}; drag coefficient {drag:.5g}, lift {lift:.5g}"
            if any(flow["friction_forces"][name]):
                parts = (
                    f"{flow[f'{part}_coefficients'][name]['drag']:.5g} of {part}" for part in ("pressure", "friction")
                )
                yield f"drag on {plain_text(name)}", ", ".join(parts)
            if y_plus := flow.get("y_plus", {}).get(name):
                yield f"y+ on {plain_text(name)}", f"mean {y_plus['mean']:.3g}, largest {y_plus['max']:.3g}"
        largest = max(map(abs, flow["rates"].values()), default=0.0)
        crossed = [(name, rate) for name, rate in flow["rates"].items() if abs(rate) > CLOSED * largest]
        for name, rate in crossed[:MAX_LISTED] if crossed and len(flow["rates"]) > len(flow["forces"]) else ():
            yield f"flow {'out' if rate > 0 else 'in'} at {plain_text(name)}", f"{abs(rate):.6g}"
        if "driving_force" in flow:
            drop = f"the pressure falls by {flow['pressure_drop']:.6g} in a period"
            yield "driving force", f"{format_point(flow['driving_force'])}; {drop}"
        for name, norms in flow.get("error", {}).items():
            yield f"error of {name}", ", ".join(f"{norm} {value:.3e}" for norm, value in norms.items())
        for number, probe in enumerate(flow["probes"][:MAX_LISTED], start=1):
            yield (
                f"flow at probe {number}",
                f"velocity {format_point(probe['velocity'])}, pressure {probe['pressure']:.6g}",
            )
    if system := report.get("system"):
        yield from _solver_rows(system)
    for name, section in scalar_sections(report).items():
        if "scalars" in report:
            yield f"solve for {name}", _solver_line(section)
        else:
            yield from _solver_rows(section)
        yield from _scalar_rows(name, section, f" of {name}" * ("scalars" in report))
    yield "total", f"{report['seconds']:.3g} s on {report['ranks']} rank{'s' * (report['ranks'] > 1)}"


def _solver_rows(system: Mapping[str, Any]) -> Rows:
    yield "unknowns", f"{system['unknowns']:,}"
    setups = f", in {n:,} set-up{'s' * (n != 1)}" if (n := system.get("setups")) else ""
    yield "iterations", f"{system['iterations']:,} with {system['preconditioner']}{setups}"
    if "nonlinear_iterations" in system:
        yield (
            "nonlinear solve" if "solved_together" in system else "flux correction",
            f"{system['nonlinear_iterations']:,} Newton steps",
        )
    yield "true residual", f"{system['residual']:.2e}" + (" (not converged)" if "failure" in system else "")
    yield "error estimate", f"{system['error_estimate']:.1e} of the range"
    yield "times", ", ".join(f"{phase} {seconds:.3g} s" for phase, seconds in system["seconds"].items())


def _solver_line(system: Mapping[str, Any]) -> str:
    """The same in brief, where there are several scalars."""
    parts = [f"{system['nonlinear_iterations']:,} Newton steps"] if "nonlinear_iterations" in system else []
    parts += [f"{system['iterations']:,} iterations with {system['preconditioner']}"]
    parts += [f"residual {system['residual']:.1e}", f"error estimate {system['error_estimate']:.1e}"]
    return ", ".join(parts) + " (not converged)" * ("failure" in system)


def _scalar_rows(name: str, section: Mapping[str, Any], whose: str) -> Rows:
    yield f"range of {name}", f"{section['min']:.6g} to {section['max']:.6g}"
    for boundary, flux in list(section["fluxes"].items())[:MAX_LISTED]:
        yield f"flux{whose} in at {plain_text(boundary)}", f"{flux:.6g}"
    for boundary, total in list(section.get("totals", {}).items())[:MAX_LISTED]:
        if total != section["fluxes"].get(boundary, 0.0):  # the flow crosses it
            mean = f", at a mean of {section['means'][boundary]:.6g}" if boundary in section["means"] else ""
            yield f"total{whose} in at {plain_text(boundary)}", f"{total:.6g}{mean}"
    if "balance" in section:
        yield f"balance{whose}", _balance(section["totals"], section["balance"])
    for number, value in enumerate(section["probes"][:MAX_LISTED], start=1):
        yield f"{name} at probe {number}", f"{value:.6g}"
    if error := section.get("error"):
        yield f"error{whose}", ", ".join(f"{norm} {value:.3e}" for norm, value in error.items())


def _balance(totals: Mapping[str, float], balance: Mapping[str, float]) -> str:
    """What enters and leaves through the boundaries, what happens inside, and what is left over."""
    terms = {"in": sum(max(total, 0) for total in totals.values())}
    terms["out"] = sum(max(-total, 0) for total in totals.values())
    terms |= {name: balance[name] for name in ("source", "reaction", "storage") if balance[name]}
    parts = [f"{name} {value:.6g}" for name, value in terms.items()]
    return f"{', '.join(parts)}; left over {balance['imbalance']:.2g}"
