"""The cohort table: one row per subject, with its maps and its covariates."""

import glob
import os
import re
import string
from collections import Counter
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from nilearn_smfpca._checks import joined, listed, warn
from nilearn_smfpca._typing import PathLike
from nilearn_smfpca.formats.hemispheres import HEMISPHERES
from nilearn_smfpca.formats.tables import ID_COLUMN, columns_of, find_heading, read_table
from nilearn_smfpca.inputs import subjects
from nilearn_smfpca.inputs.column_types import typed
from nilearn_smfpca.inputs.images import as_pair, read_maps
from nilearn_smfpca.inputs.subjects import SESSION_COLUMN, VISIT

DATA_COLUMNS = ("map", *HEMISPHERES, "runs")
ABSENT = "left_out"  # the key, in the table's attrs, of the ids that had no file
_MARK = "SESSIONMARK"  # stands for a session while a pattern is filled in


def load_cohort(
    table: PathLike | pd.DataFrame,
    maps: PathLike | Mapping[str, PathLike] | tuple[PathLike, PathLike],
    *,
    id_column: str | None = None,
    session_column: str | None = None,
) -> pd.DataFrame:
    """Find each subject's files, and put them in one table with the covariates.

    No map is read, unless they are stacked. Rows without a file are left out, with one warning.

    Parameters
    ----------
    table : path or DataFrame
        One row per subject: TSV or CSV as any program saves it, or xlsx if openpyxl is there.
    maps : str, or left and right pair of str
        A path with ``{column}`` fields and ``*``, relative to the table's folder (to the working
        one for a DataFrame). It must match one file. For time series give ``{"runs": pattern}``,
        which may match several. A path without a field names one file of all subjects, stacked
        in the table's order, as by ``mris_preproc``.
    id_column : str, default=None
        By default "participant_id", or else the first column. Ids stay text.
    session_column : str, default=None
        Where ids repeat, "session_id" or this column tells the rows apart. A row's id is then as
        in "sub-01_ses-2", and ``participant_id`` and the session stay as columns. If only the
        pattern has that field, each person's row serves all the sessions that have files.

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
    return find_cohort(table, maps, id_column, session_column)


def find_cohort(
    table: PathLike | pd.DataFrame,
    maps: Any,
    id_column: str | None,
    session_column: str | None,
    labels: Sequence[str] = (),
) -> pd.DataFrame:
    """Do the work of :func:`load_cohort`. The columns in ``labels`` are never read as numbers."""
    is_file = not isinstance(table, pd.DataFrame)
    folder = Path(table).expanduser().absolute().parent if is_file else Path.cwd()
    patterns = as_patterns(maps)
    fields, session = fields_of(patterns), session_column or SESSION_COLUMN
    rows, id_name = read_rows(table, id_column)
    if (field := find_heading(session, fields)) and not find_heading(session, rows.columns):
        cells = columns_of(rows, [name for name in fields if name != field], "The pattern")
        sessions = sessions_found(next(iter(patterns.values())), cells, field, folder)
        rows = rows.assign(**{field: [each or ["none"] for each in sessions]}).explode(field)
    rows = by_id(rows, id_name, session_column)
    cells = columns_of(rows, fields, "The pattern")
    used = [find_heading(name, rows.columns) for name in fields]
    if clash := [name for name in DATA_COLUMNS if name in rows and name not in used]:
        raise ValueError(f"The table has a column {clash[0]!r}, which is the maps'. Rename it.")

    found = pd.DataFrame({n: matches(each, cells, id_name, folder) for n, each in patterns.items()})
    has_files = found.map(len).all(axis=1)
    if not has_files.any():
        first = next(name for name in found if not found[name].iloc[0])
        raise FileNotFoundError(
            f"No subject's files were found. For {rows.index[0]}, nothing matches "
            f"{folder / filled(patterns[first], cells.iloc[0], escape=False)}."
        )
    found = found[has_files]
    stacked = None if fields or "runs" in found else _unstacked(found)
    if stacked is None:
        check_files(found)
    if gone := list(rows.index[~has_files]):
        warn(f"Left out for lack of a file: {listed(gone, most=50)}.")
    covariates = rows[has_files].drop(columns=[id_name, *DATA_COLUMNS], errors="ignore")
    if is_file:
        labels = [str(find_heading(name, rows.columns)) for name in labels]
        covariates = typed(covariates, Path(table).expanduser(), labels)
    if rows.index.name == VISIT and ID_COLUMN not in covariates:
        covariates.insert(0, ID_COLUMN, rows.loc[has_files, id_name].map(subjects.as_text))
    if "runs" not in found:
        found = found.map(lambda files: files[0]) if stacked is None else stacked
    cohort = covariates.join(found)
    cohort.attrs = {ABSENT: gone} if gone else {}
    return cohort


def _unstacked(found: pd.DataFrame) -> pd.DataFrame | None:
    """Give each row its map from the file that all rows match, if there is just one such."""
    if len(found) < 2 or any(len(files) > 1 for files in found.iloc[0]):
        return None
    columns = {}
    for name, (path,) in found.iloc[0].items():
        stack = read_maps(path if name == "map" else {name: path})
        if len(maps := stack.unstacked(len(found))) != len(found):
            raise ValueError(
                f"The pattern has no {{column}} field, so {path} should hold one map for each of "
                f"the table's {len(found)} rows, but it holds {len(maps)}. Give the table that it "
                "was stacked from or, for a file per subject, put the id's field in the pattern."
            )
        columns[name] = pd.Series(maps, found.index, dtype=object)
    warn(
        f"The {len(found)} maps stacked in {joined(files[0] for files in found.iloc[0])} are "
        "assumed to be in the order of the table's rows. Nothing in the file can confirm that."
    )
    return pd.DataFrame(columns)


def data_columns(X: Any) -> list[str]:
    """Name the columns that hold the data, if X is a cohort table."""
    if not isinstance(X, pd.DataFrame):
        return []
    names = [name for name in DATA_COLUMNS if name in X and X[name].dtype.kind not in "biuf"]
    if names:
        subjects.refuse_repeats(X.index)
    return names


def read_rows(source: PathLike | pd.DataFrame, id_column: str | None) -> tuple[pd.DataFrame, str]:
    """Return a table, or a file's cells, and the name of its column of ids."""
    is_file = not isinstance(source, pd.DataFrame)
    table: Any = read_table(source, id_column or ID_COLUMN) if is_file else source
    if table.index.name is not None and table.index.name not in table:
        table = table.reset_index()
    headed = [name for name in table if name != ""] or list(table)
    name: Any = id_column or find_heading(ID_COLUMN, table.columns) or headed[0]
    if isinstance(name, str):
        columns_of(table, [name], "id_column")
        name = find_heading(name, table.columns)
    if (absent := _is_blank(table[name])).any():
        where = f"{'lines' if is_file else 'rows'} {listed(list(table.index[absent]))}"
        raise ValueError(f"The table has no {name} in {where}. Give the ids, or remove the rows.")
    return table, name


