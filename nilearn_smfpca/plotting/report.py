"""The HTML report of a fitted model."""

from __future__ import annotations

import os
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from nilearn.reporting import HTMLReport
from numpy.typing import ArrayLike

from nilearn_smfpca._checks import joined
from nilearn_smfpca.analysis.bootstrap import STABLE, check_bootstrap
from nilearn_smfpca.analysis.noise import Noise
from nilearn_smfpca.core.extensions.replication import REPLICATES
from nilearn_smfpca.fitting.base import SMFPCABase, record_of
from nilearn_smfpca.fitting.record import Fit
from nilearn_smfpca.plotting.charts import (
    plot_explained_variance,
    plot_reproducibility,
    plot_selection,
)
from nilearn_smfpca.plotting.common import pyplot, width_text
from nilearn_smfpca.plotting.methods import CITATION, RELIABILITY, methods_paragraph
from nilearn_smfpca.plotting.page import embedded, render
from nilearn_smfpca.plotting.scores import plot_quality, plot_scores
from nilearn_smfpca.plotting.surfaces import plot_components, plot_map
from nilearn_smfpca.screening.rules import LEAST_SUBJECTS

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_ASSUMED = (
    "The components were shrunk towards their mirror images, so their symmetry is partly assumed. "
    "To ask whether a pattern is bilateral, fit without shrinkage."
)
_MAX_DRAWN, _MAX_REGIONS = 12, 6
# For each column of the tables, its heading and its format.
_REGION_COLUMNS = {
    "region": ("Region", ""),
    "hemi": ("Side", ""),
    "share": ("Share", ".1%"),
    "mean": ("Mean per SD", ".3g"),
    "peak": ("Peak per SD", ".3g"),
    "significant": ("Significant", ".0%"),
}
_EFFECT_COLUMNS = {
    "variable": ("Variable", ""),
    "contrast": ("Contrast", ""),
    "effect": ("Effect", ".3g"),
    "ci_low": ("95% from", ".3g"),
    "ci_high": ("to", ".3g"),
    "statistic": ("t or F", ".2f"),
    "p_permuted": ("p", ".2g"),
    "p_corrected": ("Corrected p", ".2g"),
    "n": ("n", ""),
    "n_missing": ("Lacking a value", ""),
}


@dataclass(frozen=True)
class Study:
    """A model, and what was asked of it."""

    model: SMFPCABase
    covariate: ArrayLike | None
    bootstrap: Any
    associations: pd.DataFrame | None
    regions: pd.DataFrame | None
    unit: str | None
    cautions: list[str] | None = None  # in the place of the fit's own warnings
    noise: Noise = field(default_factory=Noise)


def make_report(study: Study, title: str | None, methods: str | None) -> HTMLReport:
    """Fill the template. Jinja escapes every text in it."""
    fit, given = record_of(study.model), study.model
    pyplot()
    if study.bootstrap is not None:
        check_bootstrap(study.bootstrap, fit)
    _check_table(study.associations, "associations", "associate_scores", "p_corrected", fit)
    _check_table(study.regions, "regions", "region_table", "share", fit)
    _check_table(study.noise.halves, "reliability", "score_reliability", "icc", fit)
    cautions = study.cautions or [*fit.warnings, *study.noise.cautions(fit.names)]
    if fit.shrinkage_ and fit.shrinkage_.mirror:
        cautions = [*cautions, _ASSUMED]
    components = [_component(study, fit, index) for index in range(fit.n_components_)]
    ours = methods_paragraph(
        fit, given, study.bootstrap, study.associations, study.regions is not None
    )
    if study.noise.halves is not None or study.noise.visits is not None:
        ours += f" {RELIABILITY}"
    return render(
        "report.html",
        title or "SM-FPCA report",
        fit=fit,
        least_screened=LEAST_SUBJECTS,
        flagged=_flagged(fit),
        warnings=[each for each in cautions if "subjects look odd" not in each],
        noise=study.noise,
        reliability=_reliability(study.noise, fit),
        verdict=_verdict(fit),
        overview=[each["summary"] for each in components],
        components=components,
        smoothing=[
            {"Component": rank, "FWHM": width_text(fit, width), "alpha": f"{alpha:.3g}"}
            for rank, (width, alpha) in enumerate(zip(fit.fwhm_, fit.alpha_, strict=True), start=1)
        ],
        figures=defaultdict(str, {name: embedded(figure) for name, figure in _figures(study, fit)}),
        settings=[
            {"Parameter": name, "Value": _brief(value)}
            for name, value in given.get_params(deep=False).items()
        ],
        methods=f"{methods or ''} {ours}".strip(),
        citation=CITATION,
    )


