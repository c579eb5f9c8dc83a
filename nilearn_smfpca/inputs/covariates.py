"""Turn columns of a cohort table into a design matrix."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from nilearn_smfpca._checks import listed
from nilearn_smfpca._typing import AnyArray, FloatArray

_MOST_CODES = 8


@dataclass(frozen=True)
class Coding:
    """The levels of each column (None for numbers), and the training means of the design."""

    levels: dict[str, list[str] | None]
    means: FloatArray

    @classmethod
    def learn(cls, table: pd.DataFrame, warn: Callable[[str], None]) -> "Coding":
        """Code every column, and refuse those that cannot be told apart."""
        levels = {name: _levels(table[name], warn) for name in table}
        blocks = {name: _coded(table[name], levels[name]) for name in table}
        design = np.empty((len(table), 0))
        for position, (name, block) in enumerate(blocks.items()):
            block = block - block.mean(axis=0)
            if (
                not block.size
                or not np.all(lengths := np.linalg.norm(block, axis=0))
                or table[name].nunique() < 2
            ):
                raise ValueError(f"{name!r} is the same for all subjects. Leave it out.")
            design = np.c_[design, block / lengths]
            if design.shape[1] > len(table) - 3:
                raise ValueError(
                    f"With {name!r} the covariates need {design.shape[1]} coefficients, too many "
                    f"for {len(table)} subjects. Leave it out, or merge some levels."
                )
            if np.linalg.matrix_rank(design, tol=1e-7) < design.shape[1]:
                raise ValueError(
                    f"{name!r} is collinear with {listed(list(blocks)[:position])}, so their "
                    "effects cannot be told apart. Leave one of them out."
                )
        means = [block.mean(axis=0) for block in blocks.values()]
        return cls(levels, np.concatenate([[], *means]))

    def design(self, table: pd.DataFrame) -> FloatArray:
        """Return centred numbers, and an indicator for each level but the first."""
        blocks = [_coded(table[name], levels) for name, levels in self.levels.items()]
        return np.hstack([np.empty((len(table), 0)), *blocks]) - self.means

    def knows(self, table: pd.DataFrame) -> AnyArray:
        """Mark the subjects whose values can all be coded."""
        known = table[list(self.levels)].notna().all(axis=1).to_numpy().copy()
        for name, levels in self.levels.items():
            known &= levels is None or np.isin(_as_text(table[name]), levels)
        return known


def as_names(columns: str | Sequence[str] | None, what: str) -> list[str]:
    """Accept one column's name or several."""
    names = [] if columns is None else [columns] if isinstance(columns, str) else columns
    if not isinstance(names, list | tuple | pd.Index) or not all(isinstance(n, str) for n in names):
        raise TypeError(f"{what} must name columns of the cohort table, got {columns!r}.")
    return list(dict.fromkeys(names))


def columns_of(table: pd.DataFrame | None, names: Sequence[str], what: str) -> pd.DataFrame:
    """Pick columns, and say what there is if one is absent."""
    if table is None:
        raise ValueError(
            f"{what} names the columns {list(names)}, so X must be a cohort table that has them. "
            "See load_cohort."
        )
    if absent := [name for name in names if name not in table]:
        raise ValueError(
            f"{what} names {absent}, which the cohort table lacks. Its columns are "
            f"{listed(list(table.columns), most=30)}."
        )
    return table[list(names)]


def is_numeric(column: pd.Series) -> bool:
    """Tell numbers from labels. Booleans and categories are labels."""
    return column.infer_objects().dtype.kind in "iuf"


def _levels(column: pd.Series, warn: Callable[[str], None]) -> list[str] | None:
    _check_complete(column)
    name, count = column.name, column.nunique()
    if is_numeric(column):
        if column.dtype.kind in "iu" and 2 < count <= min(_MOST_CODES, len(column) / 4):
            warn(
                f"{name!r} has {count} whole values, and is taken as a number. If they are codes, "
                "use .astype('category'); if not, .astype(float) confirms it."
            )
        return None
    text = _as_text(column)
    if isinstance(column.dtype, pd.CategoricalDtype):
        levels = [each for each in _as_text(pd.Series(column.cat.categories)) if each in text]
    else:
        levels = sorted(set(text))
        is_number = pd.to_numeric(column, errors="coerce").notna().to_numpy()
        if 0.5 < is_number.mean() < 1 and count > _MOST_CODES:
            raise ValueError(
                f"{name!r} is mostly numbers, but subject {column.index[~is_number][0]} has "
                f"{str(text[~is_number][0])!r}. Correct it, or use .astype('category') for labels."
            )
    if alone := [each for each in levels if np.sum(text == each) == 1]:
        warn(
            f"{name!r} has levels with a single subject ({listed(alone)}), whose own values then "
            "count as the level's effect. Merge them with others."
        )
    return [str(each) for each in levels]


def _coded(column: pd.Series, levels: list[str] | None) -> FloatArray:
    _check_complete(column)
    if levels is None:
        values = pd.to_numeric(column.astype(object), errors="coerce").to_numpy(float)
        if not np.isfinite(values).all():
            culprits = listed(list(column.index[~np.isfinite(values)]))
            raise ValueError(f"{column.name!r} must be a finite number, but is not for {culprits}.")
        return values[:, None]
    text = _as_text(column)
    if (unseen := ~np.isin(text, levels)).any():
        raise ValueError(
            f"Subject {column.index[unseen][0]} has {column.name}={str(text[unseen][0])!r}, a "
            f"level that was not seen in fit ({listed(levels)}), so its effect is unknown. Fit on "
            "subjects of every level, and stratify any folds by it."
        )
    return (text[:, None] == np.array(levels[1:], dtype=str)).astype(float)


def _check_complete(column: pd.Series) -> None:
    if column.isna().any():
        raise ValueError(
            f"{column.name!r} is missing for {listed(list(column.index[column.isna()]))}. Fill it "
            f"in, or leave them out: cohort.dropna(subset=[{column.name!r}])."
        )


def _as_text(column: pd.Series) -> AnyArray:
    """Write each label, and 1.0 as 1, since one missing value makes pandas' integers floats."""

    def text(label: Any) -> str:
        return str(int(label)) if isinstance(label, float) and label.is_integer() else str(label)

    return np.array([text(label) for label in column], dtype=str)
