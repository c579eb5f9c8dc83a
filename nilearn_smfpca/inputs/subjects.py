"""The table of subjects: who each row is, and which rows are not independent."""

import re
from collections import Counter
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from nilearn_smfpca._checks import listed, warn
from nilearn_smfpca._typing import AnyArray, IntArray
from nilearn_smfpca.formats.tables import ID_COLUMN, columns_of, find_heading, plain

LEAST_GROUPS = 5  # fewer cannot be resampled, and are more likely sites than families
NO_GROUP = "has no label in groups. Give it one of its own."
SESSION_COLUMN, VISIT = "session_id", "participant_session"  # the latter names the ids of visits
_LONGEST_NUMBER = 8


def subjects_of(X: Any, n_rows: int) -> pd.DataFrame:
    """Return each row's ``id``, ``person`` and ``session``, or None where X states none.

    The index is that of X, or else the position.
    """
    index = ids_of(X)
    if index is None or len(index) != n_rows:
        return identified(pd.RangeIndex(n_rows), None)
    return identified(index, stated_ids(X))


def identified(index: pd.Index, ids: pd.Index | None) -> pd.DataFrame:
    """Make that table from the ids, if there are any."""
    if ids is None:
        return pd.DataFrame(dict.fromkeys(("id", "person", "session")), index, dtype=object)
    visits = split_visits(ids).set_axis(["person", "session"], axis=1).set_axis(index)
    return visits.assign(id=np.array(list(map(as_text, ids)), dtype=object))


def ids_in(subjects: pd.DataFrame) -> pd.Index | None:
    """Return the ids of that table, unless its rows are only numbered."""
    return None if subjects.id.isna().all() else pd.Index(subjects.id, name=subjects.index.name)


def groups_of(groups: Any, X: Any, n_rows: int) -> pd.Series | None:
    """Give each row its group's number (-1 for none), under the name of the groups' column.

    Without the ``groups`` argument, the visits of one person are a group.
    """
    labels = people_of(X) if groups is None else per_subject(groups, X, "groups")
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


def are_people(groups: pd.Series | None) -> bool:
    """Tell whether the members of a group are visits of one person."""
    return groups is not None and plain(str(groups.name)) == ID_COLUMN


def as_text(label: Any) -> str:
    """Write 1.0 as 1, since one missing value makes pandas' integers floats."""
    is_whole = isinstance(label, float) and label.is_integer()
    return str(int(label)) if is_whole else str(label)


def canonical(label: Any) -> str:
    """Write an id without "sub-", leading zeros or capitals."""
    return re.sub(r"(?<!\d)0+(?=\d)", "", as_text(label).strip().lower().removeprefix("sub-"))


def spellings(label: str) -> list[str]:
    """List the ways to write an id with or without "sub-" and leading zeros."""
    bare = re.sub("(?i)^sub-", "", label)
    forms = {bare}
    if bare.isdecimal():
        forms |= {str(int(bare)).zfill(width) for width in range(_LONGEST_NUMBER + 1)}
    return [prefix + form for form in sorted(forms) for prefix in ("", "sub-")]


def locate(wanted: Iterable[Any], among: Iterable[Any]) -> IntArray:
    """Find each id's position, or -1. Another spelling counts if it can mean only one subject."""
    names, known = ([as_text(each).strip() for each in ids] for ids in (wanted, among))
    exact = {name: position for position, name in enumerate(known)}
    uses = [Counter(map(canonical, set(side))) for side in (names, known)]
    places = enumerate(map(canonical, known))
    loose = {key: position for position, key in places if uses[0][key] == uses[1][key] == 1}
    return np.array([exact.get(n, loose.get(canonical(n), -1)) for n in names], dtype=np.intp)


def numbers_rows(index: pd.Index) -> bool:
    """Tell pandas' own numbers of rows, in whatever order, from ids."""
    return index.name is None and index.dtype.kind in "iu"


def stated_ids(table: Any) -> pd.Index | None:
    """Return the ids of a table or a Series: its index, or else its participant_id column."""
    if not isinstance(table, pd.DataFrame | pd.Series):
        return None
    if not numbers_rows(table.index):
        return table.index
    if (people := _column(table, ID_COLUMN)) is None or people.is_unique:
        return None if people is None else pd.Index(people)
    if (sessions := _column(table, SESSION_COLUMN)) is None:
        sessions = 1 + people.groupby(people, dropna=False).cumcount()
    return visit_ids(people, sessions)


def visit_ids(people: Iterable[Any], sessions: Iterable[Any]) -> pd.Index:
    """Name each visit, as in sub-01_ses-2."""
    pairs = zip(map(as_text, people), map(as_text, sessions), strict=True)
    ids = [f"{person}_ses-{session.strip().removeprefix('ses-')}" for person, session in pairs]
    return pd.Index(ids, name=VISIT, dtype=object)


def split_visits(ids: Iterable[Any]) -> pd.DataFrame:
    """Return the person and the session, if there is one, of each id."""
    parts = [as_text(each).partition("_ses-") for each in ids]
    rows = [(person, f"ses-{session}" if session else None) for person, _, session in parts]
    return pd.DataFrame(rows, pd.Index(ids), [ID_COLUMN, SESSION_COLUMN], dtype=object)


