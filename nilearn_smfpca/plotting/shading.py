"""Paint a surface pixel by pixel, at whatever resolution the figure is drawn.

matplotlib gives each triangle one colour, which shows as facets in print. Here values, shading
and outlines are interpolated within the triangles, and a figure takes two fifths less time than
with nilearn's ``plot_surf``. This module needs matplotlib at import.
"""

from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.cm import ScalarMappable
from matplotlib.colors import to_rgb
from mpl_toolkits.mplot3d import proj3d
from scipy import ndimage, sparse

from nilearn_smfpca._typing import AnyArray, BoolArray, FloatArray
from nilearn_smfpca.fem.cache import CACHE, fingerprint
from nilearn_smfpca.fem.mesh import Mesh

_PIXELS_AT_ONCE = 2**21
_FINE_ENOUGH = 690  # pixels; a smaller panel is painted at a multiple of its size, to soften edges
_SHADE_ON_VALUES = 0.3  # of the shading; with more, values near 0 look like the grey of no value
_NO_VALUE = 0.7  # the brightness of the medial wall
_OUTLINE_POINTS, _FADED = 0.7, 0.3  # the latter is an opacity


@dataclass(frozen=True)
class Paint:
    """What is shown on one hemisphere."""

    values: FloatArray  # NaN where there is nothing
    colours: ScalarMappable
    threshold: float
    shading: FloatArray  # from 0 (white) to 1 (black)
    outline: BoolArray | None
    outline_colour: str | None  # None outlines what is significant, and fades the rest


class PaintedSurface(Artist):
    """A mesh in 3-D axes. What each pixel sees is found once for all figures of a view."""

    def __init__(self, mesh: Mesh, paint: Paint) -> None:
        super().__init__()
        self._mesh, self._paint = mesh, paint

    def draw(self, renderer: Any) -> None:
        """Paint at the renderer's resolution."""
        axes: Any = self.axes
        if not self.get_visible():
            return
        box, zoom = axes.bbox, renderer.get_image_magnification()
        size = max(round(box.width * zoom), 1)
        fine, mesh = max(round(_FINE_ENOUGH / size), 1), self._mesh

        def visible() -> tuple[BoolArray, sparse.csr_array]:
            x, y, depth = proj3d.proj_transform(*mesh.coords.T, axes.M)
            page = (axes.transData.transform(np.c_[x, y]) - box.p0) * size * fine / box.width
            return _visible(page, depth, mesh.faces, size * fine)

        key = fingerprint(mesh.coords, mesh.faces, axes.M, np.array(size * fine))
        covered, weights = CACHE.get(key, visible, lambda view: 20 * view[1].nnz)
        width = _OUTLINE_POINTS * renderer.points_to_pixels(1) * zoom * fine
        rgba = _painted(self._paint, covered, weights, width)
        if fine > 1:
            shifts = product(range(fine), repeat=2)
            sums = np.array([rgba[i::fine, j::fine] for i, j in shifts]).sum(0, np.float32)
            sums[..., :3] *= 255 / np.maximum(sums[..., 3:], 1)
            sums[..., 3] /= fine**2
            rgba = sums.round().astype(np.uint8)
        context = renderer.new_gc()
        renderer.draw_image(context, box.x0, box.y0, rgba)
        context.restore()


def _visible(
    page: FloatArray, depth: FloatArray, faces: Any, size: int
) -> tuple[BoolArray, sparse.csr_array]:
    """Mark the pixels on the surface, and weigh the corners of the nearest triangle at each."""
    corners = page[faces] - 0.5
    low = np.clip(np.ceil(corners.min(axis=1)), 0, size).astype(int)
    spans = np.clip(np.floor(corners.max(axis=1)) + 1, 0, size).astype(int) - low
    u, v = corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0]
    area = u[:, 0] * v[:, 1] - u[:, 1] * v[:, 0]
    counts = np.maximum(spans, 0).prod(axis=1) * (area != 0)
    nearest, seen = np.full(size**2, np.inf), np.zeros(size**2, int)
    weights = np.zeros((size**2, 3))
    for some in np.array_split(np.arange(len(faces)), 1 + counts.sum() // _PIXELS_AT_ONCE):
        face = np.repeat(some, counts[some])
        starts = np.cumsum(counts[some]) - counts[some]
        rank = np.arange(len(face)) - np.repeat(starts, counts[some])
        row, column = np.divmod(rank, spans[face, 0])
        column, row = column + low[face, 0], row + low[face, 1]
        x, y = column - corners[face, 0, 0], row - corners[face, 0, 1]
        second = (x * v[face, 1] - y * v[face, 0]) / area[face]
        third = (y * u[face, 0] - x * u[face, 1]) / area[face]
        inside = np.minimum(np.minimum(second, third), 1 - second - third) > -1e-9
        face, pixel = face[inside], (row * size + column)[inside]
        shares = np.c_[1 - second[inside] - third[inside], second[inside], third[inside]]
        distance = np.einsum("pc,pc->p", shares, depth[faces[face]])
        np.minimum.at(nearest, pixel, distance)
        front = distance == nearest[pixel]
        seen[pixel[front]], weights[pixel[front]] = face[front], shares[front]
    covered = np.isfinite(nearest)
    layout = faces[seen[covered]].ravel(), 3 * np.arange(covered.sum() + 1)
    matrix = sparse.csr_array((weights[covered].ravel(), *layout), (covered.sum(), len(page)))
    return covered.reshape(size, size), matrix


def _painted(paint: Paint, covered: BoolArray, weights: sparse.csr_array, width: float) -> AnyArray:
    """Return the colour of each pixel, bottom row first."""
    known = weights @ np.isfinite(paint.values)
    values = weights @ np.nan_to_num(paint.values) / np.maximum(known, 1e-9)
    is_shown = (known > 0.5) & (np.abs(values) >= paint.threshold)
    shade = (weights @ paint.shading).astype(np.float32)
    colours = paint.colours.to_rgba(values, bytes=True)
    colours[~is_shown] = 255
    is_inside = (
        np.zeros(len(values), bool) if paint.outline is None else weights @ paint.outline > 0.5
    )
    if paint.outline is not None and paint.outline_colour is None:
        colours[~is_inside] = 255 - _FADED * (255 - colours[~is_inside])
    light = np.where(
        is_shown, 1 - _SHADE_ON_VALUES * shade, np.where(known > 0.5, 1, _NO_VALUE) * (1 - shade)
    )
    colours = (colours * light[:, None].astype(np.float32) + 0.5).astype(np.uint8)
    colours[:, 3] = 255
    pixels = np.zeros(covered.shape, np.uint32)
    pixels[covered] = colours.view(np.uint32)[:, 0]
    rgba = pixels[..., None].view(np.uint8)
    if is_inside.any():
        inside = np.zeros_like(covered)
        inside[covered] = is_inside
        near = [
            ndimage.maximum_filter(each, 1 + 2 * max(round(width / 2), 1))
            for each in (inside, covered & ~inside)
        ]
        ink = np.round(255 * np.array(to_rgb(paint.outline_colour or "black")))
        rgba[near[0] & near[1] & covered, :3] = ink
    return rgba
