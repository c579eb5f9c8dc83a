"""Correlate cleaned series with seeds, a few vertices at a time."""

import numpy as np

from nilearn_smfpca._typing import AnyArray, BoolArray, FloatArray
from nilearn_smfpca.connectivity.cleaning import Cleaner, column_squares
from nilearn_smfpca.runtime.threads import slices

_SERIES_AT_ONCE = 200
_NOTHING_LEFT = 1e-20  # of a series' sum of squares: the rest is rounding errors
_CANCELLATION = 1e-6  # a difference of squares below this share has lost too many digits


def has_signal(kept_frames: AnyArray) -> BoolArray:
    """Mark the rows that are finite and vary."""
    varies = (kept_frames != kept_frames[:, :1]).any(axis=1)
    return varies & np.isfinite(kept_frames).all(axis=1)


def clean_seeds(series: FloatArray, cleaner: Cleaner) -> FloatArray:
    """Turn rows of seed series into cleaned columns of unit length; NaN if nothing is left."""
    filtered, before = cleaner.filtered(series)
    cleaned = cleaner.residuals(filtered)
    return cleaned / _lengths(column_squares(cleaned), before)


def correlate(series: AnyArray, seeds: FloatArray, cleaner: Cleaner) -> FloatArray:
    """Return Pearson's r, (n_seeds, n_series), with NaN for a series without a signal.

    The seeds are orthogonal to the nuisance, so the regression only changes a series' length.
    One product gives all that is needed.
    """
    n_seeds = seeds.shape[1]
    probes = np.vstack([seeds.T, cleaner.nuisance.T])
    correlations = np.empty((n_seeds, len(series)))
    with np.errstate(invalid="ignore", over="ignore"):
        for rows in slices(len(series), _SERIES_AT_ONCE):
            filtered, before = cleaner.filtered(series[rows])
            products = probes @ filtered
            total = column_squares(filtered) if cleaner.filters else before
            left = total - column_squares(products[n_seeds:])
            if (inexact := left < _CANCELLATION * total).any():
                cleaned = cleaner.residuals(filtered[:, inexact])
                left[inexact] = column_squares(cleaned)
                products[:n_seeds, inexact] = seeds.T @ cleaned
            correlations[:, rows] = products[:n_seeds] / _lengths(left, before)
    return correlations


def correlate_with_halves(
    series: AnyArray, seeds: list[FloatArray], cleaners: list[Cleaner]
) -> FloatArray:
    """Do the same for a run and for its earlier and later frames, each with its seeds and cleaner.

    Without a filter one pass serves all three, which nearly halves the time: on each half, the
    whole run's seeds and confounds span hardly more than the half's own.
    """
    whole = cleaners[0]
    if whole.filters:
        return np.array([correlate(series, *each) for each in zip(seeds, cleaners, strict=True)])
    probes = [np.c_[own, cleaner.nuisance] for own, cleaner in zip(seeds, cleaners, strict=True)]
    spans = [slice(0, cleaners[1].n_frames), slice(-cleaners[2].n_frames, None)]
    bases = [_row_basis(np.c_[probes[0][s], p]) for s, p in zip(spans, probes[1:], strict=True)]
    sums = [np.empty((len(basis), len(series))) for basis in bases]
    squares = np.empty((3, len(series)))
    with np.errstate(invalid="ignore", over="ignore"):
        for rows in slices(len(series), _SERIES_AT_ONCE):
            frames = whole.shifted(series[rows])
            for half, span in enumerate(spans):
                sums[half][:, rows] = bases[half] @ frames[span]
                squares[1 + half, rows] = column_squares(frames[span])
        squares[0] = squares[1] + squares[2]
        products = [np.add(*((bases[h] @ probes[0][spans[h]]).T @ sums[h] for h in (0, 1)))]
        products += [(bases[h] @ probes[1 + h]).T @ sums[h] for h in (0, 1)]

        n_seeds, found = seeds[0].shape[1], []
        for own, total, seed, cleaner in zip(products, squares, seeds, cleaners, strict=True):
            left = total - column_squares(own[n_seeds:])
            found.append(own[:n_seeds] / _lengths(left, total))
            if (inexact := ~(left >= _CANCELLATION * total)).any():
                found[-1][:, inexact] = correlate(series[inexact], seed, cleaner)
    return np.array(found)


def _row_basis(columns: FloatArray) -> FloatArray:
    vectors, sizes, _ = np.linalg.svd(columns, full_matrices=False)
    return np.ascontiguousarray(vectors[:, sizes > 1e-11].T)  # no column is longer than 1


def _lengths(squares: FloatArray, before: FloatArray) -> FloatArray:
    return np.sqrt(np.where(squares > _NOTHING_LEFT * before, squares, np.nan))