def by_id(table: pd.DataFrame, id_column: str, session_column: str | None) -> pd.DataFrame:
    """Index by id, with the session where ids repeat. Both columns stay, for the patterns."""
    ids = pd.Index(
        [subjects.as_text(each).strip() for each in table[id_column]], object, name=id_column
    )
    if session_column is not None:
        columns_of(table, [session_column], "session_column")
    session = find_heading(session_column or SESSION_COLUMN, table.columns)
    if ids.has_duplicates and session is not None:
        is_blank = _is_blank(table[session]) | (table[session] == "n/a")
        visits = subjects.visit_ids(ids, table[session])
        ids = visits.where(~is_blank.to_numpy(), ids)
    subjects.refuse_repeats(ids)
    return table.set_axis(ids)


def _is_blank(column: pd.Series) -> pd.Series:
    return column.isna() | (column.astype(str).str.strip() == "")


def as_patterns(maps: Any) -> dict[str, str]:
    """Read the ``maps`` argument: a pattern for each column of data."""
    patterns = as_pair(maps)
    patterns = patterns if isinstance(patterns, Mapping) else {"map": patterns}
    if not patterns or not (
        set(patterns) <= set(HEMISPHERES) or set(patterns) in ({"map"}, {"runs"})
    ):
        raise ValueError(f"maps must be one pattern, or those of 'left' and 'right'; got {maps!r}.")
    return {name: os.path.expanduser(pattern) for name, pattern in patterns.items()}


