"""Fit a model again on some of its subjects, at the smoothing that it chose."""

import numpy as np
from scipy import optimize

from nilearn_smfpca._typing import FloatArray, IntArray
from nilearn_smfpca.core.algorithm import Accuracy
from nilearn_smfpca.core.dataset import Columns, Samples
from nilearn_smfpca.core.decompose import Settings
from nilearn_smfpca.core.problem import Problem
from nilearn_smfpca.fem.surface import Surface
from nilearn_smfpca.fitting.base import SMFPCABase, fit_of

_TOLERANCE = 1e-6  # far below the sampling error


def set_up_refits(model: SMFPCABase, samples: Samples) -> tuple[Problem, Settings]:
    """Pose the model's problem for samples that are adjusted already."""
    fit = fit_of(model)
    settings = Settings(
        fit.n_components_,
        Accuracy(max(model.tol, _TOLERANCE), model.max_iter),
        seed=0,
        project=model.deflation == "project",
        alphas=fit.alpha_,
        penalty_weights=fit.penalty_weights,
        mean_alpha=fit.mean_alpha if np.isfinite(fit.mean_alpha) else None,
    )
    return Problem(Surface.of(fit.layout.mesh), samples, Columns.of(samples.values)), settings


def matched(
    integrated: FloatArray, functions: FloatArray
) -> tuple[FloatArray, IntArray, FloatArray]:
    """Line functions up with the model's, which are given times the mass matrix.

    Return them in the model's order and signs, where each came from, and its cosine.
    """
    cosines = integrated @ functions.T
    rank, match = optimize.linear_sum_assignment(np.abs(cosines), maximize=True)
    signs = np.where(cosines[rank, match] < 0, -1, 1)
    return functions[match] * signs[:, None], match, np.abs(cosines[rank, match])
