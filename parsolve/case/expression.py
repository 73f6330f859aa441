"""Expressions in x, y, z, t and the scalars: parsed against a fixed list of operations, and evaluated on arrays."""

import ast
import math
import re
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property, reduce
from typing import Any

import numpy as np

from parsolve.core.arrays import Floats, format_point
from parsolve.core.errors import InputError, spelling, unknown

MAX_LENGTH, MAX_OPERATIONS, MAX_DEPTH = 20_000, 5_000, 200
MAX_PARAMETERS = 2_000
LONG_SUM = 32  # terms: more are added in pairs, so that a long series does not count as deep nesting
COORDINATES = ("x", "y", "z")
# Signs as other languages and word processors write them.
_SIGNS = str.maketrans({"^": "**", "−": "-", "–": "-", "×": "*", "·": "*", "≤": "<=", "≥": ">=", "π": "pi"})
_FORTRAN_EXPONENT = re.compile(r"(?<![\w.])(\d+\.?\d*|\.\d+)[dD](?=[-+]?\d)")

# A tree is a number, the name of a coordinate or a scalar, or a tuple of an operation's name and its operands.
Tree = Any
Scalars = Mapping[str, Floats]  # values by name


def _erf(x: Floats) -> Floats:
    from scipy.special import erf

    return erf(x)


def _truth(test: Callable[..., Any]) -> Callable[..., Any]:
    return lambda *operands: test(*operands) * 1.0


# Name: the function and its number of arguments. None stands for two or more.
FUNCTIONS: dict[str, tuple[Callable[..., Any], int | None]] = {
    **{name: (getattr(np, name), 1) for name in ("sin", "cos", "tan", "exp", "log", "sqrt", "abs")},
    **{name: (getattr(np, name), 1) for name in ("tanh", "sinh", "cosh")},
    "atan2": (np.arctan2, 2),
    "erf": (_erf, 1),
    "min": (np.minimum, None),
    "max": (np.maximum, None),
    "where": (np.where, 3),
}
_OPERATIONS: dict[str, Callable[..., Any]] = {
    "Add": np.add,
    "Sub": np.subtract,
    "Mult": np.multiply,
    "Div": np.divide,
    "Pow": lambda a, b: a**b,
    "UAdd": np.positive,
    "USub": np.negative,
    "Lt": _truth(np.less),
    "LtE": _truth(np.less_equal),
    "Gt": _truth(np.greater),
    "GtE": _truth(np.greater_equal),
    "Eq": _truth(np.equal),
    "NotEq": _truth(np.not_equal),
    "And": _truth(np.logical_and),
    "Or": _truth(np.logical_or),
    "Not": _truth(np.logical_not),
    **{name: function for name, (function, _) in FUNCTIONS.items()},
}

# The derivative of each operation by each operand, given the result f and the operands.
_PARTIALS: dict[str, Callable[..., Sequence[Any]]] = {
    "Add": lambda f, a, b: (1, 1),
    "Sub": lambda f, a, b: (1, -1),
    "Mult": lambda f, a, b: (b, a),
    "Div": lambda f, a, b: (1 / b, -f / b),
    "Pow": lambda f, a, b: (b * a ** (b - 1), f * np.log(a)),
    "UAdd": lambda f, a: (1,),
    "USub": lambda f, a: (-1,),
    "sin": lambda f, a: (np.cos(a),),
    "cos": lambda f, a: (-np.sin(a),),
    "tan": lambda f, a: (1 + f * f,),
    "exp": lambda f, a: (f,),
    "log": lambda f, a: (1 / a,),
    "sqrt": lambda f, a: (0.5 / f,),
    "abs": lambda f, a: (np.sign(a),),
    "tanh": lambda f, a: (1 - f * f,),
    "sinh": lambda f, a: (np.cosh(a),),
    "cosh": lambda f, a: (np.sinh(a),),
    "atan2": lambda f, a, b: (b / (a * a + b * b), -a / (a * a + b * b)),
    "erf": lambda f, a: (2 / math.sqrt(math.pi) * np.exp(-a * a),),
    "min": lambda f, a, b: (a <= b, a > b),
    "max": lambda f, a, b: (a >= b, a < b),
    "where": lambda f, test, a, b: (0, test != 0, test == 0),
}


