"""The two files of a saved model: values as JSON and arrays, without pickle."""

import hashlib
import inspect
import json
import os
from collections.abc import Mapping
from dataclasses import fields
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from nilearn.maskers import SurfaceMasker
from nilearn.surface import PolyMesh, SurfaceImage
from scipy import sparse
from sklearn import model_selection
from sklearn.exceptions import ConvergenceWarning
from sklearn.frozen import FrozenEstimator

from nilearn_smfpca._typing import AnyArray
from nilearn_smfpca._version import __version__
from nilearn_smfpca.core.components import Components
from nilearn_smfpca.core.residuals import ResidualModel
from nilearn_smfpca.exceptions import InferenceWarning, InputWarning, OutlierWarning, SMFPCAWarning
from nilearn_smfpca.fem.mesh import Mesh
from nilearn_smfpca.fitting.adjustment import Adjustment
from nilearn_smfpca.fitting.global_mean import GlobalMean
from nilearn_smfpca.fitting.masker import MaskerSettings
from nilearn_smfpca.fitting.preprocessing import Preprocessor
from nilearn_smfpca.formats.drafts import drafted, replaced_versions
from nilearn_smfpca.formats.text import write_json
from nilearn_smfpca.formats.volumes import Region
from nilearn_smfpca.inputs.covariates import Coding
from nilearn_smfpca.inputs.geometry import Geometry, Origin, as_geometry

_SPLITTERS = {name for name, each in vars(model_selection).items() if hasattr(each, "get_n_splits")}
_RECORDS = (
    Preprocessor,
    MaskerSettings,
    Adjustment,
    Coding,
    Components,
    ResidualModel,
    Region,
    GlobalMean,
)
_WARNINGS = (SMFPCAWarning, InputWarning, OutlierWarning, InferenceWarning, ConvergenceWarning)
_CLASSES: dict[str, Any] = {each.__name__: each for each in (*_RECORDS, *_WARNINGS)}
_MASKER_SETTINGS = ("smoothing_fwhm", "standardize")
FORMAT, VERSION = "nilearn_smfpca.SMFPCA", 4
_DESCRIPTION, _ARRAYS = "model.json", "arrays.npz"
_DESKTOP_FILES = {".DS_Store", "Thumbs.db", "desktop.ini"}


class Encoder:
    """Turns values into JSON, and gathers their arrays. Equal arrays are stored once."""

    def __init__(self) -> None:
        self.arrays: dict[str, AnyArray] = {}

    def __call__(self, value: Any) -> Any:
        """Return a JSON value, or ``{kind: content}``. Raise TypeError if there is none."""
        if isinstance(value, np.generic):
            value = value.item()
        if isinstance(value, float) and not np.isfinite(value):  # JSON has no such numbers
            return {"float": str(value)}
        if value is None or isinstance(value, bool | int | float | str):
            return value
        if isinstance(value, os.PathLike):
            return os.fspath(value)
        if isinstance(value, np.ndarray | pd.Series | pd.DataFrame):
            return {"array": self._store(np.asarray(value))}
        if isinstance(value, list | tuple | range | pd.Index):
            return {"tuple" if isinstance(value, tuple) else "list": [self(each) for each in value]}
        if isinstance(value, _RECORDS):
            state = {each.name: getattr(value, each.name) for each in fields(value)}
            return {"record": self([type(value).__name__, state])}
        if isinstance(value, _WARNINGS):
            return {"warning": self([type(value).__name__, str(value)])}
        if isinstance(value, sparse.csr_array):
            return {"sparse": self([(value.data, value.indices, value.indptr), value.shape])}
        if isinstance(value, Mapping) and not all(isinstance(key, str) for key in value):
            return {"pairs": self(list(value.items()))}
        if isinstance(value, Mapping):
            return {"dict": {str(key): self(each) for key, each in value.items()}}
        if isinstance(value, PolyMesh):
            return {"polymesh": self(as_geometry(value))}
        if isinstance(value, Geometry):
            parts = {side: (mesh.coords, mesh.faces) for side, mesh in value.parts.items()}
            return {"geometry": self([parts, value.is_sided, *value.origin])}
        if isinstance(value, SurfaceImage):
            return {"image": self([value.mesh, value.data.parts])}
        if isinstance(value, FrozenEstimator):
            return {"frozen": self(value.estimator)}
        if isinstance(value, SurfaceMasker):
            settings = {name: getattr(value, name) for name in _MASKER_SETTINGS}
            fitted = getattr(value, "mask_img_", None)
            return {"masker": self([fitted or value.mask_img, settings, fitted is not None])}
        name = type(value).__name__
        if name in _SPLITTERS and type(value) is getattr(model_selection, name):
            state = vars(value) | getattr(value, "cvargs", {})
            arguments = {key: state[key] for key in inspect.signature(type(value)).parameters}
            return {"splitter": self([name, arguments])}
        raise TypeError(f"A {name} cannot be stored without pickle.")

    def _store(self, array: AnyArray) -> str:
        if array.dtype == object:
            raise TypeError("An array of objects cannot be stored without pickle.")
        for name, known in self.arrays.items():
            if known.dtype == array.dtype and np.array_equal(known, array):
                return name
        self.arrays[name := f"a{len(self.arrays)}"] = array
        return name


