"""Estimate whole maps, without their noise or their missing values.

The fill minimises  r' (c I + L + b L D^-1 L) r  with the observed values held. L is a Laplacian
whose edges weigh the less, the more residuals differ along them, and D is its diagonal. Alone, L
gives a harmonic fill; b adds a biharmonic one, which carries slopes on; and c lets the fill fade.
They are chosen by hiding holes of about the same depth in draws like the residuals.
"""

from functools import cache
from itertools import product

import numpy as np
from scipy import linalg, sparse, special
from scipy.sparse import csgraph
from scipy.sparse.linalg import spsolve

from nilearn_smfpca._typing import BoolArray, FloatArray
from nilearn_smfpca.core.components import Components
from nilearn_smfpca.core.criteria import gcv
from nilearn_smfpca.core.dataset import Dataset, row_blocks, selection
from nilearn_smfpca.core.residuals import ResidualModel, best_predictors, edges_of
from nilearn_smfpca.core.search import search
from nilearn_smfpca.fem.cache import CACHE, fingerprint
from nilearn_smfpca.fem.smoother import Regression, alpha_for_width
from nilearn_smfpca.fem.surface import Surface
from nilearn_smfpca.runtime.threads import parallel_map

_FADINGS, _BENDINGS = (0.005, 0.05, 0.5, 5, 500), (0.3, 3, 30)
_MOST_HIDDEN, _MOST_BAND_ENTRIES = 4000, 2**24
MOST_KRIGED = 300  # points; each costs a solve per width
_WIDTHS = (0.03, 0.08, 0.2, 0.5)  # as shares of the square root of the area
_SMOOTH_SHARES, _LEVELS = (0, 0.3, 0.6, 0.85, 0.97), (0.5, 1, 2, 4)


def reconstruct(
    dataset: Dataset, components: Components, noise: ResidualModel, n_fitted: int
) -> FloatArray:
    """Estimate each noise-free map, from a denoised mean and the best predictors of the scores."""
    functions, mean = components.functions, components.offsets[0]
    if noise.mixtures is not None:  # otherwise the mean is a smooth estimate already
        draws = noise.mixtures.astype(float) / np.sqrt(n_fitted)
        mean = denoised_mean(dataset.surface, mean, functions, draws)
    values, at_points = dataset.at_points(functions), dataset.basis @ mean

    def block(rows: slice) -> FloatArray:
        return best_predictors(*dataset.centred(at_points, rows), values, noise)

    return mean + np.vstack(parallel_map(block, row_blocks(dataset.values))) @ functions


def impute_vertices(dataset: Dataset, components: Components, noise: ResidualModel) -> FloatArray:
    """Add each subject's own residual, continued where it is missing, to its part in the model."""
    functions, mean = components.functions, components.offsets[0]
    basis, fill = dataset.basis, ResidualInterpolator(dataset.surface, noise)
    values, at_points = (basis @ functions.T).T, basis @ mean
    maps = np.empty((dataset.n_samples, len(mean)))

    def block(rows: slice) -> None:
        centred, observed = dataset.centred(at_points, rows)
        within = best_predictors(centred, observed, values, noise) @ functions
        for own, seen, whole in zip(centred, observed, within, strict=True):
            if (holes := basis.T @ seen == 0).any():
                whole[holes] += fill((basis.T @ own - whole) * ~holes, holes)
        maps[rows] = mean + within

    parallel_map(block, row_blocks(dataset.values))
    return maps


def impute_points(dataset: Dataset, components: Components, noise: ResidualModel) -> FloatArray:
    """Estimate each subject's whole map from its values off the vertices."""
    functions, mean = components.functions, components.offsets[0]
    surface, at_points = dataset.surface, dataset.basis @ mean
    krige = Kriging(surface, functions, noise)

    def one(row: int) -> FloatArray:
        centred, observed = (
            np.ravel(each if isinstance(each, np.ndarray) else each.toarray())
            for each in dataset.centred(at_points, slice(row, row + 1))
        )
        basis, own = dataset.basis[np.flatnonzero(observed)], centred[observed > 0]
        if len(own) <= MOST_KRIGED:
            return mean + krige(basis, own)
        values = (basis @ functions.T).T
        within = best_predictors(own[None], np.ones((1, len(own))), values, noise)[0] @ functions
        return mean + within + smoothed(surface, basis, own - basis @ within)

    return np.array(parallel_map(one, range(dataset.n_samples)))


