"""Project volumes onto a mesh, and look for signs that they are in another space."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache, partial
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
from nibabel.affines import apply_affine
from scipy import sparse
from scipy.spatial import KDTree

from nilearn_smfpca._checks import warn
from nilearn_smfpca._typing import AnyArray, BoolArray, FloatArray, IntArray
from nilearn_smfpca.fem.cache import CACHE, fingerprint
from nilearn_smfpca.fem.surface import mass_matrix
from nilearn_smfpca.formats.contents import Maps, Volume, check_memory, named
from nilearn_smfpca.formats.files import read_maps_file, read_mesh_file
from nilearn_smfpca.formats.sidecars import entities_of
from nilearn_smfpca.formats.volumes import (
    Region,
    as_whole,
    background_in,
    centres_of,
    labels_in,
    maps_in,
    numbered,
    voxels_at,
)
from nilearn_smfpca.inputs.geometry import FSLR, Geometry, as_geometry, template_file

_N_DEPTHS, _REACH = 10, 3.0  # points per vertex, and mm each way along a normal, as in nilearn
PROJECTED = (
    "The volumes were projected onto the mesh by linear interpolation at ten depths, which is "
    "coarser than surface registration."
)
_ROUNDED = (
    "A volume is stored as scaled integers, so the few values that were rounded to its background "
    "count as background too. Floats would keep them."
)
_BLENDED = (
    "A volume was resampled with splines, which blend the voxels at the brain's edge with the "
    "background. If the subjects' masks differ, that can become a component. Give the volumes "
    "before resampling, since any grid can be projected."
)
_NATIVE = {"t1w", "t2w", "anat", "fsnative", "native", "individual", "orig", "acpc", "scanner"}
_NATIVE |= {"func", "bold", "boldref", "sbref", "run", "session"}
_MOST_OUTSIDE = 0.2  # of the vertices
_LEAST_ZEROS, _LEAST_COVERAGE = 0.2, 0.4  # of the voxels, and of the cortex
_UNSURE = (0.24, 0.43)  # coverages that both small grey-matter masks and mild thresholds have
_ADULT_MNI = re.compile(
    r"(mni|icbm)([_-]?(152|305|452|colin|2009|n27|caez|anat|nonlinear).*)?|ixi549space|std|standard|fslr|fsaverage.*"
)
_DISTORTED = {"infl": "inflated", "sphere": "spherical", "flat": "flat"}  # by nilearn's names
_THINNEST, _SMOOTHING_STEPS, _WALL_SHARE = 0.5, 40, 0.17  # in mm; to about 20 mm; of the vertices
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
            (grid, geometry.origin, for_labels),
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
    if distortion := distortion_of(geometry):
        raise ValueError(
            f"A volume cannot be sampled at this mesh, which is {distortion}: its coordinates are "
            "not anatomical. Give the pial or midthickness surface, or the mesh's name."
        )
    if (template := geometry.origin.template) and template != FSLR:
        white = {side: template_file(template, "white", side) for side in geometry.parts}
        inner = as_geometry(white).joined.coords
    else:
        step = _REACH * geometry.joined.normals
        outer, inner = outer + step, outer - step
    if to_scanner := geometry.origin.to_scanner:
        outer, inner = apply_affine(np.reshape(to_scanner, (4, 4)), [outer, inner])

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
    background: bool | None = None  # whether 0 is; if None, each file is judged by itself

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
    key = sampler, id(validity.brain), str(validity.missing_code), validity.background
    if (found := volume.projections.get(key)) is None:
        if as_labels:
            each_map = map(as_whole, maps_in(volume)) if volume.n_maps > 1 else [labels_in(volume)]
            own = (each[sampler.voxels] for each in each_map)
            found = np.transpose([sampler.commonest(each, np.isfinite(each)) for each in own]), ()
            # An atlas may be cropped to a nucleus, so only a grid far from the brain is suspect.
            is_outside = np.array([not sampler.weights.nnz])
        else:
            with named(maps.name):
                check_memory(8 * volume.n_maps * geometry.n_vertices)
            found = _interpolated(volume, sampler, validity)
            if validity.background is None and not zero_is_background(found[1]):
                found = _interpolated(volume, sampler, replace(validity, background=False))
            is_outside = np.isnan(found[0])
            if validity.brain is not None:  # what the user has masked out is not lacking
                is_outside = is_outside[sampler.weights @ validity.on(sampler) > 0]
        check_space(maps, geometry, is_outside)
        if maps.index is not None:
            volume.projections[key] = found
    wanted = slice(None) if maps.index is None else slice(maps.index, maps.index + 1)
    parts: Any = dict(geometry.split(found[0][:, wanted]))
    return replace(maps, parts=parts, volume=None, index=None, coverage=found[1][wanted])


def zero_is_background(coverage: Sequence[float]) -> bool:
    """Tell zeros around whole brains from those of thresholded maps, which are values.

    A map's coverage is the share of the cortex that is not 0. It is -1 if too few voxels are 0 to
    surround a brain, and NaN if none is.
    """
    if not (votes := [share for share in coverage if share >= 0]):
        return -1 not in coverage
    is_background = bool((usual := np.median(votes)) > _LEAST_COVERAGE)
    if _UNSURE[0] < usual < _UNSURE[1]:
        warn(
            f"The volumes are 0 on {1 - usual:.0%} of the cortex, which may be the background of a "
            f"grey-matter mask, or the result of a threshold. 0 is taken as "
            f"{'background' if is_background else 'a value'}. In a fit, missing_values=0 makes it "
            "background, and a volume as the mask makes it a value."
        )
    return is_background


def is_atlas(volume: Volume) -> bool:
    """Tell whether a volume is one map of whole numbers, in patches of several kinds."""
    if volume.n_maps > 1:
        return False
    values = labels_in(volume)
    places = np.flatnonzero(np.isfinite(values[:-1]) & (values[:-1] != 0))
    if np.any(values[places] % 1) or len(np.unique(values[places])) < 2:
        return False
    grid = values.reshape(volume.shape, order="F")
    steps = [(np.diff(grid, axis=axis) == 0)[np.delete(grid, 0, axis) != 0] for axis in range(3)]
    return all(each.mean() > _PATCHY for each in steps if each.size)


def _interpolated(
    volume: Volume, sampler: Sampler, validity: Validity
) -> tuple[AnyArray, tuple[float, ...]]:
    """Return the values at the vertices, and each map's coverage."""
    values, coverage = np.empty((volume.n_maps, sampler.weights.shape[0])), []
    doubts = set()
    in_brain, weights = validity.on(sampler), sampler.weights.sum(axis=0)
    for row, voxels in zip(values, maps_in(volume), strict=True):
        own, share = voxels[sampler.voxels], np.nan
        valid = in_brain & np.isfinite(own) & (own != validity.missing_code)
        typical = np.quantile(np.abs(own[valid], dtype=float), 0.9) if valid.any() else 0.0
        if (
            validity.background is not False
            and (is_zero := background_in(voxels, volume, typical)).any()
        ):
            valid &= ~is_zero[sampler.voxels]
            share = weights @ valid / (weights.sum() or 1) if is_zero.mean() > _LEAST_ZEROS else -1
            if (validity.background or share > _LEAST_COVERAGE) and (
                zeros := voxels[is_zero]
            ).any():
                doubts.add(_BLENDED if np.ptp(zeros) else _ROUNDED)
        row[:] = sampler.mean(own, valid)
        coverage.append(share)
    for doubt in sorted(doubts):
        warn(doubt)
    return values.T, tuple(coverage)


