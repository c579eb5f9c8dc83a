"""The one door for X: however the subjects are listed, they leave here as a Cohort."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Literal, TypeAlias

import numpy as np
import pandas as pd
from nilearn.surface import SurfaceImage
from scipy import sparse

from nilearn_smfpca._checks import about, collected, in_python, listed, warn
from nilearn_smfpca._typing import AnyArray, BoolArray
from nilearn_smfpca.core.dataset import Columns
from nilearn_smfpca.formats.hemispheres import HEMISPHERES
from nilearn_smfpca.inputs import images
from nilearn_smfpca.inputs.cohort_table import data_columns
from nilearn_smfpca.inputs.geometry import NO_MESH, Geometry, as_geometry
from nilearn_smfpca.inputs.images import IMAGE_TYPES, ONE_MAP, MapLike
from nilearn_smfpca.inputs.points import PointSamples, PointsLike, as_points
from nilearn_smfpca.inputs.subjects import ids_of, subjects_of
from nilearn_smfpca.inputs.volumes import Validity, projected, zero_is_background
from nilearn_smfpca.runtime.progress import with_progress

CohortLike: TypeAlias = pd.DataFrame | MapLike | Iterable[MapLike | PointSamples]
_SUBJECT_TYPES = (*IMAGE_TYPES, PointSamples)
_FORMS = (
    "X must be an array of subjects by vertices, one image or file of all subjects, or a list with "
    f"one element per subject: PointSamples, or {ONE_MAP}."
)

_AFTER_A_MASKER = (
    " A masker passes on a bare array, so in a pipeline give both steps the same mask image: "
    "make_pipeline(SurfaceMasker(mask_img), SMFPCA(mask=mask_img))."
)


@dataclass(frozen=True)
class Cohort:
    """The maps as they were read, one row per subject. ``kind`` says what the columns are.

    ============================  ========================================================
    "images", "volumes"           all vertices, which no masker has seen
    "array"                       the ``vertices`` that are marked, as a masker gives them
    "locations"                   ``points`` that all subjects share
    "points"                      each subject's own ``points``; the values are then sparse
    ============================  ========================================================
    """

    values: AnyArray | sparse.csr_array
    geometry: Geometry
    kind: Literal["array", "images", "volumes", "locations", "points"]
    vertices: BoolArray
    points: PointsLike | None = None
    subjects: pd.DataFrame = field(default_factory=pd.DataFrame)
    covariates: pd.DataFrame | None = None
    mask: BoolArray | None = None  # of a training cohort, if the user gave one
    background: bool | None = None  # whether a volume's 0 was taken for no data

    @cached_property
    def columns(self) -> Columns:
        """The count, the mean and the range of each column."""
        return Columns.of(self.values)

    @property
    def inside(self) -> BoolArray:
        """The vertices that the mask allows."""
        return np.ones_like(self.vertices) if self.mask is None else self.mask

    @property
    def from_images(self) -> bool:
        """Whether a masker's settings have yet to be applied."""
        return self.kind in ("images", "volumes")

    def name(self, row: int) -> str:
        """Name a subject for a message."""
        file = f" ({self.subjects.file.iloc[row]})" if "file" in self.subjects else ""
        return f"Subject {self.subjects.index[row]}{file}"

    def only(self, rows: BoolArray) -> "Cohort":
        """Keep some subjects."""
        if rows.all():
            return self
        values, points = self.values[np.flatnonzero(rows)], self.points
        if isinstance(values, sparse.csr_array):
            points = np.asarray(points)[values.indices]
            values = _own_columns(values.data, np.diff(values.indptr))
        covariates = None if self.covariates is None else self.covariates[rows]
        tables = {"subjects": self.subjects[rows], "covariates": covariates}
        return replace(self, values=values, points=points, **tables)

    def refuse(self, rows: BoolArray, fault: str) -> None:
        """Raise an error that names the subjects with a fault, if there are any."""
        if names := [self.name(row) for row in np.flatnonzero(rows).tolist()]:
            others = f" The same holds for {listed(names[1:])}." if names[1:] else ""
            raise ValueError(f"{names[0]} {fault}{others}")

    def refuse_empty(self, counts: AnyArray) -> None:
        """Refuse the subjects whose count of observations is 0."""
        self.refuse(
            counts == 0,
            "has no observation on the surface: its values are all missing, or all outside the "
            "mask. Remove it, or set outliers='exclude'.",
        )


