"""Each subject's area-weighted mean, whatever regions its map lacks."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from sklearn.utils.extmath import randomized_svd

from nilearn_smfpca._typing import BoolArray, FloatArray
from nilearn_smfpca.core.completion import with_holes_filled
from nilearn_smfpca.core.dataset import Dataset, row_blocks, selection
from nilearn_smfpca.fem.rows import safe_divide, spread
from nilearn_smfpca.inputs.cohort import Cohort

GLOBAL_MEAN = "global_mean"  # its column, among the subjects and the covariates
_MOST_SUBJECTS, _MOST_PATTERNS, _SUBJECTS_EACH = 1000, 10, 10


@dataclass(frozen=True, eq=False)
class GlobalMean:
    """A missing value counts as what the subject's other values predict, through a few patterns.

    The mean of the observed values alone would be too high for a subject who lacks a thin region.
    The arrays are over all vertices, or over the shared locations, which have equal weights.
    """

    weights: FloatArray
    means: FloatArray
    patterns: FloatArray  # principal components, in units of the SD that they leave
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
        means, patterns = columns.mean, np.zeros((0, len(columns.mean)))
        if for_new_maps or np.any(columns.counts[weights[where] > 0] < len(values)):
            some = values[:: 1 + len(values) // _MOST_SUBJECTS][:, weights[where] > 0].astype(float)
            dataset = Dataset(some, selection(np.ones(some.shape[1], bool)), cohort.geometry.joined)
            some = np.nan_to_num(
                some if dataset.is_complete else np.asarray(with_holes_filled(dataset).values)
            )
            means = spread(some.mean(axis=0), weights[where] > 0)
            some -= some.mean(axis=0)
            count = min(_MOST_PATTERNS, len(some) // _SUBJECTS_EACH + 1)
            _, sizes, axes = randomized_svd(some, count, random_state=0)
            left = max(np.sum(some**2) - sizes @ sizes, 1e-9 * sizes @ sizes) / some.shape[1]
            patterns = spread(sizes[:, None] * axes / (np.sqrt(left) or 1), weights[where] > 0)
        return cls(weights, spread(means, where), spread(patterns, where), cohort.points is None)

    def of(self, cohort: Cohort) -> FloatArray:
        """Return each subject's global mean, from its own map alone."""
        if cohort.kind == "points" or self.on_vertices != (cohort.points is None):
            raise ValueError(
                "With adjust_global, the maps must have the points of those in the fit."
            )
        where, values = _where(cohort), np.asarray(cohort.values)
        weights, patterns = self.weights[where], self.patterns[:, where]
        found = np.concatenate([values[rows] @ weights for rows in row_blocks(values)])
        for row in np.flatnonzero(np.isnan(found)):
            own = values[row] - self.means[where]
            seen = patterns[:, ~np.isnan(own)]
            scores = np.linalg.solve(seen @ seen.T + np.eye(len(seen)), seen @ own[~np.isnan(own)])
            found[row] = self.weights @ self.means + weights @ np.where(
                np.isnan(own), scores @ patterns, own
            )
        return found

    def added_to(self, cohort: Cohort) -> Cohort:
        """Give a cohort the covariate."""
        table = cohort.covariates
        table = pd.DataFrame(index=cohort.subjects.index) if table is None else table
        return replace(cohort, covariates=table.assign(**{GLOBAL_MEAN: self.of(cohort)}))


def _where(cohort: Cohort) -> BoolArray:
    return cohort.vertices if cohort.points is None else np.ones(cohort.values.shape[1], bool)
