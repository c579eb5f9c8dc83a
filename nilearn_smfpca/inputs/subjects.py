"""Who each row of a table is, and the one way in which rows are matched to subjects.

A row is identified by what its table states: the index, a column of persons such as
``participant_id``, or the ID and session columns that the cohort was loaded with.
"""

import re
from collections import Counter
from collections.abc import Iterable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from nilearn_smfpca._checks import listed, warn
from nilearn_smfpca._typing import AnyArray, BoolArray, IntArray
from nilearn_smfpca.formats.tables import ID_COLUMN, columns_of, find_heading

SESSION_COLUMN, VISIT = "session_id", "participant_session"  # the latter names the ids of visits
PERSON_COLUMNS = (ID_COLUMN, "fsid-base")  # those of BIDS and of FreeSurfer's qdec tables
LEAST_GROUPS = 5  # fewer cannot be resampled, and are more likely sites than families
NO_GROUP = "has no label in groups. Give it one of its own."
# Prefixes, leading zeros, pandas' .0, and the underscores that NDA writes and BIDS forbids.
_SPELLING = re.compile(r"^sub-|^ses-|(?<!\d)0+(?=\d)|\.0(?=$|_ses-)|(?<=[a-z])_|_(?=[a-z])")


def subjects_of(
    X: Any, id_column: str | None = None, session_column: str | None = None
) -> pd.DataFrame:
    """Return the ``id``, ``person`` and ``session`` that a table or Series states, or else None."""
    index, id_column = X.index, X.attrs.get("id_column", id_column)
    is_partial = index.nlevels > 1 or (
        index.name in PERSON_COLUMNS and id_column in list(X) and id_column != index.name
    )
    table = pd.DataFrame(X).reset_index(drop=not is_partial, allow_duplicates=True)
    table = table.loc[:, ~table.columns.duplicated()]
    people = _text(table, *PERSON_COLUMNS, id_column)
    ids = _text(table, id_column, *PERSON_COLUMNS)
    if not numbers_rows(index) and (not is_partial or ids.isna().all()):
        ids = _text(pd.DataFrame({"id": index.to_flat_index()}), "id")
    own = split_visits(ids).set_axis(["person", "session"], axis=1).set_axis(table.index)
    sessions = _text(table, X.attrs.get("session_column"), session_column, SESSION_COLUMN)
    sessions = own.session.where(own.session.notna(), sessions.map(_prefixed, na_action="ignore"))
    if ids.dropna().duplicated().any():
        is_unknown = ids.duplicated(keep=False) & sessions.isna()
        ids = pd.Series(visit_ids(own.person, sessions)).mask(is_unknown | ids.isna())
    people = own.person if people.isna().all() else people
    columns = {"id": ids, "person": people, "session": sessions}
    return pd.DataFrame(columns, dtype=object).replace({np.nan: None}).set_axis(index)


def with_visit_columns(table: pd.DataFrame, stated: pd.DataFrame) -> pd.DataFrame:
    """Add the columns of persons and sessions that the IDs imply, so that they can be tested."""
    if stated.session.isna().all():
        return table
    implied = {ID_COLUMN: stated.person.to_numpy(), SESSION_COLUMN: stated.session.to_numpy()}
    return table.assign(
        **{n: own for n, own in implied.items() if not find_heading(n, table.columns)}
    )


def match_subjects(
    subjects: pd.DataFrame, rows: pd.DataFrame, what: str, is_list: bool = False
) -> IntArray:
    """Find each subject's row, or -1. Both are tables from :func:`subjects_of`.

    IDs count if both state them, then pandas' row numbers, and then the position. Subjects with IDs
    meet rows without any by position only if those are a mere list, which ``is_list`` says.
    """
    is_named, has_ids = (bool(each.person.notna().any()) for each in (subjects, rows))
    labels, unsure = rows.index, np.zeros(len(subjects), dtype=bool)
    found: Any
    if is_named and has_ids:
        found, unsure = by_stated_ids(subjects, rows)
        if np.any(found >= 0) and not unsure.any():
            return found
    elif is_named and set(labels) != set(range(len(labels))):  # an index of IDs may lack a name
        found = locate(subjects.id, labels)
        if np.all(found >= 0) and len(labels) == len(subjects):
            return found
    is_counted = labels.equals(pd.RangeIndex(len(labels)))
    found = _by_row_numbers(subjects.index, labels)
    is_assumed = found is None or (has_ids and is_counted)
    is_sorted = any(labels.map(key).is_monotonic_increasing for key in (as_text, natural_key))
    is_in_order = is_named or is_sorted or numbers_rows(labels)
    if is_named and not has_ids:
        is_in_order = is_list and is_counted
    if is_assumed:
        found = np.arange(len(rows)) if is_in_order and len(rows) == len(subjects) else None
    if found is not None and is_named and has_ids:  # at least the persons must agree
        own = partial(locate, among=subjects.person)
        found = found if np.array_equal(own(subjects.person), own(rows.person)[found]) else None
    if found is None:
        raise ValueError(_no_match(subjects, rows, what, unsure))
    if is_assumed and (is_named or has_ids or not is_sorted):
        lacking = "sessions" if unsure.any() else "IDs"
        warn(
            f"The rows of {what} are matched by position, as they or the subjects state no "
            f"{lacking}. To be sure of the order, give both the same {lacking}."
        )
    return found


