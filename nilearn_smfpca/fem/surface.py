"""A mesh with its finite element matrices."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from nilearn_smfpca._typing import FloatArray
from nilearn_smfpca.fem.assembly import mass_matrix, stiffness_matrix
from nilearn_smfpca.fem.cache import CACHE, fingerprint
from nilearn_smfpca.fem.direct.fronts import plan_elimination
from nilearn_smfpca.fem.mesh import Mesh

_BYTES_PER_VERTEX = 800  # of the mesh, its matrices and its plan


class Surface:
    """Everything about a mesh without degenerate triangles that no data can change."""

    def __init__(self, mesh: Mesh, key: bytes) -> None:
        self.mesh, self.key = mesh, key
        self.area = float(mesh.areas.sum())
        self.mass = mass_matrix(mesh)
        self.stiffness = stiffness_matrix(mesh)
        self.vertex_areas: FloatArray = self.mass.sum(axis=1)
        self.plan = plan_elimination(self.mass)
        self._rows = np.repeat(np.arange(mesh.n_vertices), np.diff(self.mass.indptr))
        self.diagonal = np.flatnonzero(self._rows == self.mass.indices)

    @classmethod
    def of(cls, mesh: Mesh) -> Surface:
        """Return the surface for a mesh, from the cache if this geometry was seen."""
        key = fingerprint(mesh.coords, mesh.faces)
        return CACHE.get(key, lambda: cls(mesh, key), lambda _: _BYTES_PER_VERTEX * mesh.n_vertices)

    def entries(self, matrix: sparse.csr_array) -> FloatArray:
        """Read a matrix at the places, and in the order, of the mass matrix's entries."""
        return np.asarray(matrix[self._rows, self.mass.indices]).ravel()

    def integrate(self, functions: FloatArray) -> FloatArray:
        """Apply the mass matrix, so that ``integrate(f) @ g`` is an L2 inner product.

        If no vertex has a triangle there is no area, and each vertex counts as 1.
        """
        return (self.mass @ functions.T).T if self.area else functions

    def norms(self, functions: FloatArray) -> FloatArray:
        """Return the L2 norm of each function."""
        return np.sqrt(np.sum(self.integrate(functions) * functions, axis=-1))
