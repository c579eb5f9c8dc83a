"""Whether the same subject gets the same score twice."""

import itertools
import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import sparse, stats

from nilearn_smfpca._typing import BoolArray, FloatArray, IntArray
from nilearn_smfpca.analysis.identity import recognised
from nilearn_smfpca.analysis.pairing import pairs_of, people_in, training_subjects
from nilearn_smfpca.analysis.refitting import matched, set_up_refits
from nilearn_smfpca.core.data.samples import Columns, Samples
from nilearn_smfpca.core.extensions.resampling import refitter
from nilearn_smfpca.core.model import Model, score_samples
from nilearn_smfpca.core.solving.budget import resources
from nilearn_smfpca.fem.rows import over_norms
from nilearn_smfpca.fitting.base import SMFPCABase, cohort_of, record_of
from nilearn_smfpca.fitting.record import Fit
from nilearn_smfpca.fitting.scoring import design_of, samples_of
from nilearn_smfpca.inputs import CohortLike
from nilearn_smfpca.inputs.cohort import Cohort
from nilearn_smfpca.runtime.threads import parallel_map, slices

RELIABLE = 0.4  # below it, a score is mostly noise of the measurement
LEAST_PAIRS = 5
_MOST_FOLDS, _FOLDS_AT_ONCE = 20, 10
_CONFIDENCE = 0.95


def score_reliability(model: SMFPCABase, first: CohortLike, second: CohortLike) -> pd.DataFrame:
    """Tell differences between people from noise, given two measurements of each.

    Components agree with the very noise that they were fitted to. So if these are the model's own
    subjects, each is scored by a refit that saw neither it nor its family. Give all of them then.

    Parameters
    ----------
    model : SMFPCA
        A model fitted on these subjects or on others. It is not changed.
    first, second : cohort table, sequence of maps, or array
        The halves of each scan, from :meth:`RSFCMapper.transform_halves`, or two visits. Tables are
        matched by id, whatever the session. Subjects that the model excluded are left out.

    Returns
    -------
    reliability : DataFrame
        One row per ``component`` (from 0):

        - ``icc``, with its 95% interval from ``ci_low`` to ``ci_high``: the share of one
          measurement's variance that repeats in the other. A shift of everyone does not count.
        - ``icc_of_mean``: the same for the two together, so for a whole scan. Under 0.4, the
          score is mostly noise.
        - ``n``: the number of pairs.

    Examples
    --------
    >>> from nilearn_smfpca import SMFPCA, datasets, score_reliability
    >>> data = datasets.make_sphere()
    >>> model = SMFPCA(2, mesh=data.mesh).fit(data.X)
    >>> score_reliability(model, data.X, data.X[::-1]).icc_of_mean.lt(0.4).tolist()
    [True, True]
    """
    fit = record_of(model)
    cohorts = cohort_of(model, first), cohort_of(model, second)
    rows = pairs_of(*cohorts)
    both = [_placed(model, cohort, own) for cohort, own in zip(cohorts, rows, strict=True)]
    scored = [score_samples(fit.model, each, allow_empty=True) for each in both]
    scores = np.array([each.scores for each in scored])
    ids = None if cohorts[0].stated_ids is None else cohorts[0].stated_ids[rows[0]]
    subjects = training_subjects(fit, scores, ids)

    usable = (scored[0].counts > 0) & (scored[1].counts > 0)
    usable &= (subjects < 0) | fit.included[subjects]
    families = _families(fit, subjects, ids, usable)
    if (count := len(set(families))) < LEAST_PAIRS:
        raise ValueError(
            f"{count} people or families have both measurements, and {LEAST_PAIRS} are the least "
            "from which a reliability can be estimated."
        )
    scores, fixed, inflation = scores[:, usable], np.ones((usable.sum(), 1)), np.ones(1)
    if np.any(subjects >= 0):
        both = [_rows_of(each, np.flatnonzero(usable)) for each in both]
        unseen = _cross_fitted(model, both, _as_fitted(fit, both, scores), families)
        # Subjects that are scored by each other's noise make the estimate vary more: about three
        # times as much where none of a component's variance holds up in unseen subjects.
        holds_up = over_norms(unseen.mean(axis=0).var(axis=0), scores.mean(axis=0).var(axis=0))
        inflation = 3 - 2 * np.minimum(holds_up, 1)
        scores = unseen
        if (design := design_of(fit, cohorts[0], is_lenient=True)) is not None:
            fixed = np.c_[fixed, design[rows[0]][usable]]
    return _intraclass(scores, fixed, families, inflation)


def _placed(model: SMFPCABase, cohort: Cohort, rows: IntArray) -> Samples:
    fit = record_of(model)
    # The covariates of an excluded subject may be unknown to the model.
    samples = samples_of(fit, cohort, model.max_distance, is_lenient=not fit.included.all())
    return _rows_of(samples, rows)


def _rows_of(samples: Samples, rows: IntArray) -> Samples:
    if np.array_equal(rows, np.arange(samples.values.shape[0])):
        return samples
    return Samples(samples.values[rows], samples.basis)


