"""One scan of one subject."""

from dataclasses import dataclass
from typing import Any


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
        The frames to keep.
    t_r : float, default=None
        Repetition time in seconds. It takes precedence over the mapper's, and that over
        a CIFTI header's.

    Examples
    --------
    >>> from nilearn_smfpca import Run
    >>> Run("rest.dtseries.nii", confounds="motion.tsv", t_r=0.72).t_r
    0.72
    """

    img: Any
    confounds: Any = None
    sample_mask: Any = None
    t_r: float | None = None
