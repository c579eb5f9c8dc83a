"""The methods paragraph: what was done, in words for a paper."""

from collections.abc import Iterator
from importlib import metadata
from platform import python_version

import numpy as np
import pandas as pd

from nilearn_smfpca._checks import counted, joined
from nilearn_smfpca._typing import FloatArray
from nilearn_smfpca._version import __version__
from nilearn_smfpca.core.replication import REPLICATES
from nilearn_smfpca.fitting.base import SMFPCABase
from nilearn_smfpca.fitting.record import Fit
from nilearn_smfpca.fitting.subjects import Subjects
from nilearn_smfpca.inputs.images import file_names
from nilearn_smfpca.inputs.volumes import PROJECTED
from nilearn_smfpca.plotting.study import Study
from nilearn_smfpca.screening.rules import LEAST_SUBJECTS

CITATION = (
    "Lila, E., Aston, J. A. D. and Sangalli, L. M. (2016). Smooth Principal Component Analysis "
    "over two-dimensional manifolds with an application to neuroimaging. The Annals of Applied "
    "Statistics, 10(4), 1854-1879. doi:10.1214/16-AOAS975"
)
_LIBRARIES = ("nilearn", "nibabel", "scikit-learn", "NumPy", "SciPy")


def methods_paragraph(study: Study) -> str:
    """Describe the maps, the fit and the analyses."""
    fit, given, bootstrap, noise = study.fit, study.model, study.bootstrap, study.noise
    sentences = [
        study.methods or "",
        _mesh(study),
        *_preparation(fit, given),
        *_decomposition(fit, given),
    ]
    if bootstrap is not None:
        units = "families" if bootstrap.has_groups else "subjects"
        if fit.subjects and fit.subjects.groups and fit.subjects.groups.are_people:
            units = "people, with all their visits" if bootstrap.has_groups else "visits"
        sentences.append(
            f"Sampling error was estimated from {bootstrap.n_resamples} bootstrap resamples of the "
            f"{units}, at the fitted smoothing. Vertices were called significant where a "
            f"{bootstrap.confidence:.0%} band, simultaneous over the component, excluded zero."
        )
    pairs = {"the halves of each scan": noise.halves, "the first two visits": noise.visits}
    if compared := [name for name, table in pairs.items() if table is not None]:
        sentences.append(
            "The reliability of the scores was their intraclass correlation, ICC(3,1), between "
            f"{' and between '.join(compared)}, with each subject scored by components fitted "
            "without it."
        )
    if study.associations is not None:
        sentences.append(describe_tests(study.associations))
    if study.regions is not None:
        atlas = study.regions.attrs.get("atlas")
        regions = f"The regions of the atlas {atlas}" if atlas else "Regions"
        sentences.append(
            f"{regions} were ranked by their share of each component's squared L2 norm."
        )
    return " ".join([*sentences, software()]).strip()


def software() -> str:
    """Name the versions."""
    libraries = joined(f"{name} {metadata.version(name)}" for name in _LIBRARIES)
    libraries += f", in Python {python_version()}"
    return f"The software was nilearn_smfpca {__version__}, with {libraries}."


def _mesh(study: Study) -> str:
    geometry = study.fit.layout.geometry
    name = geometry.origin.template or study.mesh_name or file_names(study.model.mesh)
    sides = joined(geometry.parts) if geometry.is_sided else "one surface"
    mesh = f"the mesh {name}" if name else "a mesh"
    return f"The maps lay on {mesh} ({sides}; {geometry.n_vertices:,} vertices)."


def _preparation(fit: Fit, given: SMFPCABase) -> Iterator[str]:
    if fit.layout.from_volumes:
        yield PROJECTED
    if fit.subjects:
        if absent := fit.subjects.absent:
            yield f"For lack of a file, {counted(len(absent), 'subject')} could not be included."
        yield _screening(fit.subjects)
    if not np.isnan(given.missing_values):
        yield f"The value {given.missing_values:g} was taken as not observed."
    if (preprocessing := fit.layout.preprocessing) and preprocessing.smoothing_fwhm:
        yield f"Maps were first smoothed (FWHM {preprocessing.smoothing_fwhm:g})."
    if preprocessing and preprocessing.scale is not None:
        yield "Each vertex was standardized across subjects."
    if fit.adjustment:
        yield (
            f"The effects of {joined(fit.adjustment.coding.levels)} were regressed out of the maps."
        )
    if fit.adjustment and (scaling := fit.adjustment.scaling):
        yield (
            f"The levels of {scaling.column} were also brought to a common variance, by a smooth "
            "function on the surface that was shrunk according to its sampling error."
        )


