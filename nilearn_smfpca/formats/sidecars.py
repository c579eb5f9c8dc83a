"""BIDS names, and the JSON files that describe an image."""

import json
import os
from collections.abc import Mapping, Sequence
from numbers import Real
from pathlib import Path
from typing import Any

_BIDS_DEPTH = 4  # func, ses-*, sub-* and the data set's root


def entities_of(path: Path, without: Sequence[str] = ()) -> dict[str, str]:
    """Read the key-value pairs of a BIDS name."""
    pairs = (part.partition("-") for part in path.name.split(".")[0].split("_"))
    return {key: value for key, dash, value in pairs if dash and key not in without}


def visible(folder: Path, pattern: str) -> list[Path]:
    """List a folder's matches, without hidden ones, such as the ._ files that a Mac leaves."""
    return sorted(path for path in folder.glob(pattern) if not path.name.startswith("."))


def sidecars_of(image: Path, root: Path | None = None) -> list[Path]:
    """List the JSON files that apply to an image, the most specific first."""
    name = image.name.removesuffix(".gz")
    stems = [name.rsplit(".", count)[0] for count in (1, 2)]
    found = [path for stem in stems if (path := image.with_name(f"{stem}.json")).is_file()]
    entities = entities_of(image).items()
    if "sub" not in dict(entities):
        return found
    folders = list(image.absolute().parents)
    if root is None:
        near = folders[:_BIDS_DEPTH]
        root = next((each for each in near if (each / "dataset_description.json").exists()), None)
    for folder in folders[: folders.index(root.absolute()) + 1 if root else 1]:
        inherited = visible(folder, "*_bold.json") + visible(folder, "*_bold.dtseries.json")
        inherited.sort(key=lambda path: (-len(entities_of(path)), path.name))
        found += [path for path in inherited if entities_of(path).items() <= entities]
    return found


def sidecar_t_r(source: object, root: Path | None = None) -> float | None:
    """Return the repetition time that the sidecars of a file, or of a pair, state."""
    if isinstance(source, Mapping):
        return next(filter(None, map(sidecar_t_r, source.values())), None)
    if not isinstance(source, str | os.PathLike):
        return None
    t_r = sidecar_value(Path(source).expanduser(), "RepetitionTime", root)
    if t_r is not None and not (isinstance(t_r, Real) and 0 < float(t_r) < float("inf")):
        raise ValueError(
            f"The sidecar of {source} has the RepetitionTime {t_r!r}. Give it in seconds."
        )
    return None if t_r is None else float(t_r)


def sidecar_value(image: Path, key: str, root: Path | None = None) -> Any:
    """Return what the most specific sidecar says under a key, or None."""
    for path in sidecars_of(image, root):
        try:
            value = json.loads(path.read_bytes()).get(key)
        except (ValueError, AttributeError, RecursionError):
            raise ValueError(f"{path} is not a valid JSON sidecar. Correct or remove it.") from None
        if value is not None:
            return value
    return None


def brain_mask_of(image: Path) -> Path | None:
    """Find the brain mask that a pipeline wrote beside a volume, for the same scan and space."""

    def described(path: Path) -> dict[str, str]:
        return entities_of(path, without=("desc", "echo", "part"))

    if "sub" not in described(image):
        return None
    patterns = ("*_desc-brain_mask.nii*", "*_brainmask.nii*")
    masks = [path for pattern in patterns for path in visible(image.parent, pattern)]
    return next((path for path in masks if described(path) == described(image)), None)
