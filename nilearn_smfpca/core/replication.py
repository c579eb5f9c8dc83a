"""How many components to keep: a count, a fraction of the variance, or all that replicate.

The figure for the first k is the smallest principal cosine between their spans in two halves,
so that ties among them do no harm. Each half's span comes from the top eigenvectors of its block
of X S X'. That matrix is computed once per width, and then serves any number of splits.
"""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np
from scipy import linalg

from nilearn_smfpca._typing import FloatArray, IntArray
from nilearn_smfpca.core.dataset import Dataset
from nilearn_smfpca.core.gram import smoothed_gram
from nilearn_smfpca.core.operators import Data
from nilearn_smfpca.fem.smoother import Regression, alpha_for_width
from nilearn_smfpca.runtime.threads import parallel_map, slices

_RANK_CHECKED_FOR_FRACTION = 32
_RECENT_COMPONENTS = 5
REPLICATES = 0.7  # from this cosine on, the halves share half of even their weakest direction
_LEAST_TRIED, _MOST_TRIED, _LOOK_AHEAD = 10, 40, 3
_NEAR = 0.05  # other splits, or a few other subjects, move a figure this far
_N_SPLITS, _FEW_SUBJECTS, _MOST_SUBJECTS = 30, 200, 800
# As a share of the square root of the area. Wider kernels leave so few patterns to choose from
# that two halves of pure noise agree.
_WIDEST = 0.12
_ROWS_AT_ONCE = 32
# From so many values on single precision serves, unless the variances span more than this.
_LARGE, _SINGLE_PRECISION = 2**22, 1e-5


def most_components(
    dataset: Dataset, data: Data, n_components: int | float | None, random: np.random.Generator
) -> int:
    """Return the number of components to fit at most, and refuse a count beyond the rank."""
    is_count = isinstance(n_components, int)
    checked = n_components if isinstance(n_components, int) else _RANK_CHECKED_FOR_FRACTION
    rank = _rank(dataset, data, checked, random)
    if rank < (checked if is_count else 1):
        raise ValueError(
            f"n_components={n_components} is more than the rank of the centred data, which is "
            f"{rank} ({dataset.n_samples} samples). Ask for at most {rank} components, or add "
            "samples that differ."
        )
    if is_count or rank < checked:
        return rank
    return min(dataset.n_samples - 1, dataset.surface.mesh.n_vertices, int(data.basis.shape[0]))


def are_enough(
    ratios: FloatArray, limit: int, target: int | float | None, replication: Replication | None
) -> bool:
    """Tell whether the target is reached, or is out of the reach of further components."""
    if replication is not None:
        return len(ratios) == min(limit, replication.limit) or replication.is_settled
    if len(ratios) == limit or not isinstance(target, float):
        return len(ratios) == limit
    shortfall = target - ratios.sum()
    return shortfall <= 0 or shortfall > (limit - len(ratios)) * ratios[-_RECENT_COMPONENTS:].max()


