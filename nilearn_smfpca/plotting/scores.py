"""Charts of the subjects' scores."""

from __future__ import annotations

from itertools import islice
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from nilearn_smfpca._typing import AnyArray, FloatArray, PathLike
from nilearn_smfpca.decomposition import SMFPCA, fit_of
from nilearn_smfpca.fitting.fit import Fit
from nilearn_smfpca.inputs import CohortLike
from nilearn_smfpca.inputs.covariates import is_numeric
from nilearn_smfpca.inputs.subjects import as_text, per_subject, values_for
from nilearn_smfpca.plotting import common
from nilearn_smfpca.plotting.common import ColoursLike, ComponentsLike, Figure

_MAX_LABELLED, _MANY, _LONGEST_ID = 20, 500, 60
_MAX_WHOLE_NUMBER_CLASSES = 5


def plot_scores(
    model: SMFPCA,
    covariate: ArrayLike | None = None,
    *,
    X: CohortLike | None = None,
    components: ComponentsLike = None,
    output_file: PathLike | None = None,
    cmap: ColoursLike = None,
    vmin: float | None = None,
    vmax: float | None = None,
    title: str | None = None,
    dpi: float | None = None,
) -> Figure:
    """Plot the subjects' scores on two components, coloured by a covariate.

    Flagged subjects are labelled. An excluded one that lies far out is drawn at the edge.

    Parameters
    ----------
    model : SMFPCA
        A fitted model.
    covariate : array or Series of shape (n_samples,), default=None
        Numbers, or labels of classes. A Series lends its name, and is matched by id.
    X : sequence of maps, or array, default=None
        The subjects to score; by default the training ones.
    components : str, int or pair, default=None
        Their names, such as "PC2", or their indices; by default the first two.
        One is plotted against the subject's index.
    output_file, cmap, vmin, vmax, title, dpi : default=None
        As for :func:`plot_components`. The colours are for a covariate of numbers.

    Returns
    -------
    figure : matplotlib.figure.Figure
        The figure.

    See Also
    --------
    plot_association : Plot scores against a variable.

    Examples
    --------
    >>> from nilearn_smfpca import SMFPCA, datasets, plotting
    >>> data = datasets.make_sphere()
    >>> model = SMFPCA(2, mesh=data.mesh, fwhm=0.3).fit(data.X)
    >>> figure = plotting.plot_scores(model)
    """
    fit = fit_of(model)
    indices = common.chosen(fit)[:2] if components is None else common.chosen(fit, components)
    if len(indices) > 2:
        raise ValueError(f"Choose one or two components, not {len(indices)}.")
    scores = fit.scores if X is None else np.asarray(model.transform(X))
    values = None
    if covariate is not None:
        values = _covariate(covariate, fit if X is None else X, len(scores))
    x = scores[:, indices[0]] if len(indices) == 2 else np.arange(len(scores), dtype=float)
    y = scores[:, indices[-1]]
    figure, (axes,) = common.subplots(1, (4.8, 3.8), title)
    axes.set_xlabel(_score_label(fit, indices[0]) if len(indices) == 2 else "Subject")
    axes.set_ylabel(_score_label(fit, indices[-1]))
    if X is None:
        x, y = _label_flagged(axes, fit, x, y)
    dot = _dots(len(scores))
    if values is None:
        axes.scatter(x, y, **dot)
        return common.finish(figure, output_file, dpi)

    name, known = common.literal(values.name or "", 20), values.notna().to_numpy()
    if not known.all():
        axes.scatter(x[~known], y[~known], **dot, color="0.75")
    if is_continuous(values):
        colours = values[known].to_numpy(float)
        dots = axes.scatter(x[known], y[known], c=colours, **dot, cmap=cmap, vmin=vmin, vmax=vmax)
        figure.colorbar(dots, label=name)
    else:
        classes = values.groupby(values, observed=True).indices
        dots = [axes.scatter(x[rows], y[rows], **dot) for rows in classes.values()]
        legend = figure.legend(
            dots,
            ["-"] * len(dots),
            markerscale=(24 / dot["s"]) ** 0.5,
            title=name,
            loc="outside right center",
            frameon=False,
        )
        for text, label in zip(legend.get_texts(), classes, strict=True):
            text.set_text(common.literal(label, 20))  # only now, or a leading _ would hide it
    return common.finish(figure, output_file, dpi)


