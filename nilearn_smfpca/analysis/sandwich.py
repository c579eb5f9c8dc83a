"""Least squares with errors that hold under unequal variance and dependence within families.

The variance is the bias-reduced sandwich (HC2, or CR2 over families; Bell and McCaffrey, 2002).
Its degrees of freedom are Satterthwaite's, and for several coefficients those of Hotelling's
distribution (Tipton and Pustejovsky, 2015).
"""

from functools import cached_property

import numpy as np
from scipy import optimize, sparse, stats

from nilearn_smfpca._typing import FloatArray, IntArray

_NO_RESIDUAL = 1e-9  # of the variance: a direction that the design fits exactly tells nothing
_STEP = 0.1
_LOG_RATIOS = (-10.0, 10.0)  # of the variance between people to that within them


class SandwichTest:
    """The test of a design's last columns, given the others. Families are numbered from 0.

    ``drift`` is a further standard error of the coefficients, from a variance that was estimated.
    """

    def __init__(
        self, design: FloatArray, n_tested: int, families: IntArray, drift: FloatArray | None = None
    ) -> None:
        self.n_tested = n_tested
        self.basis, triangle = np.linalg.qr(design)
        self._length = triangle[-1, -1]  # of the last column, once the others are regressed out
        self._drift = np.zeros(n_tested) if drift is None else (triangle @ drift)[-n_tested:]
        self._by_family = sum_by(families)
        self._weights = self._inflated(self.basis[:, -n_tested:], families)
        # How each family's weighted sum of residuals depends on the coefficients.
        self._leverage = self._family_products(self._weights, self.basis)

    @property
    def residual_freedom(self) -> int:
        """The degrees of freedom of ordinary least squares."""
        return len(self.basis) - self.basis.shape[1]

    @cached_property
    def freedom(self) -> float:
        """The degrees of freedom of the sandwich, which depend on the design alone."""
        own, shared = self._family_products(self._weights, self._weights), self._leverage
        flat, traces = shared.reshape(len(shared), -1), np.einsum("gss->g", own)
        moments = (flat.T @ flat).reshape(shared.shape[1:] * 2)
        squares = traces @ traces - 2 * traces @ np.sum(flat**2, axis=1) + np.sum(moments**2)
        crossed = np.sum(own**2) - 2 * np.vdot(own @ shared, shared)
        crossed += np.einsum("satb,tasb->", moments, moments)
        return float(self.n_tested * (self.n_tested + 1) / max(squares + crossed, 1e-12))

    def residuals(self, values: FloatArray, under_null: bool = False) -> FloatArray:
        """Return what the design leaves, or what it leaves without the tested columns."""
        basis = self.basis[:, : -self.n_tested] if under_null else self.basis
        return values - basis @ (basis.T @ values)

    def ordinary_f(self, values: FloatArray) -> float:
        """Return the F of ordinary least squares."""
        left = np.maximum(np.sum(self.residuals(values) ** 2), 1e-15 * values @ values)
        explained = np.mean((values @ self.basis[:, -self.n_tested :]) ** 2)
        return float(explained / (left / self.residual_freedom))

    def interval(self, values: FloatArray, confidence: float) -> FloatArray:
        """Return the last coefficient and its bounds, or NaN if several are tested."""
        if self.n_tested > 1:
            return np.full(3, np.nan)
        effect = values @ self.basis[:, -1] / self._length
        margin = stats.t.ppf((1 + confidence) / 2, self.freedom) * self.standard_error(values)
        return effect + np.array([0, -margin, margin])

    def standard_error(self, values: FloatArray) -> float:
        """Return that of the last coefficient."""
        sums = self._by_family @ (self._weights[:, -1] * self.residuals(values))
        return float(np.hypot(np.linalg.norm(sums), self._drift[-1]) / abs(self._length))

    def approximate_p(self, values: FloatArray) -> float:
        """Return Wald's p, without any draws."""
        return float(self.flipped_p(values, np.ones((1, len(values)), int))[0])

    def flipped_p(self, values: FloatArray, signs: IntArray) -> FloatArray:
        """Return Wald's approximate p for each row of signs of the families' null residuals."""
        left = self.residuals(values, under_null=True)[:, None]
        signs = signs[:, : self._by_family.shape[0]]
        coefficients = signs @ (self._by_family @ (self.basis * left))
        sums = signs[:, :, None] * (self._by_family @ (self._weights * left))
        is_observed = np.all(signs == 1, axis=1)  # the draws estimate no variance, so do not drift
        drifts = is_observed[:, None, None] * np.outer(self._drift, self._drift)
        return self._wald_p(coefficients, sums, float(np.sum(left**2)), drifts)

    def permuted_p(self, values: FloatArray, orders: IntArray) -> FloatArray:
        """Do the same for each order of independent subjects (Freedman and Lane, 1983)."""
        left = self.residuals(values, under_null=True)
        drawn = left[orders]
        return self._wald_p(
            drawn @ self.basis, drawn[:, :, None] * self._weights, float(left @ left)
        )

    def _wald_p(
        self,
        coefficients: FloatArray,
        sums: FloatArray,
        squares: float,
        drifts: FloatArray | float = 0,
    ) -> FloatArray:
        """Test the coefficients, given each family's weighted sum of the values."""
        sums -= np.tensordot(coefficients, self._leverage, axes=(1, 2))
        variances, tested = sums.transpose(0, 2, 1) @ sums, coefficients[:, -self.n_tested :]
        variances += drifts + (1e-15 * squares or 1) * np.eye(self.n_tested)
        wald = np.sum(tested * np.linalg.solve(variances, tested[..., None])[..., 0], axis=1)
        freedom = max(self.freedom - self.n_tested + 1, 1)
        scale = freedom / (freedom + self.n_tested - 1) / self.n_tested
        return stats.f.sf(scale * wald, self.n_tested, freedom)

    def _family_products(self, first: FloatArray, second: FloatArray) -> FloatArray:
        return np.stack(
            [self._by_family @ (column[:, None] * second) for column in first.T], axis=1
        )

    def _inflated(self, columns: FloatArray, families: IntArray) -> FloatArray:
        """Apply (I - H)^(-1/2) within each family, which undoes the shrinkage of its residuals."""
        inflated, sizes = np.empty_like(columns), np.bincount(families)[families]
        order = np.argsort(families, kind="stable")
        for size in np.unique(sizes):
            members = order[sizes[order] == size].reshape(-1, size)
            axes, lengths, _ = np.linalg.svd(self.basis[members], full_matrices=False)
            left = 1 - lengths**2
            gains = np.where(left > _NO_RESIDUAL, left, np.inf) ** -0.5
            along = axes.transpose(0, 2, 1) @ columns[members]
            inflated[members] = columns[members] + axes @ ((gains - 1)[..., None] * along)
        return inflated


