"""Recognise a model's training subjects in the data that an analysis is given."""

from typing import Any

import numpy as np
import pandas as pd

from nilearn_smfpca._checks import listed, warn
from nilearn_smfpca._typing import BoolArray, FloatArray, IntArray
from nilearn_smfpca.decomposition import SMFPCA, cohort_of, fit_of
from nilearn_smfpca.exceptions import InferenceWarning
from nilearn_smfpca.fitting.fit import Fit
from nilearn_smfpca.formats.tables import ID_COLUMN, find_heading
from nilearn_smfpca.inputs.cohort import Cohort
from nilearn_smfpca.inputs.cohort_table import data_columns
from nilearn_smfpca.inputs.subjects import (
    LEAST_GROUPS,
    SESSION_COLUMN,
    are_people,
    for_each_visit,
    groups_of,
    ids_in,
    locate,
    numbers_rows,
    split_visits,
    subject_of_rows,
)

_BEYOND_CHANCE, _PLAINLY_ALIKE = 2.5, 0.9  # a correlation in standard errors, and as it is


def training_rows(fit: Fit, cohort: Cohort) -> IntArray:
    """Recognise each subject by its scores, and refuse other data than the model's own."""
    if len(cohort.subjects) != len(fit.scores):
        raise ValueError(
            f"X has {len(cohort.subjects)} samples but the model was fitted on {len(fit.scores)}. "
            "Give the training samples."
        )
    scores = fit.score(cohort).scores
    rows = np.empty(len(scores), dtype=np.intp)
    rows[np.argsort(scores[:, 0], kind="stable")] = np.argsort(fit.scores[:, 0], kind="stable")
    usual = np.abs(fit.scores[fit.included, 0]).mean()
    if not np.allclose(scores[:, 0], fit.scores[rows, 0], rtol=1e-3, atol=1e-3 * usual):
        raise ValueError(
            "X is not what the model was fitted on: its scores differ from scores_. Give the "
            "training samples, prepared in the same way, or fit the model on X."
        )
    return rows


def scores_by_row(model: SMFPCA, table: pd.DataFrame) -> tuple[FloatArray, BoolArray, IntArray]:
    """Return each row's scores (or NaN), whether it was excluded, and its subject or -1."""
    fit = fit_of(model)
    if data_columns(table):
        cohort = cohort_of(model, table)
        scored = fit.score(cohort)
        scores = np.where(scored.counts[:, None] > 0, scored.scores, np.nan)
        rows = recognised(fit, scored.scores, cohort.ids)
    else:
        rows = subject_of_rows(table, fit.subjects.index, ids_in(fit.subjects), "the table")
        scores = np.where(rows[:, None] >= 0, fit.scores[rows], np.nan)
    return scores, (rows >= 0) & ~fit.included[rows], rows


def recognised(fit: Fit, scores: FloatArray, ids: pd.Index | None) -> IntArray:
    """Find training subjects by their scores, and give -1 for others, who may reuse their ids."""
    usual = np.abs(fit.scores[fit.included]).mean(axis=0)

    def are_alike(one: FloatArray, other: FloatArray) -> BoolArray:
        return np.asarray(np.isclose(one, other, rtol=1e-4, atol=1e-4 * usual).all(axis=1))

    # A copy shares its scores with its original, so ids go first, and then the order.
    rows, known = np.full(len(scores), -1), ids_in(fit.subjects)
    if ids is not None and known is not None:
        rows = locate(ids, known)
        rows[~are_alike(scores, fit.scores[rows])] = -1
    is_free = ~np.isin(np.arange(len(fit.scores)), rows)
    if ids is None or known is None:
        for row in range(len(rows)):
            if (found := np.flatnonzero(is_free & are_alike(fit.scores, scores[row]))).size:
                rows[row], is_free[found[0]] = found[0], False
    return rows


def with_visits(fit: Fit, table: pd.DataFrame) -> pd.DataFrame:
    """Give a table a row for each visit, and the person and session that its ids hold."""
    if not data_columns(table):
        table = for_each_visit(table, ids_in(fit.subjects))
    if (
        numbers_rows(table.index)
        or (visits := split_visits(table.index))[SESSION_COLUMN].isna().all()
    ):
        return table
    return table.assign(**{n: visits[n] for n in visits if not find_heading(n, table.columns)})