def denoised_mean(
    surface: Surface, mean: FloatArray, functions: FloatArray, noise: FloatArray
) -> FloatArray:
    """Fit the mean by a free multiple of each component, plus a smooth function.

    The smoothing minimises an unbiased estimate of the error (Mallows' Cp). Its trace term is
    measured on ``noise``, some draws like the mean's own error, so correlation in it is allowed
    for. If no smoothing beats the plain mean, as for a sharp one, that is returned.
    """
    ones = np.ones(len(mean))
    regression = Regression(surface, selection(ones > 0), ones, shared=True)
    level = mean.mean()  # taken out to keep the digits
    targets = np.vstack([mean - level, noise])

    def fitted(alpha: float) -> FloatArray:
        smooth = regression.smoother(alpha).solve(np.vstack([functions, targets]))
        rough = functions - smooth[: len(functions)]
        multiples = np.linalg.lstsq(rough @ functions.T, rough @ targets.T, rcond=1e-10)[0]
        return smooth[len(functions) :] + multiples.T @ rough

    def risk(fits: FloatArray) -> float:
        return float(
            np.sum((fits[0] - targets[0]) ** 2) + 2 * np.vdot(fits[1:], noise) / len(noise)
        )

    def best() -> FloatArray:
        curve = search(lambda alpha: risk(fitted(alpha)), regression)
        return level + fitted(curve.best)[0] if curve.values.min() < risk(targets) else mean

    return CACHE.get((surface.key, fingerprint(mean, functions, noise)), best, lambda m: m.nbytes)