class Replication:
    """Judges the components as they are found, and says when to stop."""

    def __init__(
        self, data: Data, regression: Regression, families: IntArray, squares: FloatArray
    ) -> None:
        self._data, self._regression = data, regression
        # The splits follow from the subjects' sums of squares, and not from a seed or their order.
        families = np.argsort(np.argsort(np.bincount(families, squares), kind="stable"))[families]
        random = np.random.default_rng(0)
        drawn = random.permutation(families.max() + 1)
        drawn = drawn[: max(np.sum(np.cumsum(np.bincount(families)[drawn]) <= _MOST_SUBJECTS), 2)]
        self._rows = np.flatnonzero(np.isin(families, drawn))
        n_splits = _N_SPLITS * (2 if len(self._rows) < _FEW_SUBJECTS else 1)
        self._splits = [_halves(families[self._rows], random) for _ in range(n_splits)]
        smallest = int(np.median([min(map(len, split)) for split in self._splits]))
        if smallest < 3:
            raise ValueError(
                "Choosing the number of components needs two halves of at least 3 subjects, but "
                f"there are {len(families)} subjects in {families.max() + 1} groups. Give a count."
            )
        self._splits = [split for split in self._splits if min(map(len, split)) >= smallest]
        self.limit = min(smallest - 1, _MOST_TRIED)
        self._is_large = len(self._rows) * data.basis.shape[1] > _LARGE
        self._unit = float(np.sqrt(squares.mean()))
        self.cosines: list[float] = []
        self._by_alpha: dict[float, FloatArray] = {}

    @property
    def count(self) -> int:
        """The most components whose span replicates."""
        return _count(self.cosines, REPLICATES)

    @property
    def is_settled(self) -> bool:
        """Whether enough later components have failed."""
        return len(self.cosines) >= max(_LEAST_TRIED, self.count + _LOOK_AHEAD)

    def judge(self, alpha: float) -> None:
        """Add the figure for one more component, at about its own smoothing."""
        regression = self._regression
        widest = alpha_for_width(_WIDEST * np.sqrt(regression.surface.area), regression.density)
        alpha = min(alpha, float(widest))
        # A width within a factor of 1.5 of an earlier one gives much the same figure.
        alpha = next((each for each in self._by_alpha if each / 5 <= alpha <= each * 5), alpha)
        if alpha not in self._by_alpha:
            grams = self._grams(alpha, np.float32 if self._is_large else float)
            sizes = np.linalg.eigvalsh(grams[1])
            if self._is_large and sizes[-2 * self.limit] < _SINGLE_PRECISION * sizes[-1]:
                grams = self._grams(alpha, float)
            crossed = parallel_map(lambda split: self._cosines(*grams, split), self._splits)
            self._by_alpha[alpha] = np.array(crossed)
        count = len(self.cosines) + 1
        principal = np.linalg.svd(self._by_alpha[alpha][:, :count, :count], compute_uv=False)
        self.cosines.append(float(principal[:, -1].mean()))

    def _grams(self, alpha: float, dtype: type) -> tuple[FloatArray, FloatArray]:
        """Return X S X', and the L2 inner products of the smoothed maps S X'."""
        smoother, surface = self._regression.smoother(alpha), self._regression.surface
        shape = len(self._rows), surface.mesh.n_vertices
        smoother = smoother.in_single_precision() if dtype is np.float32 else smoother
        smoothed, loads = np.empty((2, *shape), np.dtype(dtype))
        for block in slices(len(loads), _ROWS_AT_ONCE):
            loads[block] = self._data.load(self._data.rows(self._rows[block])) / self._unit
        fits = smoothed_gram(smoother.solve, loads.__getitem__, len(smoothed), smoothed)

        def inner(rows: slice) -> FloatArray:
            return (surface.integrate(smoothed[rows]) / (surface.area or 1)).astype(
                dtype
            ) @ smoothed.T

        return fits, np.vstack(
            parallel_map(inner, slices(len(loads), 4 * _ROWS_AT_ONCE)), dtype=float
        )

    def _cosines(self, fits: FloatArray, inner: FloatArray, split: list[IntArray]) -> FloatArray:
        """Return the cosines between orthonormal bases of the halves' components."""
        bases = []
        for half in split:
            gram = fits[np.ix_(half, half)]
            gram = gram - gram.mean(axis=0) - gram.mean(axis=1, keepdims=True) + gram.mean()
            top = [len(half) - self.limit, len(half) - 1]
            scores = linalg.eigh(gram, subset_by_index=top)[1][:, ::-1]
            overlaps = scores.T @ inner[np.ix_(half, half)] @ scores
            # A triangular factor makes the functions orthonormal, and keeps each first k's span.
            factor = np.linalg.cholesky(overlaps + 1e-12 * overlaps.max() * np.eye(self.limit))
            bases.append(linalg.solve_triangular(factor, scores.T, lower=True))
        return bases[0] @ inner[np.ix_(*split)] @ bases[1].T


def plausible_counts(cosines: Iterable[float]) -> tuple[int, int]:
    """Return the least and the most components that a slightly different sample might give."""
    return _count(cosines, REPLICATES + _NEAR), _count(cosines, REPLICATES - _NEAR)


def _count(cosines: Iterable[float], needed: float) -> int:
    return max((k for k, each in enumerate(cosines, 1) if each >= needed), default=0)


def _halves(families: IntArray, random: np.random.Generator) -> list[IntArray]:
    """Split in two at random, as evenly as whole families allow."""
    labels, sizes = np.unique(families, return_counts=True)
    order = random.permutation(len(labels))
    n_first = 1 + np.argmin(np.abs(np.cumsum(sizes[order]) - len(families) / 2))
    is_first = np.isin(families, labels[order[:n_first]])
    return [np.flatnonzero(is_first), np.flatnonzero(~is_first)]


def _rank(dataset: Dataset, data: Data, limit: int, random: np.random.Generator) -> int:
    """Find the rank of the centred data, if it is below ``limit``, from a sketch."""
    limit, columns, dtype = min(limit, data.n_samples - 1), dataset.columns, dataset.values.dtype
    mixtures = np.linalg.qr(random.standard_normal((data.n_samples, limit + 8)))[0].T
    singular = np.linalg.svd(data.load(data.combine(mixtures)).T, compute_uv=False)
    precision = max(np.finfo(dtype).eps if dtype.kind == "f" else 0, 1e-13)
    size = np.linalg.norm(data.load((np.abs(columns.mean) + columns.spread)[None]))
    return min(int(np.sum(singular > precision * size)), limit)
