"""Nested dissection: cut a mesh in halves, again and again, along short curves."""

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from nilearn_smfpca._typing import IntArray

_LEAF_SIZE = 16
_N_LANDMARKS = 5


def dissect(graph: sparse.csr_array) -> IntArray:
    """Assign each vertex to a node of a binary tree of separators.

    The root is node 1 and the children of node t are 2t and 2t + 1. An edge of
    the graph only joins vertices of one node, or of a node and its ancestor.
    """
    n_vertices = graph.shape[0]
    distances = _landmark_distances(graph)
    span = distances.max() + 1
    dtype = np.int32 if span * n_vertices < 2**31 else np.int64  # which sorts faster
    node = np.ones(n_vertices, dtype=np.intp)
    free = np.arange(n_vertices)
    for level in range(int(np.ceil(np.log2(max(n_vertices / _LEAF_SIZE, 1))))):
        if not free.size:
            break
        # No edge skips a ring of equal distance, so any ring separates. Of the
        # landmarks' median rings, each part takes the shortest.
        part = node[free] - 2**level
        sizes = np.bincount(part)
        middle = np.cumsum(sizes) - (sizes + 1) // 2 - (sizes == 0)
        keys = (part * span + distances.take(free, axis=1)).astype(dtype)
        beyond = keys - np.sort(keys, axis=1)[:, middle].take(part, axis=1)
        lengths = [np.bincount(part[row == 0], minlength=len(sizes)) for row in beyond]
        side = beyond[np.argmin(lengths, axis=0)[part], np.arange(len(free))]
        free, side = free[side != 0], side[side != 0]
        node[free] = 2 * node[free] + (side > 0)
    return node


def _landmark_distances(graph: sparse.csr_array) -> IntArray:
    """Count edges from far-apart vertices. Each piece has its own range of values."""
    _, piece = csgraph.connected_components(graph, directed=False)
    ends = np.cumsum(np.bincount(piece)) - 1
    nearest = np.full(len(piece), len(piece))
    distances = []
    for _ in range(_N_LANDMARKS + 1):
        farthest = np.argsort(piece * (len(piece) + 1) + nearest, kind="stable")[ends]
        hops = csgraph.dijkstra(graph, indices=farthest, unweighted=True, min_only=True)
        nearest = np.minimum(nearest, hops.astype(np.intp))
        distances.append(hops.astype(np.intp) + piece * (int(hops.max()) + 1))
    return np.array(distances[1:])  # the first landmark is arbitrary, not remote
