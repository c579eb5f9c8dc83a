"""A folder of one JSON file and one NumPy archive, written all at once or not at all."""

import hashlib
import json
from pathlib import Path
from typing import Any

import numpy as np

from nilearn_smfpca._typing import AnyArray
from nilearn_smfpca._version import __version__
from nilearn_smfpca.formats.drafts import drafted, replaced_versions
from nilearn_smfpca.formats.text import write_json

FORMAT, VERSION = "nilearn_smfpca.SMFPCA", 3
_DESCRIPTION, _ARRAYS = "model.json", "arrays.npz"
_DESKTOP_FILES = {".DS_Store", "Thumbs.db", "desktop.ini"}


def write_archive(
    folder: Path, description: dict[str, Any], arrays: dict[str, Any], overwrite: bool
) -> None:
    """Write both files. Any failure leaves an older folder as it was."""
    folder = folder.resolve()
    with drafted(folder.parent, folder.name) as draft:
        _check_target(folder, overwrite)
        (draft := draft / folder.name).mkdir()
        np.savez_compressed(draft / _ARRAYS, **arrays)
        header = {
            "format": FORMAT,
            "format_version": VERSION,
            "written_by": __version__,
            "arrays_sha256": _digest(draft / _ARRAYS),
        }
        write_json(draft / _DESCRIPTION, header | description)


def read_archive(folder: Path) -> tuple[dict[str, Any], dict[str, AnyArray]]:
    """Read a folder of a known version whose arrays are intact. Nothing is written."""
    if not (folder / _DESCRIPTION).is_file():
        raise FileNotFoundError(
            f"{folder} is not a saved model: it has no {_DESCRIPTION}. Give the folder that "
            "holds it, such as results/model."
        )
    try:
        description = json.loads((folder / _DESCRIPTION).read_text(encoding="utf-8-sig"))
        is_ours, version = description["format"] == FORMAT, int(description["format_version"])
    except (ValueError, KeyError, TypeError):
        is_ours, version = False, 0
    if not is_ours or version < 1:
        raise ValueError(f"{folder / _DESCRIPTION} is damaged, or is not that of a saved model.")
    if version > VERSION:
        raise ValueError(
            f"{folder} has format version {version}, which is newer than this release can read "
            f"(up to {VERSION}). Upgrade nilearn_smfpca."
        )
    # A save that was killed between its two files has put this description's arrays aside.
    for path in (each / _ARRAYS for each in [folder, *replaced_versions(folder.resolve())]):
        if path.is_file() and _digest(path) == description.get("arrays_sha256"):
            with np.load(path, allow_pickle=False) as arrays:
                return description, dict(arrays)
    raise ValueError(
        f"{folder / _ARRAYS} is missing, truncated or damaged. Copy the whole folder again."
    )


def _check_target(folder: Path, overwrite: bool) -> None:
    if folder.is_file():
        raise FileExistsError(f"{folder} is a file. A model is saved as a folder.")
    contents = {path.name for path in folder.glob("*")} - _DESKTOP_FILES
    if contents and not overwrite:
        raise FileExistsError(f"{folder} exists. Choose another folder, or pass overwrite=True.")
    if foreign := sorted(contents - {_DESCRIPTION, _ARRAYS}):
        raise FileExistsError(
            f"{folder} holds files that are no part of a saved model ({', '.join(foreign[:3])}), "
            "and overwriting would delete them. Move them, or choose another folder."
        )


def _digest(path: Path) -> str:
    return hashlib.sha256(path.read_bytes()).hexdigest()
