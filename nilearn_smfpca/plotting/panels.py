"""Lay out rows of surface views, drawn by nilearn."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from nilearn.surface import InMemoryMesh

from nilearn_smfpca._checks import check_choice
from nilearn_smfpca._typing import BoolArray, FloatArray
from nilearn_smfpca.fem.mesh import Mesh
from nilearn_smfpca.inputs.geometry import Geometry, as_geometry
from nilearn_smfpca.inputs.images import parts_on, read_maps
from nilearn_smfpca.inputs.templates import FSLR, template_file
from nilearn_smfpca.plotting.common import finish, pyplot

if TYPE_CHECKING:
    from matplotlib.figure import Figure

DIVERGING = "RdBu_r"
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
_PANEL_WIDTH, _BAR_WIDTH, _TITLE_HEIGHT = 2.3, 0.85, 0.36  # inches


@dataclass(frozen=True)
class Row:
    """One map, with NaN where nothing is to be shown."""

    values: FloatArray
    title: str
    limits: tuple[float, float]
    cmap: str = DIVERGING
    outline: BoolArray | None = None


@dataclass(frozen=True)
class Part:
    """One hemisphere as it is displayed."""

    mesh: Mesh
    shading: FloatArray | None  # from 0 (white) to 1 (black); None for plain lighting

    def nilearn_mesh(self) -> InMemoryMesh:
        """Make a centred copy, which nilearn may change."""
        coords = self.mesh.coords
        return InMemoryMesh(coords - coords.mean(axis=0), self.mesh.faces.copy())


def symmetric(values: FloatArray) -> tuple[float, float]:
    """Return colour limits around 0 that a few outlying vertices do not set."""
    sizes = np.abs(values[np.isfinite(values) & (values != 0)])
    limit = float(np.quantile(sizes, 0.998)) if sizes.size else 1.0
    return -limit, limit


def natural_scale(values: FloatArray, among: FloatArray) -> tuple[tuple[float, float], str]:
    """Return limits and a colour map: diverging if the figure's maps take both signs."""
    finite = values[np.isfinite(values)]
    if not finite.size or (np.any(among < 0) and np.any(among > 0)):
        return symmetric(values), DIVERGING
    margin = 0.0 if np.ptp(finite) else abs(finite[0]) or 1.0
    return (float(finite.min() - margin), float(finite.max() + margin)), "viridis"


def display_parts(geometry: Geometry, surf_mesh: Any, bg_map: Any) -> dict[str, Part]:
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
                warnings.warn(f"Drawing on the model's own surface. {error}", stacklevel=4)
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


def draw_rows(
    geometry: Geometry,
    rows: Sequence[Row],
    surf_mesh: Any = None,
    bg_map: Any = None,
    views: Sequence[str] | None = None,
    output_file: Any = None,
) -> Figure:
    """Draw each map in every view of every hemisphere, with a title and a colour bar."""
    plt = pyplot()
    parts = display_parts(geometry, surf_mesh, bg_map)
    views = [views] if isinstance(views, str) else views or _default_views(geometry, parts)
    for view in views:
        check_choice(view, "views", tuple(_EYES))
    # The right hemisphere's views are mirrored, so that the medial ones meet in the middle.
    columns = [(side, view) for side in parts for view in views[:: 1 if side == "left" else -1]]
    extents = np.array([_extent(parts[side].mesh, view) for side, view in columns])
    inches_per_unit = 0.95 * _PANEL_WIDTH / extents.max()
    panel_height = extents[:, 1].max() * inches_per_unit + 0.1
    width = len(columns) * _PANEL_WIDTH + _BAR_WIDTH
    height = len(rows) * (panel_height + _TITLE_HEIGHT) + _TITLE_HEIGHT
    figure = plt.figure(figsize=(width, height))
    inches = np.array([width, height])

    for index, row in enumerate(rows):
        bottom = height - (index + 1) * (panel_height + _TITLE_HEIGHT)
        middle = bottom + panel_height / 2
        figure.text(
            *(0.1, bottom + panel_height + 0.1) / inches, row.title, size=11, parse_math=False
        )
        for position, (side, view) in enumerate(columns):
            box = [(position * _PANEL_WIDTH, middle - _PANEL_WIDTH / 2), (_PANEL_WIDTH,) * 2]
            axes = figure.add_axes((box / inches).ravel(), projection="3d", facecolor="none")
            outline = None if row.outline is None else geometry.split(row.outline)[side]
            here = Row(geometry.split(row.values)[side], "", row.limits, row.cmap, outline)
            _draw(
                axes,
                parts[side],
                here,
                _side_in_space(parts, side),
                view,
                _PANEL_WIDTH / inches_per_unit,
            )
        box = [(width - _BAR_WIDTH + 0.1, middle - 0.4 * panel_height), (0.12, 0.8 * panel_height)]
        colours = plt.cm.ScalarMappable(plt.Normalize(*row.limits), row.cmap)
        bar = figure.colorbar(colours, cax=figure.add_axes((box / inches).ravel()), format="%.3g")
        bar.ax.tick_params(labelsize=8)
        bar.ax.locator_params(nbins=5)
    for position, (side, view) in enumerate(columns):
        label = _label(geometry, parts, side, view)
        where = ((position + 0.5) * _PANEL_WIDTH, 0.12) / inches
        figure.text(*where, label, ha="center", size=9, color="0.3")
    return finish(figure, output_file)


