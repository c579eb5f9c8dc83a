"""The subjects' values on the surface that is fitted."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy import sparse

from nilearn_smfpca._typing import AnyArray, BoolArray, FloatArray, IntArray
from nilearn_smfpca.fem.mesh import Mesh
from nilearn_smfpca.fem.smoother import Regression
from nilearn_smfpca.fem.surface import Surface
from nilearn_smfpca.runtime.threads import parallel_map, slices

# A dense array marks what was not observed by NaN; a sparse one by not storing it.
Values: TypeAlias = AnyArray | sparse.csr_array


def row_blocks(values: Values, n_entries: int = 2**19) -> list[slice]:
    """Cut the rows into blocks, so that a memory-mapped array is never copied whole."""
    n_rows, n_columns = values.shape
    return slices(n_rows, n_rows if sparse.issparse(values) else n_entries // n_columns)


class Columns(NamedTuple):
    """The number of observations in each column, their mean (or 0) and their range."""

    counts: IntArray
    mean: FloatArray
    spread: FloatArray

    @classmethod
    def of(cls, values: Values) -> Columns:
        """Summarise in one pass."""
        if not isinstance(values, np.ndarray):
            count = np.bincount(values.indices, minlength=values.shape[1])
            return cls(count, values.sum(axis=0) / np.maximum(count, 1), np.zeros(len(count)))

        def summarise(blocks: list[slice]) -> FloatArray:
            count, total, low, high = summary = np.zeros((4, values.shape[1]))
            summary[2:] = np.nan
            for rows in blocks:
                block = values[rows]
                np.fmin(low, np.fmin.reduce(block), out=low)
                np.fmax(high, np.fmax.reduce(block), out=high)
                sums = block.sum(axis=0, dtype=float)
                count += len(block)
                if np.isnan(sums).any():
                    missing = np.isnan(block)
                    sums = np.where(missing, 0, block).sum(axis=0, dtype=float)
                    count -= missing.sum(axis=0)
                total += sums
            return summary

        blocks = row_blocks(values)
        halves = [blocks[part] for part in slices(len(blocks), (len(blocks) + 1) // 2)]
        counts, totals, lows, highs = np.stack(parallel_map(summarise, halves), axis=1)
        count = counts.sum(axis=0).astype(np.intp)
        spread = np.fmax.reduce(highs) - np.fmin.reduce(lows)
        return cls(count, totals.sum(axis=0) / np.maximum(count, 1), np.nan_to_num(spread))

    def unit(self, points: BoolArray) -> float:
        """Return a size of the values at some points, to keep products within single precision."""
        return float(self.spread[points].max()) or 1.0

    @property
    def constant(self) -> BoolArray:
        """Columns that several samples observe, all with one value."""
        return (self.counts > 1) & (self.spread == 0)


class Mean(NamedTuple):
    """The mean at the points and at the vertices, and the smoothing that filled the gaps."""

    at_points: FloatArray
    at_vertices: FloatArray
    alpha: float


@dataclass(frozen=True, eq=False)
class Dataset:
    """Values, (n_samples, n_points), and the basis functions of a mesh at those points.

    A point whose row of ``basis`` is empty is no part of the surface and is ignored. What is
    known already can be given: the ``summary`` of the columns, and the ``mean``.
    """

    values: Values
    basis: sparse.csr_array
    mesh: Mesh
    summary: Columns | None = None
    mean: Mean | None = None

    @cached_property
    def surface(self) -> Surface:
        """The mesh with its finite-element matrices, which scoring alone never needs."""
        return Surface.of(self.mesh)

    @cached_property
    def columns(self) -> Columns:
        """The count, the mean and the range of each column."""
        return self.summary or Columns.of(self.values)

    @property
    def n_samples(self) -> int:
        """The number of rows."""
        return self.values.shape[0]

    @property
    def used(self) -> BoolArray:
        """The points that lie on the surface."""
        return np.diff(self.basis.indptr) > 0

    @property
    def share_points(self) -> bool:
        """Whether the columns are points common to all samples, and not each one's own."""
        return not sparse.issparse(self.values)

    @property
    def on_vertices(self) -> bool:
        """Whether all samples share the points, and these are distinct vertices."""
        distinct = np.count_nonzero(np.bincount(self.basis.indices))
        return self.share_points and self.basis.nnz == self.used.sum() == distinct

    @property
    def is_complete(self) -> bool:
        """Whether each point is observed by all samples or by none."""
        count = self.columns.counts[self.used]
        return self.share_points and bool(np.all((count == self.n_samples) | (count == 0)))

    def count_observations(self) -> IntArray:
        """Count each sample's values on the surface."""
        blocks = (self.centred(np.zeros(len(self.used)), rows) for rows in row_blocks(self.values))
        return np.concatenate([observed.sum(axis=1) for _, observed in blocks])

    def ranked(self, groups: AnyArray | None = None) -> IntArray:
        """Rank the samples' groups by their sums of squares, so that no order or name counts."""
        blocks = (
            self.centred(np.zeros(len(self.used)), rows)[0] for rows in row_blocks(self.values)
        )
        squares = np.concatenate([(block * block).sum(axis=1) for block in blocks])
        numbers = (
            np.arange(len(squares)) if groups is None else np.unique(groups, return_inverse=True)[1]
        )
        return np.argsort(np.argsort(np.bincount(numbers, squares), kind="stable"))[numbers]

    def with_values(self, values: Values) -> Dataset:
        """Put other values at the same points."""
        return Dataset(values, self.basis, self.mesh)

    def take(self, rows: IntArray) -> Dataset:
        """Pick some samples, in any order and any number of times."""
        is_all = np.array_equal(rows, np.arange(self.n_samples))
        return self.with_values(self.values if is_all else self.values[rows])

    def at_points(self, functions: FloatArray) -> FloatArray:
        """Evaluate rows of functions at the points."""
        return np.asarray(self.basis @ functions.T).T

    def regression(self, shared: bool = True) -> Regression:
        """Weigh each point by the share of samples that observe it."""
        share = self.columns.counts * self.used / self.n_samples
        return Regression(self.surface, self.basis, share, shared)

    def centred(self, mean: FloatArray, rows: slice = slice(None)) -> tuple[Values, Values]:
        """Return the centred values, 0 where not observed, and a 0/1 matrix that says where."""
        block = self.values[rows]
        if isinstance(block, np.ndarray):
            missing = np.isnan(block) | ~self.used
            values = np.subtract(block, mean, dtype=float, order="C")
            np.copyto(values, 0, where=missing)
            observed = (~missing).astype(float, order="C")
        else:
            observed = block.copy()
            observed.data = self.used[block.indices].astype(float)
            values = block.copy()
            values.data = (block.data - mean[block.indices]) * observed.data
        return values, observed


def selection(vertices: BoolArray) -> sparse.csr_array:
    """Return the basis functions at some vertices: rows of the identity."""
    columns = np.flatnonzero(vertices)
    return sparse.csr_array(
        (np.ones(len(columns)), columns, np.arange(len(columns) + 1)),
        shape=(len(columns), len(vertices)),
    )


def keep_rows(matrix: sparse.csr_array, rows: BoolArray) -> sparse.csr_array:
    """Empty all other rows of a sparse matrix."""
    matrix = sparse.csr_array(matrix.multiply(rows[:, None]))
    matrix.eliminate_zeros()
    return matrix
