"""Charts of variance, reproducibility and the choice of smoothing."""

from __future__ import annotations

import numpy as np

from nilearn_smfpca._typing import PathLike
from nilearn_smfpca.core.replication import REPLICATES
from nilearn_smfpca.decomposition import SMFPCA, fit_of
from nilearn_smfpca.plotting import common
from nilearn_smfpca.plotting.common import ComponentsLike, Figure


def plot_explained_variance(
    model: SMFPCA,
    *,
    title: str | None = None,
    output_file: PathLike | None = None,
    dpi: float | None = None,
) -> Figure:
    """Plot each component's adjusted share of variance, and the running total.

    Parameters
    ----------
    model : SMFPCA
        A fitted model.
    title, output_file, dpi : default=None
        As for :func:`plot_components`.

    Returns
    -------
    figure : matplotlib.figure.Figure
        The figure.

    See Also
    --------
    plot_reproducibility : Plot the agreement between halves.

    Examples
    --------
    >>> from nilearn_smfpca import SMFPCA, datasets, plotting
    >>> data = datasets.make_sphere()
    >>> model = SMFPCA(2, mesh=data.mesh, fwhm=0.3).fit(data.X)
    >>> figure = plotting.plot_explained_variance(model)
    """
    fit = fit_of(model)
    ranks = np.array(common.chosen(fit)) + 1
    percent = 100 * fit.components.ratios
    figure, (axes,) = common.subplots(1, (4.5, 3.2), title)
    axes.bar(ranks, percent, color="C0", label="Each")
    axes.plot(ranks, percent.cumsum(), "o-", color="0.2", markersize=4, label="Cumulative")
    axes.set(xlabel="Component", ylabel="Explained variance (%)")
    step = 1 + len(ranks) // 9
    axes.set_xticks(ranks[::step], fit.names[::step])
    axes.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2, frameon=False)
    return common.finish(figure, output_file, dpi)


def plot_selection(
    model: SMFPCA,
    components: ComponentsLike = None,
    *,
    title: str | None = None,
    output_file: PathLike | None = None,
    dpi: float | None = None,
) -> Figure:
    """Plot the K-fold or GCV criterion against the width, with the choice marked.

    Parameters
    ----------
    model : SMFPCA
        A model that chose its smoothing.
    components : str, int or list, default=None
        Their names, such as "PC2", or their indices; by default all.
    title, output_file, dpi : default=None
        As for :func:`plot_components`.

    Returns
    -------
    figure : matplotlib.figure.Figure
        The figure.

    See Also
    --------
    nilearn_smfpca.SMFPCA : Find smooth components of maps on a surface.

    Examples
    --------
    >>> from nilearn_smfpca import SMFPCA, datasets, plotting
    >>> data = datasets.make_sphere()
    >>> model = SMFPCA(2, mesh=data.mesh).fit(data.X)
    >>> figure = plotting.plot_selection(model)
    """
    fit = fit_of(model)
    indices = common.chosen(fit, components)
    if not model.selection_curves_:
        raise ValueError(
            "Nothing was selected, as the smoothing was fixed. Fit without alpha or fwhm."
        )
    figure, panels = common.subplots(len(indices), (3.2, 2.8), title)
    for axes, index in zip(panels, indices, strict=True):
        curve, width = model.selection_curves_[index], fit.components.fwhm[index]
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
        axes.set(title=f"{fit.fitted_names[index]}: {common.width_text(fit, index, 'FWHM ')}")
        axes.set_xlabel(f"FWHM ({fit.geometry.origin.unit or 'mesh units'})")
    name = "GCV" if fit.params.selection == "gcv" and not fit.is_shrunk else "CV error"
    figure.supylabel(f"{name} above minimum (%)", size="medium")
    return common.finish(figure, output_file, dpi)


def plot_reproducibility(
    model: SMFPCA,
    *,
    title: str | None = None,
    output_file: PathLike | None = None,
    dpi: float | None = None,
) -> Figure:
    """Plot how well the first k components replicate between halves of the subjects.

    Parameters
    ----------
    model : SMFPCA
        A model fitted with ``n_components="auto"``.
    title, output_file, dpi : default=None
        As for :func:`plot_components`.

    Returns
    -------
    figure : matplotlib.figure.Figure
        The figure.

    See Also
    --------
    plot_explained_variance : Plot the explained variance.

    Examples
    --------
    >>> from nilearn_smfpca import SMFPCA, datasets, plotting
    >>> data = datasets.make_sphere()
    >>> model = SMFPCA("auto", mesh=data.mesh, fwhm=0.3).fit(data.X)
    >>> figure = plotting.plot_reproducibility(model)
    """
    fit = fit_of(model)
    count, cosines = fit.count, model.reproducibility_
    ranks = 1 + np.arange(len(cosines))
    figure, (axes,) = common.subplots(1, (4.5, 3.2), title)
    axes.plot(ranks, cosines, "o-", color="0.6", markerfacecolor="white", label="Not kept")
    axes.plot(ranks[:count], cosines[:count], "o-", color="C0", label="Kept")
    axes.axhline(REPLICATES, color="0.3", linestyle=":", linewidth=1, label="Threshold")
    axes.set(xlabel="Number of components", ylabel="Reproducibility", ylim=(0, 1.03))
    axes.set_xticks(ranks[:: 1 + len(ranks) // 14])
    axes.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3, frameon=False)
    return common.finish(figure, output_file, dpi)