def groups_for(fit: Fit, X: Any, groups: Any, subjects: IntArray) -> pd.Series | None:
    """Take the groups that are given, or else the model's, or else each person's visits."""
    asked = groups_of(groups, X, len(subjects))
    if groups is not None or (own := fit.groups) is None:
        return asked
    known = pd.Series(np.where(subjects >= 0, own.to_numpy()[subjects], -1), name=own.name)
    if own.max() < 0:  # as format 2 stored them
        cause = "it does not know them for these subjects"
    elif own.max() + 1 < LEAST_GROUPS:
        cause = f"it has only {own.max() + 1}"
    elif np.all(subjects >= 0):
        return known
    elif isinstance(X, pd.DataFrame) and find_heading(own.name, X.columns):
        return groups_of(own.name, X, len(subjects))
    elif not data_columns(X) and np.any(subjects >= 0):
        return known
    elif are_people(own):
        return asked
    else:
        cause = "it does not know them for these subjects"
    warn(
        f"The model was fitted with groups, but they are not used here, as {cause}. If these "
        "subjects are related, give groups=.",
        InferenceWarning,
    )
    return asked


def pairs_of(first: Cohort, second: Cohort) -> tuple[IntArray, IntArray]:
    """Return each pair's rows: by id, or else by person, or, without ids, by position."""
    if first.ids is None or second.ids is None:
        if len(first.subjects) != len(second.subjects):
            raise ValueError(
                f"first has {len(first.subjects)} subjects and second {len(second.subjects)}. "
                "Give the same subjects in the same order, or two cohort tables with ids."
            )
        return np.arange(len(first.subjects)), np.arange(len(first.subjects))
    ours, theirs = first.ids, second.ids
    if people_in(ours).is_unique and people_in(theirs).is_unique:
        ours, theirs = people_in(ours), people_in(theirs)
    partners = locate(ours, theirs)
    rows = np.flatnonzero(partners >= 0)
    if not rows.size:
        raise ValueError(
            f"first and second have no id in common: {listed(list(ours), most=3)} against "
            f"{listed(list(theirs), most=3)}. Give one visit of each person in each."
        )
    if alone := [*ours.delete(rows), *theirs.delete(partners[rows])]:
        warn(f"Left out, as measured only once: {listed(alone)}.")
    return rows, partners[rows]


def rows_in(whole: Cohort, first: Cohort, rows: IntArray) -> IntArray:
    """Find some subjects of the first halves among the whole scans."""
    if whole.ids is not None and first.ids is not None:
        found = locate(first.ids[rows], whole.ids)
        if lacking := list(first.ids[rows][found < 0]):
            raise ValueError(f"whole lacks {listed(lacking)}. Give the maps of the model's fit.")
        return found
    if len(whole.subjects) != len(first.subjects):
        raise ValueError(
            f"first has {len(first.subjects)} subjects and whole {len(whole.subjects)}. Give the "
            "same subjects in the same order, or cohort tables with ids."
        )
    return rows


def people_in(ids: pd.Index) -> pd.Index:
    """Strip the sessions from ids."""
    return pd.Index(split_visits(ids)[ID_COLUMN])


def training_subjects(fit: Fit, scores: FloatArray, ids: pd.Index | None) -> IntArray:
    """Find who each subject is in the model, or -1, from scores of shape (2, n, n_components).

    The model may have seen either measurement, or their mean, or the whole scan that they are the
    halves of. Another cohort may reuse the ids or have the same size, so the scores must agree too.
    """
    mean, known = scores.mean(axis=0), ids_in(fit.subjects)
    guesses = [recognised(fit, each, None) for each in (*scores, mean)]
    if len(mean) <= len(fit.scores):
        guesses.append(np.arange(len(mean)))
    if ids is not None and known is not None:
        people = people_in(known)
        firsts = np.flatnonzero(~people.duplicated())
        by_person = locate(people_in(ids), people[firsts])
        guesses[:0] = [locate(ids, known), np.where(by_person >= 0, firsts[by_person], -1)]
    borne_out = [rows for rows in guesses if _agree(mean[rows >= 0], fit.scores[rows[rows >= 0]])]
    return max(borne_out, key=lambda rows: np.sum(rows >= 0), default=np.full(len(mean), -1))


def _agree(ours: FloatArray, theirs: FloatArray) -> bool:
    if len(ours) < 3:
        return False
    agreement = pd.DataFrame(ours).corrwith(pd.DataFrame(theirs)).mean()
    return bool(agreement > min(_BEYOND_CHANCE / np.sqrt(ours.size), _PLAINLY_ALIKE))
