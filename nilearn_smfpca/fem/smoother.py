"""The penalised regression of the paper's step 2, by its sparse mixed system.

Functions are rows: an array of m functions has shape (m, n_vertices).
"""

from __future__ import annotations

import copy
from typing import Protocol

import numpy as np
from scipy import sparse

from nilearn_smfpca._typing import FloatArray
from nilearn_smfpca.fem.cache import CACHE, fingerprint
from nilearn_smfpca.fem.direct.multifrontal import Factorization
from nilearn_smfpca.fem.surface import Surface, mass_matrix

# Full width at half maximum of the planar kernel of the filter 1 / (1 + k^4).
_KERNEL_FWHM = 2.6037
_RESIDUAL_TOLERANCE = 1e-12
_WELL_APART = 2.5


def alpha_for_width(fwhm: FloatArray, density: float) -> FloatArray:
    """Convert a kernel's width to alpha, given the observations per unit area."""
    return density * (fwhm / _KERNEL_FWHM) ** 4


def product_shares(alpha: float | None, beta: float | None) -> tuple[float, float] | None:
    """Return p and q in S(alpha) B S(beta) = p S(alpha) - q S(beta), with B the Gram matrix.

    So a product of two smoothers needs no solve. Return None if an alpha is unknown, or if they
    are so close that the difference would magnify errors.
    """
    if alpha is None or beta is None or max(alpha, beta) <= _WELL_APART * min(alpha, beta):
        return None
    return alpha / (alpha - beta), beta / (alpha - beta)


class Solves(Protocol):
    """A smoother at one alpha."""

    def solve(self, loads: FloatArray) -> FloatArray:
        """Return the function for each load."""


class Regression:
    """Observations on a surface: the smoothers that they define, one per alpha.

    ``basis`` is the paper's Psi, and ``weights`` holds a weight per point. A regression
    that is not ``shared`` is used once, and its factorisations stay out of the cache.
    """

    def __init__(
        self, surface: Surface, basis: sparse.csr_array, weights: FloatArray, shared: bool = False
    ) -> None:
        self.surface, self.basis, self.weights = surface, basis, weights
        self.gram = sparse.csr_array(basis.T @ basis.multiply(weights[:, None]))
        per_vertex = basis.T @ weights
        # A fold or a resample may miss a whole piece of the mesh: hold f at 0 there.
        pieces = surface.mesh.pieces
        self.unseen = (np.bincount(pieces, per_vertex) == 0)[pieces]
        self.entries = surface.entries(self.gram)
        is_diagonal = np.count_nonzero(self.entries) == np.count_nonzero(per_vertex)
        self.sees_every_vertex = is_diagonal and bool(np.all((per_vertex > 0) | self.unseen))
        on_triangles = per_vertex[surface.vertex_areas > 0].sum()
        self.density = float(on_triangles / surface.area) if on_triangles else 1.0
        self._key = (surface.key, fingerprint(self.entries)) if shared else None

    def fwhm(self, alpha: FloatArray) -> FloatArray:
        """Convert alpha to the width of the equivalent kernel."""
        return _KERNEL_FWHM * (alpha / self.density) ** 0.25

    def is_cached(self, alpha: float) -> bool:
        """Tell whether :meth:`smoother` would return at once."""
        return (self._key, alpha) in CACHE

    def prefetch(self, alpha: float) -> None:
        """Factorise ahead of need, if the result would be kept."""
        if self._key is not None:
            self.smoother(alpha)

    def smoother(self, alpha: float, penalty_weights: FloatArray | None = None) -> Smoother:
        """Factorise the system, with the roughness weighted at each vertex if given."""
        if self._key is None or penalty_weights is not None:
            return Smoother(self, alpha, penalty_weights)

        def build() -> Smoother:
            CACHE.factorizations += 1
            return Smoother(self, alpha, None)

        return CACHE.get((self._key, alpha), build, lambda smoother: smoother.n_bytes)


