"""Each subject's area-weighted mean, whatever regions its map lacks."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from nilearn_smfpca._typing import BoolArray, FloatArray
from nilearn_smfpca.core.dataset import row_blocks
from nilearn_smfpca.fem.rows import safe_divide, spread
from nilearn_smfpca.inputs.cohort import Cohort
from nilearn_smfpca.runtime.threads import slices

GLOBAL_MEAN = "global_mean"  # its column, among the subjects and the covariates
_SWEEPS, _LEAST_SLOPE, _ROWS_AT_ONCE = 3, 0.25, 32


@dataclass(frozen=True, eq=False)
class GlobalMean:
    """A missing value counts as what the subject's own global mean predicts of it.

    The mean of the observed values alone would be too high for a subject who lacks a thin region.
    The arrays are over all vertices, or over the shared locations, which have equal weights.
    """

    weights: FloatArray
    means: FloatArray
    slopes: FloatArray  # of each vertex on the global mean
    on_vertices: bool

    @classmethod
    def fit(cls, cohort: Cohort, inside: BoolArray, for_new_maps: bool) -> GlobalMean:
        """Learn from maps with shared points, on the vertices that are inside and vary."""
        columns, values = cohort.columns, np.asarray(cohort.values)
        is_used, where = (columns.counts > 0) & ~columns.constant, _where(cohort)
        weights = spread(is_used, where).astype(float)
        if cohort.points is None:
            mesh = cohort.geometry.cut(is_used := (weights > 0) & inside)
            areas = np.bincount(mesh.faces.ravel(), np.repeat(mesh.areas, 3), mesh.n_vertices)
            weights = spread(areas if areas.any() else areas + 1, is_used)
        weights = safe_divide(weights, weights.sum())
        self = cls(weights, spread(columns.mean, where), np.ones(len(where)), cohort.points is None)
        has_holes = np.any(columns.counts[weights[where] > 0] < len(values))
        for _ in range(_SWEEPS if has_holes else int(for_new_maps)):
            departures = np.nan_to_num(self.of(cohort) - self.weights @ self.means)
            powers, sums = departures ** np.arange(3)[:, None], np.zeros((5, values.shape[1]))
            for rows in row_blocks(values):
                seen, block = _seen(values[rows] - columns.mean)
                sums += np.r_[powers[:, rows] @ seen, powers[:2, rows] @ block]
            n, x, xx, y, xy = sums
            prior = np.mean(departures**2) * (n < len(values))  # few subjects see some vertices
            slopes = safe_divide(
                xy - x * safe_divide(y, n) + prior, xx - x * safe_divide(x, n) + prior
            )
            means = columns.mean - slopes * safe_divide(x, n)
            self = replace(self, means=spread(means, where), slopes=spread(slopes, where))
        return self

    def of(self, cohort: Cohort) -> FloatArray:
        """Return each subject's global mean, from its own map alone."""
        if cohort.kind == "points" or self.on_vertices != (cohort.points is None):
            raise ValueError(
                "With adjust_global, the maps must have the points of those in the fit."
            )
        where, values = _where(cohort), np.asarray(cohort.values)
        weights, slopes = self.weights[where], (self.weights * self.slopes)[where]
        found = np.concatenate([values[rows] @ weights for rows in row_blocks(values)])
        holed = np.flatnonzero(np.isnan(found))
        for rows in (holed[part] for part in slices(len(holed), _ROWS_AT_ONCE)):
            seen, block = _seen(values[rows] - self.means[where])
            gains = 1 - ~seen @ slopes
            least = _LEAST_SLOPE * (seen @ weights) + 1e-12
            found[rows] = self.weights @ self.means + block @ weights / np.maximum(gains, least)
        return found

    def added_to(self, cohort: Cohort) -> Cohort:
        """Give a cohort the covariate."""
        table = cohort.covariates
        table = pd.DataFrame(index=cohort.subjects.index) if table is None else table
        return replace(cohort, covariates=table.assign(**{GLOBAL_MEAN: self.of(cohort)}))


def _where(cohort: Cohort) -> BoolArray:
    return cohort.vertices if cohort.points is None else np.ones(cohort.values.shape[1], bool)


def _seen(block: FloatArray) -> tuple[BoolArray, FloatArray]:
    is_missing = np.isnan(block)
    np.copyto(block, 0, where=is_missing)
    return ~is_missing, block
