"""Bring a folder of maps, and its tables, up to date with a folder of runs."""

from __future__ import annotations

import warnings
from collections.abc import Collection, Iterator
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

from nilearn_smfpca._checks import as_command, listed, warn
from nilearn_smfpca.connectivity.fmriprep import Found, doubts_about, subjects_in
from nilearn_smfpca.connectivity.mapper import RSFCMapper
from nilearn_smfpca.connectivity.subject import AMOUNTS
from nilearn_smfpca.formats.drafts import drafted
from nilearn_smfpca.formats.tables import ID_COLUMN, columns_of
from nilearn_smfpca.formats.text import read_json, write_json, write_tsv
from nilearn_smfpca.inputs.cohort_table import (
    DATA_COLUMNS,
    by_id,
    read_rows,
    read_sessions,
    with_sessions,
)
from nilearn_smfpca.inputs.column_types import NA_VALUES, typed, without_values
from nilearn_smfpca.inputs.subjects import (
    SESSION_COLUMN,
    VISIT,
    are_other_visits,
    by_stated_ids,
    canonical,
    locate,
    refuse_repeats,
    split_visits,
    subjects_of,
    visit_ids,
)
from nilearn_smfpca.runtime.progress import progress_bar
from nilearn_smfpca.storage.folder import (
    DESCRIPTION,
    LEFT_OUT,
    SETTINGS,
    TABLE,
    TOO_SHORT,
    MapsFolder,
    TooShortError,
    read_back,
    source_uris,
)
from nilearn_smfpca.storage.provenance import methods_of

_GONE = "its runs are no longer among the inputs"
_NO_MAP = "the map is missing, damaged or of other settings"
_NO_COVARIATES, _NO_SUBJECT = "covariates", "row of the table"


@dataclass
class Tally:
    """What became of the subjects, or sessions, of one job."""

    mapped: list[str] = field(default_factory=list)
    up_to_date: list[str] = field(default_factory=list)
    failed: dict[str, str] = field(default_factory=dict)
    left_out: dict[str, list[tuple[str, ...]]] = field(default_factory=dict)  # what, why, code
    too_short: list[str] = field(default_factory=list)
    n_listed: int = 0

    def fail(self, name: str, reason: str) -> None:
        """Record that there is no map."""
        self.failed[name], self.left_out[name] = reason, [("subject", reason, "failed")]


def map_subjects(
    folder: MapsFolder,
    root: Path,
    subjects: list[str],
    covariates: Covariates | None,
    overwrite: bool,
    n_jobs: int | None,
) -> Tally:
    """Map each subject that is not up to date. One that fails does not stop the others."""
    tally = Tally()
    found = [each for subject in subjects for each in _find(folder, root, subject, tally)]

    def update() -> None:
        if MapsFolder.open(folder.path) == folder:
            _withdraw(folder, root, subjects, tally)
            tally.n_listed = update_tables(folder, covariates, subjects_in(root), tally.left_out)

    if not found:
        update()
        name, reason = next(iter(tally.failed.items()))
        raise ValueError(f"No subject can be mapped. For {name}: {reason}")
    is_denoised = all(run.denoised for each in found for run in each.runs)
    mapper = folder.recipe.mapper(detrend=not is_denoised).fit()
    for doubt in doubts_about(found, folder.recipe.wanted):
        warn(doubt)

    with drafted(folder.path, "tables") as draft:
        if not (is_other := _is_other(folder, overwrite)):
            source = folder.describe(root, draft)
    with ExitStack() as stack:
        stack.callback(update)  # also after an interruption
        target = folder
        if is_other:  # the earlier maps stay until this job's are all made
            staging = stack.enter_context(drafted(folder.path, f"new-{subjects[0]}"))
            target = replace(folder, path=staging)
            source = folder.describe(root, target.path)
        _map(target, mapper, found, root, source, n_jobs, tally)
        if is_other and not tally.mapped:
            name = [*tally.failed, *tally.too_short][0]
            reason = tally.left_out[name][-1][1]
            raise ValueError(
                f"No subject can be mapped, so the old maps stay. For {name}: {reason}"
            )
    return tally


def _is_other(folder: MapsFolder, overwrite: bool) -> bool:
    """Tell whether the folder has maps of other settings, and refuse what may not be replaced."""
    taken = [name for name in (TABLE, DESCRIPTION) if (folder.path / name).exists()]
    if (earlier := MapsFolder.open(folder.path)) is None:
        if taken:
            raise FileExistsError(
                f"{folder.path} has a {taken[0]} that smfpca maps did not write. Choose another "
                "folder."
            )
        return False
    changed = folder.recipe.differences(earlier.recipe)
    if changed and not overwrite:
        raise FileExistsError(
            f"{folder.path} holds maps made with other settings "
            f"({', '.join(f'{n}=' for n in changed)}). "
            "Choose another folder, or pass overwrite=True."
        )
    return bool(changed)


