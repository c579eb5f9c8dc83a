"""Small closed surfaces for simulations."""

from itertools import product

import numpy as np
from scipy.spatial import ConvexHull

from nilearn_smfpca._typing import FloatArray
from nilearn_smfpca.fem.mesh import Mesh


def icosphere(n_subdivisions: int) -> Mesh:
    """Return a unit sphere of 12, 42, 162, 642, ... vertices."""
    golden = (1 + 5**0.5) / 2
    rectangle = np.array(list(product([0], [-1, 1], [-golden, golden])))
    mesh = _hull(_unit(np.vstack([np.roll(rectangle, shift, axis=1) for shift in range(3)])))
    for _ in range(n_subdivisions):
        mesh = mesh.subdivide()
        mesh = Mesh(_unit(mesh.coords), mesh.faces)
    return mesh


def cube_sphere(n_cells: int) -> Mesh:
    """Return a unit sphere made from a cube whose faces have n x n cells."""
    grid = np.array(list(product(range(n_cells + 1), repeat=3)))
    shell = grid[((grid == 0) | (grid == n_cells)).any(axis=1)]
    coords = _unit(np.tan(np.pi / 2 * (shell / n_cells - 0.5)))
    # Some cells have four corners on one circle; a slight ripple decides their diagonal.
    return Mesh(coords, _hull(coords * (1 + 1e-6 * np.cos(np.arange(len(coords))))[:, None]).faces)


def bent_stalk(area: float) -> Mesh:
    """Return a closed, bent and tapered surface of 642 vertices, like a brainstem."""
    sphere = icosphere(3)
    x, y, z = sphere.coords.T
    girth = 1 + 0.25 * z
    coords = np.column_stack([x * girth, 0.8 * y * girth + 0.6 * z**2, 2 * z])
    return Mesh(coords * np.sqrt(area / Mesh(coords, sphere.faces).areas.sum()), sphere.faces)


def _unit(points: FloatArray) -> FloatArray:
    return points / np.linalg.norm(points, axis=1, keepdims=True)


def _hull(points: FloatArray) -> Mesh:
    """Triangulate points around the origin, with outward normals, in a fixed order."""
    faces = np.unique(np.sort(ConvexHull(points).simplices, axis=1), axis=0).astype(np.intp)
    inward = np.linalg.det(points[faces]) < 0
    faces[inward] = faces[inward, ::-1]
    return Mesh(points, faces)
