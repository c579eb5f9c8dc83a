"""Regress covariates out of the maps, at each point or, where points are not shared, smoothly."""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from nilearn_smfpca._typing import AnyArray, FloatArray
from nilearn_smfpca.core.choosing.criteria import gcv
from nilearn_smfpca.core.choosing.search import search
from nilearn_smfpca.core.data.mean import alpha_by_holding_out
from nilearn_smfpca.core.data.samples import Samples, refuse_infinite
from nilearn_smfpca.fem.smoother import Regression
from nilearn_smfpca.fem.surface import Surface
from nilearn_smfpca.runtime.threads import slices

_VALUES_AT_ONCE = 2**19
_MAX_SWEEPS, _SWEEP_TOLERANCE = 100, 1e-6


def regress_by_point(
    values: AnyArray, design: FloatArray, weights: FloatArray | None = None
) -> tuple[FloatArray, FloatArray]:
    """Return the residuals of least squares in each column, and the coefficients, mean first.

    A column that the design explains wholly becomes exactly 0, as a medial wall would be; or
    NaN, if it has too few observations to tell. Each row, and so its residual, is multiplied by its
    weight.
    """
    weights = np.ones(len(design)) if weights is None else weights
    design = np.c_[np.ones(len(design)), design] * weights[:, None]
    scale = np.linalg.norm(design, axis=0)
    design, size = design / scale, design.shape[1]
    products = (design[:, :, None] * design[:, None]).reshape(len(design), -1)
    solver = np.linalg.pinv(design)
    precision = 8 * np.finfo(values.dtype if values.dtype.kind == "f" else float).eps
    residuals, coefficients = np.empty(values.shape), np.empty((size, values.shape[1]))
    for columns in slices(values.shape[1], _VALUES_AT_ONCE // len(design)):
        block = values[:, columns] * weights[:, None]
        refuse_infinite(block, first_column=columns.start)
        seen, ranks = ~np.isnan(block), np.full(block.shape[1], size)
        block[~seen] = 0
        found = solver @ block
        if (holed := ~seen.all(axis=0)).any():
            grams = (seen[:, holed].T @ products).reshape(-1, size, size)
            inverses = np.linalg.pinv(grams, 1e-10, hermitian=True)
            found[:, holed] = np.einsum("pij,jp->ip", inverses, design.T @ block[:, holed])
            ranks[holed] = np.einsum("pij,pji->p", inverses, grams).round()
        left = (block - design @ found) * seen
        left *= np.abs(left).max(axis=0) > max(precision, 1e-11) * np.abs(block).max(axis=0)
        residuals[:, columns] = np.where(seen & (seen.sum(axis=0) > ranks), left, np.nan)
        coefficients[:, columns] = found / scale[:, None]
    return residuals, coefficients


def onto_vertices(at_points: FloatArray, regression: Regression, on_vertices: bool) -> FloatArray:
    """Turn coefficients at shared points into functions, smoothly where no vertex is observed."""
    basis, weights = regression.basis, regression.weights
    known = basis.T @ weights > 0
    if on_vertices and known.all():
        return at_points @ basis
    functions = []
    for values in at_points:
        alpha = search(gcv(regression, weights * values), regression, refine=False).best
        functions.append(regression.smoother(alpha).solve((basis.T @ (weights * values))[None])[0])
    return np.where(known & on_vertices, at_points @ basis, functions)


def regress_smoothly(
    samples: Samples, design: FloatArray, surface: Surface
) -> tuple[sparse.csr_array, FloatArray]:
    """Fit a smooth function for the mean and for each covariate, when each point has one subject.

    Return the residuals and the functions. The functions are fitted in turn until they settle,
    for uncorrelated combinations of the covariates, each with its own smoothing.
    """
    values, basis, n_samples = samples.values, samples.basis, len(design)
    assert isinstance(values, sparse.csr_array)
    orthonormal, triangle = np.linalg.qr(np.c_[np.ones(n_samples), design] / np.sqrt(n_samples))
    factors = orthonormal[np.repeat(np.arange(n_samples), np.diff(values.indptr))].T
    factors = factors * np.sqrt(n_samples) * samples.used
    # Effects that are the same everywhere go first, so that they cannot sway the smoothing.
    levels = np.linalg.lstsq(factors.T, values.data, rcond=None)[0]
    left = values.data - levels @ factors
    functions = np.outer(levels, np.ones(basis.shape[1]))

    def as_matrix(entries: FloatArray) -> sparse.csr_array:
        return sparse.csr_array((entries, values.indices, values.indptr), values.shape)

    solvers: dict[int, Callable[[FloatArray], FloatArray]] = {}
    for _ in range(_MAX_SWEEPS):
        before = left
        for index, factor in enumerate(factors):
            own = left + factor * (basis @ (functions[index] - levels[index]))
            if index not in solvers:
                regression = Regression(surface, basis, factor**2 / n_samples)
                alpha = alpha_by_holding_out(
                    as_matrix(factor * own), as_matrix(factor**2), regression
                )
                solvers[index] = regression.smoother(alpha).solve
            function = solvers[index]((basis.T @ (factor * own) / n_samples)[None])[0]
            functions[index], left = levels[index] + function, own - factor * (basis @ function)
        if np.linalg.norm(left - before) <= _SWEEP_TOLERANCE * np.linalg.norm(left):
            break
    return as_matrix(left), np.linalg.solve(triangle, functions)


def without_effects(samples: Samples, design: FloatArray, effects: FloatArray) -> Samples:
    """Subtract ``design @ effects``, where the effects are given at the samples' points."""
    values = samples.values
    if isinstance(values, np.ndarray):
        return Samples(values - design @ effects, samples.basis)
    owner = np.repeat(np.arange(len(design)), np.diff(values.indptr))
    left = values.data - np.einsum("pq,qp->p", design[owner], effects[:, values.indices])
    return Samples(
        sparse.csr_array((left, values.indices, values.indptr), values.shape), samples.basis
    )
