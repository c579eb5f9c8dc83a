"""Trials on complete data, in the space of the samples.

With S the smoother and B the points' Gram matrix, two matrices of samples by samples say all that
a trial needs: K = X S X' has each fold's scores as top eigenvectors, and H = X S B S X' the sums of
squares of their functions. They cost a solve per sample for each alpha, once. After that a
component costs next to nothing, so this pays when the samples are few or the components many:
it saves about two fifths of a fit of ten components. Solving in single precision saves
about a fifth.
"""

import numpy as np
from scipy import linalg

from nilearn_smfpca._typing import BoolArray, FloatArray
from nilearn_smfpca.core.algorithm import Candidate
from nilearn_smfpca.core.gram import smoothed_gram
from nilearn_smfpca.core.operators import CompleteData
from nilearn_smfpca.core.solving.lanczos import top_eigenvectors
from nilearn_smfpca.fem.rows import row_dots
from nilearn_smfpca.fem.smoother import Regression, product_shares
from nilearn_smfpca.runtime.threads import parallel_map, slices

_ROWS_AT_ONCE = 32
_LARGE = 2**18  # from so many values on, single precision serves: six digits, in half the time
_MOST_CANCELLATION = 300  # of sums of squares, up to which that leaves the criterion five digits
_MOST_SAMPLES = 600


def grams_pay(n_samples: int, n_searches: int) -> bool:
    """Tell whether a solve for each sample costs less than the iterations of all the searches."""
    return n_searches > 0 and n_samples <= min(80 + 40 * n_searches, _MOST_SAMPLES)


class Grams:
    """K and H for each alpha that has been tried, kept up to date as components are removed."""

    def __init__(self, data: CompleteData, regression: Regression) -> None:
        self._data, self._regression = data, regression
        self._is_single = data.n_samples * data.basis.shape[0] > _LARGE
        self._squares = 0.0  # of the data, when the first pair was built
        self._pairs: dict[float, FloatArray] = {}  # K and H, stacked

    def __contains__(self, alpha: float) -> bool:
        return alpha in self._pairs

    def prepare(self, alphas: list[float]) -> None:
        """Compute what is missing. A lone alpha then has all the threads to itself."""
        missing = [alpha for alpha in alphas if alpha not in self._pairs]
        if not missing:
            return
        shape = self._data.n_samples, self._data.basis.shape[0]
        left = np.empty(shape, np.float32 if self._is_single else float)
        for rows in slices(len(left), _ROWS_AT_ONCE):
            np.divide(self._data.left(rows), self._data.unit, out=left[rows], casting="same_kind")
        self._squares = self._squares or self._data.unit**2 * float(np.vdot(left, left))
        pairs = parallel_map(lambda alpha: self._build(alpha, left), missing)
        self._pairs.update(zip(missing, pairs, strict=True))

    def start_again_if_inexact(self, mean_square_left: float) -> bool:
        """Go over to double precision if so little is left that rounding errors would show."""
        squares_left = mean_square_left * self._data.n_samples * self._regression.weights.sum()
        is_inexact = self._is_single and self._squares > _MOST_CANCELLATION * squares_left
        if is_inexact:
            self._is_single, self._pairs = False, {}
        return is_inexact

    def trial(self, alpha: float, train: BoolArray) -> Candidate:
        """Fit each training set. The functions themselves are never formed."""
        self.prepare([alpha])
        fits, squares = self._pairs[alpha]
        scores = top_eigenvectors(lambda u: u @ fits * train, np.cos(np.arange(len(fits))) * train)
        projections, energies = scores @ fits, row_dots(scores @ squares, scores)
        penalties = np.maximum(row_dots(projections, scores) - energies, 0)
        energies = np.broadcast_to(energies[:, None], projections.shape)
        return Candidate(np.empty((len(train), 0)), penalties, projections, energies, 1, True)

    def leading(self, alpha: float, count: int) -> FloatArray:
        """Return the first few scores of all samples, to start the exact solution from."""
        return _top(self._pairs[alpha][0], count)

    def deflate(self, scores: FloatArray, values: FloatArray, beta: float | None) -> None:
        """Follow X - u v', before the data do. ``beta`` is any alpha for which v = S X'u."""
        length = np.linalg.norm(scores) or 1.0
        u, v = scores / length, values * length

        def changes(alpha: float) -> tuple[FloatArray, FloatArray]:
            shares = product_shares(alpha, beta)
            if beta is None or beta not in self._pairs or shares is None:
                return self._by_solving(alpha, v)
            own, other, (ours, theirs) = self._pairs[alpha] @ u, self._pairs[beta] @ u, shares
            fit = ours * own[0] - theirs * other[0]
            energy = ours * own[1] - theirs * fit
            own_fit = ours * u @ fit - theirs * u @ other[1]
            return np.array([fit, energy]), np.array(
                [own_fit, ours * u @ energy - theirs * own_fit]
            )

        updated = parallel_map(
            lambda each: _less(self._pairs[each], u, *changes(each)), self._pairs
        )
        self._pairs = dict(zip(self._pairs, updated, strict=True))

    def project(self, scores: FloatArray) -> None:
        """Follow X - u u'X."""
        u = scores / (np.linalg.norm(scores) or 1.0)
        for alpha, pair in self._pairs.items():
            self._pairs[alpha] = _less(pair, u, pair @ u, pair @ u @ u)

    def _by_solving(self, alpha: float, v: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Return (X S v, X S B S v) and (v'S v, v'S B S v)."""
        smooth = self._data.smoothing(self._regression.smoother(alpha))
        once = smooth(v[None])
        return self._data.dot(np.vstack([once, smooth(once)])), np.array([v, once[0]]) @ once[0]

    def _build(self, alpha: float, left: FloatArray) -> FloatArray:
        smoother, smoothed = self._regression.smoother(alpha), np.empty_like(left)
        if left.dtype == np.float32:
            smoother = smoother.in_single_precision()
        fits = smoothed_gram(self._data.smoothing(smoother), left.__getitem__, len(left), smoothed)
        return self._data.unit**2 * np.array([(fits + fits.T) / 2, smoothed @ smoothed.T], float)


def _less(grams: FloatArray, u: FloatArray, cross: FloatArray, own: FloatArray) -> FloatArray:
    """Return Gram matrices of X - u v', given those of X, of X with v, and of v."""
    half = u[:, None] * (cross - own[:, None] / 2 * u)[:, None]
    return grams - half - half.transpose(0, 2, 1)


def _top(gram: FloatArray, count: int) -> FloatArray:
    """Return the top eigenvectors as rows."""
    last = max(len(gram) - count, 0), len(gram) - 1
    return linalg.eigh(gram, subset_by_index=last, check_finite=False)[1].T
