"""Read a volume a few maps at a time, and find places on its grid.

Voxels are numbered as in the file, with the first axis fastest.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from nibabel.affines import apply_affine
from nibabel.arrayproxy import ArrayProxy

from nilearn_smfpca._typing import AnyArray, BoolArray, FloatArray, IntArray
from nilearn_smfpca.formats.contents import Volume, opened


def maps_in(volume: Volume) -> Iterator[AnyArray]:
    """Yield the voxels of each map. A file is read once, and never held whole."""
    data, shape = volume.data, (*volume.shape, volume.n_maps)
    if not (isinstance(data, ArrayProxy) and isinstance(data.file_like, str)):
        array = np.asanyarray(data).reshape(shape, order="F")
        yield from (array[..., index].ravel(order="F") for index in range(volume.n_maps))
        return
    with opened(Path(data.file_like)) as (stream, _):
        layout = shape, data.dtype, data.offset, data.slope, data.inter
        proxy = ArrayProxy(stream, layout, mmap=False)
        yield from (proxy[..., index].ravel(order="F") for index in range(volume.n_maps))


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
        values = next(maps_in(volume)).reshape(volume.shape, order="F")
        return cls(np.isfinite(values) & (values != 0), volume.affine)

    @property
    def centres(self) -> FloatArray:
        """The positions of its voxels."""
        return np.asarray(apply_affine(self.affine, np.argwhere(self.inside)))

    def holds(self, points: FloatArray) -> BoolArray:
        """Mark the points that lie in one of its voxels."""
        voxels = voxels_at(points, self.inside.shape, self.affine)
        return (voxels >= 0) & self.inside.ravel(order="F")[voxels]
