"""Fit the next component at a given alpha, and choose that alpha."""

from dataclasses import replace

import numpy as np

from nilearn_smfpca._typing import BoolArray, FloatArray
from nilearn_smfpca.core.ascent import ascend
from nilearn_smfpca.core.candidate import Accuracy, Candidate, Folds
from nilearn_smfpca.core.data import CompleteData, Data
from nilearn_smfpca.core.grams import Grams, patience
from nilearn_smfpca.core.search import Curve, gcv, search
from nilearn_smfpca.core.subspace import Basis, Start, leading, sketch
from nilearn_smfpca.core.variance import Sizes
from nilearn_smfpca.fem.condensed import Condensed, condense
from nilearn_smfpca.fem.smoother import Regression

_MAX_GCV_ROUNDS, _STARTS = 30, 6
# Incomplete data only start from the solution that has zeros in the gaps.
_FOR_A_START = Accuracy(0.03, 10)


class Solver:
    """The data that are left, and a warm start for each alpha tried on them."""

    def __init__(
        self,
        data: Data,
        regression: Regression,
        accuracy: Accuracy,
        random: np.random.Generator,
        n_searches: int,
    ) -> None:
        self.data, self.regression, self.accuracy = data, regression, accuracy
        self.everyone = np.ones((1, data.n_samples), dtype=bool)
        self._sketch = sketch(data, random)
        self._starts: dict[tuple[float, Condensed | None], Start] = {}
        self._grams, self._patience = None, 0
        steps = patience(data.n_samples, data.basis.shape[0], n_searches)
        if isinstance(data, CompleteData) and steps is not None:
            self._grams, self._patience = Grams(data, regression), steps

    def fit(self, alpha: float, penalty_weights: FloatArray | None = None) -> Candidate:
        """Fit all samples to full accuracy."""
        if self._grams and alpha in self._grams:
            loads = self.data.load(self.data.combine(self._grams.leading(alpha, _STARTS)))
            self._starts[alpha, None] = Start(
                Basis.from_loads(self.regression.smoother(alpha), loads)
            )
        return self._solve(alpha, self.everyone, self.accuracy, penalty_weights)

    def trial(
        self, alpha: float, train: BoolArray, condensed: Condensed | None = None
    ) -> Candidate:
        """Fit some training sets well enough to compare them."""
        accuracy = self.accuracy.for_trials(isinstance(self.data, CompleteData))
        if not self._grams:
            return self._solve(alpha, train, accuracy, None, condensed)
        if self._patience and alpha not in self._grams:
            found = self._solve(alpha, train, replace(accuracy, max_iter=self._patience), None)
            if found.converged:
                return found
            del self._starts[alpha, None]
        return self._grams.trial(alpha, train)

    def deflate(
        self, scores: FloatArray, values: FloatArray, alpha: float | None, project: bool
    ) -> None:
        """Remove a component. ``alpha`` is its own, if it is the converged and uniform solution."""
        if self._grams and project:
            self._grams.project(scores)
        elif self._grams:
            self._grams.deflate(scores, values, alpha if self.accuracy.tol <= 1e-7 else None)
        self._starts = {
            key: each.deflated(self.data, scores, values) for key, each in self._starts.items()
        }
        self.data.deflate(scores, values)

    def _solve(
        self,
        alpha: float,
        train: BoolArray,
        accuracy: Accuracy,
        weights: FloatArray | None,
        condensed: Condensed | None = None,
    ) -> Candidate:
        data = self.data.at_points() if condensed else self.data
        smoother = (
            condensed.smoother(alpha) if condensed else self.regression.smoother(alpha, weights)
        )
        start = self._starts.get((alpha, condensed)) if weights is None else None
        start = start or Start(Basis.from_loads(smoother, data.load(self._sketch)))
        complete = isinstance(data, CompleteData)
        candidate, start = leading(
            data, smoother, start, train, accuracy if complete else _FOR_A_START
        )
        if weights is None:
            self._starts[alpha, condensed] = start
        if complete:
            return candidate
        gram, rough = (condensed or self.regression).gram, candidate.projections
        return ascend(data, smoother, gram, rough, train, accuracy.tol, accuracy.max_iter)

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
        times_tested, condensed = folds.test.sum(axis=0), None
        if candidates is None and not isinstance(self.data, CompleteData):
            condensed = condense(self.regression)

        def criterion(alpha: float) -> float:
            gain = np.sum(self.trial(alpha, folds.train, condensed).gains * folds.test)
            return float((times_tested @ sizes.squares - gain) / (times_tested @ sizes.counts))

        prepare = self._grams.prepare if self._grams and not self._patience else None
        curve = search(criterion, self.regression, candidates, prepare=prepare)
        squares_left = curve.values.min() * sizes.counts.sum()
        if self._grams and self._grams.start_again_if_inexact(squares_left):
            return search(criterion, self.regression, candidates, prepare=prepare)
        return curve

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
