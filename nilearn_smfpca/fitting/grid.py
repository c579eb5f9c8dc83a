"""Candidates for a grid search."""

import numpy as np

from nilearn_smfpca._checks import check_positive
from nilearn_smfpca._typing import FloatArray
from nilearn_smfpca.fem.smoother import alpha_for_width
from nilearn_smfpca.inputs.geometry import MeshLike, as_geometry
from nilearn_smfpca.inputs.masks import MaskLike, mask_on, read_mask


def alpha_grid(mesh: MeshLike, n_alphas: int = 10, *, mask: MaskLike | None = None) -> FloatArray:
    """Make a geometric grid of alphas, from almost no smoothing to very much.

    The widths run from the spacing of the vertices to half the square root of the area.

    Parameters
    ----------
    mesh : mesh
        The surface, in any form that :class:`SMFPCA` accepts.
    n_alphas : int, default=10
        The number of candidates.
    mask : mask, default=None
        The part of the surface that will be used.

    Returns
    -------
    alphas : array of shape (n_alphas,)
        Increasing values for ``SMFPCA(alphas=...)``, or for a grid search over ``alpha``.

    Examples
    --------
    >>> from nilearn_smfpca import alpha_grid
    >>> alpha_grid("fsaverage5", 5).shape
    (5,)
    """
    check_positive(n_alphas, "n_alphas", whole=True)
    geometry = as_geometry(mesh)
    surface = geometry.cut(mask_on(read_mask(mask), geometry))
    area = surface.areas.sum()
    if not area:
        raise ValueError("The surface has no area: the mask leaves no whole triangle.")
    density = len(np.unique(surface.faces)) / area
    narrowest = density**-0.5
    widths = np.geomspace(narrowest, max(np.sqrt(area) / 2, 4 * narrowest), n_alphas)
    return alpha_for_width(widths, density)
