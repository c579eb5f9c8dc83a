"""The two HTML reports. Each is a list of sections, which ``page`` lays out."""

import os
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from nilearn.reporting import HTMLReport

from nilearn_smfpca._checks import counted, joined
from nilearn_smfpca.plotting.common import pyplot
from nilearn_smfpca.plotting.surfaces import plot_components
from nilearn_smfpca.reporting.associations import scores_section
from nilearn_smfpca.reporting.components import maps_section, noise_section, replication_section
from nilearn_smfpca.reporting.decomposition import add_outliers, smoothing_section, subjects_section
from nilearn_smfpca.reporting.maps import vertices_section
from nilearn_smfpca.reporting.page import Section, render
from nilearn_smfpca.reporting.study import Study

_SECTIONS = (smoothing_section, subjects_section, maps_section, noise_section, replication_section)


def report_of_fit(
    study: Study, title: str | None = None, figures: Path | None = None
) -> HTMLReport:
    """Report on a fit and its analyses."""
    pyplot()
    fit, sections = study.fit, [build(study) for build in _SECTIONS]
    if study.associations is not None:
        table, scores, _ = study.matched or (None, fit.scores, None)
        sections.append(scores_section(study.associations, study.doubtful, scores, table))
    sections.append(vertices_section(study))
    settings = {name: _brief(value) for name, value in vars(fit.params).items()}
    return render(title or "SM-FPCA report", sections, settings, study.lead, figures)


def report_of_new_cohort(
    study: Study, subjects: pd.DataFrame, ratios: Any, figures: Path
) -> HTMLReport:
    """Set another cohort, with its ``subjects`` and explained variance, beside the model's own."""
    fit, flagged = study.fit, subjects.query("flagged")
    scores, before = subjects.iloc[:, : fit.count], fit.components.ratios
    opening = (
        f"{len(scores.dropna())} maps were scored with {counted(fit.count, 'component')} of Smooth "
        f"Manifold Functional PCA (Lila et al., 2016) that had been fitted on "
        f"{fit.included.sum()} maps."
    )
    verb = "were" if len(flagged) > 1 else "was"
    cohort = Section(summary=[f"{opening} {len(flagged) or 'None'} of them {verb} flagged."])
    cohort.cautions, cohort.methods = (
        [str(each).partition("\n- ")[0] for each in study.warnings or ()],  # the table lists who
        [study.methods or "", opening],
    )
    if removed := joined(fit.adjusted_for):
        cohort.methods.append(
            f"The effects of {removed} were removed as estimated in the discovery cohort."
        )
    if fit.adjustment and fit.adjustment.scaled:
        cohort.methods.append(
            f"The levels of {fit.adjustment.scaled} were brought to a common variance."
        )
    if fit.params.rotation:
        cohort.methods.append("The components had been rotated by varimax.")
    if levels := joined(fit.adapted):
        cohort.methods.append(f"Those of {levels} were estimated from that level's own subjects.")
    if len(flagged):
        cohort.title = "Flagged subjects"
        cohort.text = [
            "With --outliers exclude, the tests leave out maps that are outliers within this "
            "cohort. Those that are only unlike the training cohort are always tested."
        ]
        cohort.table = [
            {
                "Subject": row.Index,
                "Reason": row.reason,
                "Excluded": "yes" if row.excluded else "no",
            }
            for row in flagged.itertuples()
        ]
        add_outliers(cohort, study, np.where(subjects.flagged, subjects.residual, 0))
    if count := subjects.excluded.sum():
        cohort.methods.append(f"The tests left out {counted(count, 'outlying map')}.")
        scores = scores.mask(subjects.excluded, axis=0)
    components = Section("The components in this cohort")
    components.text.append(
        "Components fit their own subjects best, so expect them to explain somewhat less in any "
        "other cohort."
    )
    if ratios is not None:
        components.summary.append(
            f"The components explain {ratios.sum():.1%} of the variance here, and "
            f"{before.sum():.1%} in the training cohort."
        )
    shifts = (scores.mean() / fit.score_sd).round(2) + 0.0  # which turns -0 into 0
    components.table = [
        {
            "Component": name,
            "Variance here": "" if ratios is None else f"{ratios[index]:.1%}",
            "In training": f"{before[index]:.1%}",
            "Mean score, in training SDs": f"{shifts.iloc[index]:+.2f}",
        }
        for index, name in enumerate(fit.names)
    ]
    recorded = fit.discovery or {"doubts": list(map(Study(study.model).doubts, range(fit.count)))}
    for index, (name, doubts) in enumerate(zip(fit.names, recorded["doubts"], strict=True)):
        title = f"{name}, as fitted in the discovery cohort"
        figure = plot_components(study.model, index, scale="sd", unit=study.unit, title=title)
        components.add_figure(name, figure)
        if doubts:
            components.cautions.append(
                f"Interpret {name} with caution. In the discovery cohort, {', and '.join(doubts)}."
            )
    components.cautions += [
        f"In the discovery cohort: {each}" for each in recorded.get("cautions", ())
    ]
    sections = [cohort, components]
    if study.associations is not None:
        doubtful = [index for index, doubts in enumerate(recorded["doubts"]) if doubts]
        first = pd.DataFrame(recorded.get("associations"))
        sections.append(
            scores_section(study.associations, doubtful, scores.to_numpy(), study.cohort, first)
        )
        if (held := recorded.get("adjust")) is not None and set(held) != set(
            study.associations.attrs["adjust"]
        ):
            sections[-1].cautions.append(
                f"The discovery's effects were adjusted for {joined(held) or 'nothing'}, unlike "
                "these. Use the same covariates to compare them."
            )
    return render(
        "SM-FPCA applied to another cohort",
        [*sections, vertices_section(study)],
        {},
        study.lead,
        figures,
    )


def _brief(value: Any) -> str:
    if isinstance(value, dict):
        return ", ".join(f"{key}: {_brief(each)}" for key, each in value.items())
    if isinstance(value, np.ndarray) and value.size > 20:
        return f"array of shape {value.shape}"
    if isinstance(value, tuple | list):
        return f"[{', '.join(map(_brief, value))}]" if len(value) <= 20 else f"{len(value)} values"
    if hasattr(value, "n_vertices"):
        return f"{type(value).__name__} of {value.n_vertices} vertices"
    return os.fspath(value) if isinstance(value, os.PathLike) else str(value)
