"""Scores that do not depend on which regions a map lacks.

A map is scored on what it has. If one group lacks a region, the components are not orthogonal on
the rest, and the mean in that region is the other group's. Both move an effect from one component
to another. So the holes are filled by regression on the part of the surface that nearly everyone
has, and the filled maps are scored. The fit's own components cannot serve for the fill: there may
be too few, and the holes themselves create some.
"""

from dataclasses import replace

import numpy as np
from sklearn.utils.extmath import randomized_svd

from nilearn_smfpca._typing import FloatArray
from nilearn_smfpca.core.components import Components, score_samples
from nilearn_smfpca.core.dataset import Dataset
from nilearn_smfpca.core.decompose import Settings, decompose
from nilearn_smfpca.core.harmonization import regress_by_point

_SAME = 0.9  # a cosine
_NEARLY_ALL, _MOST_PREDICTORS, _SUBJECTS_EACH = 0.95, 10, 10


def completed_scores(
    dataset: Dataset, components: Components, settings: Settings | None = None
) -> FloatArray | None:
    """Return the scores of the filled maps, or None if there is nothing to fill.

    The holes of a fit's own maps have tilted its components too. Given its ``settings``, the filled
    maps are decomposed again, and each component that is still the same takes its scores from that.
    The others, which the holes may have created, keep only what those do not explain.
    """
    if dataset.is_complete or not dataset.on_vertices:
        return None
    filled = with_holes_filled(dataset)
    scores = score_samples(components, filled).scores
    if settings is None or components.shrinkage:
        return scores
    fixed = replace(settings, n_components=scores.shape[1], alphas=components.alphas, families=None)
    again = decompose(
        filled, replace(fixed, adaptive=False, penalty_weights=components.penalty_weights)
    )
    cosines = np.sum(filled.surface.integrate(components.functions) * again.functions, axis=1)
    is_same = np.abs(cosines) > _SAME
    same = (again.scores * np.sign(cosines))[:, is_same]
    scores -= same @ np.linalg.lstsq(same, scores, rcond=None)[0]
    scores[:, is_same] = same
    return scores


def with_holes_filled(dataset: Dataset) -> Dataset:
    """Regress each point on the principal components of the points that nearly everyone has."""
    seen = dataset.columns.counts * dataset.used
    is_common = seen >= min(_NEARLY_ALL * dataset.n_samples, np.quantile(seen[seen > 0], 0.75))
    holed = (seen > 0) & (seen < dataset.n_samples)
    filled = np.array(dataset.values, dtype=np.result_type(dataset.values.dtype, np.float32))
    common = np.nan_to_num(filled[:, is_common] - dataset.columns.mean[is_common], copy=False)
    count = min(_MOST_PREDICTORS, dataset.n_samples // _SUBJECTS_EACH + 1, is_common.sum())
    predictors = randomized_svd(common, count, transpose=False, random_state=0)[0]
    effects = regress_by_point(filled[:, holed], predictors)[1]
    fill = np.where(
        seen[holed] > 2 * count, effects[0] + predictors @ effects[1:], dataset.columns.mean[holed]
    )
    filled[:, holed] = np.where(np.isnan(filled[:, holed]), fill, filled[:, holed])
    return dataset.with_values(filled)
