"""Apply a model to another cohort: learn its new sites, score it, and compare it."""

from __future__ import annotations

import copy
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import stats

from nilearn_smfpca._checks import listed, warn
from nilearn_smfpca._typing import BoolArray, FloatArray
from nilearn_smfpca.analysis.identity import agree, recognised
from nilearn_smfpca.core.components import score_samples
from nilearn_smfpca.core.dataset import Dataset
from nilearn_smfpca.core.harmonization import scale_of_new_level, without_effects
from nilearn_smfpca.core.mean import centre, estimate_mean
from nilearn_smfpca.core.variance import adjusted_squares, measure, variance_ratios
from nilearn_smfpca.decomposition import SMFPCA, adopt, cohort_of, fit_of
from nilearn_smfpca.exceptions import InferenceWarning, OutlierWarning
from nilearn_smfpca.fitting.adjustment import Adjustment
from nilearn_smfpca.fitting.fit import Fit
from nilearn_smfpca.fitting.global_mean import GLOBAL_MEAN
from nilearn_smfpca.fitting.outliers import find_outliers
from nilearn_smfpca.inputs.cohort import Cohort
from nilearn_smfpca.inputs.column_types import how_to_make_labels
from nilearn_smfpca.inputs.covariates import is_named_like_codes
from nilearn_smfpca.inputs.subjects import locate

_LEAST_SUBJECTS, _ENOUGH_SUBJECTS = 3, 20
_SWEEPS = 10  # over new levels that share subjects, as those of two columns do
_FAR_SCORE = 1e-5  # the chance of so large a score in the training cohort's population
_FAR_RESIDUAL, _LEAST_FACTOR = 5.0, 1.4  # in robust SDs of its logarithm, and as a ratio


def adapt_model(model: SMFPCA, cohort: pd.DataFrame) -> SMFPCA:
    """Learn the levels of ``adjust`` and ``adjust_scale`` that a model has not seen.

    A new level's mean, and its variance, are taken from its subjects. So whatever they all share
    is removed with it: a site of patients alone loses its difference from the controls.

    Parameters
    ----------
    model : SMFPCA
        A fitted model. It is not changed.
    cohort : DataFrame
        A cohort table. Each new level needs 3 subjects, and a warning says if it has under 20.
        With ``outliers="exclude"``, outliers are not used.

    Returns
    -------
    adapted : SMFPCA
        A new model. Its components, and its scores at the known levels, are the old one's.

    See Also
    --------
    associate_scores : Test which components relate to a variable.
    match_components : Compare the components of two fits.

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
    is_flagged, outliers = _screened(fit, subjects).rule != "", fit.params.outliers
    if is_flagged.any() and outliers != "ignore":
        fate = (
            "not used to estimate the new levels" if outliers == "exclude" else "used nevertheless"
        )
        flagged = listed(list(is_flagged.index[is_flagged]))
        warn(f"These subjects are flagged as outliers, and are {fate}: {flagged}.", OutlierWarning)
    if outliers == "exclude":
        subjects = subjects.only(~is_flagged.to_numpy())
    table = old.table(subjects.covariates)
    for name in [name for name, levels in old.coding.levels.items() if levels is None]:
        old = _with_codes_as_labels(old, table[name])
    coding, is_new = old.coding.with_levels_of(table := old.table(table))
    coding.check(table)
    added = {n: own[len(old.coding.levels[n] or []) :] for n, own in coding.levels.items() if own}
    new = [(name, level) for name, levels in added.items() for level in levels]
    design = coding.design(table)
    members = design[:, is_new].T > 0
    names = [f"{name} {level!r}" for name, level in new]
    _check_counts(names, members.sum(axis=1).tolist())

    raw = replace(fit.preprocessor, adjustment=None).transform(subjects, model.max_distance)
    residuals = without_effects(
        raw, np.c_[np.ones(len(table)), design[:, ~is_new]], old.effects_at(raw)
    )
    subjects.refuse_empty(raw.count_observations())
    effects, at_points, residuals = _means(residuals, members)
    places = 1 + np.cumsum(~is_new)[is_new]
    learnt = replace(old, coding=coding, effects=np.insert(old.effects, places, effects, axis=0))
    if old.point_effects is not None:
        learnt = replace(
            learnt, point_effects=np.insert(old.point_effects, places, at_points, axis=0)
        )
    if old.scales is not None and old.variances is not None and old.noise is not None:
        own = members[[name == old.scaled for name, _ in new]]
        levels = (residuals.take(np.flatnonzero(rows)) for rows in own)
        scales = [scale_of_new_level(level, old.variances, old.noise) for level in levels]
        learnt = replace(learnt, scales=np.vstack([old.scales, *scales]))
    preprocessor = replace(fit.preprocessor, adjustment=learnt)
    fit = replace(fit, preprocessor=preprocessor, adapted=[*fit.adapted, *names])
    return copy.deepcopy(adopt(copy.copy(model), fit))


def _with_codes_as_labels(adjustment: Adjustment, column: pd.Series) -> Adjustment:
    """Meet new values of what the model took for a number, if they are or may be codes."""
    name, coding = str(column.name), adjustment.coding
    is_declared, known = isinstance(column.dtype, pd.CategoricalDtype), coding.two_values.get(name)
    can_be_labels = known and not any(name in factors for factors in coding.products)
    if is_declared and can_be_labels:
        return adjustment.as_labels(name)
    if is_declared or (is_named_like_codes(column) and not column.isin(known or []).all()):
        way_out = how_to_make_labels() + ("" if can_be_labels else " and fit the model again")
        raise ValueError(
            f"The model took {name!r} for a number, so it would extrapolate a slope to these "
            f"values. If they are codes, {way_out}. If they are numbers, give them a decimal point."
        )
    return adjustment


def _check_counts(names: list[str], counts: list[int]) -> None:
    def under(least: int) -> str:
        return listed([f"{a} has {n}" for a, n in zip(names, counts, strict=True) if n < least])

    if few := under(_LEAST_SUBJECTS):
        raise ValueError(
            f"Too few subjects to learn a level from: {few}, and the minimum is {_LEAST_SUBJECTS}. "
            "Add subjects, merge levels, or leave those subjects out."
        )
    if few := under(_ENOUGH_SUBJECTS):
        warn(
            f"Too few subjects to learn a level well: {few}, and {_ENOUGH_SUBJECTS} are advised. "
            "What they share by chance is removed from their scores.",
            InferenceWarning,
        )


def _means(residuals: Dataset, members: BoolArray) -> tuple[FloatArray, FloatArray, Dataset]:
    """Return each new level's mean at the vertices and at the points, and what is then left."""
    n_points, n_vertices = residuals.basis.shape
    effects, at_points = np.zeros((len(members), n_vertices)), np.zeros((len(members), n_points))
    for _ in range(_SWEEPS if np.any(members.sum(axis=0) > 1) else 1):
        for level, rows in enumerate(members):
            own = residuals.take(np.flatnonzero(rows))
            mean = estimate_mean(own, own.regression())
            effects[level] += mean.at_vertices
            at_points[level] += mean.at_points
            residuals = without_effects(residuals, 1.0 * rows[:, None], mean.at_points[None])
    return effects, at_points, residuals


