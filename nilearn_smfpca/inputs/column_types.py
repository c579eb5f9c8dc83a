"""What the cells of a column mean: numbers, labels, or that a value is missing."""

import json
import re
import unicodedata
from collections import Counter
from collections.abc import Collection, Iterable
from pathlib import Path

import numpy as np
import pandas as pd

from nilearn_smfpca._checks import collected, listed, warn
from nilearn_smfpca.formats.numerals import MISSING, ambiguous, decimal_mark, readings
from nilearn_smfpca.formats.tables import find_heading
from nilearn_smfpca.inputs.subjects import as_text

MOST_LABELS = 8  # a column with more distinct numbers is surely one of measurements
_NEVER_A_VALUE = {"", "n/a", "#n/a"}
_PLACEHOLDERS = {"?", "??", ".", "-", "--", "\N{EN DASH}", "\N{EM DASH}"}
_SPREADSHEET_ERROR = re.compile(r"#[A-Z/0]+[!?]")
_LABEL_LIKE = re.compile(r"0\d+|\d+[eE]\d+|\d{16,}")  # 007, the well 2E4, and long ids
_MISSING_CODE = re.compile(r"-?(9+[5-9](\.9+)?|8{2,}|7{2,}|6{3,})|-\d|-1000*|9")
_COMMON = 0.2  # of the subjects: too many to be missing by chance


def typed(cells: pd.DataFrame, path: Path, labels: Collection[str] = ()) -> pd.DataFrame:
    """Type the text of a file's columns. Those in ``labels``, or with BIDS Levels, are labels."""
    declared = _declared_levels(path, cells.columns)
    numeric = [column for _, column in cells.items() if _is_numbers(column)]
    written = [cell for column in numeric for cell in column]
    # How the table's columns of numbers write a fraction, and a missing value.
    decimal, missing = decimal_mark(written), {cell.lower() for cell in written} & MISSING - {""}
    columns = {}
    for name, column in cells.items():
        levels = declared.get(name, [])
        with collected(f"{path}, column {name!r}: "):
            if name in labels or _are_described(column, levels):
                columns[name] = _declared_labels(column, levels, missing)
            elif _is_numbers(column) and (numbers := _numbers(column, decimal)) is not None:
                is_measured = numbers.nunique() > MOST_LABELS
                columns[name] = without_codes(numbers) if is_measured else numbers
            else:
                columns[name] = _labels(column, levels, missing)
    return pd.DataFrame(columns, cells.index)


def missing_codes(numbers: pd.Series) -> tuple[list[float], list[float]]:
    """Find values such as -999 that lie apart from the rest: surely codes, and possibly."""
    values = np.unique(numbers.dropna().to_numpy(float))
    is_code = np.array([bool(_MISSING_CODE.fullmatch(as_text(float(v)))) for v in values], bool)
    others = values[~is_code]
    if len(others) < 2:
        return [], []
    span, widest_gap = np.ptp(others), np.diff(others).max()
    sure: list[float] = []
    possible: list[float] = []
    for code in values[is_code]:
        neighbours = values[(np.abs(values) < abs(code) * 0.9) | ~is_code]
        gap = max(neighbours.min() - code, code - neighbours.max())
        if gap > span and gap > 3 * widest_gap and abs(code) > 9:
            sure.append(float(code))
        elif gap > 3 * widest_gap and gap > span / 4:
            is_impossible = code < 0 < others.min() and len(others) > MOST_LABELS
            (sure if is_impossible else possible).append(float(code))
    return sure, possible


def without_codes(numbers: pd.Series) -> pd.Series:
    """Mark as missing what is surely a code for that."""
    if not (codes := missing_codes(numbers)[0]):
        return numbers
    is_code = numbers.isin(codes).to_numpy()
    rest = numbers[~is_code]
    warn(
        f"{listed([as_text(code) for code in codes])}, among values from {rest.min():g} to "
        f"{rest.max():g}, is taken to mean missing, for {listed(list(numbers.index[is_code]))}. "
        "Write n/a there to confirm it. If it is a real value, change the column's unit."
    )
    return numbers.astype(float).mask(is_code)


def spelling_key(label: str) -> str:
    """Write a label without what only its typist would tell apart."""
    text = unicodedata.normalize("NFKC", label).casefold()
    return re.sub(r"(?<=[^\W\d])\.$", "", "".join(text.split()))


def usual_spellings(labels: Iterable[str]) -> dict[str, str]:
    """Map each label to the commonest of those that differ from it only by case or spaces."""
    counts, by_key = Counter(labels), dict[str, list[str]]()
    for label, _ in counts.most_common():
        by_key.setdefault(spelling_key(label), []).append(label)
    if len(by_key) == 1 and len(counts) > 1:  # such as the genotypes AA, Aa and aa
        warn(
            f"{listed(list(map(repr, counts)))} are kept apart. If they are one label, unify them."
        )
        return {label: label for label in counts}
    for usual, *others in by_key.values():
        if others:
            warn(
                f"{listed(list(map(repr, others)))} is taken for a spelling of {usual!r}. If they "
                "are different labels, rename one."
            )
    return {label: same[0] for same in by_key.values() for label in same}


def _is_gap(cell: str) -> bool:
    return cell.lower() in MISSING or cell in _PLACEHOLDERS or bool(_SPREADSHEET_ERROR.match(cell))


