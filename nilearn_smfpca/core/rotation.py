"""Varimax rotation (Kaiser, 1958), which makes each component large in few places.

The components, scaled by the SDs of their scores, are turned so that their squares vary as much as
possible over the surface. The scores are turned with them, so their product stays the same.
"""

from dataclasses import replace

import numpy as np
from scipy import linalg

from nilearn_smfpca._typing import FloatArray
from nilearn_smfpca.core.algorithm import normalising_scale
from nilearn_smfpca.core.components import Components
from nilearn_smfpca.fem.surface import Surface
from nilearn_smfpca.runtime.threads import slices

_STARTS, _MOST_STEPS, _VERTICES_AT_ONCE = 6, 3000, 4096


def rotated(found: Components, scores: FloatArray, surface: Surface, tol: float) -> Components:
    """Rotate, and sort by explained variance. ``scores`` are those of the fitted subjects."""
    sizes, areas = np.linalg.norm(scores, axis=0), surface.integrate(found.functions[0] * 0 + 1)
    sizes /= sizes.max()
    rotation = varimax(found.functions * sizes[:, None], areas / areas.sum(), max(tol, 1e-12))
    scales = np.array([normalising_scale(f, surface) for f in rotation.T * sizes @ found.functions])
    # Pivoting takes next the component that adds most to the earlier ones.
    triangle, order = linalg.qr(scores / sizes @ rotation * scales, mode="r", pivoting=True)
    rotation, shares = (rotation * np.sign(scales))[:, order], np.diag(triangle) ** 2
    mixing = rotation.T * sizes / np.abs(scales[order, None])
    return replace(
        found.mixed(mixing),
        rotation=rotation,
        mixing=mixing,
        variances=found.variances.sum() * shares / shares.sum(),
        ratios=found.ratios.sum() * shares / shares.sum(),
    )


def varimax(loadings: FloatArray, weights: FloatArray, tol: float) -> FloatArray:
    """Return the orthogonal R for which the rows of ``R' loadings`` have the most varied squares.

    The criterion depends only on the loadings' moments up to the fourth. So after one pass over the
    vertices the steps are cheap, and several starts can guard against a local maximum.
    """
    count = len(loadings)
    first, second = np.triu_indices(count)
    pair, moments = np.empty((count, count), int), np.zeros((len(first),) * 2)
    pair[first, second] = pair[second, first] = np.arange(len(first))
    loadings = loadings / np.sqrt(np.max(loadings**2 @ weights))
    for some in slices(len(weights), _VERTICES_AT_ONCE):
        products = loadings[first, some] * loadings[second, some] * np.sqrt(weights[some])
        moments += products @ products.T
    moments *= np.where(first == second, 1, 2)[:, None]
    covariance = loadings * weights @ loadings.T
    axes = np.linalg.qr(np.random.default_rng(0).normal(size=(_STARTS, count, count)))[0]
    for _ in range(_MOST_STEPS):
        fourth = ((axes[..., first] * axes[..., second]) @ moments)[..., pair]
        variances = np.sum(axes @ covariance * axes, axis=2, keepdims=True)
        gradient = (fourth @ axes[..., None])[..., 0] - variances * (axes @ covariance)
        criteria = np.sum(gradient * axes, axis=(1, 2))
        # Without the second term the steps can alternate between two rotations.
        left, _, right = np.linalg.svd(gradient + variances**2 * axes)
        axes, before = left @ right, axes
        if np.abs(axes - before).max() < tol:
            break
    return axes[criteria.argmax()].T
