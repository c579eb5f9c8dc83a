"""The table of subjects: who each row is, and which rows are not independent."""

from typing import Any

import numpy as np
import pandas as pd

from nilearn_smfpca._checks import SubjectError
from nilearn_smfpca.formats.tables import ID_COLUMN, plain
from nilearn_smfpca.inputs.cohort_table import ids_of, per_subject
from nilearn_smfpca.inputs.ids import as_text, people_of, split_visits, stated_ids

LEAST_GROUPS = 5  # fewer cannot be resampled, and are more likely sites than families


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


def check_groups(groups: pd.Series | None) -> None:
    """Refuse subjects without a group."""
    if groups is not None and (absent := np.flatnonzero(groups < 0)).size:
        raise SubjectError(absent.tolist(), "has no label in groups. Give it one of its own.")


def are_people(groups: pd.Series | None) -> bool:
    """Tell whether the members of a group are visits of one person."""
    return groups is not None and plain(str(groups.name)) == ID_COLUMN