def _find(folder: MapsFolder, root: Path, subject: str, tally: Tally) -> Iterator[Found]:
    try:
        found = folder.recipe.runs(root, subject)
    except Exception as error:
        found = [Found(subject, left_out=[_worded(error)])]
    for each in found:
        if not each.runs:
            tally.fail(each.name, "; ".join(each.left_out))
            continue
        tally.left_out[each.name] = [("run", reason, "failed") for reason in each.left_out]
        for reason in each.left_out:
            warn(f"A run of {each.name} is left out: {reason}.")
        yield each


def _map(
    folder: MapsFolder,
    mapper: RSFCMapper,
    found: list[Found],
    root: Path,
    source: str,
    n_jobs: int | None,
    tally: Tally,
) -> None:
    jobs = (
        delayed(_one)(folder, mapper, each, list(source_uris(each.runs, root, source)))
        for each in found
    )
    with progress_bar("[smfpca maps] subject", len(found), verbose=1) as bar:
        outcomes = Parallel(n_jobs, return_as="generator")(jobs)
        for each, (is_new, failure) in zip(found, outcomes, strict=True):
            if isinstance(failure, TooShortError):
                warn(f"{each.name} is left out: {failure}.")
                tally.too_short.append(each.name)
                tally.left_out[each.name].append(("subject", str(failure), TOO_SHORT))
            elif failure:
                tally.fail(each.name, failure)
            else:
                (tally.mapped if is_new else tally.up_to_date).append(each.name)
                for note in (folder.record(each.name) or {}).get("warnings", []):
                    warn(note)
            bar.update()


def _one(
    folder: MapsFolder, mapper: RSFCMapper, found: Found, sources: list[str]
) -> tuple[bool, str | TooShortError]:
    """Tell whether a map had to be made, and why it could not be."""
    with warnings.catch_warnings(record=True) as caught, as_command():
        warnings.simplefilter("always", UserWarning)
        try:
            if is_new := not folder.is_up_to_date(found):
                folder.add(found, mapper, sources, caught)
        except TooShortError as error:
            return False, error
        except Exception as error:
            return False, _worded(error)
    return is_new, ""


def _worded(error: Exception) -> str:
    is_ours = isinstance(error, ValueError | TypeError | OSError)
    return str(error) if is_ours else f"{type(error).__name__}: {error}"


def _withdraw(folder: MapsFolder, root: Path, subjects: list[str], tally: Tally) -> None:
    """Drop the maps of inputs that have failed or gone. A job of an array judges only its own."""
    is_everyone = subjects == subjects_in(root)
    for name, record in folder.records().items():
        person = name.split("_")[0]
        if name in (*tally.failed, *tally.too_short) or person in tally.failed:
            folder.withdraw(name)
        elif name in tally.left_out:
            continue
        elif person in subjects or (is_everyone and not folder.has_sources(record)):
            warn(f"{name} is taken out of the table, as {_GONE}.")
            tally.left_out[name] = [("subject", _GONE, "gone")]
            folder.withdraw(name)


@dataclass(frozen=True)
class Covariates:
    """A user's table, with rows for persons or for visits, and how it was read."""

    path: Path
    session_column: str | None
    na_values: dict[str, list[str]] | None
    table: pd.DataFrame

    @classmethod
    def read(
        cls,
        path: Path,
        session_column: str | None,
        na_values: dict[str, list[str]] | None,
        by_session: bool,
    ) -> Covariates:
        """Read and check a table, and the BIDS sessions files beside it."""
        rows, id_column, session = read_rows(path, None, session_column)
        if session_column is not None:
            columns_of(rows, [session_column], "session_column")
        rows, sessions = by_id(rows, id_column, session), read_sessions(path.parent)
        if rows.index.name == VISIT and not by_session:
            raise ValueError(
                f"{path} has a row for each session, but the sessions are to be pooled. Keep them "
                "apart with by_session=True, or give a table with one row per subject."
            )
        visits = visit_ids(rows[id_column], rows[session]) if session else rows.index
        if session is None and len(sessions):  # a person's row also serves each of their visits
            found = locate(split_visits(sessions.index)[ID_COLUMN], rows.index)
            rows = pd.concat(
                [rows, rows.iloc[found[found >= 0]].set_axis(sessions.index[found >= 0])]
            )
            visits = rows.index
        rows = with_sessions(
            rows.set_axis(visits) if by_session else rows, visits, sessions, session is None
        )
        refuse_repeats(pd.Index(["sub-" + each.removeprefix("sub-") for each in rows.index]))
        ours = [id_column, ID_COLUMN, *DATA_COLUMNS, *([SESSION_COLUMN] if by_session else [])]
        cells = without_values(rows.drop(columns=ours, errors="ignore"), na_values, [])
        return cls(
            path.absolute(), session_column, na_values, typed(cells.fillna(""), path).astype(object)
        )


