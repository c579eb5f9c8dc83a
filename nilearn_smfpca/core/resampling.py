"""Refit at a fixed smoothing on many resamples of the subjects.

Resamples share one matrix of subjects by subjects. Going in step, they read it once per iteration
and not once each, which is most of a large cohort's bootstrap.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from nilearn_smfpca._typing import FloatArray, IntArray
from nilearn_smfpca.core.dataset import Dataset
from nilearn_smfpca.core.decompose import Settings, decompose
from nilearn_smfpca.core.gram import smoothed_gram
from nilearn_smfpca.core.harmonization import without_effects
from nilearn_smfpca.core.mean import centre
from nilearn_smfpca.core.variance import adjusted_squares, measure, quadrature, variance_ratios
from nilearn_smfpca.fem.rows import row_dots, safe_divide
from nilearn_smfpca.fem.smoother import Smoother, product_shares

_MAX_GRAM_SAMPLES = 5000  # 200 MB per matrix
_MOST_STEPS, _MOST_RESTARTS, _STEPS_BETWEEN_CHECKS = 64, 50, 4
_TOLERANCE, _NO_RANK = 1e-10, 1e-10


class Solution(NamedTuple):
    """One resample's components, of any sign. Each score is weighted by the root of its count."""

    functions: FloatArray
    scores: FloatArray
    variances: FloatArray
    ratios: FloatArray


def refitter(
    dataset: Dataset, settings: Settings, design: FloatArray | None = None
) -> Callable[[IntArray], list[Solution]]:
    """Return a function from (n_resamples, n_samples) counts of draws to their fits."""
    if dataset.is_complete and dataset.n_samples <= _MAX_GRAM_SAMPLES:
        return _SharedSolves(dataset, settings, design)
    return lambda counts: [refit_alone(dataset, settings, each, design) for each in counts]


def refit_alone(
    dataset: Dataset, settings: Settings, counts: IntArray, design: FloatArray | None = None
) -> Solution:
    """Fit one resample from the start, as a model would."""
    rows = np.repeat(np.arange(len(counts)), counts)
    drawn = dataset.take(rows)
    if design is not None and drawn.share_points:
        own = design[rows] - design[rows].mean(axis=0)
        effects = np.linalg.pinv(own, _NO_RANK) @ drawn.centred(drawn.columns.mean)[0]
        drawn = without_effects(drawn, own, effects)
    found = decompose(drawn, settings, is_cached=dataset.is_complete)
    return Solution(found.functions, found.scores, found.variances, found.ratios)


@dataclass(frozen=True, eq=False)
class _Operator:
    """A smoother S, and X S X'."""

    smoother: Smoother
    alpha: float | None  # None if the penalty is not uniform
    gram: FloatArray


@dataclass(frozen=True)
class _Products:
    """For each resample, X S b and b' S b of the functions b that it has removed so far."""

    cross: FloatArray  # (n_resamples, n_components, n_samples)
    inner: FloatArray  # (n_resamples, n_components, n_components)

    def of_load(
        self, gram: FloatArray, mixture: FloatArray, overlap: FloatArray
    ) -> list[FloatArray]:
        """Return X S z, b' S z and z' S z for z = X' mixture - B overlap, without any solve."""
        count = overlap.shape[1]
        cross, inner = self.cross[:, :count], self.inner[:, :count, :count]
        with_data = mixture @ gram - _combined(overlap, cross)
        with_removed = _dots(cross, mixture) - _combined(overlap, inner)
        own = row_dots(mixture, with_data) - row_dots(overlap, with_removed)
        return [with_data, with_removed, own]

    def add(self, with_data: FloatArray, with_removed: FloatArray, own: FloatArray) -> None:
        """Record those of one more function."""
        count = with_removed.shape[1]
        self.cross[:, count], self.inner[:, count, count] = with_data, own
        self.inner[:, count, :count] = self.inner[:, :count, count] = with_removed