def plot_association(
    model: SMFPCA,
    covariate: ArrayLike,
    component: int | str = 0,
    *,
    title: str | None = None,
    output_file: PathLike | None = None,
    dpi: float | None = None,
) -> Figure:
    """Plot one component's scores against a variable, with a line or with each class's mean.

    The line is not adjusted for anything; :func:`~nilearn_smfpca.associate_scores` gives the
    adjusted effect. Subjects that were excluded, or lack a value, are left out.

    Parameters
    ----------
    model : SMFPCA
        A fitted model.
    covariate : array or Series of shape (n_samples,)
        As for :func:`plot_scores`.
    component : str or int, default=0
        The component's name, such as "PC2", or its index.
    title, output_file, dpi : default=None
        As for :func:`plot_components`.

    Returns
    -------
    figure : matplotlib.figure.Figure
        The figure.

    See Also
    --------
    plot_scores : Plot the scores of two components.
    nilearn_smfpca.associate_scores : Test which components relate to a variable.

    Examples
    --------
    >>> from nilearn_smfpca import SMFPCA, datasets, plotting
    >>> data = datasets.make_sphere()
    >>> model = SMFPCA(2, mesh=data.mesh, fwhm=0.3).fit(data.X)
    >>> figure = plotting.plot_association(model, data.scores[:, 0], "PC1")
    """
    fit = fit_of(model)
    (index,) = common.chosen(fit, component)
    values = _covariate(covariate, fit, len(fit.scores))
    if values[fit.included].nunique() < 2:
        raise ValueError("covariate must take at least two values among the analysed subjects.")
    figure, (axes,) = common.subplots(1, (4.2, 3.4), title)
    y = fit.scores[:, index]
    x = draw_against(axes, values, np.where(fit.included, y, np.nan))
    _label_flagged(axes, fit, x, y)
    axes.set(xlabel=common.literal(values.name or "Covariate", 45), ylabel=_score_label(fit, index))
    return common.finish(figure, output_file, dpi)


def plot_quality(fit: Fit, quality: pd.DataFrame, indices: list[int]) -> Figure:
    """Plot each component's scores against head motion and the minutes kept."""
    labels = {"mean_fd": "Mean framewise displacement (mm)", "minutes_kept": "Minutes kept"}
    pairs = [(index, name) for index in indices for name in quality]
    n_columns = len(quality.columns) * 2 if len(quality.columns) > 1 else 3
    figure, panels = common.subplots(len(pairs), (2.6, 2.2), None, n_columns)
    for axes, (index, name) in zip(panels, pairs, strict=True):
        values = _covariate(quality[name], fit, len(fit.scores))
        draw_against(axes, values, np.where(fit.included, fit.scores[:, index], np.nan))
        axes.set(xlabel=labels[name], ylabel=fit.names[index])
        axes.xaxis.label.set_size(9)
    return figure


def _covariate(covariate: ArrayLike, subjects: Any, count: int) -> pd.Series:
    """Put a covariate in the order of the training subjects, or of X."""
    if isinstance(subjects, Fit):
        values = np.asarray(values_for(covariate, subjects.subjects, "covariate"))
    else:
        values = np.asarray(per_subject(covariate, subjects, "covariate"))
    if np.shape(values) != (count,):
        raise ValueError(
            f"covariate must have one value for each of the {count} subjects, got shape "
            f"{np.shape(values)}."
        )
    if isinstance(covariate, pd.Series):
        return pd.Series(values, name=covariate.name, dtype=covariate.dtype)
    return pd.Series(covariate)


def _dots(count: int) -> dict[str, Any]:
    """Make the dots of a large cohort smaller, and store them as one image."""
    return {"s": 24 * min(_MANY / count, 1) ** 0.6, "linewidths": 0, "rasterized": count > _MANY}


def _score_label(fit: Fit, index: int) -> str:
    return f"Score on {fit.names[index]} ({fit.components.ratios[index]:.1%})"


