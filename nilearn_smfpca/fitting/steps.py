"""The steps of a fit: screen the subjects, adjust, cut the surface, decompose, and score."""

import time
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from sklearn.utils import Bunch

from nilearn_smfpca._checks import collected, component_name
from nilearn_smfpca._typing import BoolArray, FloatArray
from nilearn_smfpca.core.decompose import Component, Decomposition, Settings, decompose
from nilearn_smfpca.core.imputation import describe
from nilearn_smfpca.core.shrinkage import MOST_SUBJECTS, Hemispheres, shrink
from nilearn_smfpca.core.solving.budget import resources
from nilearn_smfpca.exceptions import InputWarning, OutlierWarning
from nilearn_smfpca.fem.smoother import Regression
from nilearn_smfpca.fitting.adjusting import adjusted_columns, covariates_of
from nilearn_smfpca.fitting.base import SMFPCABase
from nilearn_smfpca.fitting.diagnostics import diagnose
from nilearn_smfpca.fitting.extent import Extent
from nilearn_smfpca.fitting.record import Fit
from nilearn_smfpca.fitting.scoring import score_cohort
from nilearn_smfpca.fitting.settings import check_groups, settings_of
from nilearn_smfpca.fitting.subjects import Subjects, find_outliers, shares_of, warning_about
from nilearn_smfpca.fitting.training import Training, set_up
from nilearn_smfpca.inputs.cohort import Cohort, Domain
from nilearn_smfpca.inputs.cohort_table import ABSENT
from nilearn_smfpca.inputs.groups import Groups
from nilearn_smfpca.inputs.ids import as_text, numbers_rows
from nilearn_smfpca.runtime.threads import count_threads, threads
from nilearn_smfpca.screening.rules import dominant

_MAX_REFITS = 3


def fit_cohort(
    cohort: Cohort, domain: Domain, given: SMFPCABase, y: Any, groups: Groups | None
) -> tuple[Fit, list[Warning]]:
    """Fit with the estimator's parameters. Return the record, and the warnings to raise."""
    if len(cohort.ids) < 2:
        raise ValueError(f"SMFPCA needs at least 2 samples, got {len(cohort.ids)} sample.")
    with cohort.naming_subjects():
        check_groups(groups)
    covariates = None
    if adjusted_columns(given.adjust, given.adjust_scale):
        covariates = covariates_of(cohort.covariates, given.adjust, given.adjust_scale)
    with collected() as doubts:
        extent, log = Extent.of(cohort, domain, given.mask), _logger(given.verbose)
    with threads(count_threads(given.n_jobs)):
        reasons = find_outliers(
            cohort, extent.geometry, extent.columns, extent.inside & ~extent.rim, covariates
        )
    labels = None if groups is None else groups.numbers
    excludes = given.outliers == "exclude"

    for refits_left in reversed(range(_MAX_REFITS + 1)):
        included = np.array([not (excludes and reason) for reason in reasons])
        fit, residuals, notes = _fit_some(cohort, included, extent, given, y, labels, log)
        is_dominant = dominant(shares_of(fit.scores_, included[included]))
        if not isinstance(cohort.values, np.ndarray) or (excludes and not refits_left):
            break  # the scores of subjects with a few points have heavy tails anyway
        for position, component in np.argwhere(is_dominant):
            row = np.flatnonzero(included)[position]
            reasons[row] = (
                reasons[row] or f"carries a component alone ({component_name(component)})"
            )
        if not (excludes and is_dominant.any()):
            break

    scores, errors = np.empty((len(included), fit.n_components_)), np.empty(len(included))
    scores[included], errors[included] = fit.scores_, residuals
    if not included.all():
        rest = score_cohort(
            fit, cohort.only(~included), given, with_error=True, allow_empty=True, is_lenient=True
        )
        scores[~included], errors[~included] = rest.scores, rest.residuals
    if any(reasons) and given.outliers != "ignore":
        notes.insert(0, OutlierWarning(warning_about(cohort, reasons, excludes)))
    notes[:0] = doubts
    absent = [] if cohort.covariates is None else cohort.covariates.attrs.get(ABSENT, [])
    subjects = Subjects(
        cohort.ids, reasons, included, errors, groups is not None, list(absent), groups=groups
    )
    if cohort.stated_ids is not None and numbers_rows(cohort.ids):
        subjects = replace(subjects, column_ids=list(map(as_text, cohort.stated_ids)))
    fit = replace(
        fit, layout=replace(fit.layout, from_volumes=cohort.from_volumes, brain=domain.brain)
    )
    return replace(fit, scores_=scores, subjects=subjects, warnings=list(map(str, notes))), notes


