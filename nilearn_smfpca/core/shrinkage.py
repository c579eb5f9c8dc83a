"""Shrink the subjects' covariance towards its mirror image, and towards a stationary one.

Both are further rows for the data matrix. Cross-validation over the real subjects weighs them and
picks one smoothing, and the rows then give the span of the components. Within that span the paper's
algorithm runs on the real subjects alone. So the order of the components, their sides, their scores
and their variance come from the data, and the prior only says where to look.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse
from scipy.spatial import KDTree

from nilearn_smfpca._typing import BoolArray, FloatArray, IntArray
from nilearn_smfpca.core.components import Components
from nilearn_smfpca.core.criteria import Folds
from nilearn_smfpca.core.dataset import Dataset
from nilearn_smfpca.core.decompose import Settings, decompose
from nilearn_smfpca.core.gram import smoothed_gram
from nilearn_smfpca.core.mean import centre
from nilearn_smfpca.core.search import Curve
from nilearn_smfpca.core.solving.subspace import Basis
from nilearn_smfpca.fem.mesh import Mesh
from nilearn_smfpca.fem.rows import row_dots, safe_divide
from nilearn_smfpca.fem.smoother import Regression, alpha_for_width
from nilearn_smfpca.runtime.threads import parallel_map

MOST_SUBJECTS = 600  # the eigenproblems grow with the cube of their number
_MIRROR = (0.0, 0.25, 0.5, 0.9)  # at 1, a one-sided pattern would tie with its mirror image
_STATIONARY = (0.0, 0.1, 0.3, 1.0, 3.0)
_MARGIN = 0.5  # in standard errors: with few subjects, smaller gains are mostly chance
_LEAST_LEFT = 0.01  # of the variance: errors of this size keep four digits in single precision
# Lengths are shares of the square root of one side's area.
_MOST_ASYMMETRY, _SD_WIDTH, _MODE_WIDTH = 0.03, 0.15, 0.6
_MODES_PER_SIDE, _SWEEPS = 60, 3
_RANK_BANDWIDTH = 0.2  # in the logarithm of the rank


class Choice(NamedTuple):
    """The smoothing, and the weight of each prior relative to the subjects' own covariance."""

    alpha: float
    mirror: float
    stationary: float


def shrink(
    dataset: Dataset, settings: Settings, plain: Components, sides: Hemispheres
) -> Components:
    """Improve on a plain fit, or return it if the priors do not help. It sets the count."""
    assert settings.folds is not None
    regression, count = dataset.regression(), len(plain.alphas)
    data = centre(dataset, regression, plain.mean_alpha)[1]
    rows = _Rows(data.load(data.rows(slice(None))), regression, sides, count)
    choice, curve = _choose(rows, settings.folds, *_candidates(plain, settings))
    weights = {"mirror": float(choice.mirror), "stationary": float(choice.stationary)}
    if not any(weights.values()):
        return replace(plain, shrinkage=weights)
    fixed = replace(settings, n_components=count, families=None, alphas=np.array([choice.alpha]))
    fixed = replace(fixed, mean_alpha=plain.mean_alpha, smoother=rows.span(choice))
    shrunk = decompose(dataset, fixed)
    curves = [curve.described(regression) for _ in plain.curves]
    return replace(shrunk, curves=curves, reproducibility=plain.reproducibility, shrinkage=weights)


