"""What is known of brains before any subject is seen, as further rows for the data matrix."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from nilearn_smfpca._typing import BoolArray, FloatArray, IntArray
from nilearn_smfpca.fem.mesh import Mesh
from nilearn_smfpca.fem.rows import over_norms
from nilearn_smfpca.fem.smoother import Regression, alpha_for_width

# Lengths are shares of the square root of one side's area.
_MOST_ASYMMETRY, _SD_WIDTH, _MODE_WIDTH = 0.03, 0.15, 0.6
_MODES_PER_SIDE, _SWEEPS = 60, 3
_RANK_BANDWIDTH = 0.2  # in the logarithm of the rank


@dataclass(frozen=True)
class Sides:
    """Which vertices are on the left, and the matrix that exchanges the sides, if they match."""

    is_left: BoolArray
    mirror: sparse.csr_array | None

    @classmethod
    def of(cls, meshes: list[Mesh], used: BoolArray) -> "Sides":
        """Pair the vertices of two whole meshes, and then keep those that are used."""
        is_left, twins = (np.arange(len(used)) < meshes[0].n_vertices)[used], None
        if len(meshes) == 2 and is_left.any() and not is_left.all():
            twins = _twins(*meshes)
        if twins is None:
            return cls(is_left, None)
        exchange = sparse.csr_array(
            (np.ones(len(used)), (twins, np.arange(len(used)))), (len(used),) * 2
        )
        return cls(is_left, exchange[used][:, used])

    @property
    def count(self) -> int:
        """One or two."""
        return len(set(self.is_left))


def _twins(left: Mesh, right: Mesh) -> IntArray | None:
    """Find each vertex's nearest on the other side, once both are centred and x is reflected."""
    one, other = (mesh.coords - mesh.coords.mean(axis=0) for mesh in (left, right))
    other = other * [-1, 1, 1]
    limit = _MOST_ASYMMETRY * np.sqrt(left.areas.sum())
    if len(one) == len(other) and np.linalg.norm(one - other, axis=1).mean() < limit:
        return np.roll(np.arange(2 * len(one)), len(one))  # as on fsLR, they are numbered alike
    (gaps, ahead), (other_gaps, back) = KDTree(other).query(one), KDTree(one).query(other)
    if max(gaps.mean(), other_gaps.mean()) >= limit:
        return None
    return np.concatenate([len(one) + ahead, back])


@dataclass(frozen=True)
class Stationary:
    """Waves on the surface, sized like the subjects' variation at each place."""

    rows: FloatArray
    powers: FloatArray  # (n_subjects, n_rows) each subject's squared coefficients, smoothed by rank

    @classmethod
    def of(cls, centred: FloatArray, regression: Regression, sides: Sides) -> "Stationary":
        """Take the smoothest modes; on mirrored sides in their even and odd forms."""
        size = np.sqrt(regression.surface.area / sides.count)
        smoother = regression.smoother(_alpha_near(_SD_WIDTH * size, regression))
        raw = np.sqrt(np.mean(centred**2, axis=0))
        sd = np.maximum(smoother.solve(raw[None])[0], 0.1 * raw.mean())

        if sides.mirror is None:
            forms = [_modes(regression, np.ones_like(sides.is_left), sides.count, size)]
        else:
            modes = _modes(regression, sides.is_left, 1, size)
            forms = [modes + sign * modes @ sides.mirror for sign in (1, -1)]
            forms = [each / np.linalg.norm(each, axis=1, keepdims=True) for each in forms]
        ranks = np.log(1 + np.arange(len(forms[0])))
        kernel = np.exp(-(((ranks[:, None] - ranks) / _RANK_BANDWIDTH) ** 2) / 2 - ranks[:, None])
        powers = [
            (centred @ (each / sd).T) ** 2 @ over_norms(kernel, kernel.sum(axis=0))
            for each in forms
        ]
        return cls(np.vstack(forms) * sd, np.hstack(powers))


def _modes(regression: Regression, where: BoolArray, n_sides: int, size: float) -> FloatArray:
    """Approximate the first Laplace-Beltrami modes, as those that a wide smoother keeps best."""
    smoother = regression.smoother(_alpha_near(_MODE_WIDTH * size, regression))
    where = where & (regression.basis.T @ regression.weights > 0)
    count = min(_MODES_PER_SIDE * n_sides, int(where.sum()))
    block: FloatArray = np.random.default_rng(0).standard_normal(
        (min(count * 4 // 3, where.sum()), len(where))
    )
    for _ in range(_SWEEPS):
        basis = np.zeros_like(block)
        basis[:, where] = _orthonormal(block[:, where])
        block = smoother.solve(basis)
    vectors = np.linalg.eigh(basis @ block.T)[1][:, ::-1][:, :count]
    modes = vectors.T @ block * where
    return np.asarray(modes / np.linalg.norm(modes, axis=1, keepdims=True))


def _orthonormal(rows: FloatArray) -> FloatArray:
    """Go by the Gram matrix, which for long rows is several times faster than QR."""
    values, vectors = np.linalg.eigh(rows @ rows.T)
    return np.asarray((vectors / np.sqrt(np.maximum(values, 1e-15 * values[-1]))).T @ rows)


def _alpha_near(width: float, regression: Regression) -> float:
    """Round to an alpha that a search will have factorised."""
    steps = np.log(alpha_for_width(np.array(width), regression.density) * regression.density)
    return float(16.0 ** np.round(steps / np.log(16)) / regression.density)
