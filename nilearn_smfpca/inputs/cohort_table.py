"""The cohort table: one row per subject, with its maps and its covariates."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from nilearn_smfpca._checks import joined, listed, optional, warn
from nilearn_smfpca._typing import PathLike
from nilearn_smfpca.formats.hemispheres import HEMISPHERES
from nilearn_smfpca.formats.sidecars import visible
from nilearn_smfpca.formats.tables import ID_COLUMN, NDA_IDS, columns_of, find_heading, read_table
from nilearn_smfpca.inputs import subjects
from nilearn_smfpca.inputs.column_types import NA_VALUES, typed, without_values
from nilearn_smfpca.inputs.images import read_maps
from nilearn_smfpca.inputs.patterns import (
    as_patterns,
    check_files,
    fields_of,
    filled,
    matches,
    spellings_on_disk,
)
from nilearn_smfpca.inputs.subjects import (
    PERSON_COLUMNS,
    SESSION_COLUMN,
    VISIT,
    as_text,
    is_blank,
    locate,
    refuse_repeats,
    visit_ids,
)

DATA_COLUMNS = ("map", *HEMISPHERES, "runs")
FROM_VOLUMES = "from_volumes"  # the key, in the table's attrs, of whether the maps were projected
ABSENT = "left_out"  # the key, in the table's attrs, of the ids that had no file


def load_cohort(
    table: PathLike | pd.DataFrame,
    maps: PathLike | Mapping[str, PathLike] | tuple[PathLike, PathLike],
    *,
    id_column: str | None = None,
    session_column: str | None = None,
    na_values: Sequence[Any] | Mapping[str, Any] | None = None,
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
        By default "participant_id", or else NDA's "subjectkey" or the first column. Ids stay text.
    session_column : str, default=None
        Where ids repeat, "session_id" or this column tells the rows apart. A row's id is then as
        in "sub-01_ses-2", and ``participant_id`` and the session stay as columns. If only the
        pattern has that field, each person's row serves all the sessions that have files.
        BIDS ``sub-*/sub-*_sessions.tsv`` files beside the table add each visit's own values.
    na_values : list or dict, default=None
        Codes for missing values, such as ``[-9, "unknown"]``, or such lists by column. Once this is
        given, no other number is taken for one. By default only a code that cannot be a
        measurement is, such as -999 among ages, with a warning.

    Returns
    -------
    cohort : DataFrame
        Indexed by id, in the table's order, with the paths in ``map``, in ``left`` and
        ``right``, or in ``runs``. The estimators take it as X.

    See Also
    --------
    SMFPCA : Find smooth components of maps on a surface.
    load_surface_image : Read maps from files.

    Examples
    --------
    >>> from nilearn_smfpca import load_cohort
    >>> pattern = "{participant_id}/surf/%s.thickness.fsaverage5.mgh"
    >>> load_cohort("participants.tsv", (pattern % "lh", pattern % "rh"))  # doctest: +SKIP
    """
    return find_cohort(table, maps, id_column, session_column, na_values)


def find_cohort(
    table: PathLike | pd.DataFrame,
    maps: Any,
    id_column: str | None,
    session_column: str | None,
    na_values: Any = None,
    labels: Sequence[str] = (),
) -> pd.DataFrame:
    """Do the work of :func:`load_cohort`. The columns in ``labels`` are never read as numbers."""
    path = None if isinstance(table, pd.DataFrame) else Path(table).expanduser()
    folder, patterns = Path.cwd() if path is None else path.absolute().parent, as_patterns(maps)
    rows, id_name, session = read_rows(table, id_column, session_column)
    fields, is_by_person = fields_of(patterns), session is None
    if is_by_person and (session := find_heading(session_column or SESSION_COLUMN, fields)):
        cells = columns_of(rows.assign(**{session: ""}), fields, "The pattern")
        found = spellings_on_disk(next(iter(patterns.values())), cells, folder, [id_name, session])
        sessions = [sorted({each[session] for each in own}) or ["none"] for own in found]
        rows = rows.assign(**{session: sessions}).explode(session)
    elif session_column is not None:
        columns_of(rows, [session_column], "session_column")
    rows = by_id(rows, id_name, session)
    cells = columns_of(rows, fields, "The pattern")
    used = [find_heading(name, rows.columns) for name in fields]
    if clash := [name for name in DATA_COLUMNS if name in rows and name not in used]:
        raise ValueError(
            f"The table has a column {clash[0]!r}, which is reserved for the maps. Rename it."
        )
    names = [each for each in (id_name, session, *PERSON_COLUMNS) if isinstance(each, str)]
    found = pd.DataFrame({n: matches(each, cells, folder, names) for n, each in patterns.items()})
    has_files = found.map(len).all(axis=1)
    if not has_files.any():
        first = next(name for name in found if not found[name].iloc[0])
        raise FileNotFoundError(
            f"No subject's files were found. For {rows.index[0]}, nothing matches "
            f"{folder / filled(patterns[first], cells.iloc[0], str)}."
        )
    found, gone, rows = found[has_files], list(rows.index[~has_files]), rows[has_files]
    stacked = None if fields or "runs" in found else _unstacked(found)
    if stacked is None:
        check_files(found)
    if gone:
        warn(f"Left out because a file is missing: {listed(gone, most=50)}.")
    if path is not None:
        stated = rows[session] if session else map(_session_of, found.iloc[:, 0])
        visits = visit_ids(rows[id_name], stated)
        rows = with_sessions(rows, visits, read_sessions(folder), overrides=is_by_person)
    covariates = without_values(rows, na_values, names)
    covariates = covariates.drop(columns=[id_name, *DATA_COLUMNS], errors="ignore")
    if path is not None:
        labels = [str(find_heading(name, rows.columns)) for name in labels]
        covariates = typed(covariates.fillna(""), path, labels, names)
    if rows.index.name == VISIT and ID_COLUMN not in covariates:
        covariates.insert(0, ID_COLUMN, rows[id_name].map(as_text))
    if "runs" not in found:
        found = found.map(lambda files: files[0]) if stacked is None else stacked
    cohort = covariates.join(found)
    cohort.attrs = {"id_column": str(id_name), "session_column": session}
    cohort.attrs |= {ABSENT: gone, NA_VALUES: na_values is not None}
    return cohort


