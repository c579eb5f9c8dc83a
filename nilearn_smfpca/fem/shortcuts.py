"""Solve related systems without a factorisation of their own.

Searches need a function only at the observed points. There the smoothing matrices of all alphas
share their eigenvectors, and an eigenvalue s at one alpha is s / (s + k (1 - s)) at k times that
alpha. So one factorisation, and a solve for each point, serve the whole search.
That saves over half of a fit to subjects with some fifteen points each.

That saves about half of a fit with the adaptive penalty, or of one to a few points per subject.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from weakref import WeakKeyDictionary

import numpy as np
from scipy import sparse

from nilearn_smfpca._typing import FloatArray, IntArray
from nilearn_smfpca.fem.rows import row_dots, safe_divide
from nilearn_smfpca.fem.smoother import Regression, compliance
from nilearn_smfpca.fem.surface import mass_products
from nilearn_smfpca.runtime.threads import parallel_map, slices

# Beyond these, the eigenvectors cost more than the sparse solves that they replace.
_MOST_POINTS_ON_A_PIECE, _MOST_PIECES, _LEAST_VERTICES_PER_POINT = 1500, 8, 8
_VALUES_AT_ONCE = 2**19
_CONDENSED: WeakKeyDictionary[Regression, Condensed] = WeakKeyDictionary()
_TOLERANCE = 1e-4
_MOST_STEPS, _STEPS_THAT_PAY = 200, 30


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


def for_point_weights(
    regression: Regression | Condensed, alpha: float, weights: FloatArray, loads: FloatArray
) -> FloatArray:
    """Return the function for each row of weights of the points, and of loads."""
    basis, excess = regression.basis, weights - regression.weights

    def difference(functions: FloatArray) -> FloatArray:
        return (excess * (basis @ functions.T).T) @ basis

    return _conjugate_gradients(regression.smoother(alpha).solve, difference, loads, _MOST_STEPS)[0]


def for_penalty_weights(
    regression: Regression, alpha: float, weights: FloatArray, loads: FloatArray
) -> tuple[FloatArray, FloatArray] | None:
    """Return the function and moment for each row of penalty weights, unless they lie far apart.

    With the function eliminated, the systems for the moment differ only by their mass matrices.
    """
    surface, typical = regression.surface, np.exp(np.log(weights).mean(axis=0))
    smoother, unit = regression.smoother(alpha, typical), surface.area / surface.mesh.n_vertices
    excess = compliance(surface, weights) - compliance(surface, typical)
    difference = mass_products(surface.mesh, excess / unit)

    def solve(residuals: FloatArray) -> FloatArray:
        return smoother.solve_with_moments(np.zeros_like(loads), -residuals)[1]

    start = smoother.solve_with_moments(loads)[1]
    change, left = _conjugate_gradients(solve, difference, -difference(start), _STEPS_THAT_PAY)
    if left is None:
        return None
    return smoother.solve_with_moments(loads, difference(start + change) + left)


def _conjugate_gradients(
    solve: Callable[[FloatArray], FloatArray],
    difference: Callable[[FloatArray], FloatArray],
    loads: FloatArray,
    n_steps: int,
) -> tuple[FloatArray, FloatArray | None]:
    """Solve (A + D) x = b row by row, given the inverse of A and the product by each row's D.

    Return the residuals too, if they became small. A itself is not needed: its product with a step
    is the residual that was solved for.
    """
    solution, direction, product = np.zeros((3, *loads.shape))
    size: FloatArray = np.zeros(len(loads))
    residual, first = loads.copy(), None
    for _ in range(n_steps):
        step = solve(residual)
        last, size = size, row_dots(step, residual)
        first = size if first is None else first
        if np.all(size <= _TOLERANCE**2 * first):
            return solution, residual
        memory = safe_divide(size, last)[:, None]
        direction = step + memory * direction
        product = residual + difference(step) + memory * product
        length = safe_divide(size, row_dots(direction, product))[:, None]
        solution += length * direction
        residual -= length * product
    return solution, None
