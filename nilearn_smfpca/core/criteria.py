"""The paper's two criteria for alpha (its section "Parameters selection")."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from nilearn_smfpca._typing import BoolArray, FloatArray
from nilearn_smfpca.core.algorithm import Candidate
from nilearn_smfpca.core.search import Curve, search
from nilearn_smfpca.core.solving.solver import Solver
from nilearn_smfpca.core.variance import Sizes
from nilearn_smfpca.fem.smoother import Regression

_MAX_GCV_ROUNDS = 30


@dataclass(frozen=True)
class Folds:
    """Which samples train and which test, each (n_folds, n_samples)."""

    train: BoolArray
    test: BoolArray

    @property
    def count(self) -> int | None:
        """The K of K-fold, or None unless each sample is held out just once."""
        return len(self.test) if np.all(self.test.sum(axis=0) == 1) else None


def cross_validate(
    solver: Solver, folds: Folds, sizes: Sizes, candidates: FloatArray | None
) -> Curve:
    """Apply the K-fold criterion: the mean squared error on held-out samples."""
    times_tested = folds.test.sum(axis=0)

    def held_out_error(fits: Candidate) -> float:
        squares_left = times_tested @ sizes.squares - np.sum(fits.gains * folds.test)
        return float(squares_left / (times_tested @ sizes.counts))

    baseline = float(times_tested @ sizes.squares / (times_tested @ sizes.counts))
    return solver.search(held_out_error, folds.train, candidates, baseline)


def generalized_cross_validate(solver: Solver, candidates: FloatArray | None) -> Curve:
    """Choose alpha for fixed scores, then update the scores, until the choice repeats.

    All candidates must be judged on the same scores: GCV values of separately converged
    components cannot be compared.
    """
    regression = solver.regression
    chosen: set[float] = set()
    alpha = 0.0 if regression.sees_every_vertex else 1 / regression.density
    for _ in range(_MAX_GCV_ROUNDS):
        scores = solver.trial(alpha, solver.everyone).scores[0]
        curve = search(gcv(*solver.regression_step(scores)), regression, candidates)
        alpha = curve.best
        if alpha in chosen:
            break
        chosen.add(alpha)
    return curve


def gcv(regression: Regression, sums: FloatArray) -> Callable[[float], float]:
    """Return the paper's GCV score for the point values ``sums / regression.weights``."""
    seen = regression.weights > 0
    weights, count = regression.weights[seen], int(seen.sum())
    load = regression.basis.T @ sums

    def criterion(alpha: float) -> float:
        smoother = regression.smoother(alpha)
        freedom = count - smoother.trace
        if freedom < 1e-7 * count:  # interpolation leaves nothing to judge by
            return np.inf
        fitted = (regression.basis @ smoother.solve(load[None])[0])[seen]
        return float(count * weights @ (sums[seen] / weights - fitted) ** 2 / freedom**2)

    return criterion
