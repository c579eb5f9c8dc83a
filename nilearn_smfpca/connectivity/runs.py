"""One scan of one subject, and the ways to list those of a cohort."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from nilearn.surface import SurfaceImage
from numpy.typing import ArrayLike

from nilearn_smfpca._checks import about
from nilearn_smfpca._typing import FloatArray, PathLike
from nilearn_smfpca.connectivity.confounds import as_table, displacement_in
from nilearn_smfpca.formats.hemispheres import HEMISPHERES, UNSIDED
from nilearn_smfpca.inputs import MapLike, images
from nilearn_smfpca.inputs.cohort_table import data_columns
from nilearn_smfpca.inputs.geometry import Geometry, name_of, side_of_source
from nilearn_smfpca.inputs.images import IMAGE_TYPES
from nilearn_smfpca.inputs.subjects import ids_of


@dataclass(frozen=True, eq=False)
class Run:
    """A time series with all that is needed to clean it. Files are read only when used.

    Confounds travel with their run because scikit-learn does not pass fit parameters on
    to test folds.

    Parameters
    ----------
    img : SurfaceImage, path, or a left and right pair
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
    denoised : bool, default=False
        Whether the series is already cleaned, as by XCP-D. The mapper then neither detrends
        nor filters it again.

    See Also
    --------
    RSFCMapper : Make seed connectivity maps from time series.
    runs_from_fmriprep : Find the runs in fMRIPrep's output.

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
    denoised: bool = False


@dataclass(frozen=True, eq=False)
class FoundRun(Run):
    """A run from a pipeline's folder, whose motion is known whatever is regressed out."""

    displacement: FloatArray | None = None


RunsLike: TypeAlias = pd.DataFrame | Run | MapLike | Iterable[Run | MapLike | list[Run | MapLike]]


def displacement_of(run: Run) -> FloatArray | None:
    """Return the framewise displacement of all frames, if it is known."""
    if isinstance(run, FoundRun):
        return run.displacement
    return None if run.confounds is None else displacement_in(as_table(run.confounds))


def runs_by_subject(X: Any, geometry: Geometry | None = None) -> list[tuple[str, list[Run]]]:
    """List each subject's name and runs. A table's cells may be empty."""
    ids, columns, X = ids_of(X), data_columns(X), images.zipped(X)
    if isinstance(X, (*IMAGE_TYPES, Run)) or _are_halves(X, geometry):
        X = [X]
    elif "runs" in columns:
        X = X["runs"]
    elif "map" in columns:
        X = X["map"]
    elif columns:
        X = X[columns].to_dict("records")
    elif isinstance(X, pd.DataFrame):
        X = X.to_numpy()
    if isinstance(X, np.ndarray) and X.ndim == 2 and X.dtype.kind in "iuf":
        raise ValueError("X must have one time series per subject. Put a single one in a list.")
    subjects = []
    for index, subject in enumerate(X):
        with about(name := f"Subject {index if ids is None else ids[index]}"):
            runs = _runs(subject, geometry)
        if not runs:
            raise ValueError(f"{name} has no run. Remove it from X.")
        subjects.append((name, runs))
    if not subjects:
        raise ValueError("X is empty. Give one element per subject.")
    return subjects


def _runs(subject: Any, geometry: Geometry | None) -> list[Run]:
    if isinstance(subject, np.ndarray) and subject.dtype.kind in "OU":
        subject = list(subject)
    if isinstance(subject, list | tuple) and not _are_halves(subject, geometry):
        return [run for cell in subject for run in _runs(cell, geometry)]
    if pd.api.types.is_scalar(subject) and pd.isna(subject):
        return []
    run = subject if isinstance(subject, Run) else Run(subject)
    return [replace(run, img=images.as_pair(run.img))]


def _are_halves(pair: Any, geometry: Geometry | None) -> bool:
    """Tell the two hemispheres of one run from two runs, if possible without reading them."""
    if not images.is_pair(pair) or any(isinstance(each, Mapping | SurfaceImage) for each in pair):
        return False
    if UNSIDED not in (sides := set(map(side_of_source, pair))):
        return len(sides) == 2
    if geometry is None or len(geometry.parts) == 1 or ".dtseries." in name_of(pair[0]):
        return False
    first = images.read_maps(pair[0])
    if not images.is_one_hemisphere(first, geometry):
        return False
    # A list is the usual form of several runs, so only the files' own word makes it a pair.
    return isinstance(pair, tuple) or {*first.parts, *images.read_maps(pair[1]).parts} == set(
        HEMISPHERES
    )
