"""The estimator's ``reconstruct`` and ``impute``, on the fitted surface."""

import numpy as np

from nilearn_smfpca._typing import FloatArray
from nilearn_smfpca.core.dataset import Dataset, row_blocks
from nilearn_smfpca.core.imputation import (
    MOST_KRIGED,
    Kriging,
    ResidualInterpolator,
    ResidualModel,
    best_predictors,
    denoised_mean,
    smoothed,
)
from nilearn_smfpca.fitting.fit import Fit
from nilearn_smfpca.runtime.threads import parallel_map


def reconstruct(fit: Fit, dataset: Dataset, noise: ResidualModel) -> FloatArray:
    """Estimate each noise-free map, from a denoised mean and the best predictors of the scores."""
    functions, mean = fit.components.functions, fit.components.offsets[0]
    if noise.mixtures is not None:  # otherwise the mean is a smooth estimate already
        draws = noise.mixtures.astype(float) / np.sqrt(fit.included.sum())
        mean = denoised_mean(dataset.surface, mean, functions, draws)
    values, at_points = dataset.at_points(functions), dataset.basis @ mean

    def block(rows: slice) -> FloatArray:
        return best_predictors(*dataset.centred(at_points, rows), values, noise)

    return mean + np.vstack(parallel_map(block, row_blocks(dataset.values))) @ functions


def impute_vertices(fit: Fit, dataset: Dataset, noise: ResidualModel) -> FloatArray:
    """Add each subject's own residual, continued where it is missing, to its part in the model."""
    functions, mean = fit.components.functions, fit.components.offsets[0]
    basis, fill = dataset.basis, ResidualInterpolator(dataset.surface, noise)
    values, at_points = (basis @ functions.T).T, basis @ mean
    maps = np.empty((dataset.n_samples, len(mean)))

    def block(rows: slice) -> None:
        centred, observed = dataset.centred(at_points, rows)
        within = best_predictors(centred, observed, values, noise) @ functions
        for own, seen, whole in zip(centred, observed, within, strict=True):
            if (holes := basis.T @ seen == 0).any():
                whole[holes] += fill((basis.T @ own - whole) * ~holes, holes)
        maps[rows] = mean + within

    parallel_map(block, row_blocks(dataset.values))
    return maps


def impute_points(fit: Fit, dataset: Dataset, noise: ResidualModel) -> FloatArray:
    """Estimate each subject's whole map from its values off the vertices."""
    functions, mean = fit.components.functions, fit.components.offsets[0]
    surface, at_points = dataset.surface, dataset.basis @ mean
    krige = Kriging(surface, functions, noise)

    def one(row: int) -> FloatArray:
        centred, observed = (
            np.ravel(each if isinstance(each, np.ndarray) else each.toarray())
            for each in dataset.centred(at_points, slice(row, row + 1))
        )
        basis, own = dataset.basis[np.flatnonzero(observed)], centred[observed > 0]
        if len(own) <= MOST_KRIGED:
            return mean + krige(basis, own)
        values = (basis @ functions.T).T
        within = best_predictors(own[None], np.ones((1, len(own))), values, noise)[0] @ functions
        return mean + within + smoothed(surface, basis, own - basis @ within)

    return np.array(parallel_map(one, range(dataset.n_samples)))
