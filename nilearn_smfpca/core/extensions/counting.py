"""When to stop: at a count, at a fraction of the variance, or when components cease to recur."""

import numpy as np

from nilearn_smfpca._typing import FloatArray
from nilearn_smfpca.core.data.operators import Data
from nilearn_smfpca.core.data.problem import Problem
from nilearn_smfpca.core.extensions.replication import Replication

_RANK_CHECKED_FOR_FRACTION = 32
_RECENT_COMPONENTS = 5


def most_components(
    problem: Problem, data: Data, n_components: int | float | None, random: np.random.Generator
) -> int:
    """Return the number of components to fit at most, and refuse a count beyond the rank."""
    is_count = isinstance(n_components, int)
    checked = n_components if isinstance(n_components, int) else _RANK_CHECKED_FOR_FRACTION
    rank = problem.rank(data, checked, random)
    if rank < (checked if is_count else 1):
        raise ValueError(
            f"n_components={n_components} is more than the rank of the centred data, which is "
            f"{rank} ({problem.n_samples} samples). Ask for at most {rank} components, or add "
            "samples that differ."
        )
    if is_count or rank < checked:
        return rank
    return min(problem.n_samples - 1, problem.surface.mesh.n_vertices, int(data.basis.shape[0]))


def are_enough(
    ratios: FloatArray, limit: int, target: int | float | None, replication: Replication | None
) -> bool:
    """Tell whether the target is reached, or is out of the reach of further components."""
    if replication is not None:
        return len(ratios) == min(limit, replication.limit) or replication.is_settled
    if len(ratios) == limit or not isinstance(target, float):
        return len(ratios) == limit
    shortfall = target - ratios.sum()
    return shortfall <= 0 or shortfall > (limit - len(ratios)) * ratios[-_RECENT_COMPONENTS:].max()
