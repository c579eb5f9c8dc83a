"""Regress covariates out of the maps, and bring sites to a common variance.

A level's variance, relative to the common one, is a constant times a smooth function. The function
is split into bands of scale. The constant and each band are kept only as far as they exceed what
sampling alone would give (James and Stein's rule), so a small site that does not differ is
left alone.
"""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from nilearn_smfpca._typing import AnyArray, FloatArray, IntArray
from nilearn_smfpca.core.criteria import gcv
from nilearn_smfpca.core.dataset import Dataset, Values, row_blocks
from nilearn_smfpca.core.mean import alpha_by_holding_out
from nilearn_smfpca.core.search import search
from nilearn_smfpca.fem.rows import safe_divide
from nilearn_smfpca.fem.smoother import Regression, alpha_for_width
from nilearn_smfpca.runtime.progress import with_progress
from nilearn_smfpca.runtime.threads import slices

_VALUES_AT_ONCE, _LEAST_COLUMNS = 2**19, 32
_HUGE = 2**26  # values, from which on maps in single precision are not copied into double
_MAX_SWEEPS, _SWEEP_TOLERANCE = 100, 1e-6
_WIDTHS = (0.3, 0.12, 0.05)  # as shares of the square root of the area
_N_CONTRASTS = 16
_CAUTION = 3.0  # times the expected noise is taken off, as its estimate is noisy too
_LEAST_RATIO = 0.1  # the smoother overshoots at a sharp edge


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
    solver = np.linalg.pinv(design)
    precision = 8 * np.finfo(values.dtype if values.dtype.kind == "f" else float).eps
    residuals, coefficients = _empty_like(values), np.empty((size, values.shape[1]))
    blocks = slices(values.shape[1], max(_VALUES_AT_ONCE // len(design), _LEAST_COLUMNS))
    for columns in with_progress("[adjusting] block", blocks):
        block = values[:, columns] * weights[:, None]
        seen, ranks = ~np.isnan(block), np.full(block.shape[1], size)
        block[~seen] = 0
        found = solver @ block
        holed = np.flatnonzero(~seen.all(axis=0))
        for some in (holed[part] for part in slices(len(holed), _VALUES_AT_ONCE // design.size)):
            grams = (seen[:, some].T[:, None] * design.T) @ design
            inverses = np.linalg.pinv(grams, 1e-10, hermitian=True)
            found[:, some] = np.einsum("pij,jp->ip", inverses, design.T @ block[:, some])
            ranks[some] = np.einsum("pij,pji->p", inverses, grams).round()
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


def regress_smoothly(dataset: Dataset, design: FloatArray) -> FloatArray:
    """Fit a smooth function for the mean and for each covariate, when each point has one subject.

    The functions are fitted in turn until they settle,
    for uncorrelated combinations of the covariates, each with its own smoothing.
    """
    values, basis, n_samples = dataset.values, dataset.basis, len(design)
    assert isinstance(values, sparse.csr_array)
    orthonormal, triangle = np.linalg.qr(np.c_[np.ones(n_samples), design] / np.sqrt(n_samples))
    factors = orthonormal[np.repeat(np.arange(n_samples), np.diff(values.indptr))].T
    factors = factors * np.sqrt(n_samples) * dataset.used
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
                regression = Regression(dataset.surface, basis, factor**2 / n_samples)
                alpha = alpha_by_holding_out(
                    as_matrix(factor * own), as_matrix(factor**2), regression
                )
                solvers[index] = regression.smoother(alpha).solve
            function = solvers[index]((basis.T @ (factor * own) / n_samples)[None])[0]
            functions[index], left = levels[index] + function, own - factor * (basis @ function)
        if np.linalg.norm(left - before) <= _SWEEP_TOLERANCE * np.linalg.norm(left):
            break
    return np.linalg.solve(triangle, functions)


def without_effects(dataset: Dataset, design: FloatArray, effects: FloatArray) -> Dataset:
    """Subtract ``design @ effects``, where the effects are given at the samples' points."""
    values = dataset.values
    if isinstance(values, np.ndarray):
        left = _empty_like(values)
        for rows in row_blocks(values):
            left[rows] = values[rows] - design[rows] @ effects
        return dataset.with_values(left)
    owner = np.repeat(np.arange(len(design)), np.diff(values.indptr))
    left = values.data - np.einsum("pq,qp->p", design[owner], effects[:, values.indices])
    return dataset.with_values(
        sparse.csr_array((left, values.indices, values.indptr), values.shape)
    )


def level_sizes(
    dataset: Dataset, levels: IntArray, precisions: FloatArray | None = None
) -> tuple[FloatArray, FloatArray]:
    """Return each level's mean squared residual, and the standard error of its logarithm."""
    precisions = np.ones(dataset.basis.shape[0]) if precisions is None else precisions
    squares, counts = _sums_by_subject(dataset, precisions)
    n = np.bincount(levels)
    squares *= n[levels] > 1  # what is left of a level of one is rounding error
    sizes = safe_divide(*(np.bincount(levels, each).astype(float) for each in (squares, counts)))
    deviations = safe_divide(squares, counts * sizes[levels]) - 1
    noise = np.sum(deviations[sizes[levels] > 0] ** 2) / max(len(levels) - len(n), 1)
    return sizes * n / np.maximum(n - 1, 1), np.sqrt(noise / np.maximum(n - 1, 1))


def typical_level(sizes: FloatArray, levels: IntArray) -> int:
    """Return the level of the median subject, which a site in another unit cannot move."""
    varying = levels[sizes[levels] > 0] if sizes.any() else levels
    return int(varying[np.argsort(sizes[varying], kind="stable")[(len(varying) - 1) // 2]])


def learn_scales(
    dataset: Dataset, levels: IntArray, sizes: FloatArray
) -> tuple[FloatArray, FloatArray, FloatArray]:
    """Return each level's SD at the vertices, relative to the common one.

    The samples are residuals that have been divided by the roots of their levels' ``sizes``. Also
    return what new levels are compared with: the common variances, and one subject's noise in the
    constant and in each band.
    """
    regression, n = dataset.regression(), np.bincount(levels)
    squares, counts = _sums_by_point(dataset, np.ones((1, len(levels))), 1.0)
    if dataset.on_vertices:
        variances = safe_divide(squares, counts)[0] @ dataset.basis
    else:
        level = squares.sum() / counts.sum()
        excess = (squares - level * counts) / len(levels)
        smooth = level + _bands(regression, excess @ dataset.basis).sum(axis=0)[0]
        variances = np.maximum(smooth, _LEAST_RATIO * level)
    precisions = safe_divide(np.ones(1), dataset.basis @ variances)

    # Sums with random signs, which cancel within each level, show what sampling alone does.
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (_N_CONTRASTS, len(levels)))[
        :, dataset.ranked()
    ]
    signs -= np.array([np.bincount(levels, row) / n for row in signs])[:, levels]
    squares, counts = _sums_by_point(dataset, signs, precisions)
    excess = squares - counts
    excess -= (precisions > 0) * excess.sum(axis=1, keepdims=True) / np.sum(precisions > 0)
    contrasts = _bands(regression, excess @ dataset.basis)
    constants, errors = level_sizes(dataset, levels, precisions)
    noise = [errors[n.argmax()] ** 2 * (n.max() - 1)]
    noise += [np.sum(regression.surface.norms(band) ** 2) / np.sum(signs**2) for band in contrasts]

    freedom = len(levels) - len(n)
    common = variances * freedom / max(freedom - 2, 1)  # as subjects outside the fit see it
    shapes = _shapes(dataset, levels, precisions, np.array(noise[1:]), 1 - n / len(levels))
    typical = typical_level(sizes * constants, levels)
    ratios = sizes * constants / (sizes * constants)[typical]
    factors = _shrunk(ratios, errors**2 + errors[typical] ** 2)
    common *= (sizes * constants)[typical]
    return np.sqrt(factors[:, None] * shapes), common, np.array(noise)


def scale_of_new_level(dataset: Dataset, variances: FloatArray, noise: FloatArray) -> FloatArray:
    """Return the same for the residuals of one further level."""
    n = dataset.n_samples
    precisions = safe_divide(np.ones(1), dataset.basis @ variances)
    squares, counts = _sums_by_subject(dataset, precisions)
    if not (size := squares.sum() / counts.sum()):
        return np.ones(len(variances))
    factor = _shrunk(np.array([size * n / (n - 1)]), noise[:1] / (n - 1))
    shape = _shapes(dataset, np.zeros(n, int), precisions / size, noise[1:], np.ones(1))
    return np.sqrt(factor * shape[0])


def divided(dataset: Dataset, levels: IntArray, scales: FloatArray, centre: FloatArray) -> Dataset:
    """Divide each sample's departure from a centre, given at the points, by its level's scale."""
    values, at_points = dataset.values, np.where(dataset.used, dataset.at_points(scales), 1)
    if isinstance(values, np.ndarray):
        result = _empty_like(values)
        for rows in row_blocks(values):
            result[rows] = centre + (values[rows] - centre) / at_points[levels[rows]]
        return dataset.with_values(result)
    points, own = values.indices, np.repeat(levels, np.diff(values.indptr))
    entries = centre[points] + (values.data - centre[points]) / at_points[own, points]
    return dataset.with_values(sparse.csr_array((entries, points, values.indptr), values.shape))


def _empty_like(values: AnyArray) -> FloatArray:
    is_single = values.dtype == np.float32 and values.size > _HUGE
    return np.empty(values.shape, np.float32 if is_single else float)


def _shrunk(ratios: FloatArray, noise: FloatArray) -> FloatArray:
    logarithms = np.log(np.where(ratios > 0, ratios, 1))
    return np.exp(logarithms * _share_kept(logarithms**2, noise))


def _share_kept(energy: FloatArray, noise: FloatArray) -> FloatArray:
    return safe_divide(np.maximum(energy - _CAUTION * noise, 0), energy)


def _shapes(
    dataset: Dataset,
    levels: IntArray,
    precisions: FloatArray,
    noise: FloatArray,
    independence: FloatArray,  # of each level from the common variance, which it may be a part of
) -> FloatArray:
    """Return each level's smooth ratio of variances, which averages 1."""
    regression, n = dataset.regression(), np.bincount(levels)
    members = (np.arange(len(n))[:, None] == levels) & (n[:, None] > 1)
    squares, counts = _sums_by_point(dataset, members / n[:, None], precisions)
    relative = safe_divide(squares, safe_divide(squares.sum(axis=1), counts.sum(axis=1))[:, None])
    bands = _bands(regression, (relative - counts) * squares.any(axis=1)[:, None] @ dataset.basis)
    expected = np.outer(noise, independence / np.maximum(n - 1, 1))
    kept = _share_kept(np.array([regression.surface.norms(band) ** 2 for band in bands]), expected)
    return np.maximum(1 + np.sum(kept[..., None] * bands, axis=0), _LEAST_RATIO)


def _bands(regression: Regression, loads: FloatArray) -> FloatArray:
    """Return what each width adds to the wider ones, (n_widths, n_loads, n_vertices)."""
    widths = np.array(_WIDTHS) * np.sqrt(regression.surface.area)
    alphas = alpha_for_width(widths, regression.density)
    return np.diff([regression.smoother(alpha).solve(loads) for alpha in alphas], axis=0, prepend=0)


def _squares(dataset: Dataset, rows: slice) -> tuple[Values, Values]:
    values, observed = dataset.centred(np.zeros(dataset.basis.shape[0]), rows)
    return values * values, observed


def _sums_by_point(
    dataset: Dataset, weights: FloatArray, precisions: FloatArray | float
) -> FloatArray:
    """Return weighted sums over the subjects: of standardized squares, and of observations."""
    sums = np.zeros((2, len(weights), dataset.basis.shape[0]))
    for rows in row_blocks(dataset.values):
        sums += [weights[:, rows] @ each for each in _squares(dataset, rows)]
    sums[0] *= precisions
    sums[1] *= np.asarray(precisions) > 0
    return sums


def _sums_by_subject(dataset: Dataset, precisions: FloatArray) -> FloatArray:
    blocks = (_squares(dataset, rows) for rows in row_blocks(dataset.values))
    return np.hstack([(own @ precisions, seen @ (precisions > 0)) for own, seen in blocks])
