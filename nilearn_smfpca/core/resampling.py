"""Refit at a fixed smoothing on many resamples of the subjects, at a cost linear in their number.

Each component is first found within a basis of functions that all resamples share: the smoothed
maps, or their leading combinations if there are many. Steps of the paper's iteration then add what
the basis lacks, and allow for the missing values. A pilot of a few resamples, iterated until they
settle, shows how many steps bring the error well below the sampling error.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice
from typing import Any

import numpy as np
from scipy import sparse

from nilearn_smfpca._typing import AnyArray, BoolArray, FloatArray, IntArray
from nilearn_smfpca.core.components import Components, score_samples
from nilearn_smfpca.core.dataset import Dataset, row_blocks
from nilearn_smfpca.core.decompose import Settings, decompose
from nilearn_smfpca.core.harmonization import without_effects
from nilearn_smfpca.core.mean import centre
from nilearn_smfpca.core.solving.lanczos import top_eigenvectors
from nilearn_smfpca.core.variance import adjusted_squares, measure, quadrature, variance_ratios
from nilearn_smfpca.fem.rows import row_dots, safe_divide
from nilearn_smfpca.fem.smoother import Regression, Smoother
from nilearn_smfpca.runtime.threads import map_with_progress, parallel_map, slices

_MOST_MAPS, _LEADING = 640, 160  # in a basis
_LARGE = 2**20  # values. With fewer, double precision and further steps cost next to nothing
_NO_RANK, _SOLVED_AT_ONCE = 1e-10, 32
_PILOT, _MOST_STEPS = 6, 30
# The pilot's largest error over the vertices, relative to the sampling error there. A component
# that moves so far out of the model's span is unstable, and needs no more than to be seen as such.
_ERROR, _SMALL_ERROR, _UNSTABLE_ERROR, _UNSTABLE = 0.04, 0.005, 0.3, 0.45


@dataclass(frozen=True)
class Solution:
    """One resample's components, of any sign. Each score is weighted by the root of its count."""

    functions: FloatArray
    scores: FloatArray
    variances: FloatArray
    ratios: FloatArray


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
class _Space:
    """A smoother, functions that are orthonormal under its inverse, and X times them."""

    smoother: Smoother
    functions: FloatArray
    projections: FloatArray  # (n_functions, n_samples)