def _check_table(table: object, name: str, source: str, column: str, fit: Fit) -> None:
    if table is None:
        return
    if not isinstance(table, pd.DataFrame) or not {"component", column} <= set(table):
        raise TypeError(f"{name} must be the table that {source} returned.")
    if table.component.max() >= fit.n_components_:
        raise ValueError(f"{name} is of another model: it has more components than this one.")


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
        return "This was not tested, as the number of components was given."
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


def _reliability(noise: Noise, fit: Fit) -> list[dict[str, str]]:
    rows = []
    for index, name in enumerate(fit.names):
        rows.append(row := {"Component": name})
        for heading, table in (("Between halves", noise.halves), ("Between visits", noise.visits)):
            if table is not None:
                own = table.iloc[index]
                row[heading] = f"{own.icc:.2f} ({own.ci_low:.2f} to {own.ci_high:.2f})"
        if noise.halves is not None:
            row["Whole scan"] = f"{max(noise.halves.icc_of_mean.iloc[index], 0):.2f}"
            row["Verdict"] = "mostly noise" if index in noise.noisy else "people differ"
    return rows


def _component(study: Study, fit: Fit, index: int) -> dict[str, Any]:
    """Gather one component's line in the summary, and its own section."""
    shares, doubts, stability = fit.explained_variance_ratio_, [], ""
    summary = {
        "Component": index + 1,
        "Variance": f"{shares[index]:.1%}",
        "Cumulative": f"{shares[: index + 1].sum():.1%}",
    }
    if fit.reproducibility is not None:
        summary["Reproducibility"] = f"{fit.reproducibility[index]:.2f}"
        if fit.reproducibility[index] < REPLICATES:
            is_last = index + 1 == fit.n_components_
            doubts.append(
                "it does not replicate"
                if is_last
                else "it replicates only together with later ones"
            )
    if (bootstrap := study.bootstrap) is not None:
        summary["Stability"] = f"{bootstrap.stability[index]:.2f}"
        low, high = bootstrap.explained_variance_ratio_interval[index]
        stability = (
            f"Stability {summary['Stability']}. It explains {low:.1%} to {high:.1%} of the "
            "variance "
            f"({bootstrap.confidence:.0%} interval). The outlines hold the "
            f"{bootstrap.significant[index].sum() / fit.layout.used.sum():.0%} of vertices that "
            "are significant."
        )
        if bootstrap.stability[index] < STABLE:
            doubts.append("it mixes with other components from sample to sample")
    if index in study.noise.noisy:
        doubts.append("it is mostly noise of the scan")
    if causes := study.noise.follows(index):
        doubts.append(f"it follows {joined(causes)}")
    image = ""
    if index < _MAX_DRAWN:
        image = embedded(
            plot_components(study.model, index, scale="sd", unit=study.unit, bootstrap=bootstrap)
        )
    return {
        "summary": summary | {"": "doubtful" if doubts else ""},
        "doubt": ", and ".join(doubts),
        "stability": stability,
        "image": image,
        "regions": _rows(study.regions, index, _REGION_COLUMNS)[:_MAX_REGIONS],
        "effects": _rows(study.associations, index, _EFFECT_COLUMNS),
    }


def _rows(
    table: pd.DataFrame | None, index: int, columns: dict[str, tuple[str, str]]
) -> list[dict[str, str]]:
    rows = [] if table is None else table[table.component == index].to_dict("records")
    return [
        {
            heading: "" if pd.isna(row[name]) else format(row[name], style)
            for name, (heading, style) in columns.items()
            if name in row
        }
        for row in rows
    ]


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
        widths, titles = (
            fit.layout.image(fit.local_fwhm[adapted]),
            [f"Component {i + 1}" for i in adapted],
        )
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
