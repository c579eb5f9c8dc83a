"""Apply a model to another cohort: learn its new sites, score it, and compare it."""

import copy
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import stats

from nilearn_smfpca._checks import listed, warn
from nilearn_smfpca._typing import BoolArray, FloatArray
from nilearn_smfpca.core.components import score_samples
from nilearn_smfpca.core.dataset import Columns, Samples
from nilearn_smfpca.core.harmonization import scale_of_new_level, without_effects
from nilearn_smfpca.core.mean import estimate_mean
from nilearn_smfpca.core.problem import Problem
from nilearn_smfpca.core.variance import adjusted_squares, measure, variance_ratios
from nilearn_smfpca.exceptions import InferenceWarning, OutlierWarning
from nilearn_smfpca.fem.surface import Surface
from nilearn_smfpca.fitting.adjusting import Adjustment
from nilearn_smfpca.fitting.base import Estimator, SMFPCABase, adopt, cohort_of, fit_of
from nilearn_smfpca.fitting.record import Fit
from nilearn_smfpca.fitting.scoring import samples_of, without_covariates
from nilearn_smfpca.fitting.subjects import find_outliers
from nilearn_smfpca.inputs.cohort import Cohort
from nilearn_smfpca.inputs.covariates import columns_of

_LEAST_SUBJECTS, _ENOUGH_SUBJECTS = 3, 20
_SWEEPS = 10  # over new levels that share subjects, as those of two columns do
_FAR_SCORE = 1e-5  # the chance of so large a score in the training cohort's population
_FAR_RESIDUAL, _LEAST_FACTOR = 5.0, 1.4  # in robust SDs of its logarithm, and as a ratio


def adapt_model(model: Estimator, cohort: pd.DataFrame) -> Estimator:
    """Learn the levels of ``adjust`` and ``adjust_scale`` that a model has not seen.

    A new level's mean, and its variance, are taken from its subjects. So whatever they all share
    is removed with it: a site of patients alone loses its difference from the controls.

    Parameters
    ----------
    model : SMFPCA
        A fitted model. It is not changed.
    cohort : DataFrame
        A cohort table. Each new level needs 3 subjects, and a warning says if it has under 20.
        With ``outliers="exclude"``, subjects that look odd are not learnt from.

    Returns
    -------
    adapted : SMFPCA
        A new model. Its components, and its scores at the known levels, are the old one's.

    Examples
    --------
    >>> import pandas as pd
    >>> from nilearn_smfpca import SMFPCA, adapt_model, datasets
    >>> data = datasets.make_sphere(n_samples=90)
    >>> cohort = pd.DataFrame({"map": list(data.X), "site": ["a", "b", "c"] * 30})
    >>> model = SMFPCA(2, mesh=data.mesh, adjust="site").fit(cohort.query("site != 'c'"))
    >>> adapt_model(model, cohort).transform(cohort).shape
    (90, 2)
    """
    fit = fit_of(model)
    if fit.adjustment is None:
        warn("The model adjusts for nothing, so there is nothing to adapt.")
        return copy.deepcopy(model)
    old, subjects = fit.adjustment, cohort_of(model, cohort)
    reasons = screen_newcomers(fit, subjects)
    if odd := [str(name) for name, why in zip(subjects.ids, reasons, strict=True) if why]:
        fate = "not learnt from" if model.outliers == "exclude" else "learnt from all the same"
        if model.outliers != "ignore":
            warn(f"These subjects look odd, and are {fate}: {listed(odd)}.", OutlierWarning)
        if model.outliers == "exclude":
            subjects = subjects.only(np.array([not why for why in reasons]))
    table = columns_of(subjects.covariates, list(old.coding.levels), "adjust")
    coding, is_new = old.coding.with_levels_of(table)
    new = [
        (name, level)
        for name, levels in coding.levels.items()
        for level in (levels or [])[len(old.coding.levels[name] or []) :]
    ]
    design = coding.design(table)
    members = design[:, is_new].T > 0
    names = [f"{name} {level!r}" for name, level in new]
    _check_counts(names, members.sum(axis=1).tolist())

    samples = without_covariates(
        fit, fit.layout.samples(subjects, model.max_distance), design[:, ~is_new]
    )
    centre = fit.model.offsets_at(samples)[:1]
    residuals = without_effects(samples, np.ones((len(table), 1)), centre)
    with subjects.naming_subjects():
        residuals.centred(np.zeros(centre.shape[1]))  # which refuses a subject without values
    effects, point_effects, residuals = _means(fit, residuals, members)

    scaling = old.scaling
    if scaling is not None:
        own = [rows for (name, _), rows in zip(new, members, strict=True) if name == scaling.column]
        scales = [scale_of_new_level(_problem(fit, residuals, r), scaling.spread) for r in own]
        scaling = replace(scaling, scales=np.vstack([scaling.scales, *scales]))
    adjustment = Adjustment(
        coding,
        _merged(old.effects, effects, is_new),
        None if old.point_effects is None else _merged(old.point_effects, point_effects, is_new),
        scaling,
    )
    adapted = copy.deepcopy(model)
    changes = replace(fit_of(adapted), adjustment=adjustment, adapted=[*fit.adapted, *names])
    return adopt(adapted, changes)


def _check_counts(names: list[str], counts: list[int]) -> None:
    def under(least: int) -> str:
        return listed([f"{a} has {n}" for a, n in zip(names, counts, strict=True) if n < least])

    if few := under(_LEAST_SUBJECTS):
        raise ValueError(
            f"Too few subjects to learn a level from: {few}, and {_LEAST_SUBJECTS} are the least. "
            "Add subjects, merge levels, or leave those subjects out."
        )
    if few := under(_ENOUGH_SUBJECTS):
        warn(
            f"Too few subjects to learn a level well: {few}, and {_ENOUGH_SUBJECTS} would do. What "
            "they share by chance is removed from their scores.",
            InferenceWarning,
        )


def _problem(fit: Fit, samples: Samples, rows: BoolArray) -> Problem:
    values = samples.values[np.flatnonzero(rows)]
    return Problem(Surface.of(fit.layout.mesh), Samples(values, samples.basis), Columns.of(values))


def _means(
    fit: Fit, residuals: Samples, members: BoolArray
) -> tuple[FloatArray, FloatArray, Samples]:
    """Return each new level's mean at the vertices and at the points, and what is then left."""
    n_points, n_vertices = residuals.basis.shape
    effects, at_points = np.zeros((len(members), n_vertices)), np.zeros((len(members), n_points))
    for _ in range(_SWEEPS if np.any(members.sum(axis=0) > 1) else 1):
        for level, rows in enumerate(members):
            problem = _problem(fit, residuals, rows)
            mean = estimate_mean(problem.samples, problem.columns, problem.regression())
            effects[level] += mean.at_vertices
            at_points[level] += mean.at_points
            residuals = without_effects(residuals, 1.0 * rows[:, None], mean.at_points[None])
    return effects, at_points, residuals


def _merged(old: FloatArray, new: FloatArray, is_new: BoolArray) -> FloatArray:
    merged = np.empty((len(is_new), old.shape[1]))
    merged[~is_new] = old
    if is_new.any():
        merged[is_new] = new
    return merged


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
    return find_outliers(cohort, layout.geometry, columns, layout.used, covariates)


def score_newcomers(model: SMFPCABase, cohort: Cohort) -> Scores:
    """Score each subject, and flag those that are odd or unlike the training subjects."""
    fit = fit_of(model)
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