def by_stated_ids(subjects: pd.DataFrame, rows: pd.DataFrame) -> tuple[IntArray, BoolArray]:
    """Match by ID, or else by person and session, or else give a person's row to all their visits.

    Also mark the subjects whose person is among the rows, but whose visit cannot be told.
    """
    by_id, any_row = locate(subjects.id, rows.id), locate(subjects.person, rows.person)
    is_scan = np.asarray((rows.id != rows.person) & rows.session.isna()) & np.any(by_id >= 0)
    is_general = rows.session.isna() & rows.id.notna() & ~is_scan
    is_general |= subjects.person.is_unique and rows.person.is_unique
    general = rows.person.where(is_general)
    general = general.mask(general.duplicated(keep=False))
    visits = [visit_ids(t.person, t.session).where(t.session.notna()) for t in (subjects, rows)]
    by_visit, by_person = locate(*visits), locate(subjects.person, general)
    found = np.where(by_visit >= 0, by_visit, by_person)
    clash = (by_id >= 0) & (found >= 0) & (by_id != found)
    if np.any(clash & ~rows.id.duplicated(keep=False).to_numpy()[found]):
        raise ValueError(
            f"The table's index and its column of persons disagree about "
            f"{listed(list(subjects.id[clash]))}. Keep only the one that identifies the rows."
        )
    found = np.where(by_id >= 0, by_id, np.where(is_scan[found], -1, found))
    refuse_repeats(pd.Index(rows.id[rows.id.isin(rows.id.iloc[found[found >= 0]].dropna())]))
    is_told = subjects.session.notna().to_numpy() & rows.session.notna().to_numpy()[any_row]
    return found, (found < 0) & (any_row >= 0) & ~is_told & ~is_scan[any_row]


def are_other_visits(subjects: pd.DataFrame, rows: pd.DataFrame, found: IntArray) -> BoolArray:
    """Mark the subjects whose row states another session, or else another scan, than their own."""
    pairs = zip(subjects.itertuples(), rows.iloc[found].itertuples(), strict=True)
    labels = [(a.session, b.session) if a.session or b.session else (a.id, b.id) for a, b in pairs]
    is_other = [None not in each and len(set(map(canonical, each))) > 1 for each in labels]
    are_scans = (subjects.id != subjects.person).to_numpy() & (rows.id != rows.person).to_numpy()[
        found
    ]
    return np.asarray((found >= 0) & is_other & (subjects.session.notna() | are_scans))


def values_for(values: Any, subjects: pd.DataFrame, what: str) -> Any:
    """Put a Series in the order of the subjects. Anything else is in that order already."""
    if not isinstance(values, pd.Series) or values.index.equals(subjects.index):
        return values
    rows = match_subjects(subjects, subjects_of(values.to_frame("")), what, is_list=True)
    if lacking := list(subjects.index[rows < 0]):
        raise ValueError(f"{what} has no value for {listed(lacking)}.")
    return values.iloc[rows]


def per_subject(values: Any, X: Any, what: str) -> Any:
    """Take a column's name, a Series by ID, or values in the order of X."""
    if isinstance(values, str):
        return columns_of(X if isinstance(X, pd.DataFrame) else None, [values], what)[values]
    return values if ids_of(X) is None else values_for(values, subjects_of(X), what)


def people_of(X: Any) -> AnyArray | None:
    """Say whose each row is, if anyone has several."""
    if ids_of(X) is None or (people := subjects_of(X).person).dropna().is_unique:
        return None
    return np.asarray(people)


def people_among(persons: Any, families: Any = 0) -> IntArray:
    """Give each person a number, within their family. A row that names nobody gets its own."""
    numbers = pd.factorize(np.asarray(persons))[0]
    numbers = np.where(numbers < 0, len(numbers) + np.arange(len(numbers)), numbers)
    return np.asarray(pd.factorize(numbers + 2 * len(numbers) * families)[0])


def are_people(groups: pd.Series | None) -> bool:
    """Tell whether the members of a group are visits of one person."""
    return groups is not None and find_heading(str(groups.name), PERSON_COLUMNS) is not None


def canonical(label: Any) -> str:
    """Write the ID of a subject, a session or a visit without what only differs in spelling."""
    return _SPELLING.sub("", as_text(label).strip().lower())


def locate(wanted: Iterable[Any], among: Iterable[Any]) -> IntArray:
    """Find each ID's position, or -1. Another spelling counts if it can mean only one subject."""
    names, known = ([_cell(each) or "" for each in ids] for ids in (wanted, among))
    exact = {name: position for position, name in enumerate(known)} | {"": -1}
    keys = {name: canonical(name) for name in {*names, *known}}
    uses = [Counter(map(keys.get, set(side))) for side in (names, known)]
    loose = {keys[n]: exact[n] for n in known if uses[0][keys[n]] == uses[1][keys[n]] == 1}
    return np.array([exact.get(n, loose.get(keys[n], -1)) for n in names], dtype=np.intp)


