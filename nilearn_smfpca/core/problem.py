"""Centre the samples and set up the operators that a fit works on."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from nilearn_smfpca.core.dataset import Columns, Samples, Values
from nilearn_smfpca.core.mean import Mean, estimate_mean
from nilearn_smfpca.core.operators import CompleteData, Data, IncompleteData
from nilearn_smfpca.fem.smoother import Regression
from nilearn_smfpca.fem.surface import Surface


@dataclass(frozen=True)
class Problem:
    """Samples on a surface."""

    surface: Surface
    samples: Samples
    columns: Columns

    @property
    def n_samples(self) -> int:
        """Number of subjects."""
        return self.samples.values.shape[0]

    @property
    def is_complete(self) -> bool:
        """Whether each point is observed by all samples or by none."""
        count = self.columns.count[self.samples.used]
        return self.samples.share_points and bool(np.all((count == self.n_samples) | (count == 0)))

    @property
    def data_bytes(self) -> int:
        """Memory that :meth:`centre` will take."""
        return 0 if self.is_complete else 20 * self.samples.values.size

    def with_values(self, values: Values) -> Problem:
        """Put other values at the same points."""
        return Problem(self.surface, Samples(values, self.samples.basis), Columns.of(values))

    def regression(self, shared: bool = True) -> Regression:
        """Weigh each point by the share of samples that observe it."""
        share = self.columns.count * self.samples.used / self.n_samples
        return Regression(self.surface, self.samples.basis, share, shared)

    def centre(self, regression: Regression, mean_alpha: float | None) -> tuple[Mean, Data]:
        """Estimate the mean and subtract it."""
        mean = estimate_mean(self.samples, self.columns, regression, mean_alpha)
        if not self.is_complete:
            return mean, IncompleteData(self.samples, mean.at_points)
        observed = self.samples.only(self.columns.count > 0)
        return mean, CompleteData(observed, self.columns)

    def rank(self, data: Data, limit: int, random: np.random.Generator) -> int:
        """Find the rank of the centred data, if it is below ``limit``, from a sketch."""
        limit = min(limit, self.n_samples - 1)
        mixtures = np.linalg.qr(random.standard_normal((self.n_samples, limit + 8)))[0].T
        singular = np.linalg.svd(data.load(data.combine(mixtures)).T, compute_uv=False)
        dtype = self.samples.values.dtype
        precision = max(np.finfo(dtype).eps if dtype.kind == "f" else 0, 1e-13)
        size = np.linalg.norm(data.load((np.abs(self.columns.mean) + self.columns.spread)[None]))
        return min(int(np.sum(singular > precision * size)), limit)
