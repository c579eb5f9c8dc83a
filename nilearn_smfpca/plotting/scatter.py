"""Draw scores against one variable."""

from typing import Any

import numpy as np
import pandas as pd

from nilearn_smfpca._typing import AnyArray, FloatArray
from nilearn_smfpca.inputs.covariates import is_numeric
from nilearn_smfpca.inputs.ids import as_text
from nilearn_smfpca.plotting.common import literal

_MAX_WHOLE_NUMBER_CLASSES = 5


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
        axes.set_xticks(np.arange(len(labels)), [literal(as_text(each), 12) for each in labels])

    colours, names = (
        (np.zeros(len(x), int), []) if classes is None else pd.factorize(classes, sort=True)
    )
    for colour in np.unique(colours[shown & (colours >= 0)]):
        own, ink = shown & (colours == colour), "0.2" if classes is None else f"C{colour}"
        if not is_continuous(values):
            means = pd.Series(scores[own]).groupby(levels[own]).mean()
            axes.hlines(means, means.index - 0.3, means.index + 0.3, ink)
        elif np.ptp(x[own]):
            ends = np.array([x[own].min(), x[own].max()])
            axes.plot(ends, np.polyval(np.polyfit(x[own], scores[own], 1), ends), color=ink)
        label = None if classes is None else literal(as_text(names[colour]), 20)
        axes.scatter(x[own], scores[own], s=18, alpha=0.8, color=f"C{colour}", label=label)
    if classes is not None:
        style = {"frameon": False, "fontsize": 8, "title_fontsize": 8, "handletextpad": 0}
        axes.legend(title=literal(classes.name, 20), loc=(1, 0.4), **style)  # beside the points
    if people is not None:
        visits = pd.DataFrame({"x": x, "y": scores, "person": people})[shown].sort_values("x")
        for _, own in visits.groupby("person"):
            axes.plot(own.x, own.y, color="0.75", linewidth=0.6, zorder=0)
    return x
