"""Turn columns of a cohort table into a design matrix."""

import math
import re
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from itertools import accumulate, combinations

import numpy as np
import pandas as pd

from nilearn_smfpca._checks import collected, in_python, joined, listed, warn
from nilearn_smfpca._typing import BoolArray, FloatArray, IntArray
from nilearn_smfpca.formats.numerals import readings
from nilearn_smfpca.formats.tables import columns_of, find_heading, plain
from nilearn_smfpca.inputs.column_types import (
    MOST_LABELS,
    as_levels,
    how_to_declare_codes,
    how_to_make_labels,
    missing_codes,
    usual_spellings,
)
from nilearn_smfpca.inputs.subjects import as_text, locate
from nilearn_smfpca.runtime.memory import available_bytes

_NAME_OF_CODES = re.compile(
    r"(^|_)(site|centre|center|scanner|batch|cohort|study|group|diagnosis|dx|family|id|code)"
    r"s?(id|_?n[or]|_?num(ber)?)?$"
)
_BYTES_PER_CELL = 50  # of a design, with the copies that its regression makes


@dataclass(frozen=True)
class Coding:
    """The levels of each column (None for numbers), and the training means of the design.

    The design has each column's part, and then the ``products`` of those parts.
    """

    levels: dict[str, list[str] | None]
    means: FloatArray
    products: list[list[str]] = field(default_factory=list)
    two_values: dict[str, list[int]] = field(default_factory=dict)  # of numbers that may be codes

    @classmethod
    def learn(cls, table: pd.DataFrame, terms: Iterable[list[str]] = ()) -> "Coding":
        """Code every column and term, and refuse those that are collinear."""
        levels = {name: _levels(table[name]) for name in table}
        parts = (sorted(p) for t in terms for k in range(2, len(t) + 1) for p in combinations(t, k))
        products = [list(each) for each in dict.fromkeys(map(tuple, parts))]
        two = {n: np.unique(table[n]) for n in table if not levels[n] and table[n].nunique() == 2}
        codes = {n: list(map(int, own)) for n, own in two.items() if not np.any(own % 1)}
        coding = cls(levels, np.zeros(0), products, codes)
        coding._check_size(len(table))
        coding.check(table)
        means = [_coded(table[name], own).mean(axis=0) for name, own in levels.items()]
        coding = replace(
            coding, means=np.concatenate([*means, np.zeros(sum(coding.widths[len(levels) :]))])
        )
        design = coding.design(table)
        _check_rank(design - design.mean(axis=0), coding.names, coding.widths)
        return replace(coding, means=coding.means + design.mean(axis=0))

    @property
    def names(self) -> list[str]:
        """The columns, and then the terms such as "age:age"."""
        return [*self.levels, *map(":".join, self.products)]

    @property
    def widths(self) -> list[int]:
        """The number of coefficients of each of those."""
        own = {name: 1 if each is None else len(each) - 1 for name, each in self.levels.items()}
        return [*own.values(), *(math.prod(map(own.__getitem__, each)) for each in self.products)]

    def blocks(self, table: pd.DataFrame) -> dict[str, FloatArray]:
        """Return centred numbers, an indicator for each level but the first, and their products.

        A value that is missing, or of an unknown level, counts as the average.
        """
        means = dict(
            zip(self.names, np.split(self.means, np.cumsum(self.widths)[:-1]), strict=True)
        )
        blocks: dict[str, FloatArray] = {
            n: np.nan_to_num(_coded(table[n], own) - means[n]) for n, own in self.levels.items()
        }
        for factors in self.products:
            columns = np.ones((len(table), 1))
            for name in factors:
                columns = (columns[:, :, None] * blocks[name][:, None]).reshape(len(table), -1)
            blocks[":".join(factors)] = columns - means[":".join(factors)]
        return blocks

    def design(self, table: pd.DataFrame) -> FloatArray:
        """Return those side by side."""
        return np.hstack(list(self.blocks(table).values()))

    def codes(self, table: pd.DataFrame, name: str) -> IntArray:
        """Return the place of each subject's label among a column's levels, or -1."""
        return _codes(table[name], self.levels[name] or [])

    def check(self, table: pd.DataFrame, allow_unseen: bool = False) -> None:
        """Refuse values that are missing or, unless that is allowed, of unknown levels."""
        for name, levels in self.levels.items():
            _check_complete(column := table[name])
            if levels is None and (is_wrong := np.isnan(_coded(column, None)[:, 0])).any():
                culprits = listed(list(column.index[is_wrong]))
                raise ValueError(f"{name!r} must be a finite number, but is not for {culprits}.")
            if levels is None and is_numeric(column) and (codes := missing_codes(column)[0]):
                warn(
                    f"{name!r} has {as_text(codes[0])}, used as a number. {how_to_declare_codes()}."
                )
            unseen = column[self.codes(table, name) < 0] if levels else column[:0]
            if allow_unseen:  # 1 for "01" may well be no new level
                unseen = unseen[locate(unseen, levels or ()) >= 0]
            if levels and len(unseen):
                raise ValueError(
                    f"Subject {unseen.index[0]} has {name}={as_text(unseen.iloc[0])!r}, a level "
                    f"that was not seen in fit ({listed(levels)}), so its effect is unknown. Learn "
                    f"it from these subjects with {in_python('adapt_model', '--adapt')}."
                    + in_python(
                        " To score it as the average level, as when whole sites are held "
                        "out, fit with handle_unknown='ignore'."
                    )
                )
            if name in self.two_values and not column.isin(self.two_values[name]).all():
                warn(
                    f"{name!r} counts as a number, so the step between its two training values, "
                    f"{joined(self.two_values[name])}, is extrapolated to others. If they are "
                    f"codes, {how_to_make_labels()}, and use {in_python('adapt_model', '--adapt')}."
                )

    def with_levels_of(self, table: pd.DataFrame) -> tuple["Coding", BoolArray]:
        """Add the unseen levels, after the known ones. Also mark the design's new columns."""
        levels = dict(self.levels)
        for name, known in self.levels.items():
            _check_complete(table[name])
            if known is None or not len(unseen := table[name][self.codes(table, name) < 0]):
                continue
            if any(name in factors for factors in self.products):
                raise ValueError(
                    f"New levels of {name!r} cannot be learnt, as it is in an interaction."
                )
            levels[name] = [*known, *_labels_in(unseen)]
        coding = replace(self, levels=levels)
        pairs = zip(self.widths, coding.widths, strict=True)
        is_new = np.concatenate([np.arange(width) >= before for before, width in pairs])
        return replace(coding, means=np.insert(self.means, np.cumsum(~is_new)[is_new], 0)), is_new

    def _check_size(self, n_subjects: int) -> None:
        """Refuse a design from the counts of its levels, before it is built."""
        for name, width, total in zip(
            self.names, self.widths, accumulate(self.widths), strict=True
        ):
            if not width:
                raise ValueError(f"{name!r} is the same for all subjects. Leave it out.")
            if total > n_subjects - 3 or _BYTES_PER_CELL * total * n_subjects > available_bytes():
                limit = f"{n_subjects} subjects" if total > n_subjects - 3 else "the memory"
                raise ValueError(
                    f"With {name!r} the covariates need {total} coefficients, too many for "
                    f"{limit}. Leave it out, or merge some levels."
                )