class ResidualInterpolator:
    """Fills the residuals of one fit."""

    def __init__(self, surface: Surface, noise: ResidualModel) -> None:
        assert noise.mixtures is not None
        assert noise.edge_variances is not None
        self._draws, size = noise.mixtures.astype(float), surface.mesh.n_vertices
        ends = tuple(np.asarray(each, np.int32) for each in edges_of(surface))
        weights = sparse.csr_array((1 / noise.edge_variances.astype(float), ends), (size, size))
        self._graph = (weights + weights.T).tocsr()
        degrees = self._graph.sum(axis=1)
        usual = np.median(degrees) or 1.0
        self._laplacian = (_diagonal(degrees) - self._graph) / usual
        inverse = _diagonal(usual / np.where(degrees > 0, degrees, np.inf))
        self._bending = self._laplacian @ inverse @ self._laplacian
        self._tuned = cache(self._tune)

    def __call__(self, residual: FloatArray, holes: BoolArray) -> FloatArray:
        """Return the values in the holes, where the residual must be 0."""
        on_rim = (self._graph @ ~holes)[holes] > 0
        # The rim of a disc of radius r edges holds about 2 / r of its vertices.
        radius = 4 if on_rim.mean() > 0.25 else 14
        if on_rim.mean() > 0.8:
            radius = 0
        return _fill(self._tuned(radius), residual[:, None], holes)[:, 0]

    def _tune(self, radius: int) -> sparse.csr_array:
        hidden, identity = self._trial_holes(radius), _diagonal(np.ones(self._graph.shape[0]))
        known, best = self._draws.T * ~hidden[:, None], (np.inf, identity)
        for fading, bending in product(_FADINGS, _BENDINGS):
            # A fading matters against the other terms' weight, on a hole of this size.
            level = fading * (1 + bending / 10) / (1 + radius)
            energy = level * identity + self._laplacian + bending * self._bending
            error = np.sum((_fill(energy.tocsr(), known, hidden) - self._draws.T[hidden]) ** 2)
            best = min(best, (error, energy.tocsr()), key=lambda each: each[0])
        return best[1]

    def _trial_holes(self, radius: int) -> BoolArray:
        """Hide discs around random vertices, on up to a fifth of the surface."""
        size = self._graph.shape[0]
        n_hidden = min(_MOST_HIDDEN, size // 5 + 1)
        count = max(n_hidden // (2 + 3 * radius**2), 1)
        centres = np.random.default_rng(0).permutation(size)[:count]
        hops = csgraph.dijkstra(
            self._graph, indices=centres, unweighted=True, min_only=True, limit=radius + 0.5
        )
        return hops <= min(radius, np.partition(hops, n_hidden - 1)[n_hidden - 1])


def _fill(energy: sparse.csr_array, known: FloatArray, holes: BoolArray) -> FloatArray:
    """Solve for the holes. Ordered well, their matrix is a narrow band."""
    indices = np.flatnonzero(holes)
    rows = energy[indices]
    inner, loads = rows[:, indices], -(rows @ known)
    order = csgraph.reverse_cuthill_mckee(sparse.csr_matrix(inner), symmetric_mode=True)
    position, entries = np.argsort(order), inner.tocoo()
    offsets, columns = position[entries.row] - position[entries.col], position[entries.col]
    if (offsets.max() + 1) * len(order) > _MOST_BAND_ENTRIES:
        return spsolve(sparse.csc_matrix(inner), loads).reshape(loads.shape)
    band, lower = np.zeros((offsets.max() + 1, len(order)), order="F"), offsets >= 0
    band[offsets[lower], columns[lower]] = entries.data[lower]
    factor = linalg.cholesky_banded(band, overwrite_ab=True, lower=True, check_finite=False)
    return linalg.cho_solve_banded((factor, True), loads[order], check_finite=False)[position]


def _diagonal(values: FloatArray) -> sparse.csr_array:
    return sparse.csr_array(sparse.diags(values))


class Kriging:
    """The expected map, if it is the components plus a smooth residual plus white noise.

    The residual's width, its size and its share are unknown. Their candidates are averaged, each
    by how likely it makes the sample's own values.
    """

    def __init__(self, surface: Surface, functions: FloatArray, noise: ResidualModel) -> None:
        ones = np.ones(surface.mesh.n_vertices)
        regression = Regression(surface, selection(ones > 0), ones, shared=True)
        alphas = alpha_for_width(np.sqrt(surface.area) * np.array(_WIDTHS), regression.density)
        self._smoothers = [regression.smoother(alpha) for alpha in alphas]
        self._patterns = functions * np.sqrt(noise.score_variances)[:, None]
        self._variance = max(noise.variance, 1e-10 * np.mean(self._patterns**2))

    def __call__(self, basis: sparse.csr_array, centred: FloatArray) -> FloatArray:
        """Return the centred map on the vertices."""
        at_points, identity = basis @ self._patterns.T, np.eye(len(centred))
        # Each point's covariance with the vertices, for each width.
        spreads = np.array([each.solve(basis.toarray()) for each in self._smoothers])
        between = np.array([basis @ each.T for each in spreads])
        units = np.trace(between, axis1=1, axis2=2) / len(centred)
        shares, levels = np.transpose(list(product(_SMOOTH_SHARES, _LEVELS)))
        smooth = np.outer(1 / units, self._variance * levels * shares)
        white = self._variance * levels * (1 - shares)
        weights, evidence = np.empty((*smooth.shape, len(centred))), np.empty(smooth.shape)
        for width, size in np.ndindex(smooth.shape):
            covariance = at_points @ at_points.T + smooth[width, size] * between[width]
            covariance += white[size] * identity
            factor = linalg.cho_factor(covariance, check_finite=False)
            weights[width, size] = own = linalg.cho_solve(factor, centred, check_finite=False)
            evidence[width, size] = -own @ centred / 2 - np.log(np.diag(factor[0])).sum()
        weights *= special.softmax(evidence)[..., None]
        residual = np.einsum("wp,wpv->v", np.einsum("ws,wsp->wp", smooth, weights), spreads)
        return weights.sum(axis=(0, 1)) @ at_points @ self._patterns + residual


def smoothed(surface: Surface, basis: sparse.csr_array, residuals: FloatArray) -> FloatArray:
    """Smooth the residuals at many points onto the vertices, as far as GCV says."""
    regression = Regression(surface, basis, np.ones(len(residuals)), shared=True)
    alpha = search(gcv(regression, residuals), regression, refine=False).best
    return regression.smoother(alpha).solve((basis.T @ residuals)[None])[0]
