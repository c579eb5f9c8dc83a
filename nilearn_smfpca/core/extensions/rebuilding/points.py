"""Estimate a whole map from its values at points off the vertices."""

from itertools import product

import numpy as np
from scipy import linalg, sparse, special

from nilearn_smfpca._typing import FloatArray
from nilearn_smfpca.core.choosing.criteria import gcv
from nilearn_smfpca.core.choosing.search import search
from nilearn_smfpca.core.data.samples import selection
from nilearn_smfpca.core.extensions.rebuilding.leftover import Leftover
from nilearn_smfpca.fem.smoother import Regression, alpha_for_width
from nilearn_smfpca.fem.surface import Surface

MOST_KRIGED = 300  # points; each costs a solve per width
_WIDTHS = (0.03, 0.08, 0.2, 0.5)  # as shares of the square root of the area
_SMOOTH_SHARES, _LEVELS = (0, 0.3, 0.6, 0.85, 0.97), (0.5, 1, 2, 4)


class Kriging:
    """The expected map, if it is the components plus a smooth residual plus white noise.

    The residual's width, its size and its share are unknown. Their candidates are averaged, each
    by how likely it makes the sample's own values.
    """

    def __init__(self, surface: Surface, functions: FloatArray, leftover: Leftover) -> None:
        ones = np.ones(surface.mesh.n_vertices)
        regression = Regression(surface, selection(ones > 0), ones, shared=True)
        alphas = alpha_for_width(np.sqrt(surface.area) * np.array(_WIDTHS), regression.density)
        self._smoothers = [regression.smoother(alpha) for alpha in alphas]
        self._patterns = functions * np.sqrt(leftover.score_variances)[:, None]
        self._variance = max(leftover.variance, 1e-10 * np.mean(self._patterns**2))

    def __call__(self, basis: sparse.csr_array, centred: FloatArray) -> FloatArray:
        """Return the centred map on the vertices."""
        at_points, identity = basis @ self._patterns.T, np.eye(len(centred))
        # Each point's covariance with the vertices, for each width.
        spreads = np.array([each.solve(basis.toarray()) for each in self._smoothers])
        between = np.array([basis @ each.T for each in spreads])
        units = np.trace(between, axis1=1, axis2=2) / len(centred)
        shares, levels = np.transpose(list(product(_SMOOTH_SHARES, _LEVELS)))
        smooth = np.outer(1 / units, self._variance * levels * shares)
        white = self._variance * levels * (1 - shares)
        weights, evidence = np.empty((*smooth.shape, len(centred))), np.empty(smooth.shape)
        for width, size in np.ndindex(smooth.shape):
            covariance = (
                at_points @ at_points.T
                + smooth[width, size] * between[width]
                + white[size] * identity
            )
            factor = linalg.cho_factor(covariance, check_finite=False)
            weights[width, size] = own = linalg.cho_solve(factor, centred, check_finite=False)
            evidence[width, size] = -own @ centred / 2 - np.log(np.diag(factor[0])).sum()
        weights *= special.softmax(evidence)[..., None]
        residual = np.einsum("wp,wpv->v", np.einsum("ws,wsp->wp", smooth, weights), spreads)
        return weights.sum(axis=(0, 1)) @ at_points @ self._patterns + residual


def smoothed(surface: Surface, basis: sparse.csr_array, residuals: FloatArray) -> FloatArray:
    """Smooth the residuals at many points onto the vertices, as far as GCV says."""
    regression = Regression(surface, basis, np.ones(len(residuals)), shared=True)
    alpha = search(gcv(regression, residuals), regression, refine=False).best
    return regression.smoother(alpha).solve((basis.T @ residuals)[None])[0]
