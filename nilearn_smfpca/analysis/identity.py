"""Recognise a model's training subjects in the data that an analysis is given."""

from contextlib import suppress

import numpy as np
import pandas as pd
from sklearn.utils import Bunch

from nilearn_smfpca._checks import listed
from nilearn_smfpca._typing import BoolArray, FloatArray, IntArray
from nilearn_smfpca.decomposition.estimator import SMFPCA, cohort_of, record_of
from nilearn_smfpca.decomposition.scoring import score_cohort
from nilearn_smfpca.inputs.cohort import Cohort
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
    ids = fit.subjects.ids if fit.subjects else pd.RangeIndex(len(fit.scores_))
    has_ids = not ids.equals(pd.RangeIndex(len(ids)))
    rows = ids.get_indexer(table.index) if ids.is_unique else np.full(len(table), -1)
    if data_columns(table):
        cohort, given = cohort_of(model, table), Bunch(**model.get_params(deep=False))
        scored = score_cohort(fit, cohort, given, False, allow_empty=True, is_lenient=True)
        if not has_ids and not fit.included.all():
            rows = np.full(len(table), -1)
            with suppress(ValueError):  # they are other subjects, of whom none was excluded
                rows = training_rows(model, cohort)
        scores = np.where(scored.counts[:, None] > 0, scored.scores, np.nan)
    else:
        if not has_ids and len(table) == len(ids) and np.any(rows < 0):
            rows = np.arange(len(ids))
        if (
            np.all(rows < 0)
            or table.index.has_duplicates
            or (not has_ids and len(table) != len(ids))
        ):
            raise ValueError(
                f"The table has no maps, and its index ({listed(list(table.index), most=3)}) does "
                f"not match the model's subjects ({listed(list(ids), most=3)}). Index it "
                "by their ids."
            )
        scores = np.where(rows[:, None] >= 0, fit.scores_[rows], np.nan)
    return scores, (rows >= 0) & ~fit.included[rows]
