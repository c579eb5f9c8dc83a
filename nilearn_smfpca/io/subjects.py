"""Read a cohort, however its subjects are listed."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import pandas as pd

from nilearn_smfpca._typing import AnyArray
from nilearn_smfpca.io.geometry import Geometry
from nilearn_smfpca.io.images import IMAGE_TYPES, on_geometry, read_maps
from nilearn_smfpca.io.maps import Maps


def as_subjects(X: Any, types: tuple[type, ...]) -> list[Any] | None:
    """List the subjects if they are of these types; return None for, say, a numeric array."""
    if isinstance(X, types):
        return [X]
    if isinstance(X, pd.DataFrame | np.ndarray):
        if X.ndim != 1 and X.shape[1:] != (1,):
            return None
        X = np.asarray(X).ravel()
    if not isinstance(X, Iterable) or getattr(X, "ndim", 1) != 1:
        return None
    subjects = list(X)
    if not subjects:
        raise ValueError("X is empty. Give one element per subject.")
    return subjects if any(isinstance(subject, types) for subject in subjects) else None


@contextmanager
def about(subject: str) -> Iterator[None]:
    """Put the subject's name before the message of any error in the input."""
    try:
        yield
    except (ValueError, TypeError, FileNotFoundError) as error:
        kind = next(k for k in (FileNotFoundError, TypeError, ValueError) if isinstance(error, k))
        raise kind(f"{subject}: {error}" if subject else str(error)) from error


def check_same_mesh(maps: Maps, geometry: Geometry, with_coordinates: bool) -> None:
    """Refuse an image whose mesh is not the one taken from the first training subject."""
    if maps.mesh is None:
        return
    same_sides = list(maps.parts) == list(geometry.parts)
    if not same_sides or not geometry.matches(maps.mesh, with_coordinates):
        raise ValueError(
            f"The subjects are on different meshes: this one's ({maps.mesh.n_vertices} vertices) "
            f"is not that of the first subject in fit ({geometry.n_vertices} vertices). Resample "
            "them to one mesh or, if their vertices already correspond, choose a common mesh=."
        )


def stack_maps(
    subjects: list[Any], geometry: Geometry, same_mesh: bool, with_coordinates: bool
) -> AnyArray:
    """Return (n_subjects, n_vertices) values. A lone element may hold all the subjects."""
    stack, checked = np.empty(0), None
    for index, subject in enumerate(subjects):
        with about(f"Subject {index}"):
            if not isinstance(subject, (*IMAGE_TYPES, Maps)):
                raise TypeError(
                    f"Expected a SurfaceImage or a file like the others, got "
                    f"{type(subject).__name__}. A pair of files is {{'left': ..., 'right': ...}}."
                )
            maps = read_maps(subject)
            if same_mesh and maps.mesh is not checked:
                check_same_mesh(maps, geometry, with_coordinates)
                checked = maps.mesh
            values = on_geometry(maps, geometry)
            if len(subjects) == 1:
                return values.T
            if values.shape[1] != 1:
                raise ValueError(
                    f"{maps.name} holds {values.shape[1]} maps, but each element of X is one "
                    "subject's map. Pass stacked subjects on their own, not in a list, and turn "
                    "time series into maps with RSFCMapper."
                )
        dtype = np.result_type(values.dtype, stack.dtype if index else np.float32)
        if not index:
            stack = np.zeros((len(subjects), len(values)), dtype)
        stack = stack.astype(dtype, copy=False)
        stack[index] = values[:, 0]
    return stack
