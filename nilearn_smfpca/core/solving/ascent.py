"""The paper's model for samples with different points, by conjugate gradients.

With the best scores put in, its objective is the data's sum of squares minus

    fit(f) = sum_i (x_i . f)^2 / (f . f + alpha g' R0 g),    dots over sample i's points.

Step 2 would need a new factorisation for each new u. Instead the one for the average
sampling preconditions the gradient, and an exact line search never lets the fit fall.
"""

import numpy as np
from scipy import optimize, sparse

from nilearn_smfpca._typing import BoolArray, FloatArray
from nilearn_smfpca.core.algorithm import Candidate, best_scores
from nilearn_smfpca.core.operators import Data
from nilearn_smfpca.fem.rows import row_dots
from nilearn_smfpca.fem.smoother import Solves


def ascend(
    data: Data,
    smoother: Solves,
    gram: sparse.csr_array,
    start: FloatArray,
    train: BoolArray,
    tol: float,
    max_iter: int,
) -> Candidate:
    """Maximise the fit to each training set, starting from rough scores.

    ``smoother`` inverts ``gram + P``, where P is the dense matrix of the penalty. Each
    function is therefore stacked with its product by P, which a solve gives for free.
    """

    def solve(loads: FloatArray) -> FloatArray:
        functions = smoother.solve(loads)
        return np.stack([functions, loads - functions @ gram])

    loads = data.load(data.combine(start * train))
    current = solve(loads)
    norms = row_dots(current[0], loads)
    current /= np.sqrt(np.where(norms > 0, norms, 1))[:, None]
    values = data.evaluate(current[0])
    projections, energies = data.dot(values), data.sum_by_sample(values**2)
    direction, last_step = np.zeros_like(current), np.zeros_like(loads)
    last_size = np.ones(len(train))
    active, n_iter = np.flatnonzero(norms > 0), 0

    while active.size and n_iter < max_iter:
        n_iter += 1
        (function, bending), values = current[:, active], data.evaluate(current[0, active])
        norms = energies[active] + row_dots(function, bending)[:, None]
        scores = best_scores(projections[active], norms) * train[active]
        weights = data.sum_by_point(scores**2)
        gradient = data.load(data.combine(scores) - weights * values)
        gradient = gradient / row_dots(scores, scores)[:, None] - bending

        step = solve(gradient)
        size = row_dots(step[0], gradient)
        memory = (size - row_dots(last_step[active], gradient)) / last_size[active]  # Polak-Ribiere
        line = step + np.maximum(memory, 0)[:, None] * direction[:, active]
        direction[:, active], last_step[active], last_size[active] = line, step[0], size

        along = data.evaluate(line[0])
        slope = data.dot(along)
        linear, square = np.split(data.sum_by_sample(np.vstack([2 * values * along, along**2])), 2)
        for row, fold in enumerate(active):
            rows = train[fold] & (norms[row] > 0)
            first = linear[row, rows] + 2 * line[0, row] @ bending[row]
            second = square[row, rows] + line[0, row] @ line[1, row]
            numerator = projections[fold, rows], slope[row, rows]
            t = _line_search(numerator, (norms[row, rows], first, second))
            current[:, fold] += t * line[:, row]
            projections[fold] += t * slope[row]
            energies[fold] += t * linear[row] + t**2 * square[row]
        active = active[size > tol**2 * norms.mean(axis=1)]

    penalties = np.maximum(row_dots(*current), 0)
    return Candidate(current[0], penalties, projections, energies, n_iter, not active.size)


def _line_search(
    numerator: tuple[FloatArray, FloatArray], denominator: tuple[FloatArray, FloatArray, FloatArray]
) -> float:
    """Find a t that maximises sum((a + bt)^2 / (c + dt + et^2)) and is no worse than 0."""
    (a, b), (c, d, e) = numerator, denominator

    def slope(t: float) -> float:
        scores = (a + b * t) / (c + t * (d + e * t))
        return float(scores @ (2 * b - scores * (d + 2 * e * t)))

    def gain(t: float) -> float:
        # Written as a difference, so that it keeps its sign close to the maximum.
        rise = t * (c * b * (2 * a + b * t) - a**2 * (d + e * t))
        return float(np.sum(rise / (c * (c + t * (d + e * t)))))

    if not slope(0) > 0:
        return 0.0
    low, high = 0.0, 2.0
    while slope(high) > 0 and high < 1e6:
        low, high = high, 3 * high
    t = optimize.brentq(slope, low, high, rtol=1e-4) if slope(high) <= 0 else high
    while t > 1e-12 and not gain(t) > 0:
        t /= 2
    return t if t > 1e-12 else 0.0
