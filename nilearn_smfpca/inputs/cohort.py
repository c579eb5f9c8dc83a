"""The one door for X: however the subjects are listed, they leave here as a Cohort."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from nilearn.surface import SurfaceImage
from scipy import sparse

from nilearn_smfpca._checks import about
from nilearn_smfpca._typing import AnyArray
from nilearn_smfpca.formats.contents import Maps
from nilearn_smfpca.formats.sides import SIDES, UNSIDED
from nilearn_smfpca.inputs.geometry import NO_MESH, Geometry, as_geometry
from nilearn_smfpca.inputs.images import (
    IMAGE_TYPES,
    ONE_MAP,
    MapLike,
    geometry_for,
    is_pair,
    on_geometry,
    read_maps,
    zipped,
)
from nilearn_smfpca.inputs.points import PointSamples, PointsLike, as_points

CohortLike: TypeAlias = pd.DataFrame | MapLike | Iterable[MapLike | PointSamples]
_SUBJECT_TYPES = (*IMAGE_TYPES, PointSamples)
_FORMS = (
    "X must be an array of subjects by vertices, one image or file of all subjects, or a list with "
    f"one element per subject: PointSamples, or {ONE_MAP}."
)


@dataclass(frozen=True)
class Domain:
    """Where X is expected to lie. Until it is settled by a fit, X may fill in what is open."""

    geometry: Geometry | None
    locations: PointsLike | None
    mesh_from_images: bool
    is_settled: bool
    is_masked: bool = False  # a masker makes a vector of a single image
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
        values = validate(_plain(X, domain.is_settled and domain.is_masked))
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


def _plain(X: Any, is_one_allowed: bool) -> Any:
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
    same_sides = list(maps.parts) in (list(geometry.parts), [UNSIDED] * len(geometry.parts))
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
            maps = read_maps(subject, "The map")
            # A mesh of unknown side takes the first side that a subject states.
            if not domain.is_settled and (index == 0 or not geometry.is_sided):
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
