"""Seeded damage to files, to show that a reader gives a result or one message, whatever it meets."""

import re
import warnings

import numpy as np

from parsolve.core.errors import InputError

WORDS = (b"0", b"-1", b"7", b"999999999999", b"1e400", b"nan", b"1.5", b"", b"x")


def mutants(data, count, seed=0):
    """Copies that are cut short, or have a byte, a number or a stretch changed, dropped or doubled."""
    rng = np.random.default_rng(seed)
    numbers = [match.span() for match in re.finditer(rb"\d+", data)] or [(0, 1)]
    for turn in range(count):
        at, length = rng.integers(len(data)), rng.integers(1, 40)
        start, end = numbers[rng.integers(len(numbers))]
        yield (
            data[:at],
            data[:at] + bytes([rng.integers(256)]) + data[at + 1 :],
            data[:start] + WORDS[rng.integers(len(WORDS))] + data[end:],
            data[:at] + data[at + length :],
            data[: at + length] + data[at:],
        )[turn % 5]


def assert_survives_damage(path, read, count=60):
    """`read()` is called with damaged copies at `path`. Some must be refused, each in one line and with no warning."""
    data, messages = path.read_bytes(), []
    for mutant in mutants(data, count):
        path.write_bytes(mutant)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            try:
                read()
            except InputError as error:
                messages.append(str(error))
        assert not caught, caught[0].message
    path.write_bytes(data)
    assert messages
    assert [message for message in messages if "\n" in message or len(message) > 600] == []
    return messages
