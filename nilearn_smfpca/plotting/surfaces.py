"""Maps on the surface."""

from __future__ import annotations

import html
from dataclasses import replace
from typing import Any

import numpy as np
from nilearn.surface import SurfaceImage

from nilearn_smfpca._checks import check_choice, check_positive
from nilearn_smfpca._typing import FloatArray, PathLike
from nilearn_smfpca.analysis.bootstrap import BootstrapResult, check_bootstrap
from nilearn_smfpca.connectivity.mapper import RSFCMapper
from nilearn_smfpca.decomposition import SMFPCA, fit_of
from nilearn_smfpca.fem.rows import spread
from nilearn_smfpca.fitting.fit import Fit
from nilearn_smfpca.inputs.geometry import Geometry, MeshLike, as_geometry
from nilearn_smfpca.inputs.images import MapLike, on_geometry, read_maps
from nilearn_smfpca.inputs.masks import MaskLike, mask_on, read_mask
from nilearn_smfpca.plotting import common
from nilearn_smfpca.plotting.common import ColoursLike, ComponentsLike, Figure
from nilearn_smfpca.plotting.panels import Row, display_parts, draw_rows, natural, symmetric

_SEED_COLOUR = "#00d000"


def plot_components(
    model: SMFPCA,
    components: ComponentsLike = None,
    *,
    surf_mesh: MeshLike | None = None,
    bg_map: MapLike | None = None,
    views: list[str] | None = None,
    output_file: PathLike | None = None,
    scale: str = "norm",
    unit: str | None = None,
    bootstrap: BootstrapResult | None = None,
    cmap: ColoursLike = None,
    vmin: float | None = None,
    vmax: float | None = None,
    threshold: float | str | None = None,
    title: str | list[str] | None = None,
    label: str | None = None,
    dpi: float | None = None,
) -> Figure:
    """Plot components on a symmetric scale, one per row. Unused vertices stay grey.

    The scale ends at the 99.8th percentile of the absolute values.

    Parameters
    ----------
    model : SMFPCA
        A fitted model.
    components : str, int or list, default=None
        Their names, such as "PC2", or their indices; by default all.
    surf_mesh : mesh, default=None
        The surface to draw on. By default the model's, or a named mesh's inflated one.
    bg_map : SurfaceImage or file, default=None
        Shading, dark where positive. By default fsaverage's sulcal depth, or plain lighting.
    views : list of str, default=None
        Of "lateral", "medial", "dorsal", "ventral", "anterior", "posterior" and "flat". By
        default the first two, or what suits the shape of the mesh.
    output_file : path, default=None
        Where to save the figure. In PDF and SVG the text is vector, and the surfaces have ``dpi``.
    scale : {"norm", "sd"}, default="norm"
        Of unit L2 norm, or in data units per standard deviation of the score.
    unit : str, default=None
        The data's unit, such as "mm", for the colour bar.
    bootstrap : object, default=None
        What :func:`~nilearn_smfpca.bootstrap_components` returned, to outline what is significant
        and fade the rest.
    cmap, vmin, vmax, threshold : default=None
        As in nilearn. Values under ``threshold`` in size, which may be as in "90%", are hidden.
    title : str or list of str, default=None
        For the figure, or for each row.
    label : str, default=None
        Replaces the colour bars' label.
    dpi : float, default=None
        The resolution. By default matplotlib's ``savefig.dpi`` if that is set, or else 150.

    Returns
    -------
    figure : matplotlib.figure.Figure
        The figure.

    See Also
    --------
    view_component : Show a component in 3-D.
    plot_map : Plot any surface image.

    Examples
    --------
    >>> from nilearn_smfpca import SMFPCA, datasets, plotting
    >>> data = datasets.make_brainstem()
    >>> figure = plotting.plot_components(SMFPCA(mesh=data.mesh).fit(data.X))
    """
    fit = fit_of(model)
    rows = [
        _component_row(fit, index, scale, unit, bootstrap)
        for index in common.chosen(fit, components)
    ]
    colours: dict[str, Any] = {"cmap": cmap, "vmin": vmin, "vmax": vmax, "threshold": threshold}
    surfaces = surf_mesh, bg_map, views
    return draw_rows(
        fit.geometry, rows, *surfaces, output_file, title=title, label=label, dpi=dpi, **colours
    )


