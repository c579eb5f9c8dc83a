"""Turn an fMRIPrep or XCP-D derivatives folder into runs."""

import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from nilearn_smfpca._checks import listed
from nilearn_smfpca._typing import IntArray, PathLike
from nilearn_smfpca.connectivity.cleaning import LEAST_FRAMES
from nilearn_smfpca.connectivity.confounds import NOT_STEADY, steady_frames
from nilearn_smfpca.connectivity.runs import Run
from nilearn_smfpca.connectivity.scans import (
    Scan,
    Wanted,
    derivatives_root,
    find_scans,
    has_value,
    join,
)
from nilearn_smfpca.connectivity.strategies import STRATEGIES, apply_strategy
from nilearn_smfpca.connectivity.xcpd import lacks_its_outliers, real_frames
from nilearn_smfpca.formats.cells import find_heading
from nilearn_smfpca.formats.records import read_lines
from nilearn_smfpca.formats.sidecars import sidecar_t_r
from nilearn_smfpca.formats.tables import read_table

_MANY_CONFOUNDS = 40
_CONFOUNDS_FILES = ("desc-confounds_timeseries", "desc-confounds_regressors", "bold_confounds")


def runs_from_fmriprep(
    folder: PathLike,
    task: str = "rest",
    space: str = "fsaverage5",
    *,
    subjects: Sequence[str] | None = None,
    filters: Mapping[str, Any] | None = None,
    confounds: str | Sequence[str] | Mapping[str, Any] | None = "all",
    by_session: bool = False,
) -> tuple[list[str], list[list[Run]]]:
    """List each subject's runs, with their confounds and repetition times.

    No time series is read. One warning names the subjects and runs that had to be left
    out, and why.

    Parameters
    ----------
    folder : path
        The derivatives folder, which holds the ``sub-*`` folders or ``fmriprep/``.
    task : str, default="rest"
        The task's label.
    space : str, default="fsaverage5"
        Such as "fsaverage5" for GIFTI pairs, or "fsLR" for CIFTI.
    subjects : list of str, default=None
        The subjects to take, with or without "sub-". By default all.
    filters : dict, default=None
        Other entities that the names must have, such as ``{"run": [1, 2], "den": "91k"}``.
    confounds : str, list of str, dict or None, default="all"
        One of nilearn's strategies ("simple", "scrubbing" or "compcor"); the arguments for
        its ``load_confounds`` or ``load_confounds_strategy``; the named columns; none; or
        "all" columns, which are far more than should be regressed out together. XCP-D's
        series are denoised already, so they only get their censoring. Frames that fMRIPrep marks
        as not steady are dropped in any case.
    by_session : bool, default=False
        Give each session an element of its own. Otherwise they are pooled, with a warning.

    Returns
    -------
    ids : list of str
        The subjects, sorted, as in ``participants.tsv``: "sub-01" and so on. By session, as in
        "sub-01_ses-2".
    runs : list of list of Run
        Each one's runs, ready for :class:`RSFCMapper`.

    Examples
    --------
    >>> from nilearn_smfpca import runs_from_fmriprep
    >>> ids, runs = runs_from_fmriprep("derivatives", confounds="scrubbing")  # doctest: +SKIP
    """
    root = derivatives_root(Path(folder).expanduser())
    if isinstance(confounds, str) and confounds not in ("all", *STRATEGIES):
        raise ValueError(
            f"confounds must be 'all', one of {STRATEGIES}, a list, a dict or None; "
            f"got {confounds!r}."
        )
    wanted = wanted_entities(task, space, filters)
    present = sorted(path.name for path in root.glob("sub-*") if path.is_dir())
    if subjects is not None:
        labels = [subjects] if isinstance(subjects, str) else subjects
        present = sorted({f"sub-{str(each).removeprefix('sub-')}" for each in labels})

    found = [find_runs(root, subject, wanted, confounds, by_session) for subject in present]
    everything = [each for own in found for each in own]
    usable = {each.name: each for each in everything if each.runs}
    reasons = "".join(f"\n- {each.name}: {text}" for each in everything for text in each.left_out)
    if not usable:
        raise ValueError(f"No usable run was found in {root}.{reasons}")
    if reasons:
        gone = ", ".join(each.name for each in everything if not each.runs) or "none"
        warnings.warn(f"Subjects left out: {gone}. What could not be used:{reasons}", stacklevel=2)
    for doubt in doubts_about(everything, wanted):
        warnings.warn(doubt, stacklevel=2)
    return list(usable), [each.runs for each in usable.values()]


@dataclass
class Found:
    """The runs of one subject or session, and why others could not be used."""

    name: str
    scans: list[Scan] = field(default_factory=list)  # those that were left out too
    runs: list[Run] = field(default_factory=list)
    left_out: list[str] = field(default_factory=list)
    uncensored: list[str] = field(default_factory=list)  # XCP-D's, whose outliers are unknown


