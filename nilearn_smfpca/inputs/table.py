"""The cohort table: one row per subject, with its maps and its covariates."""

import glob
import os
import string
import warnings
from collections import Counter
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from nilearn_smfpca._checks import listed
from nilearn_smfpca._typing import AnyArray, PathLike
from nilearn_smfpca.formats.cells import find_heading
from nilearn_smfpca.formats.records import ID_COLUMN, read_records
from nilearn_smfpca.formats.sides import SIDES
from nilearn_smfpca.inputs.covariates import columns_of
from nilearn_smfpca.inputs.ids import (
    as_text,
    canonical,
    is_sorted,
    refuse_repeats,
    spellings,
    stated_ids,
    subject_of_rows,
)
from nilearn_smfpca.inputs.images import as_pair
from nilearn_smfpca.inputs.meaning import typed

DATA_COLUMNS = ("map", *SIDES, "runs")
ABSENT = "left_out"  # the key, in the table's attrs, of the ids that had no file


def load_cohort(
    table: PathLike | pd.DataFrame,
    maps: PathLike | Mapping[str, PathLike] | tuple[PathLike, PathLike],
    *,
    id_column: str | None = None,
) -> pd.DataFrame:
    """Find each subject's files, and put them in one table with the covariates.

    No map is read. Rows without a file are left out, with one warning.

    Parameters
    ----------
    table : path or DataFrame
        One row per subject: TSV or CSV as any program saves it, or xlsx if openpyxl is there.
    maps : str, or left and right pair of str
        A path with ``{column}`` fields and ``*``, relative to the table's folder (to the working
        one for a DataFrame). It must match one file. For time series give ``{"runs": pattern}``,
        which may match several.
    id_column : str, default=None
        By default "participant_id", or else the first column. Ids stay text.

    Returns
    -------
    cohort : DataFrame
        Indexed by id, in the table's order, with the paths in ``map``, in ``left`` and
        ``right``, or in ``runs``. The estimators take it as X.

    Examples
    --------
    >>> from nilearn_smfpca import load_cohort
    >>> pattern = "{participant_id}/surf/%s.thickness.fsaverage5.mgh"
    >>> load_cohort("participants.tsv", (pattern % "lh", pattern % "rh"))  # doctest: +SKIP
    """
    return find_cohort(table, maps, id_column)


def find_cohort(
    table: PathLike | pd.DataFrame, maps: Any, id_column: str | None, labels: Sequence[str] = ()
) -> pd.DataFrame:
    """Do the work of :func:`load_cohort`. The columns in ``labels`` are never read as numbers."""
    is_file = not isinstance(table, pd.DataFrame)
    folder = Path(table).expanduser().absolute().parent if is_file else Path.cwd()
    rows = by_id(table, id_column)
    patterns = as_pair(maps)
    patterns = patterns if isinstance(patterns, Mapping) else {"map": patterns}
    if not patterns or not (set(patterns) <= set(SIDES) or set(patterns) in ({"map"}, {"runs"})):
        raise ValueError(f"maps must be one pattern, or those of 'left' and 'right'; got {maps!r}.")
    patterns = {name: os.path.expanduser(pattern) for name, pattern in patterns.items()}
    fields = {name for each in patterns.values() for _, name, _, _ in _parsed(each) if name}
    cells = columns_of(rows, sorted(fields), "The pattern")
    used = [find_heading(name, rows.columns) for name in fields]
    if clash := [name for name in DATA_COLUMNS if name in rows and name not in used]:
        raise ValueError(f"The table has a column {clash[0]!r}, which is the maps'. Rename it.")

    found = pd.DataFrame({name: _matches(each, cells, folder) for name, each in patterns.items()})
    has_files = found.map(len).all(axis=1)
    if not has_files.any():
        first = next(name for name in found if not found[name].iloc[0])
        raise FileNotFoundError(
            f"No subject's files were found. For {rows.index[0]}, nothing matches "
            f"{folder / _filled(patterns[first], cells.iloc[0], escape=False)}."
        )
    _check_files(found := found[has_files])
    if gone := list(rows.index[~has_files]):
        warnings.warn(f"Left out for lack of a file: {listed(gone, most=50)}.", stacklevel=3)
    covariates = rows[has_files].drop(columns=[rows.index.name, *DATA_COLUMNS], errors="ignore")
    if is_file:
        labels = [str(find_heading(name, rows.columns)) for name in labels]
        covariates = typed(covariates, Path(table).expanduser(), warnings.warn, labels)
    cohort = covariates.join(found if "runs" in found else found.map(lambda files: files[0]))
    cohort.attrs = {ABSENT: gone} if gone else {}
    return cohort


def data_columns(X: Any) -> list[str]:
    """Name the columns that hold the data, if X is a cohort table."""
    if not isinstance(X, pd.DataFrame):
        return []
    names = [name for name in DATA_COLUMNS if name in X and X[name].dtype.kind not in "biuf"]
    if names:
        refuse_repeats(X.index)
    return names


def ids_of(X: Any) -> pd.Index | None:
    """Return the index of a table or a Series."""
    return X.index if isinstance(X, pd.DataFrame | pd.Series) else None


