"""The one door for X: however the subjects are listed, they leave here as a Cohort.

X passes once: ``forms`` lists the subjects, ``images`` reads each, ``placing`` settles its sides
and its mesh, and here they are stacked.
"""

import itertools
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from nilearn.surface import SurfaceImage
from scipy import sparse

from nilearn_smfpca._checks import SubjectError, about, collected, in_python, listed, warn
from nilearn_smfpca._typing import AnyArray, BoolArray
from nilearn_smfpca.formats.hemispheres import HEMISPHERES
from nilearn_smfpca.formats.volumes import Region
from nilearn_smfpca.inputs.cohort_table import data_columns, ids_of
from nilearn_smfpca.inputs.geometry import NO_MESH, Geometry, as_geometry
from nilearn_smfpca.inputs.ids import stated_ids
from nilearn_smfpca.inputs.images import (
    IMAGE_TYPES,
    ONE_MAP,
    MapLike,
    check_same_mesh,
    first_file,
    geometry_for,
    is_pair,
    on_geometry,
    read_maps,
    zipped,
)
from nilearn_smfpca.inputs.points import PointSamples, PointsLike, as_points
from nilearn_smfpca.inputs.volumes import Validity, projected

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
    missing_values: float = np.nan
    is_masked: bool = False  # a masker makes a vector of a single image
    hint: str = ""  # why there may be no geometry
    brain: Region | None = None  # the voxels of volumes that count


@dataclass(frozen=True)
class Cohort:
    """One row per subject. It is sparse if each subject has its own points, as its own columns."""

    values: AnyArray | sparse.csr_array
    geometry: Geometry
    points: PointsLike | None  # of the columns, unless they are vertices
    from_images: bool = False  # then the columns are all vertices, and no masker has seen them
    ids: pd.Index = field(default_factory=lambda: pd.Index([]))  # or positions
    covariates: pd.DataFrame | None = None
    files: Sequence[str] = ()  # of subjects that have no ids
    stated_ids: pd.Index | None = None  # the index, or else a column of ids
    from_volumes: bool = False

    def name(self, row: int) -> str:
        """Name a subject for a message."""
        return f"Subject {self.ids[row]}" + (f" ({self.files[row]})" if self.files else "")

    def only(self, rows: BoolArray) -> "Cohort":
        """Keep some subjects."""
        if rows.all():
            return self
        values, points = self.values[np.flatnonzero(rows)], self.points
        if isinstance(values, sparse.csr_array):
            points = np.asarray(points)[values.indices]
            values = _own_columns(values.data, np.diff(values.indptr))
        covariates = None if self.covariates is None else self.covariates[rows]
        files = list(itertools.compress(self.files, rows))
        return replace(
            self,
            values=values,
            points=points,
            ids=self.ids[rows],
            covariates=covariates,
            files=files,
            stated_ids=None if self.stated_ids is None else self.stated_ids[rows],
        )

    @contextmanager
    def naming_subjects(self) -> Iterator[None]:
        """Put ids in the place of row numbers, in the errors of the numerical layers."""
        try:
            yield
        except SubjectError as error:
            raise ValueError(error.worded(self.name)) from None


def read_cohort(X: Any, domain: Domain, validate: Callable[[Any], AnyArray]) -> Cohort:
    """Read any form of X. ``validate`` is scikit-learn's check, for a bare array."""
    ids, columns = ids_of(X), data_columns(X)
    subjects = subjects_in(X)
    if subjects is None:
        values = validate(as_matrix(X, domain.is_settled and domain.is_masked))
        cohort = _from_array(values, _geometry(domain, None), domain)
    else:
        names = [f"Subject {each}" for each in (range(len(subjects)) if ids is None else ids)]
        cohort = _from_list(subjects, names, domain)
    count = cohort.values.shape[0]
    files = []
    if ids is None and subjects is not None and len(subjects) == count:
        files = [first_file(subject) for subject in subjects]
    return replace(
        cohort,
        values=_without_code(cohort.values, domain.missing_values),
        ids=ids if ids is not None and len(ids) == count else pd.RangeIndex(count),
        covariates=X.drop(columns=columns) if columns else None,
        files=files if all(files) else (),
        stated_ids=stated_ids(X) if ids is not None and len(ids) == count else None,
    )


def _without_code(values: Any, code: float) -> Any:
    """Replace a code for missing values by NaN, in a copy. PointSamples have lost it already."""
    if np.isnan(code) or not isinstance(values, np.ndarray):
        return values
    is_code = values == (values.dtype.type(code) if values.dtype.kind == "f" else code)
    return np.where(is_code, np.nan, values) if is_code.any() else values


def _geometry(domain: Domain, first: Any) -> Geometry:
    if domain.geometry is not None:
        return domain.geometry
    if getattr(first, "mesh", None) is None:
        raise ValueError(NO_MESH + domain.hint)
    return as_geometry(first.mesh)