def decode(value: Any, arrays: Mapping[str, AnyArray]) -> Any:
    """Undo :class:`Encoder`. Only the kinds listed here can come out of a file."""
    if not isinstance(value, dict):
        return value
    ((kind, content),) = value.items()
    if kind == "array":
        return arrays[content].copy(order="K")
    if kind == "dict":
        return {key: decode(each, arrays) for key, each in content.items()}
    if kind in ("list", "tuple"):
        return (list if kind == "list" else tuple)(decode(each, arrays) for each in content)
    match kind, decode(content, arrays):
        case "float", text:
            return float(text)
        case "record", [name, state] if _CLASSES[name] in _RECORDS:
            return _CLASSES[name](**state)
        case "warning", [name, text] if _CLASSES[name] in _WARNINGS:
            return _CLASSES[name](text)
        case "sparse", [entries, shape]:
            matrix = sparse.csr_array(entries, shape)
            matrix.check_format()
            return matrix
        case "pairs", pairs:
            return dict(pairs)
        case "geometry", [parts, is_sided, *origin]:
            meshes = {side: Mesh.checked(*part) for side, part in parts.items()}
            return Geometry(meshes, is_sided, Origin(*origin))
        case "polymesh", Geometry() as geometry:
            return geometry.polymesh()
        case "image", [mesh, parts]:
            return SurfaceImage(mesh, parts)
        case "frozen", estimator:
            return FrozenEstimator(estimator)
        case "masker", [mask_img, settings, is_fitted]:
            chosen = {name: settings[name] for name in _MASKER_SETTINGS}
            masker = SurfaceMasker(mask_img, reports=False, **chosen)
            return masker.fit() if is_fitted else masker
        case "splitter", [name, arguments] if name in _SPLITTERS:
            return getattr(model_selection, name)(**arguments)
    raise ValueError(f"unknown kind of value {kind!r}")


def write_archive(
    folder: Path, description: dict[str, Any], arrays: dict[str, Any], overwrite: bool
) -> None:
    """Write both files. Any failure leaves an older folder as it was."""
    folder = folder.resolve()
    with drafted(folder.parent, folder.name) as draft:
        _check_target(folder, overwrite)
        (draft := draft / folder.name).mkdir()
        np.savez_compressed(draft / _ARRAYS, **arrays)
        header = {"format": FORMAT, "format_version": VERSION, "written_by": __version__}
        header["arrays_sha256"] = _digest(draft / _ARRAYS)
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
