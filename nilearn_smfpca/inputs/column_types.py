"""What the cells of a column mean: numbers, labels, or that a value is missing."""

import json
import re
import unicodedata
from collections import Counter
from collections.abc import Collection, Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from nilearn_smfpca._checks import collected, in_python, listed, warn
from nilearn_smfpca.formats.numerals import MISSING, ambiguous, decimal_mark, readings
from nilearn_smfpca.formats.tables import columns_of, find_heading, plain
from nilearn_smfpca.inputs.subjects import as_text

MOST_LABELS = 8  # a column with more distinct numbers is surely one of measurements
_NEVER_A_VALUE = {"", "n/a", "#n/a"}
_PLACEHOLDERS = {"?", "??", ".", "-", "--", "\N{EN DASH}", "\N{EM DASH}"}
_SPREADSHEET_ERROR = re.compile(r"#[A-Z/0]+[!?]")
_LABEL_LIKE = re.compile(r"0\d+|\d+[eE]\d+|\d{16,}")  # 007, the well 2E4, and long ids
NA_VALUES = "na_values"  # the key, in a cohort's attrs, of the codes that the user declared
_MISSING_CODE = re.compile(r"-?(9+[5-9](\.9+)?|8{2,}|7{2,}|6{3,})|-\d|-1000*|9")
_ABSURD = 8  # times the largest other value
_GENOTYPE = re.compile(r"((\w)/?\2)+")  # AA, Aa and aa, whose case is their meaning
_COMMON = 0.2  # of the subjects: too many to be missing by chance


def typed(
    cells: pd.DataFrame, path: Path, labels: Collection[str] = (), ids: Collection[str] = ()
) -> pd.DataFrame:
    """Type the text of a file's columns. Those in ``labels``, or with BIDS Levels, are labels.

    No number in the columns of ``ids`` is a code for a missing value.
    """
    declared = _declared_levels(path.with_name("sessions.tsv"), cells.columns)
    declared |= _declared_levels(path, cells.columns)
    written = [cell for _, column in cells.items() if _is_numbers(column) for cell in column]
    # How the table's columns of numbers write a fraction, and a missing value.
    decimal, missing = decimal_mark(written), {cell.lower() for cell in written} & MISSING - {""}
    columns = {}
    for name, column in cells.items():
        levels = declared.get(name, [])
        with collected(f"{path}, column {name!r}: "):
            if name in labels or _are_described(column, levels):
                columns[name] = _declared_labels(_labels(column, levels, missing), levels)
            elif _is_numbers(column) and (numbers := _numbers(column, decimal)) is not None:
                is_measured = numbers.nunique() > MOST_LABELS and name not in ids
                numbers.attrs = cells.attrs
                columns[name] = without_codes(numbers) if is_measured else numbers
            else:
                own = _labels(column, levels, missing)
                columns[name] = own if name in ids else own.replace(usual_spellings(own.dropna()))
    return pd.DataFrame(columns, cells.index)


def without_values(table: pd.DataFrame, na_values: Any, ids: Collection[str]) -> pd.DataFrame:
    """Empty the cells that hold one of the user's codes for missing values, except in ``ids``."""
    table, is_declared = table.copy(), na_values is not None
    by_column = na_values if isinstance(na_values, Mapping) else {"": na_values}
    for name, codes in by_column.items() if is_declared else ():
        wanted = {
            _value(as_text(code), None) for code in np.atleast_1d(np.array(codes, dtype=object))
        }
        names = columns_of(table, [name], NA_VALUES) if name else table.columns.difference(ids)
        for heading in (find_heading(each, table.columns) for each in names):
            cells = list(map(as_text, table[heading]))
            decimal = decimal_mark(cell for cell in cells if readings(cell))
            table[heading] = table[heading].mask(
                [_value(each, decimal) in wanted for each in cells]
            )
    table.attrs[NA_VALUES] = is_declared
    return table


def _value(cell: str, decimal: str | None) -> float | str:
    """Return a cell's number under a decimal mark, or else its text."""
    found = readings(cell)
    return found.get(decimal or ".", next(iter(found.values()), cell))


