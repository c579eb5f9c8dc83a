"""The tables of a folder of maps: who is there, with which covariates, and who was left out."""

import warnings
from collections.abc import Collection
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from nilearn_smfpca._checks import listed
from nilearn_smfpca.connectivity.subject import AMOUNTS
from nilearn_smfpca.formats.cells import find_heading
from nilearn_smfpca.formats.drafts import drafted
from nilearn_smfpca.formats.records import ID_COLUMN, read_records
from nilearn_smfpca.formats.text import as_typed, read_json, write_json, write_tsv
from nilearn_smfpca.inputs.ids import (
    SESSION_COLUMN,
    VISIT,
    canonical,
    locate,
    refuse_repeats,
    split_visits,
    visit_ids,
)
from nilearn_smfpca.inputs.meaning import typed
from nilearn_smfpca.inputs.table import DATA_COLUMNS, by_id, read_rows
from nilearn_smfpca.storage.folder import LEFT_OUT, SETTINGS, TABLE, MapsFolder
from nilearn_smfpca.storage.provenance import methods_of

_NO_MAP = "the map is missing, damaged or of other settings"
_NO_COVARIATES, _NO_SUBJECT = "covariates", "row of the table"


@dataclass(frozen=True)
class Covariates:
    """A user's table, with a row for each person or for each visit."""

    path: Path
    session_column: str | None
    table: pd.DataFrame

    @classmethod
    def read(cls, path: Path, session_column: str | None, by_session: bool) -> "Covariates":
        """Read and check a table."""
        rows, id_column = read_rows(path, None)
        rows = by_id(rows, id_column, session_column)
        session = find_heading(session_column or SESSION_COLUMN, rows.columns)
        if rows.index.name == VISIT and not by_session:
            raise ValueError(
                f"{path} has a row for each session, but the sessions are to be pooled. Keep them "
                "apart with by_session=True, or give a table with one row per subject."
            )
        if by_session and session is not None:
            rows.index = visit_ids(rows[id_column], rows[session])
        prefixed = pd.Index(["sub-" + each.removeprefix("sub-") for each in rows.index])
        refuse_repeats(prefixed)
        ours = [id_column, ID_COLUMN, *DATA_COLUMNS, *([SESSION_COLUMN] if by_session else [])]
        table = typed(rows.drop(columns=ours, errors="ignore"), path, warnings.warn)
        return cls(path.absolute(), session_column, table.astype(object))

    def rows_of(self, names: Collection[str]) -> np.ndarray:
        """Find each map's row: that of its visit, or else of its person. -1 means none."""
        rows = locate(names, self.table.index)
        return np.where(rows >= 0, rows, locate(split_visits(names)[ID_COLUMN], self.table.index))


def update_tables(
    folder: MapsFolder,
    covariates: Covariates | None,
    everyone: Collection[str],
    left_out: dict[str, list[tuple[str, str]]],
) -> int:
    """List the finished maps, and count them. ``left_out`` has what this job found, by subject."""
    with drafted(folder.path, "tables") as draft:
        records = folder.records()
        table = split_visits(list(records))
        if not folder.recipe.by_session:
            table = table.drop(columns=SESSION_COLUMN)
        table["map"] = [folder.image(name).as_posix() for name in records]
        for amount in AMOUNTS:
            if any(amount in record for record in records.values()):
                table[amount] = [record.get(amount, np.nan) for record in records.values()]
        earlier = _earlier_columns(folder.path / TABLE, table)
        own = table.index.where(table.index.isin(earlier.index), table[ID_COLUMN])
        table = table.join(earlier.reindex(own).set_axis(table.index))
        if gone := list(earlier.index.difference([*own, *left_out, *table[ID_COLUMN]])):
            warnings.warn(f"Taken out of the table, as {_NO_MAP}: {listed(gone)}.", stacklevel=2)
            left_out = left_out | {name: [("subject", _NO_MAP)] for name in gone}
        notes = _earlier_notes(folder.path / LEFT_OUT, left_out, covariates is not None)
        notes += [(name, *note) for name, own in left_out.items() for note in own]
        settings = read_json(folder.path / SETTINGS) | {"methods": methods_of(folder, records)}
        if covariates is not None:
            notes += _merge(table, covariates, everyone)
            settings["participants"] = [str(covariates.path), covariates.session_column]
            # Its Levels say which columns are labels.
            if levels := read_json(covariates.path.with_suffix(".json")):
                sidecar = Path(TABLE).with_suffix(".json")
                write_json(draft / sidecar, read_json(folder.path / sidecar) | levels)
        write_tsv(draft / TABLE, table)
        write_tsv(draft / LEFT_OUT, pd.DataFrame(sorted(notes), columns=["id", "what", "reason"]))
        write_json(draft / SETTINGS, settings)
    return len(table)


def _read_back(path: Path) -> pd.DataFrame:
    """Return the text of one of our tables, which a user may have edited."""
    if not path.is_file() or len(path.read_bytes().splitlines()) < 2:
        return pd.DataFrame()
    return read_records(path).map(as_typed).rename(columns=as_typed)


def _earlier_columns(path: Path, table: pd.DataFrame) -> pd.DataFrame:
    """Keep what earlier runs, or the user, added."""
    earlier = _read_back(path)
    if ID_COLUMN not in earlier:
        return pd.DataFrame()
    names = earlier[ID_COLUMN]
    if SESSION_COLUMN in earlier and SESSION_COLUMN in table:
        visits = visit_ids(names, earlier[SESSION_COLUMN])
        names = names.where(earlier[SESSION_COLUMN] == "n/a", visits)
    earlier = earlier.set_axis(list(names)).drop(columns=list(table), errors="ignore")
    return earlier[~earlier.index.duplicated()]


def _earlier_notes(
    path: Path, renewed: Collection[str], has_covariates: bool
) -> list[tuple[str, str, str]]:
    people = set(split_visits(list(renewed))[ID_COLUMN])
    notes = []
    for name, what, reason in _read_back(path).itertuples(index=False):
        if what in (_NO_COVARIATES, _NO_SUBJECT):
            is_renewed = has_covariates
        else:  # a session that has gone stays on record
            is_renewed = name in renewed or name in people
        if not is_renewed:
            notes.append((name, what, reason))
    return notes


def _merge(
    table: pd.DataFrame, covariates: Covariates, everyone: Collection[str]
) -> list[tuple[str, str, str]]:
    """Put the covariates into the table. Say, and return, what has no partner."""
    rows, source = covariates.rows_of(table.index), covariates.path.name
    for name, column in covariates.table.items():
        table[name] = table.get(name, pd.Series(np.nan, table.index)).astype(object)
        table.loc[rows >= 0, name] = column.to_numpy()[rows[rows >= 0]]
    known = set(map(canonical, [*everyone, *table[ID_COLUMN]]))
    people = split_visits(covariates.table.index)[ID_COLUMN]
    idle = [name for name, person in people.items() if canonical(person) not in known]
    if bare := list(table.index[rows < 0]):
        warnings.warn(f"{source} has no row for {listed(bare)}. Check its ids.", stacklevel=2)
    if idle:
        warnings.warn(f"These ids in {source} match no subject: {listed(idle)}.", stacklevel=2)
    notes = [(name, _NO_COVARIATES, f"{source} has no row for it") for name in bare]
    return notes + [(name, _NO_SUBJECT, f"this id in {source} matches no subject") for name in idle]
