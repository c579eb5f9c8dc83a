"""The smoothers of all alphas at once, as seen from a few points.

Searches need a function only at the observed points. There the smoothing matrices of all alphas
share their eigenvectors, and an eigenvalue s at one alpha is s / (s + k (1 - s)) at k times that
alpha. So one factorisation, and a solve for each point, serve the whole search.
That saves over half of a fit to subjects with some fifteen points each.
"""

from __future__ import annotations

from dataclasses import dataclass
from weakref import WeakKeyDictionary

import numpy as np
from scipy import sparse

from nilearn_smfpca._typing import FloatArray, IntArray
from nilearn_smfpca.fem.smoother import Regression
from nilearn_smfpca.runtime.threads import parallel_map, slices

# Beyond these, the eigenvectors cost more than the sparse solves that they replace.
_MOST_POINTS_ON_A_PIECE, _MOST_PIECES, _LEAST_VERTICES_PER_POINT = 1500, 8, 8
_VALUES_AT_ONCE = 2**19
_CONDENSED: WeakKeyDictionary[Regression, Condensed] = WeakKeyDictionary()


@dataclass(frozen=True)
class _Piece:
    points: IntArray
    values: FloatArray
    vectors: FloatArray  # columns, divided by the roots of the points' weights


@dataclass(frozen=True)
class _Smoother:
    pieces: list[_Piece]
    ratio: float  # k

    def solve(self, loads: FloatArray) -> FloatArray:
        """Return Psi S Psi' z."""
        result = np.zeros(loads.shape)
        for piece in self.pieces:
            kept = piece.values / (piece.values + self.ratio * (1 - piece.values))
            result[:, piece.points] = (
                loads[:, piece.points] @ piece.vectors * kept
            ) @ piece.vectors.T
        return result


class Condensed:
    """Stands in for a regression, with each function given by its values at the points."""

    def __init__(self, regression: Regression, groups: list[IntArray]) -> None:
        self.weights, self._alpha = regression.weights, 1 / regression.density
        self.basis = sparse.csr_array(sparse.identity(len(self.weights)))
        self.gram = sparse.csr_array(sparse.diags(self.weights))
        roots, smoother = np.sqrt(self.weights), regression.smoother(self._alpha)
        # Pieces do not interact, so one load holds a point of each.
        points, ranks = np.concatenate(groups), np.concatenate([np.arange(len(g)) for g in groups])
        loads = sparse.csr_array((roots[points], (ranks, points)), (ranks.max() + 1, len(roots)))
        loads = loads @ regression.basis

        def respond(rows: slice) -> FloatArray:
            return regression.basis @ smoother.solve(loads[rows].toarray()).T

        blocks = slices(loads.shape[0], max(_VALUES_AT_ONCE // loads.shape[1], 8))
        responses = roots[:, None] * np.hstack(parallel_map(respond, blocks))

        def diagonalise(own: IntArray) -> _Piece:
            values, vectors = np.linalg.eigh(responses[own, : len(own)])
            values = np.where(values > 1e-13, np.minimum(values, 1), 0)  # points may coincide
            return _Piece(own, values, vectors / roots[own, None])

        self._pieces = parallel_map(diagonalise, groups)

    def smoother(self, alpha: float) -> _Smoother:
        """Return the smoother for a positive alpha, at no cost."""
        return _Smoother(self._pieces, alpha / self._alpha)


def condense(regression: Regression) -> Condensed | None:
    """Condense a regression, once, if its points are few enough for that to pay."""
    seen, mesh = np.flatnonzero(regression.weights), regression.surface.mesh
    if not regression.surface.area or len(seen) * _LEAST_VERTICES_PER_POINT > mesh.n_vertices:
        return None
    pieces = mesh.pieces[regression.basis.indices[regression.basis.indptr[seen]]]
    labels, counts = np.unique(pieces, return_counts=True)
    if len(labels) > _MOST_PIECES or counts.max() > _MOST_POINTS_ON_A_PIECE:
        return None
    if regression not in _CONDENSED:
        _CONDENSED[regression] = Condensed(regression, [seen[pieces == label] for label in labels])
    return _CONDENSED[regression]
