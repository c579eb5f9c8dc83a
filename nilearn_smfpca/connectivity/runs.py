"""One scan of one subject, and the ways to list those of a cohort."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from nilearn_smfpca._typing import PathLike
from nilearn_smfpca.formats.contents import SIDES
from nilearn_smfpca.inputs.images import IMAGE_TYPES, MapLike


@dataclass(frozen=True, eq=False)
class Run:
    """A time series with all that is needed to clean it. Files are read only when used.

    Confounds travel with their run because scikit-learn does not pass fit parameters on
    to test folds.

    Parameters
    ----------
    img : SurfaceImage, path, or ``{"left": path, "right": path}``
        The time series.
    confounds : array, DataFrame or path, default=None
        One row per frame, censored frames included. Every column is regressed out.
        Missing values at the top of a column take its first value.
    sample_mask : array of int or bool, default=None
        The frames to keep. What the others hold does not matter, and may be NaN.
    t_r : float, default=None
        Repetition time in seconds. It takes precedence over the mapper's, and that over
        a JSON sidecar's or a CIFTI header's.
    seed_series : array of shape (n_frames,) or path, default=None
        The seed's series from elsewhere, such as a NIfTI masker, censored frames included.
        It is cleaned like the vertices, and takes the place of the mapper's ``seed``.

    Examples
    --------
    >>> from nilearn_smfpca import Run
    >>> Run("rest.dtseries.nii", confounds="motion.tsv", t_r=0.72).t_r
    0.72
    """

    img: MapLike
    confounds: ArrayLike | pd.DataFrame | PathLike | None = None
    sample_mask: ArrayLike | None = None
    t_r: float | None = None
    seed_series: ArrayLike | PathLike | None = None


RunsLike: TypeAlias = pd.DataFrame | Run | MapLike | Iterable[Run | MapLike | list[Run | MapLike]]


def runs_by_subject(X: Any) -> list[list[Run]]:
    """List each subject's runs. A table has a row per subject, and may have empty cells."""
    if isinstance(X, (*IMAGE_TYPES, Run)):
        X = [X]
    elif isinstance(X, pd.DataFrame):
        is_pairs = X.shape[1] and set(X.columns) <= set(SIDES)
        X = X.to_dict("records") if is_pairs else X.to_numpy()
    if isinstance(X, np.ndarray) and X.ndim == 2 and X.dtype.kind in "iuf":
        raise ValueError("X must have one time series per subject. Put a single one in a list.")
    subjects = [_runs(subject) for subject in X]
    if not subjects:
        raise ValueError("X is empty. Give one element per subject.")
    if not all(subjects):
        raise ValueError(f"Subject {subjects.index([])} has no run. Remove it from X.")
    return subjects


def _runs(subject: Any) -> list[Run]:
    is_row = isinstance(subject, np.ndarray) and subject.dtype.kind in "OU"
    if is_row or isinstance(subject, list | tuple):
        return [run for cell in subject for run in _runs(cell)]
    if pd.isna(subject) is True:
        return []
    return [subject if isinstance(subject, Run) else Run(subject)]
