"""Turn an fMRIPrep or XCP-D derivatives folder into runs."""

import warnings
from collections import defaultdict
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from nilearn_smfpca._checks import listed
from nilearn_smfpca._typing import BoolArray, PathLike
from nilearn_smfpca.connectivity.runs import Run
from nilearn_smfpca.connectivity.scans import Scan, derivatives_root, find_scans, join
from nilearn_smfpca.connectivity.strategies import STRATEGIES, apply_strategy
from nilearn_smfpca.formats.files import read_maps_file
from nilearn_smfpca.formats.sidecars import sidecar_t_r
from nilearn_smfpca.formats.tables import read_table

_MANY_CONFOUNDS = 40


def runs_from_fmriprep(
    folder: PathLike,
    task: str = "rest",
    space: str = "fsaverage5",
    *,
    subjects: Sequence[str] | None = None,
    filters: Mapping[str, Any] | None = None,
    confounds: str | Sequence[str] | Mapping[str, Any] | None = "all",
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
        Other entities that the names must have, such as ``{"ses": "1", "den": "91k"}``.
    confounds : str, list of str, dict or None, default="all"
        One of nilearn's strategies ("simple", "scrubbing" or "compcor"); the arguments for
        its ``load_confounds`` or ``load_confounds_strategy``; the named columns; none; or
        "all" columns, which are far more than should be regressed out together. XCP-D's
        series are denoised already, so they only get their censoring.

    Returns
    -------
    ids : list of str
        The subjects, sorted, as in ``participants.tsv``: "sub-01" and so on.
    runs : list of list of Run
        Each one's runs over all sessions, ready for :class:`RSFCMapper`.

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
    wanted = {"task": task, "space": space, **{k: str(v) for k, v in (filters or {}).items()}}
    present = sorted(path.name for path in root.glob("sub-*") if path.is_dir())
    if subjects is not None:
        labels = [subjects] if isinstance(subjects, str) else subjects
        present = sorted({f"sub-{str(each).removeprefix('sub-')}" for each in labels})

    found: dict[str, list[Run]] = defaultdict(list)
    problems, doubts = [], []
    for subject in present:
        scans, others = find_scans(root / subject, wanted)
        if not scans:
            instead = f"it has {', '.join(others)}" if others else "it has no surface run at all"
            problems.append(f"{subject}: no run with {join(wanted)}; {instead}")
        for scan in scans:
            try:
                found[subject].append(_run(scan, root, confounds))
            except (ValueError, OSError) as error:
                problems.append(f"{subject}: {scan.files[0].name}: {error}")
            if scan.is_denoised and scan.companion("outliers") is None:
                doubts.append(scan.files[0].name)
    ids = [subject for subject in present if found[subject]]
    reasons = "".join(f"\n- {problem}" for problem in problems)
    if not ids:
        raise ValueError(f"No usable run was found in {root}.{reasons}")
    if problems:
        gone = ", ".join(subject for subject in present if subject not in ids) or "none"
        warnings.warn(f"Subjects left out: {gone}. What could not be used:{reasons}", stacklevel=2)
    if doubts:
        warnings.warn(
            f"No outliers.tsv was found for {listed(doubts)}, so every frame is used. That is "
            "right only if XCP-D removed the outliers, and did not interpolate them.",
            stacklevel=2,
        )
    if confounds == "all" and isinstance(table := found[ids[0]][0].confounds, Path):
        _warn_of_many_confounds(table)
    return ids, [found[subject] for subject in ids]


def _run(scan: Scan, root: Path, confounds: Any) -> Run:
    img, t_r = scan.image(), sidecar_t_r(scan.files[0], root)
    if scan.is_denoised:
        return Run(img, sample_mask=_censoring(scan), t_r=t_r, denoised=True)
    if confounds is None:
        return Run(img, t_r=t_r)
    table = scan.companion("desc-confounds_timeseries") or scan.companion(
        "desc-confounds_regressors"
    )
    if table is None:
        raise ValueError(
            f"its confounds file, {scan.name}_desc-confounds_timeseries.tsv, is missing"
        )
    if isinstance(confounds, str) and confounds == "all":
        return Run(img, table, t_r=t_r)
    if isinstance(confounds, str | Mapping):
        return Run(img, *apply_strategy(table, confounds), t_r)
    columns = read_table(table)
    if absent := [name for name in confounds if name not in columns]:
        raise ValueError(f"its confounds file has no column {', '.join(absent)}")
    return Run(img, columns[list(confounds)], t_r=t_r)


def _censoring(scan: Scan) -> BoolArray | None:
    """Find the frames to keep. Depending on its mode, XCP-D interpolates or removes outliers."""
    if (path := scan.companion("outliers")) is None:
        return None
    table = read_table(path)
    keep = np.asarray(table.get("framewise_displacement", table.iloc[:, 0]) == 0)
    n_frames = next(iter(read_maps_file(scan.files[0]).parts.values())).shape[1]
    if n_frames not in (len(keep), keep.sum()):
        raise ValueError(
            f"it has {n_frames} frames, but {path.name} lists {len(keep)} and keeps {keep.sum()}"
        )
    return keep if n_frames == len(keep) else None


def _warn_of_many_confounds(table: Path) -> None:
    with table.open(errors="replace") as lines:
        count = len(lines.readline().split("\t"))
    if count > _MANY_CONFOUNDS:
        warnings.warn(
            f"All {count} columns of the confounds files will be regressed out, which also removes "
            "signal. Choose a strategy, such as confounds='scrubbing'.",
            stacklevel=3,
        )