def _screened(fit: Fit, cohort: Cohort) -> pd.DataFrame:
    """Look for failed processing, among these subjects alone."""
    if len(cohort.subjects) < 2:
        return cohort.subjects.assign(rule="", reason="")
    covariates = fit.adjustment.table(cohort.covariates) if fit.adjustment else pd.DataFrame()
    return find_outliers(cohort, fit.used, covariates)


def score_new_cohort(fit: Fit, cohort: Cohort) -> tuple[pd.DataFrame, FloatArray | None]:
    """Return the columns of ``subjects_`` that apply, and the explained variance, if it is known.

    Subjects are flagged if they are outliers among themselves, or unlike the training subjects.
    Only the former are ever excluded, as in a fit: the latter may well be a group of patients.
    """
    dataset = fit.dataset(cohort)
    scored = score_samples(fit.components, dataset, with_error=True)
    scores = np.where(scored.counts[:, None] > 0, scored.scores, np.nan)
    screened = _screened(fit, cohort).reason.to_numpy()
    rows = zip(screened, scores, scored.residuals, strict=True)
    reasons = [reason or _unlike(fit, own, residual) for reason, own, residual in rows]
    names = [f"smfpca{index}" for index in range(fit.count)]
    subjects = pd.DataFrame(scores, cohort.subjects.index, names).assign(
        residual=scored.residuals, flagged=list(map(bool, reasons)), reason=reasons
    )
    subjects["excluded"] = (screened != "") & (fit.params.outliers == "exclude")
    subjects["in_training"] = _in_training(fit, scored.scores, cohort.subjects)
    if fit.params.adjust_global:
        subjects[GLOBAL_MEAN] = pd.DataFrame(cohort.covariates)[GLOBAL_MEAN].to_numpy()
    usable = np.flatnonzero((scored.counts > 0) & ~subjects.excluded)
    return subjects, _explained(dataset.take(usable), scores[usable])


def _in_training(fit: Fit, scores: FloatArray, stated: pd.DataFrame) -> BoolArray:
    """Mark the model's own maps, and other scans of its people if the scores bear the IDs out."""
    is_known = recognised(fit, scores, None, tol=1e-6) >= 0
    is_known |= recognised(fit, scores, stated) >= 0
    people = locate(stated.person, fit.subjects.person)
    again = (people >= 0) & ~is_known
    return np.asarray(is_known | (again & agree(scores[again], fit.scores[people[again]])))


def _unlike(fit: Fit, scores: FloatArray, residual: float) -> str:
    if np.isnan(residual):
        return "has no observation on the model's surface"
    n = int(fit.included.sum())
    if np.all((own := fit.components.residuals[fit.included]) > 0):
        # The training subjects' residuals lack what the fit took up of their noise.
        used = fit.count + (len(fit.adjustment.effects) if fit.adjustment else 1)
        ratio = residual / np.median(own)
        spread = stats.median_abs_deviation(np.log(own), scale="normal")
        limit = max(np.exp(_FAR_RESIDUAL * spread), _LEAST_FACTOR)
        if not 1 / limit < ratio < limit * np.sqrt((n + used) / max(n - used, 1)):
            return f"unlike the training cohort: its residual is {ratio:.3g} times as large"
    distances = np.abs(scores) / fit.score_sd
    if distances.max() > stats.t.isf(_FAR_SCORE / 2, n - 1):
        name = fit.names[distances.argmax()]
        return f"unlike the training cohort: {distances.max():.1f} SDs from the mean on {name}"
    return ""


def _explained(dataset: Dataset, scores: FloatArray) -> FloatArray | None:
    """Measure as ``explained_variance_ratio_`` does, around this cohort's own mean."""
    if len(scores) < scores.shape[1] + 2:
        return None
    regression = dataset.regression()
    sizes = measure(centre(dataset, regression, None)[1], regression, dataset.on_vertices)
    squares = adjusted_squares(scores - scores.mean(axis=0))
    return variance_ratios(squares, sizes.norms.sum()) if sizes.norms.any() else None