def _families(fit: Fit, subjects: IntArray, ids: pd.Index | None, usable: BoolArray) -> IntArray:
    """Return the model's own groups, or else the people, as numbers."""
    labels = np.arange(len(subjects)) if ids is None else pd.factorize(people_in(ids))[0]
    if fit.subjects and (groups := fit.subjects.groups) and groups.numbers.max() >= LEAST_PAIRS:
        labels = np.where(subjects >= 0, -1 - groups.numbers[subjects], labels)
    return np.asarray(pd.factorize(labels[usable])[0])


def _as_fitted(fit: Fit, both: list[Samples], scores: FloatArray) -> Samples:
    """Return what the model was fitted on: one measurement, both as rows, or else their mean."""
    one, other = (each.values for each in both)
    if not isinstance(one, np.ndarray) or not isinstance(other, np.ndarray):
        basis = sparse.csr_array(sparse.vstack([each.basis for each in both]))
        return Samples(sparse.csr_array(sparse.hstack([one, other])), basis)
    is_seen = [np.mean(recognised(fit, each, None) >= 0) > 0.5 for each in scores]
    if any(is_seen):
        return Samples(np.vstack(list(itertools.compress([one, other], is_seen))), both[0].basis)
    return Samples((np.fmin(one, other) + np.fmax(one, other)) / 2, both[0].basis)


def _cross_fitted(
    model: SMFPCABase, both: list[Samples], training: Samples, families: IntArray
) -> FloatArray:
    """Score each fold of families by the components of the others."""
    fit, folds = record_of(model), families % _MOST_FOLDS
    n_rows, held_out = training.values.shape[0], np.unique(folds)[:, None] == folds
    if n_rows < 0.7 * fit.included.sum():
        warnings.warn(
            f"Only {len(folds)} of the model's {fit.included.sum()} subjects have both "
            "measurements. The components are refitted on those, so the reliability may be too "
            "low.",
            stacklevel=3,
        )
    counts = np.tile(~held_out, n_rows // len(folds)).astype(int)
    if counts.sum(axis=1).min() <= fit.n_components_:
        raise ValueError(
            f"{len(folds)} subjects are too few to refit {fit.n_components_} components without "
            "each. Give both measurements of more subjects, or fit fewer components."
        )
    problem, settings = set_up_refits(model, training)
    with resources(problem, settings.n_alphas, model.n_jobs, model.max_memory):
        refit = refitter(problem, settings)
        batches = parallel_map(refit, [counts[own] for own in slices(len(counts), _FOLDS_AT_ONCE)])

    integrated = problem.surface.integrate(fit.model.functions)
    scores = np.empty((2, len(folds), fit.n_components_))
    centres = [Columns.of(each.values).mean for each in both]
    for rows, found in zip(held_out, itertools.chain(*batches), strict=True):
        functions = matched(integrated, found.functions)[0]
        offsets = np.vstack([fit.model.offsets[0], functions])
        for own, samples, centre in zip(scores, both, centres, strict=True):
            scorer = Model(functions, fit.model.penalties, offsets, None)
            if samples.share_points:  # each measurement has its own mean
                at_points = np.vstack([centre, (samples.basis @ functions.T).T])
                scorer = replace(scorer, point_offsets=at_points)
            own[rows] = score_samples(scorer, _rows_of(samples, np.flatnonzero(rows))).scores
    return scores


def _intraclass(
    scores: FloatArray, fixed: FloatArray, families: IntArray, inflation: FloatArray
) -> pd.DataFrame:
    """Compute ICC(3, 1). Its interval is the wider of the normal theory's and the jackknife's."""
    one, other = scores - fixed @ (np.linalg.pinv(fixed) @ scores)
    sums, differences = (
        pd.DataFrame(each**2).groupby(families).sum().to_numpy()
        for each in (one + other, one - other)
    )

    def fisher_z(between: FloatArray, within: FloatArray) -> FloatArray:
        least = 1e-15 * (between + within) + np.finfo(float).tiny
        return np.log(np.maximum(between, least) / np.maximum(within, least)) / 2

    z = fisher_z(sums.sum(axis=0), differences.sum(axis=0))
    without_each = fisher_z(sums.sum(axis=0) - sums, differences.sum(axis=0) - differences)
    freedom = max(len(families) - np.linalg.matrix_rank(fixed) - 1, 1)
    variance = np.maximum(1 / freedom, (len(sums) - 1) * without_each.var(axis=0))
    margin = stats.t.ppf((1 + _CONFIDENCE) / 2, len(sums) - 1) * np.sqrt(inflation * variance)
    columns = {
        "component": np.arange(len(z)),
        "icc": np.tanh(z),
        "ci_low": np.tanh(z - margin),
        "ci_high": np.tanh(z + margin),
        "icc_of_mean": 1 - np.exp(-2 * z),  # Spearman and Brown's 2 icc / (1 + icc)
        "n": len(families),
    }
    return pd.DataFrame(columns)
