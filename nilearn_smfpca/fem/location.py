"""Project points onto their nearest triangles."""

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from nilearn_smfpca._typing import FloatArray, IntArray
from nilearn_smfpca.fem.mesh import Mesh

_PAIRS_AT_ONCE = 2**18
_SNAP = 1e-9  # smaller barycentric weights are rounding errors


def project_points(mesh: Mesh, points: FloatArray) -> tuple[sparse.csr_array, FloatArray]:
    """Return the basis functions at the projected points (Psi), and the distances.

    The search is exact: a triangle is passed over only if its bounding sphere is
    farther away than the best triangle found so far.
    """
    corners = mesh.coords[mesh.faces]
    centres = corners.mean(axis=1)
    radii = np.linalg.norm(corners - centres[:, None], axis=2).max(axis=1)
    face = KDTree(centres).query(points)[1]
    distance = _closest(corners[face], points)[1]

    def try_pairs(which: IntArray, faces: IntArray) -> None:
        found = _closest(corners[faces], points[which])[1]
        np.minimum.at(distance, which, found)
        best = found == distance[which]
        face[which[best]] = faces[best]

    # Triangles are searched by size class, lest a few large ones widen every search.
    size_class = np.maximum(np.floor(np.log2(radii / np.median(radii)) + 0.5), 0)
    for size in np.unique(size_class):
        members = np.flatnonzero(size_class == size)
        tree, reach = KDTree(centres[members]), radii[members].max()
        pending, count = np.arange(len(points)), 8
        while pending.size:
            count, unsure = min(count, len(members)), []
            for chunk in np.array_split(pending, 1 + len(pending) * count // _PAIRS_AT_ONCE):
                gaps, near = tree.query(points[chunk], k=np.arange(1, count + 1))
                rows, columns = np.nonzero(gaps - radii[members[near]] < distance[chunk, None])
                try_pairs(chunk[rows], members[near[rows, columns]])
                unsure.append(chunk[gaps[:, -1] - reach < distance[chunk]])
            pending = np.concatenate(unsure) if count < len(members) else pending[:0]
            count *= 4

    weights = _closest(corners[face], points)[0]
    weights[weights < _SNAP] = 0
    weights /= weights.sum(axis=1, keepdims=True)
    rows, columns = np.nonzero(weights)
    basis = sparse.csr_array(
        (weights[rows, columns], (rows, mesh.faces[face[rows], columns])),
        shape=(len(points), mesh.n_vertices),
    )
    return basis, distance


def _closest(corners: FloatArray, points: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Return the barycentric weights of, and distance to, each triangle's closest point."""
    rays = corners - points[:, None]
    following = rays[:, [1, 2, 0]]
    edges = following - rays
    normal = np.cross(edges[:, 0], edges[:, 1])
    inside = np.einsum("pij,pj->pi", np.cross(following, rays[:, [2, 0, 1]]), normal)
    inside /= np.einsum("pj,pj->p", normal, normal)[:, None]

    along = -np.einsum("pij,pij->pi", rays, edges) / np.einsum("pij,pij->pi", edges, edges)
    along = np.clip(along, 0, 1)
    gaps = rays + along[..., None] * edges
    each, edge = np.arange(len(points)), np.einsum("pij,pij->pi", gaps, gaps).argmin(axis=1)
    on_edge = np.zeros_like(inside)
    on_edge[each, edge] = 1 - along[each, edge]
    on_edge[each, (edge + 1) % 3] = along[each, edge]

    weights = np.where((inside >= 0).all(axis=1, keepdims=True), inside, on_edge)
    return weights, np.linalg.norm(np.einsum("pi,pij->pj", weights, rays), axis=1)
