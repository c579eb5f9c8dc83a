"""Colour scales: those that suit a map, and the user's word on them."""

import re
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from nilearn_smfpca._checks import check_positive
from nilearn_smfpca._typing import FloatArray

DIVERGING = "RdBu_r"
_TAIL = 0.002
_MINOR_SIGN = 0.05  # one sign may reach this share of the other, and still be an accident


@dataclass(frozen=True)
class Scale:
    """Limits, a colour map, and the size under which values are hidden."""

    vmin: float
    vmax: float
    cmap: Any = DIVERGING
    threshold: float = 0.0

    def overridden(
        self,
        values: FloatArray,
        cmap: Any,
        vmin: float | None,
        vmax: float | None,
        threshold: float | str | None,
    ) -> "Scale":
        """Apply nilearn's arguments. A symmetric scale stays so if only ``vmax`` is given."""
        if vmin is None:
            vmin = -vmax if vmax is not None and self.vmin == -self.vmax else self.vmin
        vmax = self.vmax if vmax is None else vmax
        if not vmin < vmax:
            raise ValueError(f"vmin ({vmin:g}) must be below vmax ({vmax:g}). Give both.")
        if isinstance(threshold, str) and re.fullmatch(r"\d\d?(\.\d+)?%", threshold):
            threshold = float(np.nanpercentile(np.abs(values), float(threshold[:-1])))
        if threshold is not None:
            check_positive(threshold, "threshold", allow_zero=True)
        return replace(
            self,
            vmin=vmin,
            vmax=vmax,
            cmap=self.cmap if cmap is None else cmap,
            threshold=float(threshold or 0),
        )


def symmetric(values: FloatArray) -> Scale:
    """Return a scale around 0 that a few outlying vertices do not set."""
    sizes = np.abs(values[np.isfinite(values) & (values != 0)])
    limit = float(np.quantile(sizes, 1 - _TAIL)) if sizes.size else 1.0
    return Scale(-limit, limit)


def natural(values: FloatArray, among: FloatArray) -> Scale:
    """Return a diverging scale if the figure's maps really take both signs, else their range."""
    finite = values[np.isfinite(values)]
    if not finite.size:
        return symmetric(values)
    low, high = np.nanquantile(among, [5 * _TAIL, 1 - 5 * _TAIL])
    if min(-low, high) > _MINOR_SIGN * max(-low, high):
        return symmetric(values)
    low, high = np.quantile(finite, [5 * _TAIL, 1 - 5 * _TAIL])
    usual = finite[np.abs(finite - (low + high) / 2) <= 2 * (high - low)] if high > low else finite
    margin = 0.0 if np.ptp(usual) else abs(usual[0]) or 1.0
    return Scale(float(usual.min() - margin), float(usual.max() + margin), "viridis")