def _draw(axes: Any, part: Part, row: Row, side: str, view: str, span: float) -> None:
    from nilearn.plotting import plot_surf, plot_surf_contours

    mesh, shading = part.nilearn_mesh(), part.shading
    if shading is None:
        shading = 0.1 + 0.75 * (1 - _facing(part.mesh, _EYES[view]))
    shown = bool(np.isfinite(row.values).any())
    plot_surf(
        mesh,
        np.clip(row.values, *row.limits) if shown else np.zeros(len(row.values)),
        bg_map=shading,
        hemi=side,
        view=(90, -90) if view == "flat" else view,
        cmap=row.cmap,
        vmin=row.limits[0],
        vmax=row.limits[1],
        threshold=None if shown else row.limits[1],
        alpha=1.0,
        bg_on_data=True,
        colorbar=False,
        axes=axes,
    )
    if row.outline is not None and row.outline.any():
        roi = row.outline.astype(int)
        plot_surf_contours(mesh, roi, hemi=side, levels=[1], colors=["#00d000"], axes=axes)
    centre = (mesh.coordinates.min(axis=0) + mesh.coordinates.max(axis=0)) / 2
    limits = centre[:, None] + np.array([-span, span]) / 2
    axes.set(xlim=limits[0], ylim=limits[1], zlim=limits[2], proj_type="ortho")
    axes.set_box_aspect((1, 1, 1), zoom=1.68)  # at which the limits just fill the panel
    axes.collections[0].set(rasterized=True, clip_on=False)


def _facing(mesh: Mesh, eye: tuple[int, int, int]) -> FloatArray:
    """Return how squarely the surface faces the eye, from 0 to 1."""
    sides = mesh.sides()
    normals = np.zeros_like(mesh.coords)
    np.add.at(normals, mesh.faces, np.cross(sides[:, 0], sides[:, 1])[:, None])
    lengths = np.linalg.norm(normals, axis=1)
    return np.minimum(np.abs(normals @ eye) / np.where(lengths > 0, lengths, 1), 1)


def _extent(mesh: Mesh, view: str) -> FloatArray:
    """Return the width and the height of a mesh on the page."""
    across = [(1, 2), (0, 2), (0, 1) if view == "flat" else (1, 0)][np.flatnonzero(_EYES[view])[0]]
    return np.ptp(mesh.coords, axis=0)[list(across)]


def _default_views(geometry: Geometry, parts: dict[str, Part]) -> list[str]:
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


def _label(geometry: Geometry, parts: dict[str, Part], side: str, view: str) -> str:
    """Name a view anatomically only if the coordinates bear that out; else by its axis."""
    coords, outward = parts[side].mesh.coords, -1 if side == "left" else 1
    centre, sizes = coords.mean(axis=0), np.ptp(coords, axis=0)
    is_ras = outward * centre[0] > -sizes[0] / 4 and np.abs(centre[1:]).max() < _HEAD_RADIUS
    axis = np.flatnonzero(_EYES[view])[0]
    if geometry.is_sided and sizes[axis] < _FLAT * sizes.max():
        return side
    if geometry.is_sided and (is_ras or (axis == 0 and _offset(parts))):
        return f"{side} {view}"
    sign = _EYES[view][axis] * (-outward if axis == 0 else 1)
    return f"{side}, " * geometry.is_sided + f"from {'+' if sign > 0 else '-'}{'xyz'[axis]}"
