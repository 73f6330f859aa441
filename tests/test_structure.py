"""Rules on the shape of the source that ruff and import-linter cannot state."""

import ast
from collections import defaultdict
from functools import cache
from graphlib import TopologicalSorter

from support import ROOT

# These ask other libraries' objects what they can do, which no protocol of ours could say.
PROBING = ("case", "core.files", "cli.info", "cli.launch", "matrices", "mesh.formats")
SOLVER_LAYERS = ("core", "ordering", "pc", "linear")


@cache
def modules():
    """Each module's syntax tree, by its name within the package."""
    package, trees = ROOT / "parsolve", {}
    for path in package.rglob("*.py"):
        name = ".".join(path.relative_to(package).with_suffix("").parts).removesuffix(".__init__")
        trees[name] = ast.parse(path.read_text(encoding="utf-8"))
    return trees


@cache
def nodes(name):
    return [node for node in ast.walk(modules()[name]) if isinstance(node, ast.Import | ast.ImportFrom | ast.Call)]


def within(name, packages):
    return f"{name}.".startswith(tuple(f"{package}." for package in packages))


def imported_by(name):
    """Imports inside functions count too."""
    for node in nodes(name):
        if isinstance(node, ast.Import):
            yield from (alias.name.removeprefix("parsolve.") for alias in node.names)
        elif isinstance(node, ast.ImportFrom) and (node.module or "").startswith("parsolve."):
            module = node.module.removeprefix("parsolve.")
            for alias in node.names:
                child = f"{module}.{alias.name}"
                yield child if child in modules() or alias.name.startswith("_") else module  # _ marks a kernel


def test_no_imports_go_round_in_a_circle():
    graph = {name: set(imported_by(name)) & set(modules()) for name in modules()}
    order = list(TopologicalSorter(graph).static_order())  # which raises an error that names the circle
    assert order.index("core.arrays") < order.index("pc.base")


def probes(node):
    """Whether this call asks if an object has a certain attribute."""
    if not isinstance(node, ast.Call) or not isinstance(node.func, ast.Name):
        return False
    with_default = node.func.id == "getattr" and len(node.args) == 3 and isinstance(node.args[1], ast.Constant)
    return node.func.id == "hasattr" or with_default


def test_no_contract_is_found_by_asking_for_an_attribute():
    ours = [name for name in modules() if not within(name, PROBING)]
    assert [f"{name}:{node.lineno}" for name in ours for node in nodes(name) if probes(node)] == []


def defined_names(tree):
    """The public classes, and the constants that are plain numbers."""
    for node in tree.body:
        if isinstance(node, ast.ClassDef) and not node.name.startswith("_"):
            yield node.name
        elif isinstance(node, ast.Assign) and type(getattr(node.value, "value", None)) in (int, float):
            yield ast.unparse(node.targets[0])


def test_a_name_has_one_meaning_in_the_solvers():
    homes = defaultdict(list)
    for name, tree in modules().items():
        for defined in defined_names(tree) if within(name, SOLVER_LAYERS) else ():
            homes[defined].append(name)
    assert {defined: names for defined, names in homes.items() if len(names) > 1} == {}