def _from_array(values: AnyArray, geometry: Geometry, domain: Domain) -> Cohort:
    if domain.locations is not None:
        n_points = len(as_points(domain.locations, "locations"))
        if values.shape[1] != n_points:
            raise ValueError(
                f"X has {values.shape[1]} columns but there are {n_points} locations. Give one "
                "point per column."
            )
    return Cohort(values, geometry, domain.locations)


def _from_list(subjects: list[Any], names: list[str], domain: Domain) -> Cohort:
    geometry = _geometry(domain, subjects[0])
    if any(isinstance(subject, PointSamples) for subject in subjects):
        return _from_points(subjects, names, geometry, domain)
    if domain.locations is not None:
        return _from_array(_flattened(subjects, names, domain.locations), geometry, domain)
    shapes = {
        getattr(each, "shape", ()) if isinstance(each, np.ndarray) else () for each in subjects
    }
    if len(shapes) == 1 and len(shape := shapes.pop()) == 1 and shape != (geometry.n_vertices,):
        return _from_array(np.array(subjects), geometry, domain)  # rows from a masker
    return _from_images(subjects, names, geometry, domain)


def _from_points(
    subjects: list[Any], names: list[str], geometry: Geometry, domain: Domain
) -> Cohort:
    for index, subject in enumerate(subjects):
        if not isinstance(subject, PointSamples):
            raise TypeError(
                f"{names[index]} is a {type(subject).__name__}, but others are PointSamples. "
                "Give all subjects in one form."
            )
    if domain.locations is not None and not domain.is_settled:
        raise ValueError("PointSamples carry their own points, so locations must be None.")
    shared: Any = domain.locations if domain.is_settled else subjects[0].points
    if all(np.array_equal(subject.points, shared) for subject in subjects):
        return Cohort(np.array([subject.values for subject in subjects]), geometry, shared)
    seen = [~np.isnan(each.values) & (each.values != domain.missing_values) for each in subjects]
    points = np.vstack([each.points[ok] for each, ok in zip(subjects, seen, strict=True)])
    values = np.concatenate([each.values[ok] for each, ok in zip(subjects, seen, strict=True)])
    return Cohort(_own_columns(values, [ok.sum() for ok in seen]), geometry, points)


def _own_columns(values: AnyArray, counts: Any) -> sparse.csr_array:
    layout = np.arange(len(values)), np.cumsum([0, *counts])
    return sparse.csr_array((values, *layout), (len(counts), len(values)))


def _flattened(subjects: list[Any], names: list[str], locations: PointsLike) -> AnyArray:
    """Take images on a finer mesh as values at locations."""
    rows, n_points = [], len(as_points(locations, "locations"))
    for name, subject in zip(names, subjects, strict=True):
        with about(name):
            maps = read_maps(subject)
            if maps.volume is not None:
                raise ValueError(f"{maps.name} is a volume, which needs no locations=. Drop them.")
            rows.append(np.concatenate(list(maps.parts.values())).T)
            if rows[-1].shape[1] != n_points or (len(rows[-1]) > 1 and len(subjects) > 1):
                raise ValueError(f"{maps.name} is not one map of {n_points} locations.")
    return np.vstack(rows)


def _from_images(
    subjects: list[Any], names: list[str], geometry: Geometry, domain: Domain
) -> Cohort:
    """Stack the maps. A lone element may hold all the subjects."""
    stack, checked, from_volumes = np.empty(0), None, False
    validity, doubts = Validity(domain.brain, domain.missing_values), list[str]()
    for index, subject in enumerate(subjects):
        with about(names[index]):
            maps = read_maps(subject, "The map")
            # A mesh of unknown side takes the first side that a subject states.
            if not domain.is_settled and (index == 0 or not geometry.is_sided):
                geometry = geometry_for(maps, geometry)
            if domain.mesh_from_images and maps.mesh is not checked:
                check_same_mesh(maps, geometry, with_coordinates=not domain.is_settled)
                checked = maps.mesh
            from_volumes |= maps.volume is not None
            with collected() as caught:
                values = on_geometry(projected(maps, geometry, validity), geometry)
            doubts += map(str, caught)
            if len(subjects) == 1:
                stack = values.T
                break
            if values.shape[1] != 1:
                raise ValueError(
                    f"{maps.name} holds {values.shape[1]} maps, but each subject needs one. Give "
                    "stacked subjects as one file for all, and turn time series into seed maps "
                    f"first, with {in_python('RSFCMapper', 'smfpca maps')}."
                )
        dtype = np.result_type(values.dtype, stack.dtype if index else np.float32)
        if not index:
            stack = np.zeros((len(subjects), len(values)), dtype)
        stack = stack.astype(dtype, copy=False)
        stack[index] = values[:, 0]
    if doubts:
        warn(listed(list(dict.fromkeys(doubts)), "\n", most=3))
    return Cohort(stack, geometry, None, from_images=True, from_volumes=from_volumes)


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
    return are_stacks or {side for parts in halves for side in parts} == set(HEMISPHERES)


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
