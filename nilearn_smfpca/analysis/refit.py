"""Fit a model again on resamples or folds of its subjects."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from typing import NamedTuple, TypeVar

import numpy as np
from scipy import optimize

from nilearn_smfpca._typing import FloatArray, IntArray
from nilearn_smfpca.core.components import Components
from nilearn_smfpca.core.criteria import Folds
from nilearn_smfpca.core.dataset import Dataset
from nilearn_smfpca.core.resampling import Resampler, Solution, refit_alone
from nilearn_smfpca.core.rotation import rotated
from nilearn_smfpca.core.solving.budget import resources
from nilearn_smfpca.fitting.fit import Fit
from nilearn_smfpca.fitting.params import settings_of
from nilearn_smfpca.runtime.threads import parallel_map, slices

_TOLERANCE, _ROTATION_TOLERANCE = 1e-6, 1e-4  # far below the sampling error
_MOST_AT_ONCE, _VALUES_AT_ONCE, _INNER_FOLDS = 50, 2**26, 5
T = TypeVar("T")


class Refit(NamedTuple):
    """One refit's components, with the model's penalties, and how they match the model's."""

    components: Components
    ranks: IntArray  # of the match of each of the model's components
    cosines: FloatArray  # with those matches, whose signs are arbitrary

    def aligned(self, rows: FloatArray) -> FloatArray:
        """Give a row for each component the order and the signs of the model's."""
        return rows[self.ranks] * np.where(self.cosines < 0, -1, 1)[:, None]


def refit(
    fit: Fit,
    dataset: Dataset,
    design: FloatArray | None,
    counts: IntArray,
    summarise: Callable[[slice, Iterator[Refit]], T],
    families: IntArray | None = None,
) -> list[T]:
    """Refit for each row of ``counts``, which says how often each subject is taken.

    Each regresses the covariates' ``design`` out again, among its own subjects, and is
    rotated on its own.
    The refits come in batches, of which only what ``summarise`` returns is kept. They have the
    model's smoothing or, given the subjects' ``families``, choose their own by cross-validation.
    """
    found, params = fit.components, fit.params
    fixed = params.changed(n_components=fit.count, alpha=found.alphas, fwhm=None)
    fixed = fixed.changed(tol=max(params.tol, _TOLERANCE), penalty="uniform", shrinkage=None)
    mean_alpha = found.mean_alpha if np.isfinite(found.mean_alpha) else None
    settings = settings_of(fixed.changed(selection="kfold", alphas=None), dataset)
    settings = replace(
        settings, seed=0, penalty_weights=found.penalty_weights, mean_alpha=mean_alpha
    )
    integrated = dataset.surface.integrate(found.functions)

    def matched(solution: Solution) -> Refit:
        own = replace(found, rotation=None, mixing=None, **vars(solution))
        own = replace(own, offsets=np.vstack([found.offsets[0], own.functions]))
        if params.rotation:
            own = rotated(own, own.scores, dataset.surface, _ROTATION_TOLERANCE)
        cosines = integrated @ own.functions.T
        rows, ranks = optimize.linear_sum_assignment(np.abs(cosines), maximize=True)
        return Refit(own, ranks, cosines[rows, ranks])

    def from_the_start(batch: IntArray) -> Iterator[Solution]:
        for own in batch:
            chosen = settings
            if families is not None:
                inner = np.unique(families[own > 0], return_inverse=True)[1] % _INNER_FOLDS
                test = np.unique(inner)[:, None] == inner
                chosen = replace(
                    settings, alphas=None, folds=Folds(~test, test), penalty_weights={}
                )
            yield refit_alone(dataset, chosen, own, design)

    with resources(dataset, settings.n_alphas, params.n_jobs, params.max_memory):
        solve: Callable[[IntArray], Iterable[Solution]] = from_the_start
        size = min(_MOST_AT_ONCE, (len(counts) + 1) // 2)
        if families is None and dataset.share_points:
            solve = Resampler(dataset, settings, found.unrotated, design, counts)
            size = min(size, _VALUES_AT_ONCE // solve.values_per_resample)
        batches = slices(len(counts), size)
        return parallel_map(
            lambda batch: summarise(batch, map(matched, solve(counts[batch]))),
            batches,
        )
