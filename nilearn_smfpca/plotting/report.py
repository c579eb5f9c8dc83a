"""The HTML report of a fitted model."""

from __future__ import annotations

import base64
import io
import os
from collections.abc import Iterator
from importlib import resources
from pathlib import Path
from typing import TYPE_CHECKING, Any

import jinja2
import numpy as np
from nilearn.reporting import HTMLReport

from nilearn_smfpca._version import __version__
from nilearn_smfpca.decomposition.estimator import SMFPCA, record_of
from nilearn_smfpca.plotting.charts import plot_explained_variance, plot_scores, plot_selection
from nilearn_smfpca.plotting.common import pyplot
from nilearn_smfpca.plotting.surfaces import plot_components, plot_map, plot_mode

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MAX_DRAWN = 6
_PAGE = """<!DOCTYPE html>
<html lang="en"><head><meta charset="utf-8"><title>{{ title }}</title>
<meta name="viewport" content="width=device-width, initial-scale=1"></head>
<body>{{ body | default("") | safe }}</body></html>"""
_CITATION = (
    "Lila, E., Aston, J. A. D. and Sangalli, L. M. (2016). Smooth Principal Component Analysis "
    "over two-dimensional manifolds with an application to neuroimaging. The Annals of Applied "
    "Statistics, 10(4), 1854-1879. doi:10.1214/16-AOAS975"
)


class _Report(HTMLReport):
    def save_as_html(self, file_name: str | Path) -> None:
        """Write the page itself, which nilearn would wrap in a frame of fixed size."""
        Path(file_name).write_text(self.get_standalone(), encoding="utf-8")


def make_report(model: SMFPCA, title: str | None, covariate: Any) -> HTMLReport:
    """Fill the template. Jinja escapes every text in it."""
    fit, _ = record_of(model), pyplot()
    title = title or "SM-FPCA report"
    templates = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined)
    source = resources.files(__package__).joinpath("report.html").read_text(encoding="utf-8")
    body = templates.from_string(source).render(
        title=title,
        model=fit,
        n_vertices=fit.layout.used.sum(),
        cumulative=fit.explained_variance_ratio_.cumsum(),
        warnings=fit.warnings,
        figures=[(heading, _embedded(figure)) for heading, figure in _figures(model, covariate)],
        settings={name: _brief(value) for name, value in model.get_params(deep=False).items()},
        methods=_methods(model),
        citation=_CITATION,
    )
    return _Report(templates.from_string(_PAGE), body, {"title": title}).resize(1100, 900)


def _figures(model: SMFPCA, covariate: Any) -> Iterator[tuple[str, Figure]]:
    fit = record_of(model)
    drawn = list(range(min(fit.n_components_, _MAX_DRAWN)))
    heading = (
        "Components" if len(drawn) == fit.n_components_ else f"The first {len(drawn)} components"
    )
    yield heading, plot_components(model, drawn)
    yield "The mean and the first mode of variation", plot_mode(model)
    if adapted := [index for index in drawn if index in fit.penalty_weights]:
        widths = fit.layout.image(fit.local_fwhm[adapted])
        titles = [f"Component {index + 1}" for index in adapted]
        yield "Local FWHM", plot_map(widths, mask=model.mask_img_, title=titles)
    if fit.selection_curves_:
        yield "Choice of smoothing", plot_selection(model, drawn)
    yield "Explained variance", plot_explained_variance(model)
    yield "Scores", plot_scores(model, covariate)


def _embedded(figure: Figure) -> str:
    image = io.BytesIO()
    figure.savefig(image, format="png", dpi=110, metadata={"Software": None})
    pyplot().close(figure)
    return base64.b64encode(image.getvalue()).decode()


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


def _methods(model: SMFPCA) -> str:
    """Describe what was done, in words for a paper."""
    fit = record_of(model)
    layout, count = fit.layout, fit.n_components_
    if not fit.selection_curves_:
        choice = "fixed in advance"
    elif model.selection == "gcv":
        choice = "chosen for each component by generalized cross-validation"
    elif isinstance(model.cv, int):
        choice = f"chosen for each component by {model.cv}-fold cross-validation over subjects"
    else:
        choice = "chosen for each component by cross-validation over subjects"
    sentences = [
        f"Variation among {len(fit.scores_)} subjects was summarised by {count} "
        f"component{'s' * (count > 1)} of Smooth Manifold Functional PCA (Lila et al., 2016), as "
        f"implemented in nilearn_smfpca {__version__}, on {layout.used.sum():,} vertices.",
        "The method penalises the integrated squared Laplace-Beltrami operator of each component, "
        "discretised by linear finite elements.",
        f"The smoothing was {choice} (λ = {_listed(fit.alpha_)}; equivalent to a kernel FWHM of "
        f"{_listed(fit.fwhm_)} in the units of the mesh).",
    ]
    if layout.preprocessing and layout.preprocessing.smoothing_fwhm:
        sentences.append(
            f"Maps were first smoothed (FWHM {layout.preprocessing.smoothing_fwhm:g})."
        )
    if layout.preprocessing and layout.preprocessing.scale is not None:
        sentences.append("Each vertex was standardized across subjects before the decomposition.")
    if model.penalty == "adaptive":
        sentences.append(
            "As an extension of the published method, the penalty was allowed to vary over the "
            "surface with the component's own curvature, to a degree chosen by cross-validation "
            f"(it did for {len(fit.penalty_weights)} of {count})."
        )
    removal = "projecting out their scores" if model.deflation == "project" else "subtraction"
    sentences.append(
        f"Earlier components were removed by {removal}. Adjusted for correlation among the scores, "
        f"the variance explained was {fit.explained_variance_ratio_.sum():.1%}."
    )
    return " ".join(sentences)


def _listed(values: Any) -> str:
    return ", ".join(f"{value:.3g}" for value in values)
