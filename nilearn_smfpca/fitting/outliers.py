"""Flag the subjects whose preprocessing seems to have failed."""

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.spatial import KDTree

from nilearn_smfpca._checks import in_python, listed, warn
from nilearn_smfpca._typing import AnyArray, BoolArray, FloatArray
from nilearn_smfpca.exceptions import OutlierWarning
from nilearn_smfpca.fitting.fit import Fit
from nilearn_smfpca.inputs.cohort import Cohort
from nilearn_smfpca.inputs.covariates import is_numeric
from nilearn_smfpca.inputs.points import as_points
from nilearn_smfpca.inputs.subjects import people_among
from nilearn_smfpca.screening.profiles import Places
from nilearn_smfpca.screening.rules import copies, dominant, flag, screen, screen_points


def find_outliers(cohort: Cohort, inside: BoolArray, adjust: pd.DataFrame) -> pd.DataFrame:
    """Return the table of subjects, with each one's ``rule`` and ``reason``, or ""."""
    if isinstance(cohort.values, sparse.csr_array):
        flags, sketches = screen_points(cohort.values)
    else:
        flags, sketches = screen(
            cohort.values,
            _places(cohort, inside),
            _strata(cohort, adjust),
            people_among(cohort.subjects.person),
        )
    people = cohort.subjects.person.to_numpy()
    for copy, original in copies(sketches).items():
        is_visit = people[copy] is not None and people[copy] == people[original]
        if is_visit and not np.allclose(sketches[copy], sketches[original], rtol=1e-12, atol=0):
            continue  # however alike, only the very same map is no second visit
        if not flags[copy, 0]:
            flags[copy] = flag("copy", cohort.subjects.index[original])
    return cohort.subjects.assign(rule=flags[:, 0], reason=flags[:, 1])


def shares_of(scores: FloatArray, included: BoolArray) -> FloatArray:
    """Return the share of each component's squared scores that a subject holds, or would hold."""
    totals = np.sum(scores[included] ** 2, axis=0) + scores**2 * ~included[:, None]
    return scores**2 / np.where(totals > 0, totals, np.inf)


def carried_alone(fit: Fit) -> BoolArray:
    """Mark, for each included map and component, whether its person's visits carry that alone."""
    people = people_among(fit.subjects.person[fit.included])
    scores = fit.scores if len(fit.scores) == len(people) else fit.scores[fit.included]
    shares = pd.DataFrame(shares_of(scores, np.ones(len(people), bool))).groupby(people)
    # A sound visit is not flagged for a broken one.
    is_part = shares.obj.to_numpy() >= shares.transform("mean").to_numpy() / 2
    return np.asarray(dominant(shares.sum().to_numpy())[people] & is_part)


def warn_of_outliers(cohort: Cohort, subjects: pd.DataFrame) -> None:
    """Raise the one warning about all who are flagged."""
    lines = [f"- {cohort.name(row)}: {why}" for row, why in enumerate(subjects.reason) if why]
    advice = "They may distort the components. Check their preprocessing, or set outliers='exclude'"
    if subjects.excluded.any():
        advice = "They were left out of the fit, and scored afterwards"
    if (subjects.rule == "zeros").any():
        advice += "; if 0 means not observed, set missing_values=0"
    table = in_python("subjects_", "subjects.tsv")
    heading = (
        f"{len(lines)} of {len(subjects)} subjects are flagged as outliers (see {table}). {advice}."
    )
    warn(heading + "\n" + listed(lines, "\n", most=20), OutlierWarning)


def _places(cohort: Cohort, inside: BoolArray) -> Places:
    geometry, columns = cohort.geometry, cohort.vertices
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


def _strata(cohort: Cohort, table: pd.DataFrame) -> AnyArray:
    """Group by site, or by whichever categories are adjusted for, since those may differ."""
    names = [name for name in table if not is_numeric(table[name]) or table[name].nunique() < 3]
    if not names:
        return np.zeros(len(cohort.subjects), dtype=int)
    return np.asarray(table.groupby(names, observed=True, dropna=False, sort=False).ngroup())
