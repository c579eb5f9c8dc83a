"""Recognise a model's training subjects in the data that an analysis is given."""

from typing import Any

import numpy as np
import pandas as pd

from nilearn_smfpca._checks import warn
from nilearn_smfpca._typing import BoolArray, FloatArray, IntArray
from nilearn_smfpca.decomposition import SMFPCA, cohort_of, fit_of
from nilearn_smfpca.exceptions import InferenceWarning
from nilearn_smfpca.fitting.fit import Fit
from nilearn_smfpca.formats.tables import find_heading
from nilearn_smfpca.inputs.cohort import Cohort
from nilearn_smfpca.inputs.cohort_table import data_columns
from nilearn_smfpca.inputs.ids import (
    SESSION_COLUMN,
    for_each_visit,
    locate,
    numbers_rows,
    split_visits,
    subject_of_rows,
)
from nilearn_smfpca.inputs.subjects import LEAST_GROUPS, are_people, groups_of, ids_in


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
