"""A fitted decomposition, and the scores of any samples under it."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from nilearn_smfpca._typing import FloatArray
from nilearn_smfpca.core.algorithm import best_scores
from nilearn_smfpca.core.dataset import Samples, row_blocks
from nilearn_smfpca.runtime.threads import parallel_map


@dataclass(frozen=True)
class Model:
    """All that scoring needs, on the vertices of the surface."""

    functions: FloatArray  # (k, n_vertices), of unit L2 norm
    penalties: FloatArray  # (k,) alpha g' R0 g
    # The mean, then what each score multiplies in deflation, (1 + k, n_vertices).
    offsets: FloatArray
    # The same at the training points, if all samples share them and they are not vertices.
    point_offsets: FloatArray | None

    def offsets_at(self, samples: Samples) -> FloatArray:
        """Return the offsets at some samples' points."""
        if samples.share_points and self.point_offsets is not None:
            return self.point_offsets
        return np.asarray(samples.basis @ self.offsets.T).T


class Scored(NamedTuple):
    """Each sample's scores, squared error of reconstruction, and number of observations."""

    scores: FloatArray
    errors: FloatArray
    counts: FloatArray

    @property
    def residuals(self) -> FloatArray:
        """The root mean squared error, or NaN for a sample with no observation."""
        return np.sqrt(self.errors / np.where(self.counts > 0, self.counts, np.nan))


def score_samples(
    model: Model, samples: Samples, with_error: bool = False, allow_empty: bool = False
) -> Scored:
    """Score each sample alone. The errors are 0 unless they are asked for."""
    values = (samples.basis @ model.functions.T).T
    offsets = model.offsets_at(samples)
    mean, removed = offsets[0], offsets[1:]

    def score_block(rows: slice) -> Scored:
        centred, observed = samples.centred(mean, rows, allow_empty)
        projections = centred @ values.T
        norms = observed @ (values**2).T + model.penalties
        scores = np.zeros_like(projections)
        for k, function in enumerate(values):
            overlaps = observed @ (removed[:k] * function).T
            left = projections[:, k] - np.sum(scores[:, :k] * overlaps, axis=1)
            scores[:, k] = best_scores(left, norms[:, k])
        errors = np.zeros(len(scores))
        if with_error and isinstance(centred, np.ndarray):
            errors = np.sum(((centred - scores @ values) * observed) ** 2, axis=1)
        elif with_error and not isinstance(centred, np.ndarray):
            owner = np.repeat(np.arange(len(scores)), np.diff(centred.indptr))
            fitted = np.einsum("pk,kp->p", scores[owner], values[:, centred.indices])
            errors = np.bincount(owner, (centred.data - fitted) ** 2, len(scores)).astype(float)
        return Scored(scores, errors, observed.sum(axis=1))

    blocks = parallel_map(score_block, row_blocks(samples.values))
    return Scored(*map(np.concatenate, zip(*blocks, strict=True)))