def sum_by(groups: IntArray) -> sparse.csr_array:
    """Return the matrix that adds up the rows of each group. Groups are numbered from 0."""
    return sparse.csr_array((np.ones(len(groups), np.float32), (groups, np.arange(len(groups)))))


def decorrelation(
    columns: FloatArray, people: IntArray | None
) -> tuple[sparse.csr_array, FloatArray]:
    """Return the symmetric matrix that leaves each person's visits uncorrelated.

    The columns are a design and then the values. Least squares on the result is that of a model
    with a random intercept, whose variance is estimated by restricted maximum likelihood. So a
    change is not biased by dropout that depends on earlier visits. It then depends on that
    variance, so also return how far the coefficients move over one standard error of it.
    """
    identity = sparse.csr_array(sparse.identity(len(columns)))
    if people is None:
        return identity, np.zeros(columns.shape[1] - 1)
    sizes, freedom = np.bincount(people), len(columns) - columns.shape[1] + 1
    means = sum_by(people).T @ (sum_by(people) / sizes[:, None])

    def matrix(log_ratio: float) -> sparse.csr_array:
        shares = 1 - (1 + sizes[people, None] * np.exp(log_ratio)) ** -0.5
        return sparse.csr_array(identity - means.multiply(shares))

    def deviance(log_ratio: float) -> float:
        logs = np.log(np.diag(np.linalg.qr(matrix(log_ratio) @ columns, mode="r")) ** 2 + 1e-300)
        return float(
            freedom * logs[-1] + logs[:-1].sum() + np.log1p(sizes * np.exp(log_ratio)).sum()
        )

    def coefficients(log_ratio: float) -> FloatArray:
        both = matrix(log_ratio) @ columns
        return np.linalg.lstsq(both[:, :-1], both[:, -1], rcond=None)[0]

    best = optimize.minimize_scalar(deviance, bounds=_LOG_RATIOS, method="bounded").x
    curvature = (deviance(best - _STEP) - 2 * deviance(best) + deviance(best + _STEP)) / _STEP**2
    error = np.sqrt(2 / max(curvature, 1))
    return matrix(best), (coefficients(best + error) - coefficients(best - error)) / 2
