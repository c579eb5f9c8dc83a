"""Find the surface runs in an fMRIPrep derivatives folder."""

import warnings
from collections import defaultdict
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from nilearn.interfaces.fmriprep import load_confounds

from nilearn_smfpca._typing import PathLike
from nilearn_smfpca.connectivity.runs import Run
from nilearn_smfpca.formats.sidecars import entities_of, sidecar_t_r
from nilearn_smfpca.formats.tables import read_table

_PATTERNS = ("*_bold.func.gii", "*_bold.func.gii.gz", "*_bold.dtseries.nii")
_VERSION_ENTITIES = ("space", "den", "res", "desc")  # they tell apart outputs of one scan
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
        The derivatives folder, which holds the ``sub-*`` folders.
    task : str, default="rest"
        The task's label.
    space : str, default="fsaverage5"
        Such as "fsaverage5" for GIFTI pairs, or "fsLR" for CIFTI.
    subjects : list of str, default=None
        The subjects to take, with or without "sub-". By default all.
    filters : dict, default=None
        Other entities that the names must have, such as ``{"ses": "1", "den": "91k"}``.
    confounds : "all", list of str, dict or None, default="all"
        Every column of the confounds file; the named columns; the arguments for
        :func:`nilearn.interfaces.fmriprep.load_confounds`, which may also censor frames; or
        none. fMRIPrep writes far more columns than should be regressed out together.

    Returns
    -------
    ids : list of str
        The subjects, sorted, as in ``participants.tsv``: "sub-01" and so on.
    runs : list of list of Run
        Each one's runs over all sessions, ready for :class:`RSFCMapper`.

    Examples
    --------
    >>> from nilearn_smfpca import runs_from_fmriprep
    >>> ids, runs = runs_from_fmriprep(
    ...     "derivatives/fmriprep", task="rest", confounds={"strategy": ["motion", "wm_csf"]}
    ... )  # doctest: +SKIP
    """
    root = Path(folder).expanduser()
    if isinstance(confounds, str) and confounds != "all":
        raise ValueError(f"confounds must be 'all', a list, a dict or None, got {confounds!r}.")
    if not (present := sorted(path.name for path in root.glob("sub-*") if path.is_dir())):
        raise FileNotFoundError(f"{root} has no sub-* folder. Give fMRIPrep's output folder.")
    wanted = {"task": task, "space": space, **{k: str(v) for k, v in (filters or {}).items()}}
    if subjects is not None:
        present = sorted({f"sub-{str(each).removeprefix('sub-')}" for each in subjects})

    found, problems = defaultdict(list), []
    for subject in present:
        scans, others = _scans(root / subject, wanted)
        if not scans:
            instead = f"it has {', '.join(others)}" if others else "it has no surface run at all"
            problems.append(f"{subject}: no run with {_join(wanted)}; {instead}")
        for files in scans:
            try:
                found[subject].append(_run(files, root, confounds))
            except (ValueError, OSError) as error:
                problems.append(f"{subject}: {files[0].name}: {error}")
    ids = [subject for subject in present if found[subject]]
    reasons = "".join(f"\n- {problem}" for problem in problems)
    if not ids:
        raise ValueError(f"No usable run was found in {root}.{reasons}")
    if problems:
        gone = ", ".join(subject for subject in present if subject not in ids) or "none"
        warnings.warn(f"Subjects left out: {gone}. What could not be used:{reasons}", stacklevel=2)
    if confounds == "all":
        _warn_of_many_confounds(found[ids[0]][0].confounds)
    return ids, [found[subject] for subject in ids]


def _join(entities: Mapping[str, str]) -> str:
    return "_".join(f"{key}-{value}" for key, value in entities.items())


def _scans(subject: Path, wanted: dict[str, str]) -> tuple[list[list[Path]], list[str]]:
    """Group a subject's matching files by scan, and list what else it has."""
    scans, others = defaultdict(list), set()
    for path in sorted(path for pattern in _PATTERNS for path in subject.rglob("sub-" + pattern)):
        entities = entities_of(path)
        if wanted.items() <= entities.items():
            scans[_join(entities_of(path, ("hemi", *_VERSION_ENTITIES)))].append(path)
        else:
            others.add(_join({key: entities.get(key, "none") for key in wanted}))
    # The same scan as both CIFTI and GIFTI is not two runs.
    groups = [[f for f in files if f.suffix == ".nii"] or files for files in scans.values()]
    for files in groups:
        if len(versions := {_join(entities_of(path, ["hemi"])) for path in files}) > 1:
            raise ValueError(
                f"One scan has several versions: {', '.join(sorted(versions))}. Choose one with "
                "filters, such as filters={'den': '91k'}."
            )
    return groups, sorted(others)


def _run(files: list[Path], root: Path, confounds: Any) -> Run:
    if empty := [path for path in files if not path.exists() or not path.stat().st_size]:
        raise ValueError(f"{empty[0].name} is empty, or a link to a file that is not there")
    img: Any = files[0]
    if img.suffix != ".nii":
        by_hemi = {entities_of(path).get("hemi"): path for path in files}
        img = {"left": by_hemi.get("L"), "right": by_hemi.get("R")}
        if missing := [side for side, path in img.items() if path is None]:
            raise ValueError(f"the {missing[0]} hemisphere is missing")
    t_r = sidecar_t_r(files[0], root)
    if confounds is None:
        return Run(img, t_r=t_r)

    scan = _join(entities_of(files[0], ("hemi", *_VERSION_ENTITIES)))
    names = [f"{scan}_desc-confounds_{suffix}.tsv" for suffix in ("timeseries", "regressors")]
    table = next((path for name in names if (path := files[0].with_name(name)).exists()), None)
    if table is None:
        raise ValueError(f"its confounds file, {names[0]}, is missing")
    if isinstance(confounds, str):
        return Run(img, table, t_r=t_r)
    if isinstance(confounds, Mapping):
        paths = [str(path) for path in files]
        columns, kept = load_confounds(paths if len(paths) > 1 else paths[0], **confounds)
        return Run(img, columns, kept, t_r)
    columns = read_table(table)
    if absent := [name for name in confounds if name not in columns]:
        raise ValueError(f"its confounds file has no column {', '.join(absent)}")
    return Run(img, columns[list(confounds)], t_r=t_r)


def _warn_of_many_confounds(table: Any) -> None:
    with table.open(errors="replace") as lines:
        count = len(lines.readline().split("\t"))
    if count > _MANY_CONFOUNDS:
        warnings.warn(
            f"All {count} columns of the confounds files will be regressed out, which also removes "
            "signal. Choose some, as in confounds={'strategy': ['motion', 'wm_csf']}.",
            stacklevel=3,
        )
