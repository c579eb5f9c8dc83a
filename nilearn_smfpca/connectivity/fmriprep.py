"""Turn an fMRIPrep or XCP-D derivatives folder into runs."""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from nilearn_smfpca._checks import listed, warn
from nilearn_smfpca._typing import BoolArray, FloatArray, PathLike
from nilearn_smfpca.connectivity.bids import (
    Scan,
    Wanted,
    derivatives_root,
    find_scans,
    has_value,
    join,
)
from nilearn_smfpca.connectivity.cleaning import LEAST_FRAMES
from nilearn_smfpca.connectivity.confounds import (
    STRATEGIES,
    choose_confounds,
    displacement_in,
    steady_frames,
)
from nilearn_smfpca.connectivity.runs import FoundRun, Run
from nilearn_smfpca.formats.files import read_maps_file
from nilearn_smfpca.formats.matrices import read_matrix
from nilearn_smfpca.formats.sidecars import sidecar_t_r, sidecar_value
from nilearn_smfpca.formats.tables import read_lines

_MANY_CONFOUNDS = 40
_CONFOUNDS_FILES = ("desc-confounds_timeseries", "desc-confounds_regressors", "bold_confounds")
# With --censor-between, "denoising" has all that was censored. Other columns are only a part of it.
_CENSORED_COLUMNS = ("denoising", "framewise_displacement")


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
        Such as "fsaverage5" for GIFTI pairs, "fsLR" for CIFTI, or "MNI152NLin2009cAsym" for
        volumes, whose brain masks are then used too.
    subjects : list of str, default=None
        The subjects to take, with or without "sub-". By default all.
    filters : dict, default=None
        Other entities that the names must have, such as ``{"run": [1, 2], "den": "91k"}``.
    confounds : str, list of str, dict or None, default="all"
        One of nilearn's strategies ("simple", "scrubbing" or "compcor"); the arguments for
        its ``load_confounds`` or ``load_confounds_strategy``; a list of columns, which may
        begin with a strategy, as in ``["scrubbing", "global_signal"]``; none; or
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
        warn(f"Subjects left out: {gone}. What could not be used:{reasons}")
    for doubt in doubts_about(everything, wanted):
        warn(doubt)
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
    root: Path,
    subject: str,
    wanted: Wanted,
    confounds: Any,
    by_session: bool,
    fd_threshold: float | None = None,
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
            own.runs.append(_run(scan, root, confounds, fd_threshold))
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


def _run(scan: Scan, root: Path, choice: Any, fd_threshold: float | None) -> Run:
    img, t_r = scan.image(), sidecar_t_r(scan.files[0], root)
    if scan.is_denoised:
        kept, displacement = frames_and_motion(scan, fd_threshold)
        return FoundRun(img, None, kept, t_r, denoised=True, displacement=displacement)

    path = next(filter(None, map(scan.companion, _CONFOUNDS_FILES)), None)
    if path is None and choice is None and fd_threshold is None:
        return Run(img, t_r=t_r)
    if path is None:
        raise ValueError(f"its confounds file, {scan.name}_{_CONFOUNDS_FILES[0]}.tsv, is missing")
    table, frames = read_matrix(path), None
    columns: pd.DataFrame | Path | None = None
    if isinstance(choice, str) and choice == "all":
        columns = path
    elif choice is not None:
        columns, frames = choose_confounds(table, path, choice, fd_threshold)
    frames, displacement = steady_frames(table, frames), displacement_in(table)
    if fd_threshold is not None:
        if displacement is None:
            raise ValueError("its confounds file has no column framewise_displacement to censor by")
        frames = np.arange(len(table)) if frames is None else frames
        frames = frames[~(displacement[frames] > fd_threshold)]

    n_confounds = columns.shape[1] if isinstance(columns, pd.DataFrame) else 0
    if frames is not None and len(frames) < n_confounds + LEAST_FRAMES < len(table):
        raise ValueError(
            f"censoring leaves {len(frames)} frames, too few for a map with {n_confounds} confounds"
        )
    return FoundRun(img, columns, frames, t_r, displacement=displacement)


def frames_and_motion(
    scan: Scan, fd_threshold: float | None
) -> tuple[BoolArray | None, FloatArray | None]:
    """Return the frames to keep, and the displacement of all that were acquired."""
    keep, path = _real_frames(scan), scan.companion("motion")
    displacement = None if path is None else displacement_in(read_matrix(path))
    if fd_threshold is None:
        return keep, displacement
    if displacement is None or len(displacement) != _n_frames(scan):
        raise ValueError(
            "fd_threshold needs a motion.tsv with a row for each frame. Leave it out, to keep "
            "XCP-D's own censoring"
        )
    is_still = ~(displacement > fd_threshold)
    return is_still if keep is None else keep & is_still, displacement


def _n_frames(scan: Scan) -> int:
    maps = read_maps_file(scan.files[0])
    return maps.volume.n_maps if maps.volume else next(iter(maps.parts.values())).shape[1]


def _real_frames(scan: Scan) -> BoolArray | None:
    """Find the frames to keep. Depending on its mode, XCP-D interpolates or removes outliers."""
    if (path := scan.companion("outliers")) is None:
        return None
    table = read_matrix(path)
    name = next((each for each in _CENSORED_COLUMNS if each in table), table.columns[0])
    keep = np.asarray(table[name] == 0)
    n_frames = _n_frames(scan)
    if n_frames not in (len(keep), keep.sum()):
        raise ValueError(
            f"it has {n_frames} frames, but {path.name} lists {len(keep)} and keeps {keep.sum()}"
        )
    return keep if n_frames == len(keep) else None


def lacks_its_outliers(scan: Scan, subject: Path) -> bool:
    """Tell whether a series may hold interpolated frames that no table marks."""
    if scan.companion("outliers") is not None:
        return False
    sources = sidecar_value(scan.files[0], "Sources")
    if "outliers.tsv" in str(sources):
        return True
    logs = sorted(subject.glob("log/*/xcp_d.toml"))
    if not logs:
        return sources is None
    settings = logs[-1].read_text(errors="replace")
    censors_nothing = r"^fd_thresh *= *0(\.0*)? *$"
    removes_outliers = r"^output_interpolated *= *false"
    return not re.search(f"{censors_nothing}|{removes_outliers}", settings, re.MULTILINE)