def check_space(maps: Maps, geometry: Geometry, is_outside: BoolArray | None = None) -> None:
    """Refuse a subject's own space on a template, and warn of any other sign of a wrong space.

    ``is_outside`` marks the vertices that have no voxel with data.
    """
    assert maps.volume is not None
    entities = entities_of(Path(maps.name))
    space = entities.get("space") or entities.get("tpl") or maps.volume.space
    # fMRIPrep names no space in a subject's own.
    is_unnamed = not space and "sub" in entities and entities.get("desc") in ("preproc", "brain")
    is_other = bool(is_unnamed or (space and not _ADULT_MNI.fullmatch(space.lower())))
    is_other = is_other and bool(geometry.origin.template or _fsaverage5_kind(geometry))
    if is_other and (is_unnamed or space.lower() in _NATIVE):
        raise ValueError(
            f"By its {'header' if maps.volume.space else 'name'}, {maps.name} is in the subject's "
            f"own, native space ({space or 'none is named'}), but the mesh is a template's. Give "
            "the volume in an MNI space, or that subject's own surfaces as mesh=."
        )
    stated = f"Its name says the space {space}" if space else "Its name states no space"
    advice = f"{stated}. It must be in the mesh's, which for a named mesh is MNI space."
    if maps.volume.doubt:
        warn(f"{maps.name} {maps.volume.doubt}. {advice} Check that its left is the mesh's.")
    share = 0 if is_outside is None else is_outside.mean() if is_outside.size else 1.0
    if share > _MOST_OUTSIDE:
        warn(f"{share:.0%} of the cortex falls outside the data of {maps.name}. {advice}")
    elif is_other:
        warn(
            f"The space {space} is not an adult MNI space, as the mesh's is, so the vertices may "
            "miss the cortex. Resample the volumes to MNI152, or give their own mesh=."
        )


def medial_wall(geometry: Geometry) -> BoolArray:
    """Mark the wall of a named fsaverage mesh: where fsaverage5 has next to no cortex around."""
    if geometry.origin.template in (None, FSLR):
        return np.zeros(geometry.n_vertices, dtype=bool)
    walls = []
    for side, mesh in geometry.parts.items():
        known = as_geometry({side: "fsaverage5"}).joined
        (thickness,) = read_maps_file(template_file("fsaverage5", "thick", side)).parts.values()
        share, mass = 1.0 * (np.ravel(thickness) < _THINNEST), mass_matrix(known)
        for _ in range(_SMOOTHING_STEPS):
            share = mass @ share / mass.sum(axis=1)
        walls.append(share[KDTree(known.coords).query(mesh.coords)[1]] > _WALL_SHARE)
    return np.concatenate(walls)


def distortion_of(geometry: Geometry) -> str | None:
    """Say if a mesh is inflated, spherical or flat, by its file or as one of fsaverage5's own."""
    if geometry.origin.distortion or geometry.origin.template:
        return geometry.origin.distortion
    return _DISTORTED.get(_fsaverage5_kind(geometry))


def _fsaverage5_kind(geometry: Geometry) -> str:
    """Recognise one of nilearn's fsaverage5 surfaces, though its plots shift them, or return ""."""
    side, mesh = next(iter(geometry.hemispheres.parts.items()))
    for kind in ("pial", "white", *_DISTORTED) if mesh.n_vertices == 10242 else ():
        if np.ptp(mesh.coords - _fsaverage5(kind, side), axis=0).max() < 1e-3:
            return kind
    return ""


@cache
def _fsaverage5(kind: str, side: str) -> AnyArray:
    return read_mesh_file(template_file("fsaverage5", kind, side)).coords