def read_cohort(
    X: Any,
    geometry: Geometry | None,
    locations: PointsLike | None,
    validate: Callable[[Any], AnyArray],
    validity: Validity,
    is_fitted: bool,
    has_image_mesh: bool,
    hint: str = "",
) -> Cohort:
    """Read any form of X. ``validate`` checks a bare array.

    Before a fit, X may still supply the mesh and its hemispheres. If the mesh is taken from an
    image, all images must have that mesh.
    """
    ids, columns, maps = ids_of(X), data_columns(X), _listed_maps(X)
    names = [f"Subject {each}" for each in (range(len(maps or ())) if ids is None else ids)]
    values = validate(X) if maps is None else None
    if geometry is None and getattr(maps and maps[0], "mesh", None) is None:
        raise ValueError(NO_MESH + (hint or ("" if maps else _AFTER_A_MASKER)))
    geometry = geometry or as_geometry((maps or [])[0].mesh)
    everywhere = np.ones(geometry.n_vertices, dtype=bool)
    if maps and any(isinstance(each, PointSamples) for each in maps):
        values, points = _from_points(maps, names, locations, validity.missing_code, is_fitted)
        kind: Any = "points" if sparse.issparse(values) else "locations"
        cohort = Cohort(values, geometry, kind, everywhere, points)
    elif locations is not None:
        values = _at_locations(values, maps, names, len(as_points(locations, "locations")))
        cohort = Cohort(values, geometry, "locations", everywhere, locations)
    elif maps is None or _are_masked_rows(maps, geometry):
        cohort = Cohort(np.array(maps) if values is None else values, geometry, "array", everywhere)
    else:
        cohort = _from_images(maps, names, geometry, validity, is_fitted, has_image_mesh)
    is_table = ids is not None and len(ids) == cohort.values.shape[0]
    subjects = subjects_of(X if is_table else pd.DataFrame(index=range(cohort.values.shape[0])))
    if ids is None and maps and len(maps) == len(subjects) and all(map(images.first_file, maps)):
        subjects["file"] = list(map(images.first_file, maps))
    values = without_code(cohort.values, validity.missing_code)
    covariates = X.drop(columns=columns) if columns else None
    cohort = replace(cohort, values=values, subjects=subjects, covariates=covariates)
    if isinstance(values, np.ndarray):  # row by row, since it may be memory-mapped
        is_infinite = np.array([np.isinf(row).any() for row in values])
        column = np.isinf(values[is_infinite.argmax()]).argmax()
        fault = f"has infinite values, first in column {column} (counting from 0)."
        cohort.refuse(is_infinite, f"{fault} Set them to NaN to treat them as not observed.")
    return cohort


def without_code(values: Any, code: float) -> Any:
    """Replace a code for missing values by NaN, in a copy. PointSamples have lost it already."""
    if np.isnan(code) or not isinstance(values, np.ndarray):
        return values
    is_code = values == (values.dtype.type(code) if values.dtype.kind == "f" else code)
    return np.where(is_code, np.nan, values) if is_code.any() else values


def _are_masked_rows(maps: list[Any], geometry: Geometry) -> bool:
    shapes = {each.shape if isinstance(each, np.ndarray) else () for each in maps}
    return len(shapes) == 1 and len(shape := shapes.pop()) == 1 and shape != (geometry.n_vertices,)


def _from_points(
    subjects: list[Any], names: list[str], locations: Any, code: float, is_fitted: bool
) -> tuple[Any, Any]:
    """Return the values, and the points of their columns."""
    for index, subject in enumerate(subjects):
        if not isinstance(subject, PointSamples):
            raise TypeError(
                f"{names[index]} is a {type(subject).__name__}, but others are PointSamples. "
                "Give all subjects in one form."
            )
    if locations is not None and not is_fitted:
        raise ValueError("PointSamples carry their own points, so locations must be None.")
    shared: Any = locations if is_fitted else subjects[0].points
    if all(np.array_equal(subject.points, shared) for subject in subjects):
        return np.array([subject.values for subject in subjects]), shared
    seen = [~np.isnan(each.values) & (each.values != code) for each in subjects]
    points = np.vstack([each.points[ok] for each, ok in zip(subjects, seen, strict=True)])
    values = np.concatenate([each.values[ok] for each, ok in zip(subjects, seen, strict=True)])
    return _own_columns(values, [ok.sum() for ok in seen]), points


