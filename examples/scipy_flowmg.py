"""FlowMG in a SciPy program: upwind differences for a recirculating flow on the unit square.

python examples/scipy_flowmg.py
"""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import bicgstab

import parsolve

n, diffusivity = 200, 1e-4
h = 1 / (n + 1)
x, y = (axis.ravel() for axis in np.meshgrid(*[h * np.arange(1, n + 1)] * 2))
u, v = np.sin(np.pi * x) * np.cos(np.pi * y), -np.cos(np.pi * x) * np.sin(np.pi * y)

# Each node is drawn towards its four neighbours: by diffusion, and by the wind that blows from them.
backward = sparse.eye(n) - sparse.eye(n, k=-1)
west, south = sparse.kron(sparse.eye(n), backward), sparse.kron(backward, sparse.eye(n))
neighbours = [(west, u), (west.T, -u), (south, v), (south.T, -v)]
A = sum(sparse.diags(diffusivity + h * wind.clip(min=0)) @ difference for difference, wind in neighbours)

exact = np.sin(3 * x) * y
steps = []
solution, info = bicgstab(A, A @ exact, M=parsolve.preconditioner(A), atol=0, callback=steps.append)
assert info == 0
print(f"{len(steps)} iterations, error {abs(solution - exact).max():.1e}")
