"""Lay out rows of surface views, each with its title and its colour scale."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from nilearn.surface import InMemoryMesh

from nilearn_smfpca._checks import check_choice, check_positive, warn
from nilearn_smfpca._typing import BoolArray, FloatArray, PathLike
from nilearn_smfpca.fem.mesh import Mesh
from nilearn_smfpca.inputs import MapLike, MeshLike
from nilearn_smfpca.inputs.geometry import FSLR, Geometry, as_geometry, template_file
from nilearn_smfpca.inputs.images import parts_on, read_maps
from nilearn_smfpca.plotting.common import Figure, finish, literal, pyplot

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
DIVERGING = "RdBu_r"
_TAIL = 0.002
_MINOR_SIGN = 0.05  # one sign may reach this share of the other, and still be an accident
_PANEL_WIDTH, _BAR_WIDTH, _TITLE_HEIGHT, _MARK_LENGTH = 2.3, 1.15, 0.36, 0.2  # inches
_ARROW = {"arrowstyle": "<-", "color": "0.3", "linewidth": 0.7, "shrinkA": 0, "shrinkB": 0}
_MARK: dict[str, Any] = {
    "ha": "center",
    "va": "center",
    "size": 7,
    "color": "0.3",
    "annotation_clip": False,
}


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
    given = None if surf_mesh is None else as_geometry(surf_mesh)
    if given is not None:
        given = (given.hemispheres if geometry.is_sided else given).narrowed_to(geometry.parts)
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
    return np.minimum(np.abs(mesh.normals @ eye), 1)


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


@dataclass(frozen=True)
class Scale:
    """Limits, a colour map, and the size under which values are hidden."""

    vmin: float
    vmax: float
    cmap: Any = DIVERGING
    threshold: float = 0.0

    def overridden(
        self,
        values: FloatArray,
        cmap: Any,
        vmin: float | None,
        vmax: float | None,
        threshold: float | str | None,
    ) -> Scale:
        """Apply nilearn's arguments. A symmetric scale stays so if only ``vmax`` is given."""
        if vmin is None:
            vmin = -vmax if vmax is not None and self.vmin == -self.vmax else self.vmin
        vmax = self.vmax if vmax is None else vmax
        if not vmin < vmax:
            raise ValueError(f"vmin ({vmin:g}) must be below vmax ({vmax:g}). Give both.")
        if isinstance(threshold, str) and re.fullmatch(r"\d\d?(\.\d+)?%", threshold):
            threshold = float(np.nanpercentile(np.abs(values), float(threshold[:-1])))
        if threshold is not None:
            check_positive(threshold, "threshold", allow_zero=True)
        return Scale(vmin, vmax, self.cmap if cmap is None else cmap, float(threshold or 0))


def symmetric(values: FloatArray) -> Scale:
    """Return a scale around 0 that a few outlying vertices do not set."""
    sizes = np.abs(values[np.isfinite(values) & (values != 0)])
    limit = float(np.quantile(sizes, 1 - _TAIL)) if sizes.size else 1.0
    return Scale(-limit, limit)


def natural(values: FloatArray, among: FloatArray) -> Scale:
    """Return a diverging scale if the figure's maps really take both signs, else their range."""
    finite = values[np.isfinite(values)]
    if not finite.size:
        return symmetric(values)
    low, high = np.nanquantile(among, [5 * _TAIL, 1 - 5 * _TAIL])
    if min(-low, high) > _MINOR_SIGN * max(-low, high):
        return symmetric(values)
    low, high = np.quantile(finite, [5 * _TAIL, 1 - 5 * _TAIL])
    usual = finite[np.abs(finite - (low + high) / 2) <= 2 * (high - low)] if high > low else finite
    margin = 0.0 if np.ptp(usual) else abs(usual[0]) or 1.0
    return Scale(float(usual.min() - margin), float(usual.max() + margin), "viridis")


@dataclass(frozen=True)
class Row:
    """One map, with NaN where nothing is to be shown."""

    values: FloatArray
    title: str
    scale: Scale
    label: str  # of the colour bar
    outline: BoolArray | None = None
    outline_colour: str | None = None  # by default it marks significance, and the rest fades


