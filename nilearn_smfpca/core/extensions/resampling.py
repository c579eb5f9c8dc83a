"""Refit at a fixed smoothing on many resamples of the subjects."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.sparse.linalg import LinearOperator, eigsh

from nilearn_smfpca._typing import FloatArray, IntArray
from nilearn_smfpca.core.data.problem import Problem
from nilearn_smfpca.core.decompose import Settings, decompose
from nilearn_smfpca.core.variance import adjusted_squares, measure, quadrature, variance_ratios
from nilearn_smfpca.fem.rows import row_dots
from nilearn_smfpca.fem.smoother import Smoother
from nilearn_smfpca.runtime.threads import parallel_map, slices

_MAX_GRAM_SAMPLES = 5000  # 200 MB per matrix
_COLUMNS_AT_ONCE = 24


@dataclass(frozen=True)
class Refit:
    """The components of one resample, of any sign, and the variance that they explain."""

    functions: FloatArray
    variances: FloatArray
    ratios: FloatArray


def refitter(problem: Problem, settings: Settings) -> Callable[[IntArray], list[Refit]]:
    """Return a function from (n_resamples, n_samples) counts of draws to their fits."""
    if problem.is_complete and problem.n_samples <= _MAX_GRAM_SAMPLES:
        return _SharedSolves(problem, settings)
    return lambda counts: [refit_alone(problem, settings, each) for each in counts]


def refit_alone(problem: Problem, settings: Settings, counts: IntArray) -> Refit:
    """Fit one resample from the start, as a model would."""
    rows = np.repeat(np.arange(len(counts)), counts)
    drawn = problem.with_values(problem.samples.values[rows])
    result = decompose(drawn, drawn.regression(shared=problem.is_complete), settings)
    return Refit(result.model.functions, result.squares / (len(rows) - 1), result.ratios)


class _SharedSolves:
    """Every resample's eigenproblem is a reweighting of X S X', which is computed once.

    A resample is ``W (X - U B')``. W holds the square roots of its counts, and ``U B'`` its
    own mean and the components removed so far. Only B and the result need further solves.
    """

    def __init__(self, problem: Problem, settings: Settings) -> None:
        assert settings.alphas is not None
        self._surface, self._settings = problem.surface, settings
        regression = problem.regression()
        self._data = problem.centre(regression, settings.mean_alpha)[1]
        self._norms = measure(self._data, regression, problem.samples.on_vertices).norms
        self._quadrature = quadrature(regression, problem.samples.on_vertices)
        known: dict[object, tuple[Smoother, FloatArray]] = {}
        self._operators = []
        for index, alpha in enumerate(settings.alphas.tolist()):
            weights = settings.penalty_weights.get(index)
            key = alpha if weights is None else (alpha, index)
            if key not in known:
                smoother = regression.smoother(alpha, weights)
                known[key] = smoother, self._gram(smoother)
            self._operators.append(known[key])

    def _smooth(self, smoother: Smoother, values: FloatArray) -> FloatArray:
        return self._data.evaluate(smoother.solve(self._data.load(values)))

    def _gram(self, smoother: Smoother) -> FloatArray:
        data, everyone = self._data, np.arange(self._data.n_samples)

        def block(rows: slice) -> FloatArray:
            picked = (everyone[rows, None] == everyone).astype(float)
            return data.dot(self._smooth(smoother, data.combine(picked)))

        return np.vstack(parallel_map(block, slices(len(everyone), _COLUMNS_AT_ONCE)))

    def __call__(self, counts: IntArray) -> list[Refit]:
        data, sizes, roots = self._data, counts.sum(axis=1), np.sqrt(counts)
        means = data.combine(counts / sizes[:, None])
        removed = np.empty((len(counts), 0, means.shape[1]))  # B, without the mean
        scores = np.empty((len(counts), 0, data.n_samples))  # W U
        functions, norms = [], []
        for smoother, gram in self._operators:
            cross, inner = np.zeros_like(scores), np.zeros((len(counts), *[scores.shape[1]] * 2))
            for j in range(scores.shape[1]):
                smoothed = self._smooth(smoother, removed[:, j])
                cross[:, j], inner[:, j] = (
                    data.dot(smoothed),
                    np.einsum("rp,rjp->rj", smoothed, removed),
                )
            tops = np.array(
                [_top(gram, *each) for each in zip(roots, scores, cross, inner, strict=True)]
            )
            overlap = np.einsum("rn,rjn->rj", tops, scores)
            # The top vector is orthogonal to the roots, so the mean drops out.
            sums = data.combine(tops * roots) - np.einsum("rj,rjp->rp", overlap, removed)
            function = smoother.solve(data.load(sums))
            values = sums if self._settings.project else data.evaluate(function)
            removed = np.concatenate([removed, values[:, None]], axis=1)
            scores = np.concatenate([scores, tops[:, None]], axis=1)
            norms.append(self._surface.norms(function))
            functions.append(function / norms[-1][:, None])

        own, pairs = self._quadrature
        totals = counts @ self._norms - sizes * row_dots(means, means * own + means @ pairs)
        squares = [adjusted_squares(each.T) for each in scores * np.transpose(norms)[:, :, None]]
        return [
            Refit(found, square / (size - 1), variance_ratios(square, total))
            for found, square, size, total in zip(
                np.stack(functions, axis=1), squares, sizes, totals, strict=True
            )
        ]


def _top(
    gram: FloatArray, roots: FloatArray, scores: FloatArray, cross: FloatArray, inner: FloatArray
) -> FloatArray:
    """Find the top eigenvector of one resample, given X S X', B' S X' and B' S B."""
    constant = roots / np.linalg.norm(roots)

    def product(vector: FloatArray) -> FloatArray:
        vector = vector.ravel() - constant * (constant @ vector.ravel())
        weights, overlap = roots * vector, scores @ vector
        result = roots * (gram @ weights - overlap @ cross)
        result -= (cross @ weights - inner @ overlap) @ scores
        return result - constant * (constant @ result)

    operator = LinearOperator(gram.shape, matvec=product, dtype=float)
    return eigsh(operator, 1, which="LA", v0=np.cos(np.arange(len(gram))), tol=1e-10)[1][:, 0]
