"""Choose the surfaces and the views to show, and name the views."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from nilearn.surface import InMemoryMesh

from nilearn_smfpca._checks import check_choice, warn
from nilearn_smfpca._typing import FloatArray
from nilearn_smfpca.fem.mesh import Mesh
from nilearn_smfpca.inputs import MapLike, MeshLike
from nilearn_smfpca.inputs.geometry import FSLR, Geometry, as_geometry, template_file
from nilearn_smfpca.inputs.images import parts_on, read_maps

# Where the eye is for a left hemisphere; x points to the right, y forward and z up.
_EYES = {
    "lateral": (-1, 0, 0),
    "medial": (1, 0, 0),
    "dorsal": (0, 0, 1),
    "ventral": (0, 0, -1),
    "anterior": (0, 1, 0),
    "posterior": (0, -1, 0),
    "flat": (0, 0, 1),  # from above like dorsal, but with x across the page
}
_HEAD_RADIUS, _FLAT = 100, 1e-3  # in mm, and as a share of the length
_CORTEX_LENGTH = 120  # in mm


@dataclass(frozen=True)
class Part:
    """One hemisphere as it is displayed."""

    mesh: Mesh
    shading: FloatArray | None  # from 0 (white) to 1 (black); None for plain lighting

    def nilearn_mesh(self) -> InMemoryMesh:
        """Make a centred copy, which nilearn may change."""
        coords = self.mesh.coords
        return InMemoryMesh(coords - coords.mean(axis=0), self.mesh.faces.copy())


def display_parts(
    geometry: Geometry, surf_mesh: MeshLike | None, bg_map: MapLike | None
) -> dict[str, Part]:
    """Choose each hemisphere's surface and shading. Those of the named meshes are known."""
    given = None if surf_mesh is None else as_geometry(surf_mesh).narrowed_to(geometry.parts)
    depths = {} if bg_map is None else parts_on(read_maps(bg_map, "bg_map"), geometry, True)
    parts = {}
    for side, mesh in geometry.parts.items():
        depth = depths.get(side)
        if template := _template(geometry, side):
            try:
                if given is None:
                    mesh = as_geometry({side: template_file(template, "infl", side)}).joined
                if depth is None and template != FSLR:
                    depth = np.asarray(read_maps(template_file(template, "sulc", side)).parts[side])
            except OSError as error:
                warn(f"Drawing on the model's own surface. {error}")
        if given is not None:
            if side not in given.parts or given.parts[side].n_vertices != mesh.n_vertices:
                raise ValueError(f"surf_mesh needs a {side} part of {mesh.n_vertices} vertices.")
            mesh = given.parts[side]
        if depth is not None:
            depth = np.nan_to_num(depth[:, 0].astype(float))
            depth = 0.3 + 0.17 * np.tanh(depth / (depth.std() or 1))
        parts[side] = Part(mesh, depth)
    return parts


def _template(geometry: Geometry, side: str) -> str | None:
    """Name the standard mesh. Only fsaverage5, which needs no download, is known by its shape."""
    faces = geometry.parts[side].faces
    if geometry.origin.template or not geometry.is_sided or len(faces) != 20480:
        return geometry.origin.template
    is_same = np.array_equal(as_geometry({side: "fsaverage5"}).joined.faces, faces)
    return "fsaverage5" if is_same else None


def facing(mesh: Mesh, eye: FloatArray) -> FloatArray:
    """Return how squarely the surface faces the eye, from 0 to 1."""
    return np.minimum(np.abs(mesh.normals() @ eye), 1)


def extent_of(mesh: Mesh, view: str) -> FloatArray:
    """Return the width and the height of a mesh on the page."""
    across = [(1, 2), (0, 2), (0, 1) if view == "flat" else (1, 0)][np.flatnonzero(_EYES[view])[0]]
    return np.ptp(mesh.coords, axis=0)[list(across)]


