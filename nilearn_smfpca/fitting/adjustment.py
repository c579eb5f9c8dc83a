"""What a fit learns of the covariates, how that is taken out of any maps, and put back."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse import csgraph

from nilearn_smfpca._checks import warn
from nilearn_smfpca._typing import AnyArray, FloatArray, IntArray
from nilearn_smfpca.core.dataset import Columns, Dataset, Values
from nilearn_smfpca.core.harmonization import (
    divided,
    learn_scales,
    level_sizes,
    onto_vertices,
    regress_by_point,
    regress_smoothly,
    typical_level,
    without_effects,
)
from nilearn_smfpca.formats.tables import columns_of, find_heading
from nilearn_smfpca.inputs.column_types import how_to_make_labels
from nilearn_smfpca.inputs.covariates import Coding, as_names, is_numeric, terms_of

# A level is named if its SD or its values differ by such a factor, and by so many standard errors.
_FAR_SPREAD, _FAR_SIZE, _BEYOND_CHANCE = 1.35, 5.0, 3.5
_SMALL_LEVEL, _LEAST_UNITS = 6, 10  # both count families or people
_LEAST_COMPARED, _MOST_AVERAGED = 3, 20  # subjects of a level


@dataclass(frozen=True, eq=False)
class Adjustment:
    """How covariates are coded, their effects on the mean, and one column's on the variance."""

    coding: Coding
    effects: FloatArray  # on the fitted surface: the mean, then each column of the design
    point_effects: FloatArray | None  # at the training points, if all share them off the vertices
    scaled: str | None = None  # the column of ``adjust_scale``
    scales: FloatArray | None = None  # each level's SD, relative to the common one
    variances: FloatArray | None = None  # this and the next are for levels that come later
    noise: FloatArray | None = None

    @classmethod
    def fit(
        cls,
        dataset: Dataset,
        table: pd.DataFrame,
        coding: Coding,
        scaled: str | None,
        by_point: tuple[FloatArray, FloatArray] | None,
    ) -> Adjustment:
        """Learn from the covariates. ``by_point`` is their regression at each shared point."""
        design = coding.design(table)
        scaling: tuple[FloatArray, ...] = ()
        if by_point is None:
            effects = regress_smoothly(dataset, design)
            ones = np.ones((len(design), 1))
            residuals = without_effects(dataset, np.c_[ones, design], dataset.at_points(effects))
        else:
            residuals, at_points = dataset.with_values(by_point[0]), by_point[1]
        if scaled is None:
            _compare_levels(dataset, residuals, coding, table)
        else:
            levels = coding.codes(table, scaled := str(find_heading(scaled, table.columns)))
            sizes = np.ones(levels.max() + 1)
            if by_point is not None:  # a wide level must not decide the other covariates' effects
                sizes, raw = _rough_sizes(dataset, levels), np.asarray(dataset.values)
                weighted, at_points = regress_by_point(raw, design, sizes[levels] ** -0.5)
                residuals = dataset.with_values(weighted)
            scaling = learn_scales(residuals, levels, sizes)
        if by_point is not None:
            effects = onto_vertices(at_points, residuals.regression(), dataset.on_vertices)
        is_off_vertices = dataset.share_points and not dataset.on_vertices
        return cls(coding, effects, at_points if is_off_vertices else None, scaled, *scaling)

    def table(self, covariates: pd.DataFrame | None) -> pd.DataFrame:
        """Pick the columns that are adjusted for. Those that were labels in the fit are labels."""
        table = columns_of(covariates, list(self.coding.levels), "adjust")
        codes = [
            name for name, own in self.coding.levels.items() if own and is_numeric(table[name])
        ]
        return table.astype(dict.fromkeys(codes, "category"))

    def effects_at(self, dataset: Dataset) -> FloatArray:
        """Return the mean and the effects at a dataset's points."""
        if dataset.share_points and self.point_effects is not None:
            return self.point_effects
        return dataset.at_points(self.effects)

    def transform(self, dataset: Dataset, covariates: pd.DataFrame | None) -> Dataset:
        """Remove the effects, and divide what then departs from the mean by its level's scale."""
        effects, table = self.effects_at(dataset), self.table(covariates)
        dataset = without_effects(dataset, self.coding.design(table), effects[1:])
        return divided(dataset, *self.scales_of(table), effects[0]) if self.scaled else dataset

    def inverse_transform(self, maps: FloatArray, covariates: pd.DataFrame | None) -> FloatArray:
        """Undo that, for maps on the fitted surface."""
        table = self.table(covariates)
        if self.scaled:
            levels, scales = self.scales_of(table)
            maps = self.effects[0] + (maps - self.effects[0]) * scales[levels]
        return maps + self.coding.design(table) @ self.effects[1:]

    def units(self, table: pd.DataFrame, families: AnyArray) -> AnyArray:
        """Join families that share a small level, such as a matched pair, if enough units remain.

        What is left of one member is the mirror image of the others, so no split may part them.
        """
        units = np.unique(families, return_inverse=True)[1]
        for name in (name for name, labels in self.coding.levels.items() if labels):
            levels = self.coding.codes(table, name) + 1
            sizes = np.bincount(np.unique(np.c_[levels, families], axis=0)[:, 0].astype(int))
            small = np.flatnonzero(sizes[levels] <= _SMALL_LEVEL)
            members = sparse.csr_array(
                (np.ones(len(small)), (units[small], levels[small])), (units.max() + 1, len(sizes))
            )
            count, joined = csgraph.connected_components(sparse.csr_matrix(members @ members.T))
            units = joined[units] if count >= _LEAST_UNITS else units
        return units

    def as_labels(self, name: str) -> Adjustment:
        """Rewrite the slope of a number that had two values as the difference of two levels."""
        coding, (low, high) = self.coding, self.coding.two_values[name]
        place = np.arange(len(coding.means)) == sum(coding.widths[: coding.names.index(name)])
        steps = np.r_[1, np.where(place, high - low, 1)][:, None]
        levels, means = (
            coding.levels | {name: [str(low), str(high)]},
            (coding.means - low * place) / steps[1:, 0],
        )
        coding = Coding(
            levels,
            means,
            coding.products,
            {n: v for n, v in coding.two_values.items() if n != name},
        )
        at_points = None if self.point_effects is None else self.point_effects * steps
        return replace(self, coding=coding, effects=self.effects * steps, point_effects=at_points)

    def scales_of(self, table: pd.DataFrame) -> tuple[IntArray, FloatArray]:
        """Return each subject's level, and the levels' scales. The last is 1, for level -1."""
        scales = np.vstack([np.asarray(self.scales), np.ones_like(self.effects[0])])
        return self.coding.codes(table, str(self.scaled)), scales


