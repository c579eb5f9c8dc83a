"""The sections on the fit itself: its subjects, and its smoothing."""

import re
from collections.abc import Iterator

import numpy as np
import pandas as pd

from nilearn_smfpca._checks import collected, counted, joined, listed, rounded
from nilearn_smfpca._typing import FloatArray
from nilearn_smfpca.core.replication import REPLICATES
from nilearn_smfpca.decomposition import cohort_of
from nilearn_smfpca.exceptions import OutlierWarning
from nilearn_smfpca.fem.rows import spread
from nilearn_smfpca.fitting.fit import Fit
from nilearn_smfpca.inputs.cohort_table import data_columns
from nilearn_smfpca.inputs.images import file_names
from nilearn_smfpca.inputs.subjects import are_people
from nilearn_smfpca.inputs.volumes import PROJECTED
from nilearn_smfpca.plotting.charts import plot_selection
from nilearn_smfpca.plotting.common import width_text
from nilearn_smfpca.plotting.scores import plot_scores
from nilearn_smfpca.plotting.surfaces import plot_map, unpack
from nilearn_smfpca.reporting.page import Section
from nilearn_smfpca.reporting.study import Study
from nilearn_smfpca.screening.rules import LEAST_SUBJECTS

MOST_DRAWN, _MOST_OUTLIERS = 12, 3  # the former are components
_ASSUMED = (
    "The components were shrunk towards their mirror images, so their symmetry is partly assumed. "
    "To ask whether a pattern is bilateral, fit without shrinkage."
)

_ZEROS = {
    True: "In all volumes, voxels of 0 were treated as background, without data.",
    False: "In all volumes, voxels of 0 were treated as values, and not as background.",
}


def subjects_section(study: Study) -> Section:
    """Say who was analysed and who was not."""
    fit, section = study.fit, Section("Subjects")
    flagged, count = fit.subjects.query("rule != ''"), int(fit.included.sum())
    text = f"{count} subjects were analysed"
    if not (people := fit.subjects.person[fit.included].dropna()).is_unique:
        text = f"{count} visits of {people.nunique()} people were analysed"
    text += f", on {fit.used.sum():,} vertices"
    if fit.adjusted_for:
        text += f", after adjusting for {joined(fit.adjusted_for)}"
    left_out = {"outlier": len(fit.subjects) - count, "missing map": len(fit.absent)}
    causes = joined(counted(number, cause) for cause, number in left_out.items() if number)
    section.summary.append(f"{text}. Excluded: {causes}." if causes else f"{text}.")
    if kept := listed(list(flagged.index[~flagged.excluded])):
        section.cautions.append(
            f"Flagged as outliers, but kept in the fit, which they may distort: {kept}. See "
            '"Subjects" below.'
        )
    notes = fit.warnings if study.warnings is None else study.warnings
    section.cautions += [str(each) for each in notes if not isinstance(each, OutlierWarning)]
    section.cautions += study.confound_cautions
    if fit.preprocessor.kind == "volumes" or study.from_volumes:
        section.cautions.append(PROJECTED)
    if fit.preprocessor.background is not None:
        section.text.append(
            f"{_ZEROS[fit.preprocessor.background]} A volume as the mask, or a code for missing "
            "values, overrides that choice."
        )
    if fit.absent:
        section.notes.append(f"Excluded for a missing file: {listed(fit.absent, most=100)}.")
    if fit.noise is None:
        section.text.append("The model was saved before subjects were checked, so none is flagged.")
    elif flagged.empty and len(fit.subjects) < LEAST_SUBJECTS:
        section.text.append("The maps are too few to be screened for outliers.")
    else:
        section.text.append(
            f"The screening flagged {counted(len(flagged), 'outlier')}."
            if len(flagged)
            else "No map was flagged as an outlier."
        )
    for row in flagged.itertuples():
        fate = "excluded" if row.excluded else "included"
        section.table.append({"Subject": row.Index, "Reason": row.reason, "Fit": fate})
    if len(flagged) and data_columns(study.cohort) and study.matched is not None:
        subjects = study.matched[2]
        is_flagged = (subjects >= 0) & (fit.subjects.rule.to_numpy()[subjects] != "")
        add_outliers(section, study, np.where(is_flagged, fit.components.residuals[subjects], 0))
    section.add_figure("Subject scores", plot_scores(study.model, study.covariate))
    return section


