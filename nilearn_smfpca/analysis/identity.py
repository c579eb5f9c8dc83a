"""Find a model's training subjects in the tables and the maps that an analysis is given."""

from typing import Any

import numpy as np
import pandas as pd

from nilearn_smfpca._checks import listed, warn
from nilearn_smfpca._typing import BoolArray, FloatArray, IntArray
from nilearn_smfpca.core.completion import completed_scores
from nilearn_smfpca.decomposition import SMFPCA, cohort_of, fit_of
from nilearn_smfpca.exceptions import InferenceWarning
from nilearn_smfpca.fitting.fit import Fit
from nilearn_smfpca.fitting.global_mean import GLOBAL_MEAN
from nilearn_smfpca.formats.tables import find_heading
from nilearn_smfpca.inputs.cohort import Cohort
from nilearn_smfpca.inputs.cohort_table import data_columns
from nilearn_smfpca.inputs.subjects import (
    LEAST_GROUPS,
    are_other_visits,
    are_people,
    by_stated_ids,
    groups_of,
    locate,
    match_subjects,
    numbers_rows,
    subjects_of,
    with_visit_columns,
)

_BEYOND_CHANCE, _PLAINLY_ALIKE = 2.5, 0.9  # a correlation in standard errors, and as it is


def with_scores(
    model: SMFPCA, table: pd.DataFrame, cohort: Cohort | None = None
) -> tuple[pd.DataFrame, FloatArray, IntArray]:
    """Return a table with a row for each visit, the rows' scores or NaN, and their subjects or -1.

    Rows with maps are scored, and the others are matched to the training subjects.
    """
    fit = fit_of(model)
    stated = subjects_of(table, fit.id_column, fit.session_column)
    if data_columns(table):
        scored = fit.score(cohort := cohort or cohort_of(model, table))
        scores = np.where(scored.counts[:, None] > 0, scored.scores, np.nan)
        subjects = recognised(fit, scored.scores, stated)
        if fit.params.adjust_global:
            table = table.assign(
                global_mean=np.asarray(pd.DataFrame(cohort.covariates)[GLOBAL_MEAN])
            )
        usable = (scored.counts > 0) & ((subjects < 0) | fit.included[subjects])
        if np.all(subjects >= 0) and fit.completed is not None:
            scores[usable] = fit.tested_scores[subjects[usable]]
        elif len(set(scored.counts[usable])) > 1:
            completed = completed_scores(fit.dataset(cohort.only(usable), True), fit.components)
            scores[usable] = scores[usable] if completed is None else completed
    else:
        if "index" in table and numbers_rows(table.index) and table["index"].dtype.kind == "i":
            stated.index = table["index"].to_numpy()  # the row numbers, after reset_index()
        rows = match_subjects(fit.subjects, stated, "the table")
        if others := list(fit.subjects.id[are_other_visits(fit.subjects, stated, rows)]):
            warn(f"The table's rows for {listed(others)} are of another visit than their maps.")
        if len(set(rows[rows >= 0])) == np.sum(rows >= 0):
            subjects = np.full(len(table), -1)
            subjects[rows[rows >= 0]] = np.flatnonzero(rows >= 0)
        else:  # a person's row serves all their visits
            subjects = np.flatnonzero(rows >= 0)
            stated = fit.subjects.iloc[subjects]
            table = table.iloc[rows[subjects]].set_axis(stated.index)
        scores = np.where(subjects[:, None] >= 0, fit.tested_scores[subjects], np.nan)
        if fit.params.adjust_global:
            table = table.assign(global_mean=fit.subjects.global_mean.to_numpy()[subjects])
    return with_visit_columns(table, stated), scores, subjects


def recognised(
    fit: Fit, scores: FloatArray, stated: pd.DataFrame | None, tol: float = 1e-4
) -> IntArray:
    """Find the training subject of each scored map, or -1. Another cohort may reuse their IDs.

    So the scores must be equal too. Without IDs, equal scores alone identify a map.
    """
    usual = np.abs(fit.scores[fit.included]).mean(axis=0)

    def are_equal(one: FloatArray, other: FloatArray) -> BoolArray:
        return np.asarray(np.isclose(one, other, rtol=tol, atol=tol * usual).all(axis=1))

    has_ids = stated is not None and all(t.id.notna().all() for t in (stated, fit.subjects))
    subjects = np.where(np.arange(len(scores)) < len(fit.scores), np.arange(len(scores)), -1)
    if stated is not None and has_ids:
        subjects = by_stated_ids(stated, fit.subjects)[0]
    subjects[~are_equal(scores, fit.scores[subjects])] = -1
    is_free = ~np.isin(np.arange(len(fit.scores)), subjects)
    for row in () if has_ids else np.flatnonzero(subjects < 0):
        if (found := np.flatnonzero(is_free & are_equal(fit.scores, scores[row]))).size:
            subjects[row], is_free[found[0]] = found[0], False
    return subjects


