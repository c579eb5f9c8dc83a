"""Top eigenvectors of a Gram matrix, and of its parts."""

import numpy as np
from scipy import linalg

from nilearn_smfpca._typing import BoolArray, FloatArray

_FEW = 160  # samples, up to which LAPACK is faster
_MOST_STEPS, _STEPS_BETWEEN_CHECKS, _TOLERANCE = 96, 8, 1e-9


def top(gram: FloatArray, count: int) -> FloatArray:
    """Return the top eigenvectors as rows."""
    last = max(len(gram) - count, 0), len(gram) - 1
    return linalg.eigh(gram, subset_by_index=last, check_finite=False)[1].T


def top_of_parts(gram: FloatArray, parts: BoolArray) -> FloatArray:
    """Return the top eigenvector of each subset of the samples, with 0 for the others."""
    found = _lanczos(gram, parts) if len(gram) > _FEW else None
    if found is None:
        found = np.zeros(parts.shape)
        for own, rows in zip(found, parts, strict=True):
            own[rows] = top(gram[rows][:, rows], 1)[0]
    return found


def _lanczos(gram: FloatArray, parts: BoolArray) -> FloatArray | None:
    """Iterate on all parts at once. Give up if that is slow, or runs out of directions."""
    basis = np.empty((len(parts), _MOST_STEPS, len(gram)))
    reduced = np.zeros((len(parts), _MOST_STEPS, _MOST_STEPS))
    new = np.random.default_rng(0).standard_normal(len(gram)) * parts
    least = 1e-12 * np.trace(gram)
    length = np.linalg.norm(new, axis=1, keepdims=True)
    for step in range(_MOST_STEPS):
        basis[:, step], known = new / length, basis[:, : step + 1]
        new = basis[:, step] @ gram * parts
        for _ in range(2):
            overlaps = new[:, None] @ known.transpose(0, 2, 1)
            new -= (overlaps @ known)[:, 0]
            reduced[:, step, : step + 1] += overlaps[:, 0]
        length = np.linalg.norm(new, axis=1, keepdims=True)
        if length.min() <= abs(least):
            break
        if (step + 1) % _STEPS_BETWEEN_CHECKS == 0:
            values, vectors = np.linalg.eigh(reduced[:, : step + 1, : step + 1])
            if np.all(length[:, 0] * np.abs(vectors[:, -1, -1]) <= _TOLERANCE * values[:, -1]):
                return (vectors[:, None, :, -1] @ known)[:, 0]
    return None