def fields_of(patterns: Mapping[str, str]) -> list[str]:
    """List the columns that some patterns name."""
    return sorted({name for each in patterns.values() for _, name, _, _ in _parsed(each) if name})


def sessions_found(pattern: str, cells: pd.DataFrame, field: str, folder: Path) -> list[list[str]]:
    """List, for each row, the values of a field under which it has files."""
    found = []
    for _, row in cells.assign(**{field: _MARK}).astype(object).iterrows():
        full = os.path.normpath(os.path.join(glob.escape(str(folder)), filled(pattern, row)))
        text = re.escape(os.path.normpath(folder / filled(pattern, row, escape=False)))
        text = text.replace(_MARK, r"([^/\\]+?)", 1).replace(_MARK, r"\1").replace(r"\*", ".*")
        paths = glob.glob(full.replace(_MARK, "*"), recursive=True)
        found.append(sorted({hit[1] for path in paths if (hit := re.fullmatch(text, path))}))
    return found


def _parsed(pattern: str) -> list[tuple[str, str | None, str | None, str | None]]:
    try:
        return list(string.Formatter().parse(pattern))
    except ValueError:
        raise ValueError(f"The braces in the pattern {pattern!r} are not in pairs.") from None


def filled(pattern: str, row: pd.Series, escape: bool = True) -> str:
    """Fill in the fields. Only the pattern's own * is a wildcard."""
    pieces, literal = [], glob.escape if escape else str
    for text, name, style, _ in _parsed(pattern):
        pieces.append("*".join(map(literal, text.split("*"))))
        if name:
            value = subjects.as_text(row[name]).strip()
            is_number = style and style.endswith("d") and value.isdigit()
            pieces.append(literal(format(int(value) if is_number else value, style or "")))
    return "".join(pieces)


def matches(pattern: str, cells: pd.DataFrame, id_column: str, folder: Path) -> pd.Series:
    """List each row's files, under another spelling of its id if only that has any."""

    def files(row: pd.Series) -> list[str]:
        full = os.path.join(glob.escape(str(folder)), filled(pattern, row))
        paths = glob.glob(full, recursive=True)
        return sorted(os.path.normpath(path) for path in paths if os.path.isfile(path))

    field = find_heading(str(id_column), cells.columns)
    # Beside a *, a shorter spelling could match a part of someone else's id.
    may_respell = field is not None and "}*" not in pattern and f"*{{{field}" not in pattern
    people = [subjects.as_text(each) for each in cells[field]] if field else list(cells.index)
    uses, found = Counter(map(subjects.canonical, set(people))), []
    for subject, (_, row) in zip(people, cells.astype(object).iterrows(), strict=True):
        found.append(files(row))
        if may_respell and not found[-1] and uses[subjects.canonical(subject)] == 1:
            others = {
                tuple(files(row.mask(row.index == field, each)))
                for each in subjects.spellings(subject)
            }
            if len(others := others - {()}) == 1:
                found[-1] = list(others.pop())
    return pd.Series(found, cells.index)


def check_files(found: pd.DataFrame) -> None:
    """Refuse several files for one map, and one file for several."""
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