def plot_mode(
    model: SMFPCA, component: int | str = 0, *, n_sd: float = 2, **options: Any
) -> Figure:
    """Plot the mean map between itself minus and plus a component, on one scale.

    Parameters
    ----------
    model : SMFPCA
        A fitted model.
    component : str or int, default=0
        The component's name, such as "PC2", or its index.
    n_sd : float, default=2
        How many standard deviations of its scores to go each way.
    **options
        The surfaces, views, colours, texts and output, as for :func:`plot_components`.

    Returns
    -------
    figure : matplotlib.figure.Figure
        The figure.

    See Also
    --------
    plot_components : Plot components on the surface.

    Examples
    --------
    >>> from nilearn_smfpca import SMFPCA, datasets, plotting
    >>> data = datasets.make_sphere()
    >>> model = SMFPCA(2, mesh=data.mesh, fwhm=0.3).fit(data.X)
    >>> figure = plotting.plot_mode(model, "PC2")
    """
    fit = fit_of(model)
    (index,) = common.chosen(fit, component)
    check_positive(n_sd, "n_sd")
    step = n_sd * fit.score_sd[index] * fit.components.functions[index]
    maps = spread(fit.components.offsets[0] + np.outer([-1, 0, 1], step), fit.used, np.nan)
    scale = natural(maps, maps)
    change = f"{n_sd:g} SD of {fit.names[index]}"
    titles = [f"Mean \N{MINUS SIGN} {change}", "Mean", f"Mean + {change}"]
    rows = [Row(each, title, scale, "Data units") for each, title in zip(maps, titles, strict=True)]
    return draw_rows(fit.geometry, rows, **options)


def plot_bootstrap(
    model: SMFPCA,
    result: BootstrapResult,
    components: ComponentsLike = None,
    *,
    threshold: float = 3,
    scale: str = "norm",
    unit: str | None = None,
    **options: Any,
) -> Figure:
    """Plot components only where they are large against their standard error.

    Parameters
    ----------
    model : SMFPCA
        A fitted model.
    result : object
        What :func:`~nilearn_smfpca.bootstrap_components` returned for it.
    components : str, int or list, default=None
        Their names, such as "PC2", or their indices; by default all.
    threshold : float, default=3
        The least absolute bootstrap ratio to show. It is not corrected for multiple testing; the
        outline is.
    scale, unit : str
        As for :func:`plot_components`.
    **options
        The surfaces, views, colours, texts and output, as for :func:`plot_components`.

    Returns
    -------
    figure : matplotlib.figure.Figure
        The figure.

    See Also
    --------
    plot_components : Plot components on the surface.
    nilearn_smfpca.bootstrap_components : Estimate the sampling error of the components.

    Examples
    --------
    >>> from nilearn_smfpca import SMFPCA, bootstrap_components, datasets, plotting
    >>> data = datasets.make_sphere()
    >>> model = SMFPCA(2, mesh=data.mesh, fwhm=0.3).fit(data.X)
    >>> figure = plotting.plot_bootstrap(model, bootstrap_components(model, data.X))
    """
    fit = fit_of(model)
    indices, rows = common.chosen(fit, components), []
    check_positive(threshold, "threshold", allow_zero=True)
    for index in indices:
        row = _component_row(fit, index, scale, unit, result)
        reliable = np.abs(spread(result.ratio[index], fit.preprocessor.features)) >= threshold
        stability = result.stability[index]
        title = f"{fit.names[index]}: |ratio| ≥ {threshold:g}, stability {stability:.2f}"
        rows.append(replace(row, values=np.where(reliable, row.values, np.nan), title=title))
    return draw_rows(fit.geometry, rows, **options)


def plot_map(
    img: SurfaceImage,
    *,
    mask: MaskLike | None = None,
    title: str | list[str] | None = None,
    **options: Any,
) -> Figure:
    """Plot any surface image, one row per map: a mean, a local width, a standard error.

    Parameters
    ----------
    img : SurfaceImage
        One map or several. NaN stays grey.
    mask : mask, default=None
        Vertices outside it, such as outside ``mask_img_``, stay grey too.
    title : str or list of str, default=None
        A title for all maps, or one for each.
    **options
        The surfaces, views, colours, texts and output, as for :func:`plot_components`.

    Returns
    -------
    figure : matplotlib.figure.Figure
        The figure.

    See Also
    --------
    plot_components : Plot components on the surface.

    Examples
    --------
    >>> from nilearn_smfpca import SMFPCA, datasets, plotting
    >>> data = datasets.make_sphere()
    >>> model = SMFPCA(2, mesh=data.mesh, fwhm=0.3).fit(data.X)
    >>> figure = plotting.plot_map(model.mean_img_)
    """
    geometry, maps = unpack(img)
    maps = np.where(mask_on(read_mask(mask), geometry), maps, np.nan)
    rows = [Row(each, "", natural(each, maps), "Value") for each in maps]
    return draw_rows(geometry, rows, title=title, **options)


