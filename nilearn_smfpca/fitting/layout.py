"""Where a fitted model's columns, features and vertices lie."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from nilearn.surface import SurfaceImage
from scipy import sparse

from nilearn_smfpca._typing import AnyArray, BoolArray, FloatArray
from nilearn_smfpca.core.dataset import Samples, keep_rows, selection
from nilearn_smfpca.fem.mesh import Mesh
from nilearn_smfpca.fem.surface import mass_matrix
from nilearn_smfpca.formats.volumes import Region
from nilearn_smfpca.inputs.cohort import Cohort, Domain
from nilearn_smfpca.inputs.geometry import Geometry
from nilearn_smfpca.inputs.masks import Preprocessing
from nilearn_smfpca.inputs.points import project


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
    from_volumes: bool = False
    brain: Region | None = None  # the mask, if it was a volume

    @cached_property
    def mesh(self) -> Mesh:
        """The fitted surface."""
        return self.geometry.cut(self.used)

    def on_vertices(self, values: AnyArray, where: BoolArray) -> AnyArray:
        """Spread the last axis over all vertices, with 0 elsewhere."""
        spread = np.zeros((*values.shape[:-1], len(where)), values.dtype)
        spread[..., where] = values
        return spread

    def on_features(self, functions: AnyArray) -> AnyArray:
        """Turn functions on the fitted surface into rows of features."""
        return self.on_vertices(functions, self.used)[..., self.features]

    def shown(self, features: FloatArray) -> FloatArray:
        """Spread rows of features over all vertices, with NaN off the fitted surface."""
        return np.where(self.used, self.on_vertices(features, self.features), np.nan)

    def image(self, features: AnyArray) -> SurfaceImage:
        """Wrap rows of features as an image."""
        return self.geometry.image(self.on_vertices(features, self.features))

    @property
    def domain(self) -> Domain:
        """Where further samples must lie."""
        return Domain(
            self.geometry, self.points, self.mesh_from_images, is_settled=True, brain=self.brain
        )

    def samples(self, cohort: Cohort, max_distance: float | None) -> Samples:
        """Place a cohort on the fitted surface."""
        values = cohort.values
        if sparse.issparse(values):
            basis = project(cohort.points, self.geometry, max_distance, "points")
            return Samples(values, restrict_basis(basis, self.used, self.mesh))
        if self.point_basis is not None:
            return Samples(values, self.point_basis)
        if not cohort.from_images:
            if values.shape[1] != self.features.sum():
                raise ValueError(
                    f"The maps have {values.shape[1]} values, but the model's features are "
                    f"{self.features.sum()} vertices."
                )
            return Samples(values, selection(self.features)[:, self.used])
        if self.preprocessing is None:
            raise ValueError(
                "The model was fitted on an array, so it could not learn the masker's settings "
                "for images. Transform an array too, or fit on the images."
            )
        values = self.preprocessing.apply(values, self.geometry)
        return Samples(values, selection(np.ones_like(self.used))[:, self.used])


def restrict_basis(basis: sparse.csr_array, keep: BoolArray, mesh: Mesh) -> sparse.csr_array:
    """Keep the points that lie on ``mesh``, the surface of the kept vertices."""
    corners = np.diff(basis.indptr)
    basis = basis[:, keep]
    if corners.max(initial=0) <= 1:
        return basis
    joined, touched = mass_matrix(mesh), basis.copy()
    joined.data[:], touched.data[:] = 1, 1
    joined_pairs = (touched @ joined).multiply(touched).sum(axis=1)
    return keep_rows(basis, joined_pairs == corners**2)