def factors_of(term: str, table: pd.DataFrame | None) -> list[str]:
    """Split a term such as "a:b" into its columns, whose own names may hold colons."""
    headings = () if table is None else table.columns
    if find_heading(term, headings) is not None:
        return [term]
    splits = [
        [term[:at], *factors_of(term[at + 1 :], table)] for at, c in enumerate(term) if c == ":"
    ]
    known = [own for own in splits if all(find_heading(each, headings) for each in own)]
    return known[0] if known else term.split(":")


def terms_of(
    table: pd.DataFrame | None, names: list[str], what: str
) -> tuple[pd.DataFrame, list[list[str]]]:
    """Pick the columns that some terms need, each under its first spelling. List their factors."""
    spelling: dict[str | None, str] = {}
    terms = [factors_of(name, table) for name in names]
    columns = columns_of(table, [name for term in terms for name in term], what)
    headings = {name: find_heading(name, getattr(table, "columns", ())) for name in columns}
    terms = [[spelling.setdefault(headings[name], name) for name in term] for term in terms]
    return columns[list(spelling.values())], terms


def is_named_like_codes(column: pd.Series) -> bool:
    """Tell whether a column of whole numbers is called site, scanner, group or the like."""
    return column.infer_objects().dtype.kind in "iu" and bool(
        _NAME_OF_CODES.search(plain(str(column.name)))
    )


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
    if is_numeric(column):
        _check_numbers(column)
        return None
    if not isinstance(column.dtype, pd.CategoricalDtype):
        _check_labels(column)
    levels = _labels_in(column)
    counts = np.bincount(_codes(column, levels))
    if alone := [level for level, count in zip(levels, counts, strict=True) if count == 1]:
        warn(
            f"{column.name!r} has levels with a single subject ({listed(alone)}), whose own values "
            "then count as the level's effect. Merge them with others."
        )
    return levels


