"""Turn confounds, censoring and a seed's series into plain arrays."""

import os
import re
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from nilearn_smfpca._typing import FloatArray, IntArray
from nilearn_smfpca.connectivity.correlation import has_signal
from nilearn_smfpca.formats.tables import read_table

_DISPLACEMENT = re.compile("framewise.?displacement|fd", re.IGNORECASE)
NOT_STEADY = re.compile("non.?steady.?state", re.IGNORECASE)  # fMRIPrep's marks of dummy frames


def steady_frames(table: pd.DataFrame, kept: IntArray | None) -> IntArray | None:
    """Drop, from the frames to keep, those that a table of confounds marks as not steady."""
    marks = table.loc[:, [bool(NOT_STEADY.match(str(name))) for name in table]]
    if not (is_marked := (marks > 0).any(axis=1).to_numpy()).any():
        return kept
    kept = np.arange(len(table)) if kept is None else np.asarray(kept, dtype=int)
    return kept[~is_marked[kept]]


def displacement_in(table: pd.DataFrame) -> FloatArray | None:
    """Return the column of framewise displacement, in any of fMRIPrep's spellings."""
    names = [name for name in table if _DISPLACEMENT.fullmatch(str(name))]
    return pd.to_numeric(table[names[0]], errors="coerce").to_numpy(float) if names else None


def load_confounds(
    confounds: Any,
    n_frames: int,
    kept: IntArray | None = None,
    warn: Callable[[str], None] = warnings.warn,
) -> FloatArray:
    """Return (n_frames, n_confounds) values, finite where kept, without idle columns."""
    if confounds is None:
        return np.empty((n_frames, 0))
    kept = np.arange(n_frames) if kept is None else kept
    name, table = per_frame(confounds, "The confounds", n_frames)
    on_kept = table.iloc[kept].to_numpy()
    # A derivative has no first value; nilearn's fMRIPrep loader repeats the next one too.
    is_leading = np.cumsum(~np.isnan(on_kept), axis=0) == 0
    if (bad := ~np.isfinite(on_kept) & ~is_leading).any():
        row, column = np.argwhere(bad)[0]
        raise ValueError(
            f"{name} have a missing or infinite value in column {table.columns[column]!r}, frame "
            f"{kept[row]} (counting from 0). Fill it in, censor the frame, or drop the column."
        )
    is_unnamed = table.columns.isin(["", "Unnamed: 0"])
    if kept.size and (empty := table.columns[is_leading.all(axis=0) & ~is_unnamed].tolist()):
        warn(f"{name} have no value in the columns {empty}, which cannot be regressed out.")
    on_kept = table.iloc[kept].bfill().to_numpy()
    is_row_number = is_unnamed & np.all(np.diff(kept) == np.diff(on_kept, axis=0).T, axis=1)
    varies = np.any(np.abs(on_kept - on_kept[:1]) > 0, axis=0)
    values = np.zeros(table.shape)
    values[kept] = on_kept
    return values[:, varies & ~is_row_number]


def load_seed_series(series: Any, n_frames: int, kept: IntArray) -> FloatArray:
    """Return a seed's series that the user computed."""
    name, table = per_frame(series, "The values of seed_series", n_frames)
    table = table.drop(columns=["", "Unnamed: 0"], errors="ignore") if table.shape[1] > 1 else table
    if table.shape[1] != 1:
        raise ValueError(
            f"{name} have {table.shape[1]} columns. Give one: pick a region's, or average the "
            "voxels with series.mean(axis=1)."
        )
    values = table.to_numpy()[:, 0]
    if not has_signal(values[None, kept])[0]:
        raise ValueError(f"{name} must be finite at the kept frames, and not constant.")
    return values


def as_table(source: Any) -> pd.DataFrame:
    """Read a file of numbers, or wrap an array."""
    if isinstance(source, str | os.PathLike):
        return read_table(source)
    return source if isinstance(source, pd.DataFrame) else pd.DataFrame(source)


def per_frame(source: Any, name: str, n_frames: int) -> tuple[str, pd.DataFrame]:
    """Return a name for messages, and a table of numbers with a row for each frame."""
    table = as_table(source)
    if "file" in table.attrs:
        name = f"{name} in {table.attrs['file']}"
    if len(table) != n_frames:
        raise ValueError(
            f"{name} have {len(table)} rows but the run has {n_frames} frames. Give one row per "
            "frame, censored frames included."
        )
    try:
        return name, table.replace("n/a", "nan").astype(float)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must all be numbers: {error}.") from None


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