def update_tables(
    folder: MapsFolder,
    covariates: Covariates | None,
    everyone: Collection[str],
    left_out: dict[str, list[tuple[str, ...]]],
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
            warn(f"Taken out of the table, as {_NO_MAP}: {listed(gone)}.")
            left_out = left_out | {name: [("subject", _NO_MAP, "gone")] for name in gone}
        notes = _earlier_notes(folder.left_out(), left_out, covariates is not None)
        notes += [(name, *note) for name, own in left_out.items() for note in own]
        settings = read_json(folder.path / SETTINGS) | {"methods": methods_of(folder, records)}
        if covariates is not None:
            notes += _merge(table, records, covariates, everyone)
            settings["participants"] = [str(covariates.path), covariates.session_column]
            settings[NA_VALUES] = covariates.na_values
            # Their Levels say which columns are labels.
            levels = read_json(covariates.path.with_name("sessions.json"))
            if levels := levels | read_json(covariates.path.with_suffix(".json")):
                sidecar = Path(TABLE).with_suffix(".json")
                write_json(draft / sidecar, read_json(folder.path / sidecar) | levels)
        write_tsv(draft / TABLE, table)
        write_tsv(
            draft / LEFT_OUT, pd.DataFrame(sorted(notes), columns=["id", "what", "reason", "code"])
        )
        write_json(draft / SETTINGS, settings)
    return len(table)


def _earlier_columns(path: Path, table: pd.DataFrame) -> pd.DataFrame:
    """Keep what earlier runs, or the user, added."""
    earlier = read_back(path)
    if ID_COLUMN not in earlier:
        return pd.DataFrame()
    names = earlier[ID_COLUMN]
    if SESSION_COLUMN in earlier and SESSION_COLUMN in table:
        names = visit_ids(names, earlier[SESSION_COLUMN])
    earlier = earlier.set_axis(list(names)).drop(columns=list(table), errors="ignore")
    return earlier[~earlier.index.duplicated()]


def _earlier_notes(
    earlier: pd.DataFrame, renewed: Collection[str], has_covariates: bool
) -> list[tuple[str, ...]]:
    people = set(split_visits(list(renewed))[ID_COLUMN])
    notes = []
    for name, what, *rest in earlier.itertuples(index=False):
        if what in (_NO_COVARIATES, _NO_SUBJECT):
            is_renewed = has_covariates
        else:  # a session that has gone stays on record
            is_renewed = name in renewed or name in people
        if not is_renewed:
            notes.append((name, what, *rest))
    return notes


def _merge(
    table: pd.DataFrame, records: dict[str, Any], covariates: Covariates, everyone: Collection[str]
) -> list[tuple[str, ...]]:
    """Put the covariates into the table. Say, and return, what has no partner."""
    ours, source = subjects_of(table), covariates.path.name
    theirs = subjects_of(covariates.table[[]].rename_axis(VISIT))
    sessions = [record.get("sessions", ()) for record in records.values()]
    # A pooled map of a single session takes that visit's row.
    visits = visit_ids(ours.person, [own[0] if len(own) == 1 else None for own in sessions])
    rows = locate(visits, theirs.id)
    rows = np.where(rows >= 0, rows, by_stated_ids(ours, theirs)[0])
    stated = subjects_of(covariates.table.rename_axis(VISIT))
    rows[are_other_visits(subjects_of(pd.DataFrame(index=visits)), stated, rows)] = -1
    for name, column in covariates.table.items():
        table[name] = table.get(name, pd.Series(np.nan, table.index)).astype(object)
        table.loc[rows >= 0, name] = column.to_numpy()[rows[rows >= 0]]
    known = set(map(canonical, [*everyone, *table[ID_COLUMN]]))
    people = theirs.person
    idle = [name for name, person in people.items() if canonical(person) not in known]
    if bare := list(table.index[rows < 0]):
        warn(f"{source} has no row for {listed(bare)}. Check its IDs.")
    if idle:
        warn(f"These IDs in {source} match no subject: {listed(idle)}.")
    notes = [(name, _NO_COVARIATES, f"{source} has no row for it", "unmatched") for name in bare]
    reason = f"this id in {source} matches no subject"
    return [*notes, *((name, _NO_SUBJECT, reason, "unmatched") for name in idle)]