def add_outliers(section: Section, study: Study, sizes: FloatArray) -> None:
    """Draw the mean and the worst maps. ``sizes`` is positive for the cohort's flagged rows."""
    rows = [row for row in np.argsort(-sizes)[:_MOST_OUTLIERS] if sizes[row] > 0]
    if not rows or study.cohort is None:
        return
    with collected():  # which were raised when the maps were first read
        maps = cohort_of(study.model, study.cohort.iloc[rows])
    if maps.points is None:
        mean = unpack(study.model.inverse_transform_img(np.zeros(study.fit.count)))[1]
        values = np.r_[mean, spread(np.asarray(maps.values, float), maps.vertices)]
        titles, label = (
            [
                "Mean",
                *(
                    re.sub("(^.{20}).{2,}(.{35}$)", r"\1…\2", str(each))
                    for each in study.cohort.index[rows]
                ),
            ],
            study.unit or "Data units",
        )
        figure = plot_map(
            study.fit.geometry.image(values), mask=study.fit.used, title=titles, label=label
        )
        section.add_figure("Outliers beside the mean", figure)
        section.notes.append(
            "The flagged maps with the largest residuals are shown, each on its own scale."
        )


def smoothing_section(study: Study) -> Section:
    """Give each component's FWHM, and describe how the maps were prepared and decomposed."""
    fit, found = study.fit, study.fit.components
    methods = [study.methods or "", *_preparation(fit, study.mesh_name), *_decomposition(fit)]
    section = Section("Smoothing", methods=methods)
    for index, (name, alpha) in enumerate(zip(fit.fitted_names, found.alphas, strict=True)):
        row = {"Component": name, "FWHM": width_text(fit, index), "λ": f"{alpha:.3g}"}
        section.table.append(row)
    if fit.params.rotation:
        section.references.append(
            "Kaiser, H. F. (1958). The varimax criterion for analytic rotation in factor analysis. "
            "Psychometrika, 23(3), 187-200."
        )
    if found.shrinkage and found.shrinkage["mirror"]:
        section.cautions.append(_ASSUMED)
    drawn = list(range(min(fit.count, MOST_DRAWN)))
    if found.curves:
        section.add_figure("Choice of smoothing", plot_selection(study.model, drawn))
    if adapted := [index for index in drawn if index in found.penalty_weights]:
        widths, titles = (
            fit.image(found.local_fwhm[adapted]),
            [fit.fitted_names[i] for i in adapted],
        )
        label = f"Local FWHM ({fit.geometry.origin.unit or 'mesh units'})"
        section.add_figure("Local FWHM", plot_map(widths, mask=fit.used, title=titles, label=label))
    return section


def _preparation(fit: Fit, mesh_name: str) -> Iterator[str]:
    geometry, masker = fit.geometry, fit.preprocessor.masker
    name = geometry.origin.template or mesh_name or file_names(fit.params.mesh)
    sides = joined(geometry.parts) if geometry.is_sided else "one surface"
    mesh = f"the mesh {name}" if name else "a mesh"
    yield f"The maps lay on {mesh} ({sides}; {geometry.n_vertices:,} vertices)."
    if fit.preprocessor.kind == "volumes":
        yield PROJECTED
    if fit.preprocessor.background is not None:
        yield _ZEROS[fit.preprocessor.background]
    if fit.preprocessor.mask is not None:
        yield f"A mask restricted the analysis to {fit.preprocessor.mask.sum():,} vertices."
    if fit.preprocessor.without_wall:
        yield "The medial wall was left out."
    if fit.absent:
        yield f"A missing file excluded {counted(len(fit.absent), 'subject')}."
    if fit.noise is not None:
        yield _screening(fit.subjects)
    if not np.isnan(fit.params.missing_values):
        yield f"The value {fit.params.missing_values:g} was treated as missing."
    if masker and masker.smoothing_fwhm:
        yield f"Maps were first smoothed (FWHM {masker.smoothing_fwhm:g})."
    if masker and masker.scale is not None:
        yield "Each vertex was standardized across subjects."
    if fit.adjusted_for:
        yield f"The effects of {joined(fit.adjusted_for)} were regressed out of the maps."
    if fit.params.adjust_global:
        yield "The covariate global_mean was each map's area-weighted mean."
    if fit.adjustment and fit.adjustment.scaled:
        yield (
            f"The levels of {fit.adjustment.scaled} were also brought to a common variance, by a "
            "smooth function on the surface that was shrunk according to its sampling error."
        )


