"""Observations at points that need not be vertices."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from nilearn.surface import PolyMesh
from numpy.typing import ArrayLike
from scipy import sparse

from nilearn_smfpca._typing import FloatArray
from nilearn_smfpca.fem.location import project_points
from nilearn_smfpca.fem.mesh import Mesh
from nilearn_smfpca.inputs.geometry import Geometry, sided_items

PointsLike: TypeAlias = ArrayLike | PolyMesh | Mapping[str, ArrayLike]


@dataclass(frozen=True, eq=False, repr=False)
class PointSamples:
    """One subject's values at its own points, such as intracranial electrodes.

    Parameters
    ----------
    points : array of shape (n_points, 3)
        Coordinates in the space and units of the mesh.
    values : array of shape (n_points,)
        The value at each point. NaN means not observed.

    See Also
    --------
    SMFPCA : Find smooth components of maps on a surface.

    Examples
    --------
    >>> from nilearn_smfpca import PointSamples
    >>> PointSamples([[-60, -20, 10], [-58, -10, 12]], [0.3, 0.1])
    <PointSamples with 2 points>
    """

    points: FloatArray
    values: FloatArray

    def __post_init__(self) -> None:
        points, values = as_points(self.points, "points"), np.array(self.values, dtype=float)
        if values.shape != (len(points),):
            raise ValueError(
                f"PointSamples needs one value per point, but has {len(points)} points and "
                f"values of shape {values.shape}."
            )
        if np.isinf(values).any():
            raise ValueError("PointSamples has infinite values. Use NaN for what was not observed.")
        object.__setattr__(self, "points", points)
        object.__setattr__(self, "values", values)

    def __repr__(self) -> str:
        return f"<PointSamples with {len(self.points)} points>"


def as_points(points: Any, what: str) -> FloatArray:
    """Copy and validate coordinates. Those of a ``{"left": ..., "right": ...}`` are joined."""
    if isinstance(points, Mapping | PolyMesh):
        return np.vstack(list(_by_side(points, what).values()))
    points = np.array(points, dtype=float, ndmin=2)
    if points.ndim != 2 or (points.size and points.shape[1] not in (2, 3)):
        raise ValueError(f"{what} must have shape (n_points, 3), got {points.shape}.")
    if not np.isfinite(points).all():
        raise ValueError(f"{what} must be finite, but some coordinates are NaN or infinite.")
    return np.pad(points, ((0, 0), (0, 3 - points.shape[1]))) if points.size else np.empty((0, 3))


def project(
    points: Any, geometry: Geometry, max_distance: float | None, what: str
) -> sparse.csr_array:
    """Return the (n_points, n_vertices) interpolation weights at the nearest surface points."""
    if isinstance(points, Mapping | PolyMesh):
        by_side = _by_side(points, what)
        if set(by_side) != set(geometry.parts):
            raise ValueError(
                f"{what} has the hemispheres {list(by_side)}, the mesh {list(geometry.parts)}."
            )
        halves = [_project(by_side[s], geometry.parts[s], max_distance, what) for s in by_side]
        return sparse.csr_array(sparse.block_diag(halves))
    return _project(as_points(points, what), geometry.joined, max_distance, what)


def default_max_distance(mesh: Mesh) -> float:
    """Return how far off the surface a point may lie, unless the user says otherwise."""
    return float(max(1.5 * mesh.edge_lengths.mean(), 0.02 * np.sqrt(mesh.areas.sum())))


def _by_side(points: Mapping[str, Any] | PolyMesh, what: str) -> dict[str, FloatArray]:
    if isinstance(points, PolyMesh):
        points = {side: part.coordinates for side, part in points.parts.items()}
    return {side: as_points(part, what) for side, part in sided_items(points, what)}


def _project(
    points: FloatArray, mesh: Mesh, max_distance: float | None, what: str
) -> sparse.csr_array:
    mesh = mesh.without_degenerate_faces()
    max_distance = max_distance or default_max_distance(mesh)
    basis, distances = project_points(mesh, points)
    if (far := distances > max_distance).any():
        raise ValueError(
            f"{far.sum()} of the {len(points)} {what} are far from the surface: up to "
            f"{distances.max():.4g} mesh units away, where the tolerance is {max_distance:.3g}. "
            "Check that they are in the mesh's space and units, or raise max_distance."
        )
    return basis
