"""The ways around a factorisation for each system, against dense solutions."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, sparse

from nilearn_smfpca.fem import shortcuts
from nilearn_smfpca.fem.mesh import Mesh
from nilearn_smfpca.fem.shortcuts import condense
from nilearn_smfpca.fem.smoother import Regression
from nilearn_smfpca.fem.surface import Surface
from tests import dense

SHEET = (1.7 * dense.sheet(14, 12)[0], dense.sheet(14, 12)[1])
N = len(SHEET[0])


def on_every_vertex(weights):
    return Regression(Surface.of(Mesh.checked(*SHEET)), sparse.csr_array(np.eye(N)), weights)


def test_other_weights_of_the_points(rng):
    weights, loads = rng.random((3, N)) * (rng.random((3, N)) < 0.5), rng.normal(size=(3, N))
    found = shortcuts.for_point_weights(on_every_vertex(weights.mean(0)), 5.0, weights, loads)
    for function, own, load in zip(found, weights, loads, strict=True):
        expected = np.linalg.solve(np.diag(own) + 5 * dense.penalty(*SHEET), load)
        assert_allclose(function, expected, atol=1e-3 * np.abs(expected).max())


@pytest.mark.parametrize("share_seen", [1, 0.3])
def test_other_weights_of_the_penalty(rng, share_seen):
    seen = 1.0 * (rng.random(N) < share_seen)
    weights = np.exp(2 * rng.normal(size=N) + 0.5 * rng.normal(size=(3, N)))
    loads, regression = rng.normal(size=(3, N)) * seen, on_every_vertex(seen)
    found = shortcuts.for_penalty_weights(regression, 5.0, weights, loads)
    for function, moment, own, load in zip(*found, weights, loads, strict=True):
        expected = np.linalg.solve(np.diag(seen) + 5 * dense.penalty(*SHEET, own), load)
        assert_allclose(function, expected, atol=1e-4 * np.abs(expected).max())
        mass, stiffness = dense.matrices(*SHEET, (1 / own)[SHEET[1]].mean(axis=1))
        bending = np.linalg.solve(mass, stiffness @ expected)
        assert np.corrcoef(moment, bending)[0, 1] > 1 - 1e-7


def test_penalties_that_lie_far_apart_are_left_to_their_own_factorisations(rng):
    weights, loads = np.exp(8 * rng.normal(size=(3, N))).clip(1e-4, 1e3), rng.normal(size=(3, N))
    assert shortcuts.for_penalty_weights(on_every_vertex(np.ones(N)), 5.0, weights, loads) is None


@pytest.mark.parametrize("alpha", [1e-4, 0.3, 1e5])
def test_condensed_smoothers_on_two_pieces_with_repeated_and_unseen_points(rng, alpha):
    coords, faces = np.vstack([SHEET[0], SHEET[0] + 50]), np.vstack([SHEET[1], SHEET[1] + N])
    basis = np.zeros((30, 2 * N))
    np.put_along_axis(basis, rng.choice(faces, 30), rng.dirichlet([1, 1, 1], 30), axis=1)
    basis[1], basis[-1] = basis[0], 0
    weights = rng.random(30) * (np.arange(30) < 28)
    surface = Surface.of(Mesh.checked(coords, faces))
    condensed = condense(Regression(surface, sparse.csr_array(basis), weights))

    loads, rough = rng.normal(size=(2, 30)) * weights, dense.penalty(*SHEET)
    system = basis.T * weights @ basis + alpha * linalg.block_diag(rough, rough)
    expected = (basis @ np.linalg.solve(system, (loads @ basis).T)).T
    assert_allclose(condensed.smoother(alpha).solve(loads)[:, :28], expected[:, :28], atol=1e-6)


def test_many_points_are_not_condensed():
    assert condense(on_every_vertex(np.ones(N))) is None
