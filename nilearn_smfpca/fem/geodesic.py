"""Distances along a surface."""

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from nilearn_smfpca._typing import BoolArray, FloatArray
from nilearn_smfpca.fem.mesh import Mesh
from nilearn_smfpca.fem.rows import row_dots


def geodesic_disc(mesh: Mesh, vertex: int, radius: float) -> BoolArray:
    """Mark the vertices within a radius. Only the triangles that a path can reach are searched."""
    reach = radius + mesh.edge_lengths.max()
    near = np.linalg.norm(mesh.coords - mesh.coords[vertex], axis=1) <= reach
    disc = near.copy()
    disc[near] = geodesic_distances(mesh.restrict(near), int(near[:vertex].sum())) <= radius
    return disc


def geodesic_distances(mesh: Mesh, vertex: int) -> FloatArray:
    """Measure the shortest paths along edges and straight across pairs of triangles.

    These are true paths on the surface, so no distance is too short. On a regular mesh
    they are at most 4% too long, where edges alone would be 15% too long.
    """
    faces = mesh.without_degenerate_faces().faces
    ends = np.sort(faces[:, [[1, 2], [2, 0], [0, 1]]], axis=2).reshape(-1, 2)
    order = np.lexsort(ends.T)
    ends, apex = ends[order], faces.ravel()[order]
    edge, ray = (mesh.coords[to] - mesh.coords[ends[:, 0]] for to in (ends[:, 1], apex))
    length = np.linalg.norm(edge, axis=1)
    along = row_dots(ray, edge) / length
    height = np.linalg.norm(np.cross(ray, edge), axis=1) / length

    # Unfold two triangles about their shared edge; join their apexes if the line crosses it.
    one = np.flatnonzero((ends[1:] == ends[:-1]).all(axis=1))
    shift, rise = along[one + 1] - along[one], height[one] + height[one + 1]
    crossing = along[one] + shift * height[one] / rise
    straight = (crossing > 0) & (crossing < length[one])
    links = np.vstack([ends, np.sort(np.c_[apex[one], apex[one + 1]][straight], axis=1)])
    lengths = np.concatenate([length, np.hypot(shift, rise)[straight]])
    links, first = np.unique(links.astype(np.int32), axis=0, return_index=True)
    graph = sparse.csr_array((lengths[first], tuple(links.T)), shape=(mesh.n_vertices,) * 2)
    return csgraph.dijkstra(graph, directed=False, indices=vertex)
