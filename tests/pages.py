"""Reading the examples in a page of the manual."""

import re

import pytest

BLOCK = re.compile(r"(?:Save this as `(\S+)`:\n\n)?```(\w+)\n(.*?)```", re.DOTALL)
NUMBER = re.compile(r"(?<![\w.])-?\d[\d,]*(?:\.\d+)?(?:e[-+]\d+)?")


def is_printed(shown, printed):
    """The same words, and the same numbers but for what another version of Gmsh may change."""

    def parts(line):
        numbers = [float(number.replace(",", "")) for number in NUMBER.findall(line)]
        return " ".join(NUMBER.sub("#", line).split()), numbers

    words, numbers = parts(shown.removesuffix("..."))
    return any(
        text.startswith(words) and found[: len(numbers)] == pytest.approx(numbers, rel=0.03, abs=0.005)
        for text, found in map(parts, printed.splitlines())
    )