def chosen_views(
    geometry: Geometry, parts: dict[str, Part], views: Sequence[str] | None
) -> list[str]:
    """Check the user's views, or pick those that suit the shape."""
    if views:
        views = [views] if isinstance(views, str) else list(views)
        for view in views:
            check_choice(view, "views", tuple(_EYES))
        return views
    sizes = np.ptp(next(iter(parts.values())).mesh.coords, axis=0)
    if sizes.min() < _FLAT * sizes.max():
        return [["lateral", "anterior", "flat"][sizes.argmin()]]
    if not geometry.is_sided and sizes[2] < 0.5 * sizes[:2].min():
        return ["dorsal", "ventral"]
    return ["lateral", "medial"]


def _offset(parts: dict[str, Part]) -> float:
    """Return how far along x the right part lies from the left, or 0 if they overlap."""
    xs = [part.mesh.coords[:, 0] for part in parts.values()]
    offset = xs[-1].mean() - xs[0].mean()
    return float(offset) if abs(offset) > np.ptp(xs[0]) / 2 else 0.0


def _side_in_space(parts: dict[str, Part], side: str) -> str:
    """Swap the sides if x points to the left, as it does in FreeSurfer's voxel space."""
    return {"left": "right", "right": "left"}[side] if _offset(parts) < 0 else side


def view_label(geometry: Geometry, parts: dict[str, Part], side: str, view: str) -> str:
    """Name a view anatomically only if the coordinates bear that out; else by its axis."""
    sizes, axis = np.ptp(parts[side].mesh.coords, axis=0), np.flatnonzero(_EYES[view])[0]
    if geometry.is_sided and sizes[axis] < _FLAT * sizes.max():
        return side
    if geometry.is_sided and (_is_ras(parts, side) or (axis == 0 and _offset(parts))):
        return f"{side} {view}"
    sign = eye_of(parts, side, view)[axis]
    direction = f"from {'+' if sign > 0 else '-'}{'xyz'[axis]}"
    return f"{side}, {direction}" if geometry.is_sided else direction


def eye_of(parts: dict[str, Part], side: str, view: str) -> FloatArray:
    """Return the direction from a hemisphere to the eye."""
    return np.array(_EYES[view], float) * [1 if _side_in_space(parts, side) == "left" else -1, 1, 1]


def angles_of(eye: FloatArray, view: str) -> tuple[float, float]:
    """Return matplotlib's elevation and azimuth."""
    if eye[2]:
        return 90 * eye[2], -90.0 if view == "flat" else 0.0
    return 0.0, float(np.degrees(np.arctan2(eye[1], eye[0])))


def orientation_marks(
    geometry: Geometry, parts: dict[str, Part], side: str, view: str
) -> list[str]:
    """Name the page's right and up, for a mesh whose shape does not tell. A cortex's does."""
    is_large = np.ptp(parts[side].mesh.coords, axis=0).max() > _CORTEX_LENGTH
    if geometry.origin.template or (
        geometry.is_sided and is_large and not geometry.origin.structure
    ):
        return []
    eye = eye_of(parts, side, view)
    azimuth = np.radians(angles_of(eye, view)[1])
    right = np.array([-np.sin(azimuth), np.cos(azimuth), 0]).round()
    is_anatomical = geometry.is_sided and _is_ras(parts, side)
    names = (
        ["L", "R", "P", "A", "I", "S"] if is_anatomical else ["-x", "+x", "-y", "+y", "-z", "+z"]
    )
    return [
        names[2 * np.abs(way).argmax() + (way.sum() > 0)] for way in (right, np.cross(eye, right))
    ]


def _is_ras(parts: dict[str, Part], side: str) -> bool:
    coords, outward = parts[side].mesh.coords, -1 if side == "left" else 1
    centre = coords.mean(axis=0)
    return bool(
        outward * centre[0] > -np.ptp(coords[:, 0]) / 4 and np.abs(centre[1:]).max() < _HEAD_RADIUS
    )
