"""Explained variance, and the total that it is a share of."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from nilearn_smfpca._typing import FloatArray
from nilearn_smfpca.core.dataset import Values
from nilearn_smfpca.core.operators import Data
from nilearn_smfpca.fem.smoother import Regression


@dataclass(frozen=True)
class Sizes:
    """For each centred sample: its squared L2 norm, sum of squares and number of points."""

    norms: FloatArray
    squares: FloatArray
    counts: FloatArray


def adjusted_squares(scores: FloatArray) -> FloatArray:
    """Sum of squares that each component adds to the earlier ones (Zou et al., 2006)."""
    return np.diag(np.linalg.qr(scores, mode="r")) ** 2


def variance_ratios(squares: FloatArray, total: float) -> FloatArray:
    """Divide by the total, which is raised if its estimate is less than what is explained."""
    return squares / max(total, squares.sum() * (1 + 1e-12))


def quadrature(regression: Regression, on_vertices: bool) -> tuple[FloatArray, sparse.csr_array]:
    """Return the weights of squares and of cross products in a sample's squared L2 norm.

    If the points are all the vertices, these are the mass matrix's. Otherwise each vertex
    shares out its area among the points around it.
    """
    surface, basis = regression.surface, regression.basis
    no_pairs = sparse.csr_array((basis.shape[0],) * 2)
    if not surface.area:
        return basis.sum(axis=1), no_pairs
    if on_vertices and basis.nnz == surface.mesh.n_vertices:
        mass = basis @ surface.mass @ basis.T
        return mass.diagonal(), 2 * sparse.csr_array(sparse.triu(mass, k=1))
    crowding = basis.T @ (regression.weights > 0)
    areas = basis @ (surface.vertex_areas / np.where(crowding > 0, crowding, np.inf))
    return areas * surface.area / areas.sum(), no_pairs


def measure(data: Data, regression: Regression, on_vertices: bool) -> Sizes:
    """Measure the samples. Each one's norm is scaled up for the part that it misses."""
    own, pairs = quadrature(regression, on_vertices)

    def cross_products(block: Values) -> FloatArray:
        if not pairs.nnz:
            return np.zeros(block.shape[0])
        return np.array([row @ (pairs @ row) for row in block])

    parts = []
    for values, observed in data.blocks():
        squares = values * values
        own_seen, pairs_seen = observed @ own, cross_products(observed)
        own_mean = squares @ own / np.where(own_seen > 0, own_seen, np.inf)
        pairs_mean = np.divide(
            cross_products(values), pairs_seen, out=own_mean.copy(), where=pairs_seen > 0
        )
        norms = own_mean * own.sum() + pairs_mean * pairs.sum()
        parts.append(np.broadcast_arrays(norms, squares.sum(axis=1), observed.sum(axis=1)))
    return Sizes(*np.hstack(parts))
