"""Turn columns of a cohort table into a design matrix."""

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from nilearn_smfpca._checks import collected, in_python, listed, warn
from nilearn_smfpca._typing import AnyArray, BoolArray, FloatArray, IntArray
from nilearn_smfpca.formats.numerals import readings
from nilearn_smfpca.formats.tables import plain
from nilearn_smfpca.inputs import column_types
from nilearn_smfpca.inputs.column_types import MOST_LABELS
from nilearn_smfpca.inputs.subjects import as_text

_NAME_OF_CODES = re.compile(
    r"(^|_)(site|centre|center|scanner|batch|cohort|study|group|diagnosis|dx|family|id|code)"
    r"s?(id|_?n[or]|_?num(ber)?)?$"
)


@dataclass(frozen=True)
class Coding:
    """The levels of each column (None for numbers), and the training means of the design."""

    levels: dict[str, list[str] | None]
    means: FloatArray

    @classmethod
    def learn(cls, table: pd.DataFrame) -> "Coding":
        """Code every column, and refuse those that cannot be told apart."""
        levels = {name: _levels(table[name]) for name in table}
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

    def blocks(self, table: pd.DataFrame) -> dict[str, FloatArray]:
        """Return each column's part of the design."""
        widths = [1 if levels is None else len(levels) - 1 for levels in self.levels.values()]
        parts = np.split(self.design(table), np.cumsum(widths)[:-1], axis=1)
        return dict(zip(self.levels, parts, strict=True))

    def codes(self, table: pd.DataFrame, name: str) -> IntArray:
        """Return the place of each subject's label among a column's levels, or -1."""
        levels = self.levels[name] or []
        return np.asarray(pd.Index(levels).get_indexer(_as_levels(table[name], levels)))

    def with_levels_of(self, table: pd.DataFrame) -> tuple["Coding", BoolArray]:
        """Add the unseen levels, after the known ones. Also mark the design's new columns."""
        levels, is_new = dict(self.levels), []
        for name, known in self.levels.items():
            if known is None:
                is_new.append(False)
                continue
            _check_complete(table[name])
            unseen = _as_text(table[name])[self.codes(table, name) < 0].tolist()
            added = sorted(set(column_types.usual_spellings(unseen).values()))
            levels[name] = [*known, *added]
            is_new += [level in added for level in [*known[1:], *added]]
        means = np.zeros(len(is_new))
        means[~np.array(is_new)] = self.means
        return Coding(levels, means), np.array(is_new)

    def knows(self, table: pd.DataFrame) -> AnyArray:
        """Mark the subjects whose values can all be coded."""
        known = table[list(self.levels)].notna().all(axis=1).to_numpy().copy()
        for name, levels in self.levels.items():
            known &= levels is None or np.isin(_as_levels(table[name], levels), levels)
        return known


def as_names(columns: object, what: str) -> list[str]:
    """Accept one column's name or several."""
    if columns is None:
        return []
    names = [columns] if isinstance(columns, str) else columns
    if not isinstance(names, list | tuple | pd.Index) or not all(isinstance(n, str) for n in names):
        raise TypeError(f"{what} must name columns of the cohort table, got {columns!r}.")
    return list(dict.fromkeys(names))


def is_numeric(column: pd.Series) -> bool:
    """Tell numbers from labels. Booleans and categories are labels."""
    return column.infer_objects().dtype.kind in "iuf"


def _levels(column: pd.Series) -> list[str] | None:
    _check_complete(column)
    name = column.name
    if is_numeric(column):
        _check_numbers(column)
        return None
    text = _as_text(column)
    if isinstance(column.dtype, pd.CategoricalDtype):
        levels = [each for each in _as_text(pd.Series(column.cat.categories)) if each in text]
    else:
        _check_labels(column)
        with collected(f"In {name!r}, "):
            levels = sorted(set(column_types.usual_spellings(text.tolist()).values()))
    text = _as_levels(column, levels)
    if alone := [each for each in levels if np.sum(text == each) == 1]:
        warn(
            f"{name!r} has levels with a single subject ({listed(alone)}), whose own values then "
            "count as the level's effect. Merge them with others."
        )
    return [str(each) for each in levels]


