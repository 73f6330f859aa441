"""Expressions against Python's own arithmetic, and their gradients against differences."""

import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from parsolve.case.expression import Scope
from parsolve.core.errors import InputError

POINTS = np.random.default_rng(0).uniform(-1, 1, (3, 6))
FORMS = [
    *("{} + {}", "{} - {}", "{} * {}", "{} / (2 + cos({}))", "-{}", "({})**2", "(2 + sin({}))**cos({})"),
    *("tan(sin({}))", "exp(cos({}))", "log(2 + sin({}))", "sqrt(2 + cos({}))", "tanh({})", "erf({})"),
    *("sinh(sin({}))", "cosh(sin({}))", "atan2({}, 2 + sin({}))", "abs(0.123 + {})", "min({}, 0.321, 0.1 + {})"),
    *("max({}, 0.321)", "where(x < 0.1 and not y >= 0.2 or z > 0.5, {}, {})", "(-0.5 < x <= 0.5) * {}"),
]
TEXTS = st.recursive(
    st.sampled_from(["x", "y", "z", "pi", "k", "1.5", "2"]),
    lambda inner: st.builds(str.format, st.sampled_from(FORMS), inner, inner),
    max_leaves=8,
)


def reference(text, points):
    names = vars(math) | {"where": lambda test, a, b: a if test else b}
    return np.array([eval(text, names | {"x": x, "y": y, "z": z, "k": 0.5 * x}) for x, y, z in points.T.tolist()])


@settings(max_examples=200)
@given(TEXTS)
def test_values_and_gradients(text):
    expression = Scope({"half": 0.5, "k": "half * x"}).parse(text, "key")
    assert expression(POINTS) == pytest.approx(reference(text, POINTS), rel=1e-10, abs=1e-12)
    for step, slope in zip(1e-6 * np.eye(3)[:, :, None], expression.gradient(POINTS), strict=True):
        difference = (reference(text, POINTS + step) - reference(text, POINTS - step)) / 2e-6
        assert slope == pytest.approx(difference, rel=1e-5, abs=1e-6)


def test_a_branch_that_is_not_taken_may_be_undefined():
    expression, x = Scope({}).parse("where(x > 0, sqrt(x), 0)", "key"), np.array([[-1.0, 4], [0, 0]])
    assert expression(x).tolist() == [0, 2] and expression.gradient(x).tolist() == [[0, 0.25], [0, 0]]


@pytest.mark.parametrize(
    "text",
    [
        *("", "x +", "2x", "x.real", "x[0]", "'a'", "open(x)", "sin", "sin(x, y)", "sin(x=1)", "min(x)", "w", "1j"),
        *("x % 2", "x if y else z", "lambda: 1", "1, 5", "1/0", "9**9**9", "1e999", "x\0", "9" * 5000),
        *("(" * 500 + "x" + ")" * 500, "-" * 5000 + "x", "+".join("x" * 3000)),
    ],
    ids=lambda text: repr(text[:12]),
)
def test_bad_expressions(text):
    with pytest.raises(InputError, match=r"transport\.source"):
        Scope({}).parse(text, "transport.source")
