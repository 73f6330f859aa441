"""Gauss-Lobatto-Legendre spectral elements on quadrilaterals and hexahedra, applied matrix-free."""

from parsolve.discretize.spectral.system import SpectralSystem

__all__ = ["SpectralSystem"]
