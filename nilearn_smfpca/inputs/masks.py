"""Read the ``mask`` argument, and apply a masker's settings one subject at a time."""

from __future__ import annotations

import re
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from nilearn.image import smooth_img
from nilearn.maskers import SurfaceMasker
from sklearn.frozen import FrozenEstimator

from nilearn_smfpca._typing import AnyArray, BoolArray, FloatArray
from nilearn_smfpca.formats.contents import UNLABELLED, Maps
from nilearn_smfpca.inputs.geometry import Geometry
from nilearn_smfpca.inputs.images import MapLike, labels_on, on_geometry, read_maps

MaskLike: TypeAlias = SurfaceMasker | FrozenEstimator | MapLike
_BACKGROUND = r"^\W*$|unknown|unlabel|unassigned|background|medial.?wall|^none$|^bg$"
_ACROSS_SUBJECTS = ("detrend", "low_pass", "high_pass", "high_variance_confounds", "clean_args")


def unwrap_masker(mask: Any) -> SurfaceMasker | None:
    """Return the masker, frozen or not, if that is what the mask is."""
    while isinstance(mask, FrozenEstimator):
        mask = mask.estimator
    return mask if isinstance(mask, SurfaceMasker) else None


def read_mask(mask: Any) -> Maps | None:
    """Return the mask's values; None if there is no mask, or a masker without one."""
    if (masker := unwrap_masker(mask)) is not None:
        mask = getattr(masker, "mask_img_", None) or masker.mask_img
    return None if mask is None else read_maps(mask, "The mask")


def mask_on(mask: Maps | None, geometry: Geometry) -> BoolArray:
    """Mark the vertices where every map of the mask is finite and not zero."""
    if mask is None:
        return np.ones(geometry.n_vertices, dtype=bool)
    values = on_geometry(mask, geometry, is_region=True)
    inside = np.isfinite(values) & (values != 0)
    for side, names in labels_on(mask, geometry).items():
        # In an atlas 0 may be a region like any other, and unlabelled vertices are not 0.
        own = geometry.sides == side
        inside[own] |= (values[own] == 0) & (not re.search(_BACKGROUND, names.get(0, ""), re.I))
        inside[own] &= (values[own] != UNLABELLED) | (UNLABELLED in names)
    inside = inside.all(axis=1)
    if not inside.any():
        raise ValueError(f"{mask.name} is empty: it selects no vertex. Give another mask, or none.")
    return inside


@dataclass(frozen=True)
class Preprocessing:
    """A masker's smoothing and standardizing, with the statistics of the training maps."""

    smoothing_fwhm: float | None = None
    blank: BoolArray | None = None  # vertices that never vary, such as the medial wall
    centre: FloatArray | None = None
    scale: FloatArray | None = None

    @classmethod
    def learn(
        cls, masker: SurfaceMasker, maps: AnyArray, blank: BoolArray, geometry: Geometry
    ) -> tuple[Preprocessing, AnyArray]:
        """Learn from (n_subjects, n_vertices) maps, and return them processed."""
        for setting in _ACROSS_SUBJECTS:
            if getattr(masker, setting):
                raise ValueError(
                    f"The masker's {setting} setting treats the subjects as one time series, so "
                    "a subject's scores would depend on the others in its batch. Remove it; "
                    "time series are cleaned by RSFCMapper."
                )
        fwhm = float(masker.smoothing_fwhm) if masker.smoothing_fwhm else None
        maps = cls(fwhm, blank).apply(maps, geometry)
        if not masker.standardize:
            return cls(fwhm, blank), maps
        observed = np.ma.masked_invalid(maps.astype(float))
        centre = observed.mean(axis=0).filled(0)
        if masker.standardize == "psc":
            scale = np.abs(centre) / 100
        elif masker.standardize in (True, "zscore_sample"):
            scale = observed.std(axis=0, ddof=1).filled(0)
        else:
            raise ValueError(
                f"The masker's standardize must be 'zscore_sample', 'psc' or None, got "
                f"{masker.standardize!r}."
            )
        scale[blank | (scale == 0)] = 1
        return cls(fwhm, blank, centre, scale), (maps - centre) / scale

    def apply(self, maps: AnyArray, geometry: Geometry) -> AnyArray:
        """Process each map alone. Missing values stay missing and are not taken for 0."""
        if self.smoothing_fwhm and self.blank is not None:
            # As in nilearn the wall counts as 0, here whichever way it is coded.
            holes = np.isnan(maps) & ~self.blank
            smoothed = self._smooth(np.where(holes | self.blank, 0.0, maps), geometry)
            if holes.any():
                smoothed /= np.where(holes, 1, self._smooth(1.0 - holes, geometry))
            maps = np.where(holes | self.blank | np.isinf(maps), maps, smoothed)
        if self.centre is None or self.scale is None:
            return maps
        return (maps - self.centre) / self.scale

    def _smooth(self, maps: AnyArray, geometry: Geometry) -> FloatArray:
        smoothed = smooth_img(geometry.image(maps.astype(float)), self.smoothing_fwhm)
        return on_geometry(read_maps(smoothed), geometry).T
