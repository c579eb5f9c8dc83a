"""Fit the next component at a given alpha, by whichever way is fastest for these data."""

from collections.abc import Callable
from functools import partial

import numpy as np

from nilearn_smfpca._typing import BoolArray, FloatArray
from nilearn_smfpca.core.algorithm import Accuracy, Candidate, alternate
from nilearn_smfpca.core.operators import CompleteData, Data
from nilearn_smfpca.core.search import Curve, search
from nilearn_smfpca.core.solving.ascent import ascend
from nilearn_smfpca.core.solving.gram_trials import Grams, grams_pay
from nilearn_smfpca.core.solving.subspace import Basis, Space, Start, sketch
from nilearn_smfpca.fem.shortcuts import Condensed, condense
from nilearn_smfpca.fem.smoother import Regression, Solves

_STARTS = 6
_MANY_POINTS, _PLAINLY_SEEN = 15_000, 2
_USUAL_ALPHA = 4.0  # over the density: a kernel of about four spacings of the points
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
        smoother: Solves | None = None,
    ) -> None:
        self.data, self.regression, self.accuracy = data, regression, accuracy
        self._smoother = smoother
        self._last_alpha, self._gains = 0.0, dict[float, float]()
        self.everyone = np.ones((1, data.n_samples), dtype=bool)
        self._sketch = sketch(data, random)
        self._starts: dict[tuple[float, Condensed | None], Start] = {}
        self._grams = None
        if isinstance(data, CompleteData) and grams_pay(data.n_samples, n_searches):
            self._grams = Grams(data, regression)

    def fit(self, alpha: float, penalty_weights: FloatArray | None = None) -> Candidate:
        """Fit all samples to full accuracy."""
        if self._grams and alpha in self._grams:
            loads = self.data.load(self.data.combine(self._grams.leading(alpha, _STARTS)))
            smoother = self.regression.smoother(alpha)
            self._starts[alpha, None] = Start(Basis.from_loads(smoother, loads))
        return self._solve(alpha, self.everyone, self.accuracy, penalty_weights)

    def trial(
        self, alpha: float, train: BoolArray, condensed: Condensed | None = None
    ) -> Candidate:
        """Fit some training sets well enough to compare them."""
        if self._grams:
            return self._grams.trial(alpha, train)
        accuracy = self.accuracy.for_trials(isinstance(self.data, CompleteData))
        return self._solve(alpha, train, accuracy, None, condensed)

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
        data = self.data.on_points() if condensed else self.data
        smoother = self._smoother or (
            condensed.smoother(alpha) if condensed else self.regression.smoother(alpha, weights)
        )
        start = self._starts.get((alpha, condensed)) if weights is None else None
        start = start or Start(Basis.from_loads(smoother, data.load(self._sketch)))
        complete = isinstance(data, CompleteData)
        space = Space(data, start)
        candidate = alternate(data, smoother, space, train, accuracy if complete else _FOR_A_START)
        if weights is None:
            self._starts[alpha, condensed] = space.start()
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

    def search(
        self,
        criterion: Callable[[Candidate], float],
        train: BoolArray,
        candidates: FloatArray | None,
        baseline: float,
    ) -> Curve:
        """Try alphas on the training sets.

        The criterion is a mean squared error, which is ``baseline`` without any component.
        """
        condensed = None
        if candidates is None and not isinstance(self.data, CompleteData):
            condensed = condense(self.regression)

        def judge(alpha: float) -> float:
            return criterion(self.trial(alpha, train, condensed))

        prepare = self._grams.prepare if self._grams else None
        # Removing components leaves less to gain at any alpha; the factor allows for chance.
        shortcut, gains = self._shortcut(baseline), self._gains.items()
        floors = {alpha: baseline - 2 * max(gain, 0) for alpha, gain in gains if shortcut}
        run = partial(search, judge, self.regression, candidates, True, prepare, shortcut, floors)
        curve = run()
        if self._grams and self._grams.start_again_if_inexact(curve.values.min()):
            curve = run()
        self._last_alpha = curve.best
        self._gains.update(zip(curve.alphas.tolist(), baseline - curve.values, strict=True))
        return curve

    def _shortcut(self, baseline: float) -> tuple[float, float] | None:
        """On a large mesh, where each alpha is a costly factorisation, start from the last choice.

        A smooth component can hide in rough noise only while it explains less than about
        sqrt(n_points / n_samples) points' worth of variance. One that explains twice as
        much leaves no better one for another alpha to reveal.
        """
        n_points = self.regression.weights.sum()
        if n_points < _MANY_POINTS or not isinstance(self.data, CompleteData):
            return None
        share = _PLAINLY_SEEN * (1 + np.sqrt(n_points / self.data.n_samples)) / n_points
        return max(self._last_alpha, _USUAL_ALPHA / self.regression.density), baseline * (1 - share)
