"""What a fit learns of the covariates, how that is taken out of any maps, and put back."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from nilearn_smfpca._checks import warn
from nilearn_smfpca._typing import FloatArray, IntArray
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
from nilearn_smfpca.inputs.covariates import Coding, as_names, how_to_make_labels, is_numeric

# A level is named if its SD or its values differ by such a factor, and by so many standard errors.
_FAR_SPREAD, _FAR_SIZE, _BEYOND_CHANCE = 1.35, 5.0, 3.5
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
        return table.astype({name: "category" for name, own in self.coding.levels.items() if own})

    def design(self, covariates: pd.DataFrame | None, is_lenient: bool = False) -> FloatArray:
        """Code the covariates. Leniently, a subject with an unknown value is average."""
        table = self.table(covariates)
        known = self.coding.knows(table) | (not is_lenient)
        design = np.zeros((len(table), len(self.coding.means)))
        design[known] = self.coding.design(table[known])
        return design

    def effects_at(self, dataset: Dataset) -> FloatArray:
        """Return the mean and the effects at a dataset's points."""
        if dataset.share_points and self.point_effects is not None:
            return self.point_effects
        return dataset.at_points(self.effects)

    def transform(self, dataset: Dataset, covariates: Any, is_lenient: bool = False) -> Dataset:
        """Remove the effects, and divide what then departs from the mean by its level's scale."""
        effects = self.effects_at(dataset)
        dataset = without_effects(dataset, self.design(covariates, is_lenient), effects[1:])
        if self.scales is None:
            return dataset
        scales = np.vstack([self.scales, np.ones_like(self.scales[0])])  # the last for level -1
        return divided(dataset, self._levels(covariates), scales, effects[0])

    def inverse_transform(self, maps: FloatArray, covariates: Any) -> FloatArray:
        """Undo that, for maps on the fitted surface."""
        effects = self.design(covariates) @ self.effects[1:]
        if self.scales is not None:
            maps = (
                self.effects[0] + (maps - self.effects[0]) * self.scales[self._levels(covariates)]
            )
        return maps + effects

    def _levels(self, covariates: pd.DataFrame | None) -> IntArray:
        return self.coding.codes(self.table(covariates), str(self.scaled))


def covariates_of(table: pd.DataFrame | None, adjust: object, scaled: object) -> pd.DataFrame:
    """Pick the columns to adjust for. Whole numbers in the scaled one can only be codes."""
    names = as_names(adjust, "adjust")
    if scaled is None:
        return columns_of(table, names, "adjust") if names else pd.DataFrame()
    if not isinstance(scaled, str):
        raise TypeError(f"adjust_scale must name one column of labels, got {scaled!r}.")
    column = columns_of(table, [scaled], "adjust_scale")[scaled]
    table = columns_of(table, names if find_heading(scaled, names) else [*names, scaled], "adjust")
    if not is_numeric(column):
        return table
    if np.any(column.dropna() % 1) or column.nunique() > len(column) / 3:
        raise ValueError(
            f"adjust_scale needs a column of labels, such as the site, but {scaled!r} has "
            f"{column.nunique()} different numbers. If they are codes, {how_to_make_labels()}."
        )
    return table.astype({find_heading(scaled, table.columns): "category"})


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
                    "wider level weighs more in the components. Check their unit. If the scanner "
                    f"is the cause, set adjust_scale={name!r}."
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
