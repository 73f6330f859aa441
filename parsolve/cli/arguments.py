"""Options with two dashes are parsolve's, and options with one are PETSc's."""

import argparse
import re
from collections.abc import Sequence
from typing import NoReturn

from parsolve import __version__
from parsolve.core.errors import InputError, nearest

COMMANDS = {
    "solve": "solve a case (the default command)",
    "sweep": "solve a case at several values of a key: a table and a plot",
    "compare": "race preconditioners on one case or matrix: a table and a plot",
    "matrix": "solve a linear system from a file",
    "mesh": "describe a mesh: cells, boundaries, volume, aspect ratios, fields",
    "cases": "list the built-in cases, or print one to start from",
    "reproduce": "print a paper's tables, published beside computed",
    "info": "versions, MPI, PETSc's packages, and what is wrong with the install",
}
_PETSC_OPTION = re.compile(r"-[A-Za-z]\w+$")
_PETSC_FLAG = re.compile(r"monitor|view|converged_reason|options_left|-info|-help")
_VIEWER = re.compile(r"(ascii|binary|draw|stdout|stderr|true|false|0|1)$|\w*:")


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}; see {self.prog} --help")


def _parser() -> argparse.ArgumentParser:
    footer = "Options with one dash are PETSc's: -ksp_type bcgs, -pc_type composed, -ksp_monitor, -log_view."
    summary = "A parallel solver for convection-dominated transport. Without arguments it solves an example."
    parser = _Parser(prog="parsolve", description=summary, epilog=footer, allow_abbrev=False)
    parser.add_argument("--version", action="version", version=f"parsolve {__version__}")
    group = parser.add_subparsers(dest="command", metavar="COMMAND")
    commands = {
        name: group.add_parser(name, help=text, description=text, epilog=footer, allow_abbrev=False)
        for name, text in COMMANDS.items()
    }
    commands["solve"].add_argument("case", nargs="?", metavar="CASE", help="a .toml file or a built-in case")
    commands["solve"].add_argument("--output", metavar="FILE", help="the result: .vtu, .xdmf, .pvtu, or a series, .pvd")
    commands["solve"].add_argument(
        "--restart",
        nargs="?",
        const=True,
        default=False,
        metavar="FILE",
        help="go on from a checkpoint",
    )
    commands["solve"].add_argument("--plot", metavar="FILE", help="a picture, .png, .pdf or .svg")
    commands["sweep"].add_argument("case", metavar="CASE")
    commands["sweep"].add_argument("range", metavar="KEY=VALUES", help="FIRST:LAST:STEP or A,B,C: flow.angle=0:10:2")
    commands["sweep"].add_argument("--output", metavar="FILE.csv", help="the table; by default CASE-sweep.csv")
    commands["sweep"].add_argument("--plot", metavar="FILE", help="the picture; by default named after the table")
    commands["compare"].add_argument("case", nargs="?", metavar="CASE|MATRIX")
    commands["compare"].add_argument("--output", "--plot", metavar="FILE", help="the plot; by default compare.png")
    commands["compare"].add_argument(
        "--time-limit", type=float, default=10.0, metavar="SECONDS", help="for each contender; by default 10"
    )
    commands["matrix"].add_argument("file", metavar="A", help="Matrix Market, PETSc binary, SciPy .npz or MATLAB")
    commands["matrix"].add_argument("--solution", "--output", metavar="FILE", help=".mtx, .mtx.gz, .npy or .bin")
    for name in ("compare", "matrix"):
        commands[name].add_argument("--rhs", metavar="FILE", help="the right-hand side; by default A times ones")
    commands["mesh"].add_argument("file", metavar="FILE", help="a mesh file, or a case")
    commands["cases"].add_argument("name", nargs="?", metavar="NAME")
    commands["reproduce"].add_argument("paper", nargs="?", metavar="PAPER", help="by default, all")
    commands["reproduce"].add_argument("--quick", action="store_true", help="only the smallest meshes")
    commands["reproduce"].add_argument("--output", metavar="FOLDER", help="where the convergence plots go")
    for name, command in commands.items():
        if name in ("solve", "sweep", "compare", "mesh"):
            command.add_argument("--set", action="append", default=[], metavar="KEY=VALUE", help="change a case key")
        if name not in ("cases", "info"):
            command.add_argument("--report", metavar="FILE.json", help="write the figures as JSON")
        command.add_argument("--quiet", action="store_true", help="print only warnings and errors")
    return parser


def split(words: Sequence[str]) -> tuple[list[str], list[str]]:
    """parsolve's words and PETSc's."""
    ours: list[str] = []
    petsc: list[str] = []
    option = None  # the PETSc option that the next word may be the value of
    for word in words:
        if _PETSC_OPTION.match(word):
            petsc.append(option := word)
            continue
        if assignment := re.match(r"(-[A-Za-z]\w+)=(.*)", word):
            petsc += assignment.groups()
        elif option and _is_value(option, word):
            petsc.append(word)
        else:
            ours.append(word)
        option = None
    return ours, petsc


def _is_value(option: str, word: str) -> bool:
    """PETSc takes the word after a viewer for a file to overwrite, so there it must look like a viewer."""
    if word.startswith("--") or word == "-h" or word.endswith(".toml"):
        return False
    return not _PETSC_FLAG.search(option) or bool(_VIEWER.match(word))


def parse(words: list[str]) -> argparse.Namespace:
    """Help and the version raise SystemExit, after printing."""
    command = next((word for word in words if word in COMMANDS), None)
    if command and all(word.startswith("--") or "=" in word for word in words[: words.index(command)]):
        words = [command, *words[: words.index(command)], *words[words.index(command) + 1 :]]
    elif not words or words[0] not in ("-h", "--help", "--version"):
        if len(words) > 1 and not words[1].startswith("-") and (guess := nearest(words[0], COMMANDS)):
            raise InputError(f"unknown command '{words[0]}' (did you mean '{guess}'?); valid: {', '.join(COMMANDS)}")
        words = ["solve", *words]
    return _parser().parse_args(words)
