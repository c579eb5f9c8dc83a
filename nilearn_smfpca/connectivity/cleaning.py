"""Clean a run's series, and correlate them with seeds.

Both work in place on (n_frames, n_series) arrays. They cost a few dense products per frame
whatever the run's length, and each saves about half of a filtered seed map's time: the filter
against SciPy's, and the spline against one matrix for the whole run.

With a filter: cut censored ends, interpolate the gaps, detrend, filter, censor, and regress
out the confounds treated alike. Without one: regress on the kept frames, at their true times.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy import linalg, signal
from scipy.interpolate import CubicSpline

from nilearn_smfpca._checks import check_positive
from nilearn_smfpca._typing import AnyArray, BoolArray, FloatArray, IntArray
from nilearn_smfpca.runtime.threads import slices

_ORDER = 5  # as in nilearn
_FRAMES_AT_ONCE = 22
# A knot's pull on a cubic spline falls about fourfold with each knot between.
_SPLINE_REACH, _KNOTS_AT_ONCE = 28, 48
# What is left of a confound must exceed its rounding errors, or it is redundant. Those are at
# least this share of its variation, which also covers text files of eight digits.
_LEAST_ROUNDING, _ROUNDING_MARGIN = 1e-8, 4
_FRAMES_IN_CACHE = 128
LEAST_FRAMES = 3
_SERIES_AT_ONCE = 200
_NOTHING_LEFT = 1e-20  # of a series' sum of squares: the rest is rounding errors
_CANCELLATION = 1e-6  # a difference of squares below this share has lost too many digits


class GapFiller:
    """The cubic spline (not-a-knot) through the kept frames, at the frames between them."""

    def __init__(self, kept: IntArray) -> None:
        gaps = np.setdiff1d(np.arange(kept[-1]), kept)
        tile = np.searchsorted(kept, gaps) // _KNOTS_AT_ONCE
        self._tiles = []
        for index in np.unique(tile):
            start = index * _KNOTS_AT_ONCE
            knots = kept[max(start - _SPLINE_REACH, 0) : start + _KNOTS_AT_ONCE + _SPLINE_REACH]
            window, missing = slice(knots[0], knots[-1] + 1), gaps[tile == index]
            impulses = knots[:, None] == np.arange(window.start, window.stop)
            self._tiles.append((missing, window, CubicSpline(knots, impulses)(missing)))

    def __call__(self, series: FloatArray) -> None:
        """Fill the gaps, which must hold finite values."""
        for missing, window, weights in self._tiles:
            series[missing] = weights @ series[window]


class ZeroPhaseFilter:
    """``scipy.signal.sosfiltfilt`` of a Butterworth filter, with its default odd padding.

    One matrix turns the filter's state and some frames into their output and the next state.
    In the array the state lies just before those frames, and so moves along with the work.
    """

    def __init__(self, high_pass: float | None, low_pass: float | None, t_r: float) -> None:
        kind = "highpass" if high_pass else "lowpass"
        if high_pass and low_pass:
            kind = "bandpass"
        cutoffs = [each for each in (high_pass, low_pass) if each]
        sections = signal.butter(_ORDER, np.squeeze(cutoffs), kind, output="sos", fs=1 / t_r)
        self._steady = signal.sosfilt_zi(sections).reshape(-1, 1)
        self._steps = {n: _step(sections, n) for n in range(1, _FRAMES_AT_ONCE + 1)}
        self.padding = 3 * (_ORDER * len(cutoffs) + 1)
        self.margins = len(self._steady) + self.padding, self.padding

    def __call__(self, work: FloatArray) -> None:
        """Filter the frames that lie between the ``margins``, which are scratch space."""
        n_states, pad = len(self._steady), self.padding
        padded = work[n_states:]
        first, last = padded[pad], padded[-pad - 1]
        padded[:pad] = 2 * first - padded[2 * pad : pad : -1]
        padded[-pad:] = 2 * last - padded[-pad - 2 : -2 * pad - 2 : -1]
        blocks = [
            (work[each.start : each.stop + n_states], self._steps[each.stop - each.start])
            for each in slices(len(padded), _FRAMES_AT_ONCE)
        ]
        work[:n_states] = self._steady * padded[0]
        for block, (forward, _) in blocks:
            block[:] = forward @ block
        work[-n_states:] = self._steady[::-1] * work[-n_states - 1]
        for block, (_, backward) in reversed(blocks):
            block[:] = backward @ block


butterworth = lru_cache(maxsize=8)(ZeroPhaseFilter)


def _step(sections: FloatArray, n_frames: int) -> tuple[FloatArray, FloatArray]:
    """Return the matrix from (state, frames) to (output, state), and its mirror in time."""
    n_states = 2 * len(sections)
    states, frames = np.split(np.eye(n_states + n_frames), [n_states])
    initial = states.reshape(len(sections), 2, -1)
    output, final = signal.sosfilt(sections, frames, axis=0, zi=initial)
    forward = np.vstack([output, final.reshape(n_states, -1)])
    return forward, forward[::-1, ::-1].copy()


@dataclass(frozen=True)
class Cleaning:
    """What is done to every run."""

    detrend: bool
    low_pass: float | None
    high_pass: float | None

    @property
    def filters(self) -> bool:
        """Whether there is a cutoff."""
        return bool(self.low_pass or self.high_pass)


class Cleaner:
    """The cleaning of one run. Cleaned series are columns, with 0 at the censored frames."""

    def __init__(
        self, cleaning: Cleaning, confounds: FloatArray, kept: IntArray, t_r: float | None
    ) -> None:
        self.filters = cleaning.filters
        self._filter = _checked_filter(cleaning, t_r, kept) if cleaning.filters else None
        if len(kept) < LEAST_FRAMES:
            raise ValueError(f"Too few frames: {len(kept)} are kept. Leave this run out.")
        self._span = slice(kept[0], kept[-1] + 1)
        self._kept = kept - kept[0]
        self.n_frames = int(self._kept[-1]) + 1
        self._censored = np.setdiff1d(np.arange(self.n_frames), self._kept)
        self._fill_gaps = GapFiller(self._kept) if self._filter else None

        times = np.linspace(-1, 1, self.n_frames)[:, None]
        # A filter must not see the trend. Without one it is simply a regressor.
        self._line = times / np.linalg.norm(times) if cleaning.detrend and self._filter else None
        trends = times ** np.arange(2 if cleaning.detrend and not self._filter else 1)
        self.nuisance = self._nuisance_basis(trends[self._kept], confounds)

        n_removed = self.nuisance.shape[1]
        # A filter can hide that the confounds alone would use up every frame.
        n_independent = np.linalg.matrix_rank(confounds[kept]) if confounds.size else 0
        if len(kept) < max(n_independent + 1, n_removed) + 2:
            raise ValueError(
                f"Too few frames: {len(kept)} are kept, and removing {confounds.shape[1]} "
                "confounds leaves nothing to correlate. Use fewer confounds, censor less, or "
                "leave this run out."
            )
        self.freedom = len(kept) * _share_of_spectrum(cleaning, t_r) - n_removed

    def filtered(self, series: AnyArray) -> tuple[FloatArray, FloatArray]:
        """Do all but the regression to rows of frames. Also return their sums of squares before.

        A series that is constant over the kept frames becomes exactly 0.
        """
        before, after = self._filter.margins if self._filter else (0, 0)
        work = np.empty((before + self.n_frames + after, len(series)), order="C" if before else "F")
        frames = work[before : before + self.n_frames]
        self.shifted(series, frames)
        squares = column_squares(frames)
        if self._filter and self._fill_gaps:
            self._fill_gaps(frames)
            if self._line is not None:
                slopes = self._line.T @ frames
                for slab in slices(self.n_frames, _FRAMES_IN_CACHE):
                    frames[slab] -= self._line[slab] * slopes
            self._filter(work)
            frames[self._censored] = 0
        return frames, squares

    def shifted(self, series: AnyArray, frames: FloatArray | None = None) -> FloatArray:
        """Turn rows of frames into columns that start at 0, in ``frames`` if that is given."""
        if frames is None:
            frames = np.empty((self.n_frames, len(series)), order="F")
        series = series[:, self._span].T
        first = series[0].astype(float)
        for slab in slices(self.n_frames, _FRAMES_IN_CACHE if self._filter else self.n_frames):
            frames[slab] = series[slab]
            frames[slab] -= first
        frames[self._censored] = 0
        return frames

    def residuals(self, filtered: FloatArray) -> FloatArray:
        """Regress out the mean, the trend and the confounds."""
        for _ in range(2):  # the second time removes the rounding errors of the first
            filtered = filtered - self.nuisance @ (self.nuisance.T @ filtered)
        return filtered

    def _nuisance_basis(self, trends: FloatArray, confounds: FloatArray) -> FloatArray:
        """Find an orthonormal basis of the trends and of the confounds that are not redundant."""
        trends = np.linalg.qr(trends)[0]
        rounding = _rounding(confounds[self._span][self._kept])
        treated = self.filtered(confounds.T)[0][self._kept] / rounding
        treated -= trends @ (trends.T @ treated)
        if treated.size:
            directions, sizes, _ = linalg.qr(treated, mode="economic", pivoting=True)
            treated = directions[:, np.abs(np.diag(sizes)) > _ROUNDING_MARGIN]
        on_kept = np.linalg.qr(np.hstack([trends, treated]))[0]
        basis = np.zeros((self.n_frames, on_kept.shape[1]))
        basis[self._kept] = on_kept
        return basis


def column_squares(columns: FloatArray) -> FloatArray:
    """Return the sum of squares of each column."""
    return np.einsum("ij,ij->j", columns, columns)


def _rounding(columns: FloatArray) -> FloatArray:
    """Estimate the norm of each column's rounding errors, in single precision if it was so."""
    with np.errstate(over="ignore"):
        is_single = np.all(columns == columns.astype(np.float32), axis=0)
    is_exact = np.all(columns == np.round(columns), axis=0)
    precision = np.where(is_single & ~is_exact, np.finfo(np.float32).eps / 4, np.finfo(float).eps)
    size, variation = np.linalg.norm([columns, columns - columns.mean(axis=0)], axis=1)
    return np.where(size > 0, np.maximum(precision * size, _LEAST_ROUNDING * variation), 1)


