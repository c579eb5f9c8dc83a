"""Take the sampling noise out of the mean, and no more than that."""

import numpy as np

from nilearn_smfpca._typing import FloatArray
from nilearn_smfpca.core.choosing.search import search
from nilearn_smfpca.core.data.samples import selection
from nilearn_smfpca.fem.cache import CACHE, fingerprint
from nilearn_smfpca.fem.smoother import Regression
from nilearn_smfpca.fem.surface import Surface


def denoised_mean(
    surface: Surface, mean: FloatArray, functions: FloatArray, noise: FloatArray
) -> FloatArray:
    """Fit the mean by a free multiple of each component, plus a smooth function.

    The smoothing minimises an unbiased estimate of the error (Mallows' Cp). Its trace term is
    measured on ``noise``, some draws like the mean's own error, so correlation in it is allowed
    for. If no smoothing beats the plain mean, as for a sharp one, that is returned.
    """
    ones = np.ones(len(mean))
    regression = Regression(surface, selection(ones > 0), ones, shared=True)
    level = mean.mean()  # taken out to keep the digits
    targets = np.vstack([mean - level, noise])

    def fitted(alpha: float) -> FloatArray:
        smooth = regression.smoother(alpha).solve(np.vstack([functions, targets]))
        rough = functions - smooth[: len(functions)]
        multiples = np.linalg.lstsq(rough @ functions.T, rough @ targets.T, rcond=1e-10)[0]
        return smooth[len(functions) :] + multiples.T @ rough

    def risk(fits: FloatArray) -> float:
        return float(
            np.sum((fits[0] - targets[0]) ** 2) + 2 * np.vdot(fits[1:], noise) / len(noise)
        )

    def best() -> FloatArray:
        curve = search(lambda alpha: risk(fitted(alpha)), regression)
        return level + fitted(curve.best)[0] if curve.values.min() < risk(targets) else mean

    return CACHE.get((surface.key, fingerprint(mean, functions, noise)), best, lambda m: m.nbytes)