@dataclass(frozen=True)
class Expression:
    """A function of position and of scalars. Coordinates are passed with the axis first; a missing z is 0."""

    tree: Tree
    key: str  # where the case gives it, for messages
    table: Scalars = field(default_factory=dict, compare=False)  # the scalars' values at a mesh's local nodes

    @property
    def constant(self) -> float | None:
        return float(self.tree) if isinstance(self.tree, float) else None

    @cached_property
    def scalars(self) -> list[str]:
        """The names of those that it uses, in the alphabet's order."""
        return sorted(_leaves(self.tree) - set(COORDINATES))

    def __call__(self, x: Floats, scalars: Scalars | None = None) -> Floats:
        """`scalars` has the values at the points `x` of those that it uses."""
        with np.errstate(all="ignore"):
            values = _evaluate(self.tree, self._variables(x, scalars))
        if x.size and not np.isfinite(values).all():
            bad = np.broadcast_to(~np.isfinite(values), x.shape[1:])
            there = "".join(f", where {name} is {given[bad][0]:g}" for name, given in (scalars or {}).items())
            raise InputError(f"{self.key} is not finite at {format_point(x[:, bad][:, 0])}{there}")
        return np.broadcast_to(values, x.shape[1:])

    def gradient(self, x: Floats, scalars: Scalars | None = None, slopes: Scalars | None = None) -> Floats:
        """The exact gradient, with the axis first, given the scalars and their gradients."""
        units = np.eye(len(x)).reshape(len(x), len(x), *[1] * (x.ndim - 1))
        seeds = dict(zip(COORDINATES, units, strict=False)) | dict(slopes or {})
        return np.broadcast_to(_slope(self.tree, self._variables(x, scalars), seeds), x.shape)

    def derivative(self, x: Floats, scalars: Scalars, name: str) -> Floats:
        """The exact derivative by the scalar of that name."""
        return np.broadcast_to(_slope(self.tree, self._variables(x, scalars), {name: 1.0}), x.shape[1:])

    def _variables(self, x: Floats, scalars: Scalars | None) -> dict[str, Any]:
        for name in self.scalars:
            if name not in (scalars or {}):
                raise InputError(f"{self.key} must not depend on the scalar {name}")
        return dict(zip(COORDINATES, (*x, np.float64(0)), strict=False)) | dict(scalars or {})


def _leaves(tree: Tree) -> set[str]:
    if isinstance(tree, tuple):
        return set().union(*map(_leaves, tree[1:]))
    return {tree} if isinstance(tree, str) else set()


def _evaluate(tree: Tree, variables: Mapping[str, Any]) -> Any:
    if isinstance(tree, tuple):
        return _OPERATIONS[tree[0]](*(_evaluate(operand, variables) for operand in tree[1:]))
    return variables[tree] if isinstance(tree, str) else tree


def _slope(tree: Tree, variables: Mapping[str, Any], seeds: Mapping[str, Any]) -> Any:
    """A derivative, given those of the variables. It is 0 across a jump and where it is undefined."""
    with np.errstate(all="ignore"):
        slope = _differentiate(tree, variables, seeds)[1]
    return 0.0 if slope is None else np.nan_to_num(slope, posinf=0, neginf=0)


