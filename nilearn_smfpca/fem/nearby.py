"""Solve systems that differ little from a factorised one, without factorising each.

That saves about half of a fit with the adaptive penalty, or of one to a few points per subject.
"""

from collections.abc import Callable

import numpy as np

from nilearn_smfpca._typing import FloatArray
from nilearn_smfpca.fem.rows import row_dots, safe_divide
from nilearn_smfpca.fem.smoother import Regression, Smoothers, compliance
from nilearn_smfpca.fem.surface import mass_products

_TOLERANCE = 1e-4
_MOST_STEPS, _STEPS_THAT_PAY = 200, 30


def for_point_weights(
    regression: Smoothers, alpha: float, weights: FloatArray, loads: FloatArray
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
