"""The sparse matrices that take the voxels of a grid to the vertices of a mesh."""

from dataclasses import dataclass
from itertools import product

import numpy as np
from nibabel.affines import apply_affine
from scipy import sparse

from nilearn_smfpca._typing import AnyArray, BoolArray, FloatArray, IntArray
from nilearn_smfpca.fem.cache import CACHE, fingerprint
from nilearn_smfpca.formats.contents import Volume
from nilearn_smfpca.formats.volumes import centres_of, numbered, voxels_at
from nilearn_smfpca.inputs.geometry import Geometry, as_geometry
from nilearn_smfpca.inputs.templates import FSLR, template_file

_N_DEPTHS, _REACH = 10, 3.0  # points per vertex, and mm each way along a normal, as in nilearn


@dataclass(frozen=True, eq=False)
class Sampler:
    """The voxels that a mesh touches, their positions, and each vertex's weights on them."""

    voxels: IntArray
    centres: FloatArray
    weights: sparse.csr_array

    @classmethod
    def of(cls, volume: Volume, geometry: Geometry, for_labels: bool = False) -> "Sampler":
        """Build the matrix, unless this grid and mesh were seen before."""
        mesh = geometry.joined
        grid = fingerprint(np.array(volume.shape), volume.affine, mesh.coords, mesh.faces)
        return CACHE.get(
            (grid, geometry.origin.template, for_labels),
            lambda: _built(volume, geometry, for_labels),
            lambda sampler: 16 * sampler.weights.nnz + 32 * len(sampler.voxels),
        )

    def mean(self, values: AnyArray, valid: BoolArray) -> FloatArray:
        """Interpolate among the valid voxels of one map. A vertex without any is NaN."""
        totals = self.weights @ valid
        return self.weights @ np.where(valid, values, 0) / np.where(totals > 0, totals, np.nan)

    def commonest(self, values: AnyArray, valid: BoolArray) -> FloatArray:
        """Take each vertex's commonest label, or NaN if it has none."""
        labels, codes = np.unique(values[valid], return_inverse=True)
        layout = np.flatnonzero(valid), codes
        is_label = sparse.csr_array((np.ones(len(codes)), layout), (len(values), len(labels) + 1))
        votes = sparse.csr_array(self.weights @ is_label)
        votes.sort_indices()
        winners = np.where(np.diff(votes.indptr) > 0, np.ravel(votes.argmax(axis=1)), -1)
        return np.append(labels, np.nan)[winners]


def _built(volume: Volume, geometry: Geometry, for_labels: bool) -> Sampler:
    outer, shape = geometry.joined.coords, volume.shape
    if (template := geometry.origin.template) and template != FSLR:
        white = {side: template_file(template, "white", side) for side in geometry.parts}
        inner = as_geometry(white).joined.coords
    else:
        step = _REACH * geometry.joined.normals()
        outer, inner = outer + step, outer - step

    def on_voxels(voxels: IntArray, weights: FloatArray) -> sparse.csr_array:
        rows = np.flatnonzero((voxels >= 0) & (weights > 1e-9))
        return sparse.csr_array((weights[rows], (rows, voxels[rows])), (len(outer), np.prod(shape)))

    total = on_voxels(np.zeros(0, int), np.zeros(0))
    for points in np.linspace(outer, inner, _N_DEPTHS):
        if for_labels:
            total += on_voxels(voxels_at(points, shape, volume.affine), np.ones(len(points)))
            continue
        places = apply_affine(np.linalg.inv(volume.affine), points)
        for corner in product((0, 1), repeat=3):
            indices = np.floor(places).astype(np.intp) + corner
            total += on_voxels(numbered(indices, shape), np.prod(1 - abs(places - indices), axis=1))
    voxels = np.unique(total.indices).astype(np.intp)
    return Sampler(voxels, centres_of(voxels, shape, volume.affine), total[:, voxels])