def training_rows(fit: Fit, cohort: Cohort) -> IntArray:
    """Recognise every subject, and refuse other data than the model's own."""
    if len(cohort.subjects) != len(fit.scores):
        raise ValueError(
            f"X has {len(cohort.subjects)} samples but the model was fitted on {len(fit.scores)}. "
            "Give the training samples."
        )
    scores = fit.score(cohort).scores
    for stated in (cohort.subjects, None):
        if np.all((subjects := recognised(fit, scores, stated, tol=1e-3)) >= 0):
            return subjects
    raise ValueError(
        "X is not what the model was fitted on: its scores differ from scores_. Give the "
        "training samples, prepared in the same way, or fit the model on X."
    )


def partners(fit: Fit, first: Cohort, other: Cohort, what: str) -> IntArray:
    """Find each subject among other measurements, or -1. Maps in no table count by position."""
    if first.covariates is not None and other.covariates is not None:
        tables = (
            subjects_of(c.covariates, fit.id_column, fit.session_column) for c in (first, other)
        )
        return match_subjects(next(tables), next(tables), what, is_list=True)
    if first.subjects.person.notna().any() and other.subjects.person.notna().any():
        return match_subjects(first.subjects, other.subjects, what)
    if len(first.subjects) != len(other.subjects):
        raise ValueError(
            f"first has {len(first.subjects)} subjects and {what} {len(other.subjects)}. Give "
            "the same subjects in the same order, or cohort tables with IDs."
        )
    return np.arange(len(first.subjects))


def remeasured(fit: Fit, scores: FloatArray, stated: pd.DataFrame) -> IntArray:
    """Find who each subject is in the model, or -1, from scores of shape (2, n, n_components).

    The model may have seen either measurement, or their mean, or the whole scan that they are the
    halves of. Another cohort may reuse the ids or have the same size, so the scores must agree too.
    """
    mean = scores.mean(axis=0)
    candidates = [locate(stated.id, fit.subjects.id)]
    people = fit.subjects.person
    candidates.append(locate(stated.person, people.mask(people.duplicated())))
    candidates += [recognised(fit, each, None) for each in (*scores, mean)]
    if len(mean) <= len(fit.scores):
        candidates.append(np.arange(len(mean)))
    borne_out = [rows for rows in candidates if agree(mean[rows >= 0], fit.scores[rows[rows >= 0]])]
    return max(borne_out, key=lambda rows: np.sum(rows >= 0), default=np.full(len(mean), -1))


def groups_for(fit: Fit, X: Any, groups: Any, subjects: IntArray) -> pd.Series | None:
    """Take the groups that are given, or else the model's, or else each person's visits."""
    asked = groups_of(groups, X, len(subjects))
    if groups is not None or (own := fit.groups) is None:
        return asked
    if own.max() + 1 >= LEAST_GROUPS:
        has_column = isinstance(X, pd.DataFrame) and find_heading(own.name, X.columns)
        if np.any(subjects < 0) and has_column:
            return groups_of(own.name, X, len(subjects))
        if np.all(subjects >= 0) or not data_columns(X):
            return pd.Series(np.where(subjects >= 0, own.to_numpy()[subjects], -1), name=own.name)
        if are_people(own):
            return asked
    cause = "it does not know them for these subjects"  # nor for any, if it is of format 2
    if 0 < own.max() + 1 < LEAST_GROUPS:
        cause = f"it has only {own.max() + 1}"
    warn(
        f"The model was fitted with groups, but they are not used here, as {cause}. If these "
        "subjects are related, give groups=.",
        InferenceWarning,
    )
    return asked


def agree(ours: FloatArray, theirs: FloatArray) -> bool:
    """Tell whether two sets of scores are too alike to be of different people."""
    if len(ours) < 3:
        return False
    agreement = pd.DataFrame(ours).corrwith(pd.DataFrame(theirs)).mean()
    return bool(agreement > min(_BEYOND_CHANCE / np.sqrt(ours.size), _PLAINLY_ALIKE))
