"""The steps of a fit: read, screen the subjects, preprocess, decompose, and score."""

import time
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from sklearn.exceptions import ConvergenceWarning

from nilearn_smfpca._checks import collected, component_name, in_python, rounded, warn
from nilearn_smfpca._typing import AnyArray, BoolArray, FloatArray
from nilearn_smfpca.core.completion import completed_scores
from nilearn_smfpca.core.components import Components
from nilearn_smfpca.core.dataset import Dataset
from nilearn_smfpca.core.decompose import Settings, decompose
from nilearn_smfpca.core.replication import REPLICATES, plausible_counts
from nilearn_smfpca.core.residuals import model_residuals
from nilearn_smfpca.core.rotation import rotated
from nilearn_smfpca.core.shrinkage import MOST_SUBJECTS, Hemispheres, shrink
from nilearn_smfpca.core.solving.budget import resources
from nilearn_smfpca.exceptions import InferenceWarning
from nilearn_smfpca.fem.rows import safe_divide
from nilearn_smfpca.fem.surface import Surface
from nilearn_smfpca.fitting.adjustment import covariates_of
from nilearn_smfpca.fitting.fit import Fit
from nilearn_smfpca.fitting.global_mean import GLOBAL_MEAN, GlobalMean
from nilearn_smfpca.fitting.masking import array_vertices, check_order, wall_border
from nilearn_smfpca.fitting.outliers import carried_alone, find_outliers, warn_of_outliers
from nilearn_smfpca.fitting.params import Params, check_parameters, settings_of
from nilearn_smfpca.fitting.preprocessing import Preprocessor
from nilearn_smfpca.inputs.cohort import Cohort, read_cohort
from nilearn_smfpca.inputs.cohort_table import ABSENT, FROM_VOLUMES
from nilearn_smfpca.inputs.geometry import as_geometry
from nilearn_smfpca.inputs.masks import mask_on, read_mask, unwrap_masker
from nilearn_smfpca.inputs.subjects import NO_GROUP, groups_of
from nilearn_smfpca.inputs.volumes import Validity, brain_in, medial_wall
from nilearn_smfpca.runtime.threads import count_threads, threads
from nilearn_smfpca.screening.rules import flag

_MAX_REFITS = 3
_COINCIDING_SCORES, _SAME_MEANS = 0.95, 1e-4  # the latter is of the range at a vertex
_FORGOTTEN_MASK = (
    " The masker given as mask has no mask yet (clone forgets a fitted one): create it as "
    "SurfaceMasker(mask_img), or fit it and wrap it in sklearn.frozen.FrozenEstimator."
)


def fit_maps(
    X: Any, params: Params, validate: Callable[[Any], AnyArray], y: Any, groups: Any
) -> Fit:
    """Fit with these parameters. The record holds the warnings, which are yet to be raised."""
    check_parameters(params)
    mask = read_mask(params.mask)
    brain, mesh = (
        brain_in(mask),
        getattr(mask, "mesh", None) if params.mesh is None else params.mesh,
    )
    hint = _FORGOTTEN_MASK if unwrap_masker(params.mask) and mask is None else ""
    geometry = None if mesh is None else as_geometry(mesh)
    is_stated = brain is not None or not np.isnan(params.missing_values)
    validity = Validity(
        brain, params.missing_values, params.missing_values == 0 if is_stated else None
    )
    cohort = read_cohort(
        X, geometry, params.locations, validate, validity, False, mesh is None, hint
    )
    if cohort.kind == "array" and mask is not None and mask.mesh is not None:
        geometry = cohort.geometry.narrowed_to(mask.parts)
        cohort = replace(cohort, geometry=geometry, vertices=np.ones(geometry.n_vertices, bool))
    if mask is not None:
        cohort = replace(cohort, mask=mask_on(mask, cohort.geometry))
    if len(cohort.subjects) < 2:
        raise ValueError(f"SMFPCA needs at least 2 samples, got {len(cohort.subjects)} sample.")
    if cohort.kind == "array":
        cohort = replace(
            cohort, vertices=array_vertices(cohort.values.shape[1], cohort.inside, hint)
        )
    families = groups_of(groups, X, len(cohort.subjects))
    if families is not None:
        cohort.refuse(families < 0, NO_GROUP)
    stated, index = getattr(X, "attrs", {}), cohort.subjects.index
    wall = np.zeros_like(cohort.vertices)
    if (cohort.kind == "volumes" or stated.get(FROM_VOLUMES)) and (mask is None or brain):
        wall = medial_wall(cohort.geometry)
    with collected() as notes:
        labels = None if families is None else families.to_numpy()
        fit = _fit_without_outliers(cohort, params, y, labels, wall | wall_border(cohort))
    learnt: dict[str, Any] = {"background": cohort.background, "without_wall": bool(wall.any())}
    return replace(
        fit,
        preprocessor=replace(fit.preprocessor, brain=brain, has_image_mesh=mesh is None, **learnt),
        warnings=notes,
        grouped_by=None if families is None else str(families.name),
        id_column=stated.get("id_column", None if index.name is None else str(index.name)),
        session_column=stated.get("session_column"),
        absent=list(stated.get(ABSENT, [])),
    )


