"""Whether the same subject gets the same score twice."""

from __future__ import annotations

import itertools
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import sparse, stats

from nilearn_smfpca._checks import component_name, listed, warn
from nilearn_smfpca._typing import BoolArray, FloatArray, IntArray
from nilearn_smfpca.analysis.identity import partners, recognised, remeasured
from nilearn_smfpca.analysis.refit import refit
from nilearn_smfpca.core.components import score_samples
from nilearn_smfpca.core.dataset import Dataset
from nilearn_smfpca.decomposition import SMFPCA, cohort_of, fit_of
from nilearn_smfpca.exceptions import InferenceWarning
from nilearn_smfpca.fem.rows import safe_divide
from nilearn_smfpca.fitting.fit import Fit
from nilearn_smfpca.inputs import CohortLike
from nilearn_smfpca.inputs.subjects import natural_key, subjects_of

RELIABLE = 0.4  # below it, a score is mostly noise of the measurement
LEAST_PAIRS = 5
HALVES, VISITS, UNKNOWN = "the halves of each scan", "two visits", "two measurements"
_FAINT = 0.1
_MOST_SEARCHED = 10**7  # values; in larger cohorts the choice of smoothing matters little
_CONFIDENCE = 0.95
_MOST_FOLDS, _MOST_SEARCHES = 20, 5


def score_reliability(
    model: SMFPCA, first: CohortLike, second: CohortLike, *, whole: CohortLike | None = None
) -> pd.DataFrame:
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
    whole : the same forms, default=None
        With halves, the whole scans' maps that the model was fitted on, for the refits. Otherwise
        the mean of the halves stands in. For short scans with many confounds that is noisier, and
        a noisy component may then share in the reliability of one of similar size.

    Returns
    -------
    reliability : DataFrame
        One row per ``component`` (from 0; its ``component_name`` is PC1 and so on):

        - ``icc``, with its 95% interval from ``ci_low`` to ``ci_high``: the share of one
          measurement's variance that repeats in the other. A shift of everyone does not count.
        - ``icc_of_mean``: the same for the two together, so for a whole scan. Under 0.4, the
          score is mostly noise.
        - ``n``: the number of pairs.

        A report calls the measurements visits if their sessions differ, and halves given ``whole``.

    See Also
    --------
    bootstrap_components : Estimate the sampling error of the components.
    RSFCMapper.transform_halves : Make a map from each half of a scan.

    References
    ----------
    Shrout, P. E. and Fleiss, J. L. (1979). Intraclass correlations: uses in assessing rater
    reliability. Psychological Bulletin, 86(2), 420-428.

    Examples
    --------
    >>> from nilearn_smfpca import SMFPCA, RSFCMapper, datasets, score_reliability
    >>> cohort = datasets.make_resting_state(n_subjects=20)
    >>> mapper = RSFCMapper(cohort.seed).fit(cohort.imgs)
    >>> model = SMFPCA(1, fwhm=15).fit(mapper.transform(cohort.imgs))
    >>> score_reliability(model, *mapper.transform_halves(cohort.imgs)).icc.gt(0.8).tolist()
    [True]
    """
    fit = fit_of(model)
    cohorts = cohort_of(model, first), cohort_of(model, second)
    found = partners(fit, *cohorts, "second")
    rows = np.flatnonzero(found >= 0), found[found >= 0]
    unpaired = (each.subjects.index.delete(own) for each, own in zip(cohorts, rows, strict=True))
    if alone := list(itertools.chain(*unpaired)):
        warn(f"Left out, as measured only once: {listed(alone)}.")
    is_lenient = not fit.included.all()  # the covariates of an excluded subject may be unknown
    both = [
        fit.dataset(each, is_lenient).take(own) for each, own in zip(cohorts, rows, strict=True)
    ]
    scored = [score_samples(fit.components, each) for each in both]
    scores = np.array([each.scores for each in scored])
    stated = cohorts[0].subjects.iloc[rows[0]]
    subjects = remeasured(fit, scores, stated)
    usable = (scored[0].counts > 0) & (scored[1].counts > 0)
    usable &= (subjects < 0) | fit.included[subjects]
    families = _families(fit, subjects, stated.person, usable)
    if (count := len(set(families))) < LEAST_PAIRS:
        raise ValueError(
            f"{count} people or families have both measurements, but at least {LEAST_PAIRS} "
            "are needed to estimate a reliability."
        )
    scores, fixed = scores[:, usable], np.ones((usable.sum(), 1))
    sessions = pd.DataFrame(
        [c.subjects.session.to_numpy()[r] for c, r in zip(cohorts, rows, strict=True)]
    )
    source = VISITS if (sessions.nunique() > 1).any() else UNKNOWN if whole is None else HALVES
    if np.all(subjects < 0):
        return _intraclass(scores, fixed, families, np.ones(1), source)
    if fit.adjustment is not None:
        covariates = fit.adjustment.table(cohorts[0].covariates).iloc[rows[0][usable]]
        fixed = np.c_[fixed, fit.adjustment.coding.design(covariates)]
        families = fit.adjustment.units(covariates, families)
    both = [each.take(np.flatnonzero(usable)) for each in both]
    families = both[0].ranked(families)
    if whole is None:
        training = _as_fitted(fit, both, scores)
    else:
        fitted_on = cohort_of(model, whole)
        own = partners(fit, cohorts[0], fitted_on, "whole")[rows[0][usable]]
        if lacking := list(stated.index[usable][own < 0]):
            raise ValueError(f"whole lacks {listed(lacking)}. Give the maps of the model's fit.")
        training = fit.dataset(fitted_on, is_lenient).take(own)

    def estimate(choose_again: bool) -> pd.DataFrame:
        unseen = _cross_fitted(fit, both, training, fixed[:, 1:], families, choose_again)
        # Subjects that are scored by each other's noise make the estimate vary more: about three
        # times as much where none of a component's variance holds up in unseen subjects.
        holds_up = safe_divide(unseen.mean(axis=0).var(axis=0), scores.mean(axis=0).var(axis=0))
        return _intraclass(unseen, fixed, families, 3 - 2 * np.minimum(holds_up, 1), source)

    table = estimate(choose_again=False)
    # The smoothing was chosen with these subjects too. For a component that is hardly more than
    # noise, that picks the width at which they agree by chance, so it is chosen again without them.
    is_faint = table.ci_low < _FAINT
    if is_faint.any() and fit.components.curves and training.values.size <= _MOST_SEARCHED:
        table[is_faint] = estimate(choose_again=True)[is_faint]
    return table


def _families(fit: Fit, subjects: IntArray, people: pd.Series, usable: BoolArray) -> IntArray:
    """Return the model's own groups, if enough of them are usable, or else the people."""
    labels = np.arange(len(subjects)) if people.isna().any() else pd.factorize(people)[0]
    if (groups := fit.groups) is not None:
        families = np.where(subjects >= 0, -2 - groups.to_numpy()[subjects], labels)
        labels = families if len(set(families[usable])) >= LEAST_PAIRS else labels
    return np.asarray(pd.factorize(labels[usable])[0])


