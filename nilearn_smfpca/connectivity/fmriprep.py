"""Turn an fMRIPrep or XCP-D derivatives folder into runs."""

from __future__ import annotations

import os
import re
from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import lru_cache
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from nilearn_smfpca._checks import listed, warn
from nilearn_smfpca._typing import BoolArray, FloatArray, PathLike
from nilearn_smfpca.connectivity.cleaning import LEAST_FRAMES
from nilearn_smfpca.connectivity.confounds import (
    STRATEGIES,
    choose_confounds,
    displacement_in,
    steady_frames,
    without_hashes,
)
from nilearn_smfpca.connectivity.runs import FoundRun, Run
from nilearn_smfpca.formats.files import file_stamp, read_maps_file
from nilearn_smfpca.formats.matrices import read_matrix
from nilearn_smfpca.formats.sidecars import entities_of, sidecar_t_r, sidecar_value, visible
from nilearn_smfpca.formats.tables import read_lines
from nilearn_smfpca.inputs.subjects import canonical, locate

_MANY_CONFOUNDS = 40
_CONFOUNDS_FILES = ("desc-confounds_timeseries", "desc-confounds_regressors", "bold_confounds")
# With --censor-between, "denoising" has all that was censored. Other columns are only a part of it.
_CENSORED_COLUMNS = ("denoising", "framewise_displacement")
# Before 20.1, GIFTI names ended in the hemisphere, without a suffix.
_SERIES = re.compile(
    r"sub-[^.]+(_(bold|preproc)(\.dtseries\.nii|\.nii(\.gz)?)|(_bold|_hemi-[LR])\.func\.gii(\.gz)?)"
)
_PIPELINES = ("fmriprep", "xcp_d", "xcpd", "nibabies")
# These tell acquisitions apart. Any other entity, such as rec or desc, names a version of one.
_ACQUISITION = ("sub", "ses", "task", "acq", "ce", "dir", "run")
# Of those others, a table shares these with its series, if it has them.
_SOURCE = ("echo", "part", "rec", "hash")
_DENOISED = ("denoised", "residual", "interpolated", "denoisedSmoothed", "residualSmoothed")
_FSAVERAGE = {"3k": "fsaverage4", "10k": "fsaverage5", "41k": "fsaverage6"}
# The names that fMRIPrep 1.x gave to the spaces of its CIFTI files, and their numbers of vertices.
_CIFTI_VARIANTS = {"space1": ("fsaverage5", 10242), "space2": ("fsaverage6", 40962)}

Wanted: TypeAlias = Mapping[str, Collection[str]]  # the values that each entity may have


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

    See Also
    --------
    RSFCMapper : Make seed connectivity maps from time series.
    Run : A run with its confounds.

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
    present = subjects_in(root, [subjects] if isinstance(subjects, str) else subjects)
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
    table = without_hashes(read_matrix(path))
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


@dataclass(frozen=True)
class Scan:
    """The file, or the two hemispheres' files, of one acquisition."""

    files: list[Path]

    @property
    def name(self) -> str:
        """The entities that identify the acquisition."""
        return join({k: v for k, v in entities_of(self.files[0]).items() if k in _ACQUISITION})

    @property
    def session(self) -> str | None:
        """The session's label, if there is one."""
        return entities_of(self.files[0]).get("ses")

    @property
    def is_denoised(self) -> bool:
        """Whether XCP-D has cleaned it."""
        return entities_of(self.files[0]).get("desc") in _DENOISED

    def image(self) -> Path | dict[str, Path]:
        """Return the CIFTI file or the volume, or the pair of GIFTI files."""
        if empty := [path for path in self.files if not path.exists() or not path.stat().st_size]:
            raise ValueError(f"{empty[0].name} is empty, or a link to a file that is not there")
        if ".gii" not in self.files[0].suffixes:
            return self.files[0]
        by_hemi = {entities_of(path).get("hemi"): path for path in self.files}
        if missing := [side for side in ("left", "right") if side[0].upper() not in by_hemi]:
            raise ValueError(f"the {missing[0]} hemisphere is missing")
        return {"left": by_hemi["L"], "right": by_hemi["R"]}

    def companion(self, ending: str) -> Path | None:
        """Find this scan's own table. Its name may lack the echo, or pad the run differently."""
        image = self.files[0]
        own = _entities(image).items()
        tables = [
            p for p in visible(image.parent, f"*_{ending}.tsv") if _identity(p) == _identity(image)
        ]
        tables = [p for p in tables if {e for e in _entities(p).items() if e[0] in _SOURCE} <= own]
        return max(tables, key=lambda path: len(entities_of(path)), default=None)


def subjects_in(root: Path, labels: Sequence[Any] | None = None) -> list[str]:
    """List the subjects of a folder of runs, or those that some labels mean, in any spelling."""
    present = sorted(path.name for path in root.glob("sub-*") if path.is_dir())
    if labels is None:
        return present
    rows = zip(map(str, labels), locate(labels, present), strict=True)
    return sorted(
        {present[row] if row >= 0 else f"sub-{s.removeprefix('sub-')}" for s, row in rows}
    )


