"""Whether the same subject gets the same score twice."""

import itertools

import numpy as np
import pandas as pd
from scipy import sparse, stats

from nilearn_smfpca._checks import component_name
from nilearn_smfpca._typing import BoolArray, FloatArray, IntArray
from nilearn_smfpca.analysis.crossfitting import cross_fitted, rows_of
from nilearn_smfpca.analysis.identity import recognised
from nilearn_smfpca.analysis.pairing import pairs_of, people_in, rows_in, training_subjects
from nilearn_smfpca.core.data.samples import Samples
from nilearn_smfpca.core.model import score_samples
from nilearn_smfpca.fem.rows import over_norms
from nilearn_smfpca.fitting.base import SMFPCABase, cohort_of, record_of
from nilearn_smfpca.fitting.record import Fit
from nilearn_smfpca.fitting.scoring import design_of, samples_of
from nilearn_smfpca.inputs import CohortLike
from nilearn_smfpca.inputs.cohort import Cohort

RELIABLE = 0.4  # below it, a score is mostly noise of the measurement
LEAST_PAIRS = 5
_FAINT = 0.1
_MOST_SEARCHED = 10**7  # values; in larger cohorts the choice of smoothing matters little
_CONFIDENCE = 0.95


def score_reliability(
    model: SMFPCABase, first: CohortLike, second: CohortLike, *, whole: CohortLike | None = None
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

    Examples
    --------
    >>> from nilearn_smfpca import SMFPCA, RSFCMapper, datasets, score_reliability
    >>> cohort = datasets.make_resting_state(n_subjects=20)
    >>> mapper = RSFCMapper(cohort.seed).fit(cohort.imgs)
    >>> model = SMFPCA(1, fwhm=15).fit(mapper.transform(cohort.imgs))
    >>> score_reliability(model, *mapper.transform_halves(cohort.imgs)).icc.gt(0.8).tolist()
    [True]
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
    scores, fixed = scores[:, usable], np.ones((usable.sum(), 1))
    if np.all(subjects < 0):
        return _intraclass(scores, fixed, families, np.ones(1))
    if (design := design_of(fit, cohorts[0], is_lenient=True)) is not None:
        fixed = np.c_[fixed, design[rows[0]][usable]]
    both = [rows_of(each, np.flatnonzero(usable)) for each in both]
    if whole is None:
        training = _as_fitted(fit, both, scores)
    else:
        fitted_on = cohort_of(model, whole)
        training = _placed(model, fitted_on, rows_in(fitted_on, cohorts[0], rows[0][usable]))

    def estimate(choose_again: bool) -> pd.DataFrame:
        unseen = cross_fitted(model, both, training, families, choose_again)
        # Subjects that are scored by each other's noise make the estimate vary more: about three
        # times as much where none of a component's variance holds up in unseen subjects.
        holds_up = over_norms(unseen.mean(axis=0).var(axis=0), scores.mean(axis=0).var(axis=0))
        return _intraclass(unseen, fixed, families, 3 - 2 * np.minimum(holds_up, 1))

    table = estimate(choose_again=False)
    # The smoothing was chosen with these subjects too. For a component that is hardly more than
    # noise, that picks the width at which they agree by chance, so it is chosen again without them.
    is_faint = table.ci_low < _FAINT
    if is_faint.any() and fit.selection_curves_ and training.values.size <= _MOST_SEARCHED:
        table[is_faint] = estimate(choose_again=True)[is_faint]
    return table


def _placed(model: SMFPCABase, cohort: Cohort, rows: IntArray) -> Samples:
    fit = record_of(model)
    # The covariates of an excluded subject may be unknown to the model.
    samples = samples_of(fit, cohort, model.max_distance, is_lenient=not fit.included.all())
    return rows_of(samples, rows)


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
        "component_name": list(map(component_name, range(len(z)))),
    }
    return pd.DataFrame(columns)
