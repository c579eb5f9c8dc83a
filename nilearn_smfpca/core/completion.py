"""Scores that do not depend on which regions a map lacks.

A map is scored on what it has. If one group lacks a region, the components are not orthogonal on
the rest, and the mean in that region is the other group's. Both move an effect from one component
to another. So the holes are filled from the mean and the components, while those are estimated
again in the holes (expectation maximisation), and the filled maps are scored.
"""

from dataclasses import replace

import numpy as np

from nilearn_smfpca._typing import BoolArray, FloatArray
from nilearn_smfpca.core.components import Components, score_samples
from nilearn_smfpca.core.dataset import Dataset, row_blocks
from nilearn_smfpca.core.decompose import Settings, decompose
from nilearn_smfpca.core.residuals import ResidualModel
from nilearn_smfpca.runtime.threads import parallel_map

_SAME = 0.9  # a cosine
_MOST_STEPS, _TOLERANCE = 30, 1e-3  # the latter in SDs of the scores


def completed_scores(
    dataset: Dataset, components: Components, noise: ResidualModel, settings: Settings | None = None
) -> FloatArray | None:
    """Return the scores of the filled maps, or None if there is nothing to fill.

    The holes of a fit's own maps have tilted its components too. Given its ``settings``, the filled
    maps are decomposed again, and each component that is still the same takes its scores from that.
    """
    if dataset.is_complete or not dataset.on_vertices:
        return None
    filled = _filled(dataset, components, noise)
    scores = score_samples(components, filled).scores
    if settings is None or components.shrinkage:
        return scores
    fixed = replace(settings, n_components=scores.shape[1], alphas=components.alphas, families=None)
    again = decompose(
        filled, replace(fixed, adaptive=False, penalty_weights=components.penalty_weights)
    )
    cosines = np.sum(filled.surface.integrate(components.functions) * again.functions, axis=1)
    return np.where(np.abs(cosines) > _SAME, again.scores * np.sign(cosines), scores)


def _filled(dataset: Dataset, components: Components, noise: ResidualModel) -> Dataset:
    seen = dataset.columns.counts * dataset.used
    holed, mean = (seen > 0) & (seen < dataset.n_samples), components.offsets_at(dataset)[0]
    functions, blocks = dataset.at_points(components.functions), row_blocks(dataset.values)
    sizes, whole = np.sqrt(noise.score_variances), functions * ((seen > 0) & ~holed)

    def split(rows: slice) -> tuple[FloatArray, FloatArray, BoolArray]:
        centred, observed = map(np.asarray, dataset.centred(mean, rows))
        return centred @ whole.T, centred[:, holed], observed[:, holed] > 0

    on_whole, values, observed = map(np.concatenate, zip(*parallel_map(split, blocks), strict=True))
    patterns = np.vstack([np.zeros(holed.sum()), functions[:, holed]])  # of the mean, then the rest
    prior = np.diag(
        max(noise.variance, 1e-12 * np.sum((sizes @ functions) ** 2))
        / np.maximum(sizes, 1e-100) ** 2
    )
    scores = np.zeros((dataset.n_samples, len(sizes)))
    for _ in range(_MOST_STEPS):
        grams = (
            whole @ whole.T
            + prior
            + np.stack([observed @ (patterns[1:] * each).T for each in patterns[1:]], axis=1)
        )
        loads = on_whole + (observed * (values - patterns[0])) @ patterns[1:].T
        before, scores = scores, np.linalg.solve(grams, loads[..., None])[..., 0]
        design = np.c_[np.ones(len(scores)), scores]
        np.copyto(values, design @ patterns, where=~observed)
        if np.all((scores - before).std(axis=0) <= _TOLERANCE * sizes):
            break
        patterns = np.linalg.pinv(design) @ values

    filled = np.array(dataset.values, dtype=np.result_type(dataset.values.dtype, np.float32))
    filled[:, holed] = values + mean[holed]
    return dataset.with_values(filled)
