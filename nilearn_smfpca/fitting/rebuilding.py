"""The estimator's ``reconstruct`` and ``impute``."""

import numpy as np
from sklearn.exceptions import NotFittedError

from nilearn_smfpca._typing import FloatArray
from nilearn_smfpca.core.dataset import Samples, row_blocks
from nilearn_smfpca.core.imputation import (
    MOST_KRIGED,
    Kriging,
    ResidualInterpolator,
    ResidualModel,
    best_predictors,
    denoised_mean,
    smoothed,
)
from nilearn_smfpca.fem.surface import Surface
from nilearn_smfpca.fitting.record import Fit
from nilearn_smfpca.fitting.scoring import design_of, samples_of, scales_of
from nilearn_smfpca.inputs.cohort import Cohort
from nilearn_smfpca.runtime.threads import parallel_map


def reconstruct(fit: Fit, cohort: Cohort, max_distance: float | None) -> FloatArray:
    """Estimate each noise-free map, from a denoised mean and the best predictors of the scores."""
    leftover, functions, mean = _leftover(fit), fit.model.functions, fit.model.offsets[0]
    samples = samples_of(fit, cohort, max_distance)
    if leftover.mixtures is not None:  # otherwise the mean is a smooth estimate already
        noise = leftover.mixtures.astype(float) / np.sqrt(fit.included.sum())
        mean = denoised_mean(Surface.of(fit.layout.mesh), mean, functions, noise)
    values, at_points = (samples.basis @ functions.T).T, samples.basis @ mean

    def block(rows: slice) -> FloatArray:
        return best_predictors(*samples.centred(at_points, rows), values, leftover)

    scores = np.vstack(parallel_map(block, row_blocks(samples.values)))
    return _as_features(fit, mean + scores @ functions, cohort)


def impute(fit: Fit, cohort: Cohort, max_distance: float | None) -> FloatArray:
    """Add each subject's own residual, continued into its holes, to its part within the model."""
    samples, layout = samples_of(fit, cohort, max_distance), fit.layout
    on_vertices = cohort.points is None and _leftover(fit).mixtures is not None
    maps = _as_features(
        fit, (_from_vertices if on_vertices else _from_points)(fit, samples), cohort
    )
    if cohort.points is not None:
        return maps
    given, learnt = np.asarray(cohort.values), layout.preprocessing
    if cohort.from_images:
        given = given[:, layout.features]
        if learnt is not None and learnt.scale is not None and learnt.centre is not None:
            maps = maps * learnt.scale[layout.features] + learnt.centre[layout.features]
    np.copyto(maps, given, where=~np.isnan(given))
    return maps


def _from_vertices(fit: Fit, samples: Samples) -> FloatArray:
    leftover, functions, mean = _leftover(fit), fit.model.functions, fit.model.offsets[0]
    basis, fill = samples.basis, ResidualInterpolator(Surface.of(fit.layout.mesh), leftover)
    values, at_points = (basis @ functions.T).T, basis @ mean
    maps = np.empty((samples.values.shape[0], len(mean)))

    def block(rows: slice) -> None:
        centred, observed = samples.centred(at_points, rows)
        within = best_predictors(centred, observed, values, leftover) @ functions
        for own, seen, whole in zip(centred, observed, within, strict=True):
            if (holes := basis.T @ seen == 0).any():
                whole[holes] += fill((basis.T @ own - whole) * ~holes, holes)
        maps[rows] = mean + within

    parallel_map(block, row_blocks(samples.values))
    return maps


def _from_points(fit: Fit, samples: Samples) -> FloatArray:
    leftover, functions, mean = _leftover(fit), fit.model.functions, fit.model.offsets[0]
    surface, at_points = Surface.of(fit.layout.mesh), samples.basis @ mean
    krige = Kriging(surface, functions, leftover)

    def one(row: int) -> FloatArray:
        centred, observed = (
            np.ravel(each if isinstance(each, np.ndarray) else each.toarray())
            for each in samples.centred(at_points, slice(row, row + 1))
        )
        basis, own = samples.basis[np.flatnonzero(observed)], centred[observed > 0]
        if len(own) <= MOST_KRIGED:
            return mean + krige(basis, own)
        values = (basis @ functions.T).T
        within = best_predictors(own[None], np.ones((1, len(own))), values, leftover)[0] @ functions
        return mean + within + smoothed(surface, basis, own - basis @ within)

    return np.array(parallel_map(one, range(samples.values.shape[0])))


def _as_features(fit: Fit, maps: FloatArray, cohort: Cohort) -> FloatArray:
    """Put back the covariates' effects, and the constants of the vertices that were cut out."""
    if (scaling := scales_of(fit, cohort)) is not None:
        (levels, scales), mean = scaling, fit.model.offsets[0]
        maps = mean + (maps - mean) * scales[levels]
    if fit.adjustment is not None and (design := design_of(fit, cohort)) is not None:
        maps += design @ fit.adjustment.effects
    is_used = fit.layout.used[fit.layout.features]
    if is_used.all() and maps.shape[1] == len(is_used):
        return maps
    return np.where(is_used, fit.layout.on_features(maps), fit.mean_)


def _leftover(fit: Fit) -> ResidualModel:
    if fit.leftover is None:
        raise NotFittedError(
            "This model was saved in format 1, which records nothing of the noise. Fit it again "
            "for reconstruct and impute, or use inverse_transform(transform(X))."
        )
    return fit.leftover
