import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.sparse.linalg import eigsh

from nilearn_smfpca.core.dataset import selection
from nilearn_smfpca.fem.geodesic import geodesic_distances
from nilearn_smfpca.fem.location import project_points
from nilearn_smfpca.fem.mesh import Mesh
from nilearn_smfpca.fem.shapes import icosphere
from nilearn_smfpca.fem.smoother import Regression
from nilearn_smfpca.fem.surface import Surface, mass_matrix, stiffness_matrix
from nilearn_smfpca.inputs.geometry import as_geometry
from tests import dense


def test_sphere_eigenvalues_converge_at_second_order():
    exact = np.repeat([2, 6, 12], [3, 5, 7])
    errors = []
    for level in (2, 3, 4):
        mesh = icosphere(level)
        values = eigsh(stiffness_matrix(mesh), 20, mass_matrix(mesh), sigma=-1)[0]
        errors.append(np.abs(np.sort(values)[1:16] - exact).max())
    assert_allclose(-np.diff(np.log2(errors)), 2, atol=0.1)


@pytest.mark.parametrize("seed", range(12))
def test_solves_and_traces_on_ragged_meshes(seed):
    """Random cuts give holes, many pieces, lone vertices, and fronts of every shape."""
    rng = np.random.default_rng(seed)
    whole = icosphere(2) if seed % 2 else Mesh.checked(*dense.sheet(*rng.integers(3, 20, 2)))
    mesh = whole.restrict(rng.random(whole.n_vertices) < rng.uniform(0.6, 1.1))
    weights, alpha = rng.uniform(0.1, 1, mesh.n_vertices), 10 ** rng.uniform(-4, 2)
    smoother = Regression(Surface.of(mesh), selection(weights > 0), weights).smoother(alpha)
    mass, stiffness = dense.matrices(mesh.coords, mesh.faces)
    inverse = np.linalg.inv(np.diag(weights) + alpha * stiffness @ np.linalg.pinv(mass) @ stiffness)
    loads = rng.normal(size=(3, mesh.n_vertices))
    assert_allclose(smoother.solve(loads), loads @ inverse, atol=1e-8)
    assert smoother.trace == pytest.approx(np.diag(inverse) @ weights, rel=1e-8)


@pytest.mark.parametrize("alpha", [1e-9, 1e-4, 1e3])
def test_a_singular_gram_matrix_is_solved_accurately(alpha, rng):
    mesh = icosphere(2)
    basis = project_points(mesh, rng.normal(size=(40, 3)))[0]
    smoother = Regression(Surface.of(mesh), basis, np.ones(40)).smoother(alpha)
    load = basis.T @ rng.normal(size=40)
    system = (basis.T @ basis).toarray() + alpha * dense.penalty(mesh.coords, mesh.faces)
    assert_allclose(system @ smoother.solve(load[None])[0], load, atol=1e-8)


def brute_force_distance(corners, point):
    a, b, c = corners.transpose(1, 0, 2)
    span = np.stack([b - a, c - a], axis=2)
    s, t = (np.linalg.pinv(span) @ (point - a)[:, :, None])[:, :, 0].T
    inside = (s >= 0) & (t >= 0) & (s + t <= 1)
    nearest = [(a + s[:, None] * (b - a) + t[:, None] * (c - a))[inside]]
    for p, q in ((a, b), (b, c), (c, a)):
        along = np.sum((point - p) * (q - p), axis=1) / np.sum((q - p) ** 2, axis=1)
        nearest.append(p + np.clip(along, 0, 1)[:, None] * (q - p))
    return np.linalg.norm(np.vstack(nearest) - point, axis=1).min()


def test_points_go_to_the_truly_nearest_triangle_of_the_pial_surface(rng):
    mesh = as_geometry({"left": "fsaverage5"}).joined
    points = (
        rng.choice(mesh.coords, 40) + rng.normal(size=(40, 3)) * np.geomspace(0.3, 40, 40)[:, None]
    )
    basis, distances = project_points(mesh, points)
    expected = [brute_force_distance(mesh.coords[mesh.faces], point) for point in points]
    assert_allclose(distances, expected, atol=1e-9)
    assert_allclose(np.linalg.norm(basis @ mesh.coords - points, axis=1), expected, atol=1e-7)


def test_geodesics_follow_great_circles():
    mesh = icosphere(4)
    exact = np.arccos(np.clip(mesh.coords @ mesh.coords[100], -1, 1))
    others = exact > 1e-6
    ratio = geodesic_distances(mesh, 100)[others] / exact[others]
    assert ratio.min() > 0.998
    assert ratio.max() < 1.06
