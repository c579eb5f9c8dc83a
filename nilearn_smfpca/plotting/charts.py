"""Charts of variance, selection and scores."""

from __future__ import annotations

import textwrap
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from nilearn_smfpca._typing import PathLike
from nilearn_smfpca.decomposition.estimator import SMFPCA, record_of
from nilearn_smfpca.inputs import CohortLike
from nilearn_smfpca.plotting.common import Components, chosen, finish, pyplot

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MAX_WHOLE_NUMBER_CLASSES = 5


def plot_explained_variance(model: SMFPCA, *, output_file: PathLike | None = None) -> Figure:
    """Plot each component's adjusted share of variance, and the running total.

    Parameters
    ----------
    model : SMFPCA
        A fitted model.
    output_file : path, default=None
        Where to save the figure.

    Returns
    -------
    figure : matplotlib.figure.Figure
        The figure.
    """
    fit = record_of(model)
    ranks = np.array(chosen(fit)) + 1
    percent = 100 * fit.explained_variance_ratio_
    figure, (axes,) = _subplots(1, (4.5, 3.2))
    axes.bar(ranks, percent, color="C0", label="Each")
    axes.plot(ranks, percent.cumsum(), "o-", color="0.2", markersize=4, label="Cumulative")
    axes.set(
        xlabel="Component", ylabel="Explained variance (%)", xticks=ranks[:: 1 + len(ranks) // 12]
    )
    figure.legend(loc="outside upper center", ncols=2, frameon=False)
    return finish(figure, output_file)


def plot_selection(
    model: SMFPCA, components: Components = None, *, output_file: PathLike | None = None
) -> Figure:
    """Plot the K-fold or GCV criterion against the width, with the choice marked.

    Parameters
    ----------
    model : SMFPCA
        A model that chose its smoothing.
    components : int or list of int, default=None
        Their indices; by default all.
    output_file : path, default=None
        Where to save the figure.

    Returns
    -------
    figure : matplotlib.figure.Figure
        The figure.
    """
    fit = record_of(model)
    indices = chosen(fit, components)
    if not fit.selection_curves_:
        raise ValueError(
            "Nothing was selected, as the smoothing was fixed. Fit without alpha or fwhm."
        )
    figure, panels = _subplots(len(indices), (3.2, 2.8))
    for axes, index in zip(panels, indices, strict=True):
        curve, width = fit.selection_curves_[index], fit.fwhm_[index]
        # The curves differ in their fourth digit, so show the excess over the minimum.
        excess = 100 * (curve.criterion / max(curve.criterion.min(), 1e-300) - 1)
        axes.plot(curve.fwhm, excess, "o-", color="C0", markersize=4)
        axes.plot(width, 0, "*", color="C3", markersize=14, clip_on=False)
        if curve.fwhm.all():
            axes.set_xscale("log")
        else:
            axes.set_xscale("symlog", linthresh=min(curve.fwhm[1:], default=1))
        ticks = curve.fwhm[:: 1 + len(curve.fwhm) // 6]
        axes.set_xticks(ticks, [f"{tick:.3g}" for tick in ticks])
        axes.minorticks_off()
        axes.set(xlabel="FWHM (mesh units)", title=f"Component {index + 1}: FWHM {width:.3g}")
    name = "GCV" if model.selection == "gcv" else "CV error"
    figure.supylabel(f"{name} above minimum (%)", size="medium")
    return finish(figure, output_file)


def plot_scores(
    model: SMFPCA,
    covariate: ArrayLike | None = None,
    *,
    X: CohortLike | None = None,
    components: Components = None,
    output_file: PathLike | None = None,
) -> Figure:
    """Plot the subjects' scores on two components, coloured by a covariate.

    Parameters
    ----------
    model : SMFPCA
        A fitted model.
    covariate : array or Series of shape (n_samples,), default=None
        Numbers, or labels of classes. A Series lends its name to the legend.
    X : sequence of maps, or array, default=None
        The subjects to score; by default the training ones.
    components : int or pair of int, default=None
        Their indices; by default the first two. One is plotted against the subject's index.
    output_file : path, default=None
        Where to save the figure.

    Returns
    -------
    figure : matplotlib.figure.Figure
        The figure.
    """
    fit = record_of(model)
    indices = chosen(fit)[:2] if components is None else chosen(fit, components)
    if len(indices) > 2:
        raise ValueError(f"Choose one or two components, not {len(indices)}.")
    scores = fit.scores_ if X is None else np.asarray(model.transform(X))
    if covariate is not None and np.shape(covariate) != (len(scores),):
        raise ValueError(
            f"covariate must have one value for each of the {len(scores)} subjects, got shape "
            f"{np.shape(covariate)}."
        )
    x = scores[:, indices[0]] if len(indices) == 2 else np.arange(len(scores))
    y = scores[:, indices[-1]]
    shares = fit.explained_variance_ratio_
    labels = ["Subject", *(f"Score on component {i + 1} ({shares[i]:.1%})" for i in indices)][-2:]
    figure, (axes,) = _subplots(1, (4.8, 3.8))
    axes.set(xlabel=labels[0], ylabel=labels[1])
    if covariate is None:
        axes.scatter(x, y, s=22)
        return finish(figure, output_file)

    values = pd.Series(covariate).reset_index(drop=True)
    name, known = "" if values.name is None else _literal(values.name), values.notna().to_numpy()
    if not known.all():
        axes.scatter(x[~known], y[~known], s=22, color="0.75")
    is_number = pd.api.types.is_numeric_dtype(values) and not pd.api.types.is_bool_dtype(values)
    if is_number and (values.nunique() > _MAX_WHOLE_NUMBER_CLASSES or (values[known] % 1).any()):
        dots = axes.scatter(x[known], y[known], c=values[known].to_numpy(float), s=22)
        figure.colorbar(dots, label=name)
    else:
        for label, rows in values.groupby(values, observed=True).indices.items():
            axes.scatter(x[rows], y[rows], s=22, label=_literal(label))
        figure.legend(title=name, loc="outside right upper", frameon=False)
    return finish(figure, output_file)


def _literal(value: Any) -> str:
    """Wrap a user's text, and keep matplotlib from reading it as a formula."""
    return textwrap.fill(str(value), 20).replace("$", r"\$")


def _subplots(count: int, size: tuple[float, float]) -> tuple[Figure, list[Any]]:
    n_columns = min(count, 3)
    n_rows = -(-count // n_columns)
    figure = pyplot().figure(figsize=(size[0] * n_columns, size[1] * n_rows), layout="constrained")
    panels = [figure.add_subplot(n_rows, n_columns, index + 1) for index in range(count)]
    for axes in panels:
        axes.spines[["top", "right"]].set_visible(False)
    return figure, panels
