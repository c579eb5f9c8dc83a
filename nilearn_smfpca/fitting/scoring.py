"""Apply a fit to any cohort."""

import numpy as np

from nilearn_smfpca._typing import FloatArray, IntArray
from nilearn_smfpca.core.components import Scored, score_samples
from nilearn_smfpca.core.dataset import Samples
from nilearn_smfpca.core.harmonization import divided, without_effects
from nilearn_smfpca.fitting.base import SMFPCABase
from nilearn_smfpca.fitting.record import Fit
from nilearn_smfpca.inputs.cohort import Cohort
from nilearn_smfpca.inputs.covariates import columns_of
from nilearn_smfpca.runtime.threads import count_threads, threads


def design_of(fit: Fit, cohort: Cohort, is_lenient: bool = False) -> FloatArray | None:
    """Code the covariates that the fit adjusts for. Leniently, unknown ones are average."""
    if fit.adjustment is None:
        return None
    coding = fit.adjustment.coding
    table = columns_of(cohort.covariates, list(coding.levels), "adjust")
    known = coding.knows(table) | (not is_lenient)
    design = np.zeros((len(table), len(coding.means)))
    design[known] = coding.design(table[known])
    return design


def scales_of(fit: Fit, cohort: Cohort) -> tuple[IntArray, FloatArray] | None:
    """Return each subject's level and the levels' scales, if the fit has any. The last row is 1."""
    if fit.adjustment is None or (scaling := fit.adjustment.scaling) is None:
        return None
    table = columns_of(cohort.covariates, [scaling.column], "adjust_scale")
    scales = np.vstack([scaling.scales, np.ones_like(scaling.scales[0])])
    return fit.adjustment.coding.codes(table, scaling.column), scales


def without_covariates(fit: Fit, samples: Samples, design: FloatArray) -> Samples:
    """Remove the covariates' effects on the mean."""
    assert fit.adjustment is not None
    effects = fit.adjustment.point_effects if samples.share_points else None
    if effects is None:
        effects = (samples.basis @ fit.adjustment.effects.T).T
    return without_effects(samples, design, effects)


def samples_of(
    fit: Fit, cohort: Cohort, max_distance: float | None, is_lenient: bool = False
) -> Samples:
    """Place a cohort on the fitted surface, and adjust it."""
    samples = fit.layout.samples(cohort, max_distance)
    if (design := design_of(fit, cohort, is_lenient)) is not None:
        samples = without_covariates(fit, samples, design)
    if (scaling := scales_of(fit, cohort)) is not None:
        samples = divided(samples, *scaling, fit.model.offsets_at(samples)[0])
    return samples


def score_cohort(
    fit: Fit,
    cohort: Cohort,
    given: SMFPCABase,
    with_error: bool,
    allow_empty: bool,
    is_lenient: bool = False,
) -> Scored:
    """Score each subject alone. One without any observation may score 0."""
    samples = samples_of(fit, cohort, given.max_distance, is_lenient)
    with threads(count_threads(given.n_jobs)), cohort.naming_subjects():
        return score_samples(fit.model, samples, with_error, allow_empty)