def draw_rows(
    geometry: Geometry,
    rows: Sequence[Row],
    surf_mesh: MeshLike | None = None,
    bg_map: MapLike | None = None,
    views: Sequence[str] | None = None,
    output_file: PathLike | None = None,
    *,
    cmap: Any = None,
    vmin: float | None = None,
    vmax: float | None = None,
    threshold: float | str | None = None,
    title: str | Sequence[str] | None = None,
    label: str | None = None,
    dpi: float | None = None,
) -> Figure:
    """Draw each map in every view of every hemisphere."""
    plt = pyplot()
    from nilearn_smfpca.plotting.shading import Paint, PaintedSurface

    if title is not None and not isinstance(title, str) and len(title) != len(rows):
        raise ValueError(f"title has {len(title)} entries but there are {len(rows)} maps.")
    heading = title if isinstance(title, str) and len(rows) > 1 else None
    titles = [row.title for row in rows] if title is None or heading else np.atleast_1d(title)
    scales = [row.scale.overridden(row.values, cmap, vmin, vmax, threshold) for row in rows]
    geometry = geometry.hemispheres
    parts = display_parts(geometry, surf_mesh, bg_map)
    views = chosen_views(geometry, parts, views)
    # The right hemisphere's views are mirrored, so that the medial ones meet in the middle.
    columns = [(side, view) for side in parts for view in views[:: 1 if side == "left" else -1]]
    extents = np.array([extent_of(parts[side].mesh, view) for side, view in columns])
    inches_per_unit = 0.95 * _PANEL_WIDTH / extents.max()
    panel_height = max(extents[:, 1].max() * inches_per_unit + 0.1, 1.4)
    marks = [orientation_marks(geometry, parts, *column) for column in columns]
    top = len(rows) * (panel_height + _TITLE_HEIGHT) + _TITLE_HEIGHT
    if any(marks):
        top += 0.15
    height = top + _TITLE_HEIGHT if heading else top
    inches = np.array([len(columns) * _PANEL_WIDTH + _BAR_WIDTH, height])
    figure = plt.figure(figsize=tuple(inches))
    if heading:
        figure.suptitle(heading, y=1 - 0.08 / inches[1], size=13, parse_math=False)

    for index, (row, scale) in enumerate(zip(rows, scales, strict=True)):
        middle = top - index * (panel_height + _TITLE_HEIGHT) - _TITLE_HEIGHT - panel_height / 2
        corner = (0.1, middle + panel_height / 2 + 0.1) / inches
        figure.text(*corner, titles[index], size=11, parse_math=False)
        colours = plt.cm.ScalarMappable(plt.Normalize(scale.vmin, scale.vmax), scale.cmap)
        for position, (side, view) in enumerate(columns):
            box = [(position * _PANEL_WIDTH, middle - _PANEL_WIDTH / 2), (_PANEL_WIDTH,) * 2]
            axes = figure.add_axes((box / inches).ravel(), projection="3d", facecolor="none")
            part, eye, own = parts[side], eye_of(parts, side, view), geometry.sides == side
            _aim(axes, part, angles_of(eye, view), _PANEL_WIDTH / inches_per_unit)
            if (shading := part.shading) is None:
                shading = 0.1 + 0.75 * (1 - facing(part.mesh, eye))
            outline = None if row.outline is None else row.outline[own]
            paint = Paint(
                row.values[own], colours, scale.threshold, shading, outline, row.outline_colour
            )
            axes.add_artist(PaintedSurface(part.mesh, paint))
        corner = inches[0] - _BAR_WIDTH + 0.1, middle - 0.42 * panel_height
        box = [corner, (0.12, 0.84 * panel_height)]
        bar = figure.add_axes((box / inches).ravel())
        _add_bar(bar, colours, scale, row.label if label is None else label)
    for position, column in enumerate(columns):
        where = ((position + 0.5) * _PANEL_WIDTH, 0.12) / inches
        figure.text(*where, view_label(geometry, parts, *column), ha="center", size=9, color="0.3")
        _add_marks(figure, position, marks[position])
    return finish(figure, output_file, dpi)


def _aim(axes: Any, part: Part, angles: tuple[float, float], span: float) -> None:
    coords = part.mesh.coords
    limits = (coords.min(axis=0) + coords.max(axis=0))[:, None] / 2 + np.array([-span, span]) / 2
    axes.set(xlim=limits[0], ylim=limits[1], zlim=limits[2], proj_type="ortho")
    axes.set_box_aspect((1, 1, 1), zoom=1.68)  # at which the limits just fill the panel
    axes.view_init(*angles)
    axes.set_axis_off()


def _add_bar(axes: Any, colours: Any, scale: Scale, label: str) -> None:
    bar = axes.figure.colorbar(colours, cax=axes, format="%.3g")
    bar.set_label(literal(label, 22), size=8)
    axes.tick_params(labelsize=8)
    axes.locator_params(nbins=5)
    if scale.threshold:
        axes.axhspan(-scale.threshold, scale.threshold, color="0.7", linewidth=0)
        axes.set_ylim(scale.vmin, scale.vmax)


def _add_marks(figure: Figure, position: int, names: list[str]) -> None:
    """Draw arrows to the right and upwards, in the corner under a column."""
    corner = np.array([position * _PANEL_WIDTH + 0.15, 0.16])
    for name, way in zip(names, np.eye(2), strict=False):
        tip, axes = corner + (_MARK_LENGTH + 0.1) * way, figure.axes[position]
        axes.annotate(name, corner, tip, figure.dpi_scale_trans, arrowprops=_ARROW, **_MARK)
