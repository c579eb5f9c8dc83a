"""What a user should be told about a finished fit."""

from collections.abc import Iterator
from itertools import combinations

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from nilearn_smfpca._checks import component_name, in_python
from nilearn_smfpca._typing import FloatArray
from nilearn_smfpca.core.decompose import Decomposition, Settings
from nilearn_smfpca.core.replication import REPLICATES, plausible_counts
from nilearn_smfpca.exceptions import InferenceWarning

_COINCIDING_SCORES = 0.95


def diagnose(result: Decomposition, settings: Settings) -> Iterator[Warning]:
    """Yield a warning for each thing that is doubtful."""
    for index, component in enumerate(result.components):
        name = component_name(index)
        if not component.converged:
            yield ConvergenceWarning(
                f"Component {name} did not converge to tol={settings.accuracy.tol:g} in "
                f"{component.n_iter} iterations. Smooth more."
                + in_python(" Or raise max_iter or tol.")
            )
        if component.curve is not None and settings.candidates is not None:
            tried = component.curve.alphas
            if len(tried) > 1 and component.alpha > 0 and component.alpha in tried[[0, -1]]:
                end = "smallest" if component.alpha == tried[0] else "largest"
                yield InferenceWarning(
                    f"Component {name} chose alpha={component.alpha:.3g}, at the edge of alphas "
                    f"(the {end}). Extend alphas, or leave it None for the automatic search."
                )
    if not settings.project:
        units = [each.scores / (np.linalg.norm(each.scores) or 1) for each in result.components]
        for (first, one), (second, other) in combinations(enumerate(units), 2):
            if abs(one @ other) > _COINCIDING_SCORES:
                yield InferenceWarning(
                    f"The scores of components {component_name(first)} and "
                    f"{component_name(second)} nearly coincide (correlation "
                    f"{abs(one @ other):.3f}): the later one finds again what smoothing left of "
                    "the earlier. Smooth less."
                    + in_python(" You can also use deflation='project'.")
                )
                break
    if isinstance(settings.n_components, float) and result.ratios.sum() < settings.n_components:
        yield InferenceWarning(
            f"n_components={settings.n_components} cannot be reached: {len(result.ratios)} smooth "
            f"components explain {result.ratios.sum():.3f} of the variance, and the rest is too "
            "rough. Ask for a lower fraction or a count, or smooth less."
        )
    if result.reproducibility is not None and result.reproducibility.max() < REPLICATES:
        yield InferenceWarning(
            "Nothing replicates between halves of the subjects: the best reproducibility is "
            f"{result.reproducibility.max():.2f}, and {REPLICATES} is needed. One component is "
            "kept, but it may be noise. Add subjects, or look for outliers."
        )
    elif result.reproducibility is not None and (doubt := uncertain_count(result.reproducibility)):
        yield InferenceWarning(doubt)


def uncertain_count(cosines: FloatArray) -> str:
    """Say so, if a slightly different sample might give another number of components."""
    least, most = plausible_counts(cosines)
    if least == most:
        return ""
    return (
        f"The number of components is a near thing: anything from {least} to {most} would fit "
        f"these data, whose reproducibility lies close to the {REPLICATES} that is needed. Report "
        "that range, and do not rest a conclusion on the count."
    )