def find_runs(
    root: Path, subject: str, wanted: Wanted, confounds: Any, by_session: bool
) -> list[Found]:
    """Find one subject's runs, all together or by session."""
    scans, others = find_scans(root / subject, wanted)
    if not scans:
        asked = join({key: "|".join(values) for key, values in wanted.items()})
        instead = f"it has {', '.join(others)}" if others else "it has no run at all"
        return [Found(subject, left_out=[f"no run with {asked}; {instead}"])]
    found: dict[str, Found] = {}
    for scan in scans:
        name = f"{subject}_ses-{scan.session}" if by_session and scan.session else subject
        own = found.setdefault(name, Found(name))
        own.scans.append(scan)
        try:
            own.runs.append(_run(scan, root, confounds))
            if scan.is_denoised and lacks_its_outliers(scan, root / subject):
                own.uncensored.append(scan.files[0].name)
        except (ValueError, OSError) as error:
            own.left_out.append(f"{scan.files[0].name}: {error}")
    return list(found.values())


def doubts_about(found: list[Found], wanted: Wanted) -> Iterator[str]:
    """Say what the user may not have meant."""
    files = [scan.files[0] for each in found for scan in each.scans]
    for key, values in wanted.items():
        if idle := [each for each in values if not any(has_value(f, key, [each]) for f in files)]:
            yield f"No run has the {key} {listed(idle)}."
    if pooled := [each.name for each in found if len({s.session for s in each.scans}) > 1]:
        yield (
            f"Several sessions are pooled into one map for {listed(pooled)}. If they are visits "
            "before and after something, keep them apart with by_session=True."
        )
    if names := [name for each in found for name in each.uncensored]:
        yield (
            f"No outliers.tsv was found for {listed(names)}, so every frame is used. That is "
            "right only if XCP-D removed the outliers, and did not interpolate them."
        )
    tables = [run.confounds for each in found for run in each.runs]
    path = next((each for each in tables if isinstance(each, Path)), None)
    if path and (count := len(read_lines(path)[0].split("\t"))) > _MANY_CONFOUNDS:
        yield (
            f"All {count} columns of the confounds files will be regressed out, which also removes "
            "signal. Choose a strategy, such as confounds='scrubbing'."
        )


def wanted_entities(
    task: str, space: str, filters: Mapping[str, Any] | None
) -> dict[str, list[str]]:
    """List the values that each entity may have."""
    wanted = {}
    for key, values in {"task": task, "space": space, **(filters or {})}.items():
        values = values if pd.api.types.is_list_like(values) else [values]
        wanted[key] = [
            "none" if value is None else str(value).removeprefix(f"{key}-") for value in values
        ]
    return wanted


def _run(scan: Scan, root: Path, confounds: Any) -> Run:
    img, t_r = scan.image(), sidecar_t_r(scan.files[0], root)
    if scan.is_denoised:
        run = Run(img, sample_mask=real_frames(scan), t_r=t_r, denoised=True)
    else:
        run = Run(img, *_confounds(scan, confounds), t_r)
    if run.sample_mask is not None:
        kept = np.asarray(run.sample_mask)
        n_kept = kept.sum() if kept.dtype == bool else len(kept)
        n_confounds = run.confounds.shape[1] if isinstance(run.confounds, pd.DataFrame) else 0
        n_frames = len(run.confounds) if isinstance(run.confounds, pd.DataFrame) else np.inf
        if n_kept < n_confounds + LEAST_FRAMES < n_frames:
            raise ValueError(
                f"censoring leaves {n_kept} frames, too few for a map with {n_confounds} confounds"
            )
    return run


def _confounds(scan: Scan, choice: Any) -> tuple[pd.DataFrame | Path | None, IntArray | None]:
    """Return what is to be regressed out, and the frames to keep."""
    path = next(filter(None, map(scan.companion, _CONFOUNDS_FILES)), None)
    if path is None and choice is None:
        return None, None
    if path is None:
        raise ValueError(f"its confounds file, {scan.name}_{_CONFOUNDS_FILES[0]}.tsv, is missing")
    if choice is None or (isinstance(choice, str) and choice == "all"):
        has_marks = any(map(NOT_STEADY.search, read_lines(path)[:1]))
        kept = steady_frames(read_table(path), None) if has_marks else None
        return None if choice is None else path, kept
    table = read_table(path)
    if isinstance(choice, str | Mapping):
        columns, kept = apply_strategy(table, path, choice)
        return columns, steady_frames(table, kept)
    headings = {name: find_heading(name, table.columns) for name in choice}
    if absent := [name for name, heading in headings.items() if heading is None]:
        raise ValueError(f"its confounds file has no column {', '.join(absent)}")
    return table[list(headings.values())], steady_frames(table, None)
