"""A mesh with its finite-element matrices.

Every matrix built here for one mesh stores the same entries in the same order:
one for each vertex and two for each edge, even where the value is zero.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy import sparse

from nilearn_smfpca._typing import FloatArray
from nilearn_smfpca.fem.cache import CACHE, fingerprint
from nilearn_smfpca.fem.direct.fronts import plan_elimination
from nilearn_smfpca.fem.mesh import Mesh

_BYTES_PER_VERTEX = 800  # of the mesh, its matrices and its plan


def mass_matrix(mesh: Mesh, face_weights: FloatArray | float = 1.0) -> sparse.csr_array:
    """Return R0, the integrals of products of basis functions (the consistent mass)."""
    local = (1 + np.eye(3)) / 12
    return _assemble(mesh, (mesh.areas * face_weights)[:, None, None] * local)


def mass_products(mesh: Mesh, face_weights: FloatArray) -> Callable[[FloatArray], FloatArray]:
    """Return the product of each row by the R0 of its own weights, without assembling any."""
    size, shape = mesh.faces.size, (len(mesh.faces), mesh.n_vertices)
    corners = sparse.csr_array(
        (np.ones(size), mesh.faces.ravel(), np.arange(0, size + 1, 3)), shape
    )
    shares = (mesh.areas * face_weights / 12).T
    diagonal = corners.T @ shares
    return lambda rows: (corners.T @ (shares * (corners @ rows.T)) + diagonal * rows.T).T


def stiffness_matrix(mesh: Mesh) -> sparse.csr_array:
    """Return R1, the integrals of products of the basis functions' gradients."""
    edges = mesh.edge_vectors()
    return _assemble(mesh, edges @ edges.transpose(0, 2, 1) / (4 * mesh.areas[:, None, None]))


def _assemble(mesh: Mesh, local: FloatArray) -> sparse.csr_array:
    """Add up one 3 x 3 matrix per triangle."""
    vertices = np.arange(mesh.n_vertices)
    rows = np.concatenate([np.repeat(mesh.faces, 3, axis=1).ravel(), vertices])
    columns = np.concatenate([np.tile(mesh.faces, 3).ravel(), vertices])
    values = np.concatenate([local.ravel(), np.zeros(mesh.n_vertices)])
    return sparse.csr_array((values, (rows, columns)), shape=(mesh.n_vertices,) * 2)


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
