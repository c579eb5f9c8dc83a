"""Where on the surface each component lies."""

from __future__ import annotations

import json

import numpy as np
import pandas as pd

from nilearn_smfpca._checks import check_choice
from nilearn_smfpca.analysis.bootstrap import BootstrapResult, check_bootstrap
from nilearn_smfpca.decomposition import SMFPCA, fit_of
from nilearn_smfpca.fem.surface import Surface
from nilearn_smfpca.formats.hemispheres import HEMISPHERES, UNSIDED
from nilearn_smfpca.inputs import MapLike
from nilearn_smfpca.inputs.atlases import LabelsLike, is_no_region, read_atlas, region_values
from nilearn_smfpca.inputs.images import file_names


def region_table(
    model: SMFPCA,
    atlas: MapLike,
    *,
    labels: LabelsLike | None = None,
    bootstrap: BootstrapResult | None = None,
    hemi: str | None = None,
) -> pd.DataFrame:
    """Summarise each component in each region of an atlas.

    Parameters
    ----------
    model : SMFPCA
        A fitted model.
    atlas : SurfaceImage, array or file
        A parcellation on the model's mesh, as for :class:`RSFCMapper`.
    labels : list, dict, table or file, default=None
        The names of its regions, if it has none.
    bootstrap : object, default=None
        What :func:`bootstrap_components` returned for the model.
    hemi : {"left", "right"}, default=None
        The side of an atlas that covers one hemisphere and does not say which.

    Returns
    -------
    regions : DataFrame
        For each ``component`` (from 0), the regions by falling ``share`` of its squared L2 norm:
        ``hemi``; ``region``, a name or else the atlas's value; the ``mean`` over the area and the
        ``peak``, in data units per standard deviation of the score; and with a bootstrap the
        share of the area that is ``significant``. Only fitted vertices count, and the atlas's
        medial wall and unknown labels are left out. The ``component_name`` is PC1 and so on.
        ``rms`` is the root mean square, which unlike ``share`` does not grow with a region's size.
        ``peak_x``, ``peak_y`` and ``peak_z`` locate the peak on the model's mesh.

    See Also
    --------
    bootstrap_components : Estimate the sampling error of the components.

    Examples
    --------
    >>> from nilearn_smfpca import SMFPCA, datasets, region_table
    >>> data = datasets.make_sphere()
    >>> north = data.mesh.parts["left"].coordinates[:, 2] > 0
    >>> model = SMFPCA(1, mesh=data.mesh).fit(data.X)
    >>> region_table(model, north, labels=["south", "north"]).share.round(1).tolist()
    [0.5, 0.5]
    """
    fit = fit_of(model)
    check_choice(hemi, "hemi", (None, *HEMISPHERES))
    geometry, maps = fit.geometry.hemispheres, read_atlas(atlas, labels)
    values = region_values(maps, hemi, geometry)[fit.used]
    is_labelled = np.isfinite(values)
    refusal = ValueError(
        f"{maps.name} has no regions on the fitted surface: it needs whole values there, and not "
        "probabilities."
    )
    if np.any(values[is_labelled] % 1):
        raise refusal
    surface, functions = Surface.of(fit.preprocessor.mesh), fit.components.functions
    squares = functions * surface.integrate(functions)
    in_units = functions * fit.score_sd[:, None]
    significant = None
    if bootstrap is not None:
        check_bootstrap(bootstrap, fit)
        significant = bootstrap.significant[:, fit.used[fit.preprocessor.features]]

    tables, parcels = [], np.full(len(values), "", object)
    vertices = pd.DataFrame({"side": geometry.sides[fit.used], "value": values})
    for (side, value), own in vertices.groupby(["side", "value"]).indices.items():
        names = maps.names_on(side if geometry.is_sided else next(iter(maps.parts), UNSIDED))
        if is_no_region(str(name := names.get(int(value)) or int(value))):
            continue
        areas = surface.vertex_areas[own] if surface.vertex_areas[own].any() else None
        inside = in_units[:, own]
        peaks = np.abs(inside).argmax(axis=1)
        columns = {
            "component": np.arange(len(functions)),
            "hemi": side if geometry.is_sided else UNSIDED,
            "region": name,
            "share": squares[:, own].sum(axis=1),
            "mean": np.average(inside, axis=1, weights=areas),
            "peak": inside[np.arange(len(inside)), peaks],
        }
        if significant is not None:
            columns["significant"] = np.average(significant[:, own], axis=1, weights=areas)
        columns["component_name"] = fit.names
        columns["rms"] = np.sqrt(np.average(inside**2, axis=1, weights=areas))
        columns |= zip(
            ("peak_x", "peak_y", "peak_z"), surface.mesh.coords[own[peaks]].T, strict=True
        )
        tables.append(pd.DataFrame(columns))
        parcels[own] = f"{name} ({side})" if geometry.is_sided else str(name)
    if not tables:
        raise refusal
    regions = pd.concat(tables).sort_values(
        ["component", "share"], ascending=[True, False], ignore_index=True
    )
    # Each vertex's region, for the report. As text, since pandas copies and compares attrs.
    regions.attrs = {"atlas": file_names(atlas), "parcels": json.dumps(parcels.tolist())}
    return regions
