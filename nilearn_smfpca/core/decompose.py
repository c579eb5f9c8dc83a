"""Extract the components one after another."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from nilearn_smfpca._typing import FloatArray, IntArray
from nilearn_smfpca.core.adaptive import choose_penalty_weights
from nilearn_smfpca.core.candidate import Accuracy, Folds, error_gain
from nilearn_smfpca.core.data import Data
from nilearn_smfpca.core.model import Model
from nilearn_smfpca.core.problem import Problem
from nilearn_smfpca.core.replication import Replication
from nilearn_smfpca.core.search import Curve
from nilearn_smfpca.core.solver import Solver
from nilearn_smfpca.core.variance import Sizes, adjusted_squares, measure, variance_ratios
from nilearn_smfpca.fem.smoother import Regression
from nilearn_smfpca.runtime.threads import together

_RANK_CHECKED_FOR_FRACTION = 32
_RECENT_COMPONENTS = 5
_PRIOR_SAMPLES = 3
_TYPICAL_SEARCH, _TYPICAL_COUNT = 14, 10  # of alphas, and of components if none is given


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
    mean_alpha: float | None = None  # infinite if the samples are centred already

    @property
    def n_alphas(self) -> int:
        """About how many values of alpha the fit will use."""
        given = self.candidates if self.alphas is None else self.alphas
        return _TYPICAL_SEARCH if given is None else len(set(given))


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
    gains: FloatArray  # how far subtracting it lowers each sample's sum of squares


@dataclass(frozen=True)
class Decomposition:
    """The outcome of a fit."""

    model: Model
    components: list[Component]
    squares: FloatArray  # adjusted, per component
    ratios: FloatArray
    mean_alpha: float
    residuals: FloatArray  # the root mean square that is left of each sample
    reproducibility: FloatArray | None


def decompose(
    problem: Problem,
    regression: Regression,
    settings: Settings,
    report: Callable[[int, Component], None] = lambda index, component: None,
) -> Decomposition:
    """Fit the components, and ``report`` each as it is found."""
    mean, data = problem.centre(regression, settings.mean_alpha)
    _, (limit, solver), sizes = together(
        lambda: None if settings.alphas is None else regression.prefetch(settings.alphas[0]),
        lambda: _limit_and_solver(problem, data, regression, settings),
        lambda: measure(data, regression, problem.samples.on_vertices),
    )
    shared_points = problem.samples.share_points

    replication = None
    if settings.families is not None:
        replication = Replication(data, regression, settings.families, sizes.squares)
        limit = min(limit, replication.limit)

    components: list[Component] = []
    offsets, point_offsets, left = [mean.at_vertices], [mean.at_points], []
    for index in range(limit):
        component = _next_component(solver, sizes, settings, index)
        components.append(component)
        report(index, component)
        removed, at_points = _to_remove(data, component, settings.project, shared_points)
        offsets.append(removed)
        point_offsets.append(at_points)
        squares = adjusted_squares(np.column_stack([each.scores for each in components]))
        ratios = variance_ratios(squares, sizes.norms.sum())
        gains = _gains(data, component.scores, at_points) if settings.project else component.gains
        sizes = replace(sizes, squares=sizes.squares - gains)
        left.append(sizes.squares)
        if replication:
            replication.judge(component.alpha)
        is_settled = (
            replication.is_settled
            if replication
            else _fraction_settled(ratios, settings.n_components, limit)
        )
        if index + 1 == limit or is_settled:
            break
        is_plain = component.converged and component.penalty_weights is None
        solver.deflate(
            component.scores, at_points, component.alpha if is_plain else None, settings.project
        )

    count = max(replication.count, 1) if replication else len(components)
    components, squares = components[:count], squares[:count]
    model = Model(
        np.array([each.function for each in components]),
        np.array([each.penalty for each in components]),
        np.array(offsets[: 1 + count]),
        np.array(point_offsets[: 1 + count])
        if shared_points and not problem.samples.on_vertices
        else None,
    )
    return Decomposition(
        model,
        components,
        squares,
        variance_ratios(squares, sizes.norms.sum()),
        mean.alpha,
        residuals=np.sqrt(np.maximum(left[count - 1], 0) / sizes.counts),
        reproducibility=np.array(replication.figures) if replication else None,
    )


def _limit_and_solver(
    problem: Problem, data: Data, regression: Regression, settings: Settings
) -> tuple[int, Solver]:
    random = np.random.default_rng(settings.seed)
    limit = _component_limit(problem, data, settings.n_components, random)
    is_kfold = settings.alphas is None and not settings.use_gcv
    n_searches = limit if isinstance(settings.n_components, int) else min(limit, _TYPICAL_COUNT)
    return limit, Solver(data, regression, settings.accuracy, random, n_searches * is_kfold)


def _component_limit(
    problem: Problem, data: Data, n_components: int | float | None, random: np.random.Generator
) -> int:
    """Return the number of components to fit at most."""
    is_count = isinstance(n_components, int)
    checked = n_components if isinstance(n_components, int) else _RANK_CHECKED_FOR_FRACTION
    rank = problem.rank(data, checked, random)
    if rank < (checked if is_count else 1):
        raise ValueError(
            f"n_components={n_components} is more than the rank of the centred data, which is "
            f"{rank} ({problem.n_samples} samples). Ask for at most {rank} components, or add "
            "samples that differ."
        )
    if is_count or rank < checked:
        return rank
    return min(problem.n_samples - 1, problem.surface.mesh.n_vertices, int(data.basis.shape[0]))


def _fraction_settled(ratios: FloatArray, target: int | float | None, limit: int) -> bool:
    """Tell whether a fraction of variance is reached, or is out of the others' reach."""
    if not isinstance(target, float):
        return False
    shortfall = target - ratios.sum()
    return shortfall <= 0 or shortfall > (limit - len(ratios)) * ratios[-_RECENT_COMPONENTS:].max()


