"""The command line: arguments, printing and exit status."""

from parsolve.cli.launch import main

__all__ = ["main"]
