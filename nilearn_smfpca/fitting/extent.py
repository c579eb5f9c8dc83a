"""Where on the mesh the training maps lie, and whether they seem to."""

from dataclasses import dataclass, replace

import numpy as np

from nilearn_smfpca._checks import warn
from nilearn_smfpca._typing import AnyArray, BoolArray, IntArray
from nilearn_smfpca.inputs.cohort import Cohort, Domain
from nilearn_smfpca.inputs.geometry import Geometry, MeshLike, as_geometry, standard_mesh_hint
from nilearn_smfpca.inputs.masks import MaskLike, mask_on, read_mask, unwrap_masker
from nilearn_smfpca.inputs.points import PointsLike
from nilearn_smfpca.inputs.volumes import brain_in
from nilearn_smfpca.screening.vertices import (
    LEAST_CORRELATION,
    LEAST_VERTICES,
    neighbour_correlation,
    variable_wall_border,
)


def domain_of(mesh: MeshLike | None, mask: MaskLike | None, locations: PointsLike | None) -> Domain:
    """Say where the parameters expect X. A mask may bring the mesh."""
    values = read_mask(mask)
    carried = getattr(values, "mesh", None)
    source = carried if mesh is None else mesh
    geometry = None if source is None else as_geometry(source)
    hint = ""
    if unwrap_masker(mask) is not None and carried is None:
        hint = (
            " The masker given as mask has no mask yet (clone forgets a fitted one): create it as "
            "SurfaceMasker(mask_img), or fit it and wrap it in sklearn.frozen.FrozenEstimator."
        )
    return Domain(
        geometry, locations, source is None, is_settled=False, hint=hint, brain=brain_in(values)
    )


@dataclass(frozen=True)
class Extent:
    """The mesh and the mask, and which vertices the columns of X are."""

    geometry: Geometry
    inside: BoolArray
    columns: BoolArray
    has_mask: bool
    mesh_from_images: bool
    rim: BoolArray  # the vertices that are medial wall in some subjects only

    @classmethod
    def of(
        cls,
        cohort: Cohort,
        domain: Domain,
        given_mask: MaskLike | None,
    ) -> "Extent":
        """Match the mask to the cohort, and check the maps against the mesh."""
        geometry, mask = cohort.geometry, read_mask(given_mask)
        is_array = cohort.points is None and not cohort.from_images
        if is_array and mask is not None and mask.mesh is not None:
            geometry = geometry.narrowed_to(mask.parts)
        inside = mask_on(mask, geometry)
        columns = np.ones_like(inside)
        if is_array:
            columns = _array_features(cohort.values.shape[1], inside, domain.hint)
        rim = np.zeros_like(inside)
        if cohort.points is None:
            edges = _edges(geometry, columns)
            rim[columns] = _rim(np.asarray(cohort.values), edges, inside[columns])
            check_order(replace(cohort, geometry=geometry), inside & ~rim, columns)
        return cls(geometry, inside, columns, mask is not None, domain.mesh_from_images, rim)


def _rim(values: AnyArray, edges: IntArray, inside: BoolArray) -> BoolArray:
    rim, code = variable_wall_border(values, edges)
    if count := np.sum(rim & inside):
        warn(
            f"The border of the medial wall differs between subjects: {count} vertices hold its "
            f"value, {code:g}, in some maps only. They are left out, like the wall. To use them "
            f"where they are observed, set missing_values={code:g}."
        )
    return rim


def _edges(geometry: Geometry, columns: BoolArray) -> IntArray:
    return geometry.joined.restrict(columns).faces[:, [[0, 1], [1, 2], [2, 0]]].reshape(-1, 2)


def check_order(cohort: Cohort, inside: BoolArray, columns: BoolArray) -> None:
    """Warn if the maps seem to be numbered otherwise than the mesh."""
    geometry, values = cohort.geometry, np.asarray(cohort.values)
    edges = _edges(geometry, columns)
    found = []
    for side, mesh in geometry.parts.items():
        if mesh.n_vertices >= LEAST_VERTICES:
            is_own = (inside & (geometry.sides == side))[columns]
            found.append(neighbour_correlation(values, edges[is_own[edges].all(axis=1)]))
    if (
        likeness := min((each for each in found if each is not None), default=1)
    ) >= LEAST_CORRELATION:
        return
    advice = "Give the mesh that they were made on."
    if geometry.origin.template == "fsaverage4":
        advice = (
            "nilearn's fsaverage4 is numbered otherwise than FreeSurfer's. For FreeSurfer's and "
            "fMRIPrep's files, give FreeSurfer's own fsaverage4/surf/lh.pial and rh.pial as mesh=."
        )
    warn(
        "The maps do not seem to be in the vertex order of this mesh: in what subjects share, "
        f"neighbouring vertices correlate {likeness:.2f}, where real maps reach 0.5 or more. "
        f"Smoothing would then mix unrelated places. {advice}"
    )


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
