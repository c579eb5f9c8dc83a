"""A fit keeps its own parameters, and has one path for its maps."""

import pickle

import numpy as np
import pandas as pd
import pytest
from nilearn.maskers import SurfaceMasker
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.model_selection import KFold

import nilearn_smfpca as smfpca
from nilearn_smfpca import SMFPCA
from nilearn_smfpca.exceptions import InputWarning, OutlierWarning
from tests.dense import flat


def test_later_parameters_reach_no_result_of_the_fit(small, tmp_path):
    cohort = pd.DataFrame({"map": list(small.X), "site": list("ab") * 15})
    model = SMFPCA(2, mesh=small.mesh, cv=10, adjust=["site"]).fit(cohort)

    def results(model):
        errors = smfpca.bootstrap_components(model, cohort, n_resamples=5).standard_error
        again = cohort.assign(map=list(small.X + small.X[::-1] / 3))
        icc = smfpca.score_reliability(model, cohort, again).icc
        text = str(model.generate_report()).partition("<details>")[0]
        return model.transform(cohort), errors, icc, text

    before = results(model)
    model.adjust.append("age")
    model.set_params(selection="gcv", deflation="project", cv=3, max_iter=1, tol=0.5)
    model.set_params(missing_values=small.X[0, 0], mesh="fsaverage5", outliers="exclude")
    smfpca.save_model(model, tmp_path)
    for other in (model, smfpca.load_model(tmp_path), pickle.loads(pickle.dumps(model))):
        np.testing.assert_equal(*(list(map(np.asarray, each)) for each in (results(other), before)))
    assert "10-fold" in before[-1]
    assert smfpca.load_model(tmp_path).adjust == ["site"]


@pytest.mark.parametrize("standardize", ["zscore_sample", "psc"])
def test_a_standardizing_masker_gives_one_score_and_one_unit(brain, standardize):
    masker = SurfaceMasker(brain.mask_img, standardize=standardize)
    model, raw = SMFPCA(3, mask=masker, fwhm=2).fit(brain.imgs), brain.X[:, brain.cortex]
    scale = raw.std(axis=0, ddof=1) if standardize == "zscore_sample" else raw.mean(axis=0) / 100
    features = model.masker_.transform(brain.imgs[:3])
    assert_allclose(features, ((raw - raw.mean(axis=0)) / scale)[:3], atol=1e-5)
    assert_allclose(model.transform(features), model.scores_[:3], rtol=1e-5)
    assert_allclose(
        model.transform(model.masker_.transform(brain.imgs[1])), model.scores_[1:2], 1e-5
    )
    assert_array_equal(model.impute(brain.imgs), raw)
    assert np.std(model.reconstruct(brain.imgs) - raw) < 0.25  # the noise is 0.2
    assert np.std(flat(model.inverse_transform_img(model.scores_)).T - brain.X) < 0.25
    assert_allclose(
        model.reconstruct(features) * scale + raw.mean(axis=0),
        model.reconstruct(brain.imgs[:3]),
        1e-5,
    )


@pytest.mark.parametrize("setting", [{"standardize": "zscore_sample"}, {"smoothing_fwhm": 5}])
def test_the_fitted_masker_knows_the_missing_code_and_can_be_reused(brain, setting):
    brain.X[:8, 100:110] = -1
    images, masker = (
        brain.geometry.image(brain.X),
        SurfaceMasker(brain.mask_img, **{"standardize": None} | setting),
    )
    model = SMFPCA(2, mask=masker, fwhm=5, missing_values=-1).fit(images)
    features = clone(model.masker_).fit().transform(images)
    assert_allclose(model.transform(features), model.scores_, atol=1e-4)
    assert_allclose(
        clone(model).set_params(mask=model.masker_).fit_transform(images), model.scores_
    )


def test_an_array_that_is_not_standardized_draws_a_warning(brain):
    masker = SurfaceMasker(brain.mask_img, standardize="zscore_sample")
    with pytest.warns(InputWarning, match="taken as standardized"):
        SMFPCA(2, mask=masker, fwhm=5).fit(brain.imgs).transform(brain.X[:, brain.cortex])


def test_a_generator_of_splits_serves_every_refit(small, monkeypatch):
    def first_is_dominant(shares):
        return (np.arange(len(shares)) == 0)[:, None] & (len(shares) == 30)

    monkeypatch.setattr("nilearn_smfpca.fitting.outliers.dominant", first_is_dominant)
    found = []
    for cv in (KFold(3), KFold(3).split(small.X)):
        with pytest.warns(OutlierWarning, match="dominates a component"):
            found.append(SMFPCA(2, mesh=small.mesh, cv=cv, outliers="exclude").fit(small.X))
    assert_array_equal(*(model.selection_curves_[0].criterion for model in found))


@pytest.mark.parametrize("form", [tuple, list])
def test_a_pair_of_mask_files_is_saved_as_its_contents(brain, tmp_path, form):
    paths = smfpca.save_surface_image(brain.mask_img, tmp_path / "mask.func.gii")
    model = SMFPCA(2, mask=form(map(str, paths)), fwhm=5).fit(brain.imgs)
    for path in paths:
        path.unlink()
    smfpca.save_model(model, tmp_path / "model")
    assert_array_equal(flat(smfpca.load_model(tmp_path / "model").mask), brain.cortex)


def test_five_families_are_held_out_whole(small, rng, monkeypatch):
    seen, real = [], smfpca.analysis.reliability.refit
    monkeypatch.setattr(
        smfpca.analysis.reliability, "refit", lambda *a: seen.append(a[3]) or real(*a)
    )
    model = SMFPCA(2, mesh=small.mesh, fwhm=5).fit(small.X, groups=np.arange(30) // 6)
    smfpca.score_reliability(model, small.X, small.X + 0.1 * rng.normal(size=small.X.shape))
    assert_array_equal(np.unique(seen[0], axis=0), np.arange(30) // 6 != np.arange(5)[:, None])
    assert smfpca.score_reliability(model, small.X[:24], 1.1 * small.X[:24]).n[0] == 24
