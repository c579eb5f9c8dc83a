import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from benchmarks.measures import principal_angle
from nilearn_smfpca import SMFPCA, datasets
from nilearn_smfpca.core import adaptive
from tests import dense
from tests.dense import assert_same_up_to_sign, flat


def angle(data, X=None, **options):
    model = SMFPCA(mesh=data.mesh, **options).fit(data.X if X is None else X)
    return principal_angle(model.components_, data.components)


@pytest.mark.parametrize(("pattern", "bound"), [("bumps", 0.6), ("eigenfunctions", 1.05)])
def test_gains_on_focal_patterns_and_costs_nothing_on_smooth_ones(pattern, bound):
    cohorts = [
        datasets.make_brainstem(pattern, size=3, random_state=seed) for seed in range(50, 55)
    ]
    assert np.median([angle(d, penalty="adaptive") / angle(d) for d in cohorts]) <= bound


def test_solves_the_weighted_problem_and_is_narrow_at_the_peaks():
    data = datasets.make_brainstem("bumps", size=3, score_sd=(5, 3))
    model = SMFPCA(2, mesh=data.mesh, penalty="adaptive").fit(data.X)
    widths = flat(model.local_fwhm_img_).T
    weights = (widths / model.fwhm_[:, None]) ** 4
    components, scores = dense.smfpca(
        data.X, tuple(data.mesh.parts["left"]), model.alpha_, weights=weights
    )
    assert_same_up_to_sign(model.components_, components, 1e-7)
    assert_same_up_to_sign(model.transform(data.X).T, scores.T, 1e-6)
    assert widths[0, data.components[0].argmax()] < 0.4 * np.median(widths[0])


def test_with_a_mask_and_missing_values(rng):
    data = datasets.make_brainstem("bumps", size=3)
    mask = data.components.max(axis=0) > np.quantile(data.components.max(axis=0), 0.1)
    X = np.where(rng.random(data.X.shape) < 0.2, np.nan, data.X)
    assert angle(data, X, mask=mask, penalty="adaptive") < 0.7 * angle(data, X, mask=mask)


@pytest.mark.filterwarnings("ignore:.*flagged as outliers")
def test_a_folds_weights_do_not_see_its_test_samples(small, rng, monkeypatch):
    seen, gains = [], adaptive._held_out_gains
    monkeypatch.setattr(
        adaptive, "_held_out_gains", lambda *a: seen.append(a[1][0].function) or gains(*a)
    )
    model = SMFPCA(
        1,
        mesh=small.mesh,
        alpha=2,
        penalty="adaptive",
        tol=1e-14,
        cv=[(np.arange(20), np.arange(20, 30))],
    )
    model.fit(small.X)
    first, seen[:] = seen[1], []
    change = rng.normal(size=(5, 162))
    small.X[20:] += np.vstack([change, -change])  # leaves the mean as it was
    model.fit(small.X)
    assert_same_up_to_sign(seen[1], first, 1e-6)


def test_without_smoothing_there_is_nothing_to_adapt(small):
    model = SMFPCA(mesh=small.mesh, alpha=0, penalty="adaptive").fit(small.X)
    assert_allclose(model.components_, SMFPCA(mesh=small.mesh, alpha=0).fit(small.X).components_)
    assert_array_equal(flat(model.local_fwhm_img_), 0)
