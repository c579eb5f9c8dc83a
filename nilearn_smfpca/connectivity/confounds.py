"""Turn confounds, censoring and nilearn's denoising strategies into plain arrays."""

import os
import re
import shutil
import tempfile
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from nilearn.interfaces import fmriprep

from nilearn_smfpca._checks import warn
from nilearn_smfpca._typing import FloatArray, IntArray
from nilearn_smfpca.connectivity.cleaning import has_signal
from nilearn_smfpca.formats.matrices import read_matrix
from nilearn_smfpca.formats.tables import find_heading, plain

_DISPLACEMENT = re.compile("(framewise.?displacement|fd)(_filtered)?", re.IGNORECASE)
NOT_STEADY = re.compile("non.?steady.?state", re.IGNORECASE)  # fMRIPrep's marks of dummy frames
STRATEGIES = ("simple", "scrubbing", "compcor")
_MOTION = [f"{kind}_{axis}" for kind in ("trans", "rot") for axis in "xyz"]
_EXPANDED = [*_MOTION, "csf", "white_matter", "global_signal"]


def steady_frames(table: pd.DataFrame, kept: IntArray | None) -> IntArray | None:
    """Drop, from the frames to keep, those that a table of confounds marks as not steady."""
    marks = table.loc[:, [bool(NOT_STEADY.match(str(name))) for name in table]]
    if not (is_marked := (marks > 0).any(axis=1).to_numpy()).any():
        return kept
    kept = np.arange(len(table)) if kept is None else np.asarray(kept, dtype=int)
    return kept[~is_marked[kept]]


def displacement_in(table: pd.DataFrame) -> FloatArray | None:
    """Return the framewise displacement in any spelling. Like XCP-D, prefer the filtered one."""
    table = without_hashes(table)
    names = [name for name in table if _DISPLACEMENT.fullmatch(name)]
    names.sort(key=lambda name: not name.endswith("_filtered"))
    return pd.to_numeric(table[names[0]], errors="coerce").to_numpy(float) if names else None


def without_hashes(table: pd.DataFrame) -> pd.DataFrame:
    """Drop the hash of its settings that XCP-D may add to each column's name."""
    return table.rename(columns=lambda name: re.sub(r"_hash-[\w+]+$", "", str(name)))


def load_confounds(confounds: Any, n_frames: int, kept: IntArray | None = None) -> FloatArray:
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
        return read_matrix(source)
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


def choose_confounds(
    table: pd.DataFrame, path: Path, choice: Any, fd_threshold: float | None
) -> tuple[pd.DataFrame | None, IntArray | None]:
    """Apply a strategy, pick columns by name, or both. Also return the frames to keep."""
    if isinstance(choice, Mapping):
        return _apply_strategy(table, path, choice)
    words = [choice] if isinstance(choice, str) else list(choice)
    strategies = [word for word in words if word in STRATEGIES]
    if len(strategies) > 1:
        raise ValueError(f"{' and '.join(strategies)} are both strategies; choose one")
    headings = {word: find_heading(word, table.columns) for word in words if word not in strategies}
    if absent := [word for word, heading in headings.items() if heading is None]:
        raise ValueError(f"its confounds file has no column {', '.join(absent)}")
    named = table[list(headings.values())]
    if not strategies:
        return named, None
    options: dict[str, str | float] = {"denoise_strategy": strategies[0]}
    if strategies == ["scrubbing"] and fd_threshold is not None:
        options["fd_threshold"] = fd_threshold
    columns, kept = _apply_strategy(table, path, options)
    if columns is None:
        return named, kept
    return columns.join(named[named.columns.difference(columns.columns, sort=False)]), kept


def _apply_strategy(
    table: pd.DataFrame, path: Path, options: Mapping[str, Any]
) -> tuple[pd.DataFrame | None, IntArray | None]:
    """Return the confounds and the frames to keep.

    nilearn looks for the table from an image's name, and may find another scan's or none. So it
    is shown a folder that holds this table alone.
    """
    is_preset = "denoise_strategy" in options
    load = fmriprep.load_confounds_strategy if is_preset else fmriprep.load_confounds
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # of an emptied run, which we name
        copy = Path(folder, "sub-0_desc-confounds_timeseries.tsv")
        _with_expansions(table.rename(columns=lambda name: plain(str(name)))).to_csv(
            copy, sep="\t", index=False, na_rep="n/a"
        )
        if path.with_suffix(".json").exists():
            shutil.copyfile(path.with_suffix(".json"), copy.with_suffix(".json"))
        try:
            columns, kept = load(str(Path(folder, "sub-0_bold.dtseries.nii")), **options)
        except KeyError as error:
            raise ValueError(
                f"{path.name} has no column {error}, which the strategy needs"
            ) from None
        except (ValueError, OSError) as error:
            text = str(error).replace(str(copy.with_suffix("")), str(path.with_suffix("")))
            raise ValueError(f"the strategy cannot use {path.name}: {text}") from None
    return (columns if columns is not None and columns.size else None), kept


def _with_expansions(table: pd.DataFrame) -> pd.DataFrame:
    """Add the derivatives and squares that fMRIPrep wrote only from 1.4 on."""
    added: dict[str, pd.Series] = {}
    for name in table.columns.intersection(_EXPANDED):
        change = table[name].diff()
        added |= {f"{name}_derivative1": change, f"{name}_derivative1_power2": change**2}
        added[f"{name}_power2"] = table[name] ** 2
    return table.assign(**{name: column for name, column in added.items() if name not in table})
