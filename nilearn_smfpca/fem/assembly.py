"""Mass and stiffness matrices of piecewise linear functions.

Every matrix built here for one mesh stores the same entries in the same order:
one for each vertex and two for each edge, even where the value is zero.
"""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from nilearn_smfpca._typing import FloatArray
from nilearn_smfpca.fem.mesh import Mesh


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
    sides = mesh.sides()
    return _assemble(mesh, sides @ sides.transpose(0, 2, 1) / (4 * mesh.areas[:, None, None]))


def _assemble(mesh: Mesh, local: FloatArray) -> sparse.csr_array:
    """Add up one 3 x 3 matrix per triangle."""
    vertices = np.arange(mesh.n_vertices)
    rows = np.concatenate([np.repeat(mesh.faces, 3, axis=1).ravel(), vertices])
    columns = np.concatenate([np.tile(mesh.faces, 3).ravel(), vertices])
    values = np.concatenate([local.ravel(), np.zeros(mesh.n_vertices)])
    return sparse.csr_array((values, (rows, columns)), shape=(mesh.n_vertices,) * 2)
