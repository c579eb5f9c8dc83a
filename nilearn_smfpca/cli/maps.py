"""Write a seed map for each subject of an fMRIPrep or XCP-D folder, and a cohort table."""

import argparse
import hashlib
import os
import re
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

from nilearn_smfpca._version import __version__
from nilearn_smfpca.analysis.writing import save_surface_image
from nilearn_smfpca.cli import common
from nilearn_smfpca.connectivity.fmriprep import runs_from_fmriprep
from nilearn_smfpca.connectivity.mapper import RSFCMapper
from nilearn_smfpca.connectivity.runs import Run
from nilearn_smfpca.connectivity.scans import derivatives_root, find_scans
from nilearn_smfpca.connectivity.strategies import STRATEGIES
from nilearn_smfpca.connectivity.subject import code_version, input_stamps
from nilearn_smfpca.formats.files import file_stamp
from nilearn_smfpca.formats.sides import SIDES
from nilearn_smfpca.inputs.meaning import typed
from nilearn_smfpca.inputs.table import by_id, read_rows
from nilearn_smfpca.inputs.templates import FSLR, is_template
from nilearn_smfpca.runtime.progress import progress_bar

EXAMPLE = """\
  smfpca maps derivatives/fmriprep --out maps --seed G_precuneus --hemi left \\
      --atlas lh.aparc.a2009s.annot rh.aparc.a2009s.annot"""
_SUFFIX = "_stat-z_boldmap"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Describe the command's arguments."""
    add = parser.add_argument
    add("derivatives", type=Path, metavar="DERIVATIVES", help="the pipeline's output folder")
    seeds = "regions of the atlas, a mask, a structure such as amygdala_left, a vertex, or X Y Z"
    add("--seed", required=True, nargs="+", help=seeds)
    add("--hemi", choices=["left", "right", "both"], help="the seed's side")
    add("--radius", type=float, metavar="MM", help="around a vertex or a coordinate")
    common.add_shared_arguments(parser)
    add("--task", default="rest", help="default: rest")
    add("--space", help="default: fsaverage5, or else fsLR. The mesh follows it")
    entities = "other entities, as in ses=1, or run=1,2 for either"
    add("--filter", nargs="+", default=[], action="extend", metavar="KEY=VALUE", help=entities)
    strategies = f"{', '.join(STRATEGIES)}, none, all, or columns' names. Default: scrubbing"
    add("--confounds", nargs="+", default=["scrubbing"], metavar="NAME", help=strategies)
    add("--high-pass", type=float, metavar="HZ", help="a filter, besides the strategy's cosines")
    add("--low-pass", type=float, metavar="HZ")
    add("--t-r", type=float, metavar="SECONDS", help="for runs that state none")
    add("--participant-label", nargs="+", metavar="ID", help="only these, as in a job array")
    add("--participants", type=Path, metavar="TABLE", help="covariates for the cohort table")


def run(options: argparse.Namespace) -> int:
    """Check all that can be checked, then map each subject that is not up to date."""
    root = derivatives_root(options.derivatives)
    labels = options.participant_label or [
        path.name for path in root.glob("sub-*") if path.is_dir()
    ]
    subjects = sorted({"sub-" + each.removeprefix("sub-") for each in labels})
    settings, covariates = _settings(options, root), _covariates(options.participants, root)
    _check_folder(options.out, settings, options.overwrite)
    found, failures = {}, {}
    for subject in subjects:
        try:
            found[subject] = _runs(root, subject, settings)
        except common.USER_ERRORS as error:
            failures[subject] = str(error)
    if not found:
        raise ValueError(f"No subject can be mapped. For {subjects[0]}: {failures[subjects[0]]}")
    is_denoised = all(each.denoised for runs in found.values() for each in runs)
    mapper = _mapper(settings, detrend=not is_denoised).fit()

    options.out.mkdir(parents=True, exist_ok=True)
    common.write_json(
        options.out / common.SETTINGS,
        {"settings": settings, "methods": _methods(settings, is_denoised)},
    )
    generator = {"Name": "nilearn_smfpca", "Version": __version__}
    description = {
        "Name": "Seed maps",
        "BIDSVersion": "1.9.0",
        "DatasetType": "derivative",
        "GeneratedBy": [generator],
    }
    common.write_json(options.out / "dataset_description.json", description)
    jobs = (delayed(_one)(mapper, settings, options.out, *item) for item in found.items())
    n_skipped = 0
    with progress_bar("[smfpca maps] subject", len(found), verbose=1) as bar:
        for subject, (outcome, notes) in zip(
            found, Parallel(options.n_jobs, return_as="generator")(jobs), strict=True
        ):
            for note in notes:
                common.say(f"warning: {note}")
            n_skipped += outcome == "skipped"
            if outcome not in ("skipped", "written"):
                failures[subject] = outcome
            bar.update()
    for subject in failures:  # a map of earlier inputs must not stay in the table
        _path(options.out, subject, settings, ".json").unlink(missing_ok=True)
    n_listed = _update_table(options.out, settings, covariates)
    n_mapped = len(subjects) - len(failures) - n_skipped
    print(f"{n_mapped} mapped, {n_skipped} up to date, {len(failures)} failed.")
    print(f"{options.out / common.TABLE} lists {n_listed} subjects.")
    for subject, reason in sorted(failures.items()):
        common.say(f"failed: {subject}: {reason}")
    return int(bool(failures))


