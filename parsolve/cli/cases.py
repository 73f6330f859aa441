"""parsolve cases"""

import tomllib
from argparse import Namespace
from typing import Any

from parsolve.case.load import builtin_names, builtin_text
from parsolve.cli.console import Console


def run(arguments: Namespace, comm: Any) -> int:
    console = Console(comm)
    if arguments.name:
        console.say(builtin_text(arguments.name).rstrip("\n"))
    else:
        console.table((name, tomllib.loads(builtin_text(name))["title"]) for name in builtin_names())
    return 0