def _share_of_spectrum(cleaning: Cleaning, t_r: float | None) -> float:
    if not cleaning.filters or t_r is None:
        return 1.0
    nyquist = 0.5 / t_r
    return ((cleaning.low_pass or nyquist) - (cleaning.high_pass or 0)) / nyquist


def _checked_filter(cleaning: Cleaning, t_r: float | None, kept: IntArray) -> ZeroPhaseFilter:
    if t_r is None:
        raise ValueError("Filtering needs the repetition time (TR). Give t_r in seconds.")
    check_positive(t_r, "t_r")
    highest = cleaning.low_pass or cleaning.high_pass or 0
    if highest >= 0.5 / t_r:
        raise ValueError(
            f"The filter's cutoff of {highest} Hz is not below the Nyquist frequency, "
            f"{0.5 / t_r:.4g} Hz at t_r={t_r}. Lower it, and check that t_r is in seconds."
        )
    chosen = butterworth(cleaning.high_pass, cleaning.low_pass, float(t_r))
    span = int(np.ptp(kept)) + 1 if len(kept) else 0
    if span <= chosen.padding:
        raise ValueError(
            f"Too few frames for the filter: the run spans {span}, and needs more than "
            f"{chosen.padding}. Leave this run out, or do not filter."
        )
    return chosen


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
