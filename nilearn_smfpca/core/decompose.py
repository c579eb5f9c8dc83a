"""Extract the components one after another."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from nilearn_smfpca._typing import FloatArray, IntArray
from nilearn_smfpca.core.adaptive import choose_penalty_weights
from nilearn_smfpca.core.algorithm import Accuracy, error_gain, normalising_scale
from nilearn_smfpca.core.components import Components
from nilearn_smfpca.core.criteria import Folds, cross_validate, generalized_cross_validate
from nilearn_smfpca.core.dataset import Dataset
from nilearn_smfpca.core.mean import centre
from nilearn_smfpca.core.operators import Data
from nilearn_smfpca.core.replication import Replication, are_enough, most_components
from nilearn_smfpca.core.search import Curve
from nilearn_smfpca.core.solving.solver import Solver
from nilearn_smfpca.core.variance import Sizes, adjusted_squares, measure, variance_ratios
from nilearn_smfpca.fem.rows import safe_divide
from nilearn_smfpca.fem.smoother import Regression, Solves
from nilearn_smfpca.runtime.threads import together

_TYPICAL_SEARCH, _TYPICAL_COUNT = 14, 15  # of alphas, and of components if none is given
_PRIOR_SAMPLES = 3


@dataclass(frozen=True)
class Settings:
    """What to fit. The defaults of the last fields leave those choices to the data."""

    n_components: int | float | None  # a count, a fraction of variance, or all that replicate
    accuracy: Accuracy
    seed: int
    project: bool  # deflate by X - uu'X, and not by X - uf'
    alphas: FloatArray | None = None  # one for all components, or one for each
    candidates: FloatArray | None = None
    use_gcv: bool = False
    folds: Folds | None = None
    families: IntArray | None = None  # kept whole in halves, if n_components is None
    adaptive: bool = False
    penalty_weights: dict[int, FloatArray] = field(default_factory=dict)  # by component
    mean_alpha: float | None = None
    smoother: Solves | None = None  # in the place of the regression's own, at one given alpha

    @property
    def n_alphas(self) -> int:
        """About how many values of alpha the fit will use."""
        given = self.candidates if self.alphas is None else self.alphas
        return _TYPICAL_SEARCH if given is None else len(set(given))

    @property
    def n_searches(self) -> int:
        """About how many K-fold searches the fit will make."""
        if self.alphas is not None or self.use_gcv:
            return 0
        return self.n_components if isinstance(self.n_components, int) else _TYPICAL_COUNT


@dataclass(frozen=True)
class Component:
    """One component, and how it was found."""

    function: FloatArray
    penalty: float
    scores: FloatArray
    alpha: float
    penalty_weights: FloatArray | None
    curve: Curve | None
    n_iter: int
    converged: bool
    # What the scores multiply when it is removed, at the vertices and at the points.
    removed: FloatArray
    removed_at_points: FloatArray
    gains: FloatArray  # how far that lowers each sample's sum of squares


def decompose(
    dataset: Dataset,
    settings: Settings,
    report: Callable[[int, float, int], None] | None = None,
    is_cached: bool = True,
) -> Components:
    """Find a component, remove it from the data, and go on with what is left.

    ``report`` gets each one's index, FWHM and number of iterations.
    """
    regression = dataset.regression(shared=is_cached)
    mean, data = centre(dataset, regression, settings.mean_alpha)
    _, (limit, solver), sizes = together(
        lambda: None if settings.alphas is None else regression.prefetch(settings.alphas[0]),
        lambda: _limit_and_solver(dataset, data, regression, settings),
        lambda: measure(data, regression, dataset.on_vertices),
    )
    replication = None
    if settings.families is not None:
        replication = Replication(data, regression, settings.families, sizes.squares)

    components: list[Component] = []
    left = sizes
    for index in range(limit):
        component = _next_component(solver, left, settings, index, dataset.share_points)
        components.append(component)
        if report:
            report(index, float(regression.fwhm(np.array(component.alpha))), component.n_iter)
        if replication:
            replication.judge(component.alpha)
        ratios = variance_ratios(_squares(components), sizes.norms.sum())
        if are_enough(ratios, limit, settings.n_components, replication):
            break
        is_plain = component.converged and component.penalty_weights is None
        alpha = component.alpha if is_plain else None
        solver.deflate(component.scores, component.removed_at_points, alpha, settings.project)
        left = replace(left, squares=left.squares - component.gains)

    if replication:
        components = components[: max(replication.count, 1)]
    squares, squares_left = _squares(components), sizes.squares - sum(c.gains for c in components)
    alphas, point_offsets = np.array([each.alpha for each in components]), None
    if dataset.share_points and not dataset.on_vertices:
        point_offsets = np.array([mean.at_points, *(each.removed_at_points for each in components)])
    weights = dict(enumerate(each.penalty_weights for each in components))
    return Components(
        functions=np.array([each.function for each in components]),
        penalties=np.array([each.penalty for each in components]),
        offsets=np.array([mean.at_vertices, *(each.removed for each in components)]),
        point_offsets=point_offsets,
        scores=np.column_stack([each.scores for each in components]),
        residuals=np.sqrt(np.maximum(squares_left, 0) / sizes.counts),
        variances=squares / (dataset.n_samples - 1),
        ratios=variance_ratios(squares, sizes.norms.sum()),
        alphas=alphas,
        fwhm=regression.fwhm(alphas),
        mean_alpha=mean.alpha,
        n_iter=np.array([each.n_iter for each in components]),
        converged=[each.converged for each in components],
        penalty_weights={index: each for index, each in weights.items() if each is not None},
        curves=[each.curve.described(regression) for each in components if each.curve],
        n_folds=settings.folds.count if settings.folds else None,
        reproducibility=np.array(replication.cosines) if replication else None,
    )


def _limit_and_solver(
    dataset: Dataset, data: Data, regression: Regression, settings: Settings
) -> tuple[int, Solver]:
    random = np.random.default_rng(settings.seed)
    limit = most_components(dataset, data, settings.n_components, random)
    n_searches = min(limit, settings.n_searches)
    return limit, Solver(data, regression, settings.accuracy, random, n_searches, settings.smoother)


def _next_component(
    solver: Solver, sizes: Sizes, settings: Settings, index: int, shared_points: bool
) -> Component:
    alpha, curve = _choose_alpha(solver, sizes, settings, index)
    weights = settings.penalty_weights.get(index)
    if settings.adaptive:
        assert settings.folds is not None
        weights = choose_penalty_weights(solver, alpha, settings.folds)

    found = solver.fit(alpha, weights)
    scale = normalising_scale(found.functions[0], solver.regression.surface)
    function, scores = found.functions[0] / scale, found.scores[0] * scale
    removal = function, solver.data.evaluate(function[None])[0], found.gains[0]
    if settings.project:
        removal = with_rough_rest(solver.data, function, scores, shared_points)
    penalty = float(found.penalties[0] / scale**2)
    return Component(
        function, penalty, scores, alpha, weights, curve, found.n_iter, found.converged, *removal
    )


def _choose_alpha(
    solver: Solver, sizes: Sizes, settings: Settings, index: int
) -> tuple[float, Curve | None]:
    if settings.alphas is not None:
        return float(settings.alphas[min(index, len(settings.alphas) - 1)]), None
    if settings.use_gcv:
        curve = generalized_cross_validate(solver, settings.candidates)
    else:
        assert settings.folds is not None
        curve = cross_validate(solver, settings.folds, sizes, settings.candidates)
    return curve.best, curve


def _squares(components: list[Component]) -> FloatArray:
    return adjusted_squares(np.column_stack([each.scores for each in components]))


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
    function = function + safe_divide(data.load(rest), data.load(weights) + prior)
    values = values + safe_divide(rest, weights) if shared_points else data.evaluate(function)
    gains = error_gain(scores, data.dot(values), data.sum_by_sample(values**2))
    return function[0], values[0], gains[0]