def _fit_some(
    cohort: Cohort,
    included: BoolArray,
    extent: Extent,
    given: SMFPCABase,
    y: Any,
    groups: Any,
    log: Callable[[str], None],
) -> tuple[Fit, FloatArray, list[Warning]]:
    def report(index: int, component: Component) -> None:
        width = regression.fwhm(np.array(component.alpha))
        log(
            f"component {index + 1} ({component_name(index)}): fwhm {width:.3g}, "
            f"{component.n_iter} iterations"
        )

    cohort = cohort.only(included)
    with cohort.naming_subjects(), collected() as notes:
        with threads(count_threads(given.n_jobs)):
            training = set_up(cohort, extent, given)
        problem = training.problem
        if given.shrinkage and not problem.samples.on_vertices:
            raise ValueError(
                "shrinkage needs maps on the mesh's vertices, and not PointSamples or locations. "
                "Set shrinkage=None."
            )
        regression = problem.regression()
        settings = settings_of(given, regression, included, y, groups)
        if training.adjustment is not None:  # which has removed the mean too
            settings = replace(settings, mean_alpha=np.inf)
        log(f"fitting {problem.n_samples} samples on {training.layout.used.sum()} vertices")
        with resources(problem, settings.n_alphas, given.n_jobs, given.max_memory):
            result = decompose(problem, regression, settings, report)
            weights = None
            if given.shrinkage:
                result, weights = _shrunk(result, training, regression, settings, notes)
                log(f"shrinkage: mirror {weights.mirror:g}, stationary {weights.stationary:g}")
            fit = replace(_record(result, training, regression), shrinkage_=weights)
    return fit, result.residuals, [*notes, *diagnose(result, settings)]


def _shrunk(
    plain: Decomposition,
    training: Training,
    regression: Regression,
    settings: Settings,
    notes: list[Warning],
) -> tuple[Decomposition, Bunch]:
    if training.problem.n_samples > MOST_SUBJECTS or not regression.surface.area:
        text = (
            f"Shrinkage is not applied: it needs triangles, and at most {MOST_SUBJECTS} subjects."
        )
        notes.append(InputWarning(text))
        return plain, Bunch(mirror=0.0, stationary=0.0)
    sides = Hemispheres.of(list(training.layout.geometry.parts.values()), training.layout.used)
    result, choice = shrink(training.problem, regression, settings, plain, sides)
    return result, Bunch(mirror=float(choice.mirror), stationary=float(choice.stationary))


def _logger(verbose: int) -> Callable[[str], None]:
    started = time.perf_counter()

    def log(message: str) -> None:
        if verbose > 0:
            print(f"[SMFPCA {time.perf_counter() - started:.1f} s] {message}", flush=True)

    return log


def _record(result: Decomposition, training: Training, regression: Regression) -> Fit:
    """Put the core's result in the user's terms."""
    found, model = result.components, result.model
    layout, constants = training.layout, training.constants
    leftover = describe(training.problem, result)
    if training.mean is not None:
        model.offsets[0] += training.mean.at_vertices
        if model.point_offsets is not None:
            model.point_offsets[0] += training.mean.at_points
    alphas = np.array([each.alpha for each in found])
    weights = dict(enumerate(each.penalty_weights for each in found))
    return Fit(
        layout,
        model,
        {index: each for index, each in weights.items() if each is not None},
        result.mean_alpha,
        [],
        components_=layout.on_features(model.functions),
        mean_=layout.on_features(model.offsets[0]) + constants,
        scores_=np.column_stack([each.scores for each in found]),
        alpha_=alphas,
        fwhm_=regression.fwhm(alphas),
        n_iter_=np.array([each.n_iter for each in found]),
        explained_variance_=result.squares / (len(found[0].scores) - 1),
        explained_variance_ratio_=result.ratios,
        selection_curves_=[
            Bunch(alphas=curve.alphas, fwhm=regression.fwhm(curve.alphas), criterion=curve.values)
            for curve in (each.curve for each in found)
            if curve is not None
        ],
        n_components_=len(found),
        n_features_in_=len(constants if layout.points is None else layout.points),
        leftover=leftover,
        reproducibility=result.reproducibility,
        adjustment=training.adjustment,
    )
