"""Learn from the training cohort which part of the surface is fitted."""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from nilearn_smfpca._typing import AnyArray, BoolArray
from nilearn_smfpca.core.problem import Problem
from nilearn_smfpca.core.samples import Columns, Samples, keep_rows, selection
from nilearn_smfpca.decomposition.layout import Layout, restrict_basis
from nilearn_smfpca.fem.surface import Surface
from nilearn_smfpca.inputs.cohort import Cohort, Domain
from nilearn_smfpca.inputs.geometry import Geometry, MeshLike, as_geometry
from nilearn_smfpca.inputs.masks import MaskLike, Preprocessing, mask_on, read_mask, unwrap_masker
from nilearn_smfpca.inputs.points import PointsLike, as_points, project
from nilearn_smfpca.inputs.templates import standard_mesh_hint


def domain_of(mesh: MeshLike | None, mask: MaskLike | None, locations: PointsLike | None) -> Domain:
    """Say where the parameters expect X. A mask may bring the mesh."""
    carried = getattr(read_mask(mask), "mesh", None)
    source = carried if mesh is None else mesh
    geometry = None if source is None else as_geometry(source)
    hint = ""
    if unwrap_masker(mask) is not None and carried is None:
        hint = (
            " The masker given as mask has no mask yet (clone forgets a fitted one): create it as "
            "SurfaceMasker(mask_img), or fit it and wrap it in sklearn.frozen.FrozenEstimator."
        )
    return Domain(geometry, locations, source is None, is_settled=False, hint=hint)


def set_up(
    cohort: Cohort,
    domain: Domain,
    given_mask: MaskLike | None,
    max_distance: float | None,
    warn: Callable[[str], None],
) -> tuple[Layout, Problem, AnyArray]:
    """Return the layout, the problem, and the values of the features cut out as constant."""
    values, geometry = cohort.values, cohort.geometry
    mask, masker = read_mask(given_mask), unwrap_masker(given_mask)
    if values.shape[0] < 2:
        raise ValueError(f"SMFPCA needs at least 2 samples, got {values.shape[0]} sample.")
    _check_welded(geometry, warn)
    if cohort.points is not None:
        return _set_up_points(cohort, mask_on(mask, geometry), max_distance, warn)

    preprocessing: Preprocessing | None = Preprocessing()
    if cohort.from_images:
        features = inside = mask_on(mask, geometry)
        if masker is not None:
            raw = Columns.of(values)
            blank = raw.constant | (raw.count == 0)
            preprocessing, values = Preprocessing.learn(masker, values, blank, geometry)
        basis = selection(np.ones_like(inside))
    else:
        if mask is not None and mask.mesh is not None:
            geometry = geometry.narrowed_to(mask.parts)
        inside = mask_on(mask, geometry)
        features = _array_features(values.shape[1], inside, domain.hint)
        if masker is not None and (masker.smoothing_fwhm or masker.standardize):
            preprocessing = None
        basis = selection(features)

    columns = Columns.of(values)
    # Only an explicit mask can ask for vertices that nobody observes to be interpolated.
    unobserved = (columns.count == 0) & (mask is None)
    keep = inside & (basis.T @ ~(columns.constant | unobserved) > 0)
    used = _observed_pieces(geometry, inside, keep, basis[columns.count > 0], warn)
    layout = Layout(geometry, features, used, domain.mesh_from_images, preprocessing)
    problem = Problem(Surface.of(layout.mesh), Samples(values, basis[:, used]), columns)
    constants = inside * (basis.T @ (columns.mean * columns.constant))
    return layout, problem, constants[features]


def _set_up_points(
    cohort: Cohort, inside: BoolArray, max_distance: float | None, warn: Callable[[str], None]
) -> tuple[Layout, Problem, AnyArray]:
    geometry, are_shared = cohort.geometry, not sparse.issparse(cohort.values)
    basis = project(cohort.points, geometry, max_distance, "locations" if are_shared else "points")
    columns = Columns.of(cohort.values)
    basis = keep_rows(basis, ~columns.constant)
    used = _observed_pieces(geometry, inside, inside, basis[columns.count > 0], warn)
    basis = restrict_basis(basis, used, geometry.cut(used))
    shared = (as_points(cohort.points, "locations"), basis) if are_shared else (None, None)
    layout = Layout(geometry, np.ones_like(used), used, False, Preprocessing(), *shared)
    problem = Problem(Surface.of(layout.mesh), Samples(cohort.values, basis), columns)
    return layout, problem, np.zeros(len(used))


def _observed_pieces(
    geometry: Geometry,
    inside: BoolArray,
    keep: BoolArray,
    seen: sparse.csr_array,
    warn: Callable[[str], None],
) -> BoolArray:
    """Leave out pieces on which no row of ``seen`` lies. ``inside`` is the user's mask."""
    mesh = geometry.cut(keep)
    if not keep.any() or not (observed := restrict_basis(seen, keep, mesh).sum(axis=0)).any():
        raise ValueError(
            "Nothing is left to decompose: inside the mask, X is NaN or the same for all "
            "samples, so its rank is 0. Check the data and the mask."
        )
    pieces = mesh.pieces
    used = keep.copy()
    used[keep] = (np.bincount(pieces, observed) > 0)[pieces]
    whole = geometry.joined.pieces
    piece_is_unused = (np.bincount(whole, used) == 0)[whole]
    has_neighbours = (np.bincount(whole) > 1)[whole]
    lost = (keep & ~used) | (inside & piece_is_unused)
    if count := np.sum(lost & has_neighbours):
        sides = " and ".join(side for side, part in geometry.split(lost).items() if part.any())
        warn(
            f"No subject has an observation that varies on a piece of the mesh ({count} vertices, "
            f"{sides} hemisphere). It is left out, and the components are 0 there."
        )
    flat_faces = geometry.joined.faces[geometry.joined.areas == 0]
    if count := np.sum(used[flat_faces].all(axis=1)):
        warn(f"The mesh has {count} triangles of zero area, or nearly so, which are dropped.")
    return used


def _check_welded(geometry: Geometry, warn: Callable[[str], None]) -> None:
    """Nothing is smoothed across a seam, and a mesh that is all seams cannot be used."""
    if count := sum(mesh.n_seam_vertices for mesh in geometry.parts.values()):
        message = (
            f"The mesh has {count} duplicated vertices along open edges, so its triangles are not "
            "joined there (as in STL files), and nothing can be smoothed across. Merge them, in "
            "the mesh and in X: np.unique(coordinates, axis=0, return_index=True, "
            "return_inverse=True) gives the vertices to keep, and their new numbers."
        )
        if count > geometry.n_vertices / 2:
            raise ValueError(message)
        warn(message)


def _array_features(n_columns: int, inside: BoolArray, hint: str) -> BoolArray:
    """Find which vertices an array's columns are: the mask's, or all."""
    if n_columns == inside.sum():
        return inside
    if n_columns == len(inside):
        return np.ones_like(inside)
    in_mask = "" if inside.all() else f", {inside.sum()} of them in the mask"
    raise ValueError(
        f"X has {n_columns} columns but the mesh has {len(inside)} vertices{in_mask}."
        f"{standard_mesh_hint(n_columns)} If a masker produced X, give the same mask here: "
        "SMFPCA(mask=mask_img). If the columns are other points, give their locations." + hint
    )
