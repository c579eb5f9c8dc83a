"""Score a model's own subjects by refits that have not seen them."""

import itertools
import warnings
from dataclasses import replace

import numpy as np

from nilearn_smfpca._typing import FloatArray, IntArray
from nilearn_smfpca.analysis.refitting import matched, set_up_refits
from nilearn_smfpca.core.choosing.criteria import Folds
from nilearn_smfpca.core.data.samples import Columns, Samples
from nilearn_smfpca.core.decompose import Settings
from nilearn_smfpca.core.extensions.resampling import refit_alone, refitter
from nilearn_smfpca.core.model import Model, score_samples
from nilearn_smfpca.core.solving.budget import resources
from nilearn_smfpca.fitting.base import SMFPCABase, record_of
from nilearn_smfpca.runtime.threads import parallel_map, slices

_MOST_FOLDS, _MOST_SEARCHES, _INNER_FOLDS, _FOLDS_AT_ONCE = 20, 5, 5, 10


def rows_of(samples: Samples, rows: IntArray) -> Samples:
    """Pick some samples, in any order."""
    if np.array_equal(rows, np.arange(samples.values.shape[0])):
        return samples
    return Samples(samples.values[rows], samples.basis)


def cross_fitted(
    model: SMFPCABase,
    both: list[Samples],
    training: Samples,
    families: IntArray,
    choose_again: bool,
) -> FloatArray:
    """Score each fold of families by the others' components, which may choose their widths."""
    fit, folds = record_of(model), families % (_MOST_SEARCHES if choose_again else _MOST_FOLDS)
    n_rows, held_out = training.values.shape[0], np.unique(folds)[:, None] == folds
    if n_rows < 0.7 * fit.included.sum() and not choose_again:
        warnings.warn(
            f"Only {len(folds)} of the model's {fit.included.sum()} subjects have both "
            "measurements. The components are refitted on those, so the reliability may be too "
            "low.",
            stacklevel=4,
        )
    counts = np.tile(~held_out, n_rows // len(folds)).astype(int)
    if counts.sum(axis=1).min() <= fit.n_components_:
        raise ValueError(
            f"{len(folds)} subjects are too few to refit {fit.n_components_} components without "
            "each. Give both measurements of more subjects, or fit fewer components."
        )
    problem, settings = set_up_refits(model, training)
    with resources(problem, settings.n_alphas, model.n_jobs, model.max_memory):
        if choose_again:
            labels = np.tile(families, n_rows // len(folds))
            refits = [refit_alone(problem, _searching(settings, labels[c > 0]), c) for c in counts]
        else:
            batches = [counts[own] for own in slices(len(counts), _FOLDS_AT_ONCE)]
            refits = list(itertools.chain(*parallel_map(refitter(problem, settings), batches)))

    integrated = problem.surface.integrate(fit.model.functions)
    scores = np.empty((2, len(folds), fit.n_components_))
    centres = [Columns.of(each.values).mean for each in both]
    for rows, found in zip(held_out, refits, strict=True):
        functions = matched(integrated, found.functions)[0]
        offsets = np.vstack([fit.model.offsets[0], functions])
        for own, samples, centre in zip(scores, both, centres, strict=True):
            scorer = Model(functions, fit.model.penalties, offsets, None)
            if samples.share_points:  # each measurement has its own mean
                at_points = np.vstack([centre, (samples.basis @ functions.T).T])
                scorer = replace(scorer, point_offsets=at_points)
            own[rows] = score_samples(scorer, rows_of(samples, np.flatnonzero(rows))).scores
    return scores


def _searching(settings: Settings, families: IntArray) -> Settings:
    inner = np.unique(families, return_inverse=True)[1] % _INNER_FOLDS
    test = np.unique(inner)[:, None] == inner
    return replace(settings, alphas=None, folds=Folds(~test, test), penalty_weights={})
