"""An extension of the paper: weigh the roughness by how little the component bends.

The penalty becomes the integral of w (Laplacian of f)^2. Starting from the uniform fit,
each round measures e, the squared Laplacian averaged over about one kernel width and
relative to the uniform fit's mean, sets

    w = level / (e**exponent + 0.003)

and repeats the regression step. Cross-validation picks the exponents and the number of
rounds, zero included; each fold estimates its own weights from its training samples.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from nilearn_smfpca._typing import FloatArray
from nilearn_smfpca.core.algorithm import Candidate
from nilearn_smfpca.core.criteria import Folds
from nilearn_smfpca.core.solving.solver import Solver
from nilearn_smfpca.fem.shortcuts import for_penalty_weights
from nilearn_smfpca.fem.smoother import Regression
from nilearn_smfpca.runtime.threads import parallel_map

# The exponents of successive rounds: 1 suits rounded peaks, 2 edges. More rounds fit noise.
_PATHS = [(2,), (2, 2), (2, 1), (2, 1, 1)]
# The uniform alpha is a compromise with the peaks; once they are freed, more is better.
_LEVEL = {1: 5.0, 2: 8.0}
_FLOOR = 0.003
_LEAST_WEIGHT = 1e-4
# Averaging with the neighbours, per squared kernel width in vertex spacings.
_AVERAGING_STEPS, _MAX_AVERAGING_STEPS = 0.8, 500


@dataclass(frozen=True)
class _Fit:
    """The regression step of one training set, with its scores held fixed."""

    regression: Regression
    alpha: float
    load: FloatArray
    function: FloatArray
    bending: FloatArray  # e
    unit: float  # of e

    @classmethod
    def uniform(cls, solver: Solver, alpha: float, scores: FloatArray) -> _Fit:
        regression, sums = solver.regression_step(scores)
        load = regression.basis.T @ sums
        (function,), (moment,) = regression.smoother(alpha).solve_with_moments(load[None])
        bending = _average(moment**2, regression, alpha)
        unit = float(np.average(bending, weights=regression.surface.vertex_areas)) or 1.0
        return cls(regression, alpha, load, function, bending / unit, unit)

    def next_weights(self, exponent: int) -> FloatArray:
        return np.maximum(_LEVEL[exponent] / (self.bending**exponent + _FLOOR), _LEAST_WEIGHT)

    def reweighted(self, exponent: int) -> _Fit:
        weights = self.next_weights(exponent)
        smoother = self.regression.smoother(self.alpha, weights)
        (function,), (moment,) = smoother.solve_with_moments(self.load[None])
        return self.updated(weights, function, moment)

    def updated(self, weights: FloatArray, function: FloatArray, moment: FloatArray) -> _Fit:
        bending = _average((moment / weights) ** 2, self.regression, self.alpha) / self.unit
        return replace(self, function=function, bending=bending)

    @property
    def penalty(self) -> float:
        return max(float(self.function @ (self.load - self.regression.gram @ self.function)), 0.0)


def choose_penalty_weights(solver: Solver, alpha: float, folds: Folds) -> FloatArray | None:
    """Return the next component's weight at each vertex, or None to stay uniform."""
    if alpha == 0 or not solver.regression.surface.area:
        return None
    scores = solver.trial(alpha, folds.train).scores * folds.train
    start = parallel_map(lambda row: _Fit.uniform(solver, alpha, row), scores)
    baseline = _held_out_gains(solver, start, folds)

    # Each path of exponents that is worth extending, with its fits and its gain.
    reached: dict[tuple[int, ...], tuple[list[_Fit], float]] = {(): (start, 0.0)}
    best: tuple[int, ...] = ()
    for path in _PATHS:
        if path[:-1] not in reached:
            continue
        fits, last_gain = reached[path[:-1]]
        fits = _reweighted(fits, path[-1])
        gains = _held_out_gains(solver, fits, folds) - baseline
        if gains.mean() > last_gain:
            reached[path] = fits, gains.mean()
            # Only a gain beyond its standard error is a reason to leave the paper's method.
            if gains.mean() > max(reached[best][1], gains.std() / np.sqrt(len(gains))):
                best = path
    if not best:
        return None

    fit = _Fit.uniform(solver, alpha, solver.trial(alpha, solver.everyone).scores[0])
    for exponent in best[:-1]:
        fit = fit.reweighted(exponent)
    return fit.next_weights(best[-1])


def _reweighted(fits: list[_Fit], exponent: int) -> list[_Fit]:
    """Do one round in every fold. Folds of complete data mostly share one factorisation."""
    regression, alpha = fits[0].regression, fits[0].alpha
    if regression is fits[-1].regression:
        weights = np.array([fit.next_weights(exponent) for fit in fits])
        loads = np.array([fit.load for fit in fits])
        if solved := for_penalty_weights(regression, alpha, weights, loads):
            return parallel_map(
                lambda each: _Fit.updated(*each), zip(fits, weights, *solved, strict=True)
            )
    return parallel_map(lambda fit: fit.reweighted(exponent), fits)


def _held_out_gains(solver: Solver, fits: list[_Fit], folds: Folds) -> FloatArray:
    functions = np.array([fit.function for fit in fits])
    values = solver.data.evaluate(functions)
    sums = solver.data.dot(values), solver.data.sum_by_sample(values**2)
    penalties = np.array([fit.penalty for fit in fits])
    return Candidate(functions, penalties, *sums, n_iter=1, converged=True).gains[folds.test]


def _average(values: FloatArray, regression: Regression, alpha: float) -> FloatArray:
    """Diffuse by the mass matrix, which unlike the smoother keeps values positive."""
    surface = regression.surface
    squared_width = regression.fwhm(np.array(alpha)) ** 2 * len(values) / surface.area
    areas = np.where(surface.vertex_areas > 0, surface.vertex_areas, np.inf)
    for _ in range(min(int(_AVERAGING_STEPS * squared_width) + 1, _MAX_AVERAGING_STEPS)):
        values = surface.mass @ values / areas
    return values