class Resampler:
    """Fits (n_resamples, n_samples) counts of draws, for samples that share their points."""

    def __init__(
        self,
        dataset: Dataset,
        settings: Settings,
        model: Components,
        design: FloatArray | None,
        counts: IntArray,
    ) -> None:
        regression, design = (
            dataset.regression(),
            np.zeros((dataset.n_samples, 0)) if design is None else design,
        )
        self.surface, self.project, self.model = dataset.surface, settings.project, model.functions
        self.design = safe_divide(design, np.linalg.norm(design, axis=0))
        is_seen = dataset.columns.counts * dataset.used > 0
        dtype = np.float32 if dataset.n_samples * is_seen.sum() > _LARGE else np.float64
        self.basis = sparse.csr_array(dataset.basis[is_seen], dtype=dtype)
        self.is_identity = dataset.on_vertices and np.array_equal(
            self.basis.indices, range(self.basis.shape[1])
        )
        self.unit, self.areas = dataset.columns.unit(is_seen), self.surface.integrate(self.model)
        self._fill(dataset, model, is_seen, settings.mean_alpha)
        squared, pairs = quadrature(regression, dataset.on_vertices)
        self.quadrature = squared[is_seen], pairs[is_seen][:, is_seen]

        uniform = Regression(self.surface, dataset.basis, 1.0 * is_seen, shared=True)
        keys = [(a, k if k in model.penalty_weights else -1) for k, a in enumerate(model.alphas)]

        def space(key: tuple[float, int]) -> _Space:
            return self._space(uniform.smoother(float(key[0]), model.penalty_weights.get(key[1])))

        distinct = list(dict.fromkeys(keys))
        spaces = dict(
            zip(distinct, map_with_progress("[refits] width", space, distinct), strict=True)
        )
        self.spaces, pilot = [spaces[key] for key in keys], _Batch(self, counts[:_PILOT])
        self.steps = [max(pilot.calibrate(k), int(dtype is np.float64)) for k in range(len(keys))]

    @property
    def values_per_resample(self) -> int:
        """About how many numbers a resample holds while it is fitted."""
        rows = 1 + self.design.shape[1] + len(self.model)
        return rows * max(3 * len(self.values), *self.basis.shape) + 2 * len(self.holes[0])

    def __call__(self, counts: IntArray) -> Iterator[Solution]:
        """Fit these resamples side by side."""
        batch = _Batch(self, counts)
        for index, count in enumerate(self.steps):
            batch.remove(*next(islice(batch.iterate(index), count, None)))
        return batch.solutions()

    def load(self, values: AnyArray) -> AnyArray:
        """Spread rows of point values over the vertices."""
        values = values.astype(self.basis.dtype, copy=False)
        return values if self.is_identity else values @ self.basis

    def evaluate(self, functions: AnyArray) -> AnyArray:
        """Evaluate rows of functions at the points."""
        return functions if self.is_identity else np.ascontiguousarray((self.basis @ functions.T).T)

    def mean_with_holes(self, observed: AnyArray, lacking: AnyArray) -> AnyArray:
        """Let a smooth estimate stand in for the missing values, as the fit's own mean does."""
        (smoother, shares), whole = self._for_mean, observed + self._mean / self.unit
        loads = (whole * shares) @ self.basis
        return observed + lacking * (self.evaluate(smoother.solve(loads)) - whole)

    def _fill(self, dataset: Dataset, model: Components, seen: BoolArray, alpha: Any) -> None:
        """Keep a centred copy, with the model's reconstruction in its holes."""
        regression = dataset.regression()
        mean, data = centre(dataset, regression, alpha)
        self.norms = measure(data, regression, dataset.on_vertices).norms / self.unit**2
        self.values = np.empty((dataset.n_samples, seen.sum()), self.basis.dtype)
        for part in row_blocks(self.values):
            self.values[part] = (dataset.values[part] - mean.at_points)[:, seen] / self.unit
        rows, columns = self.holes = np.nonzero(
            np.isnan(self.values if not dataset.is_complete else self.values[:0])
        )
        if len(rows):
            self._mean = mean.at_points[seen] - np.average(mean.at_points, weights=seen)
            self._for_mean = regression.smoother(mean.alpha), regression.weights[seen]
            scores, removed = (
                score_samples(model, dataset).scores,
                model.offsets_at(dataset)[1:, seen],
            )
            self.values[rows, columns] = row_dots(scores[rows], removed.T[columns]) / self.unit
        entries = np.ones(len(rows), self.basis.dtype), np.arange(len(rows))
        self.by_row, self.by_column = (
            sparse.csr_array((entries[0], (entries[1], own)), (len(rows), size))
            for own, size in zip(self.holes, self.values.shape, strict=True)
        )

    def _space(self, smoother: Smoother) -> _Space:
        values, is_single = self.values, self.basis.dtype == np.float32
        smoother = smoother.in_single_precision() if is_single else smoother

        def solve(loads: AnyArray) -> AnyArray:
            parts = slices(len(loads), _SOLVED_AT_ONCE)
            solved = parallel_map(lambda part: smoother.solve(loads[part]), parts)
            return np.vstack(solved, dtype=values.dtype)

        maps = values
        if len(values) > _MOST_MAPS:  # by subspace iteration
            maps = np.random.default_rng(0).standard_normal((_LEADING, values.shape[1]), np.float32)
            for _ in range(2):
                mixtures = _product(self.evaluate(solve(self.load(maps))), values.T)
                maps = _product(np.linalg.qr(mixtures.T)[0].T, values)
        # A later component also takes in the smoothed functions that were removed before it.
        loads = self.load(np.vstack([maps, self.evaluate(self.model)], dtype=values.dtype))
        loads = safe_divide(loads, lengths := np.sqrt(row_dots(loads, loads))[:, None])
        functions = solve(loads)
        sizes, axes = np.linalg.eigh(gram := _product(functions, loads.T).astype(float))
        kept = sizes > sizes[-1] * (1e-5 if is_single else 1e-12)
        mixtures = (axes[:, kept] / np.sqrt(sizes[kept])).T[::-1]
        if maps is values:  # their products are known already
            projections = mixtures @ gram[:, : len(values)] * lengths[: len(values), 0]
            return _Space(smoother, _product(mixtures, functions), projections)
        functions = _product(mixtures, functions)
        return _Space(
            smoother, functions, _product(self.evaluate(functions), values.T).astype(float)
        )