def _own_columns(values: AnyArray, counts: Any) -> sparse.csr_array:
    layout = np.arange(len(values)), np.cumsum([0, *counts])
    return sparse.csr_array((values, *layout), (len(counts), len(values)))


def _at_locations(values: Any, subjects: list[Any] | None, names: list[str], n_points: int) -> Any:
    """Check an array, or take images on a finer mesh as values at locations."""
    if subjects is None:
        if values.shape[1] != n_points:
            raise ValueError(
                f"X has {values.shape[1]} columns but there are {n_points} locations. Give one "
                "point per column."
            )
        return values
    rows = []
    for name, subject in zip(names, subjects, strict=True):
        with about(name):
            maps = images.read_maps(subject)
            if maps.volume is not None:
                raise ValueError(f"{maps.name} is a volume, which needs no locations=. Drop them.")
            rows.append(np.concatenate(list(maps.parts.values())).T)
            if rows[-1].shape[1] != n_points or (len(rows[-1]) > 1 and len(subjects) > 1):
                raise ValueError(f"{maps.name} is not one map of {n_points} locations.")
    return np.vstack(rows)


def _from_images(
    subjects: list[Any],
    names: list[str],
    geometry: Geometry,
    validity: Validity,
    is_fitted: bool,
    has_image_mesh: bool,
) -> Cohort:
    """Stack the maps. A lone element may hold all the subjects."""
    stack, checked, from_volumes = np.empty(0), None, False
    doubts, coverage = list[str](), list[float]()
    is_open = not is_fitted and validity.background is None
    validity = replace(validity, background=True) if is_open else validity
    for index, subject in enumerate(with_progress("[reading] map", subjects)):
        with about(names[index]):
            maps = images.read_maps(subject, "The map")
            # A mesh of unknown side takes the first side that a subject states.
            if not is_fitted and (index == 0 or not geometry.is_sided):
                geometry = images.geometry_for(maps, geometry)
            if has_image_mesh and maps.mesh is not checked:
                images.check_same_mesh(maps, geometry, with_coordinates=not is_fitted)
                checked = maps.mesh
            from_volumes |= maps.volume is not None
            with collected() as caught:
                values = images.on_geometry(maps := projected(maps, geometry, validity), geometry)
            coverage += maps.coverage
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
    if is_open and not zero_is_background(coverage):
        validity = replace(validity, background=False)
        return _from_images(subjects, names, geometry, validity, is_fitted, has_image_mesh)
    if doubts:
        warn(listed(list(dict.fromkeys(doubts)), "\n", most=3))
    everywhere = np.ones(geometry.n_vertices, dtype=bool)
    if not from_volumes:
        return Cohort(stack, geometry, "images", everywhere)
    return Cohort(stack, geometry, "volumes", everywhere, background=validity.background)


def _listed_maps(X: Any) -> list[Any] | None:
    """List the subjects if they are images or points; return None for a numeric array."""
    if columns := data_columns(X):
        return _cells(X, columns)
    X = images.zipped(X)
    if isinstance(X, _SUBJECT_TYPES) or _is_pair_of_stacks(X):
        return [X]
    if isinstance(X, pd.DataFrame | np.ndarray):
        if X.ndim == 2 and X.shape[1] == 2 and len(X) and images.is_pair(list(np.asarray(X)[0])):
            return list(map(tuple, np.asarray(X)))
        if X.ndim != 1 and X.shape[1:] != (1,):
            return None
        X = np.asarray(X).ravel()
    if not isinstance(X, Iterable) or getattr(X, "ndim", 1) != 1:
        return None
    subjects = list(X)
    if not subjects:
        raise ValueError("X is empty. Give one element per subject.")
    are_maps = any(isinstance(each, _SUBJECT_TYPES) or images.is_pair(each) for each in subjects)
    return subjects if are_maps else None


def _is_pair_of_stacks(X: Any) -> bool:
    """Tell (left, right), each with all subjects or with one side of one, from two subjects."""
    if not images.is_pair(X) or any(isinstance(each, Mapping | SurfaceImage) for each in X):
        return False
    if any(isinstance(each, np.ndarray) for each in X):
        return all(np.ndim(each) == 2 for each in X)
    halves = [images.read_maps(each).parts for each in X]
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
    if values.ndim == 3 and values.shape[1] == 1:  # as from a MultiSurfaceMasker
        return values[:, 0]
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