def _differentiate(tree: Tree, variables: Mapping[str, Any], seeds: Mapping[str, Any]) -> tuple[Any, Any]:
    """The value and its derivative, by the chain rule. A derivative that is 0 everywhere is None."""
    if not isinstance(tree, tuple):
        return _evaluate(tree, variables), seeds.get(tree) if isinstance(tree, str) else None
    operands, slopes = zip(*(_differentiate(operand, variables, seeds) for operand in tree[1:]), strict=True)
    value = _OPERATIONS[tree[0]](*operands)
    if tree[0] not in _PARTIALS or all(slope is None for slope in slopes):
        return value, None
    pairs = zip(_PARTIALS[tree[0]](value, *operands), slopes, strict=True)
    return value, sum(np.where(partial != 0, partial * slope, 0.0) for partial, slope in pairs if slope is not None)


class Scope:
    """The names that a case's expressions may use: the coordinates, t, pi, its parameters and its scalars.

    `table` has the values of the `scalars`, as far as they are known. A parameter hides a scalar of the same name.
    """

    def __init__(
        self,
        parameters: Mapping[str, float | str],
        origin: str = "",
        time: float = 0.0,
        scalars: Iterable[str] = (),
        table: Scalars | None = None,
    ) -> None:
        self.parameters, self.time = parameters, time
        self.origin = f"{origin}: " if origin else ""
        self.scalars = [name for name in scalars if name not in parameters]
        self.table: Scalars = {} if table is None else table
        self.names: dict[str, Tree] = {name: name for name in (*COORDINATES, *self.scalars)}
        self.names |= {"t": np.float64(time), "pi": np.float64(math.pi)}
        if len(parameters) > MAX_PARAMETERS:
            raise InputError(f"{self.origin}there are {len(parameters):,} parameters; the limit is {MAX_PARAMETERS:,}")
        for name, value in parameters.items():
            if name in self.names or name in FUNCTIONS or not name.isidentifier():
                raise InputError(f"{self.origin}parameters.{name}: that name is reserved or no identifier; rename it")
            self.names[name] = self.parse(value, f"parameters.{name}").tree

    def at(self, time: float, table: Scalars | None = None) -> "Scope":
        """The same names, with t fixed at another time, and perhaps with other values of the scalars."""
        table = self.table if table is None else table
        return Scope(self.parameters, self.origin.removesuffix(": "), time, self.scalars, table)

    def number(self, value: float | str, key: str) -> float:
        """The value of an expression that must be the same everywhere."""
        expression = self.parse(value, key)
        if expression.constant is None:
            varying = f"the scalar {expression.scalars[0]}" if expression.scalars else "x, y or z"
            raise InputError(f"{self.origin}{key} must not depend on {varying}")
        return expression.constant

    def parse(self, source: float | str, key: str) -> Expression:
        key = self.origin + key
        try:
            with np.errstate(all="ignore"):
                tree = self._parse_text(source) if isinstance(source, str) else np.float64(source)
        except InputError as error:
            shown = str(source) if len(str(source)) <= 80 else f"{str(source)[:77]}..."
            raise InputError(f"{key}: {error}, in the expression '{shown}'") from None
        if isinstance(tree, float) and not math.isfinite(tree):
            raise InputError(f"{key} is not finite: '{source}' gives {tree}")
        return Expression(tree, key, self.table)

    def _parse_text(self, text: str) -> Tree:
        if len(text) > MAX_LENGTH:
            raise InputError(f"more than {MAX_LENGTH} characters")
        if "\0" in text:
            raise InputError("a null character is not allowed")
        text = _FORTRAN_EXPONENT.sub(r"\1e", " ".join(text.translate(_SIGNS).split()))
        text = re.sub(r"(?i)\b(and|or|not)\b", lambda word: word[0] if word[0] in self.names else word[0].lower(), text)
        try:
            with warnings.catch_warnings(action="ignore"):
                tree = self._build(ast.parse(text, mode="eval").body)
        except (SyntaxError, OverflowError) as error:
            raise InputError(getattr(error, "msg", "a number is too large")) from None
        except (RecursionError, MemoryError):
            raise InputError(f"more than {MAX_DEPTH} levels of nesting") from None
        _check_size(tree)
        return tree

    def _build(self, node: ast.expr) -> Tree:
        match node:
            case ast.Constant(value=int() | float() as number):
                return np.float64(float(number))
            case ast.Name(id=name):
                # A scalar is known only by its exact name: Co is not CO, and U is more often a speed than u.
                found = name if name in self.names else spelling(name, self.names.keys() - set(self.scalars))
                if found is None or (found, name) == ("t", "T"):  # more often a temperature or a period than the time
                    raise InputError(unknown("name", name, self.names))
                return self.names[found]
            case ast.BinOp(op=ast.Add() | ast.Sub()):
                return self._sum(node)
            case ast.Tuple():
                raise InputError("a comma stands only between a function's arguments; write decimals with a point")
            case ast.BinOp(left=left, op=op, right=right) if type(op).__name__ in _OPERATIONS:
                return _apply(type(op).__name__, self._build(left), self._build(right))
            case ast.UnaryOp(op=op, operand=operand) if type(op).__name__ in _OPERATIONS:
                return _apply(type(op).__name__, self._build(operand))
            case ast.BoolOp(op=op, values=values):
                return _chain(type(op).__name__, [self._build(value) for value in values])
            case ast.Compare(left=left, ops=ops, comparators=rest) if all(type(o).__name__ in _OPERATIONS for o in ops):
                sides = [self._build(side) for side in (left, *rest)]
                return _chain("And", [_apply(type(op).__name__, *sides[k : k + 2]) for k, op in enumerate(ops)])
            case ast.Call(func=ast.Name(id=name), args=arguments, keywords=[]):
                return _call(spelling(name, FUNCTIONS) or name, [self._build(argument) for argument in arguments])
        raise InputError(f"'{ast.unparse(node)}' is not allowed; use numbers, + - * / **, comparisons and functions")

    def _sum(self, node: ast.expr) -> Tree:
        steps = []
        while isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add | ast.Sub):
            steps.append((type(node.op).__name__, self._build(node.right)))
            node = node.left
        if len(steps) < LONG_SUM:
            return reduce(lambda total, step: _apply(step[0], total, step[1]), steps[::-1], self._build(node))
        terms = [self._build(node), *(term if name == "Add" else _apply("USub", term) for name, term in steps[::-1])]
        while len(terms) > 1:
            terms = [_chain("Add", terms[k : k + 2]) for k in range(0, len(terms), 2)]
        return terms[0]