def _label_flagged(axes: Any, fit: Fit, x: FloatArray, y: FloatArray) -> FloatArray:
    """Ring and name them, and return the positions, with those far out brought to the edge."""
    points = np.array([x, y], dtype=float)
    low, high = (
        each(points[:, fit.included], axis=1, keepdims=True) for each in (np.nanmin, np.nanmax)
    )
    shown = np.clip(points, low - (high - low) / 4, high + (high - low) / 4)
    flagged = np.flatnonzero((fit.subjects.rule != "").to_numpy() & np.isfinite(points[0]))
    if not flagged.size:
        return shown
    axes.plot(*shown[:, flagged], "o", color="C3", fillstyle="none", markersize=9)
    from matplotlib.patches import ConnectionPatch

    # The names stand in a column beside the plot, in the order of height, so none can overlap.
    labelled = sorted(flagged[:_MAX_LABELLED], key=lambda row: shown[1, row])
    longest = max(len(str(fit.subjects.index[row])) for row in labelled)
    axes.figure.set_figwidth(axes.figure.get_figwidth() + 0.1 * min(longest, _LONGEST_ID))
    for row, height in zip(labelled, (0.5 + np.arange(len(labelled))) / len(labelled), strict=True):
        text = common.literal(fit.subjects.index[row], _LONGEST_ID)
        if np.any(shown[:, row] != points[:, row]):
            text += "\n(off scale)" if longest > 10 else " (off scale)"
        ends = (1.02, height), shown[:, row], "axes fraction", "data"
        axes.add_artist(
            ConnectionPatch(*ends, color="C3", linewidth=0.4, shrinkB=5, in_layout=False)
        )
        axes.text(1.03, height, text, transform=axes.transAxes, size=8, color="C3", va="center")
    return shown


def is_continuous(values: pd.Series) -> bool:
    """Tell numbers from labels, and from a few whole numbers."""
    if not is_numeric(values):
        return False
    return bool(values.nunique() > _MAX_WHOLE_NUMBER_CLASSES or (values.dropna() % 1).any())


def draw_against(
    axes: Any,
    values: pd.Series,
    scores: FloatArray,
    classes: pd.Series | None = None,
    people: AnyArray | None = None,
) -> FloatArray:
    """Draw the scores with a line or each level's mean, in a colour for each class.

    The visits of one person are joined. Return the subjects' places, NaN for those not shown.
    """
    shown, x = np.isfinite(scores) & values.notna().to_numpy(), np.full(len(scores), np.nan)
    levels = np.full(len(scores), -1)
    if is_continuous(values):
        x[shown] = values[shown].to_numpy(float)
    else:
        levels[shown], labels = pd.factorize(values[shown], sort=True)
        x[shown] = levels[shown] + np.random.default_rng(0).uniform(-0.15, 0.15, shown.sum())
        axes.set_xticks(
            np.arange(len(labels)), [common.literal(as_text(each), 12) for each in labels]
        )

    colours, names = (
        (np.zeros(len(x), int), []) if classes is None else pd.factorize(classes, sort=True)
    )
    for colour in np.unique(colours[shown & (colours >= 0)]):
        own, ink = shown & (colours == colour), "0.2" if classes is None else f"C{colour}"
        if not is_continuous(values):
            means = pd.Series(scores[own]).groupby(levels[own]).mean()
            axes.hlines(means, means.index - 0.3, means.index + 0.3, ink, zorder=3)
        elif np.ptp(x[own]):
            ends = np.array([x[own].min(), x[own].max()])
            axes.plot(ends, np.polyval(np.polyfit(x[own], scores[own], 1), ends), color=ink)
        label = None if classes is None else common.literal(as_text(names[colour]), 20)
        axes.scatter(x[own], scores[own], **_dots(len(x)), color=f"C{colour}", label=label)
    if classes is not None:
        style = {"frameon": False, "fontsize": 8, "title_fontsize": 8, "handletextpad": 0}
        axes.legend(
            title=common.literal(classes.name, 20), loc=(1, 0.4), **style
        )  # beside the points
    if people is not None:
        visits = pd.DataFrame({"x": x, "y": scores, "person": people})[shown].sort_values("x")
        for _, own in islice(visits.groupby("person"), _MANY):
            axes.plot(own.x, own.y, color="0.75", linewidth=0.6, zorder=0)
    return x
