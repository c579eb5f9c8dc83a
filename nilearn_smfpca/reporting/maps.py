"""The section on where the maps relate to each variable, which both reports have."""

import json
from typing import Any

import numpy as np
import pandas as pd

from nilearn_smfpca._checks import component_name, joined, rounded
from nilearn_smfpca._typing import BoolArray, FloatArray
from nilearn_smfpca.analysis.associations import SIGNIFICANT
from nilearn_smfpca.analysis.maps import smoothed
from nilearn_smfpca.fem.rows import spread
from nilearn_smfpca.fem.surface import Surface
from nilearn_smfpca.plotting.panels import Row, draw_rows, symmetric
from nilearn_smfpca.plotting.surfaces import unpack
from nilearn_smfpca.reporting.associations import design_methods, p_text
from nilearn_smfpca.reporting.page import Section
from nilearn_smfpca.reporting.study import Study

_MOST_REGIONS = 6
_KINDS = {"": "Effect", "partial_": "Partial effect"}
_EXPLAINED = (
    "The partial effect holds the component scores fixed, as one holds mean thickness fixed, so it "
    "shows where an effect departs from the components and not where it differs from zero. "
    "Outlines enclose the significant areas, corrected over vertices and smoothing widths, and the "
    "rest is faded. Each map is smoothed to the width of its strongest evidence, and an outline "
    "can extend beyond an effect by a kernel's width. Dark grey areas were not tested. For more "
    "than two levels, the effect is the range of their effects, which has no sign and which noise "
    "inflates."
)


def vertices_section(study: Study) -> Section:
    """Say for each variable whether the maps relate to it, through which components, and where."""
    if study.map_associations is None:
        return Section()
    table = study.map_associations.table
    section = Section("Where the maps relate to each variable", text=[_EXPLAINED])
    for index, row in enumerate(table.itertuples()):
        section.summary.append(_finding(study, row, table.attrs["n_permutations"]))
        section.parts.append(part := Section(row.variable))
        _locate(study, part, index, row, table.attrs["fwhm"][0])
    widths = joined(map(rounded, table.attrs["fwhm"]))
    draws, unit = table.attrs["n_permutations"], study.fit.geometry.origin.unit or "mesh units"
    section.references.append(
        "Hemerik, J., Goeman, J. J. and Finos, L. (2020). Robust testing in generalized linear "
        "models by sign flipping score contributions. Journal of the Royal Statistical Society B, "
        "82(3), 841-864."
    )
    if study.associations is None:
        section.methods.append(design_methods("Maps", table))
    section.methods.append(
        "Each vertex was tested by a Wald test with sandwich errors, with and without "
        f"the scores as further covariates, at smoothing widths (FWHM) of {widths} {unit}. "
        "P values were corrected over vertices and widths by the maximum statistic in "
        f"{draws:,} sign flips of the residuals (Hemerik et al., 2020), or permutations where an "
        "unbalanced design made those more conservative. The p of a variable combined these "
        "tests with those of the scores, on the same draws."
    )
    return section


def _finding(study: Study, row: Any, count: int) -> str:
    p, names = p_text(row.p_corrected, count, "p = "), []
    if (effects := study.associations) is not None:
        is_found = (effects.variable == row.variable) & (effects.p_corrected < SIGNIFICANT)
        names = list(effects.component[is_found].map(component_name))
    if count * SIGNIFICANT < 1:
        return (
            f"{count} permutations are too few to tell whether the maps relate to {row.variable}."
        )
    if row.p_corrected >= SIGNIFICANT and names:
        return (
            f"{row.variable} relates to {joined(names)}, but the test of the scores and vertices "
            f"together, which corrects for more comparisons, is not significant (corrected {p})."
        )
    if row.p_corrected >= SIGNIFICANT:
        return (
            f"No relation of the maps to {row.variable} was detected (corrected {p}). That does "
            "not show that there is none."
        )
    text = f"The maps relate to {row.variable} (corrected {p})"
    text += f", through {joined(names)}." if names else "."
    whole, beyond = row.significant_share, row.partial_significant_share
    if whole:
        text += f" The effect is significant on {_share(whole)} of the surface."
    if beyond:
        return f"{text} The effect departs from the components on {_share(beyond)} of the surface."
    if whole:
        return f"{text} No departure from the components was detected."
    return f"{text} The evidence lies in the scores, and no single vertex is significant."


def _share(share: float) -> str:
    return "under 1%" if share < 0.01 else f"{share:.0%}"


def _locate(study: Study, section: Section, index: int, row: Any, narrowest: float) -> None:
    """Draw both kinds of effect, and list the regions in which they are significant."""
    fit, rows, surface = study.fit, [], Surface.of(study.fit.preprocessor.mesh)
    unit = f" {fit.geometry.origin.unit or ''}".rstrip()
    parcels = None if study.regions is None else study.regions.attrs.get("parcels")
    for prefix, kind in _KINDS.items():
        images = (getattr(study.map_associations, f"{prefix}{n}_img") for n in ("effect", "p"))
        effect, p = (unpack(img)[1][index, fit.used] for img in images)
        is_found = (p < SIGNIFICANT) & (row.p_corrected < SIGNIFICANT)
        width = getattr(row, f"{prefix}fwhm")
        effect = np.where((effect == 0) & (p == 1), np.nan, effect)
        shown = smoothed(effect[None], surface, width * (width > narrowest))[0]
        contrast = f"range over {row.contrast}" if "levels" in row.contrast else row.contrast
        title = f"{kind} of {row.variable}, {contrast} (FWHM {rounded(width)}{unit})"
        values, outline = spread(shown, fit.used, np.nan), spread(is_found, fit.used)
        rows.append(Row(values, title, symmetric(values), study.unit or "Data units", outline))
        if parcels:
            section.table += _regions(kind, json.loads(parcels), effect, is_found, surface)
    section.add_figure(f"Effect of {row.variable}", draw_rows(fit.geometry, rows))


def _regions(
    kind: str, names: list[str], effect: FloatArray, is_found: BoolArray, surface: Surface
) -> list[dict[str, str]]:
    """Rank the regions by the size of their significant effect, per unit of their area."""
    areas = surface.vertex_areas if surface.area else np.ones(len(names))
    columns = {"area": areas, "found": areas * is_found, "effect": areas * is_found * effect}
    sums = pd.DataFrame(columns).groupby(np.array(names)).sum().query("found > 0")
    ranked = (sums.effect.abs() / sums.area).drop("", errors="ignore").nlargest(_MOST_REGIONS)
    return [
        {
            "Map": kind,
            "Region": own.Index,
            "Area significant": _share(own.found / own.area),
            "Mean effect there": f"{own.effect / own.found:+.3g}",
        }
        for own in sums.loc[ranked.index].itertuples()
    ]