def _as_fitted(fit: Fit, both: list[Dataset], scores: FloatArray) -> Dataset:
    """Return what the model was fitted on: one measurement, both as rows, or else their mean."""
    one, other = (each.values for each in both)
    if not isinstance(one, np.ndarray) or not isinstance(other, np.ndarray):
        basis = sparse.csr_array(sparse.vstack([each.basis for each in both]))
        return Dataset(sparse.csr_array(sparse.hstack([one, other])), basis, both[0].mesh)
    is_seen = [np.mean(recognised(fit, each, None) >= 0) > 0.5 for each in scores]
    if any(is_seen):
        return both[0].with_values(np.vstack(list(itertools.compress([one, other], is_seen))))
    return both[0].with_values((np.fmin(one, other) + np.fmax(one, other)) / 2)


def _intraclass(
    scores: FloatArray, fixed: FloatArray, families: IntArray, inflation: FloatArray, source: str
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
        "component_name": list(map(component_name, range(len(z)))),
    }
    table = pd.DataFrame(columns)
    table.attrs["source"] = source
    return table


def _cross_fitted(
    fit: Fit,
    both: list[Dataset],
    training: Dataset,
    design: FloatArray,
    families: IntArray,
    choose_again: bool,
) -> FloatArray:
    """Score each fold of families by the others' components, which may choose their widths."""
    folds = families % (_MOST_SEARCHES if choose_again else _MOST_FOLDS)
    n_rows, held_out = training.values.shape[0], np.unique(folds)[:, None] == folds
    if n_rows < 0.7 * fit.included.sum() and not choose_again:
        warn(
            f"Only {len(folds)} of the model's {fit.included.sum()} subjects have both visits or "
            "halves, and the refits use those alone. The reliability may be too low.",
            InferenceWarning,
        )
    counts = np.tile(~held_out, n_rows // len(folds)).astype(int)
    if counts.sum(axis=1).min() <= fit.count:
        raise ValueError(
            f"{len(folds)} subjects are too few to refit {fit.count} components without "
            "each. Give both measurements of more subjects, or fit fewer components."
        )
    labels = np.tile(families, n_rows // len(folds)) if choose_again else None
    tiled = np.tile(design, (n_rows // len(folds), 1)) if design.size else None
    refits = itertools.chain(
        *refit(fit, training, tiled, counts, lambda _, batch: list(batch), labels)
    )
    scores = np.empty((2, len(folds), fit.count))
    for rows, found in zip(held_out, refits, strict=True):
        for own, dataset in zip(scores, both, strict=True):
            at_points = dataset.at_points(found.components.offsets)
            at_points[0] = dataset.columns.mean  # each measurement has its own
            scorer = replace(found.components, point_offsets=at_points)
            scored = score_samples(scorer, dataset.take(np.flatnonzero(rows)))
            own[rows] = found.aligned(scored.scores.T).T
    return scores


def between_visits(model: SMFPCA, cohort: pd.DataFrame) -> pd.DataFrame | None:
    """Compare each person's first two sessions, in the order of their labels."""
    visits = subjects_of(cohort).dropna()
    visits = visits.sort_values("session", key=lambda own: own.map(natural_key), kind="stable")
    visits = visits[visits.person.duplicated(keep=False)]
    if visits.person.nunique() < LEAST_PAIRS:
        return None
    rank = visits.groupby("person").cumcount()
    return score_reliability(model, *(cohort.loc[rank.index[rank == each]] for each in (0, 1)))
