"""Recognise a model's training subjects in the data that an analysis is given."""

import numpy as np
import pandas as pd
from sklearn.utils import Bunch

from nilearn_smfpca._typing import BoolArray, FloatArray, IntArray
from nilearn_smfpca.decomposition.estimator import SMFPCA, cohort_of, record_of
from nilearn_smfpca.decomposition.record import Fit
from nilearn_smfpca.decomposition.scoring import score_cohort
from nilearn_smfpca.inputs.cohort import Cohort
from nilearn_smfpca.inputs.ids import locate, subject_of_rows
from nilearn_smfpca.inputs.table import data_columns


def training_rows(model: SMFPCA, cohort: Cohort) -> IntArray:
    """Recognise each subject by its scores, and refuse other data than the model's own."""
    fit = record_of(model)
    if len(cohort.ids) != len(fit.scores_):
        raise ValueError(
            f"X has {len(cohort.ids)} samples but the model was fitted on {len(fit.scores_)}. "
            "Give the training samples."
        )
    given = Bunch(**model.get_params(deep=False))
    scores = score_cohort(fit, cohort, given, False, allow_empty=True, is_lenient=True).scores
    rows = np.empty(len(scores), dtype=np.intp)
    rows[np.argsort(scores[:, 0], kind="stable")] = np.argsort(fit.scores_[:, 0], kind="stable")
    usual = np.abs(fit.scores_[fit.included, 0]).mean()
    if not np.allclose(scores[:, 0], fit.scores_[rows, 0], rtol=1e-3, atol=1e-3 * usual):
        raise ValueError(
            "X is not what the model was fitted on: its scores differ from scores_. Give the "
            "training samples, prepared in the same way, or fit the model on X."
        )
    return rows


def scores_by_row(model: SMFPCA, table: pd.DataFrame) -> tuple[FloatArray, BoolArray]:
    """Return each row's scores (NaN if it has none), and whether the model excluded it."""
    fit = record_of(model)
    index, ids = fit.identities
    if data_columns(table):
        cohort, given = cohort_of(model, table), Bunch(**model.get_params(deep=False))
        scored = score_cohort(fit, cohort, given, False, allow_empty=True, is_lenient=True)
        scores = np.where(scored.counts[:, None] > 0, scored.scores, np.nan)
        rows = _recognised(fit, scored.scores)
        if ids is not None and cohort.stated_ids is not None:
            by_id = locate(cohort.stated_ids, ids)
            is_same = np.isclose(
                scored.scores, fit.scores_[by_id], rtol=1e-3, atol=1e-3 * fit.score_sd
            )
            rows = np.where((by_id >= 0) & is_same.all(axis=1), by_id, rows)
    else:
        rows = subject_of_rows(table, index, ids, "the table")
        scores = np.where(rows[:, None] >= 0, fit.scores_[rows], np.nan)
    return scores, (rows >= 0) & ~fit.included[rows]


def _recognised(fit: Fit, scores: FloatArray) -> IntArray:
    """Find the excluded subjects among some scores, and give -1 for all others.

    Another cohort may reuse their ids, and a copy shares its scores with one who was kept.
    """
    rows, usual = np.full(len(scores), -1), np.abs(fit.scores_[fit.included]).mean(axis=0)
    for subject in np.flatnonzero(~fit.included):
        own = fit.scores_[subject]
        is_same, is_twin = (
            np.isclose(each, own, rtol=1e-5, atol=1e-5 * usual).all(axis=1)
            for each in (scores, fit.scores_[fit.included])
        )
        rows[np.flatnonzero(is_same)[is_twin.sum() :]] = subject
    return rows
