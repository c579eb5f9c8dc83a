"""Write an estimator's parameters as JSON and arrays, and read them back without pickle."""

import inspect
import os
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from nilearn.maskers import SurfaceMasker
from nilearn.surface import PolyMesh, SurfaceImage
from sklearn import model_selection
from sklearn.frozen import FrozenEstimator

from nilearn_smfpca._typing import AnyArray
from nilearn_smfpca.fem.mesh import Mesh
from nilearn_smfpca.inputs.geometry import Geometry, Origin, as_geometry

_SPLITTERS = {name for name, each in vars(model_selection).items() if hasattr(each, "get_n_splits")}
_MASKER_SETTINGS = ("smoothing_fwhm", "standardize")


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
