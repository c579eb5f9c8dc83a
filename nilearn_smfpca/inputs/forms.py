"""Tell the forms of X apart: subjects one by one, or a matrix of numbers."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from nilearn.surface import SurfaceImage

from nilearn_smfpca._checks import listed
from nilearn_smfpca.formats.sides import SIDES
from nilearn_smfpca.inputs.images import IMAGE_TYPES, ONE_MAP, is_pair, read_maps, zipped
from nilearn_smfpca.inputs.points import PointSamples
from nilearn_smfpca.inputs.table import data_columns

_SUBJECT_TYPES = (*IMAGE_TYPES, PointSamples)
_FORMS = (
    "X must be an array of subjects by vertices, one image or file of all subjects, or a list with "
    f"one element per subject: PointSamples, or {ONE_MAP}."
)


def subjects_in(X: Any) -> list[Any] | None:
    """List the subjects if they are images or points; return None for a numeric array."""
    if columns := data_columns(X):
        return _cells(X, columns)
    X = zipped(X)
    if isinstance(X, _SUBJECT_TYPES) or _is_pair_of_stacks(X):
        return [X]
    if isinstance(X, pd.DataFrame | np.ndarray):
        if X.ndim == 2 and X.shape[1] == 2 and len(X) and is_pair(list(np.asarray(X)[0])):
            return list(map(tuple, np.asarray(X)))
        if X.ndim != 1 and X.shape[1:] != (1,):
            return None
        X = np.asarray(X).ravel()
    if not isinstance(X, Iterable) or getattr(X, "ndim", 1) != 1:
        return None
    subjects = list(X)
    if not subjects:
        raise ValueError("X is empty. Give one element per subject.")
    are_maps = any(isinstance(each, _SUBJECT_TYPES) or is_pair(each) for each in subjects)
    return subjects if are_maps else None


def _is_pair_of_stacks(X: Any) -> bool:
    """Tell (left, right), each with all subjects or with one side of one, from two subjects."""
    if not is_pair(X) or any(isinstance(each, Mapping | SurfaceImage) for each in X):
        return False
    if any(isinstance(each, np.ndarray) for each in X):
        return all(np.ndim(each) == 2 for each in X)
    halves = [read_maps(each).parts for each in X]
    if any(len(parts) != 1 for parts in halves):
        return False
    are_stacks = all(min(part.shape) > 1 for parts in halves for part in parts.values())
    return are_stacks or {side for parts in halves for side in parts} == set(SIDES)


def as_matrix(X: Any, is_one_allowed: bool) -> Any:
    """Refuse what is no matrix of numbers, before scikit-learn does so in its own terms."""
    if np.ma.isMaskedArray(X):
        return np.ma.filled(X.astype(float), np.nan)
    if getattr(X, "ndim", 2) == 1 and X.dtype == object:
        X = list(X)  # one array per subject
    try:
        values = np.asarray(X)
        values = values.astype(float) if values.dtype == object and values.ndim else values
    except (TypeError, ValueError):
        values = np.array("")
    if values.dtype.kind == "c":
        raise ValueError(f"Complex data not supported. {_FORMS}")
    if values.dtype.kind not in "biuf":
        text = [name for name in X if X[name].dtype.kind == "O"] if hasattr(X, "columns") else []
        got = f"the text columns {text}" if text else f"a {type(X).__name__} of something else"
        raise TypeError(f"{_FORMS} It cannot be sparse, ragged or text; got {got}.")
    if values.ndim == 1 and is_one_allowed:
        return values[None]
    if values.ndim != 2:
        raise ValueError(f"{_FORMS} Got shape {values.shape}. Reshape your data to two axes.")
    return X


def _cells(table: pd.DataFrame, columns: list[str]) -> list[Any]:
    """List the maps of a cohort table."""
    if columns == ["runs"]:
        raise ValueError("The table has runs but no maps. Put RSFCMapper(output='table') first.")
    columns = [name for name in columns if name != "runs"]
    if "map" in columns and len(columns) > 1:
        raise ValueError(f"The table has the columns {columns}. Keep 'map', or 'left' and 'right'.")
    if not len(table):
        raise ValueError("X is empty. Give one row per subject.")
    if (absent := table[columns].isna().any(axis=1)).any():
        raise ValueError(
            f"There is no map for {listed(list(table.index[absent]))}. Drop those rows."
        )
    return list(table["map"]) if "map" in columns else table[columns].to_dict("records")
