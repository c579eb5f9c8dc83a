"""The mean, at the observed points and as a function on the surface."""

import numpy as np

from nilearn_smfpca.core.criteria import gcv
from nilearn_smfpca.core.dataset import Dataset, Mean, Values
from nilearn_smfpca.core.operators import CompleteData, Data, IncompleteData
from nilearn_smfpca.core.search import search
from nilearn_smfpca.fem.shortcuts import condense, for_point_weights
from nilearn_smfpca.fem.smoother import Regression

_FEW_SAMPLES_PER_POINT = 5
_N_FOLDS = 5


def centre(dataset: Dataset, regression: Regression, alpha: float | None) -> tuple[Mean, Data]:
    """Subtract the mean, which is estimated unless the dataset has one."""
    mean = dataset.mean or estimate_mean(dataset, regression, alpha)
    if dataset.is_complete:
        return mean, CompleteData(dataset)
    return mean, IncompleteData(dataset, mean.at_points)


def estimate_mean(dataset: Dataset, regression: Regression, alpha: float | None = None) -> Mean:
    """Average over all samples, with a smooth estimate in place of each missing value.

    With nothing missing this is the plain mean; for points of each sample's own it is the
    smooth estimate. ``regression.weights`` is the share of samples that see each point.
    """
    share, basis, columns = regression.weights, dataset.basis, dataset.columns
    if dataset.on_vertices and np.all(basis.T @ share == 1):
        return Mean(columns.mean, basis.T @ columns.mean, 0.0)
    level = float(np.average(columns.mean, weights=share))  # taken out to keep the digits
    sums = share * (columns.mean - level)
    if alpha is None:
        alpha = _choose_alpha(dataset, regression, level)
    smooth = level + regression.smoother(alpha).solve((basis.T @ sums)[None])[0]
    at_points = basis @ smooth
    if dataset.share_points:
        at_points += share * (columns.mean - at_points)
    if dataset.on_vertices:
        smooth[basis.indices] = at_points[dataset.used]
    return Mean(at_points, smooth, alpha)


def _choose_alpha(dataset: Dataset, regression: Regression, level: float) -> float:
    share, columns = regression.weights, dataset.columns
    seen = share > 0
    if share[seen].min() == 1 or columns.counts[seen].mean() >= _FEW_SAMPLES_PER_POINT:
        return search(
            gcv(regression, share * (columns.mean - level)), regression, refine=False
        ).best

    # GCV would mistake a subject's own cluster of electrodes for detail of the mean,
    # so thin data hold out whole subjects.
    return alpha_by_holding_out(*dataset.centred(np.full(len(share), level)), regression)


def alpha_by_holding_out(values: Values, observed: Values, regression: Regression) -> float:
    """Choose the smoothing that best predicts other subjects, given weighted values and weights."""
    smoothers = condense(regression) or regression
    basis, n_samples = smoothers.basis, values.shape[0]
    n_folds = min(_N_FOLDS, n_samples)
    held_out = np.arange(n_samples) % n_folds == np.arange(n_folds)[:, None]
    sums, counts = held_out @ values, held_out @ observed
    n_train = n_samples - held_out.sum(axis=1, keepdims=True)
    weights = (counts.sum(axis=0) - counts) / n_train
    loads = ((sums.sum(axis=0) - sums) / n_train) @ basis

    def criterion(alpha: float) -> float:
        means = (basis @ for_point_weights(smoothers, alpha, weights, loads).T).T
        return float(np.sum(means * (counts * means - 2 * sums)))

    return search(criterion, regression, refine=False).best
