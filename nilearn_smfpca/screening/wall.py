"""A medial wall whose border differs between subjects."""

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from nilearn_smfpca._typing import AnyArray, BoolArray, IntArray

_LEAST_WALL, _MOST_WALL = 0.005, 0.3  # as shares of the vertices
_COMMON = 0.2  # of the subjects; fewer who differ have a defect of their own
_PROBED_SUBJECTS, _MOST_SUBJECTS = 5, 1000


def ragged_rim(values: AnyArray, edges: IntArray) -> tuple[BoolArray, float]:
    """Mark the columns that are wall in some subjects only, and return the wall's value.

    The step from that value to the cortex's is far larger than any real difference, so the rim
    would become the first component.
    """
    values = values[:: -(-len(values) // _MOST_SUBJECTS)]  # among more, a rare one weighs little
    n_subjects, n_columns = values.shape
    nothing = np.zeros(n_columns, dtype=bool), np.nan
    probed = np.median(values[:: -(-n_subjects // _PROBED_SUBJECTS)], axis=0)
    candidates, counts = np.unique(probed[np.isfinite(probed)], return_counts=True)
    if counts.max(initial=0) < max(_LEAST_WALL * n_columns, 3):
        return nothing
    code = candidates[counts.argmax()]
    is_wall, is_seen = values == code, ~np.isnan(values)
    sizes = is_wall.sum(axis=1)
    is_sound = (sizes > 0) & (sizes <= 2 * np.median(sizes))  # the others have failed
    is_wall, is_seen = is_wall[is_sound], is_seen[is_sound]
    share = is_wall.sum(axis=0) / np.maximum(is_seen.sum(axis=0), 1)
    ever, usual = share > 0, share > 0.5
    if ever.mean() > _MOST_WALL:  # it is an ordinary value, as in maps of lesions
        return nothing
    ends = edges[ever[edges].all(axis=1)].astype(np.int32).T
    graph = sparse.csr_array((np.ones(ends.shape[1]), tuple(ends)), shape=(n_columns, n_columns))
    patches = csgraph.connected_components(graph, directed=False)[1]
    is_large = np.bincount(patches, share > 1 - _COMMON) >= max(_LEAST_WALL * n_columns, 3)
    rim = is_large[patches] & (share < 1)
    n_differing = np.sum(np.any((is_wall[:, rim] != usual[rim]) & is_seen[:, rim], axis=1))
    return (rim, float(code)) if n_differing > _COMMON * len(is_wall) else nothing
