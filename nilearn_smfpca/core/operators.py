"""Centred data as linear operators, from which components are removed one by one.

Functions, point values and score vectors are all rows: (m, n_vertices),
(m, n_points) and (m, n_samples).
"""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from nilearn_smfpca._typing import FloatArray, IntArray
from nilearn_smfpca.core.dataset import Dataset, Values, keep_rows, row_blocks
from nilearn_smfpca.fem.smoother import Solves
from nilearn_smfpca.runtime.threads import parallel_map, slices

_TILE_ROWS, _TILE_COLUMNS = 256, 2048


class Data(ABC):
    """The operations that the algorithm needs of the data matrix X."""

    def __init__(self, dataset: Dataset) -> None:
        self.basis = dataset.basis
        self.n_samples = dataset.n_samples
        self._transposed = dataset.basis.T.tocsr()
        n_points, n_vertices = self.basis.shape
        is_in_order = np.array_equal(self.basis.indices, np.arange(n_points))
        self._is_identity = n_points == n_vertices and is_in_order and dataset.on_vertices

    def on_points(self) -> "Data":
        """Return the data, as they are now, for functions that are given at the points."""
        view = copy.copy(self)
        view._is_identity = True
        return view

    def evaluate(self, functions: FloatArray) -> FloatArray:
        """Evaluate functions at the points: Psi f."""
        return functions if self._is_identity else (self.basis @ functions.T).T

    def load(self, values: FloatArray) -> FloatArray:
        """Spread point values over the vertices: Psi' z."""
        return values if self._is_identity else (self._transposed @ values.T).T

    def smoothing(self, smoother: Solves) -> Callable[[FloatArray], FloatArray]:
        """Return the paper's S as a function, from point values to point values."""
        return lambda values: self.evaluate(smoother.solve(self.load(values)))

    @abstractmethod
    def dot(self, values: FloatArray) -> FloatArray:
        """Return X z, summing over each sample's observed points."""

    @abstractmethod
    def combine(self, scores: FloatArray) -> FloatArray:
        """Return X' u, summing over the samples that observe each point."""

    @abstractmethod
    def sum_by_sample(self, values: FloatArray) -> FloatArray:
        """Sum point values over each sample's observed points."""

    @abstractmethod
    def sum_by_point(self, weights: FloatArray) -> FloatArray:
        """Sum sample weights over the samples that observe each point."""

    @abstractmethod
    def deflate(self, scores: FloatArray, values: FloatArray) -> None:
        """Subtract the outer product of two vectors from the observed entries."""

    @abstractmethod
    def rows(self, rows: slice | IntArray) -> FloatArray:
        """Return some samples as they were before any deflation, with 0 where not observed."""

    @abstractmethod
    def blocks(self) -> Iterator[tuple[Values, Values]]:
        """Yield rows as they were before any deflation, with the 0/1 mask of each block."""


class CompleteData(Data):
    """Every sample observes every used point.

    The user's array is neither changed nor copied. It is read in tiles, and the mean and
    the removed components are kept as a low-rank correction.
    """

    def __init__(self, dataset: Dataset) -> None:
        columns = dataset.columns
        dataset = replace(dataset, basis=keep_rows(dataset.basis, columns.counts > 0))
        super().__init__(dataset)
        self._values, self._mean = dataset.values, columns.mean
        self._used = dataset.used.astype(float)
        self._holes = columns.counts < self.n_samples
        self.unit = columns.unit(dataset.used)
        # Centring after a product loses as many digits as the mean exceeds the spread.
        self._centre_first = bool(
            self._holes.any() or np.abs(columns.mean).max() > 100 * columns.spread.max()
        )
        self._scores = np.ones((1, self.n_samples))
        self._removed = columns.mean[None] * (not self._centre_first)
        self._bands = slices(self.n_samples, _TILE_ROWS)
        self._strips = slices(len(self._mean), _TILE_COLUMNS)

    def _tile(self, rows: slice | IntArray, columns: slice, centre: bool) -> FloatArray:
        tile = self._values[rows, columns]
        if not centre:
            return tile.astype(float, copy=False)
        tile = np.subtract(tile, self._mean[columns], dtype=float)
        np.copyto(tile, 0, where=self._holes[columns])
        return tile

    def dot(self, values: FloatArray) -> FloatArray:
        def band(rows: slice) -> FloatArray:
            tiles = ((strip, self._tile(rows, strip, self._centre_first)) for strip in self._strips)
            return np.sum([values[:, strip] @ tile.T for strip, tile in tiles], axis=0)

        product = np.hstack(parallel_map(band, self._bands))
        return product - (values @ self._removed.T) @ self._scores

    def combine(self, scores: FloatArray) -> FloatArray:
        product = -(scores @ self._scores.T) @ self._removed

        def strip(columns: slice) -> None:
            for rows in self._bands:
                product[:, columns] += scores[:, rows] @ self._tile(
                    rows, columns, self._centre_first
                )

        parallel_map(strip, self._strips)
        product *= self._used
        return product

    def sum_by_sample(self, values: FloatArray) -> FloatArray:
        return np.broadcast_to((values @ self._used)[:, None], (len(values), self.n_samples))

    def sum_by_point(self, weights: FloatArray) -> FloatArray:
        return np.outer(weights.sum(axis=1), self._used)

    def deflate(self, scores: FloatArray, values: FloatArray) -> None:
        self._scores = np.vstack([self._scores, scores])
        self._removed = np.vstack([self._removed, values])

    def left(self, rows: slice) -> FloatArray:
        """Return what is left of some samples."""
        removed = self._scores[:, rows].T @ self._removed
        np.subtract(self._tile(rows, slice(None), self._centre_first), removed, out=removed)
        removed *= self._used
        return removed

    def rows(self, rows: slice | IntArray) -> FloatArray:
        return self._tile(rows, slice(None), centre=True) * self._used

    def blocks(self) -> Iterator[tuple[Values, Values]]:
        for rows in row_blocks(self._values, 2**18):
            block = self._tile(rows, slice(None), centre=True)
            block *= self._used
            yield block, self._used[None]


class IncompleteData(Data):
    """Each sample observes its own points. Holds a centred copy, dense or sparse."""

    def __init__(self, dataset: Dataset, mean: FloatArray) -> None:
        super().__init__(dataset)
        self._dataset, self._mean = dataset, mean
        self._values, self._observed = dataset.centred(mean)

    def dot(self, values: FloatArray) -> FloatArray:
        return values @ self._values.T

    def combine(self, scores: FloatArray) -> FloatArray:
        return scores @ self._values

    def sum_by_sample(self, values: FloatArray) -> FloatArray:
        return values @ self._observed.T

    def sum_by_point(self, weights: FloatArray) -> FloatArray:
        return weights @ self._observed

    def deflate(self, scores: FloatArray, values: FloatArray) -> None:
        for rows in row_blocks(self._values):
            part = self._observed[rows] * scores[rows, None] * values[None, :]
            if isinstance(self._values, np.ndarray):
                self._values[rows] -= part
            else:
                self._values = (self._values - part).tocsr()

    def rows(self, rows: slice | IntArray) -> FloatArray:
        values = self._dataset.with_values(self._dataset.values[rows]).centred(self._mean)[0]
        return values if isinstance(values, np.ndarray) else values.toarray()

    def blocks(self) -> Iterator[tuple[Values, Values]]:
        for rows in row_blocks(self._values, 2**18):
            yield self._dataset.centred(self._mean, rows)