def plot_seed_map(
    img: SurfaceImage,
    seed: RSFCMapper | MapLike,
    *,
    title: str = "Seed connectivity",
    **options: Any,
) -> Figure:
    """Plot a connectivity map with its seed outlined in green.

    Parameters
    ----------
    img : SurfaceImage
        A subject's map, or ``mean_img_``. Vertices that are NaN or exactly 0 stay grey.
    seed : RSFCMapper, or mask
        The fitted mapper, or the seed's vertices.
    title : str, default="Seed connectivity"
        The title.
    **options
        The surfaces, views, colours, texts and output, as for :func:`plot_components`.

    Returns
    -------
    figure : matplotlib.figure.Figure
        The figure.

    See Also
    --------
    nilearn_smfpca.RSFCMapper : Make seed connectivity maps from time series.

    Examples
    --------
    >>> from nilearn_smfpca import RSFCMapper, datasets, plotting
    >>> rest = datasets.make_resting_state(n_subjects=2, n_frames=60)
    >>> mapper = RSFCMapper(rest.seed).fit(rest.imgs)
    >>> figure = plotting.plot_seed_map(mapper.transform(rest.imgs)[0], mapper)
    """
    geometry, maps = unpack(img)
    outline = mask_on(read_maps(getattr(seed, "seed_img_", seed), "The seed"), geometry)
    maps = np.where(maps == 0, np.nan, maps)
    label = "Connectivity"
    if (is_z := getattr(seed, "fisher_z", None)) is not None:
        label = "Fisher z" if is_z else "Pearson r"
    rows = [
        Row(each, title, symmetric(each[~outline]), label, outline, _SEED_COLOUR) for each in maps
    ]
    return draw_rows(geometry, rows, **options)


def view_component(
    model: SMFPCA,
    component: int | str = 0,
    *,
    hemi: str | None = None,
    surf_mesh: MeshLike | None = None,
    bg_map: MapLike | None = None,
    cmap: ColoursLike = None,
    vmin: float | None = None,
    vmax: float | None = None,
    threshold: float | str | None = None,
    title: str | None = None,
) -> Any:
    """Show a component in an interactive 3-D view.

    Parameters
    ----------
    model : SMFPCA
        A fitted model.
    component : str or int, default=0
        The component's name, such as "PC2", or its index.
    hemi : {"left", "right"}, default=None
        The hemisphere; by default the model's first.
    surf_mesh, bg_map, cmap, vmin, vmax, threshold, title : default=None
        As for :func:`plot_components`.

    Returns
    -------
    view : SurfaceView
        It shows in notebooks, and has ``save_as_html`` and ``open_in_browser``.

    See Also
    --------
    plot_components : Plot components on the surface.

    Examples
    --------
    >>> from nilearn_smfpca import SMFPCA, datasets, plotting
    >>> data = datasets.make_sphere()
    >>> model = SMFPCA(2, mesh=data.mesh, fwhm=0.3).fit(data.X)
    >>> view = plotting.view_component(model, "PC1")
    """
    common.pyplot()
    from nilearn.plotting import view_surf

    fit = fit_of(model)
    (index,) = common.chosen(fit, component)
    geometry, row = fit.geometry, _component_row(fit, index)
    hemi = hemi or next(iter(geometry.parts))
    check_choice(hemi, "hemi", tuple(geometry.parts))
    part = display_parts(geometry, surf_mesh, bg_map)[hemi]
    scale = row.scale.overridden(row.values, cmap, vmin, vmax, threshold)
    return view_surf(
        part.nilearn_mesh(),
        np.nan_to_num(geometry.split(row.values)[hemi]),
        bg_map=part.shading,
        cmap=scale.cmap,
        vmin=None if scale.vmin == -scale.vmax else scale.vmin,
        vmax=scale.vmax,
        symmetric_cmap=scale.vmin == -scale.vmax,
        threshold=scale.threshold or 1e-9 * row.scale.vmax,
        title=row.title if title is None else html.escape(title),
        view=hemi,
        engine="niivue",  # the default engine needs plotly
    )


def _component_row(
    fit: Fit,
    index: int,
    scale: str = "norm",
    unit: str | None = None,
    bootstrap: BootstrapResult | None = None,
) -> Row:
    check_choice(scale, "scale", ("norm", "sd"))
    values = spread(fit.components.functions[index], fit.used, np.nan)
    label, outline = "Loading (unit L² norm)", None
    if scale == "sd":
        values, label = values * fit.score_sd[index], f"{unit or 'Data units'} per SD of the score"
    if bootstrap is not None:
        check_bootstrap(bootstrap, fit)
        outline = spread(bootstrap.significant[index], fit.preprocessor.features)
    fwhm = fit.components.fwhm[index]
    width = common.width_text(fit, index, "FWHM ") if fwhm else "no smoothing"
    if index in fit.components.penalty_weights:
        width = f"adaptive from {width}"
    width = "rotated" if fit.params.rotation else width
    title = f"{fit.names[index]}: {fit.components.ratios[index]:.1%} of variance, {width}"
    return Row(values, title, symmetric(values), label, outline)


def unpack(img: SurfaceImage) -> tuple[Geometry, FloatArray]:
    """Return an image's mesh, and its maps as rows."""
    if not isinstance(img, SurfaceImage):
        raise TypeError(f"img must be a SurfaceImage, got {type(img).__name__}.")
    geometry = as_geometry(img.mesh)
    return geometry, on_geometry(read_maps(img), geometry).T.astype(float)
