"""The paper's measures of error."""

import numpy as np
from scipy import linalg
from sklearn.utils import Bunch

from benchmarks.rivals import Estimate


def principal_angle(components: np.ndarray, truth: np.ndarray) -> float:
    """Return the largest angle between two spans, in degrees."""
    return float(np.degrees(linalg.subspace_angles(components.T, truth.T).max()))


def errors(estimate: Estimate, data: Bunch) -> dict[str, float]:
    """Return the angle and the mean squared errors, with components matched in order."""
    signs = np.where(np.sum(estimate.components * data.components, axis=1) < 0, -1, 1)
    rebuilt = estimate.signals
    if rebuilt is None:
        rebuilt = estimate.mean + estimate.scores @ estimate.components
    by_component = np.mean((estimate.components * signs[:, None] - data.components) ** 2, axis=1)
    return {
        "Angle": principal_angle(estimate.components, data.components),
        "Components": by_component.mean(),
        "Scores": np.mean((estimate.scores * signs - (data.scores - data.scores.mean(0))) ** 2),
        "Signals": np.mean((rebuilt - data.signals) ** 2),
        **{f"Component {k}": error for k, error in enumerate(by_component, start=1)},
    }