def _fit_without_outliers(
    cohort: Cohort, params: Params, y: Any, families: Any, border: BoolArray
) -> Fit:
    """Screen the maps and fit. If someone then dominates a component, perhaps fit again."""
    covariates = covariates_of(cohort.covariates, params.adjust, params.adjust_scale)[0]
    excludes = params.outliers == "exclude"
    check_order(cohort, cohort.inside & ~border)
    with threads(count_threads(params.n_jobs)):
        subjects = find_outliers(cohort, cohort.inside & ~border, covariates)
    subjects = subjects.drop(columns="file", errors="ignore").assign(family=families)
    for refits_left in reversed(range(_MAX_REFITS + 1)):
        subjects["excluded"] = (subjects.rule != "") & excludes
        cohort, subjects[GLOBAL_MEAN], measure = _with_global_mean(cohort, subjects, params, border)
        with collected() as notes:
            fit = _fit_once(cohort, subjects, params, border, y)
        is_dominant = carried_alone(fit)
        if cohort.kind == "points" or (excludes and not refits_left):
            break  # the scores of subjects with a few points have heavy tails anyway
        for position, index in np.argwhere(is_dominant):
            if not subjects.rule.iloc[row := np.flatnonzero(fit.included)[position]]:
                columns = subjects.columns.get_indexer(["rule", "reason"])
                subjects.iloc[row, columns] = flag("dominant", component_name(index))
        if not (excludes and is_dominant.any()):
            break
    if subjects.rule.any() and params.outliers != "ignore":
        warn_of_outliers(cohort, subjects)
    for note in notes:
        warn(note)
    scores, residuals = np.empty((len(subjects), fit.count)), np.empty(len(subjects))
    scores[fit.included], residuals[fit.included] = fit.scores, fit.components.residuals
    if (is_excluded := ~fit.included).any():
        rest = fit.score(cohort.only(is_excluded), with_error=True)
        scores[is_excluded], residuals[is_excluded] = rest.scores, rest.residuals
    found = replace(fit.components, scores=scores, residuals=residuals)
    if params.rotation:
        found = rotated(found, fit.scores, Surface.of(fit.preprocessor.mesh), params.tol)
    completed = None if fit.completed is None else found.rotate_scores(fit.completed)
    preprocessor = replace(fit.preprocessor, global_mean=measure)
    return replace(fit, components=found, completed=completed, preprocessor=preprocessor)


def _with_global_mean(
    cohort: Cohort, subjects: pd.DataFrame, params: Params, border: BoolArray
) -> tuple[Cohort, FloatArray, GlobalMean | None]:
    """Measure the global means. With ``adjust_global`` they join the covariates."""
    if not isinstance(cohort.values, np.ndarray):
        if params.adjust_global:
            raise ValueError(
                "adjust_global needs maps that share their points: the mean of a subject's own "
                "points depends on where they lie. Set adjust_global=False."
            )
        return cohort, cohort.values.sum(axis=1) / np.diff(cohort.values.indptr).clip(1), None
    included = cohort.only(~subjects.excluded.to_numpy())
    with threads(count_threads(params.n_jobs)):
        measure = GlobalMean.fit(included, cohort.inside & ~border, params.adjust_global)
    means = measure.of(cohort)
    if not params.adjust_global:
        return cohort, means, None
    if np.ptp(means[~subjects.excluded]) <= _SAME_MEANS * included.columns.spread.mean():
        raise ValueError(
            "All maps have the same global mean, up to rounding, as if they were normalised "
            "already. There is nothing to adjust for, so leave out adjust_global."
        )
    return measure.added_to(cohort), means, measure


