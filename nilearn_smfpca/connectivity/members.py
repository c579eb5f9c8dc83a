"""What a seed consists of, and where that is in a run."""

from dataclasses import dataclass, field, replace

import numpy as np

from nilearn_smfpca._typing import BoolArray, FloatArray, IntArray
from nilearn_smfpca.connectivity.volumes import on_side, voxels_within
from nilearn_smfpca.connectivity.voxels import AtlasVoxels, voxels_around
from nilearn_smfpca.formats.contents import Maps, Volume
from nilearn_smfpca.formats.volumes import Region


@dataclass(frozen=True)
class Sphere:
    """A seed given by its coordinate, which takes voxels where a run has some there."""

    centre: FloatArray
    radius: float
    hemi: str | None
    refusal: str  # why the surface cannot serve, if it cannot

    def holds(self, points: FloatArray) -> BoolArray:
        """Mark the points inside."""
        distances = np.linalg.norm(points - self.centre, axis=1)
        return (distances <= self.radius + 1e-6) & on_side(points, self.hemi)


@dataclass(frozen=True)
class Seed:
    """What is averaged: vertices, the voxels at some positions, and whole structures."""

    vertices: BoolArray
    voxels: FloatArray = field(default_factory=lambda: np.empty((0, 3)))
    structures: tuple[str, ...] = ()
    sphere: Sphere | None = None
    region: Region | None = None  # of a volume. The vertices are then its projection

    def voxels_of(self, run: Volume) -> IntArray | None:
        """Find the voxels of a run that stand for the whole seed; None if it is on the surface."""
        if self.region is not None:
            return voxels_within(run, self.region.holds, self.region.centres)
        if self.sphere is not None:
            return voxels_within(run, self.sphere.holds, self.sphere.centre[None])
        return None

    def placed_in(self, run: Maps) -> "Seed":
        """Settle whether a coordinate means the run's voxels or the surface."""
        if self.region is not None and run.voxels:
            centres = AtlasVoxels.of(run).centres
            return Seed(self.vertices, centres[self.region.holds(centres)])
        if self.region is not None and not self.vertices.any():
            raise ValueError(
                f"The seed does not reach the surface, and {run.name} holds no voxels. Give the "
                "runs as volumes, or as CIFTI files."
            )
        if (sphere := self.sphere) is None or run.volume is not None:
            return self
        voxels = voxels_around(run, sphere.centre, sphere.radius, sphere.hemi)
        if len(voxels):
            return Seed(np.zeros_like(self.vertices), voxels)
        if sphere.refusal:
            raise ValueError(sphere.refusal)
        return replace(self, sphere=None)