def _settings(options: argparse.Namespace, root: Path) -> dict[str, Any]:
    """Gather all that shapes a map, with files by their full paths."""
    if not all("=" in each for each in options.filter):
        raise ValueError(f"--filter takes KEY=VALUE, as in ses=1; got {options.filter}.")
    space = options.space
    if space is None:
        wanted = {"task": [options.task], "space": ["fsaverage5"]}
        space = (
            "fsaverage5"
            if any(find_scans(each, wanted)[0] for each in root.glob("sub-*"))
            else "fsLR"
        )
    mesh = options.mesh or [FSLR if space == "fsLR" else space]
    if options.mesh is None and not is_template(mesh[0]):
        raise ValueError(f"No mesh is known for the space {space!r}. Give its files as --mesh.")
    named = {"seed": options.seed, "atlas": options.atlas, "mask": options.mask, "mesh": mesh}
    named["labels"] = options.labels and [options.labels]
    for name, words in named.items():
        named[name] = words and [
            os.path.abspath(each) if os.path.isfile(each) else each for each in words
        ]
    plain = ("hemi", "radius", "task", "confounds", "high_pass", "low_pass", "t_r")
    values: dict[str, list[str]] = {}
    for key, _, text in (each.partition("=") for each in options.filter):
        values.setdefault(key, []).extend(text.split(","))
    filters = {key: each[0] if len(each) == 1 else each for key, each in values.items()}
    return {
        **named,
        **{name: getattr(options, name) for name in plain},
        "space": space,
        "filters": filters,
    }


def _mapper(settings: dict[str, Any], detrend: bool) -> RSFCMapper:
    words = settings["seed"]
    seed: Any = [int(each) if re.fullmatch(r"-?\d+", each) else each for each in words]
    if all(map(os.path.isfile, words)):
        seed = common.one_or_pair(words, "--seed")
    elif settings["radius"] is not None and len(words) == 3:
        seed = tuple(map(float, words))
    elif len(seed) == 1:
        (seed,) = seed
    files = {
        name: common.one_or_pair(settings[name], f"--{name}")
        for name in ("atlas", "labels", "mask", "mesh")
    }
    plain = {name: settings[name] for name in ("hemi", "radius", "high_pass", "low_pass", "t_r")}
    return RSFCMapper(seed, detrend=detrend, **files, **plain)


def _runs(root: Path, subject: str, settings: dict[str, Any]) -> list[Run]:
    confounds = settings["confounds"]
    if confounds[0] in (*STRATEGIES, "all", "none") and len(confounds) == 1:
        confounds = None if confounds == ["none"] else confounds[0]
    task, space, filters = (settings[name] for name in ("task", "space", "filters"))
    return runs_from_fmriprep(
        root, task, space, subjects=[subject], filters=filters, confounds=confounds
    )[1][0]


def _check_folder(out: Path, settings: dict[str, Any], overwrite: bool) -> None:
    # In this order, since a job beside this one writes the settings before anything else.
    taken = [
        name
        for name in (common.TABLE, "dataset_description.json", common.SETTINGS)
        if (out / name).exists()
    ]
    earlier = common.read_json(out / common.SETTINGS).get("settings")
    if taken and earlier is None:
        raise FileExistsError(
            f"{out} has a {taken[0]} that smfpca maps did not write. Choose another folder."
        )
    if earlier not in (None, settings) and not overwrite:
        changed = [name for name in settings if earlier.get(name) != settings[name]]
        raise FileExistsError(
            f"{out} holds maps made with other settings ({', '.join(changed)}). Choose another "
            "folder, or pass --overwrite."
        )


