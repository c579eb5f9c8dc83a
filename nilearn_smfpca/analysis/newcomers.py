"""Score another cohort, and say how far it is like the one that a model was fitted on."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import stats

from nilearn_smfpca._typing import BoolArray, FloatArray
from nilearn_smfpca.core.data.problem import Problem
from nilearn_smfpca.core.data.samples import Columns, Samples
from nilearn_smfpca.core.model import score_samples
from nilearn_smfpca.core.variance import adjusted_squares, measure, variance_ratios
from nilearn_smfpca.fem.surface import Surface
from nilearn_smfpca.fitting.base import SMFPCABase, record_of
from nilearn_smfpca.fitting.record import Fit
from nilearn_smfpca.fitting.scoring import samples_of
from nilearn_smfpca.fitting.subjects import odd_subjects
from nilearn_smfpca.inputs.cohort import Cohort
from nilearn_smfpca.inputs.covariates import columns_of

_FAR_SCORE = 1e-5  # the chance of so large a score in the training cohort's population
_FAR_RESIDUAL, _LEAST_FACTOR = 5.0, 1.4  # in robust SDs of its logarithm, and as a ratio


@dataclass(frozen=True)
class Scores:
    """A cohort under a model."""

    subjects: pd.DataFrame  # with the columns of ``subjects_`` that apply
    usable: BoolArray  # whom the tests and the variance take
    ratios: FloatArray | None  # of explained variance, if there are subjects enough


def screen_newcomers(fit: Fit, cohort: Cohort) -> list[str]:
    """Look for failed processing, among these subjects alone."""
    layout, covariates = fit.layout, None
    if fit.adjustment is not None:
        coding = fit.adjustment.coding
        covariates = columns_of(cohort.covariates, list(coding.levels), "adjust")
        covariates = covariates.astype({n: "category" for n, own in coding.levels.items() if own})
    if len(cohort.ids) < 2:
        return [""]
    columns = np.ones_like(layout.used) if cohort.from_images else layout.features
    return odd_subjects(cohort, layout.geometry, columns, layout.used, covariates)


def score_newcomers(model: SMFPCABase, cohort: Cohort) -> Scores:
    """Score each subject, and flag those that are odd or unlike the training subjects."""
    fit = record_of(model)
    samples = samples_of(fit, cohort, model.max_distance)
    with cohort.naming_subjects():
        scored = score_samples(fit.model, samples, with_error=True, allow_empty=True)
    usable = scored.counts > 0
    scores = np.where(usable[:, None], scored.scores, np.nan)
    reasons = [
        odd or _unlike(fit, own, residual)
        for odd, own, residual in zip(
            screen_newcomers(fit, cohort), scores, scored.residuals, strict=True
        )
    ]
    names = [f"smfpca{index}" for index in range(fit.n_components_)]
    subjects = pd.DataFrame(scores, cohort.ids, names).assign(
        residual=scored.residuals, flagged=list(map(bool, reasons)), reason=reasons
    )
    return Scores(subjects, usable, _explained(fit, samples, scores, usable))


def _unlike(fit: Fit, scores: FloatArray, residual: float) -> str:
    if np.isnan(residual):
        return "has no observation on the model's surface"
    n = int(fit.included.sum())
    if fit.subjects is not None and np.all((own := fit.subjects.residuals[fit.included]) > 0):
        # The training subjects' residuals lack what the fit took up of their noise.
        used = 1 + fit.n_components_ + (len(fit.adjustment.effects) if fit.adjustment else 0)
        ratio = residual / np.median(own)
        spread = stats.median_abs_deviation(np.log(own), scale="normal")
        limit = max(np.exp(_FAR_RESIDUAL * spread), _LEAST_FACTOR)
        if not 1 / limit < ratio < limit * np.sqrt((n + used) / max(n - used, 1)):
            return f"unlike the training cohort: the components leave {ratio:.3g} times as much"
    distances = np.abs(scores) / fit.score_sd
    if distances.max() > stats.t.isf(_FAR_SCORE / 2, n - 1):
        name = fit.names[distances.argmax()]
        return f"unlike the training cohort: {distances.max():.1f} SDs out on {name}"
    return ""


def _explained(
    fit: Fit, samples: Samples, scores: FloatArray, usable: BoolArray
) -> FloatArray | None:
    """Measure as ``explained_variance_ratio_`` does, around this cohort's own mean."""
    if usable.sum() < fit.n_components_ + 2:
        return None
    values = samples.values if usable.all() else samples.values[np.flatnonzero(usable)]
    problem = Problem(
        Surface.of(fit.layout.mesh), Samples(values, samples.basis), Columns.of(values)
    )
    regression = problem.regression()
    sizes = measure(problem.centre(regression, None)[1], regression, samples.on_vertices)
    squares = adjusted_squares(scores[usable] - scores[usable].mean(axis=0))
    return variance_ratios(squares, sizes.norms.sum()) if sizes.norms.any() else None
