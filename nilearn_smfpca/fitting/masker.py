"""A masker's smoothing and standardizing, applied to each subject alone."""

from __future__ import annotations

import copy
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from nilearn.image import smooth_img
from nilearn.maskers import SurfaceMasker

from nilearn_smfpca._checks import check_choice, warn
from nilearn_smfpca._typing import AnyArray, BoolArray, FloatArray
from nilearn_smfpca.core.dataset import Columns
from nilearn_smfpca.inputs.cohort import Cohort, without_code
from nilearn_smfpca.inputs.geometry import Geometry, as_geometry
from nilearn_smfpca.inputs.images import on_geometry, read_maps
from nilearn_smfpca.inputs.masks import mask_on

_ACROSS_SUBJECTS = ("detrend", "low_pass", "high_pass", "high_variance_confounds", "clean_args")


@dataclass(frozen=True, eq=False)
class MaskerSettings:
    """The settings, with the statistics of the training maps at all vertices."""

    smoothing_fwhm: float | None = None
    blank: BoolArray | None = None  # vertices that never vary, such as the medial wall
    centre: FloatArray | None = None
    scale: FloatArray | None = None

    @classmethod
    def fit(
        cls, masker: SurfaceMasker, cohort: Cohort, border: BoolArray
    ) -> tuple[MaskerSettings, AnyArray]:
        """Learn from a cohort of images, and return its maps transformed."""
        for setting in _ACROSS_SUBJECTS:
            if getattr(masker, setting):
                raise ValueError(
                    f"The masker's {setting} setting treats the subjects as one time series, so "
                    "a subject's scores would depend on the others in its batch. Remove it; "
                    "time series are cleaned by RSFCMapper."
                )
        check_choice(masker.standardize, "standardize", ("zscore_sample", "psc", None, True, False))
        columns = Columns.of(cohort.values)
        blank = columns.constant | (columns.counts == 0) | border
        settings = cls(float(masker.smoothing_fwhm or 0) or None, blank)
        maps = settings.transform(np.asarray(cohort.values), cohort.geometry)
        if masker.standardize:
            observed = np.ma.masked_invalid(maps.astype(float))
            centre = observed.mean(axis=0).filled(0)
            is_percent = masker.standardize == "psc"
            scale = np.abs(centre) / 100 if is_percent else observed.std(axis=0, ddof=1).filled(0)
            scale[blank | (scale == 0)] = 1
            settings = replace(settings, centre=centre, scale=scale)
        return settings, settings.standardized(maps)

    def transform(self, maps: AnyArray, geometry: Geometry) -> AnyArray:
        """Smooth and standardize. Missing values stay missing and are not taken for 0."""

        def smooth(maps: AnyArray) -> FloatArray:
            smoothed = smooth_img(geometry.image(maps.astype(float)), self.smoothing_fwhm)
            return on_geometry(read_maps(smoothed), geometry).T

        if self.smoothing_fwhm and self.blank is not None:
            # As in nilearn the wall counts as 0, here whichever way it is coded.
            missing = np.isnan(maps) & ~self.blank
            smoothed = smooth(np.where(missing | self.blank, 0.0, maps))
            if missing.any():
                smoothed /= np.where(missing, 1, smooth(1.0 - missing))
            maps = np.where(missing | self.blank | np.isinf(maps), maps, smoothed)
        return self.standardized(maps)

    def standardized(self, maps: AnyArray) -> AnyArray:
        """Subtract the centre and divide by the scale, if there are any."""
        return maps if self.scale is None else (maps - self.centre) / self.scale

    def inverse_transform(self, maps: FloatArray, vertices: BoolArray) -> FloatArray:
        """Bring the values at some vertices back to the data's unit."""
        if self.scale is None or self.centre is None:
            return maps
        return maps * self.scale[vertices] + self.centre[vertices]

    def check_array(self, maps: AnyArray, vertices: BoolArray) -> None:
        """Warn of an array that is plainly nearer to the data's unit than to the standardized."""
        if self.centre is not None:
            from_raw, from_zero = (np.nansum((maps - at) ** 2) for at in (self.centre[vertices], 0))
            if 2 * from_raw < from_zero:
                warn(
                    "X is an array, so it is taken as standardized already, but it does not look "
                    "so. Give the images, or the output of masker_.transform."
                )


class FittedMasker(SurfaceMasker):
    """A masker that transforms images just as a model does, with its training statistics."""

    settings_: MaskerSettings
    missing_values_: float

    def __sklearn_clone__(self) -> FittedMasker:
        return copy.copy(self)  # as for a FrozenEstimator, nothing can be learnt again

    def transform_single_imgs(
        self, imgs: Any, confounds: Any = None, sample_mask: Any = None
    ) -> Any:
        """Return (n_maps, n_features) values."""
        if confounds is not None:
            raise ValueError("masker_ takes no confounds. Name them in SMFPCA(adjust=...).")
        geometry = as_geometry(self.mask_img_.mesh)
        maps = without_code(on_geometry(read_maps(imgs), geometry).T, self.missing_values_)
        maps = self.settings_.transform(maps, geometry)
        rows = slice(None) if sample_mask is None else sample_mask
        return maps[rows][:, mask_on(read_maps(self.mask_img_), geometry)]
