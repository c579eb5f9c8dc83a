"""What a fit learns of the covariates, and how that is taken out of any maps."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from nilearn_smfpca._checks import warn
from nilearn_smfpca._typing import AnyArray, FloatArray, IntArray
from nilearn_smfpca.core.dataset import Columns, Samples
from nilearn_smfpca.core.harmonization import Spread, level_sizes, typical_level
from nilearn_smfpca.formats.tables import find_heading
from nilearn_smfpca.inputs.covariates import (
    Coding,
    as_names,
    columns_of,
    how_to_make_labels,
    is_numeric,
)

# A level is named if its SD or its values differ by such a factor, and by so many standard errors.
_FAR_SPREAD, _FAR_SIZE, _BEYOND_CHANCE = 1.35, 5.0, 3.5
_LEAST_COMPARED, _MOST_AVERAGED = 3, 20  # subjects of a level


@dataclass(frozen=True)
class Scaling:
    """The SD of each level of one column, relative to the common one, on the fitted surface."""

    column: str
    scales: FloatArray
    spread: Spread


@dataclass(frozen=True)
class Adjustment:
    """How covariates are coded, and the effect of each column of their design."""

    coding: Coding
    effects: FloatArray  # on the fitted surface
    point_effects: FloatArray | None  # at the training points, if all share them off the vertices
    scaling: Scaling | None = None


def adjusted_columns(adjust: object, adjust_scale: object) -> list[str]:
    """List the columns whose means are removed. Those include the one that is scaled."""
    names = as_names(adjust, "adjust")
    if adjust_scale is None:
        return names
    if not isinstance(adjust_scale, str):
        raise TypeError(f"adjust_scale must name one column of labels, got {adjust_scale!r}.")
    return names if find_heading(adjust_scale, names) else [*names, adjust_scale]


def covariates_of(
    table: pd.DataFrame | None, adjust: object, adjust_scale: str | None
) -> pd.DataFrame:
    """Pick those columns. Whole numbers in the scaled one can only be codes."""
    names = adjusted_columns(adjust, adjust_scale)
    if adjust_scale is None:
        return columns_of(table, names, "adjust")
    column = columns_of(table, [adjust_scale], "adjust_scale")[adjust_scale]
    table = columns_of(table, names, "adjust")
    if not is_numeric(column):
        return table
    if np.any(column.dropna() % 1) or column.nunique() > len(column) / 3:
        raise ValueError(
            f"adjust_scale needs a column of labels, such as the site, but {adjust_scale!r} has "
            f"{column.nunique()} different numbers. If they are codes, {how_to_make_labels()}."
        )
    return table.astype({find_heading(adjust_scale, names): "category"})


def compare_levels(
    given: AnyArray | None,
    residuals: Samples,
    coding: Coding,
    table: pd.DataFrame,
) -> None:
    """Name the levels whose spread, or whose given values, are far from the typical level's."""
    for name, labels in coding.levels.items():
        if labels is None:
            continue
        levels = coding.codes(table, name)
        variances, errors = level_sizes(residuals, levels)
        usual, sizes = typical_level(variances, levels), _magnitudes(given, levels)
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


def _magnitudes(values: AnyArray | None, levels: IntArray) -> FloatArray:
    """Return the typical absolute value in each level, from some of its subjects."""
    sizes = np.ones(levels.max() + 1)
    if values is None:
        return sizes
    for level in range(len(sizes)):
        own = Columns.of(np.abs(values[np.flatnonzero(levels == level)[:_MOST_AVERAGED]]))
        sizes[level] = np.average(own.mean, weights=own.count) or 1.0
    return sizes
