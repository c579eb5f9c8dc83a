"""Turn confounds and censoring into plain arrays."""

import os
from typing import Any

import numpy as np
import pandas as pd

from nilearn_smfpca._typing import FloatArray, IntArray
from nilearn_smfpca.io.tables import read_table


def load_confounds(confounds: Any, n_frames: int) -> FloatArray:
    """Return (n_frames, n_confounds) finite values, without columns that say nothing."""
    if confounds is None:
        return np.empty((n_frames, 0))
    is_file = isinstance(confounds, str | os.PathLike)
    name = f"The confounds in {confounds}" if is_file else "The confounds"
    table = read_table(confounds) if is_file else pd.DataFrame(confounds)
    if len(table) != n_frames:
        raise ValueError(
            f"{name} have {len(table)} rows but the run has {n_frames} frames. Give one row per "
            "frame, censored frames included."
        )
    try:
        # A derivative has no first value; nilearn's fMRIPrep loader repeats the next one too.
        table = table.replace("n/a", "nan").astype(float)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must all be numbers: {error}.") from None
    values = table.to_numpy()
    is_leading = np.cumsum(~np.isnan(values), axis=0) == 0
    if (bad := ~np.isfinite(values) & ~is_leading).any():
        row, column = np.argwhere(bad)[0]
        raise ValueError(
            f"{name} have a missing or infinite value in column {table.columns[column]!r}, frame "
            f"{row} (counting from 0). Fill it in, or drop the column."
        )
    values = table.bfill().to_numpy()
    is_row_number = table.columns.isin(["", "Unnamed: 0"]) & np.all(np.diff(values, axis=0) == 1, 0)
    # Filtering would turn a constant column into a regressor made of rounding errors.
    return values[:, (np.ptp(values, axis=0) > 0) & ~is_row_number]


def kept_frames(sample_mask: Any, n_frames: int) -> IntArray:
    """Return the frames to keep, in order, as a new array."""
    if sample_mask is None:
        return np.arange(n_frames)
    frames = np.asarray(sample_mask)
    if frames.dtype == bool and frames.shape == (n_frames,):
        return np.flatnonzero(frames)
    is_whole = frames.ndim == 1 and frames.dtype != bool
    if not is_whole or len(np.intersect1d(frames, np.arange(n_frames))) != len(frames):
        raise ValueError(
            f"sample_mask must be {n_frames} booleans, one per frame, or the distinct numbers "
            f"(0 to {n_frames - 1}) of the frames to keep; got {frames.size} values of type "
            f"{frames.dtype} that are neither."
        )
    return np.sort(frames.astype(int))