class _SharedSolves:
    """Every resample's eigenproblem is a reweighting of X S X', which is computed once.

    A resample is ``W (X - U B')``. W holds the square roots of its counts, and ``U B'`` its
    own mean, its covariates and the components removed so far. Each component then takes one
    solve, and a second if a later one has much the same smoothing.
    """

    def __init__(self, dataset: Dataset, settings: Settings, design: FloatArray | None) -> None:
        assert settings.alphas is not None
        self._surface, self._settings = dataset.surface, settings
        regression, ones = dataset.regression(), np.ones((dataset.n_samples, 1))
        self._design = ones if design is None else np.c_[ones, design]
        self._design = safe_divide(self._design, np.linalg.norm(self._design, axis=0))
        self._data = centre(dataset, regression, settings.mean_alpha)[1]
        self._norms = measure(self._data, regression, dataset.on_vertices).norms
        self._quadrature = quadrature(regression, dataset.on_vertices)
        known: dict[object, _Operator] = {}
        self._operators = []
        for index, alpha in enumerate(settings.alphas.tolist()):
            weights = settings.penalty_weights.get(index)
            key = alpha if weights is None else (alpha, index)
            if key not in known:
                smoother = regression.smoother(alpha, weights)
                gram = smoothed_gram(
                    self._data.smoothing(smoother), self._data.rows, dataset.n_samples
                )
                known[key] = _Operator(smoother, alpha if weights is None else None, gram)
            self._operators.append(known[key])

    def __call__(self, counts: IntArray) -> list[Solution]:
        data, sizes, roots = self._data, counts.sum(axis=1), np.sqrt(counts)
        shape = len(counts), len(self._operators)
        axes, lengths, _ = np.linalg.svd(roots[:, :, None] * self._design, full_matrices=False)
        fixed = (axes * (lengths > _NO_RANK)[:, None]).transpose(0, 2, 1)
        scores, norms = np.empty((*shape, data.n_samples)), np.empty(shape)  # W U
        removed = np.empty((*shape, data.basis.shape[0]))  # B, without the mean
        functions = np.empty((*shape, data.basis.shape[1]))
        products = {
            each: _Products(np.empty_like(scores), np.empty((*shape, shape[1])))
            for each in self._operators
        }
        for k, operator in enumerate(self._operators):
            own = products[operator]
            product = partial(_product, operator.gram, roots, fixed, scores[:, :k], own)
            scores[:, k] = top_eigenvectors(product, np.cos(np.arange(data.n_samples)) * roots)
            # The top vector is orthogonal to the design, so the mean and the covariates drop out.
            mixture, overlap = scores[:, k] * roots, _dots(scores[:, :k], scores[:, k])
            sums = data.combine(mixture) - _combined(overlap, removed[:, :k])
            function = operator.smoother.solve(data.load(sums))
            removed[:, k] = sums if self._settings.project else data.evaluate(function)
            norms[:, k] = self._surface.norms(function)
            functions[:, k] = function / norms[:, k, None]

            ours = own.of_load(operator.gram, mixture, overlap)
            for later in dict.fromkeys(self._operators[k + 1 :]):
                theirs = products[later].of_load(later.gram, mixture, overlap)
                if not self._settings.project:  # what is removed is then not z, but S z
                    theirs = self._smoothed(later, theirs, operator, ours, removed[:, : k + 1])
                products[later].add(*theirs)

        totals, (squared, pairs) = counts @ self._norms, self._quadrature
        for axis in fixed.transpose(1, 0, 2):
            effects = data.combine(axis * roots)
            totals -= row_dots(effects, effects * squared + effects @ pairs)
        scores *= norms[:, :, None]
        squares = [adjusted_squares(each.T) for each in scores]
        return [
            Solution(
                functions[i], scores[i].T, own / (sizes[i] - 1), variance_ratios(own, totals[i])
            )
            for i, own in enumerate(squares)
        ]

    def _smoothed(
        self,
        later: _Operator,
        theirs: list[FloatArray],
        operator: _Operator,
        ours: list[FloatArray],
        removed: FloatArray,
    ) -> list[FloatArray]:
        """Return a later operator's products for the last function removed, given its load's."""
        last, shares = removed[:, -1], product_shares(later.alpha, operator.alpha)
        if shares is None:
            smoothed = self._data.smoothing(later.smoother)(last)
            dots = _dots(removed, smoothed)
            return [self._data.dot(smoothed), dots[:, :-1], dots[:, -1]]
        found = [shares[0] * a - shares[1] * b for a, b in zip(theirs, ours, strict=True)]
        return [*found[:2], shares[0] * found[2] - shares[1] * row_dots(last, last)]


def _dots(stacks: FloatArray, vectors: FloatArray) -> FloatArray:
    """Multiply each resample's rows by its vector."""
    return (stacks @ vectors[:, :, None])[..., 0]


def _combined(weights: FloatArray, stacks: FloatArray) -> FloatArray:
    """Add up each resample's rows, with its weights."""
    return (weights[:, None] @ stacks)[:, 0]


def _product(
    gram: FloatArray,
    roots: FloatArray,
    fixed: FloatArray,
    scores: FloatArray,
    known: _Products,
    vectors: FloatArray,
) -> FloatArray:
    """Multiply a vector for each resample by that resample's centred and deflated X S X'."""
    vectors = vectors - _combined(_dots(fixed, vectors), fixed)
    with_data, with_removed, _ = known.of_load(gram, roots * vectors, _dots(scores, vectors))
    result = roots * with_data - _combined(with_removed, scores)
    return result - _combined(_dots(fixed, result), fixed)


def top_eigenvectors(product: Callable[[FloatArray], FloatArray], start: FloatArray) -> FloatArray:
    """Return a unit vector for each row of ``start``. ``product`` multiplies each by its matrix."""
    for _ in range(_MOST_RESTARTS):
        start, has_converged = _iterate(product, start)
        if has_converged:
            break
    return start


def _iterate(
    product: Callable[[FloatArray], FloatArray], new: FloatArray
) -> tuple[FloatArray, bool]:
    basis = np.empty((len(new), _MOST_STEPS, new.shape[1]))
    reduced = np.zeros((len(new), _MOST_STEPS, _MOST_STEPS))
    lengths = np.linalg.norm(new, axis=1)
    for step in range(_MOST_STEPS):
        basis[:, step], known = safe_divide(new, lengths[:, None]), basis[:, : step + 1]
        new = product(basis[:, step])
        for _ in range(2):
            overlaps = new[:, None] @ known.transpose(0, 2, 1)
            new -= (overlaps @ known)[:, 0]
            reduced[:, step, : step + 1] += overlaps[:, 0]
        lengths = np.linalg.norm(new, axis=1)
        # What is left once a matrix has run out of directions is rounding error.
        lengths[lengths < 1e-13 * np.abs(reduced).max(axis=(1, 2))] = 0
        if (step + 1) % _STEPS_BETWEEN_CHECKS == 0:
            values, vectors = np.linalg.eigh(reduced[:, : step + 1, : step + 1])
            errors = lengths * np.abs(vectors[:, -1, -1])
            if has_converged := bool(np.all(errors <= _TOLERANCE * values[:, -1])):
                break
    return (vectors[:, None, :, -1] @ known)[:, 0], has_converged