def _path(out: Path, subject: str, settings: dict[str, Any], ending: str) -> Path:
    seed = re.sub(r"[^A-Za-z\d]", "", "".join(Path(each).stem for each in settings["seed"]))[:40]
    entities = f"task-{settings['task']}_space-{settings['space']}_seed-{seed}"
    return out / subject / "func" / f"{subject}_{entities}{_SUFFIX}{ending}"


def _fingerprint(settings: dict[str, Any], runs: list[Run]) -> str:
    """Digest the code's version, and every input's."""
    words = [each for values in settings.values() if isinstance(values, list) for each in values]
    stamps = [
        code_version(),
        input_stamps(runs),
        [file_stamp(each) for each in words if os.path.isfile(each)],
    ]
    digest = hashlib.sha256(repr([stamps, [each.t_r for each in runs]]).encode())
    for each in runs:
        for values in (each.confounds, each.sample_mask):
            if not isinstance(values, Path | None):
                digest.update(np.asarray(values, dtype=float).tobytes())
    return digest.hexdigest()


def _one(
    mapper: RSFCMapper, settings: dict[str, Any], out: Path, subject: str, runs: list[Run]
) -> tuple[str, list[str]]:
    """Return "written", "skipped" or the reason for a failure, and the warnings."""
    image, sidecar = (_path(out, subject, settings, each) for each in (".dscalar.nii", ".json"))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        try:
            record = {"settings": settings, "inputs": _fingerprint(settings, runs)}
            earlier = common.read_json(sidecar)
            if record.items() <= earlier.items() and image.exists():
                return "skipped", earlier.get("warnings", [])
            sidecar.unlink(missing_ok=True)
            (img,) = mapper.transform(pd.DataFrame({"runs": [runs]}, [subject]))
            save_surface_image(img, image, names=[subject], overwrite=True)
        except common.USER_ERRORS as error:
            return str(error), []
    notes = [str(each.message) for each in caught]
    sources = [
        str(path)
        for each in runs
        for path in (each.img.values() if isinstance(each.img, dict) else [each.img])
    ]
    common.write_json(
        sidecar, {**record, "Sources": sources, "version": __version__, "warnings": notes}
    )
    return "written", notes


def _covariates(path: Path | None, root: Path) -> pd.DataFrame:
    """Read the table that was named, or else the pipeline's own, if it has one."""
    if path is None and not (root / common.TABLE).exists():
        return pd.DataFrame()
    path = path or root / common.TABLE
    table = by_id(*read_rows(path, None), None)
    covariates = typed(table.drop(columns=table.index.name), path, warnings.warn)
    return covariates.rename(lambda each: "sub-" + each.removeprefix("sub-")).drop(
        columns="map", errors="ignore"
    )


def _update_table(out: Path, settings: dict[str, Any], covariates: pd.DataFrame) -> int:
    """List all finished subjects. Other jobs may finish meanwhile, so repeat until none has."""
    written = None
    while True:
        subjects = sorted(path.name for path in out.glob("sub-*"))
        done = [
            s
            for s in subjects
            if common.read_json(_path(out, s, settings, ".json")).get("settings") == settings
        ]
        if done == written:
            return len(done)
        paths = [_path(Path(), each, settings, ".dscalar.nii").as_posix() for each in done]
        table = pd.DataFrame({"participant_id": done, "map": paths}, done).join(
            covariates.astype(object)
        )
        common.write_text(out / common.TABLE, common.as_tsv(table))
        written = done


def _methods(settings: dict[str, Any], is_denoised: bool) -> str:
    seed = ", ".join(Path(each).name for each in settings["seed"])
    details = [f"{settings['hemi']} side"] * (settings["hemi"] in SIDES)
    details += [f"radius {settings['radius']} mm"] * (settings["radius"] is not None)
    confounds = ", ".join(settings["confounds"])
    cleaning = f"were detrended, and confounds were regressed out ({confounds})"
    if confounds in STRATEGIES:
        cleaning = f"were detrended and cleaned by nilearn's {confounds!r} strategy"
    for name in ("high_pass", "low_pass"):
        cleaning += f", with a {name.replace('_', '-')} filter at {settings[name]} Hz" * bool(
            settings[name]
        )
    return (
        f"Time series {'had been denoised by XCP-D' if is_denoised else cleaning}. Each subject's "
        "map "
        "was the Fisher-transformed correlation with the mean of the seed "
        f"({'; '.join([seed, *details])})."
    )
