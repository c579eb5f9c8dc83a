"""Project volumes onto a mesh, and look for signs that they are in another space."""

from dataclasses import dataclass, replace
from functools import partial
from itertools import product
from pathlib import Path

import numpy as np
from nibabel.affines import apply_affine
from scipy import sparse

from nilearn_smfpca._checks import warn
from nilearn_smfpca._typing import AnyArray, BoolArray, FloatArray, IntArray
from nilearn_smfpca.fem.cache import CACHE, fingerprint
from nilearn_smfpca.formats.contents import Maps, Volume
from nilearn_smfpca.formats.sidecars import entities_of
from nilearn_smfpca.formats.volumes import Region, centres_of, maps_in, numbered, voxels_at
from nilearn_smfpca.inputs.geometry import FSLR, Geometry, as_geometry, template_file

_N_DEPTHS, _REACH = 10, 3.0  # points per vertex, and mm each way along a normal, as in nilearn
PROJECTED = (
    "The volumes were projected onto the mesh by linear interpolation at ten depths, which is "
    "coarser than surface registration."
)
_NATIVE = {"t1w", "t2w", "anat", "fsnative", "native", "individual", "orig", "acpc", "scanner"}
_NATIVE |= {"func", "bold", "boldref", "sbref", "run", "session"}
_MOST_OUTSIDE = 0.2  # of the vertices
_LEAST_BRAIN, _LEAST_BACKGROUND = 7e5, 0.2  # in cubic mm, and as a share of the voxels
_PATCHY = 0.6  # of an atlas's voxels equal the next one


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
        key, build = (
            (grid, geometry.origin.template, for_labels),
            partial(_built, volume, geometry, for_labels),
        )
        return CACHE.get(key, build, lambda each: 16 * each.weights.nnz + 32 * len(each.voxels))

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


@dataclass(frozen=True)
class Validity:
    """Which voxels hold data, besides being finite."""

    brain: Region | None = None
    missing_code: float = np.nan

    def on(self, sampler: Sampler) -> BoolArray:
        """Mark the sampler's voxels that lie in the brain."""
        if self.brain is None:
            return np.ones(len(sampler.voxels), dtype=bool)
        return self.brain.holds(sampler.centres)


def brain_in(mask: Maps | None) -> Region | None:
    """Return the voxels of a mask, if it is a volume."""
    return None if mask is None or mask.volume is None else Region.of(mask.volume)


def projected(
    maps: Maps, geometry: Geometry, validity: Validity | None = None, as_labels: bool = False
) -> Maps:
    """Sample a volume at the vertices. Anything else is returned as it is."""
    if (volume := maps.volume) is None:
        return maps
    validity = validity or Validity()
    sampler = Sampler.of(volume, geometry, as_labels)
    key = sampler, id(validity.brain), str(validity.missing_code)
    if (values := volume.projections.get(key)) is None:
        check_space(maps, geometry)
        if as_labels:
            own = (each[sampler.voxels] for each in maps_in(volume))
            values = np.transpose([sampler.commonest(each, np.isfinite(each)) for each in own])
            # An atlas may be cropped to a nucleus, so only a grid far from the brain is suspect.
            check_coverage(maps, np.array([not sampler.weights.nnz]))
        else:
            values = _interpolated(volume, sampler, validity)
            is_outside = np.isnan(values)
            if validity.brain is not None:  # what the user has masked out is not lacking
                is_outside = is_outside[sampler.weights @ validity.on(sampler) > 0]
            check_coverage(maps, is_outside)
        if maps.index is not None:
            volume.projections[key] = values
    if maps.index is not None:
        values = values[:, [maps.index]]
    return replace(maps, parts=dict(geometry.split(values)), volume=None, index=None)


def is_atlas(volume: Volume) -> bool:
    """Tell whether a volume is one map of whole numbers, in patches of several kinds."""
    if volume.n_maps > 1:
        return False
    values = next(maps_in(volume))
    places = np.flatnonzero(np.isfinite(values[:-1]) & (values[:-1] != 0))
    if np.any(values[places] % 1) or len(np.unique(values[places])) < 2:
        return False
    grid = values.reshape(volume.shape, order="F")
    steps = [(np.diff(grid, axis=axis) == 0)[np.delete(grid, 0, axis) != 0] for axis in range(3)]
    return all(each.mean() > _PATCHY for each in steps if each.size)


def _interpolated(volume: Volume, sampler: Sampler, validity: Validity) -> AnyArray:
    values = np.empty((volume.n_maps, sampler.weights.shape[0]))
    in_brain, voxel_size = validity.on(sampler), abs(np.linalg.det(volume.affine[:3, :3]))
    for row, voxels in zip(values, maps_in(volume), strict=True):
        own = voxels[sampler.voxels]
        valid = in_brain & np.isfinite(own) & (own != validity.missing_code)
        # Many programs write 0 around the brain. In a thresholded map, 0 is a value.
        n_zeros = np.sum(voxels == 0)
        filled = (np.isfinite(voxels).sum() - n_zeros) * voxel_size
        if filled > _LEAST_BRAIN and n_zeros > _LEAST_BACKGROUND * len(voxels):
            valid &= own != 0
        row[:] = sampler.mean(own, valid)
    return values.T


def check_space(maps: Maps, geometry: Geometry) -> None:
    """Refuse a subject's own space on a template, and pass on any doubt of the header's."""
    entities = entities_of(Path(maps.name))
    space = entities.get("space", "")
    # fMRIPrep names no space in a subject's own.
    is_unnamed = not space and "sub" in entities and entities.get("desc") in ("preproc", "brain")
    if (space.lower() in _NATIVE or is_unnamed) and _is_template(geometry):
        raise ValueError(
            f"By its name, {maps.name} is in the subject's own, native space "
            f"({space or 'none is named'}), but the mesh is a template's. Give the volume in an "
            "MNI space, or that subject's own surfaces as mesh=."
        )
    if maps.volume is not None and maps.volume.doubt:
        warn(f"{maps.name} {maps.volume.doubt}. {_advice(maps)} Check that its left is the mesh's.")


def check_coverage(maps: Maps, is_outside: BoolArray) -> None:
    """Warn if many vertices have no voxel with data."""
    if (share := is_outside.mean() if is_outside.size else 1.0) > _MOST_OUTSIDE:
        warn(f"{share:.0%} of the cortex falls outside the data of {maps.name}. {_advice(maps)}")


def _advice(maps: Maps) -> str:
    space = entities_of(Path(maps.name)).get("space")
    stated = f"Its name says the space {space}" if space else "Its name states no space"
    return f"{stated}. It must be in the mesh's, which for a named mesh is MNI space."


def _is_template(geometry: Geometry) -> bool:
    side, mesh = next(iter(geometry.parts.items()))
    if geometry.origin.template or mesh.n_vertices != 10242:
        return bool(geometry.origin.template)
    return np.allclose(mesh.coords, as_geometry({side: "fsaverage5"}).joined.coords, atol=1e-3)
