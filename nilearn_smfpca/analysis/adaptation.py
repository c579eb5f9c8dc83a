"""Teach a model the sites, or other levels, of another cohort."""

import copy
import warnings
from dataclasses import replace

import numpy as np
import pandas as pd

from nilearn_smfpca._checks import listed
from nilearn_smfpca._typing import BoolArray, FloatArray
from nilearn_smfpca.analysis.newcomers import screen_newcomers
from nilearn_smfpca.core.data.mean import estimate_mean
from nilearn_smfpca.core.data.problem import Problem
from nilearn_smfpca.core.data.samples import Columns, Samples
from nilearn_smfpca.core.extensions.adjustment import without_effects
from nilearn_smfpca.core.extensions.scaling import scale_of_new_level
from nilearn_smfpca.fem.surface import Surface
from nilearn_smfpca.fitting.adjusting import Adjustment
from nilearn_smfpca.fitting.base import Estimator, adopt, cohort_of, record_of
from nilearn_smfpca.fitting.record import Fit
from nilearn_smfpca.fitting.scoring import without_covariates
from nilearn_smfpca.inputs.covariates import columns_of

_LEAST_SUBJECTS, _ENOUGH_SUBJECTS = 3, 20
_SWEEPS = 10  # over new levels that share subjects, as those of two columns do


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
    fit = record_of(model)
    if fit.adjustment is None:
        warnings.warn("The model adjusts for nothing, so there is nothing to adapt.", stacklevel=2)
        return copy.deepcopy(model)
    old, subjects = fit.adjustment, cohort_of(model, cohort)
    reasons = screen_newcomers(fit, subjects)
    if odd := [str(name) for name, why in zip(subjects.ids, reasons, strict=True) if why]:
        fate = "not learnt from" if model.outliers == "exclude" else "learnt from all the same"
        if model.outliers != "ignore":
            warnings.warn(f"These subjects look odd, and are {fate}: {listed(odd)}.", stacklevel=2)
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
    changes = replace(record_of(adapted), adjustment=adjustment, adapted=[*fit.adapted, *names])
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
        warnings.warn(
            f"Too few subjects to learn a level well: {few}, and {_ENOUGH_SUBJECTS} would do. What "
            "they share by chance is removed from their scores.",
            stacklevel=3,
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
