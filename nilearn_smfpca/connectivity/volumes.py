"""Runs and seeds that are volumes."""

import itertools
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import numpy as np
from scipy import ndimage

from nilearn_smfpca._typing import AnyArray, BoolArray, FloatArray, IntArray
from nilearn_smfpca.connectivity.cleaning import has_signal
from nilearn_smfpca.formats.contents import Maps, Volume
from nilearn_smfpca.formats.files import read_maps_file
from nilearn_smfpca.formats.sidecars import brain_mask_of
from nilearn_smfpca.formats.volumes import Region, centres_of, maps_in, voxels_at
from nilearn_smfpca.inputs.geometry import Geometry
from nilearn_smfpca.inputs.volumes import Sampler, brain_in, check_space
from nilearn_smfpca.runtime.threads import slices

_ROWS_AT_ONCE = 4096
_STRAY = 0.2  # of a region's voxels may lie across the midline


def on_side(points: FloatArray, hemi: str | None) -> BoolArray:
    """Mark the points that ``hemi`` does not rule out. The midline belongs to both sides."""
    return np.asarray(points[:, 0] * {"left": -1, "right": 1}.get(hemi or "", 0) >= 0)


def region_on_side(inside: BoolArray, volume: Volume, hemi: str | None) -> Region:
    """Keep the voxels of one side, if one is named."""
    inside = inside.reshape(volume.shape, order="F").copy()
    inside[inside] = on_side(Region(inside, volume.affine).centres, hemi)
    return Region(inside, volume.affine)


def is_paired(region: Region) -> bool:
    """Tell whether a region has separate pieces on the two sides."""
    x = region.centres[:, 0]
    if not x.size or min(np.mean(x < 0), np.mean(x > 0)) < _STRAY:
        return False
    return bool(ndimage.label(region.inside, np.ones((3, 3, 3)))[1] > 1)


def voxels_within(
    volume: Volume, holds: Callable[[FloatArray], BoolArray], points: FloatArray
) -> IntArray:
    """Find the voxels whose centres a shape holds or, if it is too small, those at its points."""
    everywhere = np.arange(np.prod(volume.shape))
    found = np.flatnonzero(holds(centres_of(everywhere, volume.shape, volume.affine)))
    if not found.size:
        found = np.unique(voxels_at(points, volume.shape, volume.affine))
    return found[found >= 0]


def sample_run(
    run: Maps, geometry: Geometry, seeds: list[IntArray], mask: Region | None, kept: IntArray
) -> tuple[Maps, list[AnyArray]]:
    """Read a run once. Return it at the vertices, and each seed's voxels within the brain."""
    volume = run.volume
    assert volume is not None
    sampler, path = Sampler.of(volume, geometry), brain_mask_of(Path(run.name))
    brain = None if path is None else brain_in(read_maps_file(path))
    wanted = np.concatenate([sampler.voxels, *seeds])
    values = np.empty((volume.n_maps, len(wanted)), np.result_type(volume.data.dtype, np.float32))
    for row, frame in zip(values, maps_in(volume), strict=True):
        row[:] = frame[wanted]

    valid = np.zeros(len(wanted), dtype=bool)
    for rows in slices(len(wanted), _ROWS_AT_ONCE):
        valid[rows] = has_signal(values[kept, rows].T)
    if brain is not None:
        valid &= brain.holds(centres_of(wanted, volume.shape, volume.affine))
    ends = np.cumsum([len(each) for each in (sampler.voxels, *seeds)])
    members = [values[:, a:b][:, valid[a:b]].T for a, b in itertools.pairwise(ends)]

    valid = valid[: ends[0]]
    check_space(run, geometry, sampler.weights @ valid == 0)
    if mask is not None:
        valid &= mask.holds(sampler.centres)
    used = np.flatnonzero(valid)
    weights = sampler.weights[:, used]
    totals = weights.sum(axis=1)
    totals = np.where(totals > 0, totals, np.nan)
    with np.errstate(invalid="ignore"):  # censored frames may hold anything
        series = np.array(
            [(weights @ frame[used] / totals).astype(frame.dtype) for frame in values]
        )
    return replace(run, parts=dict(geometry.split(series.T)), volume=None), members
