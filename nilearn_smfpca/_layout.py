"""Match the columns of X to the surface, and cut out what is no part of it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeGuard

import numpy as np
from scipy import sparse

from nilearn_smfpca._typing import AnyArray, BoolArray, FloatArray
from nilearn_smfpca.core.samples import Samples, Values, keep_rows
from nilearn_smfpca.fem.assembly import mass_matrix
from nilearn_smfpca.fem.mesh import Mesh
from nilearn_smfpca.io.geometry import Geometry
from nilearn_smfpca.io.images import read_maps
from nilearn_smfpca.io.masks import Preprocessing
from nilearn_smfpca.io.points import PointSamples, project
from nilearn_smfpca.io.subjects import about, stack_maps


@dataclass(frozen=True)
class Layout:
    """What a fitted model needs to read new samples, and to turn results into images."""

    geometry: Geometry
    features: BoolArray  # the vertices that are columns of components_
    used: BoolArray  # the vertices of the fitted surface
    mesh_from_images: bool
    preprocessing: Preprocessing | None  # None if a masker's statistics could not be learnt
    points: FloatArray | None = None  # the locations that all samples share
    point_basis: sparse.csr_array | None = None  # (n_points, n_used)

    @cached_property
    def mesh(self) -> Mesh:
        """The fitted surface."""
        return cut(self.geometry, self.used)

    def on_vertices(self, values: AnyArray, where: BoolArray) -> AnyArray:
        """Spread the last axis over all vertices, with 0 elsewhere."""
        spread = np.zeros((*values.shape[:-1], len(where)), values.dtype)
        spread[..., where] = values
        return spread

    def on_features(self, functions: AnyArray) -> AnyArray:
        """Turn functions on the fitted surface into rows of features."""
        return self.on_vertices(functions, self.used)[..., self.features]

    def samples(self, X: AnyArray | list[Any], max_distance: float | None) -> tuple[Samples, bool]:
        """Read new samples, and tell whether they lie at the training points."""
        if are_points(X):
            if self.points is None or not share_points(X, self.points):
                values, basis = pool_points(X, self.geometry, max_distance)
                return Samples(values, restrict_basis(basis, self.used, self.mesh)), False
            X = np.array([subject.values for subject in X])
        if self.point_basis is not None:
            return Samples(at_locations(X, self.point_basis.shape[0]), self.point_basis), True
        if not isinstance(X, list):
            return Samples(X, selection(self.features)[:, self.used]), False
        if self.preprocessing is None:
            raise ValueError(
                "The model was fitted on an array, so it could not learn the masker's settings "
                "for images. Transform an array too, or fit on the images."
            )
        maps = stack_maps(X, self.geometry, self.mesh_from_images, with_coordinates=False)
        maps = self.preprocessing.apply(maps, self.geometry)
        return Samples(maps, selection(np.ones_like(self.used))[:, self.used]), False


def selection(vertices: BoolArray) -> sparse.csr_array:
    """Return the basis functions at some vertices: rows of the identity."""
    columns = np.flatnonzero(vertices)
    return sparse.csr_array(
        (np.ones(len(columns)), columns, np.arange(len(columns) + 1)),
        shape=(len(columns), len(vertices)),
    )


def cut(geometry: Geometry, keep: BoolArray) -> Mesh:
    """Return the surface that is left of the geometry."""
    return geometry.joined.restrict(keep).without_degenerate_faces()


def restrict_basis(basis: sparse.csr_array, keep: BoolArray, mesh: Mesh) -> sparse.csr_array:
    """Keep the points that lie on ``mesh``, the surface of the kept vertices."""
    corners = np.diff(basis.indptr)
    basis = basis[:, keep]
    if corners.max(initial=0) <= 1:
        return basis
    joined, touched = mass_matrix(mesh), basis.copy()
    joined.data[:], touched.data[:] = 1, 1
    return keep_rows(basis, (touched @ joined).multiply(touched).sum(axis=1) == corners**2)


def drop_unobserved_pieces(
    geometry: Geometry,
    inside: BoolArray,
    keep: BoolArray,
    seen: sparse.csr_array,
    warn: Callable[[str], None],
) -> BoolArray:
    """Leave out pieces on which no row of ``seen`` lies. ``inside`` is the user's mask."""
    mesh = cut(geometry, keep)
    if not keep.any() or not (observed := restrict_basis(seen, keep, mesh).sum(axis=0)).any():
        raise ValueError(
            "Nothing is left to decompose: inside the mask, X is NaN or the same for all "
            "samples, so its rank is 0. Check the data and the mask."
        )
    pieces = mesh.pieces
    used = keep.copy()
    used[keep] = (np.bincount(pieces, observed) > 0)[pieces]
    whole = geometry.joined.pieces
    lost = keep & ~used | inside & (np.bincount(whole, used) == 0)[whole]
    if count := np.sum(lost & (np.bincount(whole) > 1)[whole]):
        sides = " and ".join(side for side, part in geometry.split(lost).items() if part.any())
        warn(
            f"No subject has an observation that varies on a piece of the mesh ({count} vertices, "
            f"{sides} hemisphere). It is left out, and the components are 0 there."
        )
    if count := np.sum(used[geometry.joined.faces[geometry.joined.areas == 0]].all(axis=1)):
        warn(f"The mesh has {count} triangles of zero area, which are dropped.")
    return used


def are_points(X: AnyArray | list[Any]) -> TypeGuard[list[PointSamples]]:
    """Tell whether the subjects are PointSamples, and refuse a mixture of forms."""
    if not isinstance(X, list) or not any(isinstance(each, PointSamples) for each in X):
        return False
    for index, subject in enumerate(X):
        if not isinstance(subject, PointSamples):
            raise TypeError(
                f"Subject {index} is a {type(subject).__name__}, but others are PointSamples. "
                "Give all subjects in one form."
            )
    return True


def share_points(subjects: list[PointSamples], points: FloatArray) -> bool:
    """Tell whether all subjects were observed at exactly these points."""
    return all(np.array_equal(subject.points, points) for subject in subjects)


def pool_points(
    subjects: list[PointSamples], geometry: Geometry, max_distance: float | None
) -> tuple[Values, sparse.csr_array]:
    """Give each observed point of each subject its own column."""
    seen = [~np.isnan(subject.values) for subject in subjects]
    points = np.vstack([each.points[ok] for each, ok in zip(subjects, seen, strict=True)])
    values = np.concatenate([each.values[ok] for each, ok in zip(subjects, seen, strict=True)])
    starts = np.cumsum([0, *map(np.sum, seen)])
    matrix = sparse.csr_array(
        (values, np.arange(len(values)), starts), shape=(len(subjects), len(values))
    )
    return matrix, project(points, geometry, max_distance, "points")


def at_locations(X: AnyArray | list[Any], n_points: int) -> AnyArray:
    """Return one column per location. Images, on a finer mesh, are simply flattened."""
    if isinstance(X, list):
        rows = []
        for index, subject in enumerate(X):
            with about(f"Subject {index}"):
                maps = read_maps(subject)
                rows.append(np.concatenate(list(maps.parts.values())).T)
                if rows[-1].shape[1] != n_points or (len(rows[-1]) > 1 and len(X) > 1):
                    raise ValueError(f"{maps.name} is not one map of {n_points} locations.")
        X = np.vstack(rows)
    if X.shape[1] != n_points:
        raise ValueError(
            f"X has {X.shape[1]} columns but there are {n_points} locations. Give one point "
            "per column."
        )
    return X
