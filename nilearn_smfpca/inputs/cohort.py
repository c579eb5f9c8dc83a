"""The one door for X: however the subjects are listed, they leave here as a Cohort."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from scipy import sparse

from nilearn_smfpca._checks import about
from nilearn_smfpca._typing import AnyArray
from nilearn_smfpca.formats.contents import Maps
from nilearn_smfpca.inputs.geometry import NO_MESH, Geometry, as_geometry
from nilearn_smfpca.inputs.images import IMAGE_TYPES, MapLike, geometry_for, on_geometry, read_maps
from nilearn_smfpca.inputs.points import PointSamples, PointsLike, as_points

CohortLike: TypeAlias = pd.DataFrame | MapLike | Iterable[MapLike | PointSamples]


@dataclass(frozen=True)
class Domain:
    """Where X is expected to lie. Until it is settled by a fit, X may fill in what is open."""

    geometry: Geometry | None
    locations: PointsLike | None
    mesh_from_images: bool
    is_settled: bool
    hint: str = ""  # why there may be no geometry


@dataclass(frozen=True)
class Cohort:
    """One row per subject. It is sparse if each subject has its own points, as its own columns."""

    values: AnyArray | sparse.csr_array
    geometry: Geometry
    points: PointsLike | None  # of the columns, unless they are vertices
    from_images: bool = False  # then the columns are all vertices, and no masker has seen them


def read_cohort(X: Any, domain: Domain, validate: Callable[[Any], AnyArray]) -> Cohort:
    """Read any form of X. ``validate`` is scikit-learn's check, for a bare array."""
    subjects, geometry = _listed(X), domain.geometry
    if subjects is None:
        values = validate(_plain(X))
    elif geometry is None:
        geometry = getattr(subjects[0], "mesh", None) and as_geometry(subjects[0].mesh)
    if geometry is None:
        raise ValueError(NO_MESH + domain.hint)
    if subjects is not None:
        if any(isinstance(subject, PointSamples) for subject in subjects):
            return _from_points(subjects, geometry, domain)
        if domain.locations is None:
            return _from_images(subjects, geometry, domain)
        values = _flattened(subjects, len(as_points(domain.locations, "locations")))
    if domain.locations is not None:
        n_points = len(as_points(domain.locations, "locations"))
        if values.shape[1] != n_points:
            raise ValueError(
                f"X has {values.shape[1]} columns but there are {n_points} locations. Give one "
                "point per column."
            )
    return Cohort(values, geometry, domain.locations)


def _listed(X: Any) -> list[Any] | None:
    """List the subjects if they are images or points; return None for a numeric array."""
    types = (*IMAGE_TYPES, PointSamples)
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


def _plain(X: Any) -> Any:
    if np.ma.isMaskedArray(X):
        return np.ma.filled(X.astype(float), np.nan)
    is_column_of_arrays = getattr(X, "ndim", 2) == 1 and X.dtype == object
    return list(X) if is_column_of_arrays else X


def _from_points(subjects: list[Any], geometry: Geometry, domain: Domain) -> Cohort:
    for index, subject in enumerate(subjects):
        if not isinstance(subject, PointSamples):
            raise TypeError(
                f"Subject {index} is a {type(subject).__name__}, but others are PointSamples. "
                "Give all subjects in one form."
            )
    if domain.locations is not None and not domain.is_settled:
        raise ValueError("PointSamples carry their own points, so locations must be None.")
    shared: Any = domain.locations if domain.is_settled else subjects[0].points
    if all(np.array_equal(subject.points, shared) for subject in subjects):
        return Cohort(np.array([subject.values for subject in subjects]), geometry, shared)
    seen = [~np.isnan(subject.values) for subject in subjects]
    points = np.vstack([each.points[ok] for each, ok in zip(subjects, seen, strict=True)])
    values = np.concatenate([each.values[ok] for each, ok in zip(subjects, seen, strict=True)])
    layout = np.arange(len(values)), np.cumsum([0, *map(np.sum, seen)])
    return Cohort(sparse.csr_array((values, *layout), (len(seen), len(values))), geometry, points)


def _flattened(subjects: list[Any], n_points: int) -> AnyArray:
    """Take images on a finer mesh as values at locations."""
    rows = []
    for index, subject in enumerate(subjects):
        with about(f"Subject {index}"):
            maps = read_maps(subject)
            rows.append(np.concatenate(list(maps.parts.values())).T)
            if rows[-1].shape[1] != n_points or (len(rows[-1]) > 1 and len(subjects) > 1):
                raise ValueError(f"{maps.name} is not one map of {n_points} locations.")
    return np.vstack(rows)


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


def _from_images(subjects: list[Any], geometry: Geometry, domain: Domain) -> Cohort:
    """Stack the maps. A lone element may hold all the subjects."""
    stack, checked = np.empty(0), None
    for index, subject in enumerate(subjects):
        with about(f"Subject {index}"):
            if not isinstance(subject, IMAGE_TYPES):
                raise TypeError(
                    f"Expected a SurfaceImage or a file like the others, got "
                    f"{type(subject).__name__}. A pair of files is {{'left': ..., 'right': ...}}."
                )
            maps = read_maps(subject)
            if index == 0 and not domain.is_settled:
                geometry = geometry_for(maps, geometry)
            if domain.mesh_from_images and maps.mesh is not checked:
                check_same_mesh(maps, geometry, with_coordinates=not domain.is_settled)
                checked = maps.mesh
            values = on_geometry(maps, geometry)
            if len(subjects) == 1:
                return Cohort(values.T, geometry, None, from_images=True)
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
    return Cohort(stack, geometry, None, from_images=True)