def _screening(subjects: pd.DataFrame) -> str:
    count, n_flagged = len(subjects), sum(map(bool, subjects.rule))
    fate = "excluded from the fit" if subjects.excluded.any() else "kept"
    outcome = f"{n_flagged} were flagged and {fate}"
    if n_flagged < 2:
        outcome = f"one was flagged and {fate}" if n_flagged else "none was flagged"
    if count >= LEAST_SUBJECTS:
        return f"The {count} maps were screened for outliers; {outcome}."
    text = f"The {count} maps were too few to be screened for outliers"
    return f"{text}, but as a copy or as empty, {outcome}." if n_flagged else f"{text}."


def _decomposition(fit: Fit) -> Iterator[str]:
    count, found, params = fit.count, fit.components, fit.params
    units = "visits" if are_people(fit.groups) else "subjects"
    yield (
        f"Variation among {fit.included.sum()} {units} was summarised by "
        f"{counted(count, 'component')} of Smooth Manifold Functional PCA (Lila et al., 2016), on "
        f"{fit.used.sum():,} vertices. The method penalises the integrated squared "
        "Laplace-Beltrami operator of each component, discretised by linear finite elements, and "
        "uses only the values that were observed."
    )
    if found.reproducibility is not None:
        outcome = (
            "" if found.reproducibility.max() >= REPLICATES else "; none did, and one was kept"
        )
        yield (
            "The number of components was the largest whose span replicated between random halves "
            f"of the subjects (mean smallest principal cosine of at least {REPLICATES}){outcome}."
        )
    folds = f"{found.n_folds}-fold " if found.n_folds else ""
    choice = f"chosen for each component by {folds}cross-validation over subjects"
    if params.selection == "gcv":
        choice = "chosen for each component by generalized cross-validation"
    if fit.is_shrunk:
        choice = f"chosen for all components by {folds}cross-validation over subjects"
    if not found.curves:
        choice = "fixed in advance"
    unit = fit.geometry.origin.unit or "in the units of the mesh"
    widths = f"λ = {_numbers(found.alphas)}"
    if (own := found.fwhm[~fit.is_flat]).size:
        widths += f"; equivalent to a kernel FWHM of {', '.join(map(rounded, own))} {unit}"
    if flat := joined(
        name for name, is_flat in zip(fit.fitted_names, fit.is_flat, strict=True) if is_flat
    ):
        widths += f"; it left {flat} flat"
    smoothing = f"The smoothing was {choice} ({widths})."
    yield smoothing if found.alphas.any() else "No smoothing was applied, which is plain PCA."
    if fit.completed is not None:
        yield (
            "For any test of the scores, missing values were first filled by regression on the "
            "principal components of the region that nearly all subjects had."
        )
    was_split = found.reproducibility is not None or (found.n_folds and isinstance(params.cv, int))
    if fit.grouped_by and was_split:
        yield "Related subjects were kept together whenever the cohort was split."
    if params.penalty == "adaptive":
        yield (
            "As an extension of the published method, the penalty was allowed to vary over the "
            "surface with the component's own curvature, to a degree chosen by cross-validation "
            f"(it did for {len(found.penalty_weights)} of {count})."
        )
    if (weights := found.shrinkage) is not None and fit.is_shrunk:
        yield (
            "As an extension of the published method, the covariance was shrunk towards its mirror "
            "image and towards a stationary one, with cross-validated weights of "
            f"{weights['mirror']:g} and {weights['stationary']:g}. Reproducibility and all "
            "resampling did without this prior."
        )
    elif weights is not None:
        yield "Shrinkage of the covariance was considered, and not applied."
    removal = "projecting out their scores" if params.deflation == "project" else "subtraction"
    if count > 1:
        yield f"Earlier components were removed by {removal}."
    if params.rotation:
        yield (
            "The components, scaled by the SDs of their scores, were then rotated by varimax "
            "(Kaiser, 1958) and sorted by explained variance. Every refit was rotated on its own."
        )
    yield (
        "Adjusted for correlation among the scores, the variance explained was "
        f"{found.ratios.sum():.1%}."
    )


def _numbers(values: FloatArray) -> str:
    return ", ".join(f"{value:.3g}" for value in values)