def _next_component(solver: Solver, sizes: Sizes, settings: Settings, index: int) -> Component:
    curve = None
    if settings.alphas is not None:
        alpha = float(settings.alphas[min(index, len(settings.alphas) - 1)])
    else:
        if settings.use_gcv:
            curve = solver.generalized_cross_validate(settings.candidates)
        else:
            assert settings.folds is not None
            curve = solver.cross_validate(settings.folds, sizes, settings.candidates)
        alpha = curve.best

    weights = settings.penalty_weights.get(index)
    if settings.adaptive:
        assert settings.folds is not None
        weights = choose_penalty_weights(solver, alpha, settings.folds)

    found = solver.fit(alpha, weights)
    function = found.functions[0]
    norm = solver.regression.surface.norms(function) or np.linalg.norm(function)
    scale = norm * np.sign(function[np.argmax(np.abs(function))])
    return Component(
        function=function / scale,
        penalty=float(found.penalties[0] / scale**2),
        scores=found.scores[0] * scale,
        alpha=alpha,
        penalty_weights=weights,
        curve=curve,
        n_iter=found.n_iter,
        converged=found.converged,
        gains=found.gains[0],
    )


def _to_remove(
    data: Data, component: Component, project: bool, shared_points: bool
) -> tuple[FloatArray, FloatArray]:
    """Return what the scores multiply in deflation, at the vertices and at the points."""
    function, scores = component.function[None], component.scores[None]
    values = data.evaluate(function)
    if project:
        # Add the rough rest: the regression of each point's residuals on the scores.
        weights = data.sum_by_point(scores**2)
        rest = data.combine(scores) - weights * values
        # A point that one subject alone sees would be fitted exactly, and erased. Such
        # points are pooled by vertex, and shrunk as if a few more subjects had no rest.
        prior = 0 if shared_points else _PRIOR_SAMPLES * np.mean(scores**2)
        pooled = data.load(weights) + prior
        function = function + data.load(rest) / np.where(pooled > 0, pooled, np.inf)
        if shared_points:
            values = values + rest / np.where(weights > 0, weights, np.inf)
        else:
            values = data.evaluate(function)
    return function[0], values[0]


def _gains(data: Data, scores: FloatArray, values: FloatArray) -> FloatArray:
    """Return how far deflation lowers each sample's sum of squares."""
    cross, energy = data.dot(values[None])[0], data.sum_by_sample(values[None] ** 2)[0]
    return error_gain(scores, cross, energy)
