"""Remove a component by X - u u'X, which leaves the later scores uncorrelated with u."""

import numpy as np

from nilearn_smfpca._typing import FloatArray
from nilearn_smfpca.core.algorithm import error_gain
from nilearn_smfpca.core.data.operators import Data
from nilearn_smfpca.fem.rows import over_norms

_PRIOR_SAMPLES = 3


def with_rough_rest(
    data: Data, function: FloatArray, scores: FloatArray, shared_points: bool
) -> tuple[FloatArray, FloatArray, FloatArray]:
    """Add to a function the regression of each point's residuals on the scores.

    Return that at the vertices and at the points, and how far its removal lowers each sample's
    sum of squares.
    """
    function, scores = function[None], scores[None]
    values, weights = data.evaluate(function), data.sum_by_point(scores**2)
    rest = data.combine(scores) - weights * values
    # A point that one subject alone sees would be fitted exactly, and erased. Such
    # points are pooled by vertex, and shrunk as if a few more subjects had no rest.
    prior = 0 if shared_points else _PRIOR_SAMPLES * np.mean(scores**2)
    function = function + over_norms(data.load(rest), data.load(weights) + prior)
    values = values + over_norms(rest, weights) if shared_points else data.evaluate(function)
    gains = error_gain(scores, data.dot(values), data.sum_by_sample(values**2))
    return function[0], values[0], gains[0]
