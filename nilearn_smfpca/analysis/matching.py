"""Line up the components of two fits."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import linalg, optimize

from nilearn_smfpca._typing import AnyArray, FloatArray, IntArray
from nilearn_smfpca.decomposition import SMFPCA, fit_of
from nilearn_smfpca.fem.rows import spread
from nilearn_smfpca.fem.surface import mass_matrix
from nilearn_smfpca.fitting.fit import Fit
from nilearn_smfpca.inputs.geometry import Geometry


@dataclass(frozen=True)
class Match:
    """What :func:`match_components` returns; its attributes are described there."""

    order: IntArray
    signs: IntArray
    cosines: FloatArray
    angles: FloatArray
    rotation: FloatArray


def match_components(model: SMFPCA, reference: SMFPCA) -> Match:
    """Pair a model's components with those of another fit on the same mesh.

    A component's sign is arbitrary, and neighbours of similar variance may change places, so
    match before comparing. Everything is measured in L2, on the surface that both fits used.

    Parameters
    ----------
    model, reference : SMFPCA
        Fitted models. Their masks and their numbers of components may differ.

    Returns
    -------
    match : object
        With these attributes, where k is the smaller number of components:

        - ``order`` and ``signs``: ``model.components_[order] * signs[:, None]`` lines up with the
          reference's first k, and so does ``model.scores_[:, order] * signs``.
        - ``cosines``: of each such pair.
        - ``angles``: the k principal angles between the two spans, in degrees, rising. Small
          angles with low cosines mean that the components are mixed, but the span is the same.
        - ``rotation``: the orthogonal Procrustes solution, for which
          ``rotation.T @ model.components_`` is nearest to the reference's components.

    See Also
    --------
    bootstrap_components : Estimate the sampling error of the components.

    References
    ----------
    Björck, Å. and Golub, G. H. (1973). Numerical methods for computing angles between linear
    subspaces. Mathematics of Computation, 27(123), 579-594.

    Examples
    --------
    >>> from nilearn_smfpca import SMFPCA, datasets, match_components
    >>> data = datasets.make_sphere()
    >>> first, second = (SMFPCA(2, mesh=data.mesh).fit(data.X[start::2]) for start in (0, 1))
    >>> match_components(first, second).order
    array([0, 1])
    """
    fits = fit_of(model), fit_of(reference)
    geometry = _common_geometry(*(fit.geometry for fit in fits))
    used = [_on(geometry, fit, fit.used) for fit in fits]
    shared = used[0] & used[1]
    mass = mass_matrix(geometry.cut(shared))
    if not mass.sum():
        raise ValueError(
            "The two fits have no triangle in common. Fit them with overlapping masks."
        )
    ours, theirs = (
        _on(geometry, f, spread(f.components.functions, f.used))[:, shared] for f in fits
    )
    ours, theirs = (
        rows / np.sqrt(np.sum(rows * (rows @ mass), axis=1, keepdims=True))
        for rows in (ours, theirs)
    )
    cross = ours @ mass @ theirs.T

    ranks, order = optimize.linear_sum_assignment(np.abs(cross.T[: len(ours)]), maximize=True)
    cosines = cross[order, ranks]
    first, second = (linalg.cholesky(rows @ mass @ rows.T, lower=True) for rows in (ours, theirs))
    principal = linalg.svdvals(linalg.solve(second, linalg.solve(first, cross).T))
    left, _, right = linalg.svd(cross, full_matrices=False)
    angles = np.degrees(np.arccos(np.minimum(principal, 1)))
    return Match(order, np.where(cosines < 0, -1, 1), np.abs(cosines), angles, left @ right)


def _common_geometry(ours: Geometry, theirs: Geometry) -> Geometry:
    """Return the reference's hemispheres that both have."""
    ours, theirs = ours.narrowed_to(theirs.parts), theirs.narrowed_to(ours.parts)
    if list(ours.parts) != list(theirs.parts) or not ours.matches(
        theirs.polymesh(), with_coordinates=False
    ):
        raise ValueError(
            f"The models are on different meshes or hemispheres ({ours.n_vertices} vertices "
            f"{list(ours.parts)}, and {theirs.n_vertices} {list(theirs.parts)}). Fit both on one."
        )
    return theirs


def _on(geometry: Geometry, fit: Fit, values: AnyArray) -> AnyArray:
    """Keep, of the last axis, the hemispheres of the common geometry."""
    if len(fit.geometry.parts) == len(geometry.parts):
        return values
    return values[..., np.isin(fit.geometry.sides, list(geometry.parts))]
