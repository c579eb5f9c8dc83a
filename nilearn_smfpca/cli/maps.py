"""Write a seed map for each subject of an fMRIPrep or XCP-D folder, and a cohort table."""

import argparse
import os
from functools import partial
from pathlib import Path

from nilearn_smfpca._checks import check_positive, optional, warn
from nilearn_smfpca.cli.common import Logger, add_region_arguments, add_shared_arguments, codes_in
from nilearn_smfpca.connectivity.confounds import STRATEGIES
from nilearn_smfpca.connectivity.fmriprep import derivatives_root, spaces_in, subjects_in
from nilearn_smfpca.formats.text import read_json
from nilearn_smfpca.inputs.column_types import NA_VALUES
from nilearn_smfpca.inputs.geometry import FSLR, is_template
from nilearn_smfpca.storage.folder import LEFT_OUT, SETTINGS, TABLE, MapsFolder, Recipe
from nilearn_smfpca.storage.mapping import Covariates, map_subjects

EXAMPLE = """\
  smfpca maps derivatives/fmriprep --out maps --seed G_precuneus --hemi left \\
      --atlas lh.aparc.a2009s.annot rh.aparc.a2009s.annot"""
_SPACES = ("fsaverage5", "fsLR")  # in the order of preference
_ADULT_MNI = ("MNI152", "MNI305", "MNIColin")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Describe the command's arguments."""
    add = parser.add_argument
    add("derivatives", type=Path, metavar="DERIVATIVES", help="the pipeline's output folder")
    seeds = "regions of the atlas, a mask, a structure such as amygdala_left, a vertex, or X Y Z"
    add("--seed", required=True, nargs="+", help=seeds)
    add("--hemi", choices=["left", "right", "both"], help="the seed's side")
    add("--radius", type=float, metavar="MM", help="around a vertex or a coordinate")
    add_shared_arguments(parser)
    add_region_arguments(parser)
    add("--task", default="rest", help="default: rest")
    add("--space", help="default: fsaverage5, or else fsLR, or else MNI. The mesh follows it")
    entities = "other entities, as in ses=1, or run=1,2 for either"
    add("--filter", nargs="+", default=[], action="extend", metavar="KEY=VALUE", help=entities)
    strategies = f"{', '.join(STRATEGIES)} (default: scrubbing), none, all, and/or columns' names"
    add("--confounds", nargs="+", default=["scrubbing"], metavar="NAME", help=strategies)
    motion = "censor frames that move more; default: 0.5 with scrubbing, else none"
    add("--fd-threshold", type=float, metavar="MM", help=motion)
    add("--min-minutes", type=float, metavar="N", help="leave out subjects with less data kept")
    add("--no-halves", action="store_true", help="skip the half-scan maps that measure scan noise")
    add("--high-pass", type=float, metavar="HZ", help="a filter, besides the strategy's cosines")
    add("--low-pass", type=float, metavar="HZ")
    add("--t-r", type=float, metavar="SECONDS", help="for runs that state none")
    add("--by-session", action="store_true", help="a map for each session, not pooled")
    only = "only these, as in a job array"
    add("--participant-label", nargs="+", action="extend", metavar="ID", help=only)
    add("--participants", type=Path, metavar="TABLE", help="covariates for the cohort table")


def run(options: argparse.Namespace, logger: Logger) -> int:
    """Map each subject that is not up to date, and say what became of all."""
    root = derivatives_root(options.derivatives)
    folder = MapsFolder(options.out, _recipe(options, root))
    subjects = subjects_in(root, options.participant_label)
    covariates = _covariates(options, root)
    tally = map_subjects(folder, root, subjects, covariates, options.overwrite, options.n_jobs)
    n_mapped, n_current, n_failed = map(len, (tally.mapped, tally.up_to_date, tally.failed))
    print(f"{n_mapped} mapped, {n_current} up to date, {n_failed} failed.")
    if tally.too_short:
        print(f"{len(tally.too_short)} left out, with under {options.min_minutes:g} minutes kept.")
    rows = "sessions" if options.by_session else "subjects"
    print(f"{options.out / TABLE} lists {tally.n_listed} {rows}, and {LEFT_OUT} what was left out.")
    for name, reason in sorted(tally.failed.items()):
        logger.say(f"failed: {name}: {reason}")
    return int(bool(tally.failed))


def _recipe(options: argparse.Namespace, root: Path) -> Recipe:
    for name in ("fd_threshold", "min_minutes"):
        if getattr(options, name) is not None:
            check_positive(getattr(options, name), name, allow_zero=name == "min_minutes")
    space = options.space or _space(root, options.task)
    mesh = options.mesh or [FSLR if space == "fsLR" else space]
    if options.mesh is None and space.startswith(_ADULT_MNI):
        mesh = ["fsaverage5"]
    if options.mesh is None and not is_template(mesh[0]):
        raise ValueError(f"No mesh is known for the space {space!r}. Give its files as --mesh.")
    settings = {
        name: value for name, value in vars(options).items() if name in Recipe.__annotations__
    }
    settings |= {"space": space, "mesh": mesh, "labels": options.labels and [options.labels]}
    for name in ("seed", "mesh", "atlas", "labels", "mask"):
        settings[name] = settings[name] and _in_full(settings[name])
    return Recipe(**settings, filters=_filters(options.filter), halves=not options.no_halves)


def _space(root: Path, task: str) -> str:
    present = spaces_in(root, task)
    volumes = sorted(each for each in present if each.startswith(_ADULT_MNI))
    space = next((each for each in (*_SPACES, *volumes) if each in present), _SPACES[-1])
    if space in volumes:
        warn(
            f"There is no run on fsaverage5 or fsLR, so the {space} volumes are projected onto the "
            "surface. That is coarser than surface registration."
        )
    return space


def _in_full(words: list[str]) -> list[str]:
    return [os.path.abspath(each) if os.path.isfile(each) else each for each in words]


def _filters(words: list[str]) -> dict[str, str | list[str]]:
    if not all("=" in each for each in words):
        raise ValueError(f"--filter takes KEY=VALUE, as in ses=1; got {' '.join(words)}.")
    values: dict[str, list[str]] = {}
    for key, _, text in (each.partition("=") for each in words):
        values.setdefault(key, []).extend(text.split(","))
    return {key: each[0] if len(each) == 1 else each for key, each in values.items()}


def _covariates(options: argparse.Namespace, root: Path) -> Covariates | None:
    """Read the table that is named, or else the one that was last time, or the pipeline's own."""
    read, codes = (
        partial(Covariates.read, by_session=options.by_session),
        codes_in(options.na_values),
    )
    if options.participants is not None:
        return read(options.participants, options.session_column, codes)
    settings = read_json(options.out / SETTINGS)
    path, column = settings.get("participants", [root / TABLE, None])
    codes = settings.get(NA_VALUES) if codes is None else codes
    with optional("The covariates are not brought up to date"):
        if Path(path).is_file():
            return read(Path(path), options.session_column or column, codes)
    return None