class _Rows:
    """The subjects, their mirror images and the prior, with their Gram matrices at each alpha.

    Choices are compared in single precision, which saves a fifth of a fit. The span is exact.
    """

    def __init__(
        self, centred: FloatArray, regression: Regression, sides: Hemispheres, count: int
    ) -> None:
        self._regression, self._count, self._n = regression, count, len(centred)
        self.has_mirror = sides.mirror is not None
        self._prior, self._powers = _stationary_prior(centred, regression, sides)
        copies = [centred] if sides.mirror is None else [centred, centred @ sides.mirror]
        is_seen = regression.basis.T @ regression.weights > 0
        self._unit = float(np.sqrt(np.mean(centred**2)))
        self._rows = np.vstack([*copies, self._prior]) * (is_seen / self._unit)
        self._real = centred @ centred.T / self._unit**2
        variances = np.linalg.eigvalsh(self._real)
        has_noise = variances[:-count].sum() > _LEAST_LEFT * variances.sum()
        self._rounded = self._rows.astype(np.float32) if has_noise else self._rows
        self._grams: dict[float, FloatArray] = {}

    def _grams_at(self, alpha: float) -> FloatArray:
        """Return Z S Z' and Z S S Z'."""
        if alpha not in self._grams:
            smoother, rows = self._regression.smoother(alpha), self._rounded
            if rows.dtype == np.float32:
                smoother = smoother.in_single_precision()
            smoothed = np.empty_like(rows)
            fits = smoothed_gram(smoother.solve, rows.__getitem__, len(rows), smoothed)
            self._grams[alpha] = np.array([fits, smoothed @ smoothed.T], float)
        return self._grams[alpha]

    def _mixtures(self, fits: FloatArray, choice: Choice, train: BoolArray) -> FloatArray:
        """Return the mixtures of rows whose smoothed versions span the components."""
        n, prior = self._n, np.arange(len(self._rows) - len(self._prior), len(self._rows))
        weights = np.zeros(len(self._rows))
        weights[:n][train] = 1
        if self.has_mirror:
            weights[n : 2 * n][train] = choice.mirror
        weights[prior] = choice.stationary * self._powers[train].sum(axis=0)
        used = np.flatnonzero(weights)
        roots, gram = np.sqrt(weights[used]), fits[np.ix_(used, used)]
        for copy in range(1 + bool(choice.mirror)):  # centre the training subjects
            own = slice(copy * train.sum(), (copy + 1) * train.sum())
            gram[own] -= gram[own].mean(axis=0)
            gram[:, own] -= gram[:, own].mean(axis=1, keepdims=True)
        top = max(len(used) - self._count, 0), len(used) - 1
        values, vectors = linalg.eigh(roots[:, None] * gram * roots, subset_by_index=top)
        vectors = vectors[:, values > 1e-12 * values[-1]]
        mixtures = np.zeros((vectors.shape[1], len(weights)))
        mixtures[:, used] = vectors.T * roots
        return mixtures

    def held_out_errors(self, choice: Choice, folds: Folds) -> FloatArray:
        """Return what the components' span leaves of each held-out subject, per vertex."""
        fits, energies = self._grams_at(choice.alpha)

        def errors(fold: tuple[BoolArray, BoolArray]) -> FloatArray:
            train, test = fold
            mixtures = self._mixtures(fits, choice, train)
            centring = np.eye(self._n)[test] - train / train.sum()
            products = centring @ fits[: self._n] @ mixtures.T
            inverse = np.linalg.pinv(mixtures @ energies @ mixtures.T, hermitian=True)
            explained = row_dots(products @ inverse, products)
            return row_dots(centring @ self._real, centring) - explained

        found = parallel_map(errors, zip(folds.train, folds.test, strict=True))
        return np.concatenate(found) * self._unit**2 / self._rows.shape[1]

    def span(self, choice: Choice) -> Basis:
        """Return A-orthonormal functions, from all the subjects."""
        smoother = self._regression.smoother(choice.alpha)
        fits = smoothed_gram(smoother.solve, self._rows.__getitem__, len(self._rows))
        loads = self._mixtures(fits, choice, np.ones(self._n, dtype=bool)) @ self._rows
        return Basis.from_loads(smoother, loads)


def _candidates(plain: Components, settings: Settings) -> tuple[list[float], float]:
    """List the alphas to try, and the one to start from: the plain fit's middle one."""
    start = float(np.quantile(plain.alphas, 0.5, method="lower"))
    if settings.alphas is not None:
        return [start], start
    if settings.candidates is not None:
        return sorted(set(settings.candidates.tolist())), start
    return [start * 4.0**step for step in range(-6, 5)], start


def _choose(rows: _Rows, folds: Folds, alphas: list[float], start: float) -> tuple[Choice, Curve]:
    """Descend on the grid. The priors must then beat the best smoothing without them."""
    errors = cache(lambda choice: rows.held_out_errors(choice, folds))
    mirrors = _MIRROR if rows.has_mirror else _MIRROR[:1]
    middle = Choice(start, mirrors[len(mirrors) // 2], _STATIONARY[2])
    best, tried = _descend(middle, [alphas, list(mirrors), list(_STATIONARY)], errors)
    plain = min((Choice(alpha, 0, 0) for alpha in tried), key=lambda each: errors(each).mean())
    if not _is_better(errors(best), errors(plain)):
        best = plain
    values = [errors(Choice(alpha, *best[1:])).mean() for alpha in tried]
    return best, Curve(np.array(tried), np.array(values))


def _descend(
    start: Choice, axes: list[list[float]], errors: Callable[[Choice], FloatArray]
) -> tuple[Choice, list[float]]:
    """Step to the best neighbour until none is better. Also list the alphas that were tried."""
    tried = set()
    while True:
        near = [start]
        for axis, values in enumerate(axes):
            place = values.index(start[axis])
            for value in values[max(place - 1, 0) : place + 2]:
                near.append(Choice(*[*start[:axis], value, *start[axis + 1 :]]))
        tried |= {each.alpha for each in near}
        if not (better := [each for each in near if _is_better(errors(each), errors(start))]):
            return start, sorted(tried)
        start = min(better, key=lambda each: errors(each).mean())


def _is_better(errors: FloatArray, others: FloatArray) -> bool:
    gains = others - errors
    return bool(gains.mean() > _MARGIN * gains.std() / np.sqrt(len(gains)))


@dataclass(frozen=True)
class Hemispheres:
    """Which vertices are on the left, and the matrix that exchanges the sides, if they match."""

    is_left: BoolArray
    mirror: sparse.csr_array | None

    @classmethod
    def of(cls, meshes: list[Mesh], used: BoolArray) -> Hemispheres:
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


def _stationary_prior(
    centred: FloatArray, regression: Regression, sides: Hemispheres
) -> tuple[FloatArray, FloatArray]:
    """Return Laplace-Beltrami eigenfunctions, sized like the subjects' variation at each place.

    Mirrored hemispheres take their even and odd forms. Also return each subject's squared
    coefficients on them, smoothed by rank.
    """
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
        (centred @ (each / sd).T) ** 2 @ safe_divide(kernel, kernel.sum(axis=0)) for each in forms
    ]
    return np.vstack(forms) * sd, np.hstack(powers)