def _is_numbers(column: pd.Series) -> bool:
    values = {cell for cell in column if not _is_gap(cell)}
    if len(values) > MOST_LABELS + 1:  # among a few counts, None may well mean 0
        values = {cell for cell in values if cell.lower() != "none"}
    if not values:
        return all(cell.lower() in MISSING for cell in column)
    return all(readings(cell) and not _LABEL_LIKE.fullmatch(cell) for cell in values)


def _numbers(column: pd.Series, usual: str | None) -> pd.Series | None:
    """Read a column of numbers, or return None if its commas leave that in doubt."""
    found = {cell: readings(cell) for cell in column}
    own, commas = decimal_mark(column), column[column.str.contains(",")]
    if own == "," and usual == ".":
        if 2 * len(commas) < len(column):  # a list, such as the visits 1,2
            return None
        warn(f"{commas.iloc[0]!r} is read with a decimal comma, though others have points.")
    decimal = own or usual
    if decimal is None and len(commas):
        warn(f"it is left as text, as {ambiguous(commas.iloc[0])}")
        return None
    values = {
        cell: each.get(decimal or ".", next(iter(each.values()), np.nan))
        for cell, each in found.items()
    }
    numbers, has_point = column.map(values).astype(float), column.str.contains(r"\d\.\d")
    if own is None and decimal != "," and numbers[has_point].max() * 20 < numbers[~has_point].min():
        warn(f"the point is read as a decimal one, but {ambiguous(column[has_point].iloc[0])}")
    if {"1.1", "1.10"} <= {
        re.sub(r"^\d+", "1", cell) for cell in found if len(found) <= MOST_LABELS
    }:
        warn("it is read as numbers, so .1 and .10 are the same. If they are labels, add a letter.")
    _tell_of_gaps(column, numbers.isna() & ~column.str.lower().isin(MISSING))
    is_whole = bool(np.all(np.isfinite(numbers)) and np.all(numbers % 1 == 0))
    has_decimals = column.str.contains(r"[.,]\d{1,2}$").any()
    is_plain = is_whole and not has_decimals and numbers.abs().max() < 2**53
    return numbers.astype(int) if is_plain else numbers


def _labels(column: pd.Series, levels: list[str], missing: set[str]) -> pd.Series:
    is_gap = column.str.lower().isin(_NEVER_A_VALUE)
    is_placeholder = column.isin(["?", "??", "."]) & ~column.isin(levels)
    _tell_of_gaps(column, is_placeholder)
    is_doubtful = column.str.lower().isin(MISSING) & ~is_gap & ~column.isin(levels)
    are_initials = column[~is_doubtful & ~is_gap].str.fullmatch("[A-Z]{2,4}").any()
    for word in column[is_doubtful].unique():
        is_word = column == word
        could_be_label = is_word.mean() >= _COMMON or (are_initials and word == "NA")
        if could_be_label and word.lower() not in missing:
            if missing or (column.str.lower() == "n/a").any():
                warn(f"{word!r} is kept as a label. If it means missing, write n/a in its place.")
                continue
            warn(f"{word!r} is taken to mean missing. If it is a label, spell it out.")
        is_gap |= is_word
    labels = column.mask(is_gap | is_placeholder)
    if set(labels.dropna()) <= set(levels):
        return labels
    return labels.map(usual_spellings(labels.dropna())).astype(object)


def _declared_labels(column: pd.Series, levels: list[str], missing: set[str]) -> pd.Series:
    """Keep codes as numbers, in a categorical column."""
    labels = _labels(column, levels, missing)
    known = labels.dropna()
    if levels and (unlisted := sorted(set(known[~known.map(_as_code).isin(levels)]))):
        warn(f"{listed(unlisted)} is not among the sidecar's Levels, and becomes a level too.")
    if not known.map(_as_code).str.fullmatch(r"-?(0|[1-9]\d{0,14})").all():
        return labels.astype("category") if all(map(readings, known)) else labels
    return pd.to_numeric(labels).astype("Int64").astype("category")


def _as_code(cell: str) -> str:
    return re.sub(r"^(-?\d+)\.0+$", r"\1", cell)


def _tell_of_gaps(column: pd.Series, is_gap: pd.Series) -> None:
    if is_gap.any():
        warn(
            f"{listed(list(map(repr, column[is_gap].unique())))} is taken to mean missing, for "
            f"{listed(list(column.index[is_gap]))}. Write n/a there to confirm it, or the value."
        )


def _are_described(column: pd.Series, levels: list[str]) -> bool:
    """Tell Levels that list a column's labels from those that only explain a code among numbers."""
    values = {_as_code(cell) for cell in column if not _is_gap(cell)}
    return bool(levels) and 2 * len(values & set(levels)) >= len(values)


def _declared_levels(table: Path, columns: pd.Index) -> dict[str | None, list[str]]:
    """Read the Levels of each column from the table's BIDS sidecar."""
    sidecar = table.with_name(table.name.removesuffix(".gz")).with_suffix(".json")
    if not sidecar.is_file():
        return {}
    try:
        entries = json.loads(sidecar.read_bytes()).items()
    except (ValueError, AttributeError):
        raise ValueError(f"{sidecar} is not a valid JSON sidecar. Mend or remove it.") from None
    return {
        find_heading(name, columns): [_as_code(str(level)) for level in entry["Levels"]]
        for name, entry in entries
        if isinstance(entry, dict) and isinstance(entry.get("Levels"), dict | list)
    }
