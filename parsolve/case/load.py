"""From a file, a built-in name or a dict to a checked case."""

import os
import re
import reprlib
import tomllib
import typing
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

import msgspec

from parsolve.case.schema import Case, Section
from parsolve.case.toml import parse_toml, read_toml
from parsolve.case.uses import check_expressions, fields_of, options_of
from parsolve.core.errors import InputError, spelling, unknown
from parsolve.core.files import locate

DEFAULT_CASE = "naca0012"
_CASES = Path(__file__).parent / "builtin"
_PATH_KEYS = (("output", "file"), *(("output", key) for key in ("plot", "surface", "surface_plot")))
_PATH_KEYS += tuple(("output", key) for key in ("series", "history", "checkpoint"))
_SHIPPED = "builtin:"
# Setting one of these keys removes the others from its table.
_ALTERNATIVES = {"mesh": {"file", "box"}, "transport": {"value", "flux", "robin"}}
_ALTERNATIVES |= {"scalar": _ALTERNATIVES["transport"]}
_ALTERNATIVES |= {"time": {"step", "cfl"}, "output": {"every", "interval"}}

CaseSource = Case | Mapping[str, Any] | str | os.PathLike[str]


def builtin_names() -> list[str]:
    return sorted(path.stem for path in _CASES.glob("*.toml"))


def builtin_text(name: str) -> str:
    if name not in builtin_names():
        raise InputError(unknown("built-in case", name, builtin_names()))
    return (_CASES / f"{name}.toml").read_text(encoding="utf-8")


def mesh_path(name: str) -> Path:
    """The file behind `mesh.file`, which may name a mesh that ships with parsolve."""
    if not name.startswith(_SHIPPED):
        return Path(name)
    package = Path(__file__).parents[1]
    folder = package / "meshes" if (package / "meshes").is_dir() else package.parent / "meshes"  # wheel, or checkout
    shipped = sorted(path.name for path in folder.glob("*.msh"))
    if not (found := spelling(name.removeprefix(_SHIPPED), shipped)):
        raise InputError(unknown("built-in mesh", name.removeprefix(_SHIPPED), shipped))
    return folder / found


def load_case(source: CaseSource, *, settings: Iterable[str] = ()) -> Case:
    """Read and check a case: a TOML file, a built-in name, or a dict of the same keys.

    Each of `settings` is ``"key=value"``, as for ``--set``. Raises InputError.
    """
    table, origin, folder = _read(source)
    table = _respelt(table, Case)
    for section, key in _PATH_KEYS:
        path = table[section].get(key) if isinstance(table.get(section), dict) else None
        if isinstance(path, str) and path and not path.startswith(_SHIPPED):
            table[section][key] = str(folder / _expanded(path))
    for parent, key in (*_inputs(table), *_line_files(table)):
        parent[key] = str(folder / _expanded(parent[key]))
    for setting in settings:
        _set(table, setting)
    table = _respelt(table, Case)
    for parent, key in _inputs(table):  # a setting's path starts from the working folder, or else from the case's
        given = Path(_expanded(parent[key]))
        found = (path for path in map(locate, (given, folder / given)) if os.path.exists(path))
        parent[key] = str(next(found, given))
    try:
        case = msgspec.structs.replace(_convert(table, Case, ""), origin=origin)
    except InputError as error:
        raise InputError(f"{origin}: {error}" if origin else str(error)) from None
    check_expressions(case)
    return case


def _read(source: CaseSource) -> tuple[dict[str, Any], str, Path]:
    """The case's keys, its name for messages, and the folder that its paths start from."""
    if isinstance(source, Case):
        table = msgspec.to_builtins(source)
        return table, table.pop("_origin"), Path()
    if isinstance(source, Mapping):
        return _plain(source), "", Path()
    name, path = str(source), locate(Path(source))
    if (builtin := spelling(name, builtin_names())) and not os.path.isfile(path):
        return tomllib.loads(builtin_text(builtin)), builtin, Path()
    if not path.suffix and not os.path.isfile(path):
        raise InputError(f"no such file, and {unknown('built-in case', name, builtin_names())}")
    return read_toml(path), str(path) if path != Path(name) else name, path.parent


def _expanded(path: str) -> str:
    """With the home folder for ~."""
    try:
        if b"\0" not in os.fsencode(path):
            return os.path.expanduser(path)
    except UnicodeEncodeError:
        raise InputError(f"{path!a}: this system's locale cannot spell that file name; set LC_ALL=C.UTF-8") from None
    raise InputError(f"{path!r}: a file name cannot hold a null character")


def _inputs(table: dict[str, Any]) -> Iterator[tuple[dict[str, Any], str]]:
    """Each table and key that names a file to read."""

    def tables(parent: Any) -> list[dict[str, Any]]:
        return [child for child in parent.values() if isinstance(child, dict)] if isinstance(parent, dict) else []

    sections = {name: section for name, section in table.items() if isinstance(section, dict)}
    mesh, transport = sections.get("mesh", {}), sections.get("transport", {})
    scalars = [transport, *tables(sections.get("scalar"))]
    regions = [region for scalar in scalars for region in tables(scalar.get("region"))]
    references = [child for parent in (*scalars, *regions) for child in tables(parent)]
    for parent, key in ((mesh, "file"), (mesh, "tags"), *((reference, "file") for reference in references)):
        if isinstance(path := parent.get(key), str) and path and not path.startswith(_SHIPPED):
            yield parent, key