def _screening(subjects: Subjects) -> str:
    count, n_flagged = len(subjects.ids), sum(map(bool, subjects.reasons))
    fate = "kept" if subjects.included.all() else "excluded from the fit"
    outcome = f"{n_flagged} were flagged and {fate}"
    if n_flagged < 2:
        outcome = f"one was flagged and {fate}" if n_flagged else "none was flagged"
    if count >= LEAST_SUBJECTS:
        return f"The {count} maps were screened for failed processing; {outcome}."
    text = f"The {count} maps were too few to be screened for failed processing"
    return f"{text}, but as a copy or as empty, {outcome}." if n_flagged else f"{text}."


def _decomposition(fit: Fit, given: SMFPCABase) -> Iterator[str]:
    count, groups = fit.n_components_, fit.subjects and fit.subjects.groups
    units = "visits" if groups and groups.are_people else "subjects"
    yield (
        f"Variation among {fit.included.sum()} {units} was summarised by "
        f"{counted(count, 'component')} of Smooth Manifold Functional PCA (Lila et al., 2016), on "
        f"{fit.layout.used.sum():,} vertices. The method penalises the integrated squared "
        "Laplace-Beltrami operator of each component, discretised by linear finite elements, and "
        "uses only the values that were observed."
    )
    if fit.reproducibility is not None:
        yield (
            "The number of components was the largest whose span replicated between random halves "
            f"of the subjects (mean smallest principal cosine of at least {REPLICATES})"
            + ("." if fit.reproducibility.max() >= REPLICATES else "; none did, and one was kept.")
        )
    folds = f"{given.cv}-fold " if isinstance(given.cv, int) else ""
    criterion = (
        "generalized cross-validation"
        if given.selection == "gcv"
        else f"{folds}cross-validation over subjects"
    )
    choice = f"chosen for each component by {criterion}"
    if fit.is_shrunk:
        choice = f"chosen for all components by {folds}cross-validation over subjects"
    if not fit.selection_curves_:
        choice = "fixed in advance"
    unit = fit.layout.geometry.origin.unit or "in the units of the mesh"
    yield (
        "No smoothing was applied, which is plain PCA."
        if not fit.alpha_.any()
        else (
            f"The smoothing was {choice} (λ = {_numbers(fit.alpha_)}; equivalent to a kernel FWHM "
            f"of {_numbers(fit.fwhm_)} {unit})."
        )
    )
    has_folds = given.penalty == "adaptive" or (
        fit.selection_curves_ and given.selection == "kfold"
    )
    was_split = fit.reproducibility is not None or (has_folds and isinstance(given.cv, int))
    if fit.subjects and fit.subjects.has_groups and was_split:
        yield "Related subjects were kept together whenever the cohort was split."
    if given.penalty == "adaptive":
        yield (
            "As an extension of the published method, the penalty was allowed to vary over the "
            "surface with the component's own curvature, to a degree chosen by cross-validation "
            f"(it did for {len(fit.penalty_weights)} of {count})."
        )
    if (weights := fit.shrinkage_) is not None and fit.is_shrunk:
        yield (
            "As an extension of the published method, the covariance was shrunk towards its mirror "
            "image and towards a stationary one, with cross-validated weights of "
            f"{weights.mirror:g} and {weights.stationary:g}. Reproducibility and all resampling "
            "did without this prior."
        )
    elif weights is not None:
        yield "Shrinkage of the covariance was considered, and not applied."
    removal = "projecting out their scores" if given.deflation == "project" else "subtraction"
    if count > 1:
        yield f"Earlier components were removed by {removal}."
    yield (
        "Adjusted for correlation among the scores, the variance explained was "
        f"{fit.explained_variance_ratio_.sum():.1%}."
    )


def describe_tests(effects: pd.DataFrame) -> str:
    """Use what associate_scores noted on its table, if that is still there."""
    others, count = effects.attrs.get("adjust"), effects.attrs.get("n_permutations")
    text = f"Scores were regressed on {joined(effects.variable.unique())}"
    if others:
        text += f", adjusting for {joined(others)}"
    draws = f"{count:,} permutations" if count else "permutations"
    if groups := effects.attrs.get("groups"):
        variance, null = f"CR2, clustered by {groups}", "the signs of whole clusters' residuals"
    else:
        variance, null = "HC2", "the residuals or of their signs, whichever was more conservative"
    return (
        f"{text}. Tests and intervals used bias-reduced sandwich errors ({variance}) with "
        "Satterthwaite's degrees of freedom. P values were corrected over components and variables "
        f"by the smallest p in {draws} of {null}."
    )


def _numbers(values: FloatArray) -> str:
    return ", ".join(f"{value:.3g}" for value in values)
