import numpy as np
import pandas as pd
import pytest
from nilearn.maskers import SurfaceMasker
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

from nilearn_smfpca import SMFPCA, PointSamples, datasets
from nilearn_smfpca.core import imputation
from nilearn_smfpca.decomposition import fit_of
from tests import dense


def error(estimate, truth):
    return np.mean((estimate - truth) ** 2)


@pytest.mark.parametrize("mean", ["flat", "smooth", "sharp"])
def test_reconstruct_denoises_a_smooth_mean_and_spares_a_sharp_one(rng, mean):
    data = datasets.make_brainstem()
    z = data.mesh.parts["left"].coordinates[:, 2]
    level = {"flat": 1e4, "smooth": 2 + np.sin(z / 15), "sharp": rng.normal(size=642)}[mean]
    model = SMFPCA(mesh=data.mesh).fit(X := data.X + level)
    ours, papers = (
        error(each, data.signals + level)
        for each in (model.reconstruct(X), model.inverse_transform(model.scores_))
    )
    assert ours < (1 if mean == "sharp" else 0.5) * papers
    assert_allclose(model.reconstruct(X[3:5]), model.reconstruct(X)[3:5], rtol=1e-12, atol=1e-9)


def test_scores_are_the_dense_best_predictors_and_stay_bounded(small, rng):
    with pytest.warns(UserWarning, match="nearly coincide"):
        model = SMFPCA(4, mesh=small.mesh, fwhm=30, outliers="ignore").fit(small.X)
    leftover, f = fit_of(model).noise, model.components_
    for count in (1, 3, 162):
        seen = rng.permutation(162) < count
        first, second = model.reconstruct(np.where(seen, small.X[:2], np.nan))
        covariance = f.T * leftover.score_variances @ f
        among_seen = covariance[seen][:, seen] + leftover.variance * np.eye(count)
        weights = np.linalg.solve(among_seen, (small.X[0] - small.X[1])[seen])
        assert_allclose(first - second, covariance[:, seen] @ weights, atol=1e-8)
        assert np.abs(first - model.mean_).max() < 2 * np.abs(small.X - model.mean_).max()


def test_the_banded_and_the_sparse_solver_equal_a_dense_one(rng, monkeypatch):
    energy = dense.matrices(*dense.sheet(9, 9))[1] + 0.1 * np.eye(81)
    hidden = rng.random(81) < 0.6
    known = rng.normal(size=(81, 2)) * ~hidden[:, None]
    expected = np.linalg.solve(energy[hidden][:, hidden], -energy[hidden] @ known)
    for limit in (10**6, 0):
        monkeypatch.setattr(imputation, "_MOST_BAND_ENTRIES", limit)
        assert_allclose(
            imputation._fill(sparse.csr_array(energy), known, hidden), expected, atol=1e-10
        )


@pytest.mark.parametrize(("noise_fwhm", "most"), [(None, 1.05), (10, 0.3)])
def test_impute_keeps_what_was_seen_and_continues_only_what_is_smooth(rng, noise_fwhm, most):
    data = datasets.make_brainstem(noise_fwhm=noise_fwhm)
    hidden = rng.random(data.X.shape) < 0.1
    hidden[0] = False
    X = np.where(hidden, np.nan, data.X)
    model = SMFPCA(mesh=data.mesh, fwhm=6).fit(X)
    filled = model.impute(X)
    assert_array_equal(filled[~hidden], data.X[~hidden])
    assert error(filled, data.X) < most * error(np.where(hidden, model.reconstruct(X), X), data.X)
    assert_allclose(model.impute(X[7:8])[0], filled[7], atol=1e-12)


def test_impute_returns_the_data_s_own_units_with_sites_maskers_and_codes(brain, rng):
    site = np.arange(24) % 2
    truth = (brain.X + 5 * site[:, None]) * brain.cortex
    hidden = (rng.random(truth.shape) < 0.1) & brain.cortex
    X = pd.DataFrame({"map": map(brain.geometry.image, np.where(hidden, -1, truth)), "site": site})
    masker = SurfaceMasker(standardize="zscore_sample")
    filled = SMFPCA(mask=masker, adjust="site", missing_values=-1, fwhm=5).fit(X).impute(X)
    assert_array_equal(filled[~hidden], truth[~hidden])
    assert np.sqrt(error(filled[hidden], truth[hidden])) < 0.35  # the noise is 0.2


@pytest.mark.parametrize("count", [40, 400])
def test_impute_gives_whole_maps_from_points(rng, count):
    data = datasets.make_brainstem(n_samples=20, noise_fwhm=15)
    coords, seen = data.mesh.parts["left"].coordinates, rng.random((20, 642)).argsort() < count
    own = [PointSamples(coords[ok], row[ok]) for ok, row in zip(seen, data.X, strict=True)]
    model = SMFPCA(2, mesh=data.mesh, fwhm=12).fit(own)
    whole, within = model.impute(own), model.reconstruct(own)
    assert error(whole[~seen], data.X[~seen]) < 0.7 * error(within[~seen], data.X[~seen])
