import os
from pathlib import Path

from hypothesis import settings
from support import give_way_to_ranks

settings.register_profile("seeded", derandomize=True, max_examples=40, deadline=None, database=None)
settings.load_profile("seeded")

if os.environ.get("PYTEST_XDIST_WORKER"):
    give_way_to_ranks()


def pytest_addoption(parser):
    parser.addoption("--slow", action="store_true", help="also run the long tests that tests/slow.txt lists")


def pytest_collection_modifyitems(config, items):
    """A long test runs only with --slow, or if the command line names it."""
    if config.getoption("--slow") or any("::" in word for word in config.args):
        return
    slow = {f"tests/{line}" for line in Path(__file__).with_name("slow.txt").read_text().splitlines()}
    config.hook.pytest_deselected(items=[item for item in items if item.nodeid in slow])
    items[:] = [item for item in items if item.nodeid not in slow]
