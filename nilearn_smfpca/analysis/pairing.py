"""Pair two measurements of the same subjects, and find those subjects among a model's own."""

import numpy as np
import pandas as pd

from nilearn_smfpca._checks import listed, warn
from nilearn_smfpca._typing import FloatArray, IntArray
from nilearn_smfpca.analysis.identity import recognised
from nilearn_smfpca.fitting.fit import Fit
from nilearn_smfpca.formats.tables import ID_COLUMN
from nilearn_smfpca.inputs.cohort import Cohort
from nilearn_smfpca.inputs.ids import locate, split_visits
from nilearn_smfpca.inputs.subjects import ids_in

_BEYOND_CHANCE, _PLAINLY_ALIKE = 2.5, 0.9  # a correlation in standard errors, and as it is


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
