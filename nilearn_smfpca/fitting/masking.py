"""Which vertices are fitted: the mask, without the medial wall and what nobody observes."""

import numpy as np
from scipy import sparse

from nilearn_smfpca._checks import in_python, warn
from nilearn_smfpca._typing import BoolArray, IntArray
from nilearn_smfpca.core.dataset import Columns, keep_rows
from nilearn_smfpca.fem.mesh import Mesh
from nilearn_smfpca.fem.surface import mass_matrix
from nilearn_smfpca.inputs.cohort import Cohort
from nilearn_smfpca.inputs.geometry import Geometry, standard_mesh_hint
from nilearn_smfpca.inputs.volumes import distortion_of
from nilearn_smfpca.screening import vertices
from nilearn_smfpca.screening.vertices import LEAST_CORRELATION, LEAST_VERTICES


def fitted_vertices(
    cohort: Cohort, basis: sparse.csr_array, columns: Columns, border: BoolArray
) -> BoolArray:
    """Cut out what does not vary, and the pieces of the mesh on which nothing is observed."""
    geometry, inside = cohort.geometry, cohort.inside
    keep = inside & ~border
    if cohort.points is None:
        # Only an explicit mask can ask for vertices that nobody observes to be interpolated.
        is_idle = columns.constant | ((columns.counts == 0) & (cohort.mask is None))
        keep &= basis.T @ ~is_idle > 0
    mesh, seen = geometry.cut(keep), basis[columns.counts > 0]
    if not keep.any() or not (observed := restrict_basis(seen, keep, mesh).sum(axis=0)).any():
        raise ValueError(
            "Nothing is left to decompose: inside the mask, the maps are NaN or the same for all "
            "samples, so their rank is 0. Check the data and the mask."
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


def restrict_basis(basis: sparse.csr_array, keep: BoolArray, mesh: Mesh) -> sparse.csr_array:
    """Keep the points that lie on ``mesh``, the surface of the kept vertices."""
    corners = np.diff(basis.indptr)
    basis = basis[:, keep]
    if corners.max(initial=0) <= 1:
        return basis
    joined, touched = mass_matrix(mesh), basis.copy()
    joined.data[:], touched.data[:] = 1, 1
    joined_pairs = (touched @ joined).multiply(touched).sum(axis=1)
    return keep_rows(basis, joined_pairs == corners**2)


def check_mesh(geometry: Geometry) -> None:
    """Warn of distortion and of seams. A sphere or plane that is no hemisphere is a true one."""
    if (kind := distortion_of(geometry)) and (geometry.is_sided or kind == "inflated"):
        warn(
            f"The mesh is {kind}, which distorts distances and so the smoothing penalty. Fit on "
            "the midthickness, pial or white surface, and use this one only for plotting."
        )
    if count := sum(mesh.n_seam_vertices for mesh in geometry.parts.values()):
        message = (
            f"The mesh has {count} duplicated vertices along open edges, so its triangles are not "
            "joined there (as in STL files), and nothing can be smoothed across. Merge them, in "
            f"the mesh and in the maps{in_python(', as by np.unique(coordinates, axis=0)')}."
        )
        if count > geometry.n_vertices / 2:
            raise ValueError(message)
        warn(message)


def wall_border(cohort: Cohort) -> BoolArray:
    """Mark the vertices that are medial wall in some subjects only."""
    border = np.zeros_like(cohort.vertices)
    if cohort.points is None:
        border[cohort.vertices], code = vertices.variable_wall_border(
            np.asarray(cohort.values), _edges(cohort)
        )
    if count := np.sum(border & cohort.inside):
        warn(
            f"The border of the medial wall differs between subjects: {count} vertices hold its "
            f"value, {code:g}, in some maps only. They are left out, like the wall. To use them "
            f"where they are observed, set missing_values={code:g}."
        )
    return border


def _edges(cohort: Cohort) -> IntArray:
    faces = cohort.geometry.joined.restrict(cohort.vertices).faces
    return faces[:, [[0, 1], [1, 2], [2, 0]]].reshape(-1, 2)


def check_order(cohort: Cohort, inside: BoolArray) -> None:
    """Warn if the maps seem to be numbered otherwise than the mesh."""
    if cohort.points is not None:
        return
    geometry, values, edges = cohort.geometry, np.asarray(cohort.values), _edges(cohort)
    found = []
    for side, mesh in geometry.parts.items():
        if mesh.n_vertices >= LEAST_VERTICES:
            is_own = (inside & (geometry.sides == side))[cohort.vertices]
            found.append(vertices.neighbour_correlation(values, edges[is_own[edges].all(axis=1)]))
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


def array_vertices(n_columns: int, inside: BoolArray, hint: str) -> BoolArray:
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