class Smoother:
    """The inverse of ``gram + alpha * R1 R0^-1 R1``.

    With penalty weights w, R0 is the mass matrix weighted by 1 / w, which makes the
    penalty the integral of w (Laplacian of f)^2 and keeps the system as sparse.
    """

    def __init__(
        self, regression: Regression, alpha: float, penalty_weights: FloatArray | None
    ) -> None:
        surface = regression.surface
        self._gram_entries = regression.entries
        self._factors: Factorization | None = None
        self._system: sparse.bsr_array | None = None
        self._trace: float | None = None
        self.n_bytes = regression.entries.nbytes
        if not surface.area or (alpha == 0 and regression.sees_every_vertex):
            self._diagonal = regression.entries[surface.diagonal] + regression.unseen
            return
        blocks = _mixed_system(regression, alpha, penalty_weights)
        self._factors = Factorization(surface.plan, blocks)
        self.n_bytes += surface.plan.factor_bytes
        if not regression.sees_every_vertex:
            self._refine_if_inexact(regression, blocks)

    def solve(self, loads: FloatArray) -> FloatArray:
        """Return the functions f for right-hand sides such as ``Psi' z``."""
        if self._factors is None:
            return loads / self._diagonal
        is_exact = self._system is None
        solution = self._factors.solve(loads.T[:, None]) if is_exact else self._solve_mixed(loads)
        return np.ascontiguousarray(solution[:, 0].T)

    def in_single_precision(self) -> Smoother:
        """Return a faster copy for many loads in float32, unless the system needs every digit."""
        rounded = copy.copy(self)
        if self._factors is not None and self._system is None:
            rounded._factors = self._factors.in_single_precision()
        return rounded

    def solve_with_moments(
        self, loads: FloatArray, moment_loads: FloatArray | None = None
    ) -> tuple[FloatArray, FloatArray]:
        """Return each f, and its moment: a multiple of w times its Laplacian."""
        if self._factors is None:
            return self.solve(loads), np.zeros_like(loads)
        functions, moments = self._solve_mixed(loads, moment_loads).transpose(1, 2, 0).copy()
        return functions, moments

    @property
    def trace(self) -> float:
        """The exact trace of the paper's smoothing matrix S."""
        if self._factors is None:
            return float(np.count_nonzero(self._gram_entries))
        # Not a cached_property: before Python 3.12 that lets one thread compute at a time.
        if self._trace is None:
            self._trace = float(self._factors.inverse_entries() @ self._gram_entries)
        return self._trace

    def _solve_mixed(self, loads: FloatArray, moment_loads: FloatArray | None = None) -> FloatArray:
        assert self._factors is not None
        rhs = np.zeros((loads.shape[1], 2, len(loads)), loads.dtype)
        rhs[:, 0] = loads.T
        if moment_loads is not None:
            rhs[:, 1] = moment_loads.T
        solution = self._factors.solve(rhs)
        if self._system is not None:
            product = self._system @ solution.reshape(-1, len(loads))
            solution += self._factors.solve(rhs - product.reshape(rhs.shape))
        return solution

    def _refine_if_inexact(self, regression: Regression, blocks: FloatArray) -> None:
        """Check one residual, since a singular Gram matrix can cost digits."""
        mass = regression.surface.mass
        system = sparse.bsr_array((blocks, mass.indices, mass.indptr))
        probe = regression.gram @ np.cos(np.arange(mass.shape[0]))
        residual = system @ self._solve_mixed(probe[None]).ravel()
        residual[::2] -= probe
        if np.linalg.norm(residual) > _RESIDUAL_TOLERANCE * np.linalg.norm(probe):
            self._system = system
            self.n_bytes += blocks.nbytes


def compliance(surface: Surface, penalty_weights: FloatArray) -> FloatArray:
    """Return each triangle's weight in R0, for one row of penalty weights or several."""
    return np.mean((1 / penalty_weights)[..., surface.mesh.faces.T], axis=-2)


def _mixed_system(
    regression: Regression, alpha: float, penalty_weights: FloatArray | None
) -> FloatArray:
    """Build the paper's system as 2 x 2 blocks, scaled to be free of units."""
    surface = regression.surface
    n_vertices = surface.mesh.n_vertices
    unit = surface.area / n_vertices
    mass = surface.mass
    if penalty_weights is not None:
        mass = mass_matrix(surface.mesh, compliance(surface, penalty_weights))
    # Beyond these bounds smoothing is nil or total, and only rounding errors would grow.
    # The lower one also makes alpha = 0 interpolate where vertices have no data.
    least = 0.0 if regression.sees_every_vertex else 1e-10 * regression.density * unit
    strength = np.clip(alpha / unit, least, 1e6 * regression.density * unit * n_vertices**2)
    blocks = np.empty((mass.nnz, 2, 2))
    blocks[:, 0, 0] = regression.entries
    blocks[:, 0, 1] = blocks[:, 1, 0] = np.sqrt(strength) * surface.stiffness.data
    blocks[:, 1, 1] = -mass.data / unit
    blocks[surface.diagonal[regression.unseen], 0, 0] = 1
    blocks[surface.diagonal[surface.vertex_areas == 0], 1, 1] = -1
    return blocks