def derivatives_root(folder: Path) -> Path:
    """Return the folder with the subjects, which may be a pipeline's own subfolder."""
    if not folder.is_dir():
        raise FileNotFoundError(
            f"The folder {folder} does not exist. Give fMRIPrep's output folder."
        )
    if any(path.is_dir() for path in folder.glob("sub-*")):
        return folder
    inner = {path.parent for path in folder.glob("*/sub-*") if path.is_dir()}
    known = sorted(path for path in inner if path.name.lower().startswith(_PIPELINES))
    if len(known) > 1:
        raise ValueError(f"{folder} holds several outputs. Give one: {', '.join(map(str, known))}.")
    if not known:
        raise FileNotFoundError(f"{folder} has no sub-* folder. Give fMRIPrep's output folder.")
    return known[0]


def find_scans(subject: Path, wanted: Wanted) -> tuple[list[Scan], list[str]]:
    """Group a subject's matching files by scan, and list what else it has."""
    groups, others = defaultdict(list), set()
    for path in sorted({path.name: path for path in _series_files(subject, set())}.values()):
        if all(has_value(path, key, values) for key, values in wanted.items()):
            groups[_identity(path)].append(path)
        else:
            others.add(join({key: _entities(path).get(key, "none") for key in wanted}))
    scans = {identity: Scan(_one_version(files)) for identity, files in groups.items()}
    # XCP-D also writes the concatenation of a task's runs and directions.
    is_whole = {one: any(_concatenates(one, other) for other in scans) for one in scans}
    single = [scan for one, scan in scans.items() if not (scan.is_denoised and is_whole[one])]
    return single, sorted(others)


def spaces_in(root: Path, task: str) -> set[str]:
    """List the spaces in which any subject has a run of a task."""
    files = (path for subject in root.glob("sub-*") for path in _series_files(subject, set()))
    return {_entities(f).get("space", "none") for f in files if has_value(f, "task", [task])}


def has_value(path: Path, key: str, values: Collection[str]) -> bool:
    """Tell whether a file's entity is among some values, in either spelling."""
    own = {_entities(path).get(key, "none"), _plain(key, entities_of(path).get(key, ""))}
    if key == "ses":
        return bool(set(map(canonical, own)) & set(map(canonical, values)))
    return any(_plain(key, value) in own for value in values)


def join(entities: Mapping[str, str]) -> str:
    """Write entities as in a file's name."""
    return "_".join(f"{key}-{value}" for key, value in entities.items())


def _series_files(folder: Path, seen: set[str]) -> Iterator[Path]:
    """Walk a folder, through links too, but each real folder once."""
    if (real := os.path.realpath(folder)) in seen or not folder.is_dir():
        return
    seen.add(real)
    for path in visible(folder, "*"):
        if _SERIES.fullmatch(path.name):
            yield path
        else:
            yield from _series_files(path, seen)


def _plain(key: str, value: str) -> str:
    return str(int(value)) if key in ("run", "echo") and value.isdigit() else value


def _entities(path: Path) -> dict[str, str]:
    """Read the entities, spelt the same whichever release wrote them."""
    entities = {key: _plain(key, value) for key, value in entities_of(path).items()}
    if path.name.endswith(".dtseries.nii") and entities.get("space", "cifti") == "cifti":
        entities["space"] = _cifti_space(path)
    if entities.get("space") == "fsaverage":
        entities["space"] = _FSAVERAGE.get(entities.get("den", ""), "fsaverage")
    return entities


def _cifti_space(path: Path) -> str:
    """Find the mesh of a file from fMRIPrep 1.x, whose name has none, in its sidecar or header."""
    with suppress(ValueError, OSError):  # a fault is reported if the run is used
        if (surface := sidecar_value(path, "surface")) in ("fsaverage5", "fsaverage6", "fsLR"):
            return str(surface)
        for variant, (space, _) in _CIFTI_VARIANTS.items():
            if entities_of(path).get("variant") == variant or sidecar_value(path, variant):
                return space
        sizes = _hemisphere_sizes(path, file_stamp(path))
        return next((space for space, size in _CIFTI_VARIANTS.values() if size in sizes), "fsLR")
    return "fsLR"


@lru_cache(maxsize=64)
def _hemisphere_sizes(path: Path, stamp: object) -> set[int]:
    return {len(part) for part in read_maps_file(path).parts.values()}


def _identity(path: Path) -> frozenset[tuple[str, str]]:
    return frozenset(item for item in _entities(path).items() if item[0] in _ACQUISITION)


def _concatenates(one: frozenset[tuple[str, str]], other: frozenset[tuple[str, str]]) -> bool:
    return one < other and {key for key, _ in other - one} <= {"run", "dir"}


def _one_version(files: list[Path]) -> list[Path]:
    """Prefer CIFTI, combined echoes, the magnitude, and XCP-D's unsmoothed series."""

    def rank(path: Path) -> tuple[bool, bool, bool, int]:
        entities = entities_of(path)
        desc = entities.get("desc")
        order = _DENOISED.index(desc) if desc in _DENOISED else 0
        if desc == "smoothAROMAnonaggr":  # which is smoothed, and no match for the confounds
            order = len(_DENOISED)
        is_phase = entities.get("part", "mag") != "mag"
        return ".dtseries." not in path.name, "echo" in entities, is_phase, order

    best = [path for path in files if rank(path) == min(map(rank, files))]
    versions = {frozenset(entities_of(path, ["hemi"]).items()) for path in best}
    if len(versions) > 1:
        key, value = min(frozenset.union(*versions) - frozenset.intersection(*versions))
        names = sorted(join(dict(sorted(each))) for each in versions)
        raise ValueError(
            f"One scan has several versions: {', '.join(names)}. Choose one, as with "
            f"filters={ {key: value} }."
        )
    return best
