"""Whether the maps lie on the mesh: what repeats between subjects is alike at neighbours."""

import numpy as np

from nilearn_smfpca._typing import AnyArray, FloatArray, IntArray

_MOST_SUBJECTS, _LEAST_EDGES, _MOST_EDGES = 64, 100, 3000
_CLEAR = 6  # standard errors, from which a pattern repeats clearly enough to be judged
_LEAST_REPEATED, _ABSURD = 0.1, 100
# Real maps reach 0.5 or more, even curvature on fsaverage4. On coarser meshes it may be 0.
ALIKE, LEAST_VERTICES = 0.35, 1000


@np.errstate(all="ignore")  # a failed subject may hold anything
def neighbour_likeness(values: AnyArray, edges: IntArray) -> float | None:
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
