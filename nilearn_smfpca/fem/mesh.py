"""A validated triangle mesh, and ways to cut and join meshes."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.sparse import csgraph

from nilearn_smfpca._typing import BoolArray, FloatArray, IntArray

# The penalty squares the stiffness, so a triangle this much thinner than it is long would use up
# most digits of the solution.
_FLATNESS = 1e-6
_SAME_PLACE = 1e-6  # of the mesh's size


@dataclass(frozen=True, eq=False)
class Mesh:
    """Vertex coordinates, (n_vertices, 3), and triangles, (n_faces, 3)."""

    coords: FloatArray
    faces: IntArray

    @classmethod
    def checked(cls, coords: ArrayLike, faces: ArrayLike) -> Mesh:
        """Copy and validate a user's arrays. Planar meshes get a zero height."""
        coords, faces = np.array(coords, dtype=float), np.asarray(faces)
        if coords.ndim != 2 or coords.shape[1] not in (2, 3):
            raise ValueError(
                f"Mesh coordinates must have shape (n_vertices, 3), got {coords.shape}."
            )
        if not np.isfinite(coords).all():
            raise ValueError("Mesh coordinates must be finite, but some are NaN or infinite.")
        if faces.ndim != 2 or faces.shape[1] != 3 or not len(faces):
            raise ValueError(
                f"Mesh faces must be triangles, of shape (n_faces, 3), got {faces.shape}."
            )
        if faces.dtype.kind not in "iu" and np.any(faces != np.round(faces)):
            raise ValueError("Mesh faces must be whole vertex numbers.")
        if faces.min() < 0 or faces.max() >= len(coords):
            raise ValueError(
                f"Mesh faces are out of range: they name vertices {faces.min()} to "
                f"{faces.max()}, but the mesh has vertices 0 to {len(coords) - 1}. "
                "If they count from 1, as in R or MATLAB, subtract 1."
            )
        return cls(np.pad(coords, ((0, 0), (0, 3 - coords.shape[1]))), faces.astype(np.intp))

    @classmethod
    def join(cls, meshes: Iterable[Mesh]) -> Mesh:
        """Make one mesh of several pieces, whose vertices are numbered in sequence."""
        meshes = list(meshes)
        starts = np.cumsum([0] + [mesh.n_vertices for mesh in meshes[:-1]])
        return cls(
            np.vstack([mesh.coords for mesh in meshes]),
            np.vstack([mesh.faces + start for mesh, start in zip(meshes, starts, strict=True)]),
        )

    @property
    def n_vertices(self) -> int:
        """Number of vertices, with or without a triangle."""
        return len(self.coords)

    @cached_property
    def normals(self) -> FloatArray:
        """The unit normal at each vertex, or 0 where it has none."""
        edges, normals = self.edge_vectors(), np.zeros_like(self.coords)
        np.add.at(normals, self.faces, np.cross(edges[:, 0], edges[:, 1])[:, None])
        lengths = np.linalg.norm(normals, axis=1, keepdims=True)
        return normals / np.where(lengths > 0, lengths, 1)

    def edge_vectors(self) -> FloatArray:
        """Return the edge vector opposite each corner, (n_faces, 3, 3)."""
        heads, tails = np.roll(self.faces, 1, axis=1), np.roll(self.faces, -1, axis=1)
        return self.coords.take(heads, axis=0) - self.coords.take(tails, axis=0)

    @cached_property
    def edge_lengths(self) -> FloatArray:
        """Length of the edge opposite each corner, (n_faces, 3)."""
        return np.linalg.norm(self.edge_vectors(), axis=2)

    @cached_property
    def areas(self) -> FloatArray:
        """Area of each triangle; exactly 0 for one that is degenerate."""
        edges = self.edge_vectors()
        areas = np.linalg.norm(np.cross(edges[:, 0], edges[:, 1]), axis=1) / 2
        return np.where(areas > _FLATNESS * np.einsum("fij,fij->f", edges, edges), areas, 0.0)

    @cached_property
    def pieces(self) -> IntArray:
        """The connected piece of each vertex. One without a triangle is a piece alone."""
        faces = self.faces.astype(np.int32)
        ends = faces[:, :2].ravel(), faces[:, 1:].ravel()
        graph = sparse.csr_array((np.ones(len(ends[0])), ends), shape=(self.n_vertices,) * 2)
        return csgraph.connected_components(graph, directed=False)[1]

    @cached_property
    def n_seam_vertices(self) -> int:
        """Count the vertices on open edges that lie where another such vertex does."""
        faces = self.without_degenerate_faces().faces
        edges = np.sort(faces[:, [[0, 1], [1, 2], [2, 0]]], axis=2) @ [self.n_vertices, 1]
        edges, uses = np.unique(edges, return_counts=True)
        rim = np.unique(np.divmod(edges[uses == 1], self.n_vertices))
        places = np.round(self.coords[rim] / (_SAME_PLACE * (np.ptp(self.coords) or 1)))
        copies = np.unique(places, axis=0, return_counts=True)[1]
        return int(copies[copies > 1].sum())

    def restrict(self, keep: BoolArray) -> Mesh:
        """Keep some vertices, and the triangles whose corners are all kept."""
        if keep.all():
            return self
        number = np.cumsum(keep) - 1
        return Mesh(self.coords[keep], number[self.faces[keep[self.faces].all(axis=1)]])

    def without_degenerate_faces(self) -> Mesh:
        """Drop the triangles of zero area, and keep every vertex."""
        return self if self.areas.all() else Mesh(self.coords, self.faces[self.areas > 0])

    def subdivide(self) -> Mesh:
        """Split each triangle in four. The old vertices keep their numbers."""
        ends = np.sort(self.faces[:, [[1, 2], [2, 0], [0, 1]]], axis=2)
        edges, edge_of = np.unique(ends @ [self.n_vertices, 1], return_inverse=True)
        first, second = np.divmod(edges, self.n_vertices)
        nodes = np.hstack([self.faces, self.n_vertices + edge_of.reshape(-1, 3)])
        return Mesh(
            np.vstack([self.coords, (self.coords[first] + self.coords[second]) / 2]),
            nodes[:, [[0, 5, 4], [1, 3, 5], [2, 4, 3], [3, 4, 5]]].reshape(-1, 3),
        )