def _check_numbers(column: pd.Series) -> None:
    """Look for codes: of missing values among the numbers, or of sites in their place."""
    name, values = column.name, np.unique(column.to_numpy(float))
    sure, possible = column_types.missing_codes(column)
    if codes := sure or possible:
        message = (
            f"{name!r} has {listed(list(map(as_text, codes)))} for "
            f"{listed(list(column.index[column.isin(codes)]))}, far from its other values."
        )
        if sure:
            raise ValueError(
                f"{message} If that means missing, fill it in or take them out of the table. If "
                f"the numbers are labels, {how_to_make_labels()}."
            )
        warn(f"{message} It is used as a number. If it means missing, leave those cells empty.")
    is_few = len(values) <= min(MOST_LABELS, len(column) / 4)
    is_numbering = values[0] == 1 and values[-1] == len(values) <= len(column) / 2
    is_named = bool(_NAME_OF_CODES.search(plain(str(name))))
    is_whole = column.infer_objects().dtype.kind in "iu"
    if is_whole and len(values) > 2 and (is_few or is_numbering or is_named):
        warn(
            f"{name!r} has {len(values)} whole values, and is taken as a number. If they are "
            f"codes, {how_to_make_labels()}; if not, "
            f"{in_python('.astype(float)', 'a decimal point, as in 3.0,')} confirms it."
        )


def _check_labels(column: pd.Series) -> None:
    """Look for numbers that a few words have turned into text."""
    text = _as_text(column)
    is_number = np.array(["." in readings(each) for each in text])
    if is_number.all() or is_number.mean() <= 0.5:
        return
    words = listed([repr(each) for each in dict.fromkeys(text[~is_number].tolist())], most=4)
    message = f"{column.name!r} is mostly numbers, but subject {column.index[~is_number][0]} has "
    way_out = f"Correct it, or {how_to_make_labels()} for labels."
    if column.nunique() > MOST_LABELS:
        raise ValueError(f"{message}{words}. {way_out}")
    warn(f"{message}{words}, so it is taken as {column.nunique()} labels. {way_out}")


def _coded(column: pd.Series, levels: list[str] | None) -> FloatArray:
    _check_complete(column)
    if levels is None:
        values = pd.to_numeric(column.astype(object), errors="coerce").to_numpy(float)
        if not np.isfinite(values).all():
            culprits = listed(list(column.index[~np.isfinite(values)]))
            raise ValueError(f"{column.name!r} must be a finite number, but is not for {culprits}.")
        return values[:, None]
    text = _as_levels(column, levels)
    if (unseen := ~np.isin(text, levels)).any():
        raise ValueError(
            f"Subject {column.index[unseen][0]} has {column.name}={str(text[unseen][0])!r}, a "
            f"level that was not seen in fit ({listed(levels)}), so its effect is unknown. Learn "
            f"it from these subjects with {in_python('adapt_model', '--adapt')}."
            + in_python(
                " You can also fit on subjects of every level, and stratify any folds by it."
            )
        )
    return (text[:, None] == np.array(levels[1:], dtype=str)).astype(float)


def _check_complete(column: pd.Series) -> None:
    if column.isna().any():
        raise ValueError(
            f"{column.name!r} is missing for {listed(list(column.index[column.isna()]))}. Fill it "
            "in, or take them out of the table."
        )


def _as_text(column: pd.Series) -> AnyArray:
    return np.array([as_text(label) for label in column], dtype=str)


def _as_levels(column: pd.Series, levels: list[str]) -> AnyArray:
    """Write each label as the level that it is a spelling of."""
    by_key = {column_types.spelling_key(level): level for level in levels}
    text = [
        each if each in levels else by_key.get(column_types.spelling_key(each), each)
        for each in _as_text(column)
    ]
    return np.array(text, dtype=str)


def how_to_make_labels() -> str:
    """Say how to declare that a column's numbers are codes."""
    return in_python("use .astype('category')", "name the column in --categorical")