def _line_files(table: dict[str, Any]) -> Iterator[tuple[dict[str, Any], str]]:
    """Each table and key that names the file of a profile."""
    lines = table["output"].get("lines") if isinstance(table.get("output"), dict) else None
    for line in lines if isinstance(lines, list) else ():
        if isinstance(line, dict) and isinstance(line.get("file"), str) and line["file"]:
            yield line, "file"


def _plain(value: Any) -> Any:
    """A deep copy in TOML's types, so that paths, tuples and NumPy values serve in a dict."""
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    return value.tolist() if hasattr(value, "tolist") else value


def _set(table: dict[str, Any], setting: str) -> None:
    key, equals, text = setting.partition("=")
    try:
        nested = _respelt(parse_toml(f"{key} = 0"), Case)
    except InputError:
        nested = {}
    if not equals or not nested:
        raise InputError(f"--set {setting}: write KEY=VALUE, such as transport.diffusivity=1e-5")
    names = []
    while isinstance(nested, dict):
        name, nested = nested.popitem()
        names.append(name)
    try:
        value = parse_toml(f"value = {text}")["value"]
    except InputError:
        value = text.strip()  # the shell has eaten the quotes
    for depth, name in enumerate(names[:-1]):
        table = table.setdefault(name, {})
        if not isinstance(table, dict):
            raise InputError(f"--set {setting}: {'.'.join(names[: depth + 1])} is a value, not a table")
        depths = (3,) if names[0] == "scalar" else (0, 2)
        if names[depth + 1] in (alternatives := _ALTERNATIVES.get(names[0], set())) and depth in depths:
            for other in alternatives - {names[depth + 1]}:
                table.pop(other, None)
    table[names[-1]] = value


def _listed_section(kind: Any) -> Any:
    """The kind of table that a list holds, if it is a list of tables."""
    item = typing.get_args(kind)[0] if typing.get_origin(kind) is list else None
    return item if type(item) is type(Section) else None


def _respelt(value: Any, kind: Any, key: str = "") -> Any:
    """With the schema's keys and choices in its own letter case. The names that the user chose stay as they are."""
    options = options_of(kind)
    if isinstance(value, str):
        choices = [c for o in options if typing.get_origin(o) is typing.Literal for c in typing.get_args(o)]
        return spelling(value, ["all"] if key == "where" else map(str, choices)) or value
    if isinstance(value, list) and (table := _listed_section(kind)):
        return [_respelt(item, table) for item in value]
    if not isinstance(value, dict):
        return value
    if key == "solver":  # PETSc ignores the case of an option's name, but not that of a type
        short = {name for name in value if re.search(r"(?i)(ksp|pc)_type$", name) and isinstance(value[name], str)}
        return {name.lower(): item.lower() if name in short else item for name, item in value.items()}
    if typing.get_origin(kind) is dict:
        return {name: _respelt(item, typing.get_args(kind)[1]) for name, item in value.items()}
    section = next((o for o in options if type(o) is type(Section)), None)
    kinds = {field.encode_name: field.type for field in fields_of(section)} if section else {}
    result: dict[str, Any] = {}
    for name, item in value.items():
        known = spelling(name, kinds) or name
        known = name if known in value or known in result else known  # given twice, and so refused as unknown
        result[known] = _respelt(item, kinds.get(known), known)
    return result


def _convert(value: Any, kind: Any, key: str) -> Any:
    """Validate with msgspec, one key at a time so that a message has the whole key and its neighbours."""
    options, prefix = options_of(kind), f"{key}." if key else ""
    section = next((o for o in options if type(o) is type(Section)), None)
    if isinstance(value, dict) and typing.get_origin(kind) is dict:
        return {name: _convert(item, typing.get_args(kind)[1], prefix + name) for name, item in value.items()}
    if isinstance(value, list) and (table := _listed_section(kind)):
        return [_convert(item, table, f"{key}[{place}]") for place, item in enumerate(value)]
    if isinstance(value, dict) and section:
        fields = {f.encode_name: f for f in fields_of(section) if not f.encode_name.startswith("_")}
        for name in value:
            if name not in fields:
                raise InputError(f"{key}: " * bool(key) + unknown("key", name, fields))
        for name, field in fields.items():
            if field.required and name not in value:
                raise InputError(f"{prefix}{name} is missing; add it")
        converted = {
            fields[name].name: _convert(item, fields[name].type, prefix + name) for name, item in value.items()
        }
        try:
            return section(**converted)
        except ValueError as error:
            raise InputError(f"{key}: " * bool(key) + str(error)) from None
    try:
        return msgspec.convert(value, kind)
    except msgspec.ValidationError as error:
        choices = [str(c) for o in options if typing.get_origin(o) is typing.Literal for c in typing.get_args(o)]
        if re.fullmatch(r"(transport|scalar\.\w+)\.velocity", key) and not isinstance(value, list):
            raise InputError(f'{key}: give a list of components, {{ field = "NAME" }} or "flow"') from None
        if choices and not isinstance(value, list):
            raise InputError(f"{key}: {unknown('choice', value, choices)}") from None
        reason = str(error).replace("`", "").replace("$", key).replace(" | null", "").replace("object", "table")
        raise InputError(f"{key} = {reprlib.repr(value)}: {reason[0].lower()}{reason[1:]}") from None