def missing_codes(numbers: pd.Series) -> tuple[list[float], list[float]]:
    """Find round values that lie apart: those that cannot be measurements, and those that can.

    If the user has declared the codes, the former are only suspect, and the latter are values.
    """
    values = np.unique(numbers.dropna().to_numpy(float))
    is_code = np.array([bool(_MISSING_CODE.fullmatch(as_text(float(v)))) for v in values], bool)
    if len(others := values[~is_code]) < 2:
        return [], []
    least_gap = max(3 * np.diff(others).max(), np.ptp(others) / 4)
    is_age = plain(str(numbers.name)) in ("age", "interview_age")
    impossible, possible = list[float](), list[float]()
    for code in values[is_code].tolist():
        neighbours = values[(np.abs(values) < abs(code) * 0.9) | ~is_code]
        if max(neighbours.min() - code, code - neighbours.max()) > least_gap:
            is_absurd = abs(code) > max(100, _ABSURD * np.abs(others).max())
            is_absurd &= is_age or set(f"{abs(code):.0f}") == {"9"}
            has_wrong_sign = code < 0 <= others.min() and (is_age or code <= -99)
            (impossible if is_absurd or has_wrong_sign else possible).append(code)
    return ([], impossible) if numbers.attrs.get(NA_VALUES) else (impossible, possible)


def how_to_declare_codes() -> str:
    """Say how to settle which numbers mean missing."""
    argument = in_python("load_cohort(na_values=...)", "--na-values")
    return f"Name the codes for missing values in {argument}"


def without_codes(numbers: pd.Series) -> pd.Series:
    """Mark as missing what cannot be a measurement."""
    if not (codes := missing_codes(numbers)[0]):
        return numbers
    is_code = numbers.isin(codes).to_numpy()
    warn(
        f"{listed(list(map(as_text, codes)))}, among values from {numbers[~is_code].min():g} to "
        f"{numbers[~is_code].max():g}, is taken to mean missing, for "
        f"{listed(list(numbers.index[is_code]))}. {how_to_declare_codes()}; any other number "
        "then stays."
    )
    return numbers.astype(float).mask(is_code)


def spelling_key(label: str) -> str:
    """Write a label without what only its typist would tell apart."""
    text = re.sub(r"(?<=[^\W\d])\.$", "", "".join(unicodedata.normalize("NFKC", label).split()))
    return text if _GENOTYPE.fullmatch(text.casefold()) else text.casefold()


def as_levels(labels: Iterable[str], levels: Collection[str]) -> list[str]:
    """Write each label as the one level that it is a spelling of, if there is one."""
    keys = Counter(map(spelling_key, levels))
    known = {key: level for level in levels if keys[key := spelling_key(level)] == 1}
    return [known.get(spelling_key(label), label) for label in labels]


def usual_spellings(labels: Iterable[str]) -> dict[str, str]:
    """Map each label to the commonest of those that differ from it only by case or spaces."""
    counts, by_key = Counter(labels), dict[str, list[str]]()
    for label, _ in counts.most_common():
        by_key.setdefault(spelling_key(label), []).append(label)
    if len({key.casefold() for key in by_key}) < len(by_key) or len(by_key) == 1 < len(counts):
        warn(
            f"{listed(list(map(repr, counts)))} are kept apart. If some are one label, unify them."
        )
    if len(by_key) == 1:
        return {label: label for label in counts}
    for usual, *others in by_key.values():
        if others:
            warn(
                f"{listed(list(map(repr, others)))} is taken for a spelling of {usual!r}. If they "
                f"are different labels, {how_to_make_labels()}."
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
    return column.mask(is_gap | is_placeholder)


def _declared_labels(labels: pd.Series, levels: list[str]) -> pd.Series:
    """Make a categorical column, which nothing merges later. Codes stay numbers."""
    known = labels.dropna().map(_as_code)
    for label in sorted(set(known) - set(levels)) if levels else ():
        if (level := as_levels([label], levels)[0]) in levels:
            warn(f"{label!r} is taken for a spelling of the sidecar's level {level!r}.")
            labels = labels.replace(label, level)
        else:
            warn(f"{label} is not among the sidecar's Levels, and becomes a level too.")
    if known.str.fullmatch(r"-?(0|[1-9]\d{0,14})").all():
        labels = pd.to_numeric(labels).astype("Int64")
    return labels.astype("category")


def _as_code(cell: str) -> str:
    return re.sub(r"^(-?\d+)\.0+$", r"\1", cell)


def _tell_of_gaps(column: pd.Series, is_gap: pd.Series) -> None:
    if is_gap.any():
        warn(
            f"{listed(list(map(repr, column[is_gap].unique())))} is taken to mean missing, for "
            f"{listed(list(column.index[is_gap]))}. {how_to_declare_codes()}, or give the value."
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
        raise ValueError(f"{sidecar} is not a valid JSON sidecar. Correct or remove it.") from None
    return {
        find_heading(name, columns): [_as_code(str(level)) for level in entry["Levels"]]
        for name, entry in entries
        if isinstance(entry, dict) and isinstance(entry.get("Levels"), dict | list)
    }


def how_to_make_labels() -> str:
    """Say how to declare that a column's numbers are codes."""
    return in_python("use .astype('category')", "name the column in --categorical")
