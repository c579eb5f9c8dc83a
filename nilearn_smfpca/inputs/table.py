"""The cohort table: one row per subject, with its maps and its covariates."""

import glob
import os
import string
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from nilearn_smfpca._checks import listed
from nilearn_smfpca._typing import AnyArray, PathLike
from nilearn_smfpca.formats.records import read_records, typed
from nilearn_smfpca.formats.sides import SIDES
from nilearn_smfpca.inputs.covariates import columns_of
from nilearn_smfpca.inputs.images import as_pair

DATA_COLUMNS = ("map", *SIDES, "runs")
ABSENT = "left_out"  # the key, in the table's attrs, of the ids that had no file
_ID_COLUMN = "participant_id"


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
    is_file = not isinstance(table, pd.DataFrame)
    folder = Path(table).expanduser().absolute().parent if is_file else Path.cwd()
    rows = by_id(read_records(table) if is_file else table, id_column, is_file)
    patterns = as_pair(maps)
    patterns = patterns if isinstance(patterns, Mapping) else {"map": patterns}
    if not patterns or not (set(patterns) <= set(SIDES) or set(patterns) in ({"map"}, {"runs"})):
        raise ValueError(f"maps must be one pattern, or those of 'left' and 'right'; got {maps!r}.")
    patterns = {name: os.path.expanduser(pattern) for name, pattern in patterns.items()}
    fields = {name for each in patterns.values() for _, name, _, _ in _parsed(each) if name}
    columns_of(rows, sorted(fields), "The pattern")
    if clash := [name for name in DATA_COLUMNS if name in rows and name not in fields]:
        raise ValueError(f"The table has a column {clash[0]!r}, which is the maps'. Rename it.")

    found = pd.DataFrame({name: _matches(each, rows, folder) for name, each in patterns.items()})
    has_files = found.map(len).all(axis=1)
    if not has_files.any():
        first = next(name for name in found if not found[name].iloc[0])
        raise FileNotFoundError(
            f"No subject's files were found. For {rows.index[0]}, nothing matches "
            f"{folder / _filled(patterns[first], rows.iloc[0], escape=False)}."
        )
    _check_files(found := found[has_files])
    if gone := list(rows.index[~has_files]):
        warnings.warn(f"Left out for lack of a file: {listed(gone, most=50)}.", stacklevel=2)
    covariates = rows[has_files].drop(columns=[rows.index.name, *DATA_COLUMNS], errors="ignore")
    if is_file:
        covariates = typed(covariates, table)
    cohort = covariates.join(found if "runs" in found else found.map(lambda files: files[0]))
    cohort.attrs = {ABSENT: gone} if gone else {}
    return cohort


def data_columns(X: Any) -> list[str]:
    """Name the columns that hold the data, if X is a cohort table."""
    if not isinstance(X, pd.DataFrame):
        return []
    names = [name for name in DATA_COLUMNS if name in X and X[name].dtype.kind not in "biuf"]
    if names and X.index.has_duplicates:
        _refuse_repeats(X.index)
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
    ids = ids_of(X)
    if isinstance(values, pd.Series) and ids is not None and not values.index.equals(ids):
        if ids.isin(values.index).all() and values.index.is_unique:
            values = values.loc[ids]
        elif ids.dtype.kind == values.index.dtype.kind == "O":
            raise ValueError(
                f"{what} has no value for {listed(list(ids.difference(values.index)))}."
            )
    return np.asarray(values)


def by_id(table: pd.DataFrame, id_column: str | None, is_file: bool) -> pd.DataFrame:
    """Index by id, and keep that column too, for the patterns."""
    if table.index.name is not None and table.index.name not in table:
        table = table.reset_index()
    named = [name for name in table if str(name).lower().replace(" ", "_") == _ID_COLUMN]
    name = id_column or next(iter([*named, *(filter(None, table.columns)), *table.columns]))
    ids = columns_of(table, [name], "id_column")[name]
    if (absent := ids.isna() | (ids.astype(str).str.strip() == "")).any():
        where = f"{'lines' if is_file else 'rows'} {listed(list(table.index[absent]))}"
        raise ValueError(f"The table has no {name} in {where}. Give the ids, or remove the rows.")
    index = pd.Index([_text(each) for each in ids], name=name, dtype=object)
    if index.has_duplicates:
        _refuse_repeats(index)
    return table.set_axis(index)


def _refuse_repeats(ids: pd.Index) -> None:
    raise ValueError(
        f"These ids are repeated: {listed(list(ids[ids.duplicated()].unique()))}. Keep one row per "
        "subject, or give each session an id of its own."
    )


def _text(value: Any) -> str:
    is_whole = isinstance(value, float) and value.is_integer()
    return str(int(value)) if is_whole else str(value).strip()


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
            value = _text(row[name])
            is_number = style and style.endswith("d") and value.isdigit()
            pieces.append(literal(format(int(value) if is_number else value, style or "")))
    return "".join(pieces)


def _matches(pattern: str, rows: pd.DataFrame, folder: Path) -> pd.Series:
    def files(row: pd.Series) -> list[str]:
        paths = glob.glob(
            os.path.join(glob.escape(str(folder)), _filled(pattern, row)), recursive=True
        )
        return sorted(os.path.normpath(path) for path in paths if os.path.isfile(path))

    return pd.Series([files(row) for _, row in rows.astype(object).iterrows()], rows.index)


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
