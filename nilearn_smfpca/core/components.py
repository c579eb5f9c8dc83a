"""The components of a fit, and the scores of any samples under it."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from nilearn_smfpca._typing import FloatArray, IntArray
from nilearn_smfpca.core.algorithm import best_scores
from nilearn_smfpca.core.dataset import Dataset, Values, row_blocks
from nilearn_smfpca.runtime.threads import map_with_progress


@dataclass(frozen=True, eq=False)
class Components:
    """What a decomposition found, on the vertices of its surface. The first four serve scoring."""

    functions: FloatArray  # (k, n_vertices), of unit L2 norm
    penalties: FloatArray  # (k,) alpha g' R0 g
    # The mean, then what each score multiplies in deflation, (1 + k, n_vertices).
    offsets: FloatArray
    # The same at the training points, if all samples share them and they are not vertices.
    point_offsets: FloatArray | None
    scores: FloatArray
    residuals: FloatArray  # the root mean square that is left of each sample
    variances: FloatArray  # each beyond that of the earlier components
    ratios: FloatArray
    alphas: FloatArray
    fwhm: FloatArray
    mean_alpha: float
    n_iter: IntArray
    converged: list[bool]
    penalty_weights: dict[int, FloatArray]  # of the components that adapted
    curves: list[dict[str, FloatArray]]  # of each search: alphas, fwhm and criterion
    n_folds: int | None = None  # if cross-validation held each sample out once
    reproducibility: FloatArray | None = None
    shrinkage: dict[str, float] | None = None  # the weight of each prior
    # After a rotation, the functions, scores, variances and ratios are the rotated ones.
    rotation: FloatArray | None = None
    mixing: FloatArray | None = None  # from the functions as they were fitted to these

    @property
    def unrotated(self) -> "Components":
        """The functions and scores that the penalties, the offsets and the widths belong to."""
        if self.mixing is None:
            return self
        return replace(self.mixed(np.linalg.inv(self.mixing)), rotation=None, mixing=None)

    def mixed(self, mixing: FloatArray) -> "Components":
        """Combine the functions, and the scores so that their product stays the same."""
        scores = self.scores @ np.linalg.inv(mixing)
        return replace(self, functions=mixing @ self.functions, scores=scores)

    def rotate_scores(self, scores: FloatArray) -> FloatArray:
        """Turn scores on the unrotated functions into scores on these."""
        return scores if self.mixing is None else scores @ np.linalg.inv(self.mixing)

    @property
    def local_fwhm(self) -> FloatArray:
        """Each component's FWHM at each vertex, which varies under the adaptive penalty."""
        widths = np.outer(self.fwhm, np.ones(self.functions.shape[1]))
        for index, weights in self.penalty_weights.items():
            widths[index] *= weights**0.25
        return widths

    def offsets_at(self, dataset: Dataset) -> FloatArray:
        """Return the offsets at a dataset's points."""
        if dataset.share_points and self.point_offsets is not None:
            return self.point_offsets
        return dataset.at_points(self.offsets)


class Scored(NamedTuple):
    """Each sample's scores, squared error of reconstruction, and number of observations."""

    scores: FloatArray
    errors: FloatArray
    counts: FloatArray

    @property
    def residuals(self) -> FloatArray:
        """The root mean squared error, or NaN for a sample with no observation."""
        return np.sqrt(self.errors / np.where(self.counts > 0, self.counts, np.nan))


def score_samples(components: Components, dataset: Dataset, with_error: bool = False) -> Scored:
    """Score each sample alone. The errors are 0 unless they are asked for."""
    values = dataset.at_points(components.unrotated.functions)
    offsets = components.offsets_at(dataset)
    mean, removed = offsets[0], offsets[1:]

    def products(observed: Values) -> tuple[FloatArray, list[FloatArray]]:
        overlaps = [observed @ (removed[:k] * function).T for k, function in enumerate(values)]
        return observed @ (values**2).T + components.penalties, overlaps

    whole = products(used := 1.0 * dataset.used[None])

    def score_block(rows: slice) -> Scored:
        centred, observed = dataset.centred(mean, rows)
        projections = centred @ values.T
        is_whole = isinstance(observed, np.ndarray) and observed.sum() == len(observed) * used.sum()
        norms, overlaps = whole if is_whole else products(observed)
        scores = np.zeros_like(projections)
        for k, own in enumerate(overlaps):
            left = projections[:, k] - np.sum(scores[:, :k] * own, axis=1)
            scores[:, k] = best_scores(left, norms[:, k])
        errors = np.zeros(len(scores))
        if with_error and isinstance(centred, np.ndarray):
            errors = np.sum(((centred - scores @ values) * observed) ** 2, axis=1)
        elif with_error and not isinstance(centred, np.ndarray):
            owner = np.repeat(np.arange(len(scores)), np.diff(centred.indptr))
            fitted = np.einsum("pk,kp->p", scores[owner], values[:, centred.indices])
            errors = np.bincount(owner, (centred.data - fitted) ** 2, len(scores)).astype(float)
        return Scored(components.rotate_scores(scores), errors, observed.sum(axis=1))

    blocks = map_with_progress("[scoring] block", score_block, row_blocks(dataset.values))
    return Scored(*map(np.concatenate, zip(*blocks, strict=True)))