def _labels_in(column: pd.Series) -> list[str]:
    """List the levels. Those of a categorical column are declared, and so are never merged."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return list(map(as_text, column.cat.remove_unused_categories().cat.categories))
    with collected(f"In {column.name!r}, "):
        return sorted(set(usual_spellings(map(as_text, column)).values()))


def _codes(column: pd.Series, levels: list[str]) -> IntArray:
    labels = [as_text(label) if pd.notna(label) else "" for label in column]
    if not isinstance(column.dtype, pd.CategoricalDtype):
        labels = as_levels(labels, levels)
    return np.asarray(pd.Index(levels).get_indexer(labels))


def _check_rank(design: FloatArray, names: list[str], widths: list[int]) -> None:
    """Name the first term that adds nothing of its own to the earlier ones."""
    lengths = np.linalg.norm(design, axis=0)
    own = np.abs(np.diag(np.linalg.qr(design, mode="r"))) > 1e-7 * lengths
    if own.all():
        return
    position = int(np.searchsorted(np.cumsum(widths), own.argmin(), side="right"))
    if not position or not lengths[own.argmin()]:
        raise ValueError(f"{names[position]!r} is the same for all subjects. Leave it out.")
    raise ValueError(
        f"{names[position]!r} is collinear with {listed(names[:position])}, so their effects "
        "cannot be separated. Leave one of them out, or merge sparse levels."
    )


def _check_numbers(column: pd.Series) -> None:
    """Look for codes: of missing values among the numbers, or of sites in their place."""
    name, values = column.name, np.unique(column.to_numpy(float))
    if len(values) < 2:
        raise ValueError(f"{name!r} is the same for all subjects. Leave it out.")
    sure, possible = missing_codes(column)
    if codes := sure or possible:
        message = (
            f"{name!r} has {listed(list(map(as_text, codes)))} for "
            f"{listed(list(column.index[column.isin(codes)]))}, far from its other values."
        )
        if sure:
            raise ValueError(
                f"{message} If that means missing, fill it in or take them out of the table. "
                f"{how_to_declare_codes()}; any other number then stays."
            )
        warn(f"{message} It is used as a number. {how_to_declare_codes()}.")
    is_few = len(values) <= min(MOST_LABELS, len(column) / 4)
    is_numbering = values[0] == 1 and values[-1] == len(values) <= len(column) / 2
    is_whole = column.infer_objects().dtype.kind in "iu"
    if is_whole and len(values) > 2 and (is_few or is_numbering or is_named_like_codes(column)):
        warn(
            f"{name!r} has {len(values)} whole values, and is taken as a number. If they are "
            f"codes, {how_to_make_labels()}; if not, "
            f"{in_python('.astype(float)', 'a decimal point, as in 3.0,')} confirms it."
        )


def _check_labels(column: pd.Series) -> None:
    """Look for numbers that a few words have turned into text."""
    text = np.array(list(map(as_text, column)), dtype=str)
    is_number = np.array(["." in readings(each) for each in text])
    if is_number.all() or is_number.mean() <= 0.5:
        return
    words = listed([repr(each) for each in dict.fromkeys(text[~is_number].tolist())], most=4)
    message = f"{column.name!r} is mostly numbers, but subject {column.index[~is_number][0]} has "
    way_out = f"{how_to_declare_codes()}, correct it, or {how_to_make_labels()} for labels."
    if column.nunique() > MOST_LABELS:
        raise ValueError(f"{message}{words}. {way_out}")
    warn(f"{message}{words}, so it is taken as {column.nunique()} labels. {way_out}")


def _coded(column: pd.Series, levels: list[str] | None) -> FloatArray:
    """Return the numbers or the indicators, with NaN for what cannot be coded."""
    if levels is None:
        values = pd.to_numeric(column.astype(object), errors="coerce").to_numpy(float)[:, None]
        return np.where(np.isfinite(values), values, np.nan)
    codes = _codes(column, levels)[:, None]
    return np.where(codes < 0, np.nan, codes == np.arange(1, len(levels)))


def _check_complete(column: pd.Series) -> None:
    if column.isna().any():
        raise ValueError(
            f"{column.name!r} is missing for {listed(list(column.index[column.isna()]))}. Fill it "
            "in, or take them out of the table."
        )
