"""Transport on Crouzeix-Raviart triangles with streamline diffusion (Layton, Maubach and Rabier).

An unknown is the value at an edge's midpoint, and the midpoints are also the quadrature points.
"""

from parsolve.discretize.nonconforming.system import NonconformingSystem

__all__ = ["NonconformingSystem"]
