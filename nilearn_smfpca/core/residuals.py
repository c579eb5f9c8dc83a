"""What a fit keeps of the variation that its components leave."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import reduce

import numpy as np
from scipy import sparse

from nilearn_smfpca._typing import FloatArray, IntArray
from nilearn_smfpca.core.components import Components
from nilearn_smfpca.core.dataset import Dataset, Values
from nilearn_smfpca.fem.rows import row_dots, safe_divide
from nilearn_smfpca.fem.surface import Surface
from nilearn_smfpca.runtime.threads import parallel_map, slices

_MOST_SUBJECTS, _MOST_MIXTURES = 64, 8


@dataclass(frozen=True)
class ResidualModel:
    """The sizes of scores and residuals and, for data on vertices, the residuals' texture."""

    score_variances: FloatArray  # without the penalty's shrinkage
    variance: float
    # Sums of many residuals with random signs, which have the covariance of one residual. They
    # are too few to give any subject's map away.
    mixtures: FloatArray | None = None
    edge_variances: FloatArray | None = None  # of the step along each edge


def edges_of(surface: Surface) -> tuple[IntArray, IntArray]:
    """List both ends of each edge."""
    upper = sparse.triu(surface.mass, k=1, format="coo")
    return upper.row, upper.col


def best_predictors(
    centred: Values, observed: Values, values: FloatArray, noise: ResidualModel
) -> FloatArray:
    """Return all scores at once, shrunk just as far as the noise warrants.

    These are the best linear predictors. They tend to least squares when a sample has many
    points, and stay bounded when it has few, or when components are nearly collinear on them.
    """
    sizes = np.sqrt(noise.score_variances)
    scaled = values * sizes[:, None]
    grams = np.stack([observed @ (scaled * each).T for each in scaled], axis=1)
    ridge = np.maximum(noise.variance, 1e-12 * np.trace(grams, axis1=1, axis2=2))
    grams += ridge[:, None, None] * np.eye(len(sizes))
    return np.linalg.solve(grams, (centred @ scaled.T)[..., None])[..., 0] * sizes


def model_residuals(dataset: Dataset, components: Components) -> ResidualModel:
    """Measure on some of the samples."""
    n_samples = dataset.n_samples
    values, counts = dataset.at_points(components.functions), dataset.columns.counts * dataset.used
    energies = values**2 @ counts / n_samples
    mean_squares = np.mean(components.scores**2, axis=0)
    unshrunk = mean_squares * (1 + safe_divide(components.penalties, energies)) ** 2
    # The scores have used up some of each sample's values, and the components some samples.
    n_values, rank = counts.sum() / n_samples, len(values)
    fitted_share = min(rank / n_values + (1 + rank) / n_samples * dataset.share_points, 0.75)
    noise = ResidualModel(unshrunk, float(np.mean(components.residuals**2) / (1 - fitted_share)))
    if not dataset.on_vertices:
        return noise

    random, (heads, tails) = np.random.default_rng(0), edges_of(dataset.surface)
    rows = np.sort(random.permutation(n_samples)[:_MOST_SUBJECTS])
    signs = random.choice([-1.0, 1.0], (np.clip(n_samples // 4, 1, _MOST_MIXTURES), len(rows)))
    mean, is_unseen = dataset.basis @ components.offsets[0], dataset.basis.T @ counts == 0
    unit = dataset.columns.unit(dataset.used)

    def measure(part: slice) -> list[FloatArray]:
        centred, observed = dataset.take(rows[part]).centred(mean)
        centred -= best_predictors(centred, observed, values, noise) @ values
        centred *= observed / unit
        left = (dataset.basis.T @ centred.T).astype(np.float32)
        steps = left.take(heads, axis=0) - left.take(tails, axis=0)
        pairs = ~(is_unseen[heads] | is_unseen[tails])[:, None]
        if not dataset.is_complete:
            seen = dataset.basis.T @ observed.T > 0
            pairs = seen.take(heads, axis=0) & seen.take(tails, axis=0)
        steps *= pairs
        return [signs[:, part] @ left.T, row_dots(steps, steps), pairs.mean(axis=1) * left.shape[1]]

    def add_up(parts: Iterable[list[FloatArray]]) -> list[FloatArray]:
        return reduce(lambda total, part: list(map(np.add, total, part)), parts)

    blocks = slices(len(rows), min(2**18 // len(mean), _MOST_SUBJECTS // 2))
    halves = [half for half in (blocks[::2], blocks[1::2]) if half]
    mixtures, steps, pairs = add_up(parallel_map(lambda half: add_up(map(measure, half)), halves))
    usual = np.median(steps[pairs > 0] / pairs[pairs > 0]) if pairs.any() else 0.0
    # Two imagined samples of the usual roughness steady the estimates.
    edge_variances = (steps + 2 * usual) / (pairs + 2) / usual if usual else np.ones(len(heads))
    mixtures *= unit / np.sqrt(len(rows) * (1 - fitted_share))
    return ResidualModel(
        unshrunk, noise.variance, mixtures.astype(np.float32), edge_variances.astype(np.float32)
    )
