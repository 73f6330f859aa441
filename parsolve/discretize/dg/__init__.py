"""Discontinuous Galerkin: symmetric interior penalty for diffusion, and upwinding for convection."""

from parsolve.discretize.dg.system import DGSystem

__all__ = ["DGSystem"]
