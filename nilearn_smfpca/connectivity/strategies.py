"""Apply nilearn's denoising strategies to one of fMRIPrep's confounds files."""

import shutil
import tempfile
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd
from nilearn.interfaces.fmriprep import load_confounds, load_confounds_strategy

from nilearn_smfpca._typing import IntArray
from nilearn_smfpca.formats.cells import find_heading, plain

STRATEGIES = ("simple", "scrubbing", "compcor")
_MOTION = [f"{kind}_{axis}" for kind in ("trans", "rot") for axis in "xyz"]
_EXPANDED = [*_MOTION, "csf", "white_matter", "global_signal"]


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
    load = load_confounds_strategy if "denoise_strategy" in options else load_confounds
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
