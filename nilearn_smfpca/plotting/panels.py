"""Lay out rows of surface views, each with its title and its colour scale."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from nilearn_smfpca._checks import check_positive
from nilearn_smfpca._typing import BoolArray, FloatArray, PathLike
from nilearn_smfpca.inputs import MapLike, MeshLike
from nilearn_smfpca.inputs.geometry import Geometry
from nilearn_smfpca.plotting.common import finish, literal, pyplot
from nilearn_smfpca.plotting.views import (
    Part,
    angles_of,
    chosen_views,
    display_parts,
    extent_of,
    eye_of,
    facing,
    orientation_marks,
    view_label,
)

if TYPE_CHECKING:
    from matplotlib.figure import Figure

DIVERGING = "RdBu_r"
_TAIL = 0.002
_MINOR_SIGN = 0.05  # one sign may reach this share of the other, and still be an accident
_PANEL_WIDTH, _BAR_WIDTH, _TITLE_HEIGHT, _MARK_LENGTH = 2.3, 1.15, 0.36, 0.2  # inches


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
        return replace(
            self,
            vmin=vmin,
            vmax=vmax,
            cmap=self.cmap if cmap is None else cmap,
            threshold=float(threshold or 0),
        )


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
    outline_colour: str = "black"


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
        figure.text(
            *(0.1, middle + panel_height / 2 + 0.1) / inches,
            titles[index],
            size=11,
            parse_math=False,
        )
        colours = plt.cm.ScalarMappable(plt.Normalize(scale.vmin, scale.vmax), scale.cmap)
        for position, (side, view) in enumerate(columns):
            box = [(position * _PANEL_WIDTH, middle - _PANEL_WIDTH / 2), (_PANEL_WIDTH,) * 2]
            axes = figure.add_axes((box / inches).ravel(), projection="3d", facecolor="none")
            part, eye, own = parts[side], eye_of(parts, side, view), geometry.sides == side
            _aim(axes, part, angles_of(eye, view), _PANEL_WIDTH / inches_per_unit)
            shading = (
                0.1 + 0.75 * (1 - facing(part.mesh, eye)) if part.shading is None else part.shading
            )
            outline = None if row.outline is None else row.outline[own]
            paint = Paint(
                row.values[own], colours, scale.threshold, shading, outline, row.outline_colour
            )
            axes.add_artist(PaintedSurface(part.mesh, paint))
        box = [
            (inches[0] - _BAR_WIDTH + 0.1, middle - 0.42 * panel_height),
            (0.12, 0.84 * panel_height),
        ]
        _add_bar(
            figure.add_axes((box / inches).ravel()),
            colours,
            scale,
            row.label if label is None else label,
        )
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
        figure.axes[position].annotate(
            name,
            corner,
            corner + (_MARK_LENGTH + 0.1) * way,
            xycoords=figure.dpi_scale_trans,
            ha="center",
            va="center",
            size=7,
            color="0.3",
            arrowprops={
                "arrowstyle": "<-",
                "color": "0.3",
                "linewidth": 0.7,
                "shrinkA": 0,
                "shrinkB": 0,
            },
            annotation_clip=False,
        )
