"""Turn the arguments of ``SMFPCA.fit`` into a problem for the core, and its layout."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from nilearn_smfpca._layout import (
    Layout,
    are_points,
    at_locations,
    cut,
    drop_unobserved_pieces,
    pool_points,
    restrict_basis,
    selection,
    share_points,
)
from nilearn_smfpca._typing import AnyArray, BoolArray
from nilearn_smfpca.core.problem import Problem
from nilearn_smfpca.core.samples import Columns, Samples, keep_rows
from nilearn_smfpca.fem.surface import Surface
from nilearn_smfpca.io.geometry import NO_MESH, Geometry, as_geometry, standard_mesh_hint
from nilearn_smfpca.io.images import geometry_for, read_maps
from nilearn_smfpca.io.maps import Maps
from nilearn_smfpca.io.masks import Preprocessing, mask_on, read_mask, unwrap_masker
from nilearn_smfpca.io.points import as_points, project
from nilearn_smfpca.io.subjects import about, stack_maps


@dataclass(frozen=True)
class Placement:
    """The parameters that say where the data lie."""

    mesh: Any
    mask: Any
    locations: Any
    max_distance: float | None


def set_up(
    X: AnyArray | list[Any], placement: Placement, warn: Callable[[str], None]
) -> tuple[Layout, Problem, AnyArray]:
    """Return the layout, the problem, and the values of the features cut out as constant."""
    mask = read_mask(placement.mask)
    source = placement.mesh if placement.mesh is not None or mask is None else mask.mesh
    geometry = None if source is None else as_geometry(source)
    if are_points(X) or placement.locations is not None:
        return _set_up_points(X, _required(geometry, placement), mask, placement, warn)

    masker = unwrap_masker(placement.mask)
    preprocessing: Preprocessing | None = Preprocessing()
    if isinstance(X, list):
        with about("Subject 0"):
            first = read_maps(X[0])
        if geometry is None and first.mesh is not None:
            geometry = as_geometry(first.mesh)
        geometry = geometry_for(first, _required(geometry, placement))
        features = inside = mask_on(mask, geometry)
        values = stack_maps([first, *X[1:]], geometry, source is None, with_coordinates=True)
        if masker is not None:
            raw = Columns.of(values)
            blank = raw.constant | (raw.count == 0)
            preprocessing, values = Preprocessing.learn(masker, values, blank, geometry)
        basis = selection(np.ones_like(inside))
    else:
        geometry = _required(geometry, placement)
        if mask is not None and mask.mesh is not None:
            geometry = geometry.narrowed_to(mask.parts)
        values, inside = X, mask_on(mask, geometry)
        features = _array_features(X.shape[1], inside, placement)
        if masker is not None and (masker.smoothing_fwhm or masker.standardize):
            preprocessing = None
        basis = selection(features)

    columns = _summarise(values)
    # Only an explicit mask can ask for vertices that nobody observes to be interpolated.
    blank = columns.constant | (columns.count == 0) & (mask is None)
    keep = inside & (basis.T @ ~blank > 0)
    used = drop_unobserved_pieces(geometry, inside, keep, basis[columns.count > 0], warn)
    layout = Layout(geometry, features, used, source is None, preprocessing)
    problem = Problem(Surface.of(layout.mesh), Samples(values, basis[:, used]), columns)
    constants = inside * (basis.T @ (columns.mean * columns.constant))
    return layout, problem, constants[features]


def _set_up_points(
    X: AnyArray | list[Any],
    geometry: Geometry,
    mask: Maps | None,
    placement: Placement,
    warn: Callable[[str], None],
) -> tuple[Layout, Problem, AnyArray]:
    locations = placement.locations
    if are_points(X):
        if locations is not None:
            raise ValueError("PointSamples carry their own points, so locations must be None.")
        if share_points(X, X[0].points):
            X, locations = np.array([subject.values for subject in X]), X[0].points
    if locations is None:
        points = None
        values, basis = pool_points(list(X), geometry, placement.max_distance)
    else:
        points = as_points(locations, "locations")
        values = at_locations(X, len(points))
        basis = project(locations, geometry, placement.max_distance, "locations")

    columns = _summarise(values)
    basis = keep_rows(basis, ~columns.constant)
    inside = mask_on(mask, geometry)
    used = drop_unobserved_pieces(geometry, inside, inside, basis[columns.count > 0], warn)
    mesh = cut(geometry, used)
    basis = restrict_basis(basis, used, mesh)
    layout = Layout(
        geometry,
        features=np.ones_like(used),
        used=used,
        mesh_from_images=False,
        preprocessing=Preprocessing(),
        points=points,
        point_basis=None if points is None else basis,
    )
    return layout, Problem(Surface.of(mesh), Samples(values, basis), columns), np.zeros(len(used))


def _summarise(values: Any) -> Columns:
    if values.shape[0] < 2:
        raise ValueError(f"SMFPCA needs at least 2 samples, got {values.shape[0]} sample.")
    return Columns.of(values)


def _required(geometry: Geometry | None, placement: Placement) -> Geometry:
    if geometry is None:
        raise ValueError(NO_MESH + _masker_hint(placement))
    return geometry


def _masker_hint(placement: Placement) -> str:
    if unwrap_masker(placement.mask) is None or read_mask(placement.mask) is not None:
        return ""
    return (
        " The masker given as mask has no mask yet (clone forgets a fitted one): create it as "
        "SurfaceMasker(mask_img), or fit it and wrap it in sklearn.frozen.FrozenEstimator."
    )


def _array_features(n_columns: int, inside: BoolArray, placement: Placement) -> BoolArray:
    """Find which vertices an array's columns are: the mask's, or all."""
    if n_columns == inside.sum():
        return inside
    if n_columns == len(inside):
        return np.ones_like(inside)
    in_mask = "" if inside.all() else f", {inside.sum()} of them in the mask"
    raise ValueError(
        f"X has {n_columns} columns but the mesh has {len(inside)} vertices{in_mask}."
        f"{standard_mesh_hint(n_columns)} If a masker produced X, give the same mask here: "
        "SMFPCA(mask=mask_img). If the columns are other points, give their locations."
        + _masker_hint(placement)
    )
