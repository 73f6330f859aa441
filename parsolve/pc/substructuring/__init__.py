"""Iterative substructuring: eliminate the subdomains' interiors, and iterate on their interface."""

from parsolve.pc.substructuring.preconditioner import Substructuring

__all__ = ["Substructuring"]
