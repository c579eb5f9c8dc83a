"""The top eigenvectors of many matrices at once, by Lanczos's method with restarts."""

from collections.abc import Callable

import numpy as np

from nilearn_smfpca._typing import FloatArray
from nilearn_smfpca.fem.rows import safe_divide

_MOST_STEPS, _MOST_RESTARTS, _STEPS_BETWEEN_CHECKS = 64, 50, 4
_TOLERANCE = 1e-7


def top_eigenvectors(product: Callable[[FloatArray], FloatArray], start: FloatArray) -> FloatArray:
    """Return a unit vector for each row of ``start``. ``product`` multiplies each by its matrix."""
    for _ in range(_MOST_RESTARTS):
        start, has_converged = _iterate(product, start)
        if has_converged:
            break
    return start


def _iterate(
    product: Callable[[FloatArray], FloatArray], new: FloatArray
) -> tuple[FloatArray, bool]:
    basis = np.empty((len(new), _MOST_STEPS, new.shape[1]))
    reduced = np.zeros((len(new), _MOST_STEPS, _MOST_STEPS))
    lengths = np.linalg.norm(new, axis=1)
    for step in range(_MOST_STEPS):
        basis[:, step], known = safe_divide(new, lengths[:, None]), basis[:, : step + 1]
        new = product(basis[:, step])
        for _ in range(2):
            overlaps = new[:, None] @ known.transpose(0, 2, 1)
            new -= (overlaps @ known)[:, 0]
            reduced[:, step, : step + 1] += overlaps[:, 0]
        lengths = np.linalg.norm(new, axis=1)
        # What is left once a matrix has run out of directions is rounding error.
        lengths[lengths < 1e-13 * np.abs(reduced).max(axis=(1, 2))] = 0
        if (step + 1) % _STEPS_BETWEEN_CHECKS == 0:
            values, vectors = np.linalg.eigh(reduced[:, : step + 1, : step + 1])
            errors = lengths * np.abs(vectors[:, -1, -1])
            if has_converged := bool(np.all(errors <= _TOLERANCE * values[:, -1])):
                break
    return (vectors[:, None, :, -1] @ known)[:, 0], has_converged