def covariates_of(
    cohort: pd.DataFrame | None, adjust: object, scaled: object
) -> tuple[pd.DataFrame, list[list[str]]]:
    """Pick the columns and the terms to adjust for. Whole numbers in the scaled one are codes."""
    names = as_names(adjust, "adjust")
    if scaled is None:
        return terms_of(cohort, names, "adjust") if names else (pd.DataFrame(), [])
    if not isinstance(scaled, str):
        raise TypeError(f"adjust_scale must name one column of labels, got {scaled!r}.")
    column = columns_of(cohort, [scaled], "adjust_scale")[scaled]
    table, terms = terms_of(cohort, [*names, scaled], "adjust")
    if not is_numeric(column):
        return table, terms
    if np.any(column.dropna() % 1) or column.nunique() > len(column) / 3:
        raise ValueError(
            f"adjust_scale needs a column of labels, such as the site, but {scaled!r} has "
            f"{column.nunique()} different numbers. If they are codes, {how_to_make_labels()}."
        )
    return table.astype({terms[-1][0]: "category"}), terms


def _rough_sizes(dataset: Dataset, levels: IntArray) -> FloatArray:
    """Return each level's variance around its own mean, or the typical one if it has none."""
    indicators = 1.0 * (levels[:, None] == np.arange(1, levels.max() + 1))
    residuals = regress_by_point(np.asarray(dataset.values), indicators)[0]
    sizes = level_sizes(dataset.with_values(residuals), levels)[0]
    return np.where(sizes > 0, sizes, sizes[typical_level(sizes, levels)] or 1)


def _compare_levels(raw: Dataset, residuals: Dataset, coding: Coding, table: pd.DataFrame) -> None:
    """Name the levels whose spread, or whose raw values, are far from the typical level's."""
    for name, labels in coding.levels.items():
        if labels is None:
            continue
        levels = coding.codes(table, name)
        variances, errors = level_sizes(residuals, levels)
        usual, sizes = typical_level(variances, levels), _magnitudes(raw.values, levels)
        for level in np.flatnonzero((np.bincount(levels) >= _LEAST_COMPARED) & (variances > 0)):
            ratio = np.sqrt(variances[level] / variances[usual])
            chance = _BEYOND_CHANCE * np.hypot(errors[level], errors[usual]) / 2
            own = f"The maps of {name} {labels[level]!r}"
            if abs(np.log(ratio)) > max(np.log(_FAR_SPREAD), chance):
                warn(
                    f"{own} vary {ratio:.3g} times as much as those of {labels[usual]!r}, so the "
                    "more variable level weighs more in the components. Check their unit. If the "
                    f"scanner is the cause, set adjust_scale={name!r}."
                )
            elif not 1 / _FAR_SIZE < (size := sizes[level] / sizes[usual]) < _FAR_SIZE:
                warn(
                    f"{own} have values {size:.3g} times the size of those of {labels[usual]!r}. "
                    "Check that they are the same measure."
                )


def _magnitudes(values: Values, levels: IntArray) -> FloatArray:
    """Return the typical absolute value in each level, from some of its subjects."""
    sizes = np.ones(levels.max() + 1)
    if not isinstance(values, np.ndarray):
        return sizes
    for level in range(len(sizes)):
        own = Columns.of(np.abs(values[np.flatnonzero(levels == level)[:_MOST_AVERAGED]]))
        sizes[level] = np.average(own.mean, weights=own.counts) or 1.0
    return sizes