def _call(name: str, operands: list[Tree]) -> Tree:
    if name not in FUNCTIONS:
        raise InputError(unknown("function", name, FUNCTIONS))
    count = FUNCTIONS[name][1]
    if len(operands) < 2 if count is None else len(operands) != count:
        raise InputError(f"{name} takes {count or '2 or more'} argument(s), not {len(operands)}")
    return _chain(name, operands) if count is None else _apply(name, *operands)


def _apply(name: str, *operands: Tree) -> Tree:
    """The tree of an operation, folded to a number where its operands are numbers."""
    if all(isinstance(operand, float) for operand in operands):
        return np.float64(_OPERATIONS[name](*operands))
    return (name, *operands)


def _chain(name: str, operands: list[Tree]) -> Tree:
    return reduce(lambda a, b: _apply(name, a, b), operands)


def _check_size(tree: Tree) -> None:
    """Parameters are substituted, so a short text can stand for a huge tree."""
    level, count = [tree], 0
    for _ in range(MAX_DEPTH + 1):
        operations = [node for node in level if isinstance(node, tuple)]
        count += len(operations)
        if count > MAX_OPERATIONS:
            raise InputError(f"more than {MAX_OPERATIONS} operations")
        if not operations:
            return
        level = [operand for node in operations for operand in node[1:]]
    raise InputError(f"more than {MAX_DEPTH} levels of nesting")
