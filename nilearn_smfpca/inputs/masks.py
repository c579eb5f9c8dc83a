"""Read the ``mask`` argument."""

from typing import Any, TypeAlias

import numpy as np
from nilearn.maskers import SurfaceMasker
from sklearn.frozen import FrozenEstimator

from nilearn_smfpca._typing import BoolArray
from nilearn_smfpca.formats.contents import UNLABELLED, Maps
from nilearn_smfpca.inputs.atlases import is_no_region
from nilearn_smfpca.inputs.geometry import Geometry
from nilearn_smfpca.inputs.images import MapLike, labels_on, on_geometry, read_maps

MaskLike: TypeAlias = SurfaceMasker | FrozenEstimator | MapLike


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
    geometry = geometry.hemispheres
    values = on_geometry(mask, geometry, is_region=True)
    inside = np.isfinite(values) & (values != 0)
    for side, names in labels_on(mask, geometry).items():
        # In an atlas 0 may be a region like any other, and unlabelled vertices are not 0.
        own = geometry.sides == side
        inside[own] |= (values[own] == 0) & (not is_no_region(names.get(0, "")))
        inside[own] &= (values[own] != UNLABELLED) | (UNLABELLED in names)
    inside = inside.all(axis=1)
    if not inside.any():
        raise ValueError(f"{mask.name} is empty: it selects no vertex. Give another mask, or none.")
    return inside