class _Batch:
    """Some resamples, each of which is ``X - Z'B`` outside the holes.

    The rows of Z are the design and then the scores so far. Those of B are what they multiply.
    """

    def __init__(self, shared: Resampler, counts: IntArray) -> None:
        self.shared, self.counts, self.size = shared, counts.astype(float), 0
        (n_samples, n_points), roots = shared.values.shape, np.sqrt(counts)[:, :, None]
        shape = len(counts), 1 + shared.design.shape[1] + len(shared.model)
        self.scores = np.empty((*shape, n_samples))
        self.removed = np.empty((*shape, n_points), shared.values.dtype)
        self.in_holes = np.tile(shared.values[shared.holes], (len(counts), 1))
        self.functions: list[FloatArray] = []
        self.overlaps: dict[_Space, FloatArray] = {}  # of B with each basis
        # A design that is orthonormal within the resample can be regressed out axis by axis.
        sizes = counts.sum(axis=1)[:, None, None]
        design = shared.design - (counts @ shared.design)[:, None] / sizes
        _, lengths, turns = np.linalg.svd(roots * design, full_matrices=False)
        turns *= safe_divide(1.0 * (lengths > _NO_RANK), lengths)[..., None]
        self.totals, (squared, pairs) = counts @ shared.norms, shared.quadrature
        for axis in (
            np.ones(counts.shape),
            *(turns @ design.transpose(0, 2, 1)).transpose(1, 0, 2),
        ):
            effects = self._regress_out(axis) * np.sqrt(row_dots(self.counts, axis**2))[:, None]
            self.totals -= row_dots(effects, effects * squared + effects @ pairs)

    def iterate(self, index: int) -> Iterator[tuple[AnyArray, FloatArray]]:
        """Yield a component's functions and scores: within the basis, and then after each step."""
        shared, space = self.shared, self.shared.spaces[index]
        functions, scores = self._within(space)
        while True:
            yield functions, scores
            sums, lacking = self._combine(scores)
            loads = shared.load(sums + lacking * shared.evaluate(functions))
            functions = space.smoother.solve(loads).astype(loads.dtype, copy=False)
            values, columns = shared.evaluate(functions), shared.holes[1]
            dots = (
                _product(values, shared.values.T)
                - (self.in_holes * values[:, columns]) @ shared.by_row
            )
            dots = dots - _combined(
                _dots(self.removed[:, : self.size], values), self.scores[:, : self.size]
            )
            norms = row_dots(functions, loads)[:, None] - values[:, columns] ** 2 @ shared.by_row
            scores = safe_divide(dots, norms)

    def calibrate(self, index: int) -> int:
        """Iterate until nothing changes, and return the number of steps that would have done.

        The change from the model is judged whole, and outside its span, which a rotation leaves.
        """
        model, areas, norms = self.shared.model, self.shared.areas, self.shared.surface.norms
        history = []
        for found in islice(self.iterate(index), _MOST_STEPS + 1):
            own = safe_divide(found[0], norms(found[0])[:, None])
            own *= np.sign(own @ areas[index])[:, None]
            outside = own - np.linalg.solve(areas @ model.T, areas @ own.T).T @ model
            history.append(np.array([own - model[index], outside], np.float32))
            sizes = np.linalg.norm(history[-1], axis=1)
            sizes += 0.3 * sizes.mean(axis=1, keepdims=True) + 1e-4 * np.abs(own).max()
            errors = np.array(
                [np.max(np.linalg.norm(h - history[-1], axis=1) / sizes) for h in history]
            )
            allowed = _ERROR if self.shared.values.size > _LARGE else _SMALL_ERROR
            allowed = _UNSTABLE_ERROR if np.median(norms(outside)) > _UNSTABLE else allowed
            if len(history) > 1 and errors[-2] < allowed / 6:
                break
        self.remove(*found)
        return int(np.argmax(errors < allowed))

    def remove(self, functions: AnyArray, scores: FloatArray) -> None:
        """Deflate by a component."""
        norms = self.shared.surface.norms(functions)[:, None].astype(functions.dtype)
        functions, scores = safe_divide(functions, norms), scores * norms
        self.functions.append(functions)
        if self.shared.project:
            self._regress_out(scores)
        else:
            self._subtract(scores, self.shared.evaluate(functions))

    def solutions(self) -> Iterator[Solution]:
        """Yield each resample's components."""
        unit, count = self.shared.unit, len(self.functions)
        for index, counts in enumerate(self.counts):
            scores = (self.scores[index, -count:] * np.sqrt(counts)).T
            squares, functions = adjusted_squares(scores), [each[index] for each in self.functions]
            variances, ratios = (
                squares / (counts.sum() - 1),
                variance_ratios(squares, self.totals[index]),
            )
            yield Solution(np.array(functions, float), scores * unit, variances * unit**2, ratios)

    def _regress_out(self, scores: FloatArray) -> AnyArray:
        sums, lacking = self._combine(scores)
        effects = safe_divide(sums, (1 - lacking) * (lacking < 1 - 1e-5))
        if self.size == 0 and self.in_holes.size:
            effects = self.shared.mean_with_holes(effects, lacking)
        self._subtract(scores, effects)
        return effects

    def _subtract(self, scores: FloatArray, values: AnyArray) -> None:
        self.scores[:, self.size], self.removed[:, self.size] = scores, values
        self.in_holes -= scores[:, self.shared.holes[0]] * values[:, self.shared.holes[1]]
        self.size += 1

    def _combine(self, scores: FloatArray) -> tuple[AnyArray, AnyArray]:
        """Return X'u / u'u over the observed values, and the share of u'u that each point lacks."""
        shared, (rows, _) = self.shared, self.shared.holes
        weights = safe_divide(self.counts * scores, row_dots(self.counts, scores**2)[:, None])
        overlaps = _dots(self.scores[:, : self.size], weights).astype(self.removed.dtype)
        sums = _product(weights, shared.values) - _combined(overlaps, self.removed[:, : self.size])
        sums -= (self.in_holes * weights[:, rows]) @ shared.by_column
        return sums, (weights * scores)[:, rows] @ shared.by_column

    def _within(self, space: _Space) -> tuple[AnyArray, FloatArray]:
        """Solve the eigenproblem in a basis, with the holes taken as filled (Rayleigh and Ritz)."""
        known = self.overlaps.get(space, np.empty((len(self.counts), 0, len(space.functions))))
        new = self.removed[:, known.shape[1] : self.size]
        products = _product(self.shared.load(new.reshape(-1, new.shape[2])), space.functions.T)
        known = self.overlaps[space] = np.hstack([known, products.reshape(*new.shape[:2], -1)])
        scores, basis = self.scores[:, : self.size], space.projections
        crossed = np.empty_like(known)
        for index in range(self.size):
            weighted = scores[:, index] * self.counts
            crossed[:, index] = weighted @ basis.T - _combined(_dots(scores, weighted), known) / 2

        def product(vectors: FloatArray) -> FloatArray:
            removed = _combined(_dots(known, vectors), crossed) + _combined(
                _dots(crossed, vectors), known
            )
            return (vectors @ basis * self.counts) @ basis.T - removed

        start = np.tile(1 / np.arange(1.0, len(basis) + 1), (len(scores), 1))
        best = top_eigenvectors(product, start)
        return _product(best, space.functions), best @ basis - _combined(_dots(known, best), scores)


def _product(rows: AnyArray, matrix: AnyArray) -> AnyArray:
    """Multiply by a large matrix, in its precision and on all the threads."""
    rows, parts = (
        rows.astype(matrix.dtype, copy=False),
        slices(matrix.shape[1], 1 + matrix.shape[1] // 2),
    )
    return np.hstack(parallel_map(lambda part: rows @ matrix[:, part], parts))


def _dots(stacks: FloatArray, vectors: FloatArray) -> FloatArray:
    """Multiply each resample's rows by its vector."""
    return (stacks @ vectors[:, :, None])[..., 0]


def _combined(weights: FloatArray, stacks: FloatArray) -> FloatArray:
    """Add up each resample's rows, with its weights."""
    return (weights[:, None] @ stacks)[:, 0]
