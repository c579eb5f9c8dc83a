"""X S X', the Gram matrix of the subjects under the smoother S.

Its top eigenvector holds the first component's scores. So the search for alpha, the resamples, the
split halves and the shrinkage all work on this matrix, and not on the maps.
"""

from collections.abc import Callable

import numpy as np

from nilearn_smfpca._typing import FloatArray
from nilearn_smfpca.runtime.threads import parallel_map, slices

_SOLVED_AT_ONCE, _MULTIPLIED_AT_ONCE = 32, 128  # rows
_MOST_HELD = 2**24  # smoothed values, unless the caller keeps them all


def smoothed_gram(
    smooth: Callable[[FloatArray], FloatArray],
    rows: Callable[[slice], FloatArray],
    n_rows: int,
    out: FloatArray | None = None,
) -> FloatArray:
    """Return X S X', from a function that applies S and one that reads some rows of X.

    ``out`` receives the smoothed rows X S, in its own precision.
    """
    size = n_rows if out is not None else _MOST_HELD // rows(slice(0, 1)).size

    def columns(panel: slice) -> FloatArray:
        count = panel.stop - panel.start
        smoothed = np.empty((count, rows(slice(0, 1)).size)) if out is None else out

        def solve(block: slice) -> None:
            smoothed[block] = smooth(
                rows(slice(panel.start + block.start, panel.start + block.stop))
            )

        parallel_map(solve, slices(count, _SOLVED_AT_ONCE))
        blocks = slices(n_rows, _MULTIPLIED_AT_ONCE)
        return np.vstack(parallel_map(lambda block: rows(block) @ smoothed.T, blocks))

    return np.hstack([columns(panel) for panel in slices(n_rows, size)], dtype=float)
