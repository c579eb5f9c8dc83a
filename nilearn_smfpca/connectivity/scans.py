"""Find each scan once among the files that fMRIPrep and XCP-D write for a subject."""

import os
import re
from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path

from nilearn_smfpca.formats.sidecars import entities_of

# Before 20.1, GIFTI names ended in the hemisphere, without a suffix.
_SERIES = re.compile(r"sub-[^.]+(_bold\.dtseries\.nii|(_bold|_hemi-[LR])\.func\.gii(\.gz)?)")
_PIPELINES = ("fmriprep", "xcp_d", "xcpd", "nibabies")
# These tell apart the outputs of one scan.
_VERSIONS = ("hemi", "space", "den", "res", "desc", "variant", "echo", "part")
_DENOISED = ("denoised", "residual", "interpolated", "denoisedSmoothed", "residualSmoothed")
_FSAVERAGE = {"3k": "fsaverage4", "10k": "fsaverage5", "41k": "fsaverage6"}


@dataclass(frozen=True)
class Scan:
    """The file, or the two hemispheres' files, of one acquisition."""

    files: list[Path]

    @property
    def name(self) -> str:
        """The entities that identify the acquisition."""
        return join(entities_of(self.files[0], _VERSIONS))

    @property
    def is_denoised(self) -> bool:
        """Whether XCP-D has cleaned it."""
        return entities_of(self.files[0]).get("desc") in _DENOISED

    def image(self) -> Path | dict[str, Path]:
        """Return the CIFTI file, or the pair of GIFTI files."""
        if empty := [path for path in self.files if not path.exists() or not path.stat().st_size]:
            raise ValueError(f"{empty[0].name} is empty, or a link to a file that is not there")
        if self.files[0].suffix == ".nii":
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
            for path in sorted(image.parent.glob(f"*_{ending}.tsv"))
            if _identity(path) == _identity(image)
            and {(k, v) for k, v in _entities(path).items() if k in ("echo", "part")} <= own
        ]
        return max(tables, key=lambda path: len(entities_of(path)), default=None)


def derivatives_root(folder: Path) -> Path:
    """Return the folder with the subjects, which may be a pipeline's own subfolder."""
    if any(path.is_dir() for path in folder.glob("sub-*")):
        return folder
    inner = {path.parent for path in folder.glob("*/sub-*") if path.is_dir()}
    known = sorted(path for path in inner if path.name.lower().startswith(_PIPELINES))
    if len(known) > 1:
        raise ValueError(f"{folder} holds several outputs. Give one: {', '.join(map(str, known))}.")
    if not known:
        raise FileNotFoundError(f"{folder} has no sub-* folder. Give fMRIPrep's output folder.")
    return known[0]


def find_scans(subject: Path, wanted: Mapping[str, str]) -> tuple[list[Scan], list[str]]:
    """Group a subject's matching files by scan, and list what else it has."""
    wanted = {key: _plain(key, value) for key, value in wanted.items()}
    groups, others = defaultdict(list), set()
    for path in sorted({path.name: path for path in _series_files(subject, set())}.values()):
        entities = _entities(path)
        if wanted.items() <= entities.items() or wanted.items() <= entities_of(path).items():
            groups[_identity(path)].append(path)
        else:
            others.add(join({key: entities.get(key, "none") for key in wanted}))
    scans = {identity: Scan(_one_version(files)) for identity, files in groups.items()}
    # XCP-D also writes the concatenation of a task's runs and directions.
    single = [
        scan
        for identity, scan in scans.items()
        if not (scan.is_denoised and any(_concatenates(identity, other) for other in scans))
    ]
    return single, sorted(others)


def join(entities: Mapping[str, str]) -> str:
    """Write entities as in a file's name."""
    return "_".join(f"{key}-{value}" for key, value in entities.items())


def _series_files(folder: Path, seen: set[str]) -> Iterator[Path]:
    """Walk a folder, through links too, but each real folder once."""
    if (real := os.path.realpath(folder)) in seen or not folder.is_dir():
        return
    seen.add(real)
    for path in sorted(folder.iterdir()):
        if _SERIES.fullmatch(path.name):
            yield path
        elif not path.name.startswith("."):
            yield from _series_files(path, seen)


def _plain(key: str, value: str) -> str:
    return str(int(value)) if key in ("run", "echo") and value.isdigit() else value


def _entities(path: Path) -> dict[str, str]:
    """Read the entities, spelt the same whichever release wrote them."""
    entities = {key: _plain(key, value) for key, value in entities_of(path).items()}
    if path.name.endswith(".dtseries.nii"):
        entities.setdefault("space", "fsLR")
    if entities.get("space") == "fsaverage":
        entities["space"] = _FSAVERAGE.get(entities.get("den", ""), "fsaverage")
    return entities


def _identity(path: Path) -> frozenset[tuple[str, str]]:
    return frozenset(item for item in _entities(path).items() if item[0] not in _VERSIONS)


def _concatenates(one: frozenset[tuple[str, str]], other: frozenset[tuple[str, str]]) -> bool:
    return one < other and {key for key, _ in other - one} <= {"run", "dir"}


def _one_version(files: list[Path]) -> list[Path]:
    """Prefer CIFTI, combined echoes, the magnitude, and XCP-D's unsmoothed series."""

    def rank(path: Path) -> tuple[bool, bool, bool, int]:
        entities = entities_of(path)
        desc = entities.get("desc")
        order = _DENOISED.index(desc) if desc in _DENOISED else 0
        return (
            path.suffix != ".nii",
            "echo" in entities,
            entities.get("part", "mag") != "mag",
            order,
        )

    best = [path for path in files if rank(path) == min(map(rank, files))]
    if (
        len(versions := {join(dict(sorted(entities_of(path, ["hemi"]).items()))) for path in best})
        > 1
    ):
        raise ValueError(
            f"One scan has several versions: {', '.join(sorted(versions))}. Choose one with "
            "filters, such as filters={'den': '91k'}."
        )
    return best
