"""Search for the alpha that minimises a criterion."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np

from nilearn_smfpca._typing import FloatArray
from nilearn_smfpca.fem.smoother import Regression
from nilearn_smfpca.runtime.threads import map_with_progress

# Automatic candidates are 4**step / density, so each step widens the kernel by sqrt(2),
# and step 0 is 2.6 times the spacing of the points, in any unit of length.
_FIRST_STEP = -2
_NEGLIGIBLE_STEP = -8


@dataclass(frozen=True)
class Curve:
    """The alphas tried, in increasing order, and the criterion at each."""

    alphas: FloatArray
    values: FloatArray

    @property
    def best(self) -> float:
        """The alpha with the lowest criterion."""
        return float(self.alphas[np.argmin(self.values)])

    def described(self, regression: Regression) -> dict[str, FloatArray]:
        """Return an entry of ``selection_curves_``."""
        fwhm = regression.fwhm(self.alphas)
        return {"alphas": self.alphas, "fwhm": fwhm, "criterion": self.values}


def search(
    criterion: Callable[[float], float],
    regression: Regression,
    candidates: FloatArray | None = None,
    refine: bool = True,
    prepare: Callable[[list[float]], None] | None = None,
    shortcut: tuple[float, float] | None = None,
    floors: dict[float, float] | None = None,
) -> Curve:
    """Try the candidates, or else scan, widen and refine a grid scaled to the surface.

    ``prepare`` is told of each batch of alphas before they are tried. ``shortcut`` is an alpha to
    walk downhill from, and the value under which the minimum there must be the only one. An alpha
    is passed over if another has done better than its value in ``floors``.
    """
    found: dict[float, float] = {}

    def evaluate(alphas: Iterable[float]) -> None:
        # When memory is short, use the factorisations at hand before they are evicted.
        new = sorted(set(alphas) - set(found), key=lambda a: (not regression.is_cached(a), a))
        if prepare:
            prepare(new)
        found.update(zip(new, map_with_progress("[smoothing] width", criterion, new), strict=True))

    def best_of(steps: Iterable[int]) -> int:
        alphas = {step: 4.0**step / regression.density for step in steps}
        least = min(found.values(), default=np.inf)
        evaluate(alpha for alpha in alphas.values() if (floors or {}).get(alpha, -np.inf) <= least)
        return min(alphas, key=lambda step: found.get(alphas[step], np.inf))

    def is_settled_from(alpha: float, convincing: float) -> bool:
        step = round(np.log2(alpha * regression.density) / 2)
        while _NEGLIGIBLE_STEP < step < whole:
            best = best_of([step, step - 1, step + 1])
            # A walk has one alpha at a time, so it is not worth going on if a scan will follow.
            if best == step or min(found.values()) >= convincing:
                return min(found.values()) < convincing
            step = best
        return False

    # The step at which the kernel is as wide as the square root of the area.
    whole = np.log2(max(regression.surface.area * regression.density, 1) / 2.6**2)
    if candidates is not None:
        evaluate(candidates.tolist())
    elif shortcut is None or not is_settled_from(*shortcut):
        low, high = _FIRST_STEP, 2 * max(int(np.ceil(whole / 2)) - 2, 1)
        while True:
            best = best_of(range(low, high + 1, 2))
            if best == low and low > _NEGLIGIBLE_STEP:
                low -= 2
            elif best == high and high < whole + 4:
                high += 2
            else:
                break
        if refine:
            best_of(range(max(best - 1, low), min(best + 1, high) + 1))
    alphas = sorted(found)
    return Curve(np.array(alphas), np.array([found[alpha] for alpha in alphas]))
