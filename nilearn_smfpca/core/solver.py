"""Fit the next component at a given alpha, and choose that alpha."""

from dataclasses import dataclass

import numpy as np

from nilearn_smfpca._typing import BoolArray, FloatArray
from nilearn_smfpca.core.ascent import ascend
from nilearn_smfpca.core.candidate import Candidate, Folds
from nilearn_smfpca.core.data import CompleteData, Data
from nilearn_smfpca.core.search import Curve, gcv, search
from nilearn_smfpca.core.subspace import Basis, leading, starting_loads
from nilearn_smfpca.core.variance import Sizes
from nilearn_smfpca.fem.smoother import Regression

_MAX_TRIAL_ITERATIONS = 100
_MAX_GCV_ROUNDS = 30


@dataclass(frozen=True)
class Accuracy:
    """When to stop iterating."""

    tol: float
    max_iter: int

    @property
    def for_trials(self) -> "Accuracy":
        """What is enough to rank candidates, which are then thrown away."""
        return Accuracy(max(self.tol, np.sqrt(self.tol)), min(self.max_iter, _MAX_TRIAL_ITERATIONS))


class Solver:
    """The data that are left, and a warm start for each alpha tried on them."""

    def __init__(
        self, data: Data, regression: Regression, accuracy: Accuracy, random: np.random.Generator
    ) -> None:
        self.data, self.regression, self.accuracy = data, regression, accuracy
        self.everyone = np.ones((1, data.n_samples), dtype=bool)
        self._loads = starting_loads(data, random)
        self._bases: dict[float, Basis] = {}

    def fit(self, alpha: float, penalty_weights: FloatArray | None = None) -> Candidate:
        """Fit all samples to full accuracy."""
        return self._solve(alpha, self.everyone, self.accuracy, penalty_weights)

    def trial(self, alpha: float, train: BoolArray) -> Candidate:
        """Fit some training sets well enough to compare them."""
        return self._solve(alpha, train, self.accuracy.for_trials, None)

    def _solve(
        self, alpha: float, train: BoolArray, accuracy: Accuracy, weights: FloatArray | None
    ) -> Candidate:
        smoother = self.regression.smoother(alpha, weights)
        basis = self._bases.get(alpha) if weights is None else None
        basis = basis or Basis.from_loads(smoother, self._loads)
        complete = isinstance(self.data, CompleteData)
        # Incomplete data only start from the solution that has zeros in the gaps.
        tol, max_iter = (accuracy.tol, accuracy.max_iter) if complete else (0.03, 10)
        candidate, basis = leading(self.data, smoother, basis, train, tol, max_iter)
        if weights is None:
            self._bases[alpha] = basis
        if complete:
            return candidate
        gram, start = self.regression.gram, candidate.projections
        return ascend(self.data, smoother, gram, start, train, accuracy.tol, accuracy.max_iter)

    def regression_step(self, scores: FloatArray) -> tuple[Regression, FloatArray]:
        """Return the paper's step 2 for these scores, and its weighted point values X'u."""
        unit = scores[None] / (np.linalg.norm(scores) or 1.0)
        sums = self.data.combine(unit)[0]
        if isinstance(self.data, CompleteData):
            return self.regression, sums
        weights = self.data.sum_by_point(unit**2)[0]
        return Regression(self.regression.surface, self.data.basis, weights), sums

    def cross_validate(self, folds: Folds, sizes: Sizes, candidates: FloatArray | None) -> Curve:
        """Apply the paper's K-fold criterion: the mean squared error on held-out samples."""
        times_tested = folds.test.sum(axis=0)

        def criterion(alpha: float) -> float:
            gain = np.sum(self.trial(alpha, folds.train).gains * folds.test)
            return float((times_tested @ sizes.squares - gain) / (times_tested @ sizes.counts))

        return search(criterion, self.regression, candidates)

    def generalized_cross_validate(self, candidates: FloatArray | None) -> Curve:
        """Choose alpha for fixed scores, then update the scores, until the choice repeats.

        All candidates must be judged on the same scores: GCV values of separately
        converged components cannot be compared.
        """
        chosen: set[float] = set()
        alpha = 0.0 if self.regression.sees_every_vertex else 1 / self.regression.density
        for _ in range(_MAX_GCV_ROUNDS):
            scores = self.trial(alpha, self.everyone).scores[0]
            curve = search(gcv(*self.regression_step(scores)), self.regression, candidates)
            alpha = curve.best
            if alpha in chosen:
                break
            chosen.add(alpha)
        return curve
