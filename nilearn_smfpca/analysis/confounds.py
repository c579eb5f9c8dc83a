"""Components that are the global mean, or that follow a batch which the model does not know of."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy import stats

from nilearn_smfpca._checks import in_python
from nilearn_smfpca._typing import FloatArray
from nilearn_smfpca.fem.rows import safe_divide
from nilearn_smfpca.fitting.fit import Fit
from nilearn_smfpca.fitting.global_mean import GLOBAL_MEAN
from nilearn_smfpca.formats.tables import ID_COLUMN, find_heading
from nilearn_smfpca.inputs.covariates import is_named_like_codes, is_numeric
from nilearn_smfpca.inputs.subjects import natural_key, people_among

_GLOBAL = 0.95  # a correlation
_STRONG, _LEVEL = 0.15, 0.01  # a share of variance, and the error rate of each of the two checks
_LEAST_UNITS, _PER_LEVEL, _MOST_CODES = 20, 5, 10
_RELATIVES = 3  # so many neighbours of an ID may be family, even if no groups say so


def global_mean_cautions(fit: Fit) -> Iterator[str]:
    """Say which component is each subject's global mean."""
    means = fit.subjects.get(GLOBAL_MEAN, pd.Series(0.0, fit.subjects.index))[fit.included]
    for name, scores in zip(fit.names, fit.scores[fit.included].T, strict=True):
        if means.nunique() > 1 and abs(r := np.corrcoef(scores, means)[0, 1]) > _GLOBAL:
            remove = in_python("adjust_global=True", "--adjust-global")
            rotate = in_python("rotation='varimax'", "--rotation varimax")
            yield (
                f"{name} is essentially each map's global mean (r = {r:.3f}). For regional "
                f"patterns, remove that mean with {remove}, or fit more components with {rotate}."
            )


def batch_cautions(fit: Fit, table: pd.DataFrame, modelled: list[str]) -> Iterator[str]:
    """Check the scores against the order of the IDs, and against the unmodelled columns.

    ``table`` has a row for each of the model's subjects. One row stands for each family or person,
    and what the modelled terms explain of its scores is taken out first.
    """
    subjects = fit.subjects.reset_index(drop=True)[fit.included]
    units = subjects.family if fit.grouped_by else people_among(subjects.person)
    subjects = subjects.groupby(np.asarray(units)).sample(random_state=0)
    if len(subjects) < _LEAST_UNITS:
        return
    table = table.iloc[subjects.index].dropna(axis=1, how="all")
    factors = {find_heading(each, table.columns) for n in modelled for each in (n, *n.split(":"))}
    known = [name for name in table if name in factors]
    scores = stats.rankdata(fit.tested_scores[subjects.index], axis=0)
    design = np.hstack([np.ones((len(table), 1)), *(_coded(table[name]) for name in known)])
    left = scores - design @ np.linalg.lstsq(design, scores, rcond=None)[0]
    if subjects.id.notna().all():
        order = sorted(range(len(left)), key=lambda row: natural_key(subjects.id.iloc[row]))
        for name, own in zip(fit.names, left[order].T, strict=True):
            if (r := _long_correlation(own, _LEVEL / fit.count)) > _STRONG:
                yield (
                    f"{name} follows the order of the IDs: the scores of nearby IDs correlate "
                    f"{r:.2f}. That suggests a site or batch effect. If you know the batches, add "
                    f"them to the table and to {in_python('adjust', '--adjust')}."
                )
    ignored = {fit.grouped_by, fit.id_column, ID_COLUMN, GLOBAL_MEAN, *fit.names, *known}
    others = [name for name in table if name not in ignored]
    for column in others:
        full = np.c_[design, _coded(table[column])]
        effects, _, rank, _ = np.linalg.lstsq(full, left, rcond=1e-9)
        count, freedom = rank - np.linalg.matrix_rank(design), len(left) - rank
        if count < 1 or freedom < 1:
            continue
        shares = safe_divide(np.sum((full @ effects) ** 2, axis=0), np.sum(left**2, axis=0))
        p = stats.beta.sf(shares, count / 2, freedom / 2) * len(others) * fit.count
        shares = 1 - (1 - shares) * (count + freedom) / freedom
        for index in np.flatnonzero((p < _LEVEL) & (shares > _STRONG)):
            how = in_python(f"adjust={[column]}", f"--adjust {column}")
            yield (
                f"{fit.names[index]} relates strongly to {column!r} (R² = {shares[index]:.2f}), "
                f"which was neither tested nor adjusted for. If it is a nuisance, add {how}."
            )


def _coded(column: pd.Series) -> FloatArray:
    """Return a number's ranks, or the indicators of labels or codes if each has enough subjects."""
    levels = pd.factorize(column if is_numeric(column) else column.astype(str))[0]
    is_few = levels.max() < len(column) / _PER_LEVEL
    if is_numeric(column) and not (
        is_few and (levels.max() < _MOST_CODES or is_named_like_codes(column))
    ):
        return (column.rank(pct=True).astype(float) - 0.5).fillna(0).to_numpy()[:, None]
    return 1.0 * (levels[:, None] == np.arange(levels.max() + 1 if is_few else 0))


def _long_correlation(scores: FloatArray, level: float) -> float:
    """Return the mean autocorrelation beyond the reach of a family, or 0 if it may be chance."""
    n_lags = int(np.clip(len(scores) // 20, 4, 20))
    lags = range(1, 1 + _RELATIVES + n_lags)
    products = np.array([np.mean(scores[lag:] * scores[:-lag]) for lag in lags])
    near, far = np.split(products / (np.mean(scores**2) or 1), [_RELATIVES])
    # Bartlett's formula, in which any excess of the near lags counts as family resemblance.
    error = (1 + 2 * np.maximum(near - far.mean(), 0).sum()) / np.sqrt(len(scores) * n_lags)
    return float(far.mean()) if far.mean() > stats.norm.isf(level) * error else 0.0
