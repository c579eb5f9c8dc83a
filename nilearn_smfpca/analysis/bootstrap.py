"""The sampling error of the components, by a bootstrap over subjects."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from nilearn.surface import SurfaceImage
from numpy.typing import ArrayLike
from scipy import stats
from sklearn.utils import check_random_state

from nilearn_smfpca._checks import check_positive, listed, warn
from nilearn_smfpca._typing import BoolArray, FloatArray, IntArray, RandomLike
from nilearn_smfpca.analysis.identity import groups_for, training_rows
from nilearn_smfpca.analysis.refit import Refit, refit
from nilearn_smfpca.decomposition import SMFPCA, cohort_of, fit_of
from nilearn_smfpca.exceptions import InferenceWarning
from nilearn_smfpca.fem.rows import safe_divide
from nilearn_smfpca.fem.smoother import alpha_for_width
from nilearn_smfpca.fitting.fit import Fit
from nilearn_smfpca.inputs import CohortLike
from nilearn_smfpca.inputs.subjects import NO_GROUP
from nilearn_smfpca.runtime import memory
from nilearn_smfpca.runtime.progress import progress_bar

_MOST_RESAMPLES = 100_000
_LEAST_KEPT, _KEPT_VALUES = 100, 2**27  # resamples held for the band: 0.5 GB
STABLE = 0.9
_WIDEST = 0.3  # of the square root of the area


@dataclass(frozen=True, repr=False)
class BootstrapResult:
    """What :func:`bootstrap_components` returns; its attributes are described there."""

    standard_error: FloatArray
    ratio: FloatArray
    lower: FloatArray
    upper: FloatArray
    standard_error_img: SurfaceImage
    ratio_img: SurfaceImage
    explained_variance_interval: FloatArray
    explained_variance_ratio_interval: FloatArray
    stability: FloatArray
    swap_rate: FloatArray
    critical_ratio: FloatArray
    significant: BoolArray
    significant_img: SurfaceImage
    n_resamples: int
    confidence: float
    has_groups: bool

    def __repr__(self) -> str:
        return f"<BootstrapResult with stability {self.stability.round(2).tolist()}>"


def bootstrap_components(
    model: SMFPCA,
    X: CohortLike,
    *,
    n_resamples: int = 200,
    groups: ArrayLike | None = None,
    confidence: float = 0.95,
    n_jobs: int | None = None,
    random_state: RandomLike = 0,
    verbose: int = 0,
) -> BootstrapResult:
    """Resample the subjects, refit at the fitted smoothing, and measure what changes.

    Each resample's components are matched to the model's in order and sign. Refits
    repeat the adjustment and the rotation, small levels such as matched pairs are drawn whole, and
    a kernel is at most 0.3 times the square root of the area wide. The results
    describe sampling error; they leave out the bias of smoothing and the choice of its width. A
    warning names components that are too unstable to be read alone. A model's ``shrinkage`` is no
    evidence, so the refits do without it, and how far it moved a component counts as error.

    Parameters
    ----------
    model : SMFPCA
        A fitted model. It is not changed.
    X : cohort table, sequence of maps, or array
        The samples that it was fitted on, in any order. Excluded ones are not drawn.
    n_resamples : int, default=200
        The number of resamples.
    groups : array of shape (n_samples,) or column name, default=None
        Labels, such as families, whose members are drawn together. By default the model's own.
    confidence : float, default=0.95
        The level of the intervals.
    n_jobs : int, default=None
        Threads; by default as many as the model uses. The results do not depend on it.
    random_state : int, RandomState or None, default=0
        Seeds the resampling.
    verbose : int, default=0
        If positive, print a progress bar.

    Returns
    -------
    result : object
        With these attributes:

        - ``standard_error`` and ``ratio`` (the component over its standard error), shaped
          like ``components_``, and the same as ``standard_error_img`` and ``ratio_img``.
        - ``lower`` and ``upper``: pointwise normal intervals around the components.
        - ``significant``, boolean like ``components_``, and ``significant_img``: where a band
          that holds over all of a component's vertices at once excludes 0. The band is
          ``critical_ratio`` standard errors wide on each side.
        - ``explained_variance_interval`` and ``explained_variance_ratio_interval``:
          percentile intervals, (n_components, 2).
        - ``stability``: the cosine between a component and its match that 95% of the
          resamples exceed. Near-ties let components rotate, and bring it below 0.9.
        - ``swap_rate``: the share of resamples in which the match had another rank.

    See Also
    --------
    score_reliability : Measure the test-retest reliability of the scores.
    region_table : Summarise the components by region.

    References
    ----------
    Efron, B. and Tibshirani, R. J. (1993). An Introduction to the Bootstrap. Chapman and Hall.

    Examples
    --------
    >>> from nilearn_smfpca import SMFPCA, bootstrap_components, datasets
    >>> data = datasets.make_sphere()
    >>> model = SMFPCA(2, mesh=data.mesh).fit(data.X)
    >>> bootstrap_components(model, data.X).stability > 0.9
    array([ True,  True])
    """
    fit = fit_of(model)
    check_positive(n_resamples, "n_resamples", whole=True)
    if n_resamples < 2 or not 0 < confidence < 1:
        raise ValueError("n_resamples must be at least 2, and confidence between 0 and 1.")
    n_bytes = 24 * n_resamples * len(fit.scores)
    if n_resamples > _MOST_RESAMPLES or n_bytes > memory.available_bytes():
        raise ValueError(
            f"n_resamples={n_resamples:,} would take too much time or memory (the limit is "
            f"{_MOST_RESAMPLES:,}). A few hundred resamples are enough."
        )
    cohort = cohort_of(model, X)
    subjects = training_rows(fit, cohort)
    groups, included = groups_for(fit, X, groups, subjects), fit.included[subjects]
    if groups is not None:
        cohort.refuse(groups < 0, NO_GROUP)
    dataset = fit.dataset(cohort.only(included))
    labels = np.arange(dataset.n_samples) if groups is None else groups.to_numpy()[included]
    design = None
    if fit.adjustment is not None:
        table = fit.adjustment.table(cohort.covariates)[included]
        design, labels = fit.adjustment.coding.design(table), fit.adjustment.units(table, labels)
    del cohort  # the refits make a copy of their own
    counts, original = _draw(labels, n_resamples, fit.count, random_state), fit.components.functions
    n_kept = min(n_resamples, max(_LEAST_KEPT, _KEPT_VALUES // original.size))
    changes = np.empty((n_kept, *original.shape), np.float32)

    def summarise(batch: slice, refits: Iterator[Refit]) -> tuple[FloatArray, list[FloatArray]]:
        moments, rows = np.zeros((2, *original.shape)), []
        for index, found in enumerate(refits, batch.start):
            own, ranks = found.components, found.ranks
            change, is_swapped = found.aligned(own.functions) - original, ranks != range(fit.count)
            moments[0] += change
            moments[1] += change**2
            changes[index : index + 1] = change  # unless enough are kept
            rows.append(
                np.array([own.variances[ranks], own.ratios[ranks], abs(found.cosines), is_swapped])
            )
        bar.update(len(rows))
        return moments, rows

    # Noise that is smoothed flat comes out the same in every resample, as there is one flat map.
    cap = alpha_for_width(
        np.array(_WIDEST * np.sqrt(dataset.surface.area)), dataset.regression().density
    )
    capped = replace(fit.components, alphas=np.minimum(fit.components.alphas, cap or np.inf))
    fit = replace(fit, components=capped, params=fit.params.changed(n_jobs=n_jobs or model.n_jobs))
    with progress_bar("[bootstrap] resample", n_resamples, verbose) as bar:
        moments, rows = zip(*refit(fit, dataset, design, counts, summarise), strict=True)
    total, squares = np.sum(moments, axis=0)
    if not fit.is_shrunk:  # otherwise the prior's pull counts as error, since the refits lack it
        squares -= total**2 / n_resamples
    deviations = np.sqrt(np.maximum(squares, 0) / (n_resamples - 1))
    components, error = fit.preprocessor.on_features(np.array([original, deviations]))
    ratio, is_used = safe_divide(components, error), fit.used[fit.preprocessor.features]
    tails = np.array([1 - confidence, 1 + confidence]) / 2
    margin = stats.norm.ppf(tails[1]) * error
    variances, ratios, cosines, swaps = np.concatenate(rows).transpose(1, 0, 2)
    stability = np.quantile(cosines, 0.05, axis=0)
    if unstable := [fit.names[index] for index in np.flatnonzero(stability < STABLE)]:
        warn(
            f"Unstable components: {listed(unstable)}. They mix with others from sample to sample, "
            "so their significant regions may not hold. Interpret them jointly, or fit fewer.",
            InferenceWarning,
        )
    critical = _critical_ratios(changes, deviations, n_resamples, len(set(labels)), confidence)
    significant = np.abs(ratio) > critical[:, None]
    return BootstrapResult(
        standard_error=error,
        ratio=ratio,
        lower=components - margin,
        upper=components + margin,
        standard_error_img=fit.image(deviations),
        ratio_img=fit.image(ratio[:, is_used]),
        explained_variance_interval=np.quantile(variances, tails, axis=0).T,
        explained_variance_ratio_interval=np.quantile(ratios, tails, axis=0).T,
        stability=stability,
        swap_rate=swaps.mean(axis=0),
        critical_ratio=critical,
        significant=significant,
        significant_img=fit.image(significant[:, is_used]),
        n_resamples=n_resamples,
        confidence=confidence,
        has_groups=groups is not None,
    )


def check_bootstrap(result: BootstrapResult, fit: Fit) -> None:
    """Refuse anything but the bootstrap of this very fit."""
    if not isinstance(result, BootstrapResult):
        raise TypeError("bootstrap must be what bootstrap_components returned.")
    centre = (result.lower + result.upper) / 2
    components = fit.preprocessor.on_features(fit.components.functions)
    if centre.shape != components.shape or not np.allclose(centre, components):
        raise ValueError("This bootstrap result is of another model: their components differ.")


def _critical_ratios(
    changes: FloatArray, error: FloatArray, n_resamples: int, n_units: int, confidence: float
) -> FloatArray:
    """Find the ratio that each component's largest change, in standard errors, stays under.

    Resamples take the standard errors as known. They are estimates, from few subjects and few
    resamples, so the normal quantile is turned into Student's.
    """
    scale = np.where(error > 0, error, np.inf)
    largest = [np.max(np.abs(change) / scale, axis=1) for change in changes]
    normal = np.quantile(largest, confidence, axis=0)
    freedom = 1 / (1 / (n_units - 1) + 1 / (n_resamples - 1))
    return stats.t.isf(stats.norm.sf(normal), freedom)


def _draw(
    labels: IntArray, n_resamples: int, n_components: int, random_state: RandomLike
) -> IntArray:
    """Count how often each resample draws each sample. Those of too low a rank are redrawn."""
    group, n_samples = np.unique(labels, return_inverse=True)[1], len(labels)
    n_groups, random = group.max() + 1, check_random_state(random_state)
    counts = np.empty((0, n_samples), dtype=int)
    for _ in range(10 if n_groups > 1 else 0):
        new = random.multinomial(n_groups, np.full(n_groups, 1 / n_groups), n_resamples)[:, group]
        counts = np.vstack([counts, new[np.count_nonzero(new, axis=1) > n_components]])
        if len(counts) >= n_resamples:
            return counts[:n_resamples]
    raise ValueError(
        f"{n_samples} samples in {n_groups} groups are too few to resample {n_components} "
        "components. Fit fewer components, or add subjects."
    )
