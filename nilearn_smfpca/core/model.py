"""A fitted decomposition, and the scores of any samples under it."""

from dataclasses import dataclass

import numpy as np

from nilearn_smfpca._typing import FloatArray
from nilearn_smfpca.core.candidate import best_scores
from nilearn_smfpca.core.samples import Samples, row_blocks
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


def score_samples(
    model: Model, samples: Samples, with_error: bool = False
) -> tuple[FloatArray, float]:
    """Score each sample alone, and find the mean squared error of the reconstruction."""
    values = (samples.basis @ model.functions.T).T
    offsets = model.point_offsets if samples.share_points else None
    if offsets is None:
        offsets = (samples.basis @ model.offsets.T).T
    mean, removed = offsets[0], offsets[1:]

    def score_block(rows: slice) -> tuple[FloatArray, float, float]:
        centred, observed = samples.centred(mean, rows)
        projections = centred @ values.T
        norms = observed @ (values**2).T + model.penalties
        scores = np.zeros_like(projections)
        for k, function in enumerate(values):
            overlaps = observed @ (removed[:k] * function).T
            left = projections[:, k] - np.sum(scores[:, :k] * overlaps, axis=1)
            scores[:, k] = best_scores(left, norms[:, k])
        if not with_error:
            return scores, 0.0, 1.0
        if isinstance(centred, np.ndarray):
            residuals = (centred - scores @ values) * observed
        else:
            owner = np.repeat(np.arange(len(scores)), np.diff(centred.indptr))
            fitted = np.einsum("pk,kp->p", scores[owner], values[:, centred.indices])
            residuals = centred.data - fitted
        return scores, np.vdot(residuals, residuals), observed.sum()

    blocks = parallel_map(score_block, row_blocks(samples.values))
    scores, errors, counts = zip(*blocks, strict=True)
    return np.vstack(scores), float(sum(errors) / sum(counts))
