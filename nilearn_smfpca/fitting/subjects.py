"""Who was analysed, and who is odd."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.spatial import KDTree

from nilearn_smfpca._checks import in_python, listed
from nilearn_smfpca._typing import AnyArray, BoolArray, FloatArray
from nilearn_smfpca.inputs.cohort import Cohort
from nilearn_smfpca.inputs.covariates import is_numeric
from nilearn_smfpca.inputs.geometry import Geometry
from nilearn_smfpca.inputs.groups import Groups
from nilearn_smfpca.inputs.ids import numbers_rows, people_of
from nilearn_smfpca.inputs.points import as_points
from nilearn_smfpca.screening.profiles import Places
from nilearn_smfpca.screening.rules import copies, screen, screen_points


@dataclass(frozen=True)
class Subjects:
    """What a fit knows of each subject, besides its scores."""

    ids: pd.Index
    reasons: list[str]  # empty for a subject that is not flagged
    included: BoolArray
    residuals: FloatArray
    has_groups: bool
    absent: list[str]  # whom load_cohort left out
    column_ids: list[str] | None = None  # if the ids were in a column, and not the index
    groups: Groups | None = None

    @property
    def stated_ids(self) -> pd.Index | None:
        """The subjects' ids, unless they were only numbered."""
        if self.column_ids is not None:
            return pd.Index(self.column_ids)
        return None if numbers_rows(self.ids) else self.ids


def shares_of(scores: FloatArray, included: BoolArray) -> FloatArray:
    """Return the share of each component's squared scores that a subject holds, or would hold."""
    totals = np.sum(scores[included] ** 2, axis=0) + scores**2 * ~included[:, None]
    return scores**2 / np.where(totals > 0, totals, np.inf)


def find_outliers(
    cohort: Cohort,
    geometry: Geometry,
    columns: BoolArray,
    inside: BoolArray,
    adjust: pd.DataFrame | None,
) -> list[str]:
    """Give each subject's reason, or "". ``columns`` marks the vertices that X has."""
    if isinstance(cohort.values, sparse.csr_array):
        reasons, sketches = screen_points(cohort.values)
    else:
        places = _places(cohort, geometry, columns, inside)
        reasons, sketches = screen(cohort.values, places, _strata(cohort, adjust))
    people = people_of(cohort.covariates)
    for copy, original in copies(sketches).items():
        is_visit = people is not None and people[copy] == people[original]
        if is_visit and not np.allclose(sketches[copy], sketches[original], rtol=1e-12, atol=0):
            continue  # however alike, only the very same map is no second visit
        reasons[copy] = reasons[copy] or f"a copy of subject {cohort.ids[original]}"
    return reasons


def warning_about(cohort: Cohort, reasons: list[str], are_excluded: bool) -> str:
    """Word the one warning about all who are flagged."""
    lines = [f"- {cohort.name(row)}: {reason}" for row, reason in enumerate(reasons) if reason]
    advice = (
        "They were left out of the fit, and scored afterwards"
        if are_excluded
        else "They may distort the components. Mend them, or set outliers='exclude'"
    )
    if any("zeros" in reason for reason in reasons):
        advice += "; if 0 means not observed, set missing_values=0"
    table = in_python("subjects_", "subjects.tsv")
    heading = f"{len(lines)} of {len(reasons)} subjects look odd (see {table}). {advice}."
    return heading + "\n" + listed(lines, "\n", most=20)


def _places(cohort: Cohort, geometry: Geometry, columns: BoolArray, inside: BoolArray) -> Places:
    if cohort.points is not None:
        points = as_points(cohort.points, "locations")
        nearest = KDTree(points).query(points, k=[2, 3, 4])[1].T % len(points)
        return Places(np.ones(len(points), dtype=bool), nearest, 0)
    faces = geometry.joined.restrict(columns).faces
    neighbours = np.tile(np.arange(columns.sum()), (3, 1))
    for row, corners, following in zip(neighbours, faces.T, np.roll(faces.T, 1, 0), strict=True):
        row[corners] = following
    # A vertex that is never a triangle's first corner, say, borrows from another row.
    is_own = neighbours == np.arange(columns.sum())
    neighbours = np.where(
        is_own, np.take_along_axis(neighbours, is_own.argmin(0)[None], 0), neighbours
    )
    halves = list(geometry.split(columns).values())
    return Places(inside[columns], neighbours, int(halves[0].sum()) * (len(halves) - 1))


def _strata(cohort: Cohort, adjust: pd.DataFrame | None) -> AnyArray:
    """Group by site, or by whichever categories are adjusted for, since those may differ."""
    table = pd.DataFrame() if adjust is None else adjust
    names = [name for name in table if not is_numeric(table[name]) or table[name].nunique() < 3]
    if not names:
        return np.zeros(len(cohort.ids), dtype=int)
    return np.asarray(table.groupby(names, observed=True, dropna=False, sort=False).ngroup())