def per_subject(values: Any, X: Any, what: str) -> AnyArray | None:
    """Take a column's name, a Series by id, or values in the order of X."""
    if values is None:
        return None
    if isinstance(values, str):
        values = columns_of(X if isinstance(X, pd.DataFrame) else None, [values], what)[values]
    index = ids_of(X)
    if isinstance(values, pd.Series) and index is not None and not values.index.equals(index):
        values = in_order_of(values, index, stated_ids(X), what)
    return np.asarray(values)


def in_order_of(values: pd.Series, index: pd.Index, ids: pd.Index | None, what: str) -> pd.Series:
    """Give each subject its own value. A Series that only counts its rows is like an array."""
    if ids is None and stated_ids(values) is not None and is_sorted(values.index):
        return values
    if values.index.equals(pd.RangeIndex(len(index))) and stated_ids(values) is None:
        if ids is not None and not values.index.equals(index):
            warnings.warn(
                f"{what} has no ids, so it is matched by position. Index it by the subjects' ids "
                "or, if it is in their order, give it as an array.",
                stacklevel=4,
            )
        if ids is not None or set(index) != set(values.index):
            return values
    rows = subject_of_rows(values, index, ids, what)
    if lacking := list((index if ids is None else ids).delete(rows[rows >= 0])):
        raise ValueError(f"{what} has no value for {listed(lacking)}.")
    return values[rows >= 0].iloc[np.argsort(rows[rows >= 0])]


def by_id(source: PathLike | pd.DataFrame, id_column: str | None) -> pd.DataFrame:
    """Index a table, or a file's cells, by id. That column is kept too, for the patterns."""
    is_file = not isinstance(source, pd.DataFrame)
    table: Any = read_records(source, id_column or ID_COLUMN) if is_file else source
    if table.index.name is not None and table.index.name not in table:
        table = table.reset_index()
    headed = [name for name in table if name != ""] or list(table)
    name = id_column or find_heading(ID_COLUMN, table.columns) or headed[0]
    if isinstance(name, str):
        columns_of(table, [name], "id_column")
        name = find_heading(name, table.columns)
    text = [as_text(each).strip() for each in table[name]]
    if (absent := table[name].isna() | (np.array(text) == "")).any():
        where = f"{'lines' if is_file else 'rows'} {listed(list(table.index[absent]))}"
        raise ValueError(f"The table has no {name} in {where}. Give the ids, or remove the rows.")
    refuse_repeats(index := pd.Index(text, name=name, dtype=object))
    return table.set_axis(index)


def _parsed(pattern: str) -> list[tuple[str, str | None, str | None, str | None]]:
    try:
        return list(string.Formatter().parse(pattern))
    except ValueError:
        raise ValueError(f"The braces in the pattern {pattern!r} are not in pairs.") from None


def _filled(pattern: str, row: pd.Series, escape: bool = True) -> str:
    """Fill in the fields. Only the pattern's own * is a wildcard."""
    pieces, literal = [], glob.escape if escape else str
    for text, name, style, _ in _parsed(pattern):
        pieces.append("*".join(map(literal, text.split("*"))))
        if name:
            value = as_text(row[name]).strip()
            is_number = style and style.endswith("d") and value.isdigit()
            pieces.append(literal(format(int(value) if is_number else value, style or "")))
    return "".join(pieces)


def _matches(pattern: str, cells: pd.DataFrame, folder: Path) -> pd.Series:
    """List each row's files, under another spelling of its id if only that has any."""

    def files(row: pd.Series) -> list[str]:
        full = os.path.join(glob.escape(str(folder)), _filled(pattern, row))
        paths = glob.glob(full, recursive=True)
        return sorted(os.path.normpath(path) for path in paths if os.path.isfile(path))

    field = find_heading(str(cells.index.name), cells.columns)
    # Beside a *, a shorter spelling could match a part of someone else's id.
    may_respell = field is not None and "}*" not in pattern and f"*{{{field}" not in pattern
    uses, found = Counter(map(canonical, cells.index)), []
    for subject, row in cells.astype(object).iterrows():
        found.append(files(row))
        if may_respell and not found[-1] and uses[canonical(subject)] == 1:
            others = {
                tuple(files(row.mask(row.index == field, each))) for each in spellings(subject)
            }
            if len(others := others - {()}) == 1:
                found[-1] = list(others.pop())
    return pd.Series(found, cells.index)


def _check_files(found: pd.DataFrame) -> None:
    cells = found.stack().droplevel(1)
    if "runs" not in found and len(several := cells[cells.map(len) > 1]):
        raise ValueError(
            f"A pattern matches several files for {listed(list(several.index.unique()))}, such as "
            f"{listed(several.iloc[0], most=4)}. Make it more specific."
        )
    files = cells.explode()
    if files.duplicated().any():
        shared = files[files == files[files.duplicated()].iloc[0]]
        raise ValueError(
            f"{shared.iloc[0]} is matched more than once, for {listed(list(shared.index))}. Each "
            "subject and side needs its own file: put the id's field in the pattern, next to a "
            "separator and not a *."
        )
