"""The rival methods, the measures and the generators; and a small run of study 1."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from benchmarks import accuracy, rivals
from benchmarks.measures import errors, principal_angle
from nilearn_smfpca import SMFPCA, datasets
from nilearn_smfpca.fem.mesh import Mesh
from nilearn_smfpca.fem.shapes import cube_sphere
from tests import dense


def test_study_1():
    study = accuracy.STUDIES["brainstem"]
    rows = [row for seed in range(7) for row in accuracy.one_data_set(study, seed)]
    medians = pd.DataFrame(rows).groupby("Method").median()
    angle, signals = medians.Angle, medians.Signals
    assert signals["SM-FPCA, K-fold"] <= 0.8 * signals[~signals.index.str.contains("SM-")].min()
    assert max(angle["SM-FPCA, K-fold"], angle["SM-FPCA, GCV"]) <= 0.35 * angle["PCA"]
    assert angle["SM-FPCA, K-fold"] <= 1.15 * angle["Pre-smoothing, truth-tuned"]


def test_pca_and_the_measures(small):
    found = rivals.pca(small.X, Mesh.checked(*small.mesh), 3)
    model = SMFPCA(mesh=small.mesh, alpha=0).fit(small.X)
    dense.assert_same_up_to_sign(found.scores.T, model.scores_.T, 1e-7)
    centre = small.scores.mean(axis=0)
    exact = rivals.Estimate(-small.components, centre - small.scores, centre @ small.components)
    assert_allclose(list(errors(exact, small).values()), 0, atol=1e-9)
    assert principal_angle(np.eye(3)[:2], np.array([[1, 0, 0], [0, 1, 1]])) == pytest.approx(45)


def test_heat_kernel_weights_and_stopping_rule(rng):
    mesh = Mesh.checked(*dense.sheet(21, 21))
    kernel = rivals.heat_kernel(mesh, 1.0).toarray()
    weights = np.exp(-np.array([2, 2, 1, 1, 1, 1, 0]) / 2)
    assert_allclose(np.sort(kernel[220])[-7:], weights / weights.sum())
    x = rng.normal(size=441) + np.sin(mesh.coords[:, 0] / 4)
    steps = [np.linalg.matrix_power(kernel, count) @ x for count in range(1, 12)]
    squares = np.sum((steps - x) ** 2, axis=1)
    stop = 1 + np.argmax(squares[1:] / squares[:-1] < 1.1700)  # the 95% point of F(440, 440)
    assert_allclose(rivals.iterated_heat_kernel(x[None], mesh, 1.0)[0], steps[stop])


def test_spherical_splines_shrink_each_harmonic_as_theory_says(rng):
    mesh = cube_sphere(9)
    harmonic = mesh.coords[:, 0] * mesh.coords[:, 1]
    fitted = rivals.spherical_splines(harmonic[None], mesh, [1.0])[0]
    assert fitted @ harmonic / (harmonic @ harmonic) == pytest.approx(
        1 / (1 + 36 * 4 * np.pi / 488), rel=0.05
    )
    noisy = harmonic + rng.normal(0, 0.1, (5, 488))
    assert np.std(rivals.spherical_splines(noisy, mesh) - harmonic) < 0.04


def test_euclidean_smoothing_has_its_width_and_crosses_folds():
    coords, faces = dense.sheet(21, 21)
    mesh = Mesh.join([Mesh(coords, faces), Mesh(coords + np.array([0, 0, 2]), faces)])
    row = rivals.euclidean_kernel(mesh, 4).toarray()[220]
    assert_allclose(row[[222, 220 + 441]] / row[220], 0.5)


def test_generators_follow_the_paper():
    data = datasets.make_brainstem(n_samples=2000)
    mass, stiffness = dense.matrices(*data.mesh.parts["left"])
    f = data.components
    assert mass.sum() == pytest.approx(4000)
    assert_allclose(f @ mass @ f.T, np.eye(3), atol=1e-9)
    assert_allclose(f @ stiffness, np.diag(f @ stiffness @ f.T)[:, None] * f @ mass, atol=1e-9)
    assert_allclose(
        [*data.scores.std(axis=0), np.std(data.X - data.signals)], [5, 3, 1, 0.1], rtol=0.05
    )

    sphere = datasets.make_sphere()
    x, y, _ = sphere.mesh.parts["left"].coordinates.T
    harmonics = [
        (15 / np.pi) ** 0.5 / 2 * x * y,
        0.75 * (35 / np.pi) ** 0.5 * x * y * (x**2 - y**2),
    ]
    assert_allclose(sphere.components, harmonics, rtol=0.06, atol=1e-9)
    shifted = datasets.make_sphere(mismatch=True)
    assert len(np.unique((shifted.X / shifted.scores).round(8), axis=0)) == 4
    assert np.isclose(shifted.X, shifted.signals).all(axis=1).any()

    smooth = datasets.make_brainstem(noise_fwhm=8)
    a, b, _ = smooth.mesh.parts["left"].faces.T
    noise = smooth.X - smooth.signals
    assert noise.std() == pytest.approx(0.1)
    assert np.mean(noise[:, a] * noise[:, b]) > 0.005