def visit_ids(people: Iterable[Any], sessions: Iterable[Any]) -> pd.Index:
    """Name each visit, as in sub-01_ses-2. A row without a session keeps the person's ID."""
    pairs = zip(map(as_text, people), sessions, strict=True)
    ids = [person if is_blank(own) else f"{person}_{_prefixed(own)}" for person, own in pairs]
    return pd.Index(ids, name=VISIT, dtype=object)


def split_visits(ids: Iterable[Any]) -> pd.DataFrame:
    """Return the person and the session, if there is one, of each ID."""
    parts = [(None, "", "") if is_blank(e) else as_text(e).partition("_ses-") for e in ids]
    rows = [(person, f"ses-{session}" if session else None) for person, _, session in parts]
    return pd.DataFrame(rows, pd.Index(ids), [ID_COLUMN, SESSION_COLUMN], dtype=object)


def is_blank(cell: Any) -> bool:
    """Tell whether a cell that should name someone, or a session, names none."""
    return pd.isna(cell) is True or as_text(cell).strip() in ("", "n/a")


def as_text(label: Any) -> str:
    """Write 1.0 as 1, since one missing value makes pandas' integers floats."""
    is_whole = isinstance(label, float) and label.is_integer()
    return str(int(label)) if is_whole else str(label)


def numbers_rows(index: pd.Index) -> bool:
    """Tell pandas' own numbers of rows, in whatever order, from IDs."""
    return index.name is None and index.dtype.kind in "iu"


def groups_of(groups: Any, X: Any, n_rows: int) -> pd.Series | None:
    """Give each row its group's number (-1 for none), under the name of the groups' column.

    Without the ``groups`` argument, the visits of one person are a group.
    """
    labels = people_of(X) if groups is None else np.asarray(per_subject(groups, X, "groups"))
    if labels is None:
        return None
    if np.shape(labels) != (n_rows,):
        raise ValueError(
            f"groups must have one label for each of the {n_rows} samples, got shape "
            f"{np.shape(labels)}."
        )
    name = groups if isinstance(groups, str) else getattr(groups, "name", None) or "groups"
    numbers = pd.factorize(labels, sort=True)[0]
    return pd.Series(numbers, name=ID_COLUMN if groups is None else str(name))


def refuse_repeats(ids: pd.Index) -> None:
    """Refuse IDs of which any stands twice."""
    if ids.has_duplicates:
        raise ValueError(
            f"These IDs are repeated: {listed(list(ids[ids.duplicated()].unique()))}. Keep one row "
            "per subject, or tell the sessions apart by a column 'session_id', or by the one that "
            "session_column= names."
        )


def ids_of(X: Any) -> pd.Index | None:
    """Return the index of a table or a Series."""
    return X.index if isinstance(X, pd.DataFrame | pd.Series) else None


def natural_key(label: Any) -> str:
    """Return a key that sorts ses-2 before ses-10."""
    return re.sub(r"\d+", lambda number: number[0].zfill(20), as_text(label))


def _by_row_numbers(index: pd.Index, labels: pd.Index) -> Any:
    """Use pandas' own numbers, which still tell which row was which after sorting or filtering."""
    if not (numbers_rows(index) and numbers_rows(labels) and labels.is_unique):
        return None
    is_filtered = not index.equals(pd.RangeIndex(len(index)))
    is_subset = is_filtered and (labels.isin(index).all() or index.isin(labels).all())
    return labels.get_indexer(index) if is_subset or set(labels) == set(index) else None


def _prefixed(session: Any) -> str:
    return "ses-" + re.sub("(?i)^ses-", "", as_text(session).strip())


def _cell(cell: Any) -> str | None:
    return None if is_blank(cell) else as_text(cell).strip()


def _text(table: pd.DataFrame, *names: str | None) -> pd.Series:
    """Return the first of these columns that the table has, as text or None."""
    headings = (find_heading(name, table.columns) for name in names if name)
    cells = next((table[each] for each in headings if each), [None] * len(table))
    return pd.Series(list(map(_cell, cells)), dtype=object)


def _no_match(subjects: pd.DataFrame, rows: pd.DataFrame, what: str, unsure: BoolArray) -> str:
    ours, theirs = (listed(list(t.id.dropna()) or list(t.index), most=3) for t in (subjects, rows))
    if unsure.any():
        return (
            f"These IDs are repeated, in {what} or among the subjects, without a session that both "
            f"state: {listed(subjects.person[unsure].unique())}. Give both a column "
            f"{SESSION_COLUMN!r}, or keep one row per person."
        )
    if subjects.person.isna().all():
        return (
            f"The {len(subjects)} subjects had no IDs in the fit, so {what} ({theirs}) cannot be "
            "matched. Fit on a table with these IDs, or give rows without IDs in the fit's order."
        )
    return (
        f"The index of {what} ({theirs}) does not match the subjects ({ours}): they have no ID in "
        f"common. Index it by their IDs, or give them in a column {ID_COLUMN!r}."
    )