def _fit_once(
    cohort: Cohort, subjects: pd.DataFrame, params: Params, border: BoolArray, y: Any
) -> Fit:
    """Fit the subjects that are not excluded. The components have their scores alone."""
    included, started = ~subjects.excluded.to_numpy(), time.perf_counter()

    def log(message: str) -> None:
        if params.verbose > 0:
            print(f"[SMFPCA {time.perf_counter() - started:.1f} s] {message}", flush=True)

    def report(index: int, fwhm: float, n_iter: int) -> None:
        log(
            f"component {index + 1} ({component_name(index)}): fwhm {rounded(fwhm)}, "
            f"{n_iter} iterations"
        )

    cohort = cohort.only(included)
    with threads(count_threads(params.n_jobs)):
        preprocessor, dataset = Preprocessor.fit(cohort, params, border)
    if not dataset.is_complete:
        cohort.refuse_empty(dataset.count_observations())
    if params.shrinkage and not dataset.on_vertices:
        raise ValueError(
            "shrinkage needs maps on the mesh's vertices, and not PointSamples or locations. "
            "Set shrinkage=None."
        )
    families = None if subjects.family.isna().all() else subjects.family.to_numpy()
    if (adjustment := preprocessor.adjustment) and isinstance(params.cv or 5, int | np.integer):
        own = np.arange(dataset.n_samples) if families is None else families[included]
        units = adjustment.units(adjustment.table(cohort.covariates), own)
        if len(set(units)) < len(set(own)):
            families = units[np.cumsum(included) - 1]
    settings = settings_of(params, dataset, included, y, families)
    log(f"fitting {dataset.n_samples} samples on {preprocessor.used.sum()} vertices")
    with resources(dataset, settings.n_alphas, params.n_jobs, params.max_memory):
        components = decompose(dataset, settings, report)
        if params.shrinkage:
            components = _shrunk(components, dataset, settings, preprocessor)
            log(f"shrinkage: {components.shrinkage}")
        noise = model_residuals(dataset, components)
        completed = completed_scores(dataset, components, settings)
    _diagnose(components, settings)
    return Fit(params, preprocessor, components, subjects, noise, completed=completed)


def _shrunk(
    plain: Components, dataset: Dataset, settings: Settings, where: Preprocessor
) -> Components:
    if dataset.n_samples > MOST_SUBJECTS or not dataset.surface.area:
        warn(f"Shrinkage is not applied: it needs triangles, and at most {MOST_SUBJECTS} subjects.")
        return replace(plain, shrinkage={"mirror": 0.0, "stationary": 0.0})
    hemispheres = Hemispheres.of(list(where.geometry.parts.values()), where.used)
    return shrink(dataset, settings, plain, hemispheres)


def _diagnose(found: Components, settings: Settings) -> None:
    """Warn of each thing that is doubtful about the components."""
    for index in np.flatnonzero(np.logical_not(found.converged)).tolist():
        warn(
            f"Component {component_name(index)} did not converge to tol={settings.accuracy.tol:g} "
            f"in {found.n_iter[index]} iterations. Smooth more."
            + in_python(" Or raise max_iter or tol."),
            ConvergenceWarning,
        )
    for doubt in _doubts(found, settings):
        warn(doubt, InferenceWarning)


def _doubts(found: Components, settings: Settings) -> Iterator[str]:
    for index, curve in enumerate(found.curves if settings.candidates is not None else ()):
        alpha, tried = found.alphas[index], curve["alphas"]
        if len(tried) > 1 and alpha > 0 and alpha in tried[[0, -1]]:
            end = "smallest" if alpha == tried[0] else "largest"
            yield (
                f"Component {component_name(index)} chose alpha={alpha:.3g}, at the edge of alphas "
                f"(the {end}). Extend alphas, or leave it None for the automatic search."
            )
    units = safe_divide(found.scores, np.linalg.norm(found.scores, axis=0))
    cosines = np.abs(np.triu(units.T @ units, 1))
    if not settings.project and cosines.max() > _COINCIDING_SCORES:
        first, second = np.argwhere(cosines > _COINCIDING_SCORES)[0]
        yield (
            f"The scores of components {component_name(first)} and {component_name(second)} nearly "
            f"coincide (correlation {cosines[first, second]:.3f}): the later one recovers what "
            "smoothing removed from the earlier. Smooth less."
        ) + in_python(" You can also use deflation='project'.")
    if isinstance(settings.n_components, float) and found.ratios.sum() < settings.n_components:
        yield (
            f"n_components={settings.n_components} cannot be reached: {len(found.ratios)} smooth "
            f"components explain {found.ratios.sum():.3f} of the variance, and the rest is too "
            "rough. Ask for a lower fraction or a count, or smooth less."
        )
    if found.reproducibility is None:
        return
    least, most = plausible_counts(found.reproducibility)
    if found.reproducibility.max() < REPLICATES:
        yield (
            "No component replicates between halves of the subjects: the best reproducibility is "
            f"{found.reproducibility.max():.2f}, below the threshold of {REPLICATES}. One is "
            "kept, but it may be noise. Add subjects, or look for outliers."
        )
    elif least != most:
        yield (
            f"The number of components is uncertain ({least} to {most}), because their "
            f"reproducibility is close to the threshold of {REPLICATES}. Report that range, and do "
            "not base a conclusion on the count."
        )
