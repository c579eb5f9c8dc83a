"""Find each scan once among the files that fMRIPrep and XCP-D write for a subject."""

import os
import re
from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import TypeAlias

from nilearn_smfpca.formats.files import file_stamp, read_maps_file
from nilearn_smfpca.formats.sidecars import entities_of, sidecar_value, visible

# Before 20.1, GIFTI names ended in the hemisphere, without a suffix.
_SERIES = re.compile(
    r"sub-[^.]+(_(bold|preproc)(\.dtseries\.nii|\.nii(\.gz)?)|(_bold|_hemi-[LR])\.func\.gii(\.gz)?)"
)
_PIPELINES = ("fmriprep", "xcp_d", "xcpd", "nibabies")
# These tell acquisitions apart. Any other entity, such as rec or desc, names a version of one.
_ACQUISITION = ("sub", "ses", "task", "acq", "ce", "dir", "run")
# Of those others, a table shares these with its series, if it has them.
_SOURCE = ("echo", "part", "rec")
_DENOISED = ("denoised", "residual", "interpolated", "denoisedSmoothed", "residualSmoothed")
_FSAVERAGE = {"3k": "fsaverage4", "10k": "fsaverage5", "41k": "fsaverage6"}
# The names that fMRIPrep 1.x gave to the spaces of its CIFTI files, and their numbers of vertices.
_CIFTI_VARIANTS = {"space1": ("fsaverage5", 10242), "space2": ("fsaverage6", 40962)}

Wanted: TypeAlias = Mapping[str, Collection[str]]  # the values that each entity may have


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
            path
            for path in visible(image.parent, f"*_{ending}.tsv")
            if _identity(path) == _identity(image)
            and {(k, v) for k, v in _entities(path).items() if k in _SOURCE} <= own
        ]
        return max(tables, key=lambda path: len(entities_of(path)), default=None)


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
    single = [
        scan
        for identity, scan in scans.items()
        if not (scan.is_denoised and any(_concatenates(identity, other) for other in scans))
    ]
    return single, sorted(others)


def spaces_in(root: Path, task: str) -> set[str]:
    """List the spaces in which any subject has a run of a task."""
    files = (path for subject in root.glob("sub-*") for path in _series_files(subject, set()))
    return {_entities(f).get("space", "none") for f in files if has_value(f, "task", [task])}


def has_value(path: Path, key: str, values: Collection[str]) -> bool:
    """Tell whether a file's entity is among some values, in either spelling."""
    own = {_entities(path).get(key, "none"), _plain(key, entities_of(path).get(key, ""))}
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
        return (
            ".dtseries." not in path.name,
            "echo" in entities,
            entities.get("part", "mag") != "mag",
            order,
        )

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
