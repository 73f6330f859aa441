"""One-dimensional operators in the forms that tensor-product solves need: diagonal where that is safe, else Schur's."""

from typing import NamedTuple

import numpy as np

from parsolve.core.arrays import Floats, Mask
from parsolve.pc.substructuring._local import TensorSolver
from parsolve.pc.substructuring.elements import Basis, Boxes, distinct_rows

# Fast diagonalisation amplifies rounding by the product, over the axes, of the eigenvectors' condition numbers.
MAX_AMPLIFICATION = 1e7  # which leaves errors of about 1e-11
NULL = 1e-14  # an eigenvalue below this share of the largest entry is zero


class Forms(NamedTuple):
    """The inverse of each operator is backwardᵀ forms⁻¹ forwardᵀ. A form has diagonal blocks of size 1 or 2, and
    nothing else unless it is `triangular`."""

    forward: Floats
    backward: Floats
    forms: Floats
    triangular: Mask


def decompose(matrices: Floats, weights: Floats, max_condition: float) -> Forms:
    """Bring each matrix to its form, and the diagonal matrix of `weights` to the identity, in real arithmetic."""
    root = weights**-0.5
    matrices = matrices * root[:, None] * root
    null = NULL * abs(matrices).max(axis=(1, 2), initial=0)
    values, vectors = np.linalg.eig(matrices)
    values[abs(values) < null[:, None]] = 0
    # The real and imaginary parts of a conjugate pair of vectors turn a + i b into the block [[a, b], [-b, a]].
    vectors = np.where(values.imag[:, None] < 0, -vectors.imag, vectors.real)
    forms, i = np.zeros(matrices.shape), np.arange(len(weights))
    forms[:, i, i] = values.real
    forms[:, i[:-1], i[1:]] = values.imag[:, :-1].clip(0, None)
    forms[:, i[1:], i[:-1]] = values.imag[:, 1:].clip(None, 0)
    spectrum = np.linalg.eigvalsh(vectors.transpose(0, 2, 1) @ vectors)
    triangular = spectrum[:, 0] * max_condition**2 < spectrum[:, -1]
    for k in np.flatnonzero(triangular):
        forms[k], vectors[k] = _schur(matrices[k], null[k] if not values[k].all() else 0)
    forward, backward = np.linalg.inv(vectors) * root, root[:, None] * vectors
    return Forms(forward.transpose(0, 2, 1).copy(), backward.transpose(0, 2, 1).copy(), forms, triangular)


def _schur(matrix: Floats, null: float) -> tuple[Floats, Floats]:
    """The real Schur form and its basis. An eigenvalue below `null` becomes a zero that is coupled to nothing."""
    from scipy.linalg import schur

    if not null:
        return schur(matrix, check_finite=False)
    form, basis, count = schur(matrix, sort=lambda real, imaginary: np.hypot(real, imaginary) < 100 * null)
    if count == 1:
        basis[:, 1:] += np.outer(basis[:, 0], np.linalg.solve(form[1:, 1:].T, form[0, 1:]))
        form[0] = 0
    return form, basis


def tensor_solver(
    basis: Basis, boxes: Boxes, *, removed: Mask | None = None, transpose: bool = False
) -> tuple[TensorSolver, int]:
    """A solver for the elements' interiors, and the number of elements on which it uses a Schur form.

    Given the sides [element, axis, end] that are `removed`, it solves on whole elements instead.
    """
    scale = boxes.diffusion + abs(boxes.drift)
    columns = [boxes.diffusion / scale, boxes.drift / scale]
    if removed is not None:
        columns += [*(boxes.ends.transpose(2, 0, 1) / scale), *removed.transpose(2, 0, 1)]
    examples, which = distinct_rows(lines := np.column_stack([column.ravel() for column in columns]))
    lines = lines[examples]
    matrices = lines[:, 0, None, None] * basis.stiffness + lines[:, 1, None, None] * basis.convection
    kept = slice(1, -1) if removed is None else slice(None)
    for end in () if removed is None else (0, 1):
        gone = lines[:, 4 + end] != 0
        matrices[gone, -end], matrices[gone, :, -end] = 0, 0
        matrices[:, -end, -end] += np.where(gone, 1, lines[:, 2 + end])
    matrices = matrices.transpose(0, 2, 1) if transpose else matrices
    forms = decompose(matrices[:, kept, kept], basis.line_weights[kept], MAX_AMPLIFICATION ** (1 / basis.dimension))
    which = which.reshape(scale.shape)
    return TensorSolver(forms, which, scale, boxes.reaction), int(forms.triangular[which].any(axis=1).sum())
