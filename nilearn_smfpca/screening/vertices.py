"""Checks of the vertices: their order on the mesh, and the medial wall's border."""

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from nilearn_smfpca._typing import AnyArray, BoolArray, FloatArray, IntArray

_MOST_SUBJECTS, _LEAST_EDGES, _MOST_EDGES = 64, 100, 3000
_CLEAR = 6  # standard errors, from which a pattern repeats clearly enough to be judged
_LEAST_REPEATED, _ABSURD = 0.1, 100
# Real maps reach 0.5 or more, even curvature on fsaverage4. On coarser meshes it may be 0.
LEAST_CORRELATION, LEAST_VERTICES = 0.35, 1000
_LEAST_WALL, _MOST_WALL = 0.005, 0.3  # as shares of the vertices
_COMMON = 0.2  # of the subjects; fewer who differ have a defect of their own
_PROBED_SUBJECTS, _MOST_COUNTED = 5, 1000


@np.errstate(all="ignore")  # a failed subject may hold anything
def neighbour_correlation(values: AnyArray, edges: IntArray) -> float | None:
    """Return how alike the ends of the edges are, about 0 to 1, or None if nothing repeats.

    Two halves of the subjects each estimate the mean map, and the main way in which subjects
    differ. The covariance of two estimates between neighbours, over that at the same vertex, is
    free of noise, however rough that is. The smoother of the two patterns counts.
    """
    random = np.random.default_rng(0)
    rows = np.sort(random.permutation(len(values))[:_MOST_SUBJECTS])
    edges = edges[random.choice(len(edges), min(len(edges), _MOST_EDGES), replace=False)]
    # The medial wall is alike everywhere, in any order.
    varies = np.fmax.reduce(some := values[np.ix_(rows, edges.ravel())]) > np.fmin.reduce(some)
    edges = edges[varies.reshape(-1, 2).all(axis=1)]
    if len(edges) < _LEAST_EDGES:
        return None
    columns, ends = np.unique(edges, return_inverse=True)
    maps = np.ma.masked_invalid(values[np.ix_(rows, columns)].astype(float))
    sizes = np.ma.median(np.abs(maps), axis=1)
    maps[np.abs(maps) > _ABSURD * np.ma.median(sizes)] = np.ma.masked
    halves = maps[::2], maps[1::2]
    means = [half.mean(axis=0).filled(0) for half in halves]
    pairs = [means]
    if len(rows) >= 8:
        first, second = ((half - mean).filled(0) for half, mean in zip(halves, means, strict=True))
        # Vertices that vary more than others must not decide alone.
        spread = np.sqrt(np.sum(first**2, axis=0) + np.sum(second**2, axis=0))
        first, second = (half / np.where(spread > 0, spread, np.inf) for half in (first, second))
        first, second = (half - half.mean(axis=1, keepdims=True) for half in (first, second))
        pattern = np.linalg.eigh(first @ first.T)[1][:, -1] @ first
        # A vertex's own variance is left out, or white noise would repeat the pattern.
        pairs.append([pattern, (second @ pattern) @ second - np.sum(second**2, axis=0) * pattern])
    found = [_likeness(one, other, ends.reshape(-1, 2)) for one, other in pairs]
    return max((each for each in found if each is not None), default=None)


def _likeness(one: FloatArray, other: FloatArray, ends: IntArray) -> float | None:
    one, other = (each[ends] - each[ends].mean() for each in (one, other))
    same, across = np.mean(one * other), np.mean(one * other[:, ::-1])
    chance = np.std(one * other) / np.sqrt(len(np.unique(ends)))
    if not same > max(_CLEAR * chance, _LEAST_REPEATED * one.std() * other.std()):
        return None
    return float(across / same)


def variable_wall_border(values: AnyArray, edges: IntArray) -> tuple[BoolArray, float]:
    """Mark the columns that are wall in some subjects only, and return the wall's value.

    The step from that value to the cortex's is far larger than any real difference, so the rim
    would become the first component.
    """
    values = values[:: -(-len(values) // _MOST_COUNTED)]  # among more, a rare one weighs little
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
