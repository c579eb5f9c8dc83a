"""Apply a fit to any cohort."""

import numpy as np

from nilearn_smfpca._typing import FloatArray
from nilearn_smfpca.core.data.samples import Samples
from nilearn_smfpca.core.extensions.adjustment import without_effects
from nilearn_smfpca.core.model import Scored, score_samples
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


def adjusted(fit: Fit, samples: Samples, design: FloatArray | None) -> Samples:
    """Remove the covariates' effects, if the fit has any."""
    if fit.adjustment is None or design is None:
        return samples
    effects = fit.adjustment.point_effects if samples.share_points else None
    if effects is None:
        effects = (samples.basis @ fit.adjustment.effects.T).T
    return without_effects(samples, design, effects)


def samples_of(
    fit: Fit, cohort: Cohort, max_distance: float | None, is_lenient: bool = False
) -> Samples:
    """Place a cohort on the fitted surface, and adjust it."""
    samples = fit.layout.samples(cohort, max_distance)
    return adjusted(fit, samples, design_of(fit, cohort, is_lenient))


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
