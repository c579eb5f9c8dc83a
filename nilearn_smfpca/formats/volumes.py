"""Read a volume a few maps at a time, and find places on its grid.

Voxels are numbered as in the file, with the first axis fastest.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

import numpy as np
from nibabel.affines import apply_affine
from nibabel.arrayproxy import ArrayProxy
from scipy import ndimage

from nilearn_smfpca._typing import AnyArray, BoolArray, FloatArray, IntArray
from nilearn_smfpca.formats.contents import Volume, opened

_SCALING_ERROR, _COARSEST_STEP = 0.05, 0.9
_MOST_SHIFT = 0.05  # of a typical value: 8-bit integers shift 0 by up to 1/510 of the range
_TINY, _RIPPLE = 1e-3, 0.2  # of a typical value: a spline's ripple far from the brain, and near it
_RIPPLED = 0.01  # of the voxels are tiny, with each sign, after a spline
_NEIGHBOURS = ndimage.generate_binary_structure(3, 1) ^ np.pad([[[True]]], 1)


def maps_in(volume: Volume) -> Iterator[AnyArray]:
    """Yield the voxels of each map. A file is read once, and never held whole."""
    data, shape = volume.data, (*volume.shape, volume.n_maps)
    if not (isinstance(data, ArrayProxy) and isinstance(data.file_like, str)):
        array = np.asanyarray(data).reshape(shape, order="F")
        yield from (array[..., index].ravel(order="F") for index in range(volume.n_maps))
        return
    with opened(Path(data.file_like)) as (stream, _):
        read = scaled(data, stream, shape)
        yield from (read(index).ravel(order="F") for index in range(volume.n_maps))


def scaled(data: Any, stream: IO[bytes], shape: Any = None) -> Callable[[Any], AnyArray]:
    """Return a reader of a proxy's values by their last axis. AFNI has a factor for each map."""
    layout = shape or data.shape, data.dtype, data.offset, data.slope, data.inter
    proxy, factors = ArrayProxy(stream, layout, mmap=False), getattr(data, "scaling", None)

    def read(index: Any) -> AnyArray:
        values = np.asarray(proxy) if index is ... else proxy[..., index]
        return np.asarray(values if factors is None else values * factors[index])

    return read


def as_whole(values: AnyArray, step: float = 0) -> AnyArray:
    """Round labels that are whole up to the ``step`` of scaled integers. Leave anything else."""
    if values.dtype.kind != "f":
        return values
    rounded = np.round(values)
    with np.errstate(invalid="ignore"):
        is_off = np.abs(values - rounded) > max(_SCALING_ERROR, 0.51 * step)
    return values if is_off.any() or not np.nan_to_num(rounded).any() else rounded


def labels_in(volume: Volume) -> AnyArray:
    """Return the first map of a mask or an atlas."""
    step = abs(getattr(volume.data, "slope", 1))
    return as_whole(next(maps_in(volume)), step if step < _COARSEST_STEP else 0)


def background_in(voxels: AnyArray, volume: Volume, typical: float) -> BoolArray:
    """Mark a map's zeros, also if scaled integers shifted them or a spline rippled them.

    ``typical`` is the size of its values in the brain.
    """
    grid = np.nan_to_num(voxels, posinf=0, neginf=0).reshape(volume.shape, order="F")
    sizes = np.abs(grid, dtype=np.float32)
    levels, counts = np.unique(grid[:: len(grid) - 1], return_counts=True)  # on two of its faces
    level = levels[counts.argmax()]
    is_shifted = 2 * counts.max() > counts.sum() and 0 < abs(level) < _MOST_SHIFT * typical
    is_zero = voxels.reshape(volume.shape, order="F") == (level if is_shifted else 0)
    if volume.data.dtype.itemsize == 1:  # among so few levels, a lone 0 is a rounded value
        is_zero &= ndimage.binary_dilation(is_zero, _NEIGHBOURS)
    is_tiny = (sizes < _TINY * typical) & (sizes > 0) & ~is_zero
    if min(np.mean(is_tiny & (grid > 0)), np.mean(is_tiny & (grid < 0))) > _RIPPLED:
        calm = ndimage.binary_erosion(is_tiny | is_zero, border_value=1)
        is_zero |= ndimage.binary_dilation(calm, iterations=5, mask=sizes < _RIPPLE * typical)
    return np.asarray(is_zero.ravel(order="F"))


def voxels_at(points: FloatArray, shape: tuple[int, ...], affine: FloatArray) -> IntArray:
    """Return the voxel that holds each point, or -1 beyond the grid."""
    indices = np.floor(apply_affine(np.linalg.inv(affine), points) + 0.5).astype(np.intp)
    return numbered(indices, shape)


def numbered(indices: IntArray, shape: tuple[int, ...]) -> IntArray:
    """Turn rows of (i, j, k) into voxels, with -1 beyond the grid."""
    is_inside = np.all((indices >= 0) & (indices < shape), axis=1)
    return np.where(is_inside, indices @ [1, shape[0], shape[0] * shape[1]], -1)


def centres_of(voxels: IntArray, shape: tuple[int, ...], affine: FloatArray) -> FloatArray:
    """Return the positions of some voxels."""
    return np.asarray(apply_affine(affine, np.transpose(np.unravel_index(voxels, shape, "F"))))


@dataclass(frozen=True)
class Region:
    """Some of the voxels of a grid, such as a brain mask or a seed."""

    inside: BoolArray  # of the grid's shape
    affine: FloatArray

    @classmethod
    def of(cls, volume: Volume) -> "Region":
        """Take the voxels where the first map is finite and not zero."""
        values = labels_in(volume).reshape(volume.shape, order="F")
        return cls(np.isfinite(values) & (values != 0), volume.affine)

    @property
    def centres(self) -> FloatArray:
        """The positions of its voxels."""
        return np.asarray(apply_affine(self.affine, np.argwhere(self.inside)))

    def holds(self, points: FloatArray) -> BoolArray:
        """Mark the points that lie in one of its voxels."""
        voxels = voxels_at(points, self.inside.shape, self.affine)
        return (voxels >= 0) & self.inside.ravel(order="F")[voxels]
