"""Maps on the surface."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
from nilearn.surface import SurfaceImage

from nilearn_smfpca._checks import check_choice, check_positive
from nilearn_smfpca._typing import FloatArray, PathLike
from nilearn_smfpca.decomposition.estimator import SMFPCA, record_of
from nilearn_smfpca.decomposition.record import Fit
from nilearn_smfpca.inputs.geometry import Geometry, MeshLike, as_geometry
from nilearn_smfpca.inputs.images import MapLike, on_geometry, read_maps
from nilearn_smfpca.inputs.masks import MaskLike, mask_on, read_mask
from nilearn_smfpca.plotting.common import Components, chosen, pyplot
from nilearn_smfpca.plotting.panels import (
    DIVERGING,
    Row,
    display_parts,
    draw_rows,
    natural_scale,
    symmetric,
)

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from nilearn_smfpca.analysis.bootstrap import BootstrapResult
    from nilearn_smfpca.connectivity import RSFCMapper


def plot_components(
    model: SMFPCA,
    components: Components = None,
    *,
    surf_mesh: MeshLike | None = None,
    bg_map: MapLike | None = None,
    views: list[str] | None = None,
    output_file: PathLike | None = None,
) -> Figure:
    """Plot components on a symmetric scale, one per row. Unused vertices stay grey.

    The scale ends at the 99.8th percentile of the absolute values.

    Parameters
    ----------
    model : SMFPCA
        A fitted model.
    components : int or list of int, default=None
        Their indices; by default all.
    surf_mesh : mesh, default=None
        The surface to draw on. By default the model's, or the inflated one for fsaverage5.
    bg_map : SurfaceImage or file, default=None
        Shading, dark where positive. By default fsaverage5's sulcal depth, or plain lighting.
    views : list of str, default=None
        Of "lateral", "medial", "dorsal", "ventral", "anterior", "posterior" and "flat". By
        default the first two, or what suits the shape of the mesh.
    output_file : path, default=None
        Where to save the figure.

    Returns
    -------
    figure : matplotlib.figure.Figure
        The figure.

    Examples
    --------
    >>> from nilearn_smfpca import SMFPCA, datasets, plotting
    >>> data = datasets.make_brainstem()
    >>> figure = plotting.plot_components(SMFPCA(mesh=data.mesh).fit(data.X))
    """
    fit = record_of(model)
    rows = [_component_row(fit, index) for index in chosen(fit, components)]
    return draw_rows(fit.layout.geometry, rows, surf_mesh, bg_map, views, output_file)


def plot_mode(model: SMFPCA, component: int = 0, *, n_sd: float = 2, **options: Any) -> Figure:
    """Plot the mean map between itself minus and plus a component, on one scale.

    Parameters
    ----------
    model : SMFPCA
        A fitted model.
    component : int, default=0
        The component's index.
    n_sd : float, default=2
        How many standard deviations of its scores to go each way.
    **options
        ``surf_mesh``, ``bg_map``, ``views`` and ``output_file``, as for :func:`plot_components`.

    Returns
    -------
    figure : matplotlib.figure.Figure
        The figure.
    """
    fit = record_of(model)
    (index,) = chosen(fit, component)
    check_positive(n_sd, "n_sd")
    step = n_sd * fit.scores_[:, index].std(ddof=1) * fit.components_[index]
    maps = fit.layout.shown(fit.mean_ + np.outer([-1, 0, 1], step))
    scale = natural_scale(maps, maps)
    change = f"{n_sd:g} SD of component {index + 1}"
    titles = [f"Mean \N{MINUS SIGN} {change}", "Mean", f"Mean + {change}"]
    rows = [Row(each, title, *scale) for each, title in zip(maps, titles, strict=True)]
    return draw_rows(fit.layout.geometry, rows, **options)


def plot_bootstrap(
    model: SMFPCA,
    result: BootstrapResult,
    components: Components = None,
    *,
    threshold: float = 3,
    **options: Any,
) -> Figure:
    """Plot components only where they are large against their standard error.

    Parameters
    ----------
    model : SMFPCA
        A fitted model.
    result : object
        What :func:`~nilearn_smfpca.bootstrap_components` returned for it.
    components : int or list of int, default=None
        Their indices; by default all.
    threshold : float, default=3
        The least absolute bootstrap ratio to show. It is not corrected for multiple testing.
    **options
        ``surf_mesh``, ``bg_map``, ``views`` and ``output_file``, as for :func:`plot_components`.

    Returns
    -------
    figure : matplotlib.figure.Figure
        The figure.
    """
    fit = record_of(model)
    indices, rows = chosen(fit, components), []
    check_positive(threshold, "threshold", allow_zero=True)
    if result.ratio.shape != fit.components_.shape:
        raise ValueError("This bootstrap result is of another model: their shapes differ.")
    for index in indices:
        row = _component_row(fit, index)
        reliable = np.abs(fit.layout.shown(result.ratio[index])) >= threshold
        stability = result.stability[index]
        title = f"Component {index + 1}: |ratio| ≥ {threshold:g}, stability {stability:.2f}"
        rows.append(replace(row, values=np.where(reliable, row.values, np.nan), title=title))
    return draw_rows(fit.layout.geometry, rows, **options)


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
        ``surf_mesh``, ``bg_map``, ``views`` and ``output_file``, as for :func:`plot_components`.

    Returns
    -------
    figure : matplotlib.figure.Figure
        The figure.
    """
    geometry, maps = _unpack(img)
    maps = np.where(mask_on(read_mask(mask), geometry), maps, np.nan)
    titles = [title or ""] * len(maps) if title is None or isinstance(title, str) else title
    if len(titles) != len(maps):
        raise ValueError(f"title has {len(titles)} entries but the image has {len(maps)} maps.")
    rows = [
        Row(each, name, *natural_scale(each, maps)) for each, name in zip(maps, titles, strict=True)
    ]
    return draw_rows(geometry, rows, **options)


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
        ``surf_mesh``, ``bg_map``, ``views`` and ``output_file``, as for :func:`plot_components`.

    Returns
    -------
    figure : matplotlib.figure.Figure
        The figure.
    """
    geometry, maps = _unpack(img)
    outline = mask_on(read_maps(getattr(seed, "seed_img_", seed), "The seed"), geometry)
    maps = np.where(maps == 0, np.nan, maps)
    rows = [Row(each, title, symmetric(each[~outline]), outline=outline) for each in maps]
    return draw_rows(geometry, rows, **options)


def view_component(
    model: SMFPCA,
    component: int = 0,
    *,
    hemi: str | None = None,
    surf_mesh: MeshLike | None = None,
    bg_map: MapLike | None = None,
) -> Any:
    """Show a component in an interactive 3-D view.

    Parameters
    ----------
    model : SMFPCA
        A fitted model.
    component : int, default=0
        The component's index.
    hemi : {"left", "right"}, default=None
        The hemisphere; by default the model's first.
    surf_mesh, bg_map : default=None
        As for :func:`plot_components`.

    Returns
    -------
    view : SurfaceView
        nilearn's view. It shows in notebooks, and has ``save_as_html`` and ``open_in_browser``.
    """
    pyplot()
    from nilearn.plotting import view_surf

    fit = record_of(model)
    (index,) = chosen(fit, component)
    geometry, row = fit.layout.geometry, _component_row(fit, index)
    hemi = hemi or next(iter(geometry.parts))
    check_choice(hemi, "hemi", tuple(geometry.parts))
    part = display_parts(geometry, surf_mesh, bg_map)[hemi]
    return view_surf(
        part.nilearn_mesh(),
        np.nan_to_num(geometry.split(row.values)[hemi]),
        bg_map=part.shading,
        cmap=DIVERGING,
        vmax=row.limits[1],
        threshold=1e-9 * row.limits[1],
        title=row.title,
        view=hemi,
        engine="niivue",  # the default engine needs plotly
    )


def _component_row(fit: Fit, index: int) -> Row:
    values = fit.layout.shown(fit.components_[index])
    width = f"FWHM {fit.fwhm_[index]:.3g}" if fit.alpha_[index] else "no smoothing"
    if index in fit.penalty_weights:
        width = f"adaptive from {width}"
    share = fit.explained_variance_ratio_[index]
    return Row(
        values, f"Component {index + 1}: {share:.1%} of variance, {width}", symmetric(values)
    )


def _unpack(img: SurfaceImage) -> tuple[Geometry, FloatArray]:
    if not isinstance(img, SurfaceImage):
        raise TypeError(f"img must be a SurfaceImage, got {type(img).__name__}.")
    geometry = as_geometry(img.mesh)
    return geometry, on_geometry(read_maps(img), geometry).T.astype(float)
