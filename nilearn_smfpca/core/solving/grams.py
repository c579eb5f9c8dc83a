"""Trials on complete data, in the space of the samples.

With S the smoother and B the points' Gram matrix, two matrices of samples by samples say all that
a trial needs: K = X S X' has each fold's scores as top eigenvectors, and H = X S B S X' the sums of
squares of their functions. They cost a solve per sample for each alpha, once. After that a
component costs next to nothing, so this pays when the samples are few or the components many:
it saves about two fifths of a fit of ten components. Solving in single precision saves
about a fifth.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from nilearn_smfpca._typing import BoolArray, FloatArray
from nilearn_smfpca.core.algorithm import Candidate
from nilearn_smfpca.core.operators import CompleteData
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


@dataclass(frozen=True)
class _Pair:
    fits: FloatArray  # K
    energies: FloatArray  # H


class Grams:
    """K and H for each alpha that has been tried, kept up to date as components are removed."""

    def __init__(self, data: CompleteData, regression: Regression) -> None:
        self._data, self._regression = data, regression
        self._is_single = data.n_samples * data.basis.shape[0] > _LARGE
        self._squares = 0.0  # of the data, when the first pair was built
        self._pairs: dict[float, _Pair] = {}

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
        pair = self._pairs[alpha]
        scores = np.zeros(train.shape)
        for own, rows in zip(scores, train, strict=True):
            own[rows] = _top(pair.fits[rows][:, rows], 1)[0]
        projections, energies = scores @ pair.fits, row_dots(scores @ pair.energies, scores)
        penalties = np.maximum(row_dots(projections, scores) - energies, 0)
        energies = np.broadcast_to(energies[:, None], projections.shape)
        return Candidate(np.empty((len(train), 0)), penalties, projections, energies, 1, True)

    def leading(self, alpha: float, count: int) -> FloatArray:
        """Return the first few scores of all samples, to start the exact solution from."""
        return _top(self._pairs[alpha].fits, count)

    def deflate(self, scores: FloatArray, values: FloatArray, beta: float | None) -> None:
        """Follow X - u v', before the data do. ``beta`` is any alpha for which v = S X'u."""
        length = np.linalg.norm(scores) or 1.0
        u, v = scores / length, values * length

        def changes(alpha: float) -> tuple[FloatArray, FloatArray, float, float]:
            shares = product_shares(alpha, beta)
            if beta is None or beta not in self._pairs or shares is None:
                return self._by_solving(alpha, v)
            own, other, (ours, theirs) = self._pairs[alpha], self._pairs[beta], shares
            fit = ours * own.fits @ u - theirs * other.fits @ u
            energy = ours * own.energies @ u - theirs * fit
            own_fit = ours * u @ fit - theirs * u @ other.energies @ u
            return fit, energy, own_fit, ours * u @ energy - theirs * own_fit

        def updated(alpha: float) -> _Pair:
            pair, (fit, energy, own_fit, own_energy) = self._pairs[alpha], changes(alpha)
            return _Pair(
                _less(pair.fits, u, fit, own_fit), _less(pair.energies, u, energy, own_energy)
            )

        self._pairs = dict(zip(self._pairs, parallel_map(updated, self._pairs), strict=True))

    def project(self, scores: FloatArray) -> None:
        """Follow X - u u'X."""
        u = scores / (np.linalg.norm(scores) or 1.0)
        for alpha, pair in self._pairs.items():
            both = (
                _less(each, u, each @ u, float(u @ each @ u)) for each in (pair.fits, pair.energies)
            )
            self._pairs[alpha] = _Pair(*both)

    def _by_solving(
        self, alpha: float, v: FloatArray
    ) -> tuple[FloatArray, FloatArray, float, float]:
        """Return X S v, X S B S v, v'S v and v'S B S v."""
        data, smoother = self._data, self._regression.smoother(alpha)
        once = data.evaluate(smoother.solve(data.load(v[None])))
        twice = data.evaluate(smoother.solve(data.load(once)))
        fit, energy = data.dot(np.vstack([once, twice]))
        return fit, energy, float(once[0] @ v), float(once[0] @ once[0])

    def _build(self, alpha: float, left: FloatArray) -> _Pair:
        data, smoother = self._data, self._regression.smoother(alpha)
        if left.dtype == np.float32:
            smoother = smoother.in_single_precision()
        smoothed = np.empty_like(left)

        def smooth(rows: slice) -> None:
            smoothed[rows] = data.evaluate(smoother.solve(data.load(left[rows])))

        parallel_map(smooth, slices(len(left), _ROWS_AT_ONCE))
        fits, energies = (
            self._data.unit**2 * (smoothed @ each.T).astype(float) for each in (left, smoothed)
        )
        return _Pair((fits + fits.T) / 2, energies)


def _less(gram: FloatArray, u: FloatArray, cross: FloatArray, own: float) -> FloatArray:
    """Return the Gram matrix of X - u v', given that of X, of X with v, and of v."""
    half = np.outer(u, cross - own / 2 * u)
    return gram - half - half.T


def _top(gram: FloatArray, count: int) -> FloatArray:
    """Return the top eigenvectors as rows."""
    last = max(len(gram) - count, 0), len(gram) - 1
    return linalg.eigh(gram, subset_by_index=last, check_finite=False)[1].T
