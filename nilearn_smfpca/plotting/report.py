"""The HTML report of a fitted model."""

from __future__ import annotations

import os
from collections import defaultdict
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np
from nilearn.reporting import HTMLReport

from nilearn_smfpca.core.replication import REPLICATES
from nilearn_smfpca.fitting.record import Fit
from nilearn_smfpca.plotting.charts import (
    plot_explained_variance,
    plot_reproducibility,
    plot_selection,
)
from nilearn_smfpca.plotting.common import pyplot, width_text
from nilearn_smfpca.plotting.methods import CITATION, methods_paragraph
from nilearn_smfpca.plotting.page import embedded, render
from nilearn_smfpca.plotting.scores import plot_quality, plot_scores
from nilearn_smfpca.plotting.study import Study
from nilearn_smfpca.plotting.surfaces import plot_components, plot_map
from nilearn_smfpca.screening.rules import LEAST_SUBJECTS

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MAX_DRAWN, _MAX_REGIONS = 12, 6
# For each column, its heading and its format.
_REGION_COLUMNS = {
    "region": ("Region", ""),
    "hemi": ("Side", ""),
    "share": ("Share of the component", ".1%"),
    "mean": ("Mean change per SD", ".3g"),
    "peak": ("Peak change per SD", ".3g"),
    "significant": ("Area significant", ".0%"),
}


def make_report(study: Study, title: str | None = None) -> HTMLReport:
    """Fill the template."""
    pyplot()
    fit, tests, indices = study.fit, study.tests(), range(study.fit.n_components_)
    sentences = [study.about_the_cohort(), study.about_the_components()]
    if tests is not None:
        sentences.append(tests.sentence(study.doubtful))
    parameters = study.model.get_params(deep=False)
    return render(
        "report.html",
        title or "SM-FPCA report",
        fit=fit,
        sentences=sentences,
        cautions=study.cautions(),
        effects=tests and tests.section(),
        verdict=_verdict(fit),
        overview=[_overview(study, index) for index in indices],
        noise=study.noise,
        reliability=[_reliability(study, index) for index in indices],
        components=[_component(study, index) for index in indices],
        least_screened=LEAST_SUBJECTS,
        flagged=_flagged(fit),
        smoothing=[
            {"Component": name, "Width (FWHM)": width_text(fit, width), "λ": f"{alpha:.3g}"}
            for name, width, alpha in zip(fit.names, fit.fwhm_, fit.alpha_, strict=True)
        ],
        figures=defaultdict(str, {name: embedded(each) for name, each in _figures(study, fit)}),
        settings=[{"Parameter": name, "Value": _brief(each)} for name, each in parameters.items()],
        methods=methods_paragraph(study),
        citation=CITATION,
    )


def _flagged(fit: Fit) -> list[dict[str, object]]:
    rows = fit.subject_table.query("flagged").itertuples() if fit.subjects else ()
    return [
        {
            "Subject": row.Index,
            "Reason": row.reason,
            "Fit": "left out" if row.excluded else "included",
        }
        for row in rows
    ]


def _verdict(fit: Fit) -> str:
    if fit.reproducibility is None:
        return "Whether they replicate was not tested, as the number of components was given."
    if fit.reproducibility.max() < REPLICATES:
        return (
            "Nothing replicates between halves of the subjects. The one component shown may be "
            "noise."
        )
    count = (
        "The first component replicates"
        if fit.n_components_ == 1
        else f"The first {fit.n_components_} components replicate"
    )
    return f"{count} between random halves of the subjects."


def _overview(study: Study, index: int) -> dict[str, str]:
    fit, shares = study.fit, study.fit.explained_variance_ratio_
    row = {
        "Component": fit.names[index],
        "Variance": f"{shares[index]:.1%}",
        "Cumulative": f"{shares[: index + 1].sum():.1%}",
    }
    if fit.reproducibility is not None:
        row["Reproducibility"] = f"{fit.reproducibility[index]:.2f}"
    if study.bootstrap is not None:
        row["Stability"] = f"{study.bootstrap.stability[index]:.2f}"
    return row | {"": "doubtful" if study.doubts(index) else ""}


def _reliability(study: Study, index: int) -> dict[str, str]:
    noise, row = study.noise, {"Component": study.fit.names[index]}
    for heading, table in (("Between halves", noise.halves), ("Between visits", noise.visits)):
        if table is not None:
            own = table.iloc[index]
            row[heading] = f"{own.icc:.2f} ({own.ci_low:.2f} to {own.ci_high:.2f})"
    if noise.halves is not None:
        row["Whole scan"] = f"{max(noise.halves.icc_of_mean.iloc[index], 0):.2f}"
        row[""] = "mostly noise" if index in noise.noisy else ""
    return row


def _component(study: Study, index: int) -> dict[str, object]:
    """Gather one component's own section."""
    fit, stability, figure, regions = study.fit, "", None, []
    if (bootstrap := study.bootstrap) is not None:
        low, high = bootstrap.explained_variance_ratio_interval[index]
        share = bootstrap.significant[index].sum() / fit.layout.used.sum()
        stability = (
            f"It explains {low:.1%} to {high:.1%} of the variance ({bootstrap.confidence:.0%} "
            f"interval). The outlines hold the {share:.0%} of vertices that are significant."
        )
    if index < _MAX_DRAWN:
        figure = plot_components(
            study.model, index, scale="sd", unit=study.unit, bootstrap=bootstrap
        )
    if study.regions is not None:
        regions = study.regions[study.regions.component == index][:_MAX_REGIONS].to_dict("records")
    return {
        "name": fit.names[index],
        "doubt": ", and ".join(study.doubts(index)),
        "stability": stability,
        "image": embedded(figure),
        "regions": [
            {
                head: format(row[name], style)
                for name, (head, style) in _REGION_COLUMNS.items()
                if name in row
            }
            for row in regions
        ],
    }


def _figures(study: Study, fit: Fit) -> Iterator[tuple[str, Figure]]:
    model, drawn = study.model, list(range(min(fit.n_components_, _MAX_DRAWN)))
    yield "scores", plot_scores(model, study.covariate)
    yield "variance", plot_explained_variance(model)
    mean, mask = fit.layout.image(fit.mean_), fit.layout.geometry.image(fit.layout.used)
    yield "mean", plot_map(mean, mask=mask, title="Mean", label=study.unit or "Data units")
    if fit.reproducibility is not None:
        yield "reproducibility", plot_reproducibility(model)
    if study.noise.quality is not None:
        yield "quality", plot_quality(fit, study.noise.quality, drawn)
    if fit.selection_curves_:
        yield "selection", plot_selection(model, drawn)
    if adapted := [index for index in drawn if index in fit.penalty_weights]:
        widths, titles = fit.layout.image(fit.local_fwhm[adapted]), [fit.names[i] for i in adapted]
        label = f"Local FWHM ({fit.layout.geometry.origin.unit or 'mesh units'})"
        yield "local", plot_map(widths, mask=mask, title=titles, label=label)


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
