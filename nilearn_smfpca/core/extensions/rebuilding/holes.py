"""Continue a residual on the vertices into its holes.

The fill minimises  r' (c I + L + b L D^-1 L) r  with the observed values held. L is a Laplacian
whose edges weigh the less, the more residuals differ along them, and D is its diagonal. Alone, L
gives a harmonic fill; b adds a biharmonic one, which carries slopes on; and c lets the fill fade.
They are chosen by hiding holes of about the same depth in draws like the residuals.
"""

from functools import cache
from itertools import product

import numpy as np
from scipy import linalg, sparse
from scipy.sparse import csgraph
from scipy.sparse.linalg import spsolve

from nilearn_smfpca._typing import BoolArray, FloatArray
from nilearn_smfpca.core.extensions.rebuilding.leftover import Leftover, edges_of
from nilearn_smfpca.fem.surface import Surface

_FADINGS, _BENDINGS = (0.005, 0.05, 0.5, 5, 500), (0.3, 3, 30)
_MOST_HIDDEN, _MOST_BAND_ENTRIES = 4000, 2**24


class HoleFiller:
    """Fills the residuals of one fit."""

    def __init__(self, surface: Surface, leftover: Leftover) -> None:
        assert leftover.mixtures is not None
        assert leftover.edge_variances is not None
        self._draws, size = leftover.mixtures.astype(float), surface.mesh.n_vertices
        ends = tuple(np.asarray(each, np.int32) for each in edges_of(surface))
        weights = sparse.csr_array((1 / leftover.edge_variances.astype(float), ends), (size, size))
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
            energy = (
                fading * (1 + bending / 10) / (1 + radius) * identity
                + self._laplacian
                + bending * self._bending
            )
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