def people_of(table: Any) -> AnyArray | None:
    """Say whose each row is, if anyone has several."""
    if (people := _column(table, ID_COLUMN)) is None and (ids := stated_ids(table)) is not None:
        people = split_visits(ids)[ID_COLUMN]
    return None if people is None or people.dropna().is_unique else people.to_numpy()


def for_each_visit(table: Any, ids: pd.Index | None) -> Any:
    """Repeat the rows of a table of people for all their visits. Leave any other table as it is."""
    if ids is None or (visits := split_visits(ids))[SESSION_COLUMN].isna().all():
        return table
    people, own_ids = pd.Index(visits[ID_COLUMN].unique()), stated_ids(table)
    has_visits = own_ids is not None and split_visits(own_ids)[SESSION_COLUMN].notna().any()
    if has_visits or (rows := _by_id(table, people)) is None:
        return table
    own = pd.Series(np.flatnonzero(rows >= 0), people[rows[rows >= 0]])
    visits = visits[visits[ID_COLUMN].isin(own.index)]
    return table.iloc[own[visits[ID_COLUMN]]].set_axis(visits.index.rename(VISIT))


def subject_of_rows(table: Any, index: pd.Index, ids: pd.Index | None, what: str) -> IntArray:
    """Find each row's subject, or -1, given the subjects' index and their ids, if they have any."""
    if ids is not None and (rows := _by_id(table, ids)) is not None:
        return rows
    own, is_counted = table.index, index.equals(pd.RangeIndex(len(index)))
    theirs = stated_ids(table)
    if numbers_rows(index) and numbers_rows(own) and (ids is None or theirs is None):
        # Row numbers that have been sorted or filtered still tell which row was which.
        earlier = table.get("index") if isinstance(table, pd.DataFrame) else None
        own = own if earlier is None else pd.Index(earlier)
        is_telling = theirs is None or not own.equals(pd.RangeIndex(len(own)))
        is_subset = not is_counted and (own.isin(index).all() or index.isin(own).all())
        if is_telling and own.is_unique and (is_subset or set(own) == set(index)):
            return locate(own, index)
    if ids is None and len(table) == len(index) and (numbers_rows(own) or is_sorted(own)):
        if (theirs is not None and people_of(table) is None) or not own.is_monotonic_increasing:
            warn(
                f"The subjects had no ids in the fit, so {what} is matched by position, not by its "
                "index or ids. To be sure of the order, fit on a table with the same ids."
            )
        return np.arange(len(index))
    shown = listed(list(own if theirs is None else theirs), most=3)
    if ids is None:
        raise ValueError(
            f"The {len(index)} subjects had no ids in the fit, so the index or ids of {what} "
            f"({shown}) cannot be matched. Fit on a table with these ids. If the rows are in the "
            "order of the fit, drop their ids, and match by position."
        )
    raise ValueError(
        f"The index of {what} ({shown}) does not match the subjects ({listed(list(ids), most=3)}). "
        f"Index it by their ids, or give them in a column {ID_COLUMN!r}."
    )


def refuse_repeats(ids: pd.Index) -> None:
    """Refuse ids of which any stands twice."""
    if ids.has_duplicates:
        raise ValueError(
            f"These ids are repeated: {listed(list(ids[ids.duplicated()].unique()))}. Keep one row "
            "per subject, or tell the sessions apart by a column 'session_id', or by the one that "
            "session_column= names."
        )


def _column(table: Any, name: str) -> pd.Series | None:
    heading = find_heading(name, table.columns) if isinstance(table, pd.DataFrame) else None
    return None if heading is None else table[heading]


def _by_id(table: Any, ids: pd.Index) -> IntArray | None:
    """Use whichever of the index and the columns that may hold ids finds the most subjects."""
    candidates, index = [stated_ids(table)], table.index
    if isinstance(table, pd.DataFrame):
        named = [_column(table, str(name)) for name in (ids.name, ID_COLUMN)]
        candidates += [pd.Index(column) for column in named if column is not None]
        if not all(canonical(each).isdecimal() for each in ids):  # which could be any numbers
            candidates += [pd.Index(column) for _, column in table.items() if column.is_unique]
    is_complete = len(index) == len(ids) and np.all(locate(index, ids) >= 0)
    if is_complete and not index.equals(pd.RangeIndex(len(index))):
        candidates.append(index)
    found = [(locate(each, ids), each) for each in candidates if each is not None]
    rows, best = max(found, key=lambda pair: np.sum(pair[0] >= 0), default=(None, None))
    if rows is None or best is None or np.all(rows < 0):
        return None
    refuse_repeats(best[rows >= 0])
    return rows


def is_sorted(ids: pd.Index) -> bool:
    """Tell whether ids are in the order in which files would be listed."""
    text = list(map(as_text, ids))
    padded = [re.sub(r"\d+", lambda number: number[0].zfill(20), each) for each in text]
    return text == sorted(text) or padded == sorted(padded)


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
            warn(
                f"{what} has no ids, so it is matched by position. Index it by the subjects' ids "
                "or, if it is in their order, give it as an array."
            )
        if ids is not None or set(index) != set(values.index):
            return values
    values = for_each_visit(values, ids)
    rows = subject_of_rows(values, index, ids, what)
    if lacking := list((index if ids is None else ids).delete(rows[rows >= 0])):
        raise ValueError(f"{what} has no value for {listed(lacking)}.")
    return values[rows >= 0].iloc[np.argsort(rows[rows >= 0])]