def read_sessions(folder: Path) -> pd.DataFrame:
    """Gather the cells of a BIDS folder's ``sub-*/sub-*_sessions.tsv``, indexed by visit."""
    tables = []
    for path in visible(folder, "sub-*/sub-*_sessions.tsv"):
        with optional(f"{path} is not used"):
            table = read_table(path, SESSION_COLUMN)
            sessions = columns_of(table, [SESSION_COLUMN], "BIDS")[SESSION_COLUMN]
            refuse_repeats(visits := visit_ids([path.parent.name] * len(table), sessions))
            tables.append(table.set_axis(visits))
    ours = [*PERSON_COLUMNS, *DATA_COLUMNS, SESSION_COLUMN]
    return pd.concat(tables).drop(columns=ours, errors="ignore") if tables else pd.DataFrame()


def with_sessions(
    rows: pd.DataFrame, visits: pd.Index, sessions: pd.DataFrame, overrides: bool
) -> pd.DataFrame:
    """Give each row the values of its visit. They may override those that are the person's."""
    found, rows = locate(visits, sessions.index), rows.copy()
    for name, column in sessions.items() if np.any(found >= 0) else ():
        heading, values = find_heading(name, rows.columns), column.iloc[found].where(found >= 0)
        if heading is None:
            rows[name] = values.fillna("").to_numpy()
        elif overrides:
            rows[heading] = np.where(values.isna(), rows[heading], values)
            if kept := list(visits[values.isna().to_numpy() & visits.str.contains("_ses-")]):
                warn(f"No sessions.tsv has the {name} of {listed(kept)}, so it is the person's.")
    return rows


def _session_of(files: list[str]) -> str | None:
    """Return the BIDS session that all of a row's files are of."""
    found = [re.findall(r"[/\\_](ses-[A-Za-z\d]+)(?=[/\\_.])", file) for file in files]
    sessions = {each[-1] if each else None for each in found}
    return sessions.pop() if len(sessions) == 1 else None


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
                "was stacked from or, for a file per subject, put the ID's field in the pattern."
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


def read_rows(
    source: PathLike | pd.DataFrame, id_column: str | None, session_column: str | None
) -> tuple[pd.DataFrame, str, str | None]:
    """Return a table, or a file's cells, and the names of its ID and session columns."""
    is_file = not isinstance(source, pd.DataFrame)
    table: Any = read_table(source, id_column or ID_COLUMN) if is_file else source
    if table.index.name is not None and table.index.name not in table:
        table = table.reset_index()
    first = next((name for name in table if name != ""), table.columns[0])
    is_nda = any(name in table for name in NDA_IDS)
    first = NDA_IDS[0] if first == "collection_id" and NDA_IDS[0] in table else first
    name: Any = id_column or find_heading(ID_COLUMN, table.columns) or first
    if isinstance(name, str):
        columns_of(table, [name], "id_column")
        name = find_heading(name, table.columns)
    if (absent := table[name].astype(object).map(is_blank)).any():
        where = f"{'lines' if is_file else 'rows'} {listed(list(table.index[absent]))}"
        raise ValueError(f"The table has no {name} in {where}. Give the IDs, or remove the rows.")
    session = find_heading(session_column or SESSION_COLUMN, table.columns)
    if is_nda and not (session or session_column):
        session = find_heading("eventname", table.columns)
    return table, name, session


def by_id(table: pd.DataFrame, id_column: str, session: str | None) -> pd.DataFrame:
    """Index by ID, with the session where IDs repeat. Both columns stay, for the patterns."""
    ids = pd.Index([as_text(each).strip() for each in table[id_column]], object, name=id_column)
    if ids.has_duplicates and session is not None:
        ids = visit_ids(ids, table[session])
    refuse_repeats(ids)
    return table.set_axis(ids)
